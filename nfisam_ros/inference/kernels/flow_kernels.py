"""The splines of `flows/spline.py` with their gradients, fused. They run only compiled: their twin is PyTorch.

Nothing here imports PyTorch, so the process that compiles them starts quickly.
"""

import math

import numpy as np

from nfisam_ros.graph.variables import Array
from nfisam_ros.inference.kernels.jit import exp_of_negative, inlined, kernel, lanes


@inlined
def _in_bin(
    along: float, bottom: float, width: float, height: float, first: float, last: float, pull: float
) -> tuple[float, ...]:
    """y and log dy/dx, then the gradient of (log dy/dx - pull y² / 2) in x, width, height and the two end slopes."""
    secant, mix, back = height / width, along * (1 - along), 1 - along
    bend = first + last - 2 * secant
    over = 1 / (secant + bend * mix)
    share = (secant * along**2 + first * mix) * over
    blend = last * along**2 + 2 * secant * mix + first * back**2
    y = bottom + height * share
    by_above = -pull * y * height * over
    by_below, by_blend = -by_above * share - 2 * over, 1 / blend
    by_secant = 2 / secant + by_above * along**2 + by_below * (1 - 2 * mix) + 2 * by_blend * mix
    by_mix = by_above * first + by_below * bend + 2 * by_blend * secant
    by_along = 2 * by_above * secant * along + 2 * by_blend * (last * along - first * back) + by_mix * (back - along)
    return (
        y,
        math.log((secant * over) ** 2 * blend),
        by_along / width,
        -(by_secant * secant + by_along * along) / width,
        by_secant / width - pull * y * share,
        (by_above + by_below) * mix + by_blend * back**2,
        by_below * mix + by_blend * along**2,
    )


@kernel("f8[:, ::1], f8[::1], f8[::1], f8[::1]")
def fixed_spline(knots: Array, values: Array, log_slope: Array, bend: Array) -> None:
    """Maps `values` in place. `bend` is the derivative of `log_slope`."""
    xs, ys, slopes = knots[0], knots[1], knots[2]
    for n in range(len(values)):
        x = values[n]
        if not xs[0] < x < xs[-1]:
            end = 0 if x <= xs[0] else -1
            values[n], log_slope[n], bend[n] = ys[end] + (x - xs[end]) * slopes[end], math.log(slopes[end]), 0.0
            continue
        k, above = 0, len(xs) - 1
        while above - k > 1:
            middle = (k + above) // 2
            k, above = (middle, above) if x >= xs[middle] else (k, middle)
        width, height = max(xs[k + 1] - xs[k], 1e-12), max(ys[k + 1] - ys[k], 1e-12)
        found = _in_bin((x - xs[k]) / width, ys[k], width, height, slopes[k], slopes[k + 1], 0.0)
        values[n], log_slope[n], bend[n] = found[0], found[1], found[2]


@inlined
def _softmax(rows: Array) -> None:
    count = rows.shape[1]
    peak, mass = np.full(count, -np.inf), np.zeros(count)
    for row in rows:
        for n in lanes(count):
            peak[n] = np.maximum(peak[n], row[n])
    for row in rows:
        for n in lanes(count):
            row[n] = exp_of_negative(row[n] - peak[n])
            mass[n] += row[n]
    for n in lanes(count):
        mass[n] = 1 / mass[n]
    for row in rows:
        for n in lanes(count):
            row[n] *= mass[n]


@inlined
def _slope_of(parameter: float, smallest: float) -> tuple[float, float]:
    """A knot's slope, and its derivative."""
    small = math.exp(-abs(parameter))
    return smallest + max(parameter, 0.0) + math.log(1 + small), (1.0 if parameter > 0 else small) / (1 + small)


@kernel("f8[:, ::1], f8[::1], f8[::1], f8, f8")
def trained_spline(parameters: Array, values: Array, total: Array, bound: float, smallest: float) -> None:
    """Adds log dy/dx - y² / 2 to `total`, and overwrites the parameters and the values with its gradient."""
    bins, count = (len(parameters) + 1) // 3, len(values)
    least, span = 2 * bound * smallest, 2 * bound * (1 - smallest * bins)
    _softmax(parameters[:bins])
    _softmax(parameters[bins : 2 * bins])
    # Each share before the value's bin moves that bin's edge, and its own share moves its size.
    chosen, by_edge, by_size = np.zeros(count), np.zeros((2, count)), np.zeros((2, count))
    mean, by_slope = np.zeros((2, count)), np.zeros((2, count))
    for n in range(count):
        x = values[n]
        if not abs(x) < bound:
            total[n] -= 0.5 * x * x
            values[n] = -x
            continue
        k, before_x, before_y = 0, 0.0, 0.0
        while k < bins - 1 and x >= (k + 1) * least + span * (before_x + parameters[k, n]) - bound:
            k, before_x, before_y = k + 1, before_x + parameters[k, n], before_y + parameters[bins + k, n]
        left, bottom = k * least + span * before_x - bound, k * least + span * before_y - bound
        width, height = least + span * parameters[k, n], least + span * parameters[bins + k, n]
        first, first_change = _slope_of(parameters[2 * bins + k - 1, n], smallest) if k > 0 else (1.0, 0.0)
        last, last_change = _slope_of(parameters[2 * bins + k, n], smallest) if k < bins - 1 else (1.0, 0.0)
        y, log_slope, by_x, by_width, by_height, by_first, by_last = _in_bin(
            (x - left) / width, bottom, width, height, first, last, 1.0
        )
        total[n] += log_slope - 0.5 * y * y
        values[n], chosen[n] = by_x, k
        by_edge[0, n], by_edge[1, n], by_size[0, n], by_size[1, n] = -by_x, -y, by_width, by_height
        mean[0, n] = by_width * parameters[k, n] - by_x * before_x
        mean[1, n] = by_height * parameters[bins + k, n] - y * before_y
        by_slope[0, n], by_slope[1, n] = by_first * first_change, by_last * last_change
    for k in range(bins):
        for side in range(2):
            for n in lanes(count):
                own = (k < chosen[n]) * by_edge[side, n] + (k == chosen[n]) * by_size[side, n]
                parameters[side * bins + k, n] *= span * (own - mean[side, n])
    for k in range(bins - 1):
        for n in lanes(count):
            parameters[2 * bins + k, n] = (k + 1 == chosen[n]) * by_slope[0, n] + (k == chosen[n]) * by_slope[1, n]
