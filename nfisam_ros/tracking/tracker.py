"""Readings of any kind in, a map and a live track out."""

import math
import threading
from collections.abc import Iterable, Iterator
from copy import deepcopy
from dataclasses import fields, replace
from pathlib import Path

import numpy as np

from nfisam_ros.errors import InputError
from nfisam_ros.frontend.measurements import Reading
from nfisam_ros.frontend.report import Counts
from nfisam_ros.graph import se2
from nfisam_ros.graph.variables import Array
from nfisam_ros.inference.kernels.threads import single_threaded
from nfisam_ros.inference.state.serialization import UNSAVED
from nfisam_ros.io.beacon_map import known_beacons, map_origin, write_beacon_map
from nfisam_ros.io.geojson import write_geojson
from nfisam_ros.settings import Settings
from nfisam_ros.tracking.belief import belief_of, joint_samples
from nfisam_ros.tracking.checkpoint import TrackedRun, read_run, write_run
from nfisam_ros.tracking.descent import Work, finished
from nfisam_ros.tracking.estimate import Estimate, Survey, Tag, has_only_differences
from nfisam_ros.tracking.following import follow, share_that_fits
from nfisam_ros.tracking.forgetting import thinned
from nfisam_ros.tracking.inbox import Inbox
from nfisam_ros.tracking.problem import Problem
from nfisam_ros.tracking.readings import TIMELESS, Readings
from nfisam_ros.tracking.search import search
from nfisam_ros.tracking.site import Site
from nfisam_ros.tracking.spline import ORDER
from nfisam_ros.tracking.state import State
from nfisam_ros.tracking.suspects import find_move

_GROWTH, _NEWS_GROWTH, _LEAST_GROWTH = 0.4, 0.05, 12
"""A round is due once the readings have grown by the first share, or by the second if they name a new beacon or are of
a new kind. So all rounds together cost a few times the last. The third is the least number of rows."""
_GUESSES, _LAST_GUESSES = 3, 8
"""Fresh ones, in a round while the map is open, and in the last."""
_LONGEST_CARRY = 2.0
"""Seconds. An older estimate says nothing of where the tag is now."""
_SURE_KNOTS = 1000
"""A settled map gets a third of them, and none once it has held for so long a path."""
_MOMENT = 0.2
"""Seconds."""
_FOLLOWED_KNOTS = 5
"""The track goes on by at most so many at a time."""
_MOVED = "answers from a new place. It may have been moved. It is mapped anew."
_NOT_AS_SURVEYED = "is not where the survey has it. Mend the survey. It is mapped from its readings."


class Tracker:
    """`update`, `save` and `replay` do the slow work. Any thread may call the rest, which never waits for them."""

    device = "cpu"
    clock_went_back = False
    """A tracker's run never ends so."""

    def __init__(self, settings: Settings | None = None) -> None:
        settings, warnings = settings or Settings(), list[str]()
        if settings.preset != "default":
            raise InputError("preset paper takes only odometry with ranges")
        origin = map_origin(settings)
        self._inbox = Inbox(settings, known_beacons(settings.beacons, warnings.append, origin), origin)
        self._inbox.report.warnings += warnings
        self._inbox_lock, self._update_lock = threading.Lock(), threading.Lock()
        self._held, self._rng = Readings(), np.random.default_rng(settings.seed)
        self._round: Work[Survey] | None = None
        self._fresh = self._used = 0
        """Rows since the latest round began, and in all."""
        self._keeps_all = self._is_flushing = False
        self._states: list[State] = []
        self.estimate: Estimate | None = None

    def add(self, reading: Reading) -> None:
        with self._inbox_lock:
            self._inbox.add(reading)

    add_odometry = add

    @single_threaded
    def update(self, flush: bool = False) -> Estimate | None:
        """Follow the tag through what is waiting, and take a round one step on. None if nothing changes.

        `flush` says that the input has ended, and does all.
        """
        if flush:
            self.flush()
            with self._inbox_lock:
                self._inbox.flush()
        return self._update(is_whole=flush)

    def flush(self) -> None:
        """The input has paused, so a round is due if it would have news."""
        self._is_flushing = True

    def replay(self, readings: Iterable[Reading]) -> Iterator[Estimate]:
        """Play a recording, all of which is kept, and yield an estimate every second or so."""
        self._keeps_all, due = True, -math.inf
        for reading in readings:
            self.add(reading)
            if self._inbox.latest is not None and self._inbox.latest >= due:
                spacing = self.estimate.states[0].knots.spacing if self.estimate else 0.0
                due = self._inbox.latest + max(_FOLLOWED_KNOTS * spacing, 1.0)
                yield from filter(None, [single_threaded(self._update)(is_whole=True)])
        yield from filter(None, [self.update(flush=True)])
        if self.estimate is None:
            dropped = ", ".join(f"{count} {cause}" for cause, count in self.counts().dropped.items())
            raise InputError(f"no reading of a beacon can be used; dropped: {dropped or 'none'}")

    @property
    def settings(self) -> Settings:
        return self._inbox.settings

    @property
    def has_work(self) -> bool:
        """Whether an update should come at once. A moment's readings are better followed together."""
        return bool(self._round or self._is_flushing or self._waiting_seconds > _MOMENT)

    @property
    def waiting_ranges(self) -> int:
        return len(self._inbox.rows)

    @property
    def waiting_poses(self) -> int:
        return len(self._inbox.track)

    @property
    def received(self) -> dict[str, int]:
        """How many readings of each kind have come."""
        return dict(self._inbox.received)

    def counts(self) -> Counts:
        """Its ranges are all readings but odometry's."""
        with self._inbox_lock:
            received, dropped = self.received, dict(self._inbox.report.counts.dropped)
        return Counts(received.pop("odometry", 0), sum(received.values()), self._used, dropped)

    def drain_warnings(self) -> list[str]:
        with self._inbox_lock:
            warnings, self._inbox.report.warnings = self._inbox.report.warnings, []
        return warnings

    def apply(self, settings: Settings) -> None:
        """Take the values of the settings that are described as live, for the readings to come."""
        live = {name: value for name, value in settings.held().items() if Settings.describe()[name].live}
        with self._inbox_lock:
            self._inbox.settings = self.settings.with_values(live)

    def tag(self) -> Tag | None:
        """The latest estimate carried forward to the newest reading: by odometry, or else at its velocity."""
        estimate = self.estimate
        with self._inbox_lock:
            latest, odometer = self._inbox.latest, self._inbox.odometer
            now, read = (odometer.track.now, odometer.continuity.last) if odometer else (None, None)
        if not (estimate and (tag := estimate.tag) and latest and 0 <= latest - estimate.latest < _LONGEST_CARRY):
            return None
        if not (now and read and len(estimate.track)) or tag.yaw is None:
            return tag.after(latest - estimate.latest)
        stamp, x, y, z, yaw = estimate.track[0]
        then = tag.after(stamp - estimate.latest)
        pose = se2.compose(np.append(then.position[:2], tag.yaw), se2.between(np.array([x, y, yaw]), now.pose))
        position, map_T_odom = (
            np.append(pose[:2], then.position[2] + now.height - z),
            se2.compose(pose, se2.inverse(read.pose)),
        )
        moved = replace(tag, stamp=now.stamp - estimate.shift, position=position, yaw=float(pose[2]))
        return replace(moved, map_T_odom=map_T_odom, odom_height=position[2] - read.height)

    def save(self, path: str | Path) -> None:
        """Write a checkpoint, atomically. A file that is not a tracker's readable checkpoint is not overwritten."""
        with self._update_lock, self._inbox_lock:
            inbox = replace(self._inbox, odometer=None, listed={})
            run = TrackedRun.of(deepcopy(inbox), self._held, tuple(self._states), self._used)
        write_run(Path(path), run)

    @classmethod
    def load(cls, path: str | Path, settings: Settings | None = None) -> "Tracker":
        """Go on from a checkpoint, under these settings and their survey."""
        tracker = cls(settings)
        run, own = read_run(Path(path), tracker.settings, tracker._inbox.origin), tracker._inbox
        saved = {each.name: getattr(run.inbox, each.name) for each in fields(own) if each.metadata != UNSAVED}
        # The survey may have been mended since, so its entries are tried again.
        saved["moved"] = {each: since for each, since in run.inbox.moved.items() if since != TIMELESS}
        tracker._inbox = replace(own, **saved | {"origin": run.inbox.origin or own.origin})
        tracker._held, tracker._states, tracker._used = run.held, list(run.states), run.used
        tracker._fresh = len(run.rows)
        tracker.update(flush=True)
        return tracker

    def sample(self, stamps: Array, count: int, seed: int = 0) -> tuple[Array, Array, Array]:
        """Joint samples of the path at these stamps, of the beacons and of the shared scalars."""
        with self._update_lock:
            assert self.estimate, "there is nothing to sample before the first estimate"
            estimate, survey = self.estimate, self.estimate.survey
            held = _current(self._held, self._inbox).among(survey.state.is_placed)
            problem, belief = Problem(survey.site, held, survey.state.knots.spacing), survey.belief
            stamps, rng = stamps + estimate.shift, np.random.default_rng(seed)
            return joint_samples(problem, belief.with_states(estimate.states), survey.noise, stamps, count, rng)

    def export_map(self, path: str | Path, notes: Iterable[str] = ()) -> int:
        """Write the file that `beacons.file` reads, and GeoJSON beside it if the map has an origin on the globe.

        Returns how many beacons have a position in it.
        """
        beacons = self.estimate.survey.beacons if self.estimate else self._inbox.listed
        offset = {"range.offset": float(self.settings.range.offset)} if self.settings.range.offset else {}
        warnings = [f"Warning: {each}" for each in self.estimate.survey.troubles] if self.estimate else []
        if origin := self._inbox.origin:
            warnings.append(f"The origin is at latitude, longitude and altitude {list(vars(origin).values())}.")
            write_geojson(beacons, origin, Path(path).with_suffix(".geojson"))
        write_beacon_map(beacons, Path(path), offset, [*warnings, *notes])
        return sum(beacon.position is not None for beacon in beacons.values())

    @property
    def _waiting_seconds(self) -> float:
        waiting = self._inbox.rows[:1] or self._inbox.track[:1]
        return (self._inbox.latest or 0.0) - waiting[0][0] if waiting else 0.0

    def _update(self, is_whole: bool) -> Estimate | None:
        with self._update_lock:
            with self._inbox_lock:
                # Following the tag costs more than most steps of a round, which would then never end.
                can_wait = self._round and not is_whole and self._waiting_seconds < _MOMENT / 4
                fresh, arrivals = (Readings(), []) if can_wait else self._inbox.take()
                inbox = replace(self._inbox, ids=list(self._inbox.ids))
                is_last = self._is_flushing and not (self._round and not is_whole)
                self._is_flushing &= not is_last
            self._held, self._fresh = self._held + fresh, self._fresh + len(fresh.rows)
            self._used += fresh.count
            before = self.estimate
            is_due = self._fresh > 0 if is_last and is_whole else not self._round and self._is_round_due(inbox, is_last)
            if inbox.ids and len(self._held.rows) and is_due:
                self._round, self._fresh = self._surveying(inbox, is_last and is_whole), 0
            survey = self._advanced(is_whole)
            if survey or (before and fresh.has_path):
                self.estimate = self._followed(survey, inbox, arrivals)
                self._states = list(self.estimate.states)
            with self._inbox_lock:
                for beacon_id, text in survey.suspects.items() if survey else ():
                    self._inbox.report.warn_once(f"suspect {beacon_id}", f"Beacon {beacon_id!r} {text}")
            return None if self.estimate is before else self.estimate

    def _is_round_due(self, inbox: Inbox, is_pause: bool) -> bool:
        site, held = self.estimate and self.estimate.survey.site, self._held
        is_news = not site or len(inbox.ids) > len(site.ids) or site.has_odometry < bool(len(held.odometry))
        is_news = is_news or is_pause or bool(site and not site.has_fixes and "fix" in inbox.received)
        earlier = len(held.rows) - self._fresh
        least = 1 if is_pause and not site else _LEAST_GROWTH
        return self._fresh >= max((_NEWS_GROWTH if is_news else _GROWTH) * earlier, least)

    def _advanced(self, is_whole: bool) -> Survey | None:
        work, self._round = self._round, None  # A round that raises is not gone on with.
        if work is None or is_whole:
            return finished(work) if work else None
        try:
            next(work)
        except StopIteration as end:
            survey: Survey = end.value
            return survey
        self._round = work
        return None

    def _surveying(self, inbox: Inbox, is_last: bool) -> Work[Survey]:
        before = self.estimate
        if before and not self._keeps_all:
            self._held = thinned(self._held, before.states[0])
        whole, rng = self._held, self._rng
        problem = _problem_of(whole, inbox)
        site, first_noise = problem.site, problem.site.first_noise(problem.readings)
        is_settled = before and before.survey.is_settled and len(before.survey.site.ids) == len(site.ids)
        noise = before.survey.noise if before and is_settled else first_noise
        guesses = _LAST_GUESSES if is_last else _GUESSES
        if is_settled:
            guesses = guesses // _GUESSES * (len(problem.knots) < _SURE_KNOTS)
        fits, noise = yield from search(problem, self._states, noise, guesses, rng)
        if move := (yield from find_move(problem, fits[0].state, noise, rng)):
            inbox.moved[site.ids[move.number]] = move.since
            problem = _problem_of(whole, inbox)
            fits, noise = yield from search(problem, [move.state], first_noise, _GUESSES, rng)
        belief = yield from belief_of(problem, fits, noise, rng)
        suspects = {each: _NOT_AS_SURVEYED if since == TIMELESS else _MOVED for each, since in inbox.moved.items()}
        fit = share_that_fits(problem, fits[0].state, noise)
        survey = Survey(problem.site, belief, noise, fit, has_only_differences(whole), suspects)
        # The tag has gone on meanwhile. The earlier survey follows it until this one has caught up.
        states = [each.state for each in belief.solutions]
        for _ in self._following(survey, states) if self._held.latest > whole.latest else ():
            yield
        return replace(survey, belief=belief.with_states(states))

    def _followed(self, survey: Survey | None, inbox: Inbox, arrivals: list[float]) -> Estimate:
        if survey:
            states = [each.state for each in survey.belief.solutions]
        else:
            assert self.estimate
            survey, states = self.estimate.survey, list(self.estimate.states)
        held, ends = self._held, dict(self._following(survey, states))
        joined = np.concatenate([*ends.values()]) if ends else None
        return Estimate(survey, states, joined, held.latest, inbox.shift, inbox.origin, held.odometry[-1:], arrivals)

    def _following(self, survey: Survey, states: list[State]) -> Iterator[tuple[int, Array]]:
        """Bring the states up to the readings that are held. Each step yields its solution, and samples of the end."""
        held, seconds = self._held, _FOLLOWED_KNOTS * states[0].knots.spacing
        for index, solution in enumerate(survey.belief.solutions if held.has_path else ()):
            for until in held.stamps_after(states[index].knots.centres[-ORDER], seconds):
                so_far = held.between(-math.inf, np.nextafter(until, math.inf))
                followed = follow(survey.site, so_far, replace(solution, state=states[index]), survey.noise, self._rng)
                states[index] = followed.state
                yield index, followed.samples


def _current(held: Readings, inbox: Inbox) -> Readings:
    """Without the readings from before a beacon was moved."""
    since = np.array([*(inbox.moved.get(each, TIMELESS) for each in inbox.ids), TIMELESS])
    return held.only(held.rows["stamp"] >= np.maximum(since[held.rows["first"]], since[held.rows["second"]]))


def _problem_of(held: Readings, inbox: Inbox) -> Problem:
    held, listed = _current(held, inbox), {each: own for each, own in inbox.listed.items() if each not in inbox.moved}
    return Problem(Site.of(inbox.settings, inbox.ids, listed, held), held, held.spacing)
