"""Choosing the seeds of a mixture's components from the cost round a ring."""

import math

import numpy as np

from nfisam_ros.graph.variables import Array
from nfisam_ros.inference.kernels.leaf_kernels import BEARINGS, STEP
from nfisam_ros.jit import kernel

_MOST_DIPS = 6
_WIDEST_WINDOW = 0.2
"""Radians. Sixteen windows then make a ring."""
_SHARP_SHARE = 0.4
"""A dip whose standard deviation is under this share of a window's is one Gaussian, and needs no window."""
_MOST_WINDOWS = 40
_LOWEST_RIDGE, _HIGHEST_RIDGE = 1.5, 6.0
"""In nats. A lower ridge between two dips is as good as flat, and a higher one holds no mass."""
MOST_SEEDS = _MOST_DIPS + 2 * _MOST_WINDOWS + BEARINGS // 2


@kernel("f8[:, ::1], f8, f8[:, ::1], i8[::1]")
def choose(profile: Array, slack: float, seeds: Array, count: Array) -> None:
    """Each dip gets a seed, and windows cover the other bearings whose cost is within `slack` of the least.

    The first `count[0]` of the `seeds` get a bearing in steps, a window, and whether that applies.
    """
    cost, spread, least = profile[0], profile[2], profile[0].min()
    window, is_dip, is_tiled = np.empty(BEARINGS), np.zeros(BEARINGS, np.bool_), np.empty(BEARINGS, np.bool_)
    for k in range(BEARINGS):
        window[k], is_tiled[k] = min(profile[1, k], _WIDEST_WINDOW), cost[k] < least + slack
    for _ in range(_MOST_DIPS):
        dip = -1
        for k in range(BEARINGS):
            if not is_dip[k] and cost[k - 1] > cost[k] <= cost[(k + 1) % BEARINGS] and (dip < 0 or cost[k] < cost[dip]):
                dip = k
        if dip < 0:
            break
        is_dip[dip] = True
        if spread[dip] < _SHARP_SHARE * window[dip]:
            reach = min(int(1 + math.sqrt(3 * slack) * spread[dip] / STEP), BEARINGS // 2)
            for k in range(dip - reach, dip + reach + 1):
                is_tiled[k % BEARINGS] = False
    # Windows stand two standard deviations apart, where their sum ripples by about 1 %.
    found, first, windows = 0, 0, 1e-12
    for k in range(BEARINGS - 1, -1, -1):
        if is_tiled[k]:
            windows += STEP / (2 * window[k])
            continue
        first = k
        if is_dip[k]:
            seeds[found, 0], seeds[found, 1], seeds[found, 2] = k, window[k], not spread[k] < _SHARP_SHARE * window[k]
            found += 1
    density, start = min(1.0, _MOST_WINDOWS / windows) * STEP / 2, first
    while start < first + BEARINGS:
        end, total, ridge, highest = start, 0.0, -np.inf, -np.inf
        has_dip = False
        while end < first + BEARINGS and is_tiled[end % BEARINGS]:
            k = end % BEARINGS
            ridge, has_dip = highest if is_dip[k] else ridge, has_dip or is_dip[k]
            highest, total, end = max(highest, cost[k]) if has_dip else highest, total + density / window[k], end + 1
        # Wide windows on a ridge slide into the dips on either side and leave it bare, so such an arc gets more.
        pieces = math.ceil(total * (2 if _LOWEST_RIDGE < ridge - least < _HIGHEST_RIDGE else 1))
        at, passed, edge = start, 0.0, start - 0.5
        for half in range(1, 2 * pieces + 1):
            wanted = total * half / (2 * pieces)
            while at < end - 1 and passed + density / window[at % BEARINGS] < wanted:
                at, passed = at + 1, passed + density / window[at % BEARINGS]
            mark = at - 0.5 + (wanted - passed) * window[at % BEARINGS] / density
            if half % 2:
                seeds[found, 0] = mark
            else:
                seeds[found, 1], seeds[found, 2], edge = STEP * (mark - edge) / 2, 1.0, mark
                found += 1
        start = end + 1
    count[0] = found
