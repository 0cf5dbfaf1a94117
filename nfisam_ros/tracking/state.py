"""One value for everything that is unknown."""

from dataclasses import dataclass, replace
from enum import IntEnum

import numpy as np

from nfisam_ros.graph.variables import Array
from nfisam_ros.tracking.spline import Knots, resampled

BEACON_WIDTH = 4
YAW = 3


class Shared(IntEnum):
    """The scalars that all readings share."""

    LEVEL = 0
    """The height about which the tag moves."""
    OFFSET = 1
    """The mean of the beacons' offsets."""
    SCALE = 2
    TURN_PER_METRE = 3
    TURN_PER_SECOND = 4
    AHEAD = 5
    LEFT = 6
    LATENCY = 7


@dataclass(frozen=True, eq=False)
class State:
    knots: Knots
    path: Array
    """A row for each control point: x, y, z, and with odometry the yaw."""
    beacons: Array
    """A row for each: x, y, z and the range offset. It is NaN for a beacon that has no place yet."""
    scalars: Array

    @property
    def has_yaw(self) -> bool:
        return bool(self.path.shape[1] > YAW)

    @property
    def is_placed(self) -> Array:
        return np.asarray(np.isfinite(self.beacons[:, 0]))

    @property
    def shared(self) -> Array:
        """All but the path, in the order of their columns."""
        return np.concatenate([self.beacons.ravel(), self.scalars])

    def plus(self, step: Array) -> "State":
        """A step that ends with the path leaves the rest as it is."""
        path, rest = self.path + step[: self.path.size].reshape(self.path.shape), step[self.path.size :]
        if not len(rest):
            return replace(self, path=path)
        beacons = self.beacons + rest[: self.beacons.size].reshape(self.beacons.shape)
        return State(self.knots, path, beacons, self.scalars + rest[self.beacons.size :])

    def on(self, knots: Knots) -> "State":
        """About the same path. Beyond its ends, it stands."""
        return replace(self, knots=knots, path=resampled(knots.centres, self.knots.centres, self.path))

    def moved(self, turn: Array, shift: Array) -> "State":
        """By an orthogonal matrix of three dimensions, and then a shift. A yaw follows only a turn about z."""
        path, beacons, scalars = self.path.copy(), self.beacons.copy(), self.scalars.copy()
        for places in (path, beacons):
            places[:, :3] = places[:, :3] @ turn.T + shift
        path[:, YAW:] += np.arctan2(turn[1, 0], turn[0, 0])
        scalars[Shared.LEVEL] += (path[:, 2] - self.path[:, 2]).mean()
        return State(self.knots, path, beacons, scalars)
