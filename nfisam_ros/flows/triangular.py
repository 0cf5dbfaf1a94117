"""A triangular flow from values, given a context, to standard normal noise."""

from dataclasses import dataclass
from functools import cached_property
from typing import TYPE_CHECKING

import numpy as np
from scipy.linalg import solve_triangular

from nfisam_ros.flows.warps import Warp
from nfisam_ros.graph.measurement import LOG_SQRT_TWO_PI
from nfisam_ros.graph.variables import Array
from nfisam_ros.loading import loading

if TYPE_CHECKING:
    from nfisam_ros.flows.torch_flow import TorchFlow


@dataclass(eq=False)
class TriangularFlow:
    """Fixed warps, then a lower-triangular affine map, then trained splines. The affine map alone is a Gaussian.

    Values are (count, dim) and contexts (count, context dim).
    """

    mean: Array
    scale: Array
    """Lower triangular: warped values are `mean + gain @ (context - context_mean) + scale @ whitened`."""
    context_mean: Array
    context_spread: Array
    gain: Array
    warps: tuple[Warp, ...] = ()
    spline_weights: tuple[Array, ...] = ()
    """Empty where the whitened values were Gaussian already."""
    plain_columns: tuple[int, ...] = ()
    """Whitened columns that stay as they are, and join the context of the splines."""

    @property
    def is_affine(self) -> bool:
        """Such a flow runs in NumPy alone."""
        return not (self.warps or self.spline_weights)

    def from_noise(self, noise: Array, context: Array) -> Array:
        white = self.in_pytorch.undo_splines(noise, context) if self.spline_weights else noise
        values = self.mean + (context - self.context_mean) @ self.gain.T + white @ self.scale.T
        return self.in_pytorch.undo_warps(values) if self.warps else np.asarray(values)

    def log_density(self, values: Array, context: Array | None = None) -> Array:
        context = values[:, :0] if context is None else context
        if not self.is_affine:
            return self.in_pytorch.log_density(values, context)
        noise = (values - self.mean - (context - self.context_mean) @ self.gain.T) @ self._whitening.T
        return np.asarray(-np.log(np.diag(self.scale)).sum() - (0.5 * noise**2 + LOG_SQRT_TWO_PI).sum(1))

    def score(self, values: Array) -> tuple[Array, Array]:
        """The log-density and its gradient, for a flow without context."""
        if not self.is_affine:
            return self.in_pytorch.score(values)
        return self.log_density(values), (self.mean - values) @ self._whitening.T @ self._whitening

    @cached_property
    def in_pytorch(self) -> "TorchFlow":
        with loading():
            from nfisam_ros.flows.torch_flow import TorchFlow
        affine = self.mean, self._whitening, self.context_mean, self.context_spread, self.gain
        return TorchFlow(self.warps, affine, self.spline_weights, self.plain_columns)

    @cached_property
    def _whitening(self) -> Array:
        return np.asarray(solve_triangular(self.scale, np.eye(len(self.scale)), lower=True))
