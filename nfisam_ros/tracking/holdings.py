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
    """Whatever the rows name, by its number."""
    streams: Mapping[str, Stream] = field(default_factory=dict)
    between_beacons: Stream = field(default_factory=Stream)
    heard: Mapping[str, frozenset[int]] = field(default_factory=dict)
    """By robot, the ids that its rows have named."""
    moved: Mapping[str, float] = field(default_factory=dict)
    """By id, the stamp since which a beacon is elsewhere. Its earlier readings and its survey are set aside."""
    found_at: Mapping[str, Mapping[str, float]] = field(default_factory=dict)
    """By id, each robot's latest stamp when that was found. Whatever its clock, its later readings count."""
    peers: Mapping[str, float] = field(default_factory=dict)
    """The ids that mean a robot, each with the shift of its clock. Only robots on one clock can range each other."""

    def with_move(self, beacon_id: str, since: float) -> "Holdings":
        latest = {robot: own.latest + 1e-3 for robot, own in self.streams.items()}
        return replace(self, moved={**self.moved, beacon_id: since}, found_at={**self.found_at, beacon_id: latest})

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
        return replace(scope, ids=tuple(each for each in self.named_by(scope) if each not in self.peers))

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
            [*(_UNKNOWN if i in self.peers else beacon_of.get(i, _UNKNOWN) for i in self.ids), NO_BEACON]
        )
        is_kept = np.ones(len(rows), bool)
        for number in (number for number, each in enumerate(self.ids) if each in self.moved):
            since, found_at = self.moved[self.ids[number]], self.found_at[self.ids[number]]
            firsts = np.array([min(since, found_at.get(robot, TIMELESS)) for robot in robots])[rows["robot"]]
            firsts[sum(counts) :] = since
            is_kept &= (rows["stamp"] >= firsts) | ((rows["first"] != number) & (rows["second"] != number))
        named = [robot_of.get(each, NO_ROBOT) if each in self.peers else NO_ROBOT for each in self.ids]
        peers, clocks = (
            np.array([*named, NO_ROBOT])[rows["first"]],
            np.array([self.peers.get(each, 0.0) for each in robots]),
        )
        is_kept &= (peers == NO_ROBOT) | (clocks[peers] == clocks[rows["robot"]])
        is_peer = (rows["kind"] == RANGE) & (peers != NO_ROBOT) & (peers != rows["robot"])
        rows["first"], rows["second"] = np.where(is_peer, NO_BEACON, numbers[rows["first"]]), numbers[rows["second"]]
        rows["kind"][is_peer], rows["peer"][is_peer] = ROBOT_RANGE, peers[is_peer]
        is_kept &= (rows["first"] != _UNKNOWN) & (rows["second"] != _UNKNOWN)
        signs = [MIRRORED if robot in scope.mirrored else 1.0 for robot in robots]
        return Readings(rows.compress(is_kept), [own.odometry * sign for own, sign in zip(streams, signs, strict=True)])


def _named(stream: Stream) -> frozenset[int]:
    return frozenset(stream.rows["first"].tolist() + stream.rows["second"].tolist()) - {NO_BEACON}
