"""A tracker's submaps, and when each is followed, surveyed anew, or joined to another."""

import math
import time
from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np

from nfisam_ros.frontend.roster import KnownBeacon
from nfisam_ros.settings import Settings
from nfisam_ros.tracking.descent import Work, finished
from nfisam_ros.tracking.following import followed
from nfisam_ros.tracking.forgetting import thinned
from nfisam_ros.tracking.holdings import Holdings, Scope
from nfisam_ros.tracking.joining import can_trilaterate, placement_of
from nfisam_ros.tracking.kinds import FIX_X
from nfisam_ros.tracking.readings import Stream
from nfisam_ros.tracking.rounds import Guest, Round
from nfisam_ros.tracking.submap import Submap

_GROWTH, _NEWS_GROWTH, _LEAST_GROWTH = 0.4, 0.1, 12
"""A round is due once the readings have grown by the first share, or by the second if they name a new beacon or are of
a new kind. So all rounds together cost a few times the last. The third is the least number of readings."""
_COASTING = 1.0
"""Seconds."""
_URGENCY = 20
_JOIN_GROWTH, _ROUNDS_A_TRY = 0.1, 4
"""After so much growth, or so many rounds of those before it, a submap's place in the others is looked for again."""


@dataclass(eq=False)
class _Job:
    submap: Submap
    work: Work[None] | None = None
    fresh: int = 0
    """Readings since its latest round began."""
    unplaced: int = 0
    """The same since it was last looked for in the others."""
    has_news: bool = False
    is_guest: bool = False
    """Another's round is taking it in."""


class Atlas:
    def __init__(
        self, settings: Settings, listed: Mapping[str, KnownBeacon], held: Holdings, submaps: Sequence[Submap] = ()
    ) -> None:
        self.settings, self.listed, self.held, self.keeps_all = settings, listed, held, False
        self._rng = np.random.default_rng(settings.seed)
        self._jobs = [_Job(each, fresh=self._size(each.scope)) for each in submaps]
        """By rank: a submap may join any that comes before it."""

    @property
    def submaps(self) -> tuple[Submap, ...]:
        return tuple(job.submap for job in self._jobs)

    @property
    def is_working(self) -> bool:
        return any(job.work for job in self._jobs)

    def add(self, ids: Sequence[str], peers: Mapping[str, float], fresh: Mapping[str, Stream]) -> None:
        """Hold these readings, and follow their robots through them."""
        known, before = set(self.held.streams), len(self.held.between_beacons)
        self.held = replace(self.held.with_fresh(ids, fresh), peers=peers)
        between = len(self.held.between_beacons) - before
        for robot in sorted(self.held.streams.keys() - known):
            self._jobs.append(_Job(Submap(Scope((robot,), is_main=not self._jobs))))
        for job in self._jobs:
            survey, own = job.submap.survey, {each: fresh[each] for each in job.submap.scope.robots if each in fresh}
            count = sum(map(len, own.values())) or between * job.submap.scope.is_main
            job.fresh, job.unplaced = job.fresh + count, job.unplaced + count
            if survey and own:
                job.has_news |= not survey.site.has_fixes and any((s.rows["kind"] == FIX_X).any() for s in own.values())
                if self._is_worth_following(job.submap, own):
                    job.submap = finished(followed(job.submap, self.held, own, self._rng))

    def relist(self, listed: Mapping[str, KnownBeacon]) -> None:
        """Take another survey."""
        self.listed = listed
        for job in self._jobs:
            job.has_news, job.fresh = True, max(job.fresh, _LEAST_GROWTH)

    def work_for(self, seconds: float, is_pause: bool) -> None:
        """On whatever is due, by steps. A pause in the input makes a round due sooner."""
        self._plan(is_pause, is_last=False)
        until = time.perf_counter() + seconds
        while jobs := [job for job in self._jobs if job.work]:
            # Robots that have no pose yet go first, and then each job as often as it has robots.
            weights = np.array([len(job.submap.scope.robots) * (1 if job.submap.survey else _URGENCY) for job in jobs])
            self._step(jobs[self._rng.choice(len(jobs), p=weights / weights.sum())])
            if time.perf_counter() > until:
                return

    def finish(self, is_last: bool) -> None:
        """Do all that is due. At the end of the input, that is a round for each submap that has any news."""
        for _ in range(2 * len(self._jobs) + 1):
            while job := next((job for job in self._jobs if job.work), None):
                self._step(job)
            self._plan(is_last, is_last)
            if not self.is_working:
                return

    def _is_worth_following(self, submap: Submap, fresh: Mapping[str, Stream]) -> bool:
        """Readings of open beacons wait for a round. Until others come, odometry alone carries a pose for a while."""
        assert submap.survey
        if self.keeps_all or not submap.survey.site.odometers.all():
            return True
        is_waiting = np.array(
            [*(each not in submap.survey.known and each not in submap.scope.robots for each in self.held.ids), False]
        )
        return any(
            robot not in submap.tags
            or own.latest > submap.tags[robot].stamp + _COASTING
            or not is_waiting[own.rows["first"]].all()
            for robot, own in fresh.items()
        )

    def _step(self, job: _Job) -> None:
        work, job.work = job.work, None  # Work that raises is not gone on with.
        if work and next(work, False) is None:
            job.work = work

    def _plan(self, is_pause: bool, is_last: bool) -> None:
        for rank, job in enumerate(self._jobs if self.held.ids else ()):
            if job.work or job.is_guest or any(self._can_join(job, host) for host in self._jobs[:rank]):
                continue
            guests = [guest for guest in self._jobs[rank + 1 :] if not guest.is_guest and self._can_join(guest, job)]
            size = self._size(job.submap.scope)
            if guests or (
                job.fresh and self._can_be_surveyed(job) and (is_last or self._is_round_due(job, size, is_pause))
            ):
                for guest in guests:
                    guest.work, guest.is_guest = None, True
                job.work, job.fresh, job.has_news = self._surveying(job, guests, is_last), 0, False
            elif rank and job.submap.survey and job.unplaced > _JOIN_GROWTH * size * (not is_last):
                job.work, job.unplaced = self._placing(job), 0

    def _can_join(self, guest: _Job, host: _Job) -> bool:
        placement = guest.submap.placement
        is_placed = placement and placement.is_sure and placement.host == host.submap.name
        return bool(is_placed or can_trilaterate(guest.submap, host.submap, self.held))

    def _can_be_surveyed(self, job: _Job) -> bool:
        """Not if it is a tag that has only ranged robots."""
        scope = self.held.completed(job.submap.scope)
        return bool(job.submap.survey or scope.ids or self.held.readings(scope).has_path)

    def _size(self, scope: Scope) -> int:
        return (
            sum(len(self.held.streams[each]) for each in scope.robots) + len(self.held.between_beacons) * scope.is_main
        )

    def _is_round_due(self, job: _Job, size: int, is_pause: bool) -> bool:
        submap, survey, streams = job.submap, job.submap.survey, self.held.streams
        if not survey:
            return is_pause or job.fresh >= _LEAST_GROWTH
        has_odometry = [len(streams[each].odometry) > 0 for each in submap.scope.robots]
        is_news = job.has_news or has_odometry != survey.site.odometers.tolist()
        is_news = is_news or is_pause or self.held.completed(submap.scope) != submap.scope
        return job.fresh >= max((_NEWS_GROWTH if is_news else _GROWTH) * (size - job.fresh), _LEAST_GROWTH)

    def _placing(self, job: _Job) -> Work[None]:
        """In the first submap that it surely lies in, or else in the first that anything ties it to."""
        found = []
        for host in self._jobs[: self._jobs.index(job)]:
            if placement := placement_of(job.submap, host.submap, self.held, self._rng):
                found.append(placement)
                if placement.is_sure:
                    break
                yield
        job.submap = replace(job.submap, placement=min(found, key=lambda each: not each.is_sure, default=None))

    def _surveying(self, job: _Job, guests: list[_Job], is_last: bool) -> Work[None]:
        try:
            joining: list[Guest] = []
            for guest in guests[:]:
                if can_trilaterate(guest.submap, job.submap, self.held):
                    joining.append((guest.submap, None))
                # Either frame may have moved since the guest was placed.
                elif (placement := placement_of(guest.submap, job.submap, self.held, self._rng)) and placement.is_sure:
                    joining.append((guest.submap, placement.motions))
                else:
                    guest.submap, guest.is_guest = replace(guest.submap, placement=placement), False
                    guests.remove(guest)
                yield
            if job.submap.states and not self.keeps_all:
                self.held = thinned(self.held, job.submap.scope, job.submap.states[0])
            counted = [guest.fresh for guest in guests]
            own, moved = Round(self.held, self.settings, self.listed, self._rng), self.held.moved
            submap = yield from own.run(job.submap, joining, is_last)
            for beacon_id, since in own.held.moved.items() - moved.items():
                self.held = self.held.with_move(beacon_id, since)
            # The robots have gone on meanwhile. The earlier survey follows them until this one has caught up.
            submap = yield from followed(submap, self.held, submap.scope.robots, self._rng)
            job.submap = finished(followed(submap, self.held, self._behind(submap), self._rng))
            job.fresh += sum(guest.fresh for guest in guests) - sum(counted)
            self._rerank([each for each in self._jobs if each not in guests], job)
        finally:
            for guest in guests:  # If the round has failed, they must be placed again before the next try.
                guest.submap, guest.is_guest = replace(guest.submap, placement=None), False

    def _behind(self, submap: Submap) -> Collection[str]:
        return [each for each, tag in submap.tags.items() if self.held.streams[each].latest > tag.stamp]

    def _rerank(self, jobs: list[_Job], surveyed: _Job) -> None:
        """A frame that the user has given comes first, and then the first to resolve a beacon."""

        def rank(job: _Job) -> tuple[bool, bool, bool]:
            survey = job.submap.survey
            is_surveyed = bool(survey and survey.site.is_surveyed.any())
            return not job.submap.is_anchored, not is_surveyed, not (survey and survey.known)

        self._jobs = sorted(jobs, key=rank)
        names = [job.submap.name for job in self._jobs]
        for index, job in enumerate(self._jobs):
            if job is not surveyed and surveyed in self._jobs[:index]:
                # Also one that has fallen silent may fit a map that has grown.
                job.unplaced += math.ceil(_JOIN_GROWTH * self._size(job.submap.scope) / _ROUNDS_A_TRY)
            job.unplaced += job is surveyed
            if job.submap.placement and job.submap.placement.host not in names[:index]:
                job.submap, job.unplaced = replace(job.submap, placement=None), self._size(job.submap.scope)
