"""Telling from raw odometry that the ranges are a camera's depths.

The solver sees a beacon's bearing only once it has settled, and by then depths that were taken for distances have
bent the map. Over a short stretch odometry is good, so each beacon can be tried at every bearing, both ways.
"""

from collections import defaultdict
from collections.abc import Hashable, Iterable, Iterator, Sequence
from typing import NamedTuple

import numpy as np
from scipy.special import logsumexp

from nfisam_ros.frontend.backlog import PlacedRange
from nfisam_ros.frontend.terms import AHEAD, FORESHORTENING
from nfisam_ros.graph.variables import Array

_STRETCH = 0.5
"""In typical ranges."""
_LEAST_RANGES = 3
_BEARINGS = np.exp(2j * np.pi * np.arange(180) / 180)
_IN_VIEW = _BEARINGS[_BEARINGS.real > np.cos(np.pi / 4)]
_LEVERS = AHEAD.slab * np.array([0, 1, -1, 2, -2, 1j, -1j])
"""A tag that is off centre also reads otherwise in a turn."""
_LEAST_SIGMA, _SHARE = 0.01, 0.005
"""A camera's depths are this good: metres, and a share of the range."""
_FREEDOM = 4.0
"""Of Student's law, which leaves room for outliers and for a turn that odometry has misread."""


class Sighting(NamedTuple):
    """A range, and the tag that took it by raw odometry."""

    beacon: Hashable
    distance: float
    place: complex
    facing: complex
    metres: float
    """How far the robot had gone."""
    typical_distance: float


def sightings_of(ranges: Iterable[PlacedRange]) -> Iterator[Sighting]:
    for each in (each for each in ranges if len(each.beacon_ids) == 1):
        facing, place = (
            each.motion.facing if each.motion else np.exp(1j * each.at.pose[2]),
            each.at.pose[:2] + each.shift[:2],
        )
        yield Sighting(each.beacon_ids, each.distance, complex(*place), facing, each.at.metres, each.typical_distance)


def are_depths(ranges: Iterable[Sighting]) -> bool:
    """Whether the evidence outweighs the rarity of such cameras."""
    stretches = list(_stretches(ranges))
    if not stretches:
        return False
    depths = sum(_log_likelihoods(own, _IN_VIEW, _LEVERS[:1], FORESHORTENING.typical)[0] for own in stretches)
    # A camera may as well give true distances.
    others = (sum(_log_likelihoods(own, seen, _LEVERS, 0.0) for own in stretches) for seen in (_BEARINGS, _IN_VIEW))
    return bool(depths - max(map(np.max, others)) + FORESHORTENING.prior_log_odds > 0)


def _stretches(ranges: Iterable[Sighting]) -> Iterator[list[Sighting]]:
    by_beacon: dict[Hashable, list[list[Sighting]]] = defaultdict(list)
    for each in ranges:
        own = by_beacon[each.beacon]
        if not own or each.metres - own[-1][0].metres > _STRETCH * each.typical_distance:
            own.append([])
        own[-1].append(each)
    return (each for own in by_beacon.values() for each in own if len(each) >= _LEAST_RANGES)


def _log_likelihoods(ranges: Sequence[Sighting], bearings: Array, levers: Array, share: float) -> Array:
    """For each lever, as a mean over the bearings at which the middle range may have seen the beacon."""
    readings, middle = np.array([each.distance for each in ranges]), len(ranges) // 2
    facing = np.array([each.facing for each in ranges])
    tags = np.array([each.place for each in ranges]) + levers[:, None, None] * facing
    ways = facing[middle] * bearings * readings[middle] / (1 - share * (1 - bearings.real))
    seen = (tags[..., middle, None] + ways[:, None] - tags) * facing.conj()
    misses = readings - (1 - share) * np.abs(seen) - share * seen.real
    sigmas = (misses - misses.mean(-1, keepdims=True)) / (_LEAST_SIGMA + _SHARE * readings)
    return np.asarray(
        logsumexp(-(_FREEDOM + 1) / 2 * np.log1p(sigmas**2 / _FREEDOM).sum(-1), axis=1, b=1 / len(bearings))
    )
