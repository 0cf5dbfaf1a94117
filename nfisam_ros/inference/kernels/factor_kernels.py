"""The built-in factors, fused. `world` and `gradient` are (rows, particles).

Each kernel adds its factors' log-densities to `total` and, if `gradient` is not empty, `weight` times
their gradients to it.
"""

from typing import Any

import numpy as np

from nfisam_ros.graph.mounting import ROUNDED_SQUARE
from nfisam_ros.graph.ranges import LEAST_SQUARED_SPAN
from nfisam_ros.graph.variables import Array
from nfisam_ros.inference.kernels.jit import (
    exp_of_negative,
    inlined,
    kernel,
    lanes,
    log_of_positive,
    sinc_and_cos,
    sincos,
    wrap,
)

_COMMON = "f8[:, ::1], f8[:, ::1], f8[::1], f8[::1], i8[:, ::1], f8[:, ::1]"


@kernel(_COMMON)
def relative_poses(world: Array, gradient: Array, weight: Array, total: Array, rows: Array, numbers: Array) -> None:
    """`rows`: first, second, and the drift's scale, turn a metre and turn a second (0 for none).

    `numbers`: the inverse measurement, the precision's upper triangle, the log peak, and the three of the travel.
    """
    count = world.shape[1]
    pull_x, pull_y, turn_a, turn_b = np.empty(count), np.empty(count), np.empty(count), np.empty(count)
    back_x, back_y, back_yaw = np.empty(count), np.empty(count), np.empty(count)
    outward, around = np.empty(count), np.empty(count)
    for f in range(len(rows)):
        a, b, scale, per_metre, per_second = rows[f]
        read_x, read_y, read_yaw, p00, p01, p02, p11, p12, p22, peak, metres, seconds, mean_seconds = numbers[f]
        drifts, unscaled = scale or per_metre or per_second, 0.0 if scale else 1.0
        if drifts:
            for n in lanes(count):  # Row 0 is the origin's x, which is zero.
                sin, cos = sincos(world[per_metre, n] * metres / 2 + world[per_second, n] * (seconds - mean_seconds))
                back_x[n] = (unscaled + world[scale, n]) * (cos * read_x - sin * read_y)
                back_y[n] = (unscaled + world[scale, n]) * (sin * read_x + cos * read_y)
                back_yaw[n] = read_yaw + world[per_metre, n] * metres + world[per_second, n] * seconds
        else:
            back_x[:], back_y[:], back_yaw[:] = read_x, read_y, read_yaw
        for n in lanes(count):
            sin, cos = sincos(world[a + 2, n] - back_yaw[n])
            dx, dy = world[b, n] - world[a, n], world[b + 1, n] - world[a + 1, n]
            ex, ey = cos * dx + sin * dy + back_x[n], cos * dy - sin * dx + back_y[n]
            yaw = wrap(world[b + 2, n] - world[a + 2, n] + back_yaw[n])
            half = 0.5 * yaw
            sinc, cos_half = sinc_and_cos(half)
            cot = cos_half / sinc
            x, y = cot * ex + half * ey, cot * ey - half * ex
            gx, gy = -(p00 * x + p01 * y + p02 * yaw), -(p01 * x + p11 * y + p12 * yaw)
            gyaw = -(p02 * x + p12 * y + p22 * yaw)
            total[n] += peak + 0.5 * (gx * x + gy * y + gyaw * yaw)
            square = half * half
            cot_slope = -half * (2 / 3 + square * (4 / 45 + square * (4 / 315 + square * (8 / 4725))))
            gex, gey = weight[n] * (cot * gx - half * gy), weight[n] * (half * gx + cot * gy)
            turn = weight[n] * (gyaw + 0.5 * ((cot_slope * ex + ey) * gx + (cot_slope * ey - ex) * gy))
            px, py = cos * gex - sin * gey, sin * gex + cos * gey
            pull_x[n], pull_y[n], turn_a[n], turn_b[n] = px, py, px * dy - py * dx - turn, turn
            outward[n], around[n] = gex * back_x[n] + gey * back_y[n], gey * back_x[n] - gex * back_y[n]
        if gradient.size and drifts:
            for n in lanes(count):
                gradient[scale, n] += outward[n] / (unscaled + world[scale, n])
                gradient[per_metre, n] += (around[n] / 2 - turn_a[n]) * metres
                gradient[per_second, n] += around[n] * (seconds - mean_seconds) - turn_a[n] * seconds
        if gradient.size:
            for n in lanes(count):
                gradient[a, n] -= pull_x[n]
                gradient[a + 1, n] -= pull_y[n]
                gradient[a + 2, n] += turn_a[n]
            for n in lanes(count):
                gradient[b, n] += pull_x[n]
                gradient[b + 1, n] += pull_y[n]
                gradient[b + 2, n] += turn_b[n]


@kernel(_COMMON)
def relative_positions(world: Array, gradient: Array, weight: Array, total: Array, rows: Array, numbers: Array) -> None:
    """`rows`: pose, beacon. `numbers`: the measurement, the precision's upper triangle, the log peak."""
    count = world.shape[1]
    pull_x, pull_y, turn = np.empty(count), np.empty(count), np.empty(count)
    for f in range(len(rows)):
        a, b = rows[f]
        measured_x, measured_y, p00, p01, p11, peak = numbers[f]
        for n in lanes(count):
            sin, cos = sincos(world[a + 2, n])
            dx, dy = world[b, n] - world[a, n], world[b + 1, n] - world[a + 1, n]
            x, y = cos * dx + sin * dy - measured_x, cos * dy - sin * dx - measured_y
            gx, gy = -(p00 * x + p01 * y), -(p01 * x + p11 * y)
            total[n] += peak + 0.5 * (gx * x + gy * y)
            px, py = weight[n] * (cos * gx - sin * gy), weight[n] * (sin * gx + cos * gy)
            pull_x[n], pull_y[n], turn[n] = px, py, px * dy - py * dx
        if gradient.size:
            for n in lanes(count):
                gradient[a, n] -= pull_x[n]
                gradient[a + 1, n] -= pull_y[n]
                gradient[a + 2, n] += turn[n]
                gradient[b, n] += pull_x[n]
                gradient[b + 1, n] += pull_y[n]


@kernel(_COMMON)
def scalar_differences(world: Array, gradient: Array, weight: Array, total: Array, rows: Array, numbers: Array) -> None:
    """`rows`: first, second. `numbers`: the measurement, the precision, the log peak, the precision below the mean."""
    for f in range(len(rows)):
        a, b = rows[f]
        measured, precision, peak, precision_below = numbers[f]
        for n in lanes(world.shape[1]):
            error = world[b, n] - world[a, n] - measured
            pull = precision * np.maximum(error, 0.0) + precision_below * np.minimum(error, 0.0)
            total[n] += peak - 0.5 * pull * error
            if gradient.size:
                gradient[a, n] += weight[n] * pull
                gradient[b, n] -= weight[n] * pull


@inlined
def _rounded_root(square: Any) -> tuple[Any, Any]:
    size = np.sqrt(square * square + ROUNDED_SQUARE**2)
    root = np.sqrt((square + size) / 2 + 1e-12)
    return root, root / (2 * size)


@kernel(_COMMON + ", i8[:, ::1], f8[:, ::1], f8[:, ::1]")
def ranges(
    world: Array,
    gradient: Array,
    weight: Array,
    total: Array,
    rows: Array,
    numbers: Array,
    target_rows: Array,
    targets: Array,
    noises: Array,
) -> None:
    """`rows`: observer, scale, offset, altitude (0 for none), then where its targets and its noises start and how many.

    `numbers`: reading, sensor offset. `target_rows`: target, its height, its offset, whether the height is squared.
    `targets`: log weight, given height. `noises`: log peak, precision, bias.
    """
    count = world.shape[1]
    most = rows[:, 5].max()
    spans, slopes, excess = np.empty((most, count)), np.empty((most, count)), np.empty((most, count))
    by_base, by_height = np.empty((most, count)), np.empty((most, count))
    sensor_x, sensor_y, reading = np.empty(count), np.empty(count), np.empty(count)
    peak, mass, product, largest_product = np.empty(count), np.empty(count), np.ones(count), 1.0
    for f in range(len(rows)):
        a, scale, offset, altitude, first_target, target_count, first_noise, noise_count = rows[f]
        distance, lever_x, lever_y = numbers[f]
        has_lever = lever_x != 0 or lever_y != 0
        if has_lever:
            for n in lanes(count):
                sin, cos = sincos(world[a + 2, n])
                sensor_x[n] = world[a, n] + cos * lever_x - sin * lever_y
                sensor_y[n] = world[a + 1, n] + sin * lever_x + cos * lever_y
        else:
            for n in lanes(count):
                sensor_x[n], sensor_y[n] = world[a, n], world[a + 1, n]
        unscaled = 0.0 if scale else distance
        for n in lanes(count):  # Row 0 is the origin's x, which is zero.
            reading[n] = unscaled + world[scale, n] * distance + world[offset, n]
        for t in range(target_count):
            b, height, own_offset, is_squared = target_rows[first_target + t]
            given_height = targets[first_target + t, 1]
            if is_squared:
                for n in lanes(count):
                    base, (root, slope) = given_height - world[altitude, n], _rounded_root(world[height, n])
                    spans[t, n] = world[height, n] + base * (2 * root + base)
                    by_base[t, n], by_height[t, n] = root + base, 0.5 + base * slope
            elif height or altitude:
                for n in lanes(count):
                    by_base[t, n] = by_height[t, n] = given_height - world[altitude, n] + world[height, n]
                    spans[t, n] = by_base[t, n] ** 2
            else:
                spans[t] = given_height**2
            for n in lanes(count):
                dx, dy = world[b, n] - sensor_x[n], world[b + 1, n] - sensor_y[n]
                spans[t, n] = np.sqrt(np.maximum(dx * dx + dy * dy + spans[t, n], LEAST_SQUARED_SPAN))
                excess[t, n] = reading[n] + world[own_offset, n] - spans[t, n]

        if target_count * noise_count == 1:
            level, precision, bias = noises[first_noise]
            for n in lanes(count):
                error = excess[0, n] - bias
                total[n] += level - 0.5 * precision * error * error
                slopes[0, n], mass[n] = precision * error, 1.0
        else:
            peak[:], mass[:], slopes[:target_count] = -1e300, 0.0, 0.0
            for t in range(target_count):
                for k in range(first_noise, first_noise + noise_count):
                    level, precision, bias = noises[k, 0] + targets[first_target + t, 0], noises[k, 1], noises[k, 2]
                    for n in lanes(count):
                        error = excess[t, n] - bias
                        peak[n] = np.maximum(peak[n], level - 0.5 * precision * error * error)
            for t in range(target_count):
                for k in range(first_noise, first_noise + noise_count):
                    level, precision, bias = noises[k, 0] + targets[first_target + t, 0], noises[k, 1], noises[k, 2]
                    for n in lanes(count):
                        error = excess[t, n] - bias
                        share = exp_of_negative(level - 0.5 * precision * error * error - peak[n])
                        mass[n] += share
                        slopes[t, n] += share * precision * error
            for n in lanes(count):
                total[n] += peak[n]
                product[n] *= mass[n]
            # One logarithm serves many ranges: each mass lies between one and the number of components.
            largest_product *= target_count * noise_count
        if largest_product > 1e200 or (largest_product > 1 and f == len(rows) - 1):
            for n in lanes(count):
                total[n] += log_of_positive(product[n])
            product[:], largest_product = 1.0, 1.0
        if scale:
            for n in lanes(count):
                total[n] += log_of_positive(np.abs(world[scale, n]) + 1e-300)
        if not gradient.size:
            continue

        if scale:
            for n in lanes(count):
                gradient[scale, n] += weight[n] / world[scale, n]
        for t in range(target_count):
            b, height, own_offset, _ = target_rows[first_target + t]
            for n in lanes(count):
                pull = weight[n] * slopes[t, n] / (mass[n] * spans[t, n])
                slopes[t, n], spans[t, n] = pull * spans[t, n], pull * (spans[t, n] ** 2 > 2 * LEAST_SQUARED_SPAN)
            for n in lanes(count):
                px, py = spans[t, n] * (world[b, n] - sensor_x[n]), spans[t, n] * (world[b + 1, n] - sensor_y[n])
                gradient[a, n] -= px
                gradient[a + 1, n] -= py
                gradient[b, n] += px
                gradient[b + 1, n] += py
            if has_lever:
                for n in lanes(count):
                    arm_x, arm_y = sensor_x[n] - world[a, n], sensor_y[n] - world[a + 1, n]
                    dx, dy = world[b, n] - sensor_x[n], world[b + 1, n] - sensor_y[n]
                    gradient[a + 2, n] += spans[t, n] * (dx * arm_y - dy * arm_x)
            if height or altitude:
                for n in lanes(count):
                    gradient[height, n] += spans[t, n] * by_height[t, n]
                    gradient[altitude, n] -= spans[t, n] * by_base[t, n]
            if own_offset:
                for n in lanes(count):
                    gradient[own_offset, n] -= slopes[t, n]
            if scale or offset:
                for n in lanes(count):
                    gradient[scale, n] -= slopes[t, n] * distance
                    gradient[offset, n] -= slopes[t, n]
