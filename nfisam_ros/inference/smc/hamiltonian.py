"""Hamiltonian Monte Carlo on all of the root at once (Neal, "MCMC using Hamiltonian dynamics", 2011)."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from numpy.random import Generator

from nfisam_ros.graph.variables import Array
from nfisam_ros.inference.kernels.rows import FIRST_ROW
from nfisam_ros.inference.smc.metric import Metric
from nfisam_ros.inference.state.chart import Chart

Target = Callable[[Array, Array], Array]
"""This maps (rows, count) world particles to their log-density, and adds the gradient to its second argument."""

_TRAVEL = 1.35
"""This is nearly a quarter period, after which a Gaussian has forgotten where it started."""
_MOST_STEPS = 10
"""This bounds the cost of a trajectory. With small steps it then travels less far."""
_WANTED_ACCEPTANCE = 0.75
"""This is a little above the 0.65 that is best for a Gaussian, since a rejected particle stays a copy."""
_STEP_SIZE_LIMITS = 0.01, 0.8
"""A smaller step would take long to recover from, and a larger one saves no step of the travel."""
_STEP_JITTER = 0.75, 1.25
"""Each particle scales its step by a factor between these, so that no direction resonates."""
_SHORT_STEP_SHARE, _SHORT_STEP_SCALE = 0.1, 0.3
"""Some short steps let particles move where the curvature is above the average."""
_CHANCE_MARGIN = 4.0
"""By chance a mean's squared Mahalanobis error is dim / count. This many times that is not chance."""


@dataclass(frozen=True, eq=False)
class HamiltonianState:
    local: Array
    """The particles in the chart, shape (rows, count)."""
    log_density: Array
    """Shape (count,)."""
    gradient: Array
    """Shape (rows - FIRST_ROW, count), in single precision."""


@dataclass(frozen=True, eq=False)
class Hamiltonian:
    """The dynamics of a target density in the coordinates of a chart."""

    chart: Chart
    target: Target
    moving: int | None = None
    """Only so many of the chart's first coordinates move, if not all do."""
    travel: float = _TRAVEL
    """How far a trajectory goes, in standard deviations of the metric."""

    def start(self, world: Array) -> HamiltonianState:
        """Make the state of (rows, count) world particles."""
        local = self.chart.to_local(world)
        return HamiltonianState(local, *self._evaluate(local))

    def step(
        self, state: HamiltonianState, metric: Metric, step_size: float, rng: Generator
    ) -> tuple[HamiltonianState, Array]:
        """Run one leapfrog trajectory for each particle. Return the new state and which were accepted, (count,)."""
        dim, count = state.gradient.shape
        steps = min(int(np.ceil(self.travel / step_size)), _MOST_STEPS)
        jitter = np.where(rng.random(count) < _SHORT_STEP_SHARE, _SHORT_STEP_SCALE, 1.0)
        jitter *= rng.uniform(*_STEP_JITTER, count)
        step_sizes = (jitter * min(step_size, self.travel / steps)).astype(np.float32)
        # The momentum is kept times the step size, which saves a pass over it in each step.
        noise, kick = rng.standard_normal((dim, count), np.float32) * step_sizes, step_sizes**2
        momentum = metric.mass_root @ noise
        local = state.local.copy()
        momentum += kick / 2 * state.gradient
        for step in range(steps):
            local[FIRST_ROW : FIRST_ROW + dim] += metric.inverse_mass @ momentum
            log_density, gradient = self._evaluate(local)
            momentum += (kick if step < steps - 1 else kick / 2) * gradient
        kinetic = np.einsum("in,in->n", momentum, metric.inverse_mass @ momentum) - np.einsum("in,in->n", noise, noise)
        accepted = log_density - state.log_density - kinetic / (2 * kick) > -rng.standard_exponential(count)
        if self.chart.baseline_row is not None:
            accepted &= local[self.chart.baseline_row] > 0
        rejected = np.flatnonzero(~accepted)
        local[:, rejected], gradient[:, rejected] = state.local[:, rejected], state.gradient[:, rejected]
        return HamiltonianState(local, np.where(accepted, log_density, state.log_density), gradient), accepted

    def _evaluate(self, local: Array) -> tuple[Array, Array]:
        world = self.chart.to_world(local)
        gradient = np.zeros_like(world)
        log_density = self.target(world, gradient) + self.chart.log_volume(local)
        in_chart = self.chart.gradient_to_local(world, gradient)
        if (row := self.chart.baseline_row) is not None:
            in_chart[row - FIRST_ROW] += 1 / local[row]
        return log_density, in_chart[: self.moving].astype(np.float32)


def adapted_step_size(step_size: float, acceptance: float) -> float:
    return float(np.clip(step_size * np.exp(acceptance - _WANTED_ACCEPTANCE), *_STEP_SIZE_LIMITS))


def mean_error(state: HamiltonianState) -> Array | None:
    """Estimate the Monte Carlo error of the particles' mean, shape (rows,), from their mean gradient, which is
    zero for exact samples.

    Return None if the error is larger than chance allows: the particles lag, or are not Gaussian.
    """
    moving = state.local[FIRST_ROW:]
    dim, count = moving.shape
    centred, slope = moving - moving.mean(1, keepdims=True), state.gradient.mean(1, dtype=float)
    newton_step = centred @ (slope @ centred) / count
    if not newton_step @ slope < _CHANCE_MARGIN * dim / count:
        return None
    error = np.zeros(len(state.local))
    # The estimate misses dim / count of the error's variance, since the covariance is an estimate too.
    if dim < count:
        error[FIRST_ROW:] = -newton_step
    return error
