"""The layers of a triangular flow in PyTorch, for flows that have warps or splines. Values are (count, dim)."""

from collections.abc import Sequence

import numpy as np
import torch
from torch import Tensor

from nfisam_ros.flows import autoregressive, spline
from nfisam_ros.flows.torch_threads import one_torch_thread
from nfisam_ros.flows.warps import MarginalWarp, Warp
from nfisam_ros.graph.measurement import LOG_SQRT_TWO_PI
from nfisam_ros.graph.variables import Array


class TorchFlow:
    """`affine` is the mean, the lower-triangular whitening, the context's mean and spread, and the gain."""

    def __init__(
        self, warps: Sequence[Warp], affine: Sequence[Array], weights: Sequence[Array], plain_columns: Sequence[int]
    ) -> None:
        self._warps, self._plain = warps, list(plain_columns)
        self._mean, self._whitening, self._context_mean, self._context_spread, self._gain = map(torch.tensor, affine)
        self._weights = [torch.tensor(weight, dtype=torch.float64) for weight in weights]
        self._splined = [column for column in range(len(self._mean)) if column not in plain_columns]

    def to_noise(self, values: Tensor, context: Tensor) -> tuple[Tensor, Tensor]:
        """The noise and the log-determinant of the map to it."""
        log_det = self._whitening.diagonal().log().sum().expand(len(values))
        for warp in self._warps:
            values, change = _forward(warp, values)
            log_det = log_det + change
        noise = (values - self._mean - (context - self._context_mean) @ self._gain.T) @ self._whitening.T
        if self._weights:
            own = torch.tensor(self._splined)
            splined, change = autoregressive.forward(self._weights, noise[:, own], self._given(noise, context))
            noise, log_det = noise.index_copy(1, own, splined), log_det + change.sum(1)
        return noise, log_det

    @one_torch_thread()
    def undo_splines(self, noise: Array, context: Array) -> Array:
        """The whitened values that give this noise."""
        white, own = torch.tensor(noise), self._splined
        white[:, own] = autoregressive.inverse(self._weights, white[:, own], self._given(white, torch.tensor(context)))
        return white.numpy()

    @one_torch_thread()
    def undo_warps(self, values: Array) -> Array:
        unwarped = torch.tensor(values)
        for warp in reversed(self._warps):
            unwarped = _inverse(warp, unwarped)
        return unwarped.numpy()

    @one_torch_thread()
    def log_density(self, values: Array, context: Array) -> Array:
        return self._log_density(torch.tensor(values), context).numpy()

    @one_torch_thread()
    def score(self, values: Array) -> tuple[Array, Array]:
        with torch.enable_grad():
            leaf = torch.tensor(values, requires_grad=True)
            log_density = self._log_density(leaf, values[:, :0])
            return log_density.detach().numpy(), torch.autograd.grad(log_density.sum(), leaf)[0].numpy()

    def _log_density(self, values: Tensor, context: Array) -> Tensor:
        noise, log_det = self.to_noise(values, torch.tensor(context))
        return log_det - (0.5 * noise**2 + LOG_SQRT_TWO_PI).sum(1)

    def _given(self, white: Tensor, context: Tensor) -> Tensor:
        return torch.cat([(context - self._context_mean) / self._context_spread, white[:, self._plain]], 1)


@one_torch_thread()
def warped(warp: Warp, values: Array) -> Array:
    return _forward(warp, torch.tensor(values))[0].numpy()


def _forward(warp: Warp, values: Tensor) -> tuple[Tensor, Tensor | float]:
    """The warped values and the log-determinant."""
    if isinstance(warp, MarginalWarp):
        column, log_slope = spline.forward(values[:, warp.column], spline.Knots(*values.new_tensor(warp.knots)))
        return _with_columns(values, warp.column, column), log_slope
    x, y = (values[:, warp.column + axis] - warp.centre[axis] for axis in range(2))
    cos, sin = np.cos(warp.heading), np.sin(warp.heading)
    along, across = x * cos + y * sin, y * cos - x * sin
    if not warp.polar:
        return _with_columns(values, warp.column, along, across), 0.0
    radius = torch.hypot(along, across)
    return _with_columns(values, warp.column, torch.atan2(across, along), radius), -radius.log()


def _inverse(warp: Warp, values: Tensor) -> Tensor:
    if isinstance(warp, MarginalWarp):
        column = spline.inverse(values[:, warp.column], spline.Knots(*values.new_tensor(warp.knots)))
        return _with_columns(values, warp.column, column)
    along, across = values[:, warp.column], values[:, warp.column + 1]
    if warp.polar:
        along, across = across * along.cos(), across * along.sin()
    cos, sin = np.cos(warp.heading), np.sin(warp.heading)
    x, y = along * cos - across * sin + warp.centre[0], along * sin + across * cos + warp.centre[1]
    return _with_columns(values, warp.column, x, y)


def _with_columns(values: Tensor, first: int, *columns: Tensor) -> Tensor:
    return torch.cat([values[:, :first], torch.stack(columns, 1), values[:, first + len(columns) :]], 1)
