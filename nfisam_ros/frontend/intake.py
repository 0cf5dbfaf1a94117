"""The front end's door: odometry becomes keyframes, ranges are placed on its track, and both are queued, cheaply."""

import math
from collections import deque
from collections.abc import Iterable
from dataclasses import dataclass, field, replace

import numpy as np

from nfisam_ros.frontend.averaging import Point
from nfisam_ros.frontend.backlog import Backlog, Keyframe, Observation, PoseHint
from nfisam_ros.frontend.clocks import Clocks
from nfisam_ros.frontend.continuity import Step
from nfisam_ros.frontend.input_checks import InputChecks
from nfisam_ros.frontend.measurements import OdometryReading, RangeReading
from nfisam_ros.frontend.odometer import LONGEST_DELAY, Odometer
from nfisam_ros.frontend.probation import Probation
from nfisam_ros.frontend.report import Report
from nfisam_ros.frontend.roster import Roster
from nfisam_ros.frontend.selection import Selection
from nfisam_ros.frontend.tags import Tags, lever_at, listed_offset
from nfisam_ros.frontend.thinning import Thinning
from nfisam_ros.frontend.track import LEAST_STEP, Waypoint
from nfisam_ros.frontend.validation import valid_hint, valid_odometry, valid_range
from nfisam_ros.graph import se2
from nfisam_ros.graph.variables import Array
from nfisam_ros.inference.state.serialization import UNSAVED
from nfisam_ros.inference.update.recovery import LOST_TURN
from nfisam_ros.settings import Settings

MOST_EARLY_RANGES = 4000


@dataclass(eq=False)
class Intake:
    settings: Settings = field(metadata=UNSAVED)
    roster: Roster
    report: Report = field(default_factory=Report)
    backlog: Backlog = field(default_factory=Backlog)
    odometer: Odometer | None = None
    early: deque[RangeReading] = field(default_factory=deque)
    """Ranges that are ahead of the odometry."""
    clock_went_back: bool = field(default=False, metadata=UNSAVED)
    selection: Selection = field(init=False)
    tags: Tags = field(init=False)
    _clocks: Clocks = field(init=False, metadata=UNSAVED)
    _first_hint: PoseHint | None = None
    latency: float = 0.0
    """Seconds, as learned so far. Ranges are placed so much earlier, which leaves their factors a small rest."""

    def __post_init__(self) -> None:
        report = self.report
        self.selection = Selection(report, self.roster, InputChecks(report), Probation(report), Thinning(report))
        self.tags, self._clocks = Tags(report), Clocks(report)

    def resume(self, settings: Settings) -> None:
        """Go on from a checkpoint, since when odometry and its clock may have gone on or restarted."""
        self.settings, self._clocks, self.roster.map_unlisted = (
            settings,
            Clocks(self.report),
            settings.beacons.map_unlisted,
        )
        if self.odometer:
            self.odometer.continuity.held, self.odometer.continuity.resumed = None, True

    @property
    def now(self) -> Waypoint | None:
        """Where odometry has the robot. None until a reading has come."""
        return self.odometer.track.now if self.odometer and self.odometer.is_live else None

    @property
    def typical_distance(self) -> float | None:
        return self.selection.thinning.typical_distance

    def add_odometry(self, reading: OdometryReading) -> None:
        if self.clock_went_back:
            return
        self.report.counts.odometry += 1
        odometer, settings = self.odometer, self.settings.odometry
        if valid := valid_odometry(
            reading, odometer.continuity.last.height if odometer else 0.0, settings, self._clocks
        ):
            self.selection.checks.add_odometry(valid, reading.pose, settings)
            if odometer is None:
                self._begin(valid)
            else:
                self._take_steps(odometer, odometer.continuity.judge(valid, self.report))

    def add_range(self, reading: RangeReading) -> None:
        if self.clock_went_back:
            return
        self.report.counts.ranges += 1
        if valid := valid_range(reading, self.settings.range, self._clocks):
            self.selection.checks.add_range(valid, valid.sigma or self.selection.range_sigma(self.settings))
            odometer = self.odometer
            if odometer and odometer.is_live:
                self._clocks.compare(valid, odometer.continuity.last, odometer.continuity.period)
                if valid.stamp <= odometer.track.now.stamp and not odometer.continuity.may_have_gone_back:
                    self._place(valid, odometer)
                    return
            self.early.append(valid)
            if len(self.early) > MOST_EARLY_RANGES:
                self.early.popleft()
                self.report.drop("range_without_odometry")

    def set_initial_pose(self, pose: Array, covariance: Array) -> None:
        if hint := valid_hint(pose, covariance, self.settings.start, self.report):
            if self.odometer and self.odometer.is_live:
                self._queue_keyframe(self.odometer.cut_keyframe(self.settings, hint))
            else:
                self._first_hint = hint

    def flush(self) -> None:
        """The input has ended: the last pose becomes a keyframe, and ranges stop waiting for odometry."""
        if odometer := self.odometer:
            self._take_steps(odometer, odometer.continuity.release())
            if np.abs(odometer.track.now.pose - odometer.keyframe.pose).max() > LEAST_STEP:
                self._queue_keyframe(odometer.cut_keyframe(self.settings))
        self.report.drop("range_without_odometry", count=len(self.early))
        self.early.clear()
        self.selection.probation.expire_overdue(math.inf)
        counts = self.report.counts
        unplaced = counts.dropped.get("range_late", 0) + counts.dropped.get("range_without_odometry", 0)
        if unplaced > counts.ranges / 2:
            self._clocks.explain_no_overlap()

    def lose_track(self, reach: float) -> None:
        """The robot has gone up to about so many metres unseen by odometry. What waits from that time is dropped."""
        if not (odometer := self.odometer):
            return
        self.report.drop("range_while_lost", count=len(self.backlog.ranges))
        hint = next((keyframe.hint for keyframe in reversed(self.backlog.keyframes) if keyframe.hint), None)
        self.backlog = Backlog()
        self.selection.unchecked.clear()
        odometer.lose_track(reach**2, LOST_TURN**2)
        self._queue_keyframe(odometer.cut_keyframe(self.settings, hint))
        odometer.recent = [odometer.keyframe]
        self.selection.forget_positions()

    def begin_stretch(self) -> int:
        """Cut a keyframe that is later than all readings so far, and return its serial."""
        assert self.odometer, "only a robot that has moved can be lost"
        self.odometer.lose_track(0.0, 0.0)
        self._queue_keyframe(self.odometer.cut_keyframe(self.settings))
        self.selection.unchecked.clear()
        self.selection.forget_positions()
        return self.odometer.keyframe.serial

    def forget_beacon(self, beacon_id: str) -> None:
        """It must earn its place again if it is heard."""
        kept = [placed for placed in self.backlog.ranges if beacon_id not in placed.beacon_ids]
        self.report.drop("range_unknown_beacon", count=len(self.backlog.ranges) - len(kept))
        self.backlog.ranges = kept
        self.selection.forget_beacon(beacon_id)
        self.tags.forget(beacon_id)

    def move_hints(self, new_T_old: Array) -> None:
        def moved(hint: PoseHint | None) -> PoseHint | None:
            return hint and replace(hint, pose=se2.compose(new_T_old, hint.pose))

        self.backlog.keyframes = [replace(each, hint=moved(each.hint)) for each in self.backlog.keyframes]
        self._first_hint = moved(self._first_hint)

    def _begin(self, reading: OdometryReading) -> Odometer:
        self.odometer = Odometer.starting_at(reading)
        self._clocks.follow(reading)
        self._queue_keyframe(Keyframe(self.odometer.keyframe, np.zeros((3, 3)), self._first_hint))
        self._first_hint = None
        self._place_early(self.odometer)
        return self.odometer

    def _take_steps(self, odometer: Odometer, steps: Iterable[tuple[OdometryReading, Step]]) -> None:
        settings, selection = self.settings, self.selection
        for reading, step in steps:
            if step is Step.CLOCK_BACK and not odometer.continuity.period and self.backlog.keyframes:
                # Only the very first stamp was off, as when a clock that starts at 0 is taken for none.
                self._first_hint = self.backlog.keyframes[-1].hint
                self.backlog.keyframes.clear()
                odometer = self._begin(reading)
                continue
            if step is Step.CLOCK_BACK and not self._clocks.follow_step(reading, odometer.continuity, self.early):
                seconds = odometer.track.now.stamp - reading.stamp
                self.report.warn(f"Odometry's clock went back {seconds:.1f} s, which ends this run.")
                self.clock_went_back = True
                return
            if step is Step.RESET:
                self._bridge_reset(odometer, reading)
            else:
                odometer.move(reading, settings)
            distance, sigma = selection.keyframe_distance(settings), selection.range_sigma(settings)
            if self._first_hint or odometer.needs_keyframe(distance, settings, selection.noise, sigma):
                self._queue_keyframe(odometer.cut_keyframe(settings, self._first_hint))
                self._first_hint = None
            self._clocks.follow(reading)
            self._place_early(odometer)

    def _bridge_reset(self, odometer: Odometer, reading: OdometryReading) -> None:
        (x, y, _), (new_x, new_y, _) = odometer.continuity.last.pose, reading.pose
        self.report.warn(
            f"Odometry jumped from ({x:.1f}, {y:.1f}) to ({new_x:.1f}, {new_y:.1f}). "
            "This is taken as a reset: the map and the robot's pose in it hold."
        )
        if odometer.keyframe.serial != odometer.track.now.serial:
            self._queue_keyframe(odometer.cut_keyframe(self.settings))
        odometer.bridge_reset(reading, self.settings, self.typical_distance or 30.0)
        self._queue_keyframe(odometer.cut_keyframe(self.settings))
        self.selection.forget_positions()

    def _queue_keyframe(self, keyframe: Keyframe) -> None:
        if keyframe.hint:
            self.selection.forget_positions()
            self.backlog.keyframes = [replace(earlier, hint=None) for earlier in self.backlog.keyframes]
        self.backlog.keyframes.append(keyframe)
        self.backlog.shed(self.report)

    def _place_early(self, odometer: Odometer) -> None:
        now, waiting, self.early = odometer.track.now.stamp, self.early, deque()
        for reading in waiting:
            if reading.stamp <= now:
                self._place(reading, odometer)
            elif reading.stamp <= now + LONGEST_DELAY:
                self.early.append(reading)
            else:
                self.report.drop("range_without_odometry")

    def _place(self, reading: RangeReading, odometer: Odometer) -> None:
        latency = max(min(self.latency, reading.stamp - odometer.recent[0].stamp), 0.0)
        if (found := odometer.at(reading.stamp - latency)) is None:
            self.report.drop("range_late")
            return
        at, gap_sigma = found
        if gap_sigma > 2 * (reading.sigma or self.selection.range_sigma(self.settings)):
            self.report.drop("range_without_odometry")
            return
        named = (reading.beacon_id,) if reading.beacon_id else tuple(filter(None, reading.candidate_ids))
        place = self.tags.place_of(reading, self.settings)
        if place is None and reading.beacon_id in self.roster.heard:
            self.tags.note_unplaced(reading.tag, reading.beacon_id)
        lever = lever_at(at, place, self.settings, odometer.has_climbed)
        motion, tag = odometer.motion_at(at, complex(*lever[:2]), latency), _on_track(at, lever)
        distance = reading.distance + listed_offset(reading.tag, self.settings)
        name = reading.tag if reading.tag in self.tags.placed else ""
        observation = Observation(
            at, named, distance, reading.sigma, tag, reading.arrival, gap_sigma, place, motion, name
        )
        for placed in self.selection.add(observation, self.roster.is_new(reading.beacon_id), self.settings):
            self.backlog.ranges.append(placed)
            self.backlog.shed(self.report)


def _on_track(at: Waypoint, lever: Point) -> Point:
    (x, y, yaw), (ahead, left, up) = at.pose.tolist(), lever
    tag = complex(x, y) + complex(ahead, left) * complex(math.cos(yaw), math.sin(yaw))
    return tag.real, tag.imag, at.height + up
