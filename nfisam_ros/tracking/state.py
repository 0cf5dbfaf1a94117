"""One value for everything that is unknown."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from enum import IntEnum

import numpy as np

from nfisam_ros.graph.variables import Array
from nfisam_ros.tracking.spline import Knots, resampled

BEACON_WIDTH = 4
YAW = 3


class Sensor(IntEnum):
    """The scalars that each robot has."""

    LEVEL = 0
    """The height about which its tag moves."""
    BEACON_OFFSET = 1
    """The mean of the beacons' offsets. Only the first robot's counts."""
    SCALE = 2
    TURN_PER_METRE = 3
    TURN_PER_SECOND = 4
    AHEAD = 5
    LEFT = 6
    LATENCY = 7
    TAG_OFFSET = 8
    """Of its ranges to beacons, beside the first robot's."""
    PEER_OFFSET = 9
    """Of its ranges to other robots."""


@dataclass(frozen=True, eq=False)
class State:
    knots: Knots
    path: Array
    """A row for each control point: x, y, z, and the yaw if any robot has odometry."""
    beacons: Array
    """A row for each: x, y, z and the range offset. It is NaN for a beacon that has no place yet."""
    scalars: Array
    """A row for each robot."""

    @property
    def has_yaw(self) -> bool:
        return bool(self.path.shape[1] > YAW)

    @property
    def is_placed(self) -> Array:
        return np.asarray(np.isfinite(self.beacons[:, 0]))

    @property
    def level(self) -> float:
        return float(self.scalars[0, Sensor.LEVEL])

    @property
    def shared(self) -> Array:
        """All but the path, in the order of their columns."""
        return np.concatenate([self.beacons.ravel(), self.scalars.ravel()])

    def plus(self, step: Array) -> "State":
        """A step that ends with the path leaves the rest as it is."""
        path, rest = self.path + step[: self.path.size].reshape(self.path.shape), step[self.path.size :]
        if not len(rest):
            return replace(self, path=path)
        beacons = self.beacons + rest[: self.beacons.size].reshape(self.beacons.shape)
        return State(self.knots, path, beacons, self.scalars + rest[self.beacons.size :].reshape(self.scalars.shape))

    def on(self, knots: Knots) -> "State":
        """About the same paths. Beyond its ends each stands, and one that is missing is at the origin."""
        if knots is self.knots:
            return self
        path = np.zeros((len(knots), self.path.shape[1]))
        for new, old in zip(knots.parts, self.knots.parts, strict=False):
            if new.stop > new.start and old.stop > old.start:
                path[new] = resampled(knots.centres[new], self.knots.centres[old], self.path[old])
        return replace(self, knots=knots, path=path)

    def with_width(self, width: int) -> "State":
        return replace(self, path=np.pad(self.path, ((0, 0), (0, 1)))[:, :width])

    def with_paths(self, other: "State", is_taken: Array) -> "State":
        """Those of the other's control points take the place of ours, and of all later ones of the same robot."""
        theirs, ours = other.knots, self.knots
        firsts = np.full(len(ours.spacings), np.iinfo(int).max)
        np.minimum.at(firsts, theirs.robots[is_taken], theirs.numbers[is_taken])
        is_kept = ours.numbers < firsts[ours.robots]
        robots, numbers, path = (
            np.concatenate([own[is_kept], new[is_taken]])
            for own, new in ((ours.robots, theirs.robots), (ours.numbers, theirs.numbers), (self.path, other.path))
        )
        order = np.argsort(robots, kind="stable")
        return replace(self, knots=Knots(ours.spacings, robots[order], numbers[order]), path=path[order])

    def with_beacons(self, ids: Sequence[str], wanted: Sequence[str], others: Array | None = None) -> "State":
        """From rows for `ids` to rows for `wanted`. Those that it lacks are the `others`', or have no place."""
        beacons = np.full((len(wanted), BEACON_WIDTH), np.nan) if others is None else others.copy()
        own = {each: row for each, row in zip(ids, self.beacons, strict=True) if np.isfinite(row[0])}
        for number, each in enumerate(wanted):
            beacons[number] = own.get(each, beacons[number])
        return replace(self, beacons=beacons)

    def beside(self, other: "State") -> "State":
        """With the other's robots after ours."""
        ours, theirs, width = self.knots, other.knots, max(self.path.shape[1], other.path.shape[1])
        robots = np.append(ours.robots, theirs.robots + len(ours.spacings))
        knots = Knots(np.append(ours.spacings, theirs.spacings), robots, np.append(ours.numbers, theirs.numbers))
        path = np.vstack([each.with_width(width).path for each in (self, other)])
        return State(knots, path, self.beacons, np.vstack([self.scalars, other.scalars]))

    def moved(self, turn: Array, shift: Array) -> "State":
        """By an orthogonal matrix of three dimensions, and then a shift. A yaw follows only what keeps z upright."""
        path, beacons, scalars = self.path.copy(), self.beacons.copy(), self.scalars.copy()
        for places in (path, beacons):
            places[:, :3] = places[:, :3] @ turn.T + shift
        path[:, YAW:] = np.sign(np.linalg.det(turn[:2, :2])) * path[:, YAW:] + np.arctan2(turn[1, 0], turn[0, 0])
        rises, counts = (
            np.bincount(self.knots.robots, own, len(scalars)) for own in (path[:, 2] - self.path[:, 2], None)
        )
        scalars[:, Sensor.LEVEL] += rises / counts.clip(1)
        return State(self.knots, path, beacons, scalars)
