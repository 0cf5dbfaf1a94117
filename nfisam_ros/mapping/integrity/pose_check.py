"""Whether the latest ranges contradict the robot's pose, as when it is carried or its wheels slip."""

import math
from collections import defaultdict, deque
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from nfisam_ros.frontend.track import LEAST_STEP
from nfisam_ros.mapping.integrity.fits import Ranges, place_track
from nfisam_ros.mapping.integrity.view import AttachedRange, View, tolerance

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


class Vote(NamedTuple):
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
            return self._has_short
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


def unexplained_change(earlier: AttachedRange, later: AttachedRange, sigma: float) -> float:
    """The metres by which a beacon's range has changed more than the tag has moved. Zero within the tolerance."""
    change = later.observation.distance - earlier.observation.distance
    beyond = abs(change) - math.dist(earlier.observation.tag, later.observation.tag)
    return math.copysign(beyond, change) if beyond > tolerance(math.sqrt(2) * sigma) else 0.0


def _follows_odometry(first: Vote, last: Vote) -> bool:
    return not unexplained_change(first.attached, last.attached, last.sigma)
