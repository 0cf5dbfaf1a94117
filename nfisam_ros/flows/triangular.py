"""A triangular flow from values, given a context, to standard normal noise."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
import torch
from scipy.linalg import solve_triangular
from torch import Tensor

from nfisam_ros.flows import autoregressive
from nfisam_ros.flows.warps import MarginalWarp, PlaneWarp
from nfisam_ros.graph.factors import LOG_SQRT_TWO_PI
from nfisam_ros.graph.variables import Array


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
    warps: tuple[PlaneWarp | MarginalWarp, ...] = ()
    spline_weights: tuple[Array, ...] = ()
    """Empty where the whitened values were Gaussian already."""
    plain_columns: tuple[int, ...] = ()
    """Whitened columns that stay as they are, and join the context of the splines."""

    def from_noise(self, noise: Array, context: Array) -> Array:
        if self.spline_weights:
            given = np.hstack([(context - self.context_mean) / self.context_spread, noise[:, list(self.plain_columns)]])
            noise, own = noise.copy(), self._spline_columns
            noise[:, own] = autoregressive.inverse(self._weights, torch.tensor(noise[:, own]), torch.tensor(given))
        values = self.mean + (context - self.context_mean) @ self.gain.T + noise @ self.scale.T
        for warp in reversed(self.warps):
            values = warp.inverse(torch.tensor(values)).numpy()
        return np.asarray(values)

    def to_noise(self, values: Tensor, context: Tensor) -> tuple[Tensor, Tensor]:
        """The noise and the log-determinant of the map to it."""
        log_det = values.new_full(values.shape[:1], -np.log(np.diag(self.scale)).sum())
        for warp in self.warps:
            values, change = warp.forward(values)
            log_det = log_det + change
        mean, whitening, context_mean, context_spread, gain = self._affine
        context = context - context_mean
        noise = (values - mean - context @ gain.T) @ whitening.T
        if self.spline_weights:
            own = torch.tensor(self._spline_columns)
            given = torch.cat([context / context_spread, noise[:, list(self.plain_columns)]], 1)
            splined, change = autoregressive.forward(self._weights, noise[:, own], given)
            noise, log_det = noise.index_copy(1, own, splined), log_det + change
        return noise, log_det

    def log_density(self, values: Array, context: Array | None = None) -> Array:
        return self._log_density(torch.tensor(values), values[:, :0] if context is None else context).numpy()

    def score(self, values: Array) -> tuple[Array, Array]:
        """The log-density and its gradient, for a flow without context."""
        with torch.enable_grad():
            leaf = torch.tensor(values, requires_grad=True)
            log_density = self._log_density(leaf, values[:, :0])
            return log_density.detach().numpy(), torch.autograd.grad(log_density.sum(), leaf)[0].numpy()

    def _log_density(self, values: Tensor, context: Array) -> Tensor:
        noise, log_det = self.to_noise(values, torch.tensor(context))
        return log_det - (0.5 * noise**2 + LOG_SQRT_TWO_PI).sum(1)

    @cached_property
    def _spline_columns(self) -> list[int]:
        return [column for column in range(len(self.mean)) if column not in self.plain_columns]

    @cached_property
    def _affine(self) -> list[Tensor]:
        whitening = solve_triangular(self.scale, np.eye(len(self.scale)), lower=True)
        return [
            torch.tensor(part) for part in (self.mean, whitening, self.context_mean, self.context_spread, self.gain)
        ]

    @cached_property
    def _weights(self) -> list[Tensor]:
        return [torch.tensor(weight, dtype=torch.float64) for weight in self.spline_weights]
