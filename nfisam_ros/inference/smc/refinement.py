"""Fitting sampled poses to the open beacons that were sampled with them.

A leaf's message holds what its beacon says about a few knots. What it says about the poses between them comes in
here, by Hamiltonian Monte Carlo on the exact factors, for one stretch of path at a time.
"""

from collections.abc import Sequence

import numpy as np
from numpy.random import Generator

from nfisam_ros.graph.measurement import Factor
from nfisam_ros.graph.roles import Ranging
from nfisam_ros.graph.tree import walk
from nfisam_ros.graph.variables import Array, Pose, Variable
from nfisam_ros.inference.smc.density import Density
from nfisam_ros.inference.smc.hamiltonian import Hamiltonian
from nfisam_ros.inference.smc.metric import Metric
from nfisam_ros.inference.smc.path_moves import exact_factors, mean_hessian
from nfisam_ros.inference.state.chart import FRAME, Chart
from nfisam_ros.inference.state.leaves import is_beacon_leaf
from nfisam_ros.inference.state.particles import Particles
from nfisam_ros.inference.state.root import Root

_STRETCH_POSES = 20
"""This spans a few knots. A second sweep, shifted by half of it, frees the ends of the first."""
_STEP_SIZE = 0.35
"""In standard deviations, since the metric is the Hessian. About nine in ten trajectories are accepted."""
_METRIC_SAMPLES = 3
"""The Hessian is a mean over so many, as it differs a little between a beacon's sides."""


def refine_path(root: Root, samples: dict[Variable, Array], rng: Generator) -> None:
    """Replace the samples of the poses that heard an open beacon. `samples` must hold every variable of the tree."""
    cliques = list(walk(root.children))
    touching = exact_factors(root, cliques)
    leaves = (clique for clique in cliques if is_beacon_leaf(clique) and len(clique.factors) > 1)
    poses = root.in_order(
        {factor.variables[0] for leaf in leaves for factor in leaf.factors if isinstance(factor, Ranging)}
    )
    for first in (0, -_STRETCH_POSES // 2):
        for start in range(first, len(poses), _STRETCH_POSES):
            if stretch := poses[max(start, 0) : start + _STRETCH_POSES]:
                factors = list(dict.fromkeys(factor for pose in stretch for factor in touching[pose]))
                samples |= _moved(root, stretch, factors, samples, rng)


def _moved(
    root: Root, poses: Sequence[Variable], factors: Sequence[Factor], samples: dict[Variable, Array], rng: Generator
) -> dict[Variable, Array]:
    given = root.in_order({variable for factor in factors for variable in factor.variables}.difference(poses))
    # With no pose to hold it, the stretch is a whole path, whose first pose then stays.
    anchor = next((variable for variable in given if isinstance(variable, Pose)), poses[0])
    moving = [pose for pose in poses if pose != anchor]
    others = [*moving, *(variable for variable in given if variable != anchor)]
    particles = Particles.of(samples, len(samples[anchor]), [*others, anchor])
    chart, size = Chart.around(particles, (anchor,), dict.fromkeys(others, FRAME), root.pivot), Pose.dim * len(moving)

    mass = mean_hessian(chart, factors, particles, size, _METRIC_SAMPLES)
    try:
        metric = Metric(np.linalg.cholesky(mass), np.linalg.inv(mass))
    except np.linalg.LinAlgError:  # Only a factor of the user's own holds some pose, so the stretch stays as drawn.
        return {}
    dynamics = Hamiltonian(chart, Density(factors, particles.rows), size)
    state, _ = dynamics.step(dynamics.start(particles.array), metric, _STEP_SIZE, rng)
    return particles.holding(chart.to_world(state.local)).only(moving).export()
