"""Moving samples on their exact factors, where the cliques that they were drawn down hold those only roughly.

A leaf's message holds what its beacon says about a few knots, and not about the poses between them. A stretch is drawn
given its end alone: its mixtures are poor in their tails, and its anchors are not the ones that were sampled with it.
"""

from collections import defaultdict
from collections.abc import Iterator, Sequence

from numpy.random import Generator

from nfisam_ros.graph.measurement import Factor
from nfisam_ros.graph.roles import Ranging
from nfisam_ros.graph.tree import Clique, walk
from nfisam_ros.graph.variables import Array, Pose, Variable
from nfisam_ros.inference.smc.stretch import Stretch
from nfisam_ros.inference.smc.windows import NEARLY_RIGHT, WINDING, sweep
from nfisam_ros.inference.state.leaves import is_beacon_leaf
from nfisam_ros.inference.state.messages import FlowMessage
from nfisam_ros.inference.state.root import Root
from nfisam_ros.inference.state.surveyed import SurveyedBeacon


def is_stretch(clique: Clique) -> bool:
    return isinstance(clique.conditionals[0], Stretch)


def fit_to_open_beacons(root: Root, samples: dict[Variable, Array], rng: Generator) -> None:
    """Replace the samples of the poses that heard an open beacon. `samples` must hold every variable of the tree."""
    cliques = list(walk(root.children))
    leaves = (clique for clique in cliques if is_beacon_leaf(clique) and len(clique.factors) > 1)
    poses = root.in_order({f.observer for leaf in leaves for f in leaf.factors if isinstance(f, Ranging)})
    sweep(poses, _exact_factors(root, cliques), samples, None, root.pivot, NEARLY_RIGHT, rng)


def smooth_stretches(root: Root, samples: dict[Variable, Array], rng: Generator) -> None:
    """Replace the samples of the stretches' poses. `samples` must hold every variable of the tree."""
    cliques = list(walk(root.children))
    # A surveyed beacon would pin its observer, so it is integrated out, and drawn again afterwards.
    surveys = [clique for clique in cliques if isinstance(clique.conditionals[0], SurveyedBeacon)]
    opened = [clique for clique in cliques if not isinstance(clique.conditionals[0], SurveyedBeacon)]
    touching = _exact_factors(root, opened)
    for poses, base in _paths(root, cliques):
        # A fixed lag may have cut off what a pose measured.
        poses = [pose for pose in poses if all(v in samples for factor in touching[pose] for v in factor.variables)]
        sweep(poses, touching, samples, base, root.pivot, WINDING, rng)
    for survey in surveys:
        samples |= survey.sample(samples, len(samples[survey.separator[0]]), rng)


def _exact_factors(root: Root, cliques: Sequence[Clique]) -> dict[Variable, list[Factor]]:
    """Each variable's factors, with those of the cliques in the place of their messages."""
    messages, touching = {clique.message for clique in cliques}, defaultdict[Variable, list[Factor]](list)
    for factor in [*root.factors, *(factor for clique in cliques for factor in clique.factors)]:
        for variable in () if factor in messages else factor.variables:
            touching[variable].append(factor)
    return touching


def _paths(root: Root, cliques: Sequence[Clique]) -> Iterator[tuple[list[Variable], tuple[Variable, ...]]]:
    """Yield the poses of stretches that continue each other, oldest first, with the beacons that span their frame."""
    # Where robots were too many and too uncertain for stretches, trained flows took them, and blurred their ranges.
    trained = (clique for clique in cliques if isinstance(clique.message, FlowMessage))
    yield root.in_order(v for clique in trained for v in clique.frontals if isinstance(v, Pose)), ()
    stretches = [part for clique in cliques if isinstance(part := clique.conditionals[0], Stretch)]
    starting_at, ends = {each.poses[0]: each for each in stretches}, {each.message.pose for each in stretches}
    for start in [pose for pose in starting_at if pose not in ends]:
        path = [starting_at[start]]
        while path[-1].message.pose in starting_at:
            path.append(starting_at[path[-1].message.pose])
        yield [*(pose for stretch in path for pose in stretch.poses), path[-1].message.pose], path[-1].chart.base
