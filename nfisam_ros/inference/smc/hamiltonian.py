"""Hamiltonian Monte Carlo on all of the root at once."""

from collections.abc import Callable

import numpy as np
from numpy.random import Generator

from nfisam_ros.graph.variables import Array
from nfisam_ros.inference.kernels.rows import FIRST_ROW
from nfisam_ros.inference.smc.metric import Metric
from nfisam_ros.inference.state.chart import Chart
from nfisam_ros.inference.state.root import Root

Target = Callable[[Array, Array], Array]
"""World particles to their log-density; the gradient is added to the second argument."""

_TRAVEL = 1.35
"""Nearly a quarter period, after which a Gaussian has forgotten where it started."""
_MOST_STEPS = 10
_WANTED_ACCEPTANCE = 0.75


class Hamiltonian:
    """Moves the particles of one root, or of one shard of it."""

    def __init__(self, root: Root, chart: Chart, target: Target, rng: Generator) -> None:
        self.root, self.chart, self.target, self.rng = root, chart, target, rng
        self.refresh()

    def refresh(self) -> None:
        """Read the root's particles anew."""
        self.local = self.chart.to_local(self.root.particles.array)
        self.log_density, self.gradient = self._evaluate(self.local)

    def move(self, metric: Metric) -> Array:
        """One trajectory for each particle. Returns which were accepted."""
        dim, count = self.gradient.shape
        steps = min(int(np.ceil(_TRAVEL / self.root.step_size)), _MOST_STEPS)
        # Some short steps let particles move where the curvature is above the average.
        jitter = np.where(self.rng.random(count) < 0.1, 0.3, 1.0) * self.rng.uniform(0.75, 1.25, count)
        step_size = (jitter * min(self.root.step_size, _TRAVEL / steps)).astype(np.float32)
        # The momentum is kept times the step size, which saves a pass over it in each step.
        noise, kick = self.rng.standard_normal((dim, count), np.float32) * step_size, step_size**2
        momentum = metric.mass_root @ noise
        local = self.local.copy()
        momentum += kick / 2 * self.gradient
        for step in range(steps):
            local[FIRST_ROW:] += metric.inverse_mass @ momentum
            log_density, gradient = self._evaluate(local)
            momentum += (kick if step < steps - 1 else kick / 2) * gradient
        kinetic = np.einsum("in,in->n", momentum, metric.inverse_mass @ momentum) - np.einsum("in,in->n", noise, noise)
        accepted = log_density - self.log_density - kinetic / (2 * kick) > -self.rng.standard_exponential(count)
        if self.chart.baseline_row is not None:
            accepted &= local[self.chart.baseline_row] > 0
        rejected = np.flatnonzero(~accepted)
        local[:, rejected], gradient[:, rejected] = self.local[:, rejected], self.gradient[:, rejected]
        self.local, self.gradient = local, gradient
        self.log_density = np.where(accepted, log_density, self.log_density)
        adapted = self.root.step_size * np.exp(accepted.mean() - _WANTED_ACCEPTANCE)
        self.root.step_size = float(np.clip(adapted, 0.01, 0.8))
        return np.asarray(accepted)

    def recentre(self) -> bool:
        """Cancel the Monte Carlo error of the mean: the exact mean of the gradient is zero.

        False, with no shift, if it is larger than that error can be: the particles lag, or are not Gaussian.
        """
        moving = self.local[FIRST_ROW:]
        dim, count = moving.shape
        centred, slope = moving - moving.mean(1, keepdims=True), self.gradient.mean(1, dtype=float)
        shift = centred @ (slope @ centred) / count
        is_small = bool(shift @ slope < 4 * dim / count)
        # The shift leaves dim / count of the error's variance, since the covariance is an estimate too.
        if is_small and dim < count:
            moving += shift[:, None]
        return is_small

    def store(self) -> None:
        self.root.particles = self.root.particles.holding(self.chart.to_world(self.local))

    def _evaluate(self, local: Array) -> tuple[Array, Array]:
        world = self.chart.to_world(local)
        gradient = np.zeros_like(world)
        log_density = self.target(world, gradient) + self.chart.log_volume(local)
        in_chart = self.chart.gradient_to_local(world, gradient)
        if (row := self.chart.baseline_row) is not None:
            in_chart[row - FIRST_ROW] += 1 / local[row]
        return log_density, in_chart.astype(np.float32)
