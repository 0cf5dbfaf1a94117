"""The ranges to one open beacon at many places of it: the scan round a ring, and the fit of a mixture's components.

`sightings` has a column for each range, and the lines that are named below. `noise` is (3, components, ranges), with
their log peaks, precisions and biases. `kinds` says whether the beacon has a height, whether that is squared, and
whether it has an offset. Its own scalars are the height and then the offset, as far as it has them.
"""

import math
from typing import Any

import numpy as np

from nfisam_ros.graph.mounting import slant, squared_rise
from nfisam_ros.graph.variables import Array
from nfisam_ros.inference.kernels.small_matrices import factor, solve
from nfisam_ros.jit import exp_of_negative, inlined, kernel, lanes, log_of_positive, nested, sincos, wrap

SENSOR_X, SENSOR_Y, READING, BASE, PATH_VARIANCE, LEFT_XX, LEFT_XY, LEFT_YY = range(8)
"""`PATH_VARIANCE` is of the sensor's position and of the reading's calibration. The last three are the covariance of
that position which is left when the knots are given."""
CENTRE_X, CENTRE_Y, BEARING, WINDOW, IS_WINDOWED, TIER_COST, TIER = range(7)
"""The columns of a seed. The means of its scalars' priors begin at `TIER`, and their sigmas follow."""
BEARINGS = 240
STEP = 2 * math.pi / BEARINGS
_COS, _SIN = np.cos(STEP * np.arange(BEARINGS)), np.sin(STEP * np.arange(BEARINGS))
EXPLAINED_SIGMAS = 4.0
NEGLIGIBLE_NATS = 20.0
"""A component this far below the heaviest is left out. The next fit looks for it afresh."""

_LEAST_LOG_SHARE = -50.0
"""This floor spares NumPy's exponential its slow path, on which it underflows."""
_MOST_ITERATIONS = 25
_CONVERGED_NATS = 0.2
_HOPELESS_NATS = 1.5 * NEGLIGIBLE_NATS
"""So much more cost is not made up for by a component's width."""
_TRUSTED_NATS = 2.0
"""The last step is not checked, so it is cut to one that promises no more than this."""
_TRUSTED_WINDOWS = 4.0
"""A step turns the bearing by at most so many windows, beyond which the ranges are far from linear."""
_RANGES = "f8[:, ::1], f8[:, :, ::1], b1[::1]"


@inlined
def _miss(squared_plan: Any, reading: Any, base: Any, height: Any, is_squared: Any) -> tuple[Any, Any, Any, Any]:
    """The residual, minus its slope in half the squared plan, and its slopes in the base and the height."""
    square, by_base, by_height = squared_rise(base, height, is_squared)
    span, by_plan, by_square = slant(squared_plan, square)
    return reading - span, by_plan, -by_base * by_square, -by_height * by_square


@inlined
def _weigh(residual: Array, extra: Array, noise: Array, own: int, sums: Array) -> None:
    """Weigh residuals that are themselves uncertain by the variance `extra`: one of each range, or many of the `own`.

    The first three of four `sums` get the log-likelihood, and the precision and the error of the Gaussian that touches
    it from below.
    """
    count, (total, precisions, error, peak) = len(residual), (sums[0], sums[1], sums[2], sums[3])
    for n in lanes(count):
        total[n], precisions[n], error[n], peak[n] = 0.0, 0.0, 0.0, -1e300
    for part in range(noise.shape[1]):
        for n in lanes(count):
            at = n if own < 0 else np.uint64(own)
            miss, precision = residual[n] - noise[2, part, at], noise[1, part, at] / (1 + noise[1, part, at] * extra[n])
            peak[n] = np.maximum(peak[n], noise[0, part, at] - 0.5 * miss * miss * precision)
    for part in range(noise.shape[1]):
        for n in lanes(count):
            at = n if own < 0 else np.uint64(own)
            miss, narrowing = residual[n] - noise[2, part, at], 1 / (1 + noise[1, part, at] * extra[n])
            precision = noise[1, part, at] * narrowing
            term = noise[0, part, at] - 0.5 * miss * miss * precision - peak[n]
            share = exp_of_negative(np.maximum(term, _LEAST_LOG_SHARE)) * np.sqrt(narrowing)
            total[n] += share
            precisions[n] += share * precision
            error[n] += share * precision * miss
    for n in lanes(count):
        error[n] /= precisions[n]
        precisions[n] /= total[n]
        total[n] = peak[n] + log_of_positive(total[n])


@nested
def _weigh_each(residual: Array, extra: Array, noise: Array, sums: Array) -> None:
    """For (ranges, bearings) residuals, and `sums` of shape (ranges, 4, bearings)."""
    for own in range(np.uint64(len(residual))):
        _weigh(residual[own], extra[own], noise, own, sums[own])


@nested
def _mend(slopes: Array, sums: Array, stiffness: Array, changes: Array, shifts: Array) -> None:
    """At each bearing, find the three `shifts` that best undo the changes, and take what they undo off those.

    `slopes` is (ranges, 3, bearings), and `sums` has the precisions. The shifts have a prior of this `stiffness`. Their
    fourth line gets their squared size under it.
    """
    normal = np.zeros((3, 4, BEARINGS))
    for n in range(len(slopes)):
        for i in range(3):
            for j in range(i, 4):
                other = slopes[n, j] if j < 3 else changes[n]
                for k in lanes(BEARINGS):
                    normal[i, j, k] += sums[n, 1, k] * slopes[n, i, k] * other[k]
    for k in lanes(BEARINGS):
        aa, bb, cc = normal[0, 0, k] + stiffness[0], normal[1, 1, k] + stiffness[1], normal[2, 2, k] + stiffness[2]
        ab, ac, bc, rc = normal[0, 1, k], normal[0, 2, k], normal[1, 2, k], normal[2, 3, k]
        # Gauss's elimination, from the last to the first.
        aa, ab, bb = aa - ac * ac / cc, ab - ac * bc / cc, bb - bc * bc / cc
        ra, rb = normal[0, 3, k] - ac * rc / cc, normal[1, 3, k] - bc * rc / cc
        first = (ra - ab * rb / bb) / (aa - ab * ab / bb)
        second = (rb - ab * first) / bb
        third = (rc - ac * first - bc * second) / cc
        shifts[0, k], shifts[1, k], shifts[2, k] = first, second, third
        shifts[3, k] = stiffness[0] * first**2 + stiffness[1] * second**2 + stiffness[2] * third**2
    for n in range(len(slopes)):
        for i in range(3):
            for k in lanes(BEARINGS):
                changes[n, k] -= shifts[i, k] * slopes[n, i, k]


@kernel(f"{_RANGES}, i8, f8, f8[:, ::1], f8[:, ::1], f8[:, ::1], b1[:, ::1]")
def scan(
    sightings: Array, noise: Array, kinds: Array, ring: int, radius: float, tier: Array,
    profile: Array, shifts: Array, misses: Array,
) -> None:  # fmt: skip
    """Go round the ring of one range. `tier` has the means of a height and an offset, and then their sigmas.

    At each bearing, `profile` gets the cost, and the radians over which the ranges bend and change by one sigma.
    `shifts` gets the best change of the radius, the height and the offset, and `misses` the ranges that do not fit.
    """
    count = sightings.shape[1]
    slopes, sums = np.empty((count, 3, BEARINGS)), np.empty((count, 4, BEARINGS))
    residual, by_bearing, curvature = (
        np.empty((count, BEARINGS)),
        np.empty((count, BEARINGS)),
        np.empty((count, BEARINGS)),
    )
    extra, slack, error = np.empty((count, BEARINGS)), np.empty((count, BEARINGS)), np.empty((count, BEARINGS))
    stiffness, other_shifts = np.empty(3), np.empty((4, BEARINGS))
    stiffness[0], stiffness[1], stiffness[2] = 1e-12, tier[1, 0] ** -2.0, tier[1, 1] ** -2.0
    height, offset, is_squared = tier[0, 0], tier[0, 1], kinds[1]
    has_height, has_offset, height_sigma, offset_sigma = 1.0 * kinds[0], 1.0 * kinds[2], tier[1, 0], tier[1, 1]
    for n in range(count):
        x, y = sightings[SENSOR_X, ring] - sightings[SENSOR_X, n], sightings[SENSOR_Y, ring] - sightings[SENSOR_Y, n]
        reading, base, path_variance = sightings[READING, n] + offset, sightings[BASE, n], sightings[PATH_VARIANCE, n]
        variance = 1 / noise[1, 0, n]
        for k in lanes(BEARINGS):
            along, across = radius + _COS[k] * x + _SIN[k] * y, _COS[k] * y - _SIN[k] * x
            miss, by_plan, _, by_height = _miss(
                along**2 + across**2 + variance / 100, reading, base, height, is_squared
            )
            turning = radius * across * by_plan
            residual[n, k], by_bearing[n, k] = miss, turning
            curvature[n, k] = (radius * (radius - along) - turning**2) * by_plan
            slopes[n, 0, k], slopes[n, 1, k], slopes[n, 2, k] = along * by_plan, -by_height * has_height, -has_offset
        # Each bearing first mends its radius and the beacon's own scalars, which shift many residuals alike.
        for k in lanes(BEARINGS):
            slack[n, k] = variance + (slopes[n, 1, k] * height_sigma) ** 2 + has_offset * offset_sigma**2
            extra[n, k] = path_variance + (STEP / 2 * by_bearing[n, k]) ** 2 + slack[n, k]
    _weigh_each(residual, extra, noise, sums)
    for n in range(count):
        variance = 1 / noise[1, 0, n]
        for k in lanes(BEARINGS):
            sums[n, 1, k], error[n, k] = 1 / np.maximum(1 / sums[n, 1, k] - slack[n, k], variance), sums[n, 2, k]
            residual[n, k] -= error[n, k]
            extra[n, k] -= slack[n, k]
    _mend(slopes, sums, stiffness, error, shifts)
    for n in range(count):
        for k in lanes(BEARINGS):
            residual[n, k] += error[n, k]
    _weigh_each(residual, extra, noise, sums)
    for k in lanes(BEARINGS):
        profile[0, k] = shifts[3, k] / 2
    for n in range(count):
        variance = 1 / noise[1, 0, n]
        for k in lanes(BEARINGS):
            profile[0, k] -= sums[n, 0, k]
            misses[n, k] = residual[n, k] ** 2 > EXPLAINED_SIGMAS**2 * (variance + extra[n, k])
    for line, changes in ((1, curvature), (2, by_bearing)):
        _mend(slopes, sums, stiffness, changes, other_shifts)
        for n in range(count):
            for k in lanes(BEARINGS):
                other_shifts[3, k] += changes[n, k] ** 2 * sums[n, 1, k]
        for k in lanes(BEARINGS):
            width = 1 / np.sqrt(other_shifts[3, k] + 1e-12)
            profile[line, k] = np.sqrt(width) if line == 1 else width


@nested
def _expand(
    sightings: Array, noise: Array, kinds: Array, by_knots: Array, between: Array, seed: Array, mean: Array,
    distrust: float, shares_errors: bool, hessian: Array, step: Array, residual: Array,
) -> tuple[float, float, float]:  # fmt: skip
    """One component's cost to second order about `mean`. Returns it, what its `step` gains, and log |hessian|.

    `distrust` says how much of the path's variance may explain a range before that counts as an outlier. Nearby poses
    share their errors between knots, which is costly to heed and hardly moves the means.
    """
    count, size, (parts, knots, _) = sightings.shape[1], len(mean), by_knots.shape
    scalars, radius, (sin, cos) = size - 2 - knots, mean[1], sincos(mean[0])
    height, offset, is_squared = mean[2] if kinds[0] else 0.0, mean[1 + scalars] if kinds[2] else 0.0, kinds[1]
    x, y = seed[CENTRE_X] + radius * cos, seed[CENTRE_Y] + radius * sin
    # The lines of `local` begin as the sightings at these knots, and end as the residuals' slopes in those.
    local, table = sightings[:PATH_VARIANCE].copy(), np.empty((size + 1, count))
    extra, sums = np.empty(count), np.empty((4, count))
    for part in range(parts):
        for j in range(knots):
            knot = mean[2 + scalars + j]
            for n in lanes(count):
                local[part, n] += knot * by_knots[part, j, n]
    for n in lanes(count):
        east, north = x - local[SENSOR_X, n], y - local[SENSOR_Y, n]
        miss, by_plan, by_base, by_height = _miss(
            east**2 + north**2, local[READING, n] + offset, local[BASE, n], height, is_squared
        )
        residual[n], table[2, n], east, north = miss, by_height, east * by_plan, north * by_plan
        local[SENSOR_X, n], local[SENSOR_Y, n], local[READING, n], local[BASE, n] = east, north, 1.0, by_base
        table[0, n], table[1, n] = radius * (east * sin - north * cos), -east * cos - north * sin
        xx, xy, yy = sightings[LEFT_XX, n], sightings[LEFT_XY, n], sightings[LEFT_YY, n]
        extra[n] = (
            east * east * xx + 2 * east * north * xy + north * north * yy + distrust * sightings[PATH_VARIANCE, n]
        )
    _weigh(residual, extra, noise, -1, sums)
    for n in lanes(count):
        table[size, n], extra[n] = sums[2, n], 1 / sums[1, n] - distrust * sightings[PATH_VARIANCE, n]
        if kinds[2]:
            table[1 + scalars, n] = 1.0
    for j in range(knots):
        line = table[2 + scalars + j]
        for n in lanes(count):
            line[n] = local[0, n] * by_knots[0, j, n] + local[1, n] * by_knots[1, j, n]
        for part in range(2, parts):
            for n in lanes(count):
                line[n] += local[part, n] * by_knots[part, j, n]
    cost, white = -sums[0].sum(), np.empty((count, size + 1))
    if shares_errors:
        both = np.empty((count, count + size + 1))
        for i in range(count):
            east, north, own, others = local[0, i], local[1, i], both[i, :count], both[i, count:]
            for n in lanes(count):
                with_x = east * between[0, i, 0, n] + north * between[1, i, 0, n]
                own[n] = with_x * local[0, n] + (east * between[0, i, 1, n] + north * between[1, i, 1, n]) * local[1, n]
            for j in lanes(size + 1):
                others[j] = table[j, i]
            both[i, i] = extra[i]
            cost -= 0.5 * (table[size, i] ** 2 / extra[i] + np.log(extra[i]))
        cost += 0.5 * factor(both, count)
        for i in range(count):
            others = both[i, count:]
            cost += 0.5 * others[size] ** 2
            for j in lanes(size + 1):
                white[i, j] = others[j]
    else:
        for i in range(count):
            root = 1 / np.sqrt(extra[i])
            for j in lanes(size + 1):
                white[i, j] = root * table[j, i]
    gram = np.dot(white.T, white)
    # The priors are the window on the bearing, the polar Jacobian on the radius, the tier on the scalars and the
    # cavity on the knots. A sharp mode has a faint window where it stands, which keeps it proper.
    cost += seed[TIER_COST] - np.log(radius)
    gram[1, 1], gram[1, size] = gram[1, 1] + radius**-2, gram[1, size] - 1 / radius
    for j in range(size):
        off, sigma = mean[j], 1.0
        if j == 0:
            off, sigma = (
                wrap(mean[0] - seed[BEARING]) * seed[IS_WINDOWED],
                seed[WINDOW] if seed[IS_WINDOWED] else math.pi,
            )
        elif j == 1:
            continue
        elif j < 2 + scalars:
            off, sigma = mean[j] - seed[TIER + j - 2], seed[TIER + scalars + j - 2]
        cost += 0.5 * (off / sigma) ** 2
        gram[j, j], gram[j, size] = gram[j, j] + sigma**-2, gram[j, size] + off / sigma**2
    for i in range(size if shares_errors else 0):
        line = gram[i, :size]
        for j in lanes(size):
            hessian[i, j] = line[j]
    log_determinant, gain = factor(gram, size), 0.0
    for j in range(size):
        gram[j, size], gain = -gram[j, size], gain + 0.5 * gram[j, size] ** 2
    solve(gram, step)
    return cost, gain, log_determinant


@inlined
def _trusted_share(seed: Array, mean: Array, step: Array) -> Any:
    """The share of a step to take: it turns by a few windows at most, and goes at most half way to the centre."""
    return 1 / max(abs(step[0]) / (_TRUSTED_WINDOWS * seed[WINDOW]), 2 * abs(step[1]) / mean[1], 1.0)


@kernel(f"{_RANGES}, f8[:, :, ::1], f8[:, :, :, ::1], f8[:, ::1], f8, f8[:, ::1], f8[:, :, ::1], f8[:, ::1], f8[::1]")
def fit(
    sightings: Array, noise: Array, kinds: Array, by_knots: Array, between: Array, seeds: Array, distrust: float,
    means: Array, hessians: Array, residuals: Array, log_masses: Array,
) -> None:  # fmt: skip
    """Run Gauss-Newton from every seed side by side. A step that raises a component's cost is halved.

    One that falls hopelessly behind the best is given up, and gets no mass.
    """
    count, size = means.shape
    steps, trial, step = np.zeros((count, size)), np.empty(size), np.empty(size)
    costs, gains, shares = np.full(count, np.inf), np.zeros(count), np.zeros(count)
    is_active, round_, is_last = np.ones(count, np.bool_), 0, False
    while True:
        for k in range(count):
            if not is_active[k]:
                continue
            for j in lanes(size):
                trial[j] = means[k, j] + shares[k] * steps[k, j]
            cost, gain, log_determinant = _expand(
                sightings, noise, kinds, by_knots, between, seeds[k], trial, distrust * (round_ == 0), is_last,
                hessians[k], step, residuals[k],
            )  # fmt: skip
            if is_last:
                # A component that has not converged is judged by where it is, and not by what its step promises.
                share = np.sqrt(_TRUSTED_NATS / max(gain, _TRUSTED_NATS))
                log_masses[k] = share * (2 - share) * gain - cost - 0.5 * log_determinant
                for j in lanes(size):
                    means[k, j] += share * step[j]
            elif round_ == 0 or cost < costs[k]:
                # The first cost distrusts the path, and so cannot be compared with the others.
                costs[k], gains[k], shares[k] = cost if round_ else np.inf, gain, _trusted_share(seeds[k], trial, step)
                for j in lanes(size):
                    means[k, j], steps[k, j] = trial[j], step[j]
            else:
                shares[k] /= 2
        if is_last:
            return
        least, round_ = costs.min(), round_ + 1
        for k in range(count if round_ > 1 else 0):
            above = costs[k] - gains[k] - least
            # The lighter a component is, the less its exact place matters.
            is_active[k] = above < _HOPELESS_NATS and shares[k] * gains[k] > _CONVERGED_NATS * (1 + max(above, 0.0) / 2)
        is_last = round_ > _MOST_ITERATIONS or not is_active.any()
        for k in range(count if is_last else 0):
            is_active[k], shares[k] = not costs[k] - gains[k] - least > _HOPELESS_NATS, 0.0
