"""The front end's door: readings are checked, placed on the track, thinned and queued, cheaply."""

import math
from collections import deque
from collections.abc import Iterable
from dataclasses import replace

import numpy as np

from nfisam_ros.frontend.averaging import Averaging, Link, Point, Sample
from nfisam_ros.frontend.backlog import Backlog, Keyframe, Observation, PlacedRange, PoseHint
from nfisam_ros.frontend.clocks import Clocks
from nfisam_ros.frontend.continuity import Step
from nfisam_ros.frontend.conventions import UpAxis, YawUnit, in_rep_103
from nfisam_ros.frontend.exclusions import Exclusions
from nfisam_ros.frontend.measurements import OdometryReading, RangeReading
from nfisam_ros.frontend.noise import Noise
from nfisam_ros.frontend.odometer import LONGEST_DELAY, Odometer
from nfisam_ros.frontend.probation import Probation
from nfisam_ros.frontend.report import Report
from nfisam_ros.frontend.roster import Roster
from nfisam_ros.frontend.tags import Tags, lever_at
from nfisam_ros.frontend.thinning import Echo, Thinning
from nfisam_ros.frontend.track import LEAST_STEP, Waypoint
from nfisam_ros.graph import se2
from nfisam_ros.graph.variables import Array
from nfisam_ros.inference.update.recovery import LOST_TURN
from nfisam_ros.settings import Settings
from nfisam_ros.settings.frontend import FARTHEST
from nfisam_ros.settings.schema import is_learned

MOST_EARLY_RANGES = 4000
_MOST_UNCHECKED = 4000
_KEYFRAME_SHARE = 0.12
"""Of the typical range: over such a distance the beacons' bearings change enough to be news."""
_KEYFRAME_LIMITS = 0.2, 10.0
_LEAST_YAWS = 20
"""Among fewer readings, one glitch would look like degrees."""
_SIGMA_LIMITS = 1e-4, 1e3
_LATEST_STAMP = 2.0**32


class Intake:
    def __init__(self, settings: Settings, roster: Roster) -> None:
        self.settings, self.roster = settings, roster
        self.report, self.backlog = Report(), Backlog()
        self.odometer: Odometer | None = None
        self.clock_went_back = False
        self.early: deque[RangeReading] = deque()
        """Ranges that are ahead of the odometry."""
        self._clocks, self._thinning, self.tags = Clocks(self.report), Thinning(self.report), Tags(self.report)
        self._first_hint: PoseHint | None = None
        self.noise, self.averaging, self.probation = Noise(), Averaging(), Probation(self.report)
        self.unchecked: deque[Observation] = deque(maxlen=_MOST_UNCHECKED)
        """Every range to a known beacon, also those that thinning leaves out, until its fit has been checked."""
        self.exclusions = Exclusions()
        self._stood_with, self._stood_since = (-1.0, 0.0), math.inf
        self._up_axis, self._yaw_unit = UpAxis(), YawUnit()

    def add_odometry(self, reading: OdometryReading) -> None:
        if self.clock_went_back:
            return
        self.report.counts.odometry += 1
        reading = replace(reading, stamp=self._clocks.stamp_of(reading), pose=np.array(reading.pose, float))
        if not abs(reading.height) + abs(reading.tilt[0]) + abs(reading.tilt[1]) < FARTHEST:
            # Planar drivers leave anything in these fields.
            reading = replace(
                reading, height=self.odometer.continuity.last.height if self.odometer else 0.0, tilt=(0.0, 0.0)
            )
        if not (abs(reading.stamp) < _LATEST_STAMP and (np.abs(reading.pose) < FARTHEST).all()):
            self.report.drop("odometry_invalid", "An odometry message had no usable pose or stamp and was dropped.")
            return
        reading = in_rep_103(reading, self.settings.odometry)
        self._check_conventions(reading)
        if self.odometer is None:
            self._begin(reading)
        else:
            self._take_steps(self.odometer, self.odometer.continuity.judge(reading, self.report))

    def add_range(self, reading: RangeReading) -> None:
        if self.clock_went_back:
            return
        self.report.counts.ranges += 1
        if checked := self._checked(reading):
            odometer = self.odometer
            if odometer and odometer.recent:
                self._clocks.compare(checked, odometer.continuity.last, odometer.continuity.period)
                if checked.stamp <= odometer.track.now.stamp:
                    self._place(checked, odometer)
                    return
            self.early.append(checked)
            if len(self.early) > MOST_EARLY_RANGES:
                self.early.popleft()
                self.report.drop("range_without_odometry")

    def set_initial_pose(self, pose: Array, covariance: Array) -> None:
        """The covariance is in the map's frame, as RViz sends it. Unusable variances give way to `start`'s."""
        pose, start = np.array(pose, float), self.settings.start
        if not (np.abs(pose) < FARTHEST).all():
            self.report.drop("initial_pose_invalid", "An initial pose was not finite and was dropped.")
            return
        covariance = np.asarray(covariance, float)
        if not ((np.abs(covariance) < FARTHEST).all() and np.linalg.eigvalsh(covariance + covariance.T)[0] > 1e-12):
            covariance = np.diag([start.position_sigma, start.position_sigma, start.yaw_sigma]) ** 2
        to_robot = np.eye(3)
        to_robot[:2, :2] = se2.rotate(pose[2], np.eye(2))
        hint = PoseHint(pose, to_robot @ (covariance + covariance.T) @ to_robot.T / 2)
        if self.odometer is None or not self.odometer.recent:
            self._first_hint = hint
        else:
            self._queue_keyframe(self.odometer.cut_keyframe(self.settings, hint))

    def flush(self) -> None:
        """The input has ended: the last pose becomes a keyframe, and ranges stop waiting for odometry."""
        if odometer := self.odometer:
            self._take_steps(odometer, odometer.continuity.release())
            if np.abs(odometer.track.now.pose - odometer.keyframe.pose).max() > LEAST_STEP:
                self._queue_keyframe(odometer.cut_keyframe(self.settings))
        self.report.drop("range_without_odometry", count=len(self.early))
        self.early.clear()
        self.probation.expire_overdue(math.inf)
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
        self.unchecked.clear()
        odometer.track.blur(reach**2, LOST_TURN**2)
        self._queue_keyframe(odometer.cut_keyframe(self.settings, hint))
        odometer.recent = [odometer.keyframe]
        self._forget_positions()

    def standing_seconds(self, since: float) -> float:
        """For how long after that stamp the robot has stood and heard ranges that are still unchecked."""
        if not self.unchecked or not self.odometer:
            return 0.0
        now = self.odometer.track.now
        if (now.metres, now.yaw_variance) != self._stood_with:
            self._stood_with, self._stood_since = (now.metres, now.yaw_variance), now.stamp
        return now.stamp - max(self._stood_since, since)

    @property
    def typical_distance(self) -> float | None:
        return self._thinning.typical_distance

    @property
    def _keyframe_distance(self) -> float:
        shortest, longest = _KEYFRAME_LIMITS
        typical = self._thinning.typical_distance
        automatic = 1.0 if typical is None else min(max(_KEYFRAME_SHARE * typical, shortest), longest)
        return self.settings.keyframe.distance or automatic

    @property
    def _range_sigma(self) -> float:
        return self.noise.reading_sigma(self.settings, self._thinning.typical_distance or 0.0)

    def _check_conventions(self, reading: OdometryReading) -> None:
        if "axes" not in self.report.faults and (axes := self._up_axis.add(reading)):
            remedy = f"Set odometry.axes to {axes}." if axes != "other" else "See odometry.axes."
            warning = f"The odometry's z axis is not up: the robot turns about another. The map will be wrong. {remedy}"
            self.report.fault("axes", warning)
        if self.settings.odometry.yaw_unit == "auto" and "degrees" not in self.report.faults:
            self._yaw_unit.add(reading)
            if self.report.counts.odometry > _LEAST_YAWS and self._yaw_unit.is_degrees:
                warning = (
                    "The odometry's yaw looks like degrees. The map will be wrong. Set odometry.yaw_unit to degrees."
                )
                self.report.fault("degrees", warning)

    def _begin(self, reading: OdometryReading) -> Odometer:
        self.odometer = Odometer.starting_at(reading)
        self._clocks.follow(reading)
        self._queue_keyframe(Keyframe(self.odometer.keyframe, np.zeros((3, 3)), self._first_hint))
        self._first_hint = None
        self._place_early(self.odometer)
        return self.odometer

    def _take_steps(self, odometer: Odometer, steps: Iterable[tuple[OdometryReading, Step]]) -> None:
        for reading, step in steps:
            if step is Step.CLOCK_BACK and not odometer.continuity.period and self.backlog.keyframes:
                # Only the very first stamp was off, as when a clock that starts at 0 is taken for none.
                self._first_hint = self.backlog.keyframes[-1].hint
                self.backlog.keyframes.clear()
                odometer = self._begin(reading)
                continue
            if step is Step.CLOCK_BACK:
                seconds = odometer.track.now.stamp - reading.stamp
                self.report.warn(f"Odometry's clock went back {seconds:.1f} s, which ends this run.")
                self.clock_went_back = True
                return
            if step is Step.RESET:
                self._bridge_reset(odometer, reading)
            else:
                odometer.move(reading, self.settings)
            if self._first_hint or odometer.needs_keyframe(
                self._keyframe_distance, self.settings, self.noise, self._range_sigma
            ):
                self._queue_keyframe(odometer.cut_keyframe(self.settings, self._first_hint))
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
        odometer.bridge_reset(reading, self.settings, self._thinning.typical_distance or 30.0)
        self._queue_keyframe(odometer.cut_keyframe(self.settings))
        self._forget_positions()

    def _forget_positions(self) -> None:
        self._thinning.forget_positions()
        self.averaging.forget_positions()

    def _queue_keyframe(self, keyframe: Keyframe) -> None:
        if keyframe.hint:
            self._forget_positions()
            self.backlog.keyframes = [replace(earlier, hint=None) for earlier in self.backlog.keyframes]
        self.backlog.keyframes.append(keyframe)
        self.backlog.shed(self.report)

    def _checked(self, reading: RangeReading) -> RangeReading | None:
        """In metres, on odometry's clock, and with a sigma unless that is to be learned."""
        settings, stamp = self.settings.range, self._clocks.stamp_of(reading, self.settings.range.time_offset)
        distance = settings.scale * float(reading.distance) + settings.offset
        if not (0 < reading.distance < math.inf and abs(stamp) < _LATEST_STAMP):
            self.report.drop("range_invalid")
        elif distance > settings.maximum:
            warning = f"A range of {distance:.6g} m is beyond range.maximum. If it is not in metres, set range.scale."
            self.report.drop("range_too_long", warning)
        else:
            least, most = _SIGMA_LIMITS
            common = 0.0 if is_learned(settings.sigma) else settings.sigma
            sigma = max(float(reading.sigma), least) if 0 < reading.sigma < most else common
            return replace(reading, stamp=stamp, distance=distance, sigma=sigma)
        return None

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
        found = odometer.at(reading.stamp)
        if found is None:
            self.report.drop("range_late")
            return
        at, gap_sigma = found
        if gap_sigma > 2 * (reading.sigma or self._range_sigma):
            self.report.drop("range_without_odometry")
            return
        named = (reading.beacon_id,) if reading.beacon_id else tuple(filter(None, reading.candidate_ids))
        place = self.tags.place_of(reading, self.settings)
        if place is None and reading.beacon_id in self.roster.heard:
            self.tags.note_unplaced(reading.tag, reading.beacon_id)
        tag = _on_track(at, lever_at(at, place, self.settings, odometer.has_climbed))
        observation = Observation(at, named, reading.distance, reading.sigma, tag, reading.arrival, gap_sigma, place)
        self._thinning.note(reading.distance)
        for each in self._past_probation(observation, self.roster.is_new(reading.beacon_id)):
            if beacon_ids := self.roster.targets_of(each.beacon_ids, self.report):
                # An earlier range was shown as a ring when it came, so its wait is no latency.
                self._take(each._replace(beacon_ids=beacon_ids, arrival=each.arrival if each is observation else None))

    def _past_probation(self, observation: Observation, is_new: bool) -> list[Observation]:
        """The ranges that may go on: none, or this one after the first of each id that it confirms."""

        def agrees(first: Observation) -> bool:
            return self._echo(observation).agrees_with(self._echo(first))

        def is_vouched_for(first: Observation) -> bool:
            return first.beacon_ids[0] in observation.beacon_ids if observation.beacon_ids else agrees(first)

        if is_new:
            return self.probation.hear(observation, agrees)
        return [*self.probation.release(is_vouched_for), observation]

    def _take(self, observation: Observation) -> None:
        at, beacon_ids, distance, sigma, tag, arrival, gap_sigma, place = observation
        self.probation.pass_time(observation)
        self.unchecked.append(observation)
        if cause := self.exclusions.cause(beacon_ids, distance):
            self.report.drop(cause)
            return
        settings, echo = self.settings.range, self._echo(observation)
        spacing = settings.spacing or self._keyframe_distance
        link = Link(beacon_ids, place)
        if may_average := len(beacon_ids) == 1 and not gap_sigma:
            self.averaging.add(link, Sample(at, tag, distance), spacing)
        if not self._thinning.wants(echo, link, spacing, drop_spikes=settings.outlier_probability > 0):
            return
        typical = self._thinning.typical_distance or distance
        placed = PlacedRange(at, beacon_ids, distance, sigma, typical, arrival, gap_sigma, tag_place=place)
        if may_average:
            placed = replace(placed, **vars(self.averaging.take(link, spacing)))
            self.report.counts.ranges_averaged += placed.count - 1
        self.backlog.ranges.append(placed)
        self.backlog.shed(self.report)

    def _echo(self, observation: Observation) -> Echo:
        sigma = math.hypot(observation.sigma or self._range_sigma, observation.gap_sigma)
        return Echo(observation.tag, observation.distance, sigma)


def _on_track(at: Waypoint, lever: Point) -> Point:
    (x, y, yaw), (ahead, left, up) = at.pose.tolist(), lever
    tag = complex(x, y) + complex(ahead, left) * complex(math.cos(yaw), math.sin(yaw))
    return tag.real, tag.imag, at.height + up
