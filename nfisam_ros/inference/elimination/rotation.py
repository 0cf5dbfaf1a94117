"""Rearranging the top of the tree, so that old variables return to a root of particles without their companions."""

from collections.abc import Collection
from dataclasses import replace

import numpy as np

from nfisam_ros.graph.tree import paths_to
from nfisam_ros.graph.variables import Variable
from nfisam_ros.inference.elimination.linear_clique import linear_clique
from nfisam_ros.inference.gaussian.linearisation import can_linearise
from nfisam_ros.inference.state.leaves import is_beacon_leaf
from nfisam_ros.inference.state.pose_mixture import LastPose
from nfisam_ros.inference.state.root import Root

_MOST_COMPANIONS = 24
"""So few variables may as well come along, which keeps their cliques as the particles made them."""


def raise_to_root(root: Root, variables: Collection[Variable]) -> None:
    """Make one child of the root hold just these variables, if the way to them is long and Gaussian.

    Hearing an old beacon again then costs the particles one draw from its conditional.
    """
    leaves = filter(is_beacon_leaf, paths_to(root.children, variables))
    wanted = {*variables, *(v for leaf in leaves for factor in leaf.factors for v in factor.variables)}
    way = paths_to(root.children, wanted.difference(root.particles))
    # A stopped robot's pose cannot be linearised, so it stays in its clique, which comes up with its separator.
    stopped = [clique for clique in way if isinstance(clique.conditionals[0], LastPose)]
    wanted.update(variable for clique in stopped for variable in clique.separator)
    path = [clique for clique in way if not is_beacon_leaf(clique) and clique not in stopped]
    frontals = [variable for clique in path for variable in clique.frontals]
    companions, raised = [v for v in frontals if v not in wanted], [v for v in frontals if v in wanted]
    if len(companions) <= _MOST_COMPANIONS or not all(can_linearise(f) for clique in path for f in clique.factors):
        return
    estimate = replace(
        root.copy(), particles=root.particles.pick(root.log_weights.argmax(0, keepdims=True)), log_weights=np.zeros(1)
    )
    estimate.reopen(path, None)
    for group in filter(None, (companions, raised)):
        factors = estimate.touching(group)
        children = [child for child in estimate.children if child.message in factors]
        estimate.attach(replace(linear_clique(estimate, root.in_order(group), factors, children), is_provisional=True))
    root.factors, root.children, root.made = estimate.factors, estimate.children, estimate.made
