"""Where an open beacon may be: a scan round the ring of one range, which seeds the components of its mixture.

Positions are x + iy. The scan takes the path as known but for independent errors, so it only proposes. It keeps
every dip of the cost, however high, since a path that bends a little can make a poor place a good one.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from nfisam_ros.graph.mounting import squared_rise
from nfisam_ros.graph.variables import Array
from nfisam_ros.inference.gaussian.sightings import Sightings, Tiers
from nfisam_ros.inference.kernels import leaf_kernels, window_kernels
from nfisam_ros.inference.kernels.leaf_kernels import BEARINGS, CENTRE_X, CENTRE_Y, IS_WINDOWED, STEP, TIER, WINDOW

_MOST_RINGS = 3
"""If the first ring is an outlier's, the others come from ranges that it leaves unexplained."""
_CLEAR_RADIUS_SIGMAS = 10.0
"""A ring is clear of its centre if its radius is this many times its blur."""
_TILED_NATS = 12.0
"""Windows cover the bearings whose cost is within this of the least."""


class Seeds(NamedTuple):
    """Components in polar coordinates, each about a centre of its own.

    Along an arc, the flat prior on the bearing is split into Gaussian windows that sum to one. Each is so narrow
    that the ranges are linear within it.
    """

    table: Array
    """A line for each, as `leaf_kernels` takes them."""
    tier: Array
    rings_before: Array
    """So many rings were scanned before this seed's."""

    def only(self, chosen: Array) -> "Seeds":
        return Seeds(self.table[chosen], self.tier[chosen], self.rings_before[chosen])

    @staticmethod
    def joined(groups: Sequence["Seeds"]) -> "Seeds":
        return groups[0] if len(groups) == 1 else Seeds(*map(np.concatenate, zip(*groups, strict=True)))

    @property
    def centre(self) -> Array:
        return np.asarray(self.table[:, CENTRE_X] + 1j * self.table[:, CENTRE_Y])

    @property
    def window(self) -> Array:
        """The standard deviation of the component's window, which is centred on its bearing."""
        return self.table[:, WINDOW]

    @property
    def is_windowed(self) -> Array:
        """False for a sharp mode, whose window only says how far the ranges are linear."""
        return np.asarray(self.table[:, IS_WINDOWED] > 0)

    @property
    def scalars(self) -> int:
        return int(self.table.shape[1] - TIER) // 2


class Search(NamedTuple):
    seeds: Seeds
    starts: Array
    """Each seed's bearing, radius and scalars."""
    rings: list[int]
    """The ranges whose rings were scanned, in that order."""


def search(sightings: Sightings) -> Search:
    variance, reading = sightings.variance, sightings.reading
    squares = np.maximum(reading**2 - (0.0 if sightings.mounting.height else sightings.base**2), variance)
    is_clear = squares > _CLEAR_RADIUS_SIGMAS * np.sqrt(variance) * np.abs(reading)
    # The smallest ring that is clear of its centre tells the bearings apart best.
    order = np.lexsort([np.where(is_clear, squares, -squares), ~is_clear])
    # Errors of the path are shared among the ranges, and so can mend many residuals at the price of one.
    slack = _TILED_NATS + (sightings.path_variance / (sightings.path_variance + variance)).sum()
    tiers, rings, scans = sightings.tiers(order[0]), list[int](), list[_Scan]()
    while len(order) and len(rings) < _MOST_RINGS:
        own = [_scan(sightings, tiers, tier, int(order[0]), rings, slack) for tier in range(len(tiers.mean))]
        scans += own
        rings.append(int(order[0]))
        order = order[1:][min(own, key=lambda scan: scan.cost).misses[order[1:]]]
    return Search(Seeds.joined([scan.seeds for scan in scans]), np.concatenate([scan.starts for scan in scans]), rings)


class _Scan(NamedTuple):
    seeds: Seeds
    starts: Array
    cost: float
    misses: Array
    """The cost of the best place, and which ranges it leaves unexplained."""


def _scan(sightings: Sightings, tiers: Tiers, tier: int, ring: int, earlier: list[int], slack: float) -> _Scan:
    """Go round the ring of one range in one tier."""
    mounting, (x, y, reading, base, *_) = sightings.mounting, sightings.lines[:, ring].tolist()
    means, sigmas = tiers.mean[tier].tolist(), tiers.sigma[tier].tolist()
    height, offset = means[0] if mounting.height else 0.0, means[-1] if mounting.offset else 0.0
    square = squared_rise(base, height, sightings.is_squared)[0] if mounting.height else base**2
    radius = math.sqrt(max((reading + offset) ** 2 - square, sightings.variance[ring]))
    prior = np.array([[height, offset], [sigmas[0], sigmas[-1]] if sigmas else [1.0, 1.0]])
    profile, shifts = np.empty((3, BEARINGS)), np.empty((4, BEARINGS))
    misses = np.empty((len(sightings.reading), BEARINGS), bool)
    leaf_kernels.scan(*sightings.arguments, ring, radius, prior, profile, shifts, misses)
    if earlier:
        profile[0, ~misses[earlier].all(0)] = np.inf
    chosen, count = np.empty((window_kernels.MOST_SEEDS, 3)), np.empty(1, np.int64)
    window_kernels.choose(profile, slack, chosen, count)
    chosen, table = chosen[: count[0]], np.empty((count[0], TIER + 2 * len(means)))
    starts = shifts.T[np.rint(chosen[:, 0]).astype(int) % BEARINGS][
        :, [0, 0, *[1] * bool(mounting.height), *[2] * bool(mounting.offset)]
    ]
    starts += 0.0, radius, *means
    chosen[:, 0] *= STEP
    starts[:, 0], starts[:, 1] = chosen[:, 0], np.abs(starts[:, 1])
    table[:] = x, y, 0.0, 0.0, 0.0, sum(map(math.log, sigmas)) - tiers.log_weight[tier], *means, *sigmas
    table[:, leaf_kernels.BEARING : IS_WINDOWED + 1] = chosen
    best = profile[0].argmin()
    return _Scan(
        Seeds(table, np.full(count[0], tier), np.full(count[0], len(earlier))),
        starts,
        profile[0, best],
        misses[:, best],
    )
