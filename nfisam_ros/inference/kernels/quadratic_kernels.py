"""Adding measurements and messages to the normal equations at one estimate. `cost` holds one number."""

import math

import numpy as np

from nfisam_ros.graph.model import LOG_WEIGHT, RIVALS
from nfisam_ros.graph.variables import Array
from nfisam_ros.inference.kernels.chart_kernels import POINT_CHART, at_point, nested_gradient_to_world
from nfisam_ros.inference.kernels.rows import FIRST_ROW
from nfisam_ros.jit import kernel, lanes

_EQUATIONS = "f8[::1], f8[::1], f8[:, ::1]"


@kernel("f8[:, :, ::1], f8[:, ::1], i8, f8[::1], f8[:, ::1], f8[::1]")
def reweigh(table: Array, numbers: Array, first_whitening: int, variance: Array, weights: Array, cost: Array) -> None:
    """Whiten the residuals and their slopes, and take the expected bias off, as in expectation maximisation.

    Each gets two `weights`: the belief that it is the one of its factor that holds, and its precision if so.
    `variance` is that of its prediction. It widens the choice among the components, and not their noise.
    """
    count, dim, size = table.shape
    first_noise, first = first_whitening + dim * dim, 0
    white = np.empty((dim, size))
    for f in range(count):
        for i in range(dim):
            for k in lanes(size):
                white[i, k] = 0.0
            for j in range(dim):
                for k in lanes(size):
                    white[i, k] += numbers[f, first_whitening + i * dim + j] * table[f, j, k]
        peak, mass, precision, bias = -1e300, 0.0, 0.0, 0.0
        for at in range(first_noise, numbers.shape[1], 3):
            own, square = 1 / (1 / numbers[f, at + 1] + variance[f]), 0.0
            for i in range(dim):
                square += (white[i, 0] - numbers[f, at + 2]) ** 2
            term = numbers[f, at] - 0.5 * own * square
            if variance[f]:
                term += 0.5 * dim * math.log(own / numbers[f, at + 1])
            fading, share = (math.exp(peak - term), 1.0) if term > peak else (1.0, math.exp(term - peak))
            peak, mass = max(peak, term), fading * mass + share
            precision, bias = fading * precision + share * own, fading * bias + share * own * numbers[f, at + 2]
        for i in range(dim):
            for k in lanes(size):
                table[f, i, k] = white[i, k]
            table[f, i, 0] -= bias / precision
        weights[f, 0], weights[f, 1] = (
            numbers[f, LOG_WEIGHT] + peak + np.log(mass),
            1 / (mass / precision - variance[f]),
        )
        if not numbers[f, RIVALS]:
            peak, mass = weights[first : f + 1, 0].max(), 0.0
            for rival in range(first, f + 1):
                weights[rival, 0] = math.exp(weights[rival, 0] - peak)
                mass += weights[rival, 0]
            for rival in range(first, f + 1):
                weights[rival, 0] /= mass
            cost[0] -= peak + np.log(mass)
            first = f + 1


@kernel("f8[:, :, ::1], i8[:, ::1], f8[::1], f8[::1], f8[:, ::1]")
def add_squares(table: Array, rows: Array, weights: Array, gradient: Array, hessian: Array) -> None:
    """`table` has whitened residuals, each followed by its slopes in its `rows`."""
    count, dim, _ = table.shape
    for f in range(count):
        for axis in range(dim):
            slopes = table[f, axis, 1:]
            for i in range(len(slopes)):
                if rows[f, i] >= FIRST_ROW and slopes[i]:
                    pull = weights[f] * slopes[i]
                    gradient[rows[f, i]] += pull * table[f, axis, 0]
                    for j in lanes(len(slopes)):
                        hessian[rows[f, i], rows[f, j]] += pull * slopes[j]


@kernel(f"f8[::1], i8[::1], f8, {_EQUATIONS}, {POINT_CHART}, f8[::1], f8[::1], f8[:, ::1]")
def add_message(
    estimate: Array, rows: Array, sign: float, cost: Array, gradient: Array, hessian: Array,
    nodes: Array, base: Array, pivot: Array, origin: Array, angle_rows: Array, typical: Array,
    centre: Array, slope: Array, precision: Array,
) -> None:  # fmt: skip
    """A Gaussian message in a chart. Its precision is carried into the world as gradients are, once from each side."""
    size = len(rows)
    point, local, apart = np.zeros(FIRST_ROW + size), np.empty((FIRST_ROW + size, 1)), np.empty(size)
    for n in lanes(size):
        point[FIRST_ROW:][n] = estimate[rows[n]]
    world = at_point(point, local, size + 1, nodes, base, pivot, origin, angle_rows, typical)
    inner, half, outer = np.zeros(world.shape), np.zeros(world.shape), np.zeros(world.shape)
    for n in lanes(size):
        apart[n] = local[FIRST_ROW:, 0][n] - centre[n]
    for i in range(size):
        pull, line = 0.0, inner[FIRST_ROW + i, :size]
        for j in range(size):
            pull += precision[i, j] * apart[j]
        for n in lanes(size):
            line[n] = precision[i, n]
        inner[FIRST_ROW + i, size] = pull - slope[i]
        cost[0] += sign * (0.5 * pull - slope[i]) * apart[i]
    nested_gradient_to_world(world, inner, half, nodes, base, pivot)
    for i in range(size):
        line, column = inner[FIRST_ROW + i, :size], half[FIRST_ROW:, i]
        gradient[rows[i]] += sign * half[FIRST_ROW + i, size]
        for n in lanes(size):
            line[n] = column[n]
    nested_gradient_to_world(world, inner, outer, nodes, base, pivot)
    for i in range(size):
        line = outer[FIRST_ROW + i, :size]
        for n in lanes(size):
            hessian[rows[i], rows[n]] += sign * line[n]


@kernel("f8[:, ::1], f8[:, :, ::1], i8[::1], f8[:, :, ::1]")
def sigma_points(means: Array, covariances: Array, axes: Array, points: Array) -> None:
    """Each mean, then that plus and minus each column of a root of its places' covariance, (lines, width, points).

    The same follow as the first variable sees them, with that held still. `axes` has each coordinate's own axis.
    """
    count, width = means.shape
    is_placed, has_yaw = np.zeros(width), width > 2 and axes[2] == 2
    for i in range(width):
        is_placed[i] = axes[i] > 0 or (i + 1 < width and axes[i + 1] == 1)
    lower = np.zeros((count, width, width))
    for f in lanes(count):
        for j in range(width):
            for i in range(j, width):
                rest = covariances[f, i, j] * is_placed[i] * is_placed[j]
                for k in range(j):
                    rest = rest - lower[f, i, k] * lower[f, j, k]
                if i == j:
                    lower[f, j, j] = np.sqrt(np.maximum(rest, 1e-12 * covariances[f, j, j]) + 1e-30)
                else:
                    lower[f, i, j] = rest / lower[f, j, j]
        for i in range(width):
            points[f, i, 0] = means[f, i]
            for j in range(width):
                step = seen = lower[f, i, j] * is_placed[i]
                if is_placed[i] and is_placed[0] and (axes[i] < 2 or has_yaw):
                    seen = step - lower[f, axes[i], j]
                if is_placed[i] and has_yaw and axes[i] < 2:
                    other, sign = (i + 1, 1.0) if axes[i] == 0 else (i - 1, -1.0)
                    seen = seen + sign * lower[f, 2, j] * (means[f, other] - means[f, axes[other]])
                points[f, i, 1 + j], points[f, i, 1 + width + j] = means[f, i] + step, means[f, i] - step
                points[f, i, 1 + 2 * width + j], points[f, i, 1 + 3 * width + j] = (
                    means[f, i] + seen,
                    means[f, i] - seen,
                )
