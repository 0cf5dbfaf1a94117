"""What the tracker knows after an update."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from nfisam_ros.frontend.geodesy import Origin
from nfisam_ros.frontend.roster import KnownBeacon
from nfisam_ros.graph.variables import Array
from nfisam_ros.tracking.belief import poses_at
from nfisam_ros.tracking.holdings import Holdings, Scope
from nfisam_ros.tracking.motions import Motions
from nfisam_ros.tracking.readings import TIMELESS, Stream
from nfisam_ros.tracking.state import YAW
from nfisam_ros.tracking.submap import Submap, Tag
from nfisam_ros.tracking.survey import Survey, robot_called

_KNOWN_METRES, _KNOWN_SHARE, _KNOWN_YAW = 0.5, 0.05, 0.3
"""A tag is known within so many metres or this share of the typical range, and within so many radians."""
_SILENCE = 1.0
"""Seconds to the nearest reading, before or after."""
_ONLY_PEERS = "has no pose: a tag with no odometry needs beacons, and it has ranged only robots."


@dataclass(frozen=True, eq=False)
class Track:
    """One robot's. Its stamps are on the robot's clock."""

    name: str
    submap: Submap
    survey: Survey
    frame: str
    """Empty if it is in the map. Otherwise the robot whose frame it has."""
    shift: float
    """The tracker's clock less the robot's."""
    stream: Stream

    @property
    def number(self) -> int:
        return self.submap.scope.robots.index(self.name)

    @cached_property
    def tag(self) -> Tag | None:
        """At its newest reading. None if none has placed it."""
        tag = self.submap.tags.get(self.name)
        return replace(tag, stamp=tag.stamp - self.shift) if tag and self.shift else tag

    @cached_property
    def stamps(self) -> Array:
        """Of `path`. It has no poses in a silence, across which the spline only guesses."""
        knots, latest = self.submap.states[0].knots, self.tag.stamp + self.shift if self.tag else TIMELESS
        middles = knots.centres[knots.spans[knots.robots[knots.spans] == self.number] + 1]
        if not self.survey.site.odometers[self.number] or (middles > latest).all():
            middles = np.unique(np.minimum(middles, latest))
        reach, is_heard = max(_SILENCE, knots.spacings[self.number]), np.zeros(len(middles), bool)
        for stamps in (self.stream.rows["stamp"], self.stream.odometry[:, 0]):
            is_after = stamps.searchsorted(middles, "right") > stamps.searchsorted(middles - reach)
            is_heard |= is_after & (stamps.searchsorted(middles + reach) > stamps.searchsorted(middles))
        return np.asarray(middles[is_heard & (middles <= latest)] - self.shift)

    @cached_property
    def path(self) -> Array:
        """Rows of x, y, z and the yaw, which is zero without odometry."""
        state, site, stamps = self.submap.states[0], self.survey.site, self.stamps + self.shift
        path = poses_at(site, state.knots, state.path, stamps, np.full(len(stamps), self.number))
        return np.pad(path[:, : YAW + site.odometers[self.number]], ((0, 0), (0, 1)))[:, : YAW + 1]

    @cached_property
    def advice(self) -> str:
        """What is unknown of its pose, and what to do. Empty if nothing is."""
        variances = self.tag.covariance.diagonal() if self.tag else np.full(6, np.inf)
        if variances[:2].sum() > max(_KNOWN_METRES, _KNOWN_SHARE * self.survey.site.typical_distance) ** 2:
            return "The tag's place is unknown. Take it round the site, where more beacons answer."
        return "The robot's heading is unknown. Drive a metre or two." * bool(variances[YAW:-3].sum() > _KNOWN_YAW**2)

    @property
    def why_apart(self) -> str:
        if not self.frame:
            return ""
        cause = (
            "The readings that it shares leave a turn or a fold open"
            if self.submap.placement
            else "It shares no beacon yet"
        )
        return f"{robot_called(self.name)} is in a frame of its own. {cause}. Take it past more of the map's beacons."


@dataclass(frozen=True, eq=False)
class Estimate:
    """A snapshot that any thread may read."""

    submaps: Sequence[Submap]
    """Those that have a survey. The first has the map's frame."""
    held: Holdings
    shifts: Mapping[str, float]
    origin: Origin | None
    arrivals: Sequence[float] = ()
    """Of the readings that this update took in."""

    @cached_property
    def tracks(self) -> dict[str, Track]:
        """By robot, in the order of their names."""
        tracks: dict[str, Track] = {}
        for submap, survey in zip(self.submaps, self.surveys, strict=True):
            # A node that follows another's map has none of its own to give.
            is_in_map = submap.is_anchored or (submap is self.submaps[0] and not survey.site.is_held)
            frame = "" if is_in_map else submap.name or "robot"
            tracks |= {
                each: Track(each, submap, survey, frame, self.shifts[each], self.held.streams[each])
                for each in submap.scope.robots
            }
        return dict(sorted(tracks.items()))

    @property
    def track(self) -> Track:
        """Of the first robot."""
        return next(iter(self.tracks.values()))

    @property
    def surveys(self) -> list[Survey]:
        return [each.survey for each in self.submaps if each.survey]

    @property
    def survey(self) -> Survey:
        return self.surveys[0]

    @property
    def stamp(self) -> float:
        return max((each.tag.stamp for each in self.tracks.values() if each.tag), default=0.0)

    @property
    def pose_count(self) -> int:
        return sum(len(each.stamps) for each in self.tracks.values())

    @cached_property
    def into_map(self) -> dict[str, Motions]:
        """From each submap's frame, by its name. One that nothing ties to the map is left out."""
        motions = {}
        for each in self.submaps:
            if not self.tracks[each.name].frame:
                motions[each.name] = Motions.none()
            elif each.placement and each.placement.host in motions:
                motions[each.name] = motions[each.placement.host].after(each.placement.motions)
        return motions

    @cached_property
    def sources(self) -> dict[str, Submap]:
        """For each beacon in the map's frame, the submap that knows it best."""
        ranked = []
        for rank, (submap, survey) in enumerate(zip(self.submaps, self.surveys, strict=True)):
            if submap.name in self.into_map:
                is_apart, ids = bool(self.tracks[submap.name].frame), submap.scope.ids
                ranked += [
                    (is_apart or is_open, rank, each) for each, is_open in zip(ids, survey.belief.is_open, strict=True)
                ]
        best = {each: self.submaps[rank] for _, rank, each in sorted(ranked, reverse=True)}
        return {each: best[each] for each in self.held.ids if each in best and each not in self.held.peers}

    @cached_property
    def clouds(self) -> dict[str, Array]:
        """By id, samples of x, y, z and the offset, in the map's frame."""
        own = {submap.name: survey.clouds for submap, survey in zip(self.submaps, self.surveys, strict=True)}
        return {each: self.into_map[at.name].of_samples(own[at.name][each]) for each, at in self.sources.items()}

    @cached_property
    def unresolved(self) -> list[str]:
        tracks = {each: self.tracks[submap.name] for each, submap in self.sources.items()}
        return [each for each, track in tracks.items() if track.frame or each not in track.survey.known]

    @property
    def beacons(self) -> dict[str, KnownBeacon]:
        """As the next run takes them. An open one has no place."""
        beacons = {submap.name: survey.beacons for submap, survey in zip(self.submaps, self.surveys, strict=True)}
        found = {each: beacons[submap.name][each] for each, submap in self.sources.items()}
        listed = self.survey.site.listed
        return {**listed, **found, **{each: listed.get(each, KnownBeacon()) for each in self.unresolved}}

    def _hears_only_robots(self, robot: str) -> bool:
        named = set(self.held.named_by(Scope((robot,))))
        return bool(named and named <= self.held.peers.keys() and not len(self.held.streams[robot].odometry))

    @property
    def suspects(self) -> dict[str, str]:
        return {each: text for survey in self.surveys for each, text in survey.suspects.items()}

    @property
    def troubles(self) -> list[str]:
        """Sentences, each with what would help. Empty if all is well."""
        lost = [
            f"{robot_called(each)} {_ONLY_PEERS}"
            for each in self.held.streams
            if each not in self.tracks and self._hears_only_robots(each)
        ]
        findings = lost + [text for survey in self.surveys[1:] for text in survey.findings.values()]
        return list(
            dict.fromkeys(
                [*findings, *self.survey.troubles, *filter(None, (each.why_apart for each in self.tracks.values()))]
            )
        )
