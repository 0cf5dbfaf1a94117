"""Hamiltonian Monte Carlo on a window of sampled poses while all else stays, on their exact factors."""

from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np
from numpy.random import Generator

from nfisam_ros.graph.measurement import Factor
from nfisam_ros.graph.variables import Array, Pose, Samples, Variable
from nfisam_ros.inference.gaussian.linearisation import Linearisation, can_linearise
from nfisam_ros.inference.kernels.rows import FIRST_ROW
from nfisam_ros.inference.smc.density import Density
from nfisam_ros.inference.smc.hamiltonian import Hamiltonian, adapted_step_size
from nfisam_ros.inference.smc.metric import Metric
from nfisam_ros.inference.state.chart import FRAME, WORLD, Chart, Parent
from nfisam_ros.inference.state.particles import Particles

_LEAST_SAMPLES = 100
"""Fewer are repeated up to this many, since they adapt the step size and judge the energy together."""
_STATIONARY_NATS = 0.01
"""The moves stop when one raises the mean log-density by less for each coordinate, which chance alone can do."""
_FIRST_STEP_SIZE = 0.45
"""In standard deviations, since the metric is the Hessian."""

Base = tuple[Variable, ...]


class Effort(NamedTuple):
    window: int
    """In poses. A move costs the square of this."""
    travel: float
    """Of a trajectory, in standard deviations."""
    trajectories: range
    """There are more than the least only while the energy falls."""
    metric_samples: int
    """The Hessian is a mean over so many."""


NEARLY_RIGHT = Effort(window=20, travel=1.35, trajectories=range(1, 2), metric_samples=2)
"""For a Gaussian path that lacks only what an open beacon says between its knots. A quarter period draws it anew."""
WINDING = Effort(window=100, travel=3.5, trajectories=range(2, 5), metric_samples=16)
"""A mean Hessian is too stiff for the long bends of a winding path, and its samples may start far in the tails."""


def sweep(
    poses: Sequence[Variable],
    touching: Mapping[Variable, Sequence[Factor]],
    samples: dict[Variable, Array],
    base: Base | None,
    pivot: Array,
    effort: Effort,
    rng: Generator,
) -> None:
    """Replace the poses' samples, window by window. A second pass, shifted by half of one, frees the first's ends.

    Without a base, each window moves in the frame of a pose that holds it.
    """
    size = effort.window
    for first in (0, -size // 2) if len(poses) > size else (0,):
        for start in reversed(range(first, len(poses), size)):
            window = poses[max(start, 0) : start + size]
            factors = list(dict.fromkeys(factor for pose in window for factor in touching[pose]))
            others = (v for factor in factors for v in factor.variables if isinstance(v, Pose) and v not in window)
            # With no pose to hold it, the window is a whole path, whose first pose then stays.
            frame = (next(others, window[0]),) if base is None else base
            if moving := [pose for pose in window if pose not in frame]:
                samples |= move_poses(moving, factors, samples, frame, pivot, effort, rng)


def move_poses(
    poses: Sequence[Variable],
    factors: Sequence[Factor],
    samples: Samples,
    base: Base,
    pivot: Array,
    effort: Effort,
    rng: Generator,
) -> dict[Variable, Array]:
    """In the frame that the base spans."""
    count, size = len(samples[poses[0]]), Pose.dim * len(poses)
    variables = dict.fromkeys([*poses, *base, *(v for factor in factors for v in factor.variables)])
    particles = Particles.of(samples, count, variables)
    if count < _LEAST_SAMPLES:
        particles = particles.pick(np.arange(_LEAST_SAMPLES) % count)
    parents: dict[Variable, Parent] = {v: FRAME if base else WORLD for v in variables if v not in base}
    chart = Chart.around(particles, base, parents, pivot)
    dynamics, step_size = Hamiltonian(chart, Density(factors, particles.rows), size, effort.travel), _FIRST_STEP_SIZE
    with np.errstate(all="ignore"):  # Rejected trajectories may overflow on their way.
        state = dynamics.start(particles.array)
        mass = _mass(chart, factors, particles, size, effort.metric_samples)
        metric = Metric.of_mass(mass, state.local[FIRST_ROW : FIRST_ROW + size].var(1))
        for done in range(1, effort.trajectories.stop):
            before = state.log_density.mean()
            state, accepted = dynamics.step(state, metric, step_size, rng)
            step_size = adapted_step_size(step_size, accepted.mean())
            if done in effort.trajectories and state.log_density.mean() - before < _STATIONARY_NATS * size:
                break
    return Particles({pose: particles.rows[pose] for pose in poses}, chart.to_world(state.local)[:, :count]).export()


def _mass(chart: Chart, factors: Sequence[Factor], particles: Particles, size: int, count: int) -> Array:
    """The mean Hessian. Estimating all of it from the samples' own gradients would bias their moves."""
    linearise, mass = Linearisation(filter(can_linearise, factors), particles.rows), np.zeros((size, size))
    for world in (few := particles.array[:, :count].T):
        to_world = chart.linearise_inverse(world)[1][:size, :size]
        mass += to_world.T @ linearise(world).hessian[FIRST_ROW:, FIRST_ROW:][:size, :size] @ to_world / len(few)
    if others := [factor for factor in factors if not can_linearise(factor)]:
        gradient = Hamiltonian(chart, Density(others, particles.rows), size).start(particles.array).gradient
        mass += np.cov(np.nan_to_num(gradient, posinf=0.0, neginf=0.0), bias=True)
    return mass
