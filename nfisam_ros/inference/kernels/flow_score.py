"""A flow's log-density and gradient without autograd, since the sampler asks a message for them at every step."""

from collections.abc import Callable

import numpy as np
from scipy.linalg import solve_triangular

from nfisam_ros.flows.limits import BOUND, LOG_SCALE_LIMITS, SMALLEST
from nfisam_ros.flows.triangular import TriangularFlow
from nfisam_ros.flows.warps import MarginalWarp, PlaneWarp
from nfisam_ros.graph.measurement import LOG_SQRT_TWO_PI
from nfisam_ros.graph.variables import Array
from nfisam_ros.inference.kernels import flow_kernels

Pullback = Callable[[Array], None]
"""Turns the gradient after a warp into the one before it, in place."""


class FlowScore:
    """`TriangularFlow.score` for a flow without context. Arrays are (dim, count)."""

    def __init__(self, flow: TriangularFlow) -> None:
        dim, plain = len(flow.mean), list(flow.plain_columns)
        # Whitened rows go in the order in which the conditioners read them.
        order = plain + [column for column in range(dim) if column not in plain]
        self._warps, self._mean = flow.warps, flow.mean[:, None]
        self._whitening = solve_triangular(flow.scale, np.eye(dim), lower=True)[order]
        self._log_peak = -np.log(np.diag(flow.scale)).sum() - dim * LOG_SQRT_TWO_PI
        self._plain = len(plain) if flow.spline_weights else dim
        self._networks = [
            [np.array(weight.T, float, order="C") for weight in (first[: self._plain + axis], *others)]
            for axis, (first, *others) in enumerate(zip(*flow.spline_weights, strict=True))
        ]

    def __call__(self, values: Array, with_gradient: bool) -> tuple[Array, Array | None]:
        warped, total = values.copy(), np.full(values.shape[1], self._log_peak)
        pullbacks = [
            _plane(warp, warped, total) if isinstance(warp, PlaneWarp) else _marginal(warp, warped, total)
            for warp in self._warps
        ]
        white = self._whitening @ (warped - self._mean)
        total -= 0.5 * np.einsum("in,in->n", white[: self._plain], white[: self._plain])
        gradient = -white
        for row, network in enumerate(self._networks, self._plain):
            _spline(network, white[: row + 1], total, gradient[: row + 1] if with_gradient else None)
        if not with_gradient:
            return total, None
        gradient = self._whitening.T @ gradient
        for pullback in reversed(pullbacks):
            pullback(gradient)
        return total, gradient


def _spline(network: list[Array], white: Array, total: Array, gradient: Array | None) -> None:
    """Of the last row, given the others. Its gradient is set, and theirs is added to."""
    first, first_bias, second, second_bias, last, last_bias = network
    lower = np.tanh(first @ white[:-1] + first_bias)
    upper = np.tanh(second @ lower + second_bias)
    outputs = last @ upper
    outputs += last_bias
    parameters = outputs[: (len(outputs) + 1) // 3 * 3 - 1]
    affine = outputs[len(parameters) :]
    shift, free_log_scale = affine if len(affine) else np.zeros((2, len(total)))
    log_scale = free_log_scale.clip(*LOG_SCALE_LIMITS)
    shrink = np.exp(-log_scale)
    standard = (white[-1] - shift) * shrink
    slope = standard.copy()
    flow_kernels.trained_spline(parameters, slope, total, BOUND, SMALLEST)
    total -= log_scale
    if gradient is not None:
        gradient[-1] = slope * shrink
        if len(affine):
            affine[:] = -gradient[-1], (-slope * standard - 1) * (log_scale == free_log_scale)
        gradient[:-1] += first.T @ (second.T @ (last.T @ outputs * (1 - upper**2)) * (1 - lower**2))


def _plane(warp: PlaneWarp, values: Array, total: Array) -> Pullback:
    rows, cos, sin = slice(warp.column, warp.column + 2), np.cos(warp.heading), np.sin(warp.heading)
    turn = np.array([[cos, sin], [-sin, cos]])
    along, across = values[rows] = turn @ (values[rows] - warp.centre[:, None])
    if warp.polar:
        radius = np.sqrt(along**2 + across**2)
        values[rows] = np.arctan2(across, along), radius
        total -= np.log(radius)

    def pullback(gradient: Array) -> None:
        if warp.polar:
            around, outward = gradient[rows][0] / radius**2, (gradient[rows][1] - 1 / radius) / radius
            gradient[rows] = outward * along - around * across, outward * across + around * along
        gradient[rows] = turn.T @ gradient[rows]

    return pullback


def _marginal(warp: MarginalWarp, values: Array, total: Array) -> Pullback:
    log_slope, bend = np.empty((2, len(total)))
    flow_kernels.fixed_spline(np.ascontiguousarray(warp.knots), values[warp.column], log_slope, bend)
    total += log_slope

    def pullback(gradient: Array) -> None:
        gradient[warp.column] = gradient[warp.column] * np.exp(log_slope) + bend

    return pullback
