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
    has_tag_offset = False
    has_axis = False

    def predict(self, place: Array, first: Array, second: Array) -> Prediction:
        raise NotImplementedError


def _reading(place: Array, beacon: Array) -> tuple[Array, Array]:
    """The range that a beacon gives from a place, and its slopes in the beacon."""
    way = beacon[..., :3] - place
    distance = np.sqrt(np.einsum("...k,...k", way, way)[..., None] + _NEAREST**2)
    return distance[..., 0] - beacon[..., 3], np.concatenate([way / distance, -np.ones_like(distance)], -1)


class Range(Kind):
    name, has_tag_offset = "range", True

    def predict(self, place: Array, first: Array, second: Array) -> Prediction:
        value, slopes = _reading(place, first)
        return Prediction(value, -slopes[..., :3], slopes, 0 * slopes)


class Depth(Range):
    """A camera's, along its axis. The place goes on with the x and y of that axis, and its slopes with the yaw."""

    has_axis = True

    def predict(self, place: Array, first: Array, second: Array) -> Prediction:
        way, axis = first[..., :2] - place[..., :2], place[..., 3:]
        slopes = np.concatenate(np.broadcast_arrays(axis + 0 * way, 0 * way + [0.0, -1.0]), -1)
        by_yaw = way[..., 1:] * axis[..., :1] - way[..., :1] * axis[..., 1:]
        return Prediction(
            (way * axis).sum(-1) - first[..., 3], np.concatenate([-slopes[..., :3], by_yaw], -1), slopes, 0 * slopes
        )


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


class RobotRange(Range):
    """The other robot's tag stands in for the first beacon."""

    name, has_tag_offset = "robot_range", False


class RobotDepth(Depth, RobotRange):
    pass


KINDS = Range(), Difference(), BeaconRange(), Fix(0), Fix(1), Fix(2), RobotRange()
RANGE, DIFFERENCE, BEACON_RANGE, FIX_X, FIX_Y, FIX_Z, ROBOT_RANGE = range(len(KINDS))
"""Checkpoints hold these numbers."""
OF_CAMERAS = {RANGE: Depth(), ROBOT_RANGE: RobotDepth()}
