"""All the readings that a tracker holds, and what it has concluded about their use."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace

import numpy as np

from nfisam_ros.tracking.kinds import BEACON_RANGE, RANGE, ROBOT_RANGE
from nfisam_ros.tracking.readings import NO_BEACON, NO_ROBOT, TIMELESS, Readings, Stream, joined

_UNKNOWN = -2
MIRRORED = np.array([1.0, 1.0, -1.0, -1.0, -1.0])
"""From north, east and down to north, west and up."""


@dataclass(frozen=True)
class Scope:
    """Which readings a map is made of. It numbers robots and beacons in these orders."""

    robots: tuple[str, ...]
    ids: tuple[str, ...] = ()
    is_main: bool = False
    """The map of the first robot to come also has the ranges between beacons."""
    mirrored: frozenset[str] = frozenset()
    """The robots whose odometry is used as its mirror image."""
    cameras: frozenset[str] = frozenset()
    """Those whose ranges are depths."""


@dataclass(frozen=True, eq=False)
class Holdings:
    """It is replaced and never written to, so a round keeps the one that it began with."""

    ids: Sequence[str] = ()
    """Whatever the rows name, by its number. One that is a robot's name means that robot."""
    streams: Mapping[str, Stream] = field(default_factory=dict)
    between_beacons: Stream = field(default_factory=Stream)
    heard: Mapping[str, frozenset[int]] = field(default_factory=dict)
    """By robot, the ids that its rows have named."""
    moved: Mapping[str, float] = field(default_factory=dict)
    """By id, the stamp since which a beacon is elsewhere. Its earlier readings and its survey are set aside."""

    def with_fresh(self, ids: Sequence[str], fresh: Mapping[str, Stream]) -> "Holdings":
        streams, heard, between = dict(self.streams), dict(self.heard), self.between_beacons
        for robot, own in fresh.items():
            if (is_between := own.rows["kind"] == BEACON_RANGE).any():
                between += Stream(own.rows.compress(is_between))
                own = replace(own, rows=own.rows.compress(~is_between))
            # With no robot at all, the beacons' own ranges still give a map.
            if len(own) or not robot:
                streams[robot] = streams.get(robot, Stream()) + own
                heard[robot] = heard.get(robot, frozenset()) | _named(own)
        return replace(self, ids=tuple(ids), streams=streams, between_beacons=between, heard=heard)

    def named_by(self, scope: Scope) -> list[str]:
        """Beacons and robots, whether or not the scope has them."""
        numbers = _named(self.between_beacons) if scope.is_main else frozenset()
        return [self.ids[number] for number in sorted(numbers.union(*(self.heard[each] for each in scope.robots)))]

    def completed(self, scope: Scope) -> Scope:
        """With all the beacons that its readings name."""
        return replace(scope, ids=tuple(each for each in self.named_by(scope) if each not in self.streams))

    def readings(self, scope: Scope, windows: Sequence[tuple[float, float]] | None = None) -> Readings:
        """Each window has a robot's first and last stamp."""
        robots, beacons = scope.robots, scope.ids
        streams = [self.streams[robot] for robot in robots]
        streams = [own.between(*window) for own, window in zip(streams, windows, strict=True)] if windows else streams
        rows = joined([*(own.rows for own in streams), self.between_beacons.rows[: None if scope.is_main else 0]])
        counts = [len(own.rows) for own in streams]
        rows["robot"][: sum(counts)] = np.repeat(np.arange(len(robots)), counts)
        beacon_of, robot_of = ({name: number for number, name in enumerate(names)} for names in (beacons, robots))
        numbers = np.array(
            [*(_UNKNOWN if i in self.streams else beacon_of.get(i, _UNKNOWN) for i in self.ids), NO_BEACON]
        )
        since = np.array([*(self.moved.get(each, TIMELESS) for each in self.ids), TIMELESS])
        is_kept = rows["stamp"] >= np.maximum(since[rows["first"]], since[rows["second"]])
        peers = np.array([*(robot_of.get(each, NO_ROBOT) for each in self.ids), NO_ROBOT])[rows["first"]]
        is_peer = (rows["kind"] == RANGE) & (peers != NO_ROBOT) & (peers != rows["robot"])
        rows["first"], rows["second"] = np.where(is_peer, NO_BEACON, numbers[rows["first"]]), numbers[rows["second"]]
        rows["kind"][is_peer], rows["peer"][is_peer] = ROBOT_RANGE, peers[is_peer]
        is_kept &= (rows["first"] != _UNKNOWN) & (rows["second"] != _UNKNOWN)
        signs = [MIRRORED if robot in scope.mirrored else 1.0 for robot in robots]
        return Readings(rows.compress(is_kept), [own.odometry * sign for own, sign in zip(streams, signs, strict=True)])


def _named(stream: Stream) -> frozenset[int]:
    return frozenset(stream.rows["first"].tolist() + stream.rows["second"].tolist()) - {NO_BEACON}
