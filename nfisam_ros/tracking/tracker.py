"""Readings of any kind and from any robot in, a map and live tracks out."""

import math
import reprlib
import threading
from collections import Counter
from collections.abc import Iterable, Iterator, Mapping
from dataclasses import replace
from itertools import repeat
from pathlib import Path
from statistics import median

import numpy as np

from nfisam_ros.errors import InputError
from nfisam_ros.frontend.measurements import RangeReading, Reading
from nfisam_ros.frontend.report import Counts, Report
from nfisam_ros.frontend.roster import KnownBeacon
from nfisam_ros.graph import se2
from nfisam_ros.inference.kernels.threads import single_threaded
from nfisam_ros.io.beacon_map import known_beacons, map_origin, write_beacon_map
from nfisam_ros.io.geojson import write_geojson
from nfisam_ros.settings import Settings
from nfisam_ros.tracking.atlas import Atlas
from nfisam_ros.tracking.checkpoint import TrackedRun, read_run, write_run
from nfisam_ros.tracking.directory import Directory
from nfisam_ros.tracking.estimate import Estimate
from nfisam_ros.tracking.holdings import Holdings
from nfisam_ros.tracking.inbox import Inbox
from nfisam_ros.tracking.kinds import FIX_Y, FIX_Z
from nfisam_ros.tracking.submap import Submap, Tag

MOST_ROBOTS = 100
"""In one run, with those that have left."""
_LONGEST_CARRY = 2.0
"""Seconds. An older estimate says nothing of where the tag is now."""
_SLICE, _LONGEST_SLICE = 0.012, 0.12
"""An update works on rounds for so many seconds for each robot, and at most for the second."""
_HURRY = 4
"""Until its map has settled, one robot gets the time of so many."""
_REPLAY_SECONDS = 2.0
_CLOCK_TOLERANCE, _LATELY = 1.0, 5.0
"""Seconds by which a robot's clock may differ from those of the others that were heard so lately."""


class Tracker:
    """`update`, `save` and `replay` do the slow work. Any thread may call the rest, which never waits for them.

    Each robot has a name, and one that is alone needs none.
    """

    device = "cpu"
    clock_went_back = False
    """A tracker's run never ends so."""

    def __init__(self, settings: Settings | None = None) -> None:
        self.settings, self._report = settings or Settings(), Report()
        if self.settings.preset != "default":
            raise InputError("preset paper takes only one robot's odometry with ranges")
        origin = map_origin(self.settings)
        self._directory = Directory(known_beacons(self.settings.beacons, self._report.warn, origin), origin)
        self._atlas = Atlas(self.settings, self._directory.listed, Holdings())
        self._inboxes: dict[str, Inbox] = {}
        self._inbox_lock, self._update_lock = threading.Lock(), threading.Lock()
        self._used, self._is_flushing, self._digest = Counter[str](), False, b""
        self.estimate: Estimate | None = None

    def add(self, reading: Reading, robot: str = "") -> None:
        with self._inbox_lock:
            if inbox := self._inboxes.get(robot) or self._enrolled(robot):
                if isinstance(reading, RangeReading) and reading.beacon_id == robot != "" and reading.distance > 0:
                    self._mean_the_beacon(robot)
                inbox.add(reading)

    def enrol(self, robot: str, shift: float = 0.0) -> None:
        """Expect this robot, so that a range to it is not taken for a beacon's. Its stamps count so much later."""
        with self._inbox_lock:
            if robot not in self._inboxes and (inbox := self._enrolled(robot)):
                inbox.shift = shift

    def use_map(self, beacons: Mapping[str, KnownBeacon]) -> None:
        """Localise among these beacons, in place of the survey. No reading changes them: see `input.map_topic`."""
        with self._inbox_lock:
            self._directory.listed = beacons

    @single_threaded
    def update(self, flush: bool = False) -> Estimate | None:
        """Follow the robots through what is waiting, and work on the map for a moment. None if nothing changes.

        `flush` says that the input has ended, and does all.
        """
        with self._inbox_lock:
            for inbox in self._inboxes.values() if flush else ():
                inbox.flush()
        return self._update(is_whole=flush, is_last=flush)

    def flush(self) -> None:
        """The input has paused, so a round is due if it would have news."""
        self._is_flushing = True

    def replay(self, readings: Iterable[Reading], robots: Iterable[str] = repeat("")) -> Iterator[Estimate]:
        """Play a recording, all of which is kept, and yield an estimate every few seconds. `robots` took them."""
        self._atlas.keeps_all, due = True, dict[str, float]()
        for reading, robot in zip(readings, robots, strict=False):
            self.add(reading, robot)
            if (
                (inbox := self._inboxes.get(robot))
                and inbox.latest
                and inbox.latest >= due.setdefault(robot, inbox.latest + 1)
            ):
                due = {name: own.latest + _REPLAY_SECONDS for name, own in self._inboxes.items() if own.latest}
                yield from filter(None, [single_threaded(self._update)(is_whole=True, is_last=False)])
        yield from filter(None, [self.update(flush=True)])
        if self.estimate is None:
            dropped = ", ".join(f"{count} {cause}" for cause, count in self.counts().dropped.items())
            raise InputError(f"no reading of a beacon or a robot can be used; dropped: {dropped or 'none'}")

    @property
    def has_work(self) -> bool:
        """Whether an update should come at once. Otherwise some twenty a second do, and leave the core some rest."""
        return self._atlas.is_working and (self._is_flushing or not self.estimate)

    @property
    def waiting_ranges(self) -> int:
        return sum(len(each.rows) for each in list(self._inboxes.values()))

    @property
    def waiting_poses(self) -> int:
        return sum(len(each.track) for each in list(self._inboxes.values()))

    @property
    def received(self) -> dict[str, int]:
        """How many readings of each kind have come."""
        with self._inbox_lock:
            return dict(sum((Counter(each.received) for each in self._inboxes.values()), Counter[str]()))

    def counts(self, robot: str | None = None) -> Counts:
        """Of one robot or of all. Its ranges are all readings but odometry's."""
        received, dropped, used = Counter[str](), Counter(self._report.counts.dropped if robot is None else {}), 0
        with self._inbox_lock:
            for name, inbox in self._inboxes.items():
                if robot in (None, name):
                    received, dropped = (
                        received + Counter(inbox.received),
                        dropped + Counter(inbox.report.counts.dropped),
                    )
                    used += self._used[name]
        return Counts(received.pop("odometry", 0), received.total(), used, dict(dropped))

    def drain_warnings(self) -> list[str]:
        with self._inbox_lock:
            warnings, self._report.warnings = self._report.warnings, []
            for robot, inbox in self._inboxes.items():
                warnings += [f"{robot}: {each}" if robot else each for each in inbox.report.warnings]
                inbox.report.warnings = []
        return warnings

    def clock_troubles(self) -> dict[str, str]:
        """By robot, for those whose stamps are not on the others' clock or on that of their arrival."""
        with self._inbox_lock:
            leads = {robot: inbox.lead for robot, inbox in self._inboxes.items() if inbox.lead}
        newest = max((arrival for arrival, _ in leads.values()), default=0.0)
        lately = {robot: lead for robot, (arrival, lead) in leads.items() if arrival > newest - _LATELY}
        usual = median([0.0, *lately.values()] if len(lately) % 2 == 0 else lately.values())
        return {
            robot: f"Robot {robot!r} has stamps {lead - usual:+.1f} s from the others'. If its link is not just late, "
            "synchronise its clock: ranges between robots need that."
            for robot, lead in lately.items()
            if abs(lead - usual) > _CLOCK_TOLERANCE
        }

    def apply(self, settings: Settings) -> None:
        """Take the values of the settings that are described as live, for the readings to come."""
        with self._inbox_lock:
            self.settings = self._atlas.settings = self.settings.with_live(settings)
            for robot, inbox in self._inboxes.items():
                inbox.settings = self.settings.of_robot(robot)

    def tag(self, robot: str = "", estimate: Estimate | None = None) -> Tag | None:
        """The latest estimate carried forward to the newest reading: by odometry, or else at its velocity."""
        estimate = estimate or self.estimate
        if not (estimate and (track := estimate.tracks.get(robot)) and (tag := track.tag)):
            return None
        with self._inbox_lock:
            latest, odometer = self._inboxes[robot].latest or -math.inf, self._inboxes[robot].odometer
            now, read = (odometer.track.now, odometer.continuity.last) if odometer else (None, None)
        if not 0 <= (seconds := latest - track.shift - tag.stamp) < _LONGEST_CARRY:
            return None
        then = estimate.held.streams[robot].between(-math.inf, tag.stamp + track.shift + 1e-6).odometry[-1:]
        if not (now and read and len(then)) or tag.yaw is None or now.stamp < tag.stamp + track.shift:
            return tag.after(seconds)
        (stamp, x, y, z, yaw), is_mirrored = then[0], robot in track.submap.scope.mirrored
        tag, way = tag.after(stamp - track.shift - tag.stamp), se2.between(np.array([x, y, yaw]), now.pose)
        pose = se2.compose(np.append(tag.position[:2], tag.yaw or 0.0), way * [1, -1, -1] if is_mirrored else way)
        position = np.append(pose[:2], tag.position[2] + (now.height - z) * (-1 if is_mirrored else 1))
        moved = replace(tag, stamp=now.stamp - track.shift, position=position, yaw=float(pose[2]))
        # No transform undoes a mirror.
        map_T_odom = None if is_mirrored else se2.compose(pose, se2.inverse(read.pose))
        return replace(moved, map_T_odom=map_T_odom, odom_height=position[2] - read.height)

    def save(self, path: str | Path) -> None:
        """Write a checkpoint, atomically. A file that is not a tracker's readable checkpoint is not overwritten."""
        with self._update_lock, self._inbox_lock:
            run = TrackedRun.of(self._directory, self._inboxes, self._atlas, self._used)
        self._digest = write_run(Path(path), run, self._digest)

    @classmethod
    def load(cls, path: str | Path, settings: Settings | None = None) -> "Tracker":
        """Go on from a checkpoint, under these settings and their survey. Without any, its own hold."""
        tracker = cls(settings)
        own, run = tracker._directory, read_run(Path(path), settings, tracker._directory.origin)
        if settings is None or settings.input.map_topic:
            own.listed = run.saved.listed
        settings = tracker.settings = settings or run.saved.settings
        run.directory.listed, run.directory.origin = own.listed, run.directory.origin or own.origin
        for robot, inbox in run.inboxes.items():
            inbox.settings = settings.of_robot(robot)
        tracker._directory, tracker._inboxes, tracker._used = run.directory, run.inboxes, Counter(run.used)
        tracker._atlas = Atlas(settings, own.listed, run.held, [Submap(*each) for each in run.submaps])
        single_threaded(tracker._update)(is_whole=True, is_last=False)
        if not tracker.estimate:
            tracker.update(flush=True)
        return tracker

    def export_map(self, path: str | Path, notes: Iterable[str] = ()) -> int:
        """Write the file that `beacons.file` reads, and GeoJSON beside it if the map has an origin on the globe.

        Returns how many beacons have a position in it.
        """
        beacons = self.estimate.beacons if self.estimate else self._directory.listed
        offset = {"range.offset": float(self.settings.range.offset)} if self.settings.range.offset else {}
        warnings = [f"Warning: {each}" for each in self.estimate.troubles] if self.estimate else []
        if origin := self._directory.origin:
            warnings.append(f"The origin is at latitude, longitude and altitude {list(vars(origin).values())}.")
            write_geojson(beacons, origin, Path(path).with_suffix(".geojson"))
        write_beacon_map(beacons, Path(path), offset, [*warnings, *notes])
        return sum(beacon.position is not None for beacon in beacons.values())

    def _enrolled(self, robot: str) -> Inbox | None:
        if len(self._inboxes) >= MOST_ROBOTS:
            warning = (
                f"Robot {reprlib.repr(robot)} is refused: a run has at most {MOST_ROBOTS}, with those that have left."
            )
            self._report.drop("robot_refused", warning)
            return None
        self._directory.robots.add(robot)
        if robot in self._directory.listed:
            self._mean_the_beacon(robot)
        return self._inboxes.setdefault(robot, Inbox(self.settings.of_robot(robot), self._directory))

    def _mean_the_beacon(self, name: str) -> None:
        self._directory.robots.discard(name)
        warning = f"A robot and a beacon are both called {name!r}. Ranges to that name are taken to be to the beacon."
        self._report.warn_once(f"clash {name}", warning)

    def _update(self, is_whole: bool, is_last: bool) -> Estimate | None:
        with self._update_lock:
            atlas, before = self._atlas, self.estimate
            if not is_whole:  # First, so that what comes meanwhile is in this estimate.
                is_settled = before and all(each.is_settled for each in before.surveys)
                seconds = _SLICE * max(len(self._inboxes), 1 if is_settled else _HURRY)
                atlas.work_for(min(seconds, _LONGEST_SLICE), self._is_flushing)
            with self._inbox_lock:
                taken = {robot: each.take() for robot, each in self._inboxes.items() if each.rows or each.track}
                ids, listed, origin = list(self._directory.numbers), self._directory.listed, self._directory.origin
                shifts = {robot: each.shift for robot, each in self._inboxes.items()}
                peers = {robot: shifts[robot] for robot in self._directory.robots}
            for robot, (stream, _) in taken.items():
                self._used[robot] += int(((stream.rows["kind"] != FIX_Y) & (stream.rows["kind"] != FIX_Z)).sum())
            if listed is not atlas.listed:
                atlas.relist(listed)
            if taken:
                atlas.add(ids, peers, {robot: stream for robot, (stream, _) in taken.items()})
            if is_whole:
                atlas.finish(is_last)
            self._is_flushing &= atlas.is_working and not taken
            submaps = [each for each in atlas.submaps if each.survey]
            if not submaps or (before and submaps == before.submaps and not taken):
                return None
            mapped = {robot for each in submaps for robot in each.scope.robots}
            arrivals = [arrival for robot, (_, own) in taken.items() if robot in mapped for arrival in own]
            self.estimate = Estimate(submaps, atlas.held, shifts, origin, arrivals)
            with self._inbox_lock:
                for survey in self.estimate.surveys:
                    for subject, text in survey.findings.items():
                        self._report.warn_once(subject, text)
            return self.estimate
