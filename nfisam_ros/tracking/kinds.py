"""What each kind of reading should be, given the tag's place and the beacons that it names.

A place is x, y and z. A beacon has its range offset as a fourth number. All arguments broadcast.
"""

from typing import NamedTuple

import numpy as np

from nfisam_ros.graph.variables import Array

_NEAREST = 0.05
"""Metres. It rounds the tip of a distance, which would have no slope at zero."""


class Prediction(NamedTuple):
    """With its slopes."""

    value: Array
    by_place: Array
    by_first: Array
    by_second: Array


class Kind:
    name: str
    is_of_tag = True
    """False if it is of the point that odometry tracks."""
    blocked_signs: tuple[int, ...] = (1,)
    """To which sides a blocked path moves the reading."""

    def predict(self, place: Array, first: Array, second: Array) -> Prediction:
        raise NotImplementedError


def _reading(place: Array, beacon: Array) -> tuple[Array, Array]:
    """The range that a beacon gives from a place, and its slopes in the beacon."""
    way = beacon[..., :3] - place
    distance = np.sqrt(np.square(way).sum(-1, keepdims=True) + _NEAREST**2)
    return distance[..., 0] - beacon[..., 3], np.concatenate([way / distance, -np.ones_like(distance)], -1)


class Range(Kind):
    name = "range"

    def predict(self, place: Array, first: Array, second: Array) -> Prediction:
        value, slopes = _reading(place, first)
        return Prediction(value, -slopes[..., :3], slopes, 0 * slopes)


class Difference(Kind):
    name, blocked_signs = "tdoa", (1, -1)

    def predict(self, place: Array, first: Array, second: Array) -> Prediction:
        (own, slopes), (reference, others) = _reading(place, first), _reading(place, second)
        return Prediction(own - reference, (others - slopes)[..., :3], slopes, -others)


class BeaconRange(Kind):
    name = "beacon_range"

    def predict(self, place: Array, first: Array, second: Array) -> Prediction:
        value, slopes = _reading(second[..., :3], first)
        return Prediction(value - second[..., 3], 0 * slopes[..., :3], slopes, slopes * [-1, -1, -1, 1])


class Fix(Kind):
    """One coordinate of it."""

    is_of_tag, blocked_signs = False, (1, -1)

    def __init__(self, axis: int) -> None:
        self.axis, self.name = axis, "fix_height" if axis == 2 else "fix"

    def predict(self, place: Array, first: Array, second: Array) -> Prediction:
        return Prediction(place[..., self.axis], 0 * place + np.eye(3)[self.axis], 0 * first, 0 * first)


KINDS = Range(), Difference(), BeaconRange(), Fix(0), Fix(1), Fix(2)
RANGE, DIFFERENCE, BEACON_RANGE, FIX_X, FIX_Y, FIX_Z = range(len(KINDS))
"""Checkpoints hold these numbers."""
