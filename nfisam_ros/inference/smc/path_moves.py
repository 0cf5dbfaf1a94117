"""Moving the sampled poses of a piece of path while all else stays, until they follow its factors."""

from collections import defaultdict
from collections.abc import Sequence

import numpy as np
from numpy.random import Generator

from nfisam_ros.graph.measurement import Factor
from nfisam_ros.graph.tree import Clique
from nfisam_ros.graph.variables import Array, Pose, Samples, Variable
from nfisam_ros.inference.gaussian.linearisation import Linearisation, can_linearise
from nfisam_ros.inference.kernels.rows import FIRST_ROW
from nfisam_ros.inference.smc.density import Density
from nfisam_ros.inference.smc.hamiltonian import Hamiltonian, adapted_step_size
from nfisam_ros.inference.smc.metric import Metric
from nfisam_ros.inference.state.chart import FRAME, WORLD, Chart, Parent
from nfisam_ros.inference.state.particles import Particles
from nfisam_ros.inference.state.root import Root

_TRAVEL = 3.5
"""A mean Hessian is too stiff for the long bends of a winding path, so they need more than a quarter period."""
_LEAST_SAMPLES = 100
"""Fewer are repeated up to this many, since they adapt the step size and judge the energy together."""
_METRIC_SAMPLES = 16
"""The Hessian is a mean over so many, as it differs with the headings."""
_LEAST_TRAJECTORIES, _MOST_TRAJECTORIES = 2, 4
"""One trajectory leaves the rejected samples as they were. The most bounds the cost of a start far in the tails."""
_STATIONARY_NATS = 0.01
"""The moves stop when one raises the mean log-density by less for each coordinate, which chance alone can do."""
_FIRST_STEP_SIZE = 0.45
"""In standard deviations, since the metric is the Hessian."""


def exact_factors(root: Root, cliques: Sequence[Clique]) -> dict[Variable, list[Factor]]:
    """Each variable's factors, with those of the cliques in the place of their messages."""
    messages, touching = {clique.message for clique in cliques}, defaultdict[Variable, list[Factor]](list)
    for factor in [*root.factors, *(factor for clique in cliques for factor in clique.factors)]:
        for variable in () if factor in messages else factor.variables:
            touching[variable].append(factor)
    return touching


def mean_hessian(chart: Chart, factors: Sequence[Factor], particles: Particles, size: int, count: int) -> Array:
    """Of the factors that can be linearised, in the chart's first `size` coordinates, over the first few particles."""
    linearise, mean = Linearisation(filter(can_linearise, factors), particles.rows), np.zeros((size, size))
    for world in (few := particles.array[:, :count].T):
        hessian = linearise(world).hessian[FIRST_ROW:, FIRST_ROW:]
        if chart.base:
            to_world = chart.linearise_inverse(world)[1][:, :size]
            hessian = to_world.T @ hessian @ to_world
        mean += hessian[:size, :size] / len(few)
    return mean


def move_poses(
    poses: Sequence[Variable],
    factors: Sequence[Factor],
    samples: Samples,
    base: tuple[Variable, ...],
    pivot: Array,
    rng: Generator,
) -> dict[Variable, Array]:
    """Run Hamiltonian Monte Carlo on the poses, in the frame that the base spans, until their energy stops falling."""
    count, size = len(samples[poses[0]]), Pose.dim * len(poses)
    variables = dict.fromkeys([*poses, *base, *(v for factor in factors for v in factor.variables)])
    particles = Particles.of(samples, count, variables).pick(np.arange(max(count, _LEAST_SAMPLES)) % count)
    parents: dict[Variable, Parent] = {v: FRAME if base else WORLD for v in variables if v not in base}
    chart = Chart.around(particles, base, parents, pivot)
    dynamics, step_size = Hamiltonian(chart, Density(factors, particles.rows), size, _TRAVEL), _FIRST_STEP_SIZE
    with np.errstate(all="ignore"):  # Rejected trajectories may overflow on their way.
        state, metric = dynamics.start(particles.array), _metric(chart, factors, particles, size)
        for done in range(1, _MOST_TRAJECTORIES + 1):
            before = state.log_density.mean()
            state, accepted = dynamics.step(state, metric, step_size, rng)
            step_size = adapted_step_size(step_size, accepted.mean())
            if done >= _LEAST_TRAJECTORIES and state.log_density.mean() - before < _STATIONARY_NATS * size:
                break
    return particles.holding(chart.to_world(state.local)[:, :count]).only(poses).export()


def _metric(chart: Chart, factors: Sequence[Factor], particles: Particles, size: int) -> Metric:
    """Return the mean Hessian. Estimating all of it from the samples' own gradients would bias their moves."""
    others = Hamiltonian(chart, Density([f for f in factors if not can_linearise(f)], particles.rows), size)
    gradient = np.nan_to_num(others.start(particles.array).gradient, posinf=0.0, neginf=0.0)
    gradient -= gradient.mean(1, keepdims=True)
    mass = (gradient @ gradient.T).astype(float) / particles.count
    mass += mean_hessian(chart, factors, particles, size, _METRIC_SAMPLES)
    return Metric.of_mass(mass, particles.array[FIRST_ROW : FIRST_ROW + size].var(1))
