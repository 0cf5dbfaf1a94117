"""Whether the latest ranges contradict the robot's pose, as when it is carried or its wheels slip."""

import math
from collections import defaultdict, deque
from dataclasses import dataclass, field
from itertools import takewhile

import numpy as np

from nfisam_ros.frontend.odometer import LONGEST_DELAY
from nfisam_ros.frontend.report import Report
from nfisam_ros.frontend.roster import any_surveyed
from nfisam_ros.frontend.track import LEAST_STEP
from nfisam_ros.mapping.integrity.findings import CONVENTIONS, RUINOUS
from nfisam_ros.mapping.integrity.fits import Ranges, place_track
from nfisam_ros.mapping.integrity.history import History
from nfisam_ros.mapping.integrity.shadowed_start import ShadowedStart
from nfisam_ros.mapping.integrity.view import AttachedRange, View, tolerance
from nfisam_ros.mapping.journal import Repair

_LATEST_RANGES = 64
_ANONYMOUS_VOICES = 6
"""Ranges with no id take turns to speak for so many beacons."""
_STREAK = 2
"""Misses in a row before a beacon speaks against the pose."""
_STEADY_SECONDS = 2.0
"""A robot that has been put down has ranges that follow its odometry for so long."""
_STANDING_SECONDS = _SEARCH_SECONDS = 0.5
_MOST = 0.75
"""Of the beacons or the ranges, so many must agree, which leaves room for a shadow."""
_FIXING_BEACONS, _SETTLING_RANGES = 3, 12
_STANDING = 0.1
"""Metres that odometry may read while the robot counts as standing."""
_PATIENCE_SECONDS = 5.0
_QUIET_SECONDS = 30.0
"""A contradiction that comes and goes is told once in so long, and a repair that has not helped is tried as seldom."""
_MOST_RELOCALISATIONS, _RELOCALISATION_WAY = 3, 6.0
"""So many within so many typical ranges of driving are no accident."""
_SOUND_WAY = 2.0
"""In typical ranges. Odometry that is wrong in its axes or its scale contradicts the ranges sooner."""
_GROSS_SHARE = 0.25
"""Of the typical range. With too few beacons to find the robot among, only such a miss is beyond a sensor's errors."""
_TURNING_REACH, _TURNING_SHARE = 0.4, 0.15
"""By so many metres and this share of itself a range may change in a radian of turn, as the tag is off centre or reads
otherwise to the side."""


@dataclass(frozen=True, eq=False)
class Vote:
    voice: str | int
    attached: AttachedRange
    miss: float
    sigma: float

    @property
    def stamp(self) -> float:
        return self.attached.observation.at.stamp


@dataclass
class PoseCheck:
    """A wall only makes ranges long. So the pose is at fault if no beacon fits, or if most miss and one is short."""

    lost_by: float = 0.0
    """The metres by which the robot was off before it was placed anew."""
    since: Vote | None = None
    """The first of the ranges that contradict the pose. None while they do not."""
    metres: float = 0.0
    is_elsewhere: bool = False
    """Whether the robot has come to rest, or drives again, at another place that the ranges can tell."""
    _searched_at: float = -math.inf
    _has_short: bool = False
    _votes: deque[Vote] = field(default_factory=lambda: deque(maxlen=_LATEST_RANGES))
    _anonymous: int = 0

    def add(self, view: View, attached: AttachedRange, miss: float, sigma: float) -> None:
        """Once the robot `is_elsewhere`, the verdict stands until the caller has acted on it."""
        if self.is_elsewhere:
            return
        if self._votes and attached.observation.at.stamp < self._votes[-1].stamp - LONGEST_DELAY:
            # The clock has restarted since a checkpoint.
            self._votes.clear()
            self.since, self.metres = None, 0.0
        beacon_ids = attached.observation.beacon_ids
        self._anonymous += len(beacon_ids) > 1
        voice = beacon_ids[0] if len(beacon_ids) == 1 else self._anonymous % _ANONYMOUS_VOICES
        self._votes.append(Vote(voice, attached, miss, sigma))
        if miss or self.since:
            self._count_votes()
        if self.seconds >= _STEADY_SECONDS and abs(self._votes[-1].stamp - self._searched_at) >= _SEARCH_SECONDS:
            self.is_elsewhere, self._searched_at = self._is_steady_elsewhere(view), self._votes[-1].stamp

    @property
    def pose_sigma(self) -> float:
        """The first ranges after a robot is placed anew leave it several places, of which one is published."""
        return max(self.metres, self.lost_by * (len(self._votes) < _SETTLING_RANGES))

    @property
    def ranges(self) -> list[AttachedRange]:
        return [vote.attached for vote in self._votes]

    @property
    def seconds(self) -> float:
        """For which the contradiction has lasted."""
        return self._votes[-1].stamp - self.since.stamp if self.since else 0.0

    @property
    def is_standing(self) -> bool:
        latest = [vote for vote in self._votes if vote.stamp >= self._votes[-1].stamp - _STANDING_SECONDS]
        return latest[-1].attached.observation.at.metres - latest[0].attached.observation.at.metres < LEAST_STEP

    @property
    def is_lost(self) -> bool:
        """Whether the contradiction is beyond what walls can do, and has lasted."""
        return self._has_short and self.seconds >= _STEADY_SECONDS

    def _is_steady_elsewhere(self, view: View) -> bool:
        latest = [own for votes in self._by_voice().values() if (own := self._last_seconds(votes))]
        named = [own for own in latest if isinstance(own[0].voice, str)]
        if not named:
            return bool(latest) and self._has_short and self.seconds > 2 * _STEADY_SECONDS
        if np.mean([_follows_odometry(own[0], own[-1]) for own in named]) < _MOST:
            return False
        fixing = [own for own in named if view.is_resolved(str(own[0].voice))]
        if len(fixing) < _FIXING_BEACONS:
            return self._has_short and self.metres > _GROSS_SHARE * view.typical_distance
        attached = [vote.attached for own in fixing for vote in own]
        places, heights = map(
            np.array, zip(*(view.place_of(h.observation.beacon_ids[0]) for h in attached), strict=True)
        )
        tags, tag_heights = view.tags(attached)
        ranges = Ranges(tags, tag_heights - heights, view.distances(attached), view.sigmas(attached))
        excess = place_track(ranges, places)
        # Without a short range, shadows explain as much as another place does, unless that explains nearly all.
        return ranges.are_explained(excess) and (self._has_short or bool(ranges.fit(excess).mean() >= _MOST))

    def _by_voice(self) -> dict[str | int, list[Vote]]:
        by_voice = defaultdict(list)
        for vote in self._votes:
            by_voice[vote.voice].append(vote)
        return by_voice

    def _last_seconds(self, votes: list[Vote]) -> list[Vote]:
        """One beacon's latest votes since the contradiction began, if there are two."""
        own = [vote for vote in votes if self.since and vote.stamp >= self.since.stamp]
        recent = [vote for vote in own if vote.stamp >= self._votes[-1].stamp - _STEADY_SECONDS]
        return [] if len(own) < _STREAK else max(recent, own[-_STREAK:], key=len)

    def _count_votes(self) -> None:
        by_voice, streaks = self._by_voice(), []
        for votes in by_voice.values():
            length = next((count for count, vote in enumerate(reversed(votes)) if not vote.miss), len(votes))
            streaks += [votes[-length:]] if length >= _STREAK else []
        # One beacon may have been in a shadow before, so the second to miss marks the beginning.
        starts = sorted((streak[0] for streak in streaks), key=lambda vote: vote.stamp)[:2]
        fitting = sum(not own[-1].miss and own[-1].stamp > starts[-1].stamp for own in by_voice.values() if starts)
        self._has_short = any(streak[-1].miss < 0 for streak in streaks)
        if len(streaks) > 1:
            is_contradicted = not fitting or (len(streaks) > fitting and self._has_short)
        else:
            is_contradicted = len(by_voice) == 1 and self._has_short
        self.since = self.since or starts[-1] if is_contradicted else None
        self.metres = max(min(abs(vote.miss) for vote in own[-_STREAK:]) for own in streaks) if is_contradicted else 0.0


@dataclass
class PoseMonitor:
    """What is done about a contradiction: it is told, the robot is placed anew, and in the end odometry is blamed."""

    latest: PoseCheck = field(default_factory=PoseCheck)
    _told_at: float = -math.inf
    _relocalised_at: float = -math.inf
    _relocalisations: list[float] = field(default_factory=list)
    """The metres along the track of each."""
    _contradicted_at: float = 0.0
    """In metres along the track."""
    start: ShadowedStart | None = None
    """Since the robot was last placed in a map that was there already."""

    def weigh_start(self, view: View) -> None:
        chain, is_given = view.sensors.chain, view.sensors.settings.start.pose
        if not self.start and any_surveyed(view.listed) and chain.length == len(chain.ends) and not is_given:
            self.start = ShadowedStart(chain.ends[0][1].metres)
        if self.start and self.latest.ranges:
            self.start.weigh(view, self.latest.ranges)

    def excuse_odometry(self, view: View, report: Report) -> None:
        """Wheels that have slipped a few times may grip again, and the other checks must then go on."""
        if view.sensors.chain.ends[-1][1].metres - self._contradicted_at > _SOUND_WAY * view.typical_distance:
            report.clear_fault("odometry", "The odometry fits the ranges again.")

    def check(self, view: View, history: History, report: Report, now: float) -> Repair | None:
        pose, is_ruined = self.latest, not RUINOUS.isdisjoint(report.faults)
        assert pose.since
        self._contradicted_at = view.sensors.chain.ends[-1][1].metres
        is_standing, is_elsewhere = pose.is_standing, pose.is_elsewhere
        # While the robot drives, the next metres may show a fault of odometry, which is the better thing to tell.
        patience = _STANDING_SECONDS if is_standing else _PATIENCE_SECONDS
        if not is_ruined and (is_elsewhere or pose.seconds > patience):
            if abs(now - self._told_at) > _QUIET_SECONDS:
                report.warn(
                    f"The ranges contradict the robot's pose by {pose.metres:.1f} m. It may have been carried, or its "
                    "wheels have slipped. Its covariance is widened until they agree."
                )
            self._told_at = now
        pose.is_elsewhere = False
        is_futile = is_ruined and (not is_standing or abs(now - self._relocalised_at) < _QUIET_SECONDS)
        if not is_elsewhere or is_futile or not CONVENTIONS.isdisjoint(report.faults):
            return None
        self.latest, self._relocalised_at = PoseCheck(lost_by=pose.metres), now
        metres = view.sensors.chain.ends[-1][1].metres
        self.start = ShadowedStart(pose.ranges[-1].observation.at.metres)
        earliest = metres - _RELOCALISATION_WAY * view.typical_distance
        # A robot that is carried in several stages has not been misled by its odometry.
        self._relocalisations = [*(at for at in self._relocalisations if earliest < at < metres - _STANDING), metres]
        if not is_ruined and len(self._relocalisations) >= _MOST_RELOCALISATIONS:
            report.fault(
                "odometry",
                "The odometry keeps contradicting the ranges. Check its noise, axes and scale, the tag's place on the "
                "robot, the clocks, and any survey.",
            )
        elif not is_ruined:
            report.warn("The robot has moved without its odometry, and is placed anew from the ranges.")
        return Repair("relocalise", _before_onset(history, pose.since.attached), metres=pose.metres)


def _before_onset(history: History, first_miss: AttachedRange) -> int:
    """The serial of a second earlier, as the ranges were off before they were clearly so."""
    at = first_miss.observation.at
    # A resumed run's clock may have restarted, so the search stops at the first range that is clearly older.
    latest = (each.observation.at for each in reversed(history.ranges))
    recent = takewhile(lambda each: each.serial >= at.serial or abs(at.stamp - each.stamp) <= LONGEST_DELAY, latest)
    return min((each.serial for each in recent if 0 <= at.stamp - each.stamp <= 1.0), default=at.serial)


def unexplained_change(earlier: AttachedRange, later: AttachedRange, sigma: float) -> float:
    """The metres by which a beacon's range has changed more than the tag has moved. Zero within the tolerance."""
    change = later.observation.distance - earlier.observation.distance
    turn = min(abs(math.remainder(later.observation.at.pose[2] - earlier.observation.at.pose[2], math.tau)), 2.0)
    beyond = abs(change) - math.dist(earlier.observation.tag, later.observation.tag)
    beyond -= turn * (_TURNING_REACH + _TURNING_SHARE * abs(later.observation.distance))
    return math.copysign(beyond, change) if beyond > tolerance(math.sqrt(2) * sigma) else 0.0


def _follows_odometry(first: Vote, last: Vote) -> bool:
    return not unexplained_change(first.attached, last.attached, last.sigma)
