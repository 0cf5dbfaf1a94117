"""The splines of `flows/spline.py` with their gradients, fused. They run only compiled: their twin is PyTorch.

Nothing here imports PyTorch, so the process that compiles them starts quickly.
"""

import math

import numpy as np

from nfisam_ros.graph.variables import Array
from nfisam_ros.jit import exp_of_negative, inlined, kernel, lanes, log_of_positive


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
        log_of_positive((secant * over) ** 2 * blend),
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
    # Loops over `for row in rows` are not vectorised.
    for k in range(len(rows)):
        for n in lanes(count):
            peak[n] = max(peak[n], rows[k, n])
    for k in range(len(rows)):
        for n in lanes(count):
            rows[k, n] = exp_of_negative(rows[k, n] - peak[n])
            mass[n] += rows[k, n]
    for n in lanes(count):
        mass[n] = 1 / mass[n]
    for k in range(len(rows)):
        for n in lanes(count):
            rows[k, n] *= mass[n]


@inlined
def _slope_of(parameter: float, smallest: float) -> tuple[float, float]:
    """A knot's slope, and its derivative."""
    small = exp_of_negative(-abs(parameter))
    return smallest + max(parameter, 0.0) + log_of_positive(1 + small), (1.0 if parameter > 0 else small) / (1 + small)


@inlined
def _bins_of(parameters: Array, values: Array, axis: int, bound: float, least: float, span: float) -> tuple[Array, ...]:
    """The bin of each value of x, or with an `axis` of 1 of y.

    Then, each (2, count): the shares of x and y before that bin, its own, and the parameters of its two slopes.
    """
    bins, count = (len(parameters) + 1) // 3, len(values)
    chosen, reached = np.zeros(count), np.zeros(count)
    for k in range(bins - 1):
        for n in lanes(count):
            reached[n] += parameters[axis * bins + k, n]
            chosen[n] += values[n] >= (k + 1) * least + span * reached[n] - bound
    before, own, ends = np.zeros((2, count)), np.zeros((2, count)), np.zeros((2, count))
    for side in range(2):
        for k in range(bins):
            for n in lanes(count):
                before[side, n] += (k < chosen[n]) * parameters[side * bins + k, n]
                own[side, n] += (k == chosen[n]) * parameters[side * bins + k, n]
        for k in range(bins - 1):
            for n in lanes(count):
                ends[side, n] += (k + 1 - side == chosen[n]) * parameters[2 * bins + k, n]
    return chosen, before, own, ends


@kernel("f8[:, ::1], f8[::1], f8[::1], f8, f8")
def trained_spline(parameters: Array, values: Array, total: Array, bound: float, smallest: float) -> None:
    spline_and_gradient(parameters, values, total, bound, smallest)


@inlined
def spline_and_gradient(parameters: Array, values: Array, total: Array, bound: float, smallest: float) -> None:
    """Adds log dy/dx - y² / 2 to `total`, and overwrites the parameters and the values with its gradient."""
    bins, count = (len(parameters) + 1) // 3, len(values)
    least, span = 2 * bound * smallest, 2 * bound * (1 - smallest * bins)
    _softmax(parameters[:bins])
    _softmax(parameters[bins : 2 * bins])
    chosen, before, own, ends = _bins_of(parameters, values, 0, bound, least, span)
    # Each share before the value's bin moves that bin's edge, and its own share moves its size.
    by_edge, by_size, by_slope = np.empty((2, count)), np.empty((2, count)), np.empty((2, count))
    for side in range(2):
        for n in lanes(count):
            slope, change = _slope_of(ends[side, n], smallest)
            is_inner = 0 < chosen[n] + side < bins
            ends[side, n], by_slope[side, n] = slope if is_inner else 1.0, change if is_inner else 0.0
    for n in lanes(count):
        x, is_inside = values[n], abs(values[n]) < bound
        left, bottom = chosen[n] * least + span * before[0, n] - bound, chosen[n] * least + span * before[1, n] - bound
        width, height = least + span * own[0, n], least + span * own[1, n]
        along = (x - left) / width if is_inside else 0.5
        y, log_slope, by_x, by_width, by_height, by_first, by_last = _in_bin(
            along, bottom, width, height, ends[0, n], ends[1, n], 1.0
        )
        total[n] += log_slope - 0.5 * y * y if is_inside else -0.5 * x * x
        values[n] = by_x if is_inside else -x
        by_edge[0, n], by_edge[1, n] = -by_x * is_inside, -y * is_inside
        by_size[0, n], by_size[1, n] = by_width * is_inside, by_height * is_inside
        by_slope[0, n] *= by_first * is_inside
        by_slope[1, n] *= by_last * is_inside
    mean = by_size * own + by_edge * before
    for k in range(bins):
        for side in range(2):
            for n in lanes(count):
                direct = (k < chosen[n]) * by_edge[side, n] + (k == chosen[n]) * by_size[side, n]
                parameters[side * bins + k, n] *= span * (direct - mean[side, n])
    for k in range(bins - 1):
        for n in lanes(count):
            parameters[2 * bins + k, n] = (k + 1 == chosen[n]) * by_slope[0, n] + (k == chosen[n]) * by_slope[1, n]


@kernel("f8[:, ::1], f8[::1], f8, f8")
def invert_trained_spline(parameters: Array, values: Array, bound: float, smallest: float) -> None:
    """Maps `values` from y to x in place, and overwrites the parameters."""
    bins = (len(parameters) + 1) // 3
    least, span = 2 * bound * smallest, 2 * bound * (1 - smallest * bins)
    _softmax(parameters[:bins])
    _softmax(parameters[bins : 2 * bins])
    chosen, before, own, ends = _bins_of(parameters, values, 1, bound, least, span)
    for n in lanes(len(values)):
        first = _slope_of(ends[0, n], smallest)[0] if chosen[n] > 0 else 1.0
        last = _slope_of(ends[1, n], smallest)[0] if chosen[n] < bins - 1 else 1.0
        width, height = least + span * own[0, n], least + span * own[1, n]
        secant, rise = height / width, values[n] + bound - chosen[n] * least - span * before[1, n]
        bend = rise * (first + last - 2 * secant)
        a, b, c = height * (secant - first) + bend, height * first - bend, -secant * rise
        along = -2 * c / (b + math.sqrt(max(b * b - 4 * a * c, 0.0)))
        x = chosen[n] * least + span * before[0, n] - bound + along * width
        values[n] = x if abs(values[n]) < bound else values[n]
