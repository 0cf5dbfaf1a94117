"""Readings in, a map out: the front end and the solver together, as the node and `nfisam solve` use them."""

import math
import threading
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from pathlib import Path

import numpy as np

from nfisam_ros.errors import InputError
from nfisam_ros.estimate import Estimate, Robot
from nfisam_ros.frontend.backlog import MOST_KEYFRAMES, MOST_RANGES, Backlog, Keyframe
from nfisam_ros.frontend.chain import Chain, Extension, UsedRange, can_begin
from nfisam_ros.frontend.following import follow_mode
from nfisam_ros.frontend.intake import Intake
from nfisam_ros.frontend.latents import altitude_of
from nfisam_ros.frontend.measurements import OdometryReading, RangeReading
from nfisam_ros.frontend.noise import Noise
from nfisam_ros.frontend.replay import interleave
from nfisam_ros.frontend.report import Counts
from nfisam_ros.frontend.roster import Roster, any_surveyed, beacon_variable
from nfisam_ros.graph.factors import Prior
from nfisam_ros.graph.mounting import Mounting
from nfisam_ros.graph.variables import Array, Pose, Scalar
from nfisam_ros.inference.kernels.threads import single_threaded
from nfisam_ros.inference.solver import Solver
from nfisam_ros.inference.trajectory import Trajectory
from nfisam_ros.io.beacon_map import known_beacons, mapped_beacons, write_beacon_map
from nfisam_ros.io.carried_values import read_carried_values, values_to_carry
from nfisam_ros.io.checkpoint import Progress, read_checkpoint, write_checkpoint
from nfisam_ros.learning.record import Learner, Record, Solution
from nfisam_ros.learning.sensors import Sensors
from nfisam_ros.settings import Settings

_REFRESHED_CLIQUES = 12
"""Of the old path, in each update."""
_SHOWN_POSES = 4
_SHOWN_AMBIGUOUS = 8


class Mapper:
    """`update`, `save` and `replay` do the slow work. Any thread may call the rest, which never waits for them."""

    def __init__(self, settings: Settings | None = None) -> None:
        settings = settings or Settings()
        self.settings, self._carried = read_carried_values(settings)
        self.estimate: Estimate | None = None
        self._roster = Roster(known_beacons(self.settings.beacons), self.settings.beacons.map_unlisted)
        self._intake, self._intake_lock = Intake(self.settings, self._roster), threading.Lock()
        self._solver, self._solver_lock = Solver(self.settings), threading.Lock()
        self._chain, self._trajectory = Chain(), Trajectory()
        self._record, self._noise = Record(), Noise()
        self._stamps: dict[Pose, float] = {}
        self._tilts: dict[Pose, tuple[float, float]] = {}
        self._failures = 0
        self._saved_digest, self._save_lock = b"", threading.Lock()

    def add_odometry(self, reading: OdometryReading) -> None:
        with self._intake_lock:
            self._intake.add_odometry(reading)

    def add_range(self, reading: RangeReading) -> None:
        with self._intake_lock:
            self._intake.add_range(reading)

    def set_initial_pose(self, pose: Array, covariance: Array) -> None:
        """The robot is here now. If the estimate has it elsewhere, the estimate gives way."""
        estimate = self.estimate
        with self._intake_lock:
            if estimate and not any_surveyed(self._roster.listed) and len(estimate.unresolved) == len(estimate.beacons):
                self._intake.report.warn("The initial pose is ignored: there is no map to be in yet. Use start.pose.")
            else:
                self._intake.set_initial_pose(pose, covariance)

    def apply(self, settings: Settings) -> None:
        """Take the values of the settings that are described as live, for the readings to come."""
        live = {name: value for name, value in settings.held().items() if Settings.describe()[name].live}
        with self._intake_lock:
            self.settings = self._intake.settings = self.settings.with_values(live).starting_from(self._carried)

    @property
    def waiting_poses(self) -> int:
        return len(self._intake.backlog.keyframes)

    @property
    def waiting_ranges(self) -> int:
        return len(self._intake.backlog.ranges)

    @property
    def has_work(self) -> bool:
        with self._intake_lock:
            return self._is_ready(self._intake.backlog)

    @property
    def clock_went_back(self) -> bool:
        """The run is over and takes no more input. Flush it, save it and begin with a new mapper."""
        return self._intake.clock_went_back

    @property
    def device(self) -> str:
        return self._solver.device

    def counts(self) -> Counts:
        with self._intake_lock:
            return self._intake.report.counts.copy()

    def drain_warnings(self) -> list[str]:
        with self._intake_lock:
            warnings, self._intake.report.warnings = self._intake.report.warnings, []
        return warnings

    def robot(self) -> Robot | None:
        """The latest estimate carried forward by odometry. None until there are both."""
        estimate = self.estimate
        with self._intake_lock:
            odometer = self._intake.odometer
            if estimate is None or odometer is None or not odometer.recent or odometer.track.now.stamp <= 0:
                return None
            now, reading = odometer.track.now, odometer.continuity.last
        return estimate.robot_at(now, reading.pose, reading.height)

    def update(self, flush: bool = False) -> Estimate | None:
        """Solve all that is waiting; None if that is nothing. `flush` says that the input has ended.

        If the solver raises, the batch waits for the next call, which runs on the CPU. After two failures in a row
        it goes without its ranges.
        """
        with self._solver_lock:
            batch = self._take(flush)
            if batch is None:
                if not flush or self.estimate is None:
                    return None
                return self._publish((), whole_path=True)
            try:
                drift = self.estimate.drift if self.estimate else {}
                batch = self._learn(batch, drift)
                detached = frozenset(filter(self._contradicts, batch.keyframes))
                extension = Extension(self._chain, self.settings, self._roster.listed, self._noise, drift)
                extension.add(batch, detached.__contains__)
                posterior = self._solver.update(extension.factors)
            except BaseException:
                self._put_back(batch)
                raise
            self._chain, self._record, self._failures = extension.chain, self._record.plus(batch, detached), 0
            self._tilts |= extension.tilts
            self._stamps |= extension.stamps
            with self._intake_lock:
                report = self._intake.report
                report.counts.ranges_used += len(extension.ranges)
                report.drop("range_late", count=len(batch.ranges) - len(extension.ranges))
                for event in posterior.events:
                    report.warn(f"{event.message[0].upper()}{event.message[1:]}.")
            return self._publish(extension.ranges, whole_path=flush)

    def replay(
        self, odometry: Sequence[OdometryReading], ranges: Sequence[RangeReading], poses_per_update: int = 5
    ) -> Iterator[Estimate]:
        """Play a recording to its end, or to where its clock goes back, and yield each update's estimate."""
        most_poses = min(poses_per_update, MOST_KEYFRAMES * 9 // 10)
        for readings in interleave(odometry, ranges, self._reached):
            for reading in readings:
                if isinstance(reading, OdometryReading):
                    self.add_odometry(reading)
                else:
                    self.add_range(reading)
                if self.waiting_ranges >= MOST_RANGES * 9 // 10 and (estimate := self.update()):
                    yield estimate
            first_stamp_confirmed = self._intake.report.counts.odometry > 2
            if self.waiting_poses >= most_poses and first_stamp_confirmed and (estimate := self.update()):
                yield estimate
        if estimate := self.update(flush=True):
            yield estimate
        elif self._intake.odometer is None:
            raise InputError("there is no usable odometry")
        else:
            heard, listed = (", ".join(ids) or "none" for ids in (self._roster.heard, self._roster.listed))
            raise InputError(f"no range ties the robot to a surveyed beacon ({listed}); the ids in use are: {heard}")

    def export_map(self, path: str | Path) -> int:
        """Write the file that `beacons.file` reads. Returns how many beacons have a position in it."""
        estimate = self.estimate
        beacons = mapped_beacons(estimate, self._roster.listed)
        learned = self._carried | (estimate.calibration if estimate else {})
        write_beacon_map(beacons, Path(path), values_to_carry(self.settings, learned))
        return sum(beacon.position is not None for beacon in beacons.values())

    def save(self, path: str | Path) -> None:
        """Write a checkpoint, atomically. A file that is not a readable checkpoint is not overwritten."""
        with self._save_lock:
            # Updates wait only for these copies, and not for the encoding or the disk.
            with self._solver_lock, self._intake_lock:
                intake, solver = self._intake, self._solver.copy()
                progress = Progress(
                    intake.odometer and intake.odometer.to_resume_from(),
                    Backlog() + intake.backlog,
                    intake.report.counts.copy(),
                    list(self._roster.heard),
                    self._chain,
                    dict(self._stamps),
                    dict(self._trajectory.poses),
                    self._noise,
                    self._record,
                    dict(self._tilts),
                    dict(self._trajectory.altitudes),
                )
            self._saved_digest = write_checkpoint(Path(path), progress, solver, self._saved_digest)

    @classmethod
    def load(cls, path: str | Path, settings: Settings | None = None) -> "Mapper":
        """Go on from a checkpoint. Odometry may have gone on meanwhile, or have restarted."""
        mapper = cls(settings)
        progress, mapper._solver = read_checkpoint(Path(path), mapper.settings)
        intake = mapper._intake
        intake.odometer, intake.backlog, intake.report.counts = progress.odometer, progress.backlog, progress.counts
        mapper._roster.heard, mapper._chain = progress.beacon_ids, progress.chain
        mapper._stamps, mapper._trajectory.poses = progress.stamps, progress.poses
        mapper._tilts, mapper._trajectory.altitudes = progress.tilts, progress.altitudes
        mapper._noise = intake.noise = progress.noise
        intake.averaging.white_variance = progress.noise.white_variance
        if progress.record is None:
            # Before the sensors were learned, beacons had no variables of their own.
            mapped = mapper._solver.posterior.recent
            bare = {each: Mounting() for each in progress.beacon_ids if beacon_variable(each) in mapped}
            mapper._chain = replace(progress.chain, mountings=bare)
        mapper._record = progress.record or Record.after(mapper._chain)
        if progress.chain.length:
            mapper._publish((), whole_path=False)
        return mapper

    def _reached(self) -> float:
        odometer = self._intake.odometer
        return odometer.track.now.stamp - self.settings.range.time_offset if odometer and odometer.recent else -math.inf

    def _is_ready(self, backlog: Backlog) -> bool:
        if self._chain.length:
            return bool(backlog.keyframes or backlog.ranges)
        return can_begin(backlog, self.settings, self._roster.listed)

    def _take(self, flush: bool) -> Backlog | None:
        with self._intake_lock:
            if flush:
                self._intake.flush()
            if not self._is_ready(self._intake.backlog):
                return None
            batch, self._intake.backlog = self._intake.backlog, Backlog()
            return batch

    def _learn(self, batch: Backlog, drift: Mapping[Scalar, float]) -> Backlog:
        before = Solution(self._solver, self._chain, self._noise, self._record)
        learner = Learner(self.settings, self._roster.listed, drift)
        try:
            after, batch = learner.before_batch(before, batch, self._intake.averaging.white_variance)
        except Exception as error:  # The same record would fail again, and the map can do without one round.
            after = learner.until_next_round(before)
            with self._intake_lock:
                self._intake.report.warn(f"A round of learning failed and was left out: {error!r}.")
        # Only a whole run can be traced again: poses beyond the lag live on in the trajectory alone.
        if after.solver is not before.solver and learner.is_whole(before):
            self._trajectory = Trajectory()
        self._solver, self._chain, self._record, self._noise = after.solver, after.chain, after.record, after.noise
        self._tilts |= after.tilts
        self._intake.noise = after.noise
        return batch

    def _put_back(self, batch: Backlog) -> None:
        self._solver.use_cpu()
        self._failures += 1
        with self._intake_lock:
            intake = self._intake
            if self._failures > 1:
                intake.report.drop("range_solver_failure", count=len(batch.ranges))
                batch = replace(batch, ranges=[])
            intake.backlog = batch + intake.backlog
            intake.backlog.shed(intake.report)

    def _contradicts(self, keyframe: Keyframe) -> bool:
        """Whether next to no particle is where the user says that the robot is."""
        if self.estimate is None or keyframe.hint is None:
            return False
        particles, pose = self.estimate.robot_at(keyframe.at, np.zeros(3)).particles(), Pose("hinted")
        prior = Prior(pose, keyframe.hint.pose, keyframe.hint.covariance + 1e-6 * np.eye(3))
        return bool(np.mean(prior.log_density({pose: particles}) > prior.log_peak - 6.0) < 0.01)

    @single_threaded
    def _publish(self, ranges: Sequence[UsedRange], whole_path: bool) -> Estimate:
        posterior, before, (pose, waypoint) = self._solver.posterior, self.estimate, self._chain.ends[-1]
        samples = posterior.recent[pose]
        mode = follow_mode(samples, before.robot_at(waypoint, np.zeros(3)).pose if before else None)
        rows = mode.rows if len(mode.rows) < len(samples) else None
        self._trajectory.refresh(posterior, rows, None if whole_path else _REFRESHED_CLIQUES)
        self._thin_old_path()
        with self._intake_lock:
            beacons = {beacon_id: beacon_variable(beacon_id) for beacon_id in self._roster.heard}
        self.estimate = Estimate(
            posterior,
            pose,
            mode,
            dict(self._stamps),
            {beacon_id: beacon for beacon_id, beacon in beacons.items() if beacon in posterior.recent},
            tuple(ranges),
            self._latest([*(before.latest_ranges if before else ()), *ranges]),
            waypoint,
            dict(self._trajectory.poses),
            Sensors(self.settings, self._roster.listed, self._noise, self._chain),
            dict(self._tilts),
            dict(self._trajectory.altitudes),
        )
        return self.estimate

    def _latest(self, ranges: list[UsedRange]) -> tuple[UsedRange, ...]:
        recent, poses = self._solver.posterior.recent.keys(), {pose for pose, _ in self._chain.ends[-_SHOWN_POSES:]}
        shown = [used for used in ranges if used.factor.observer in poses and recent >= set(used.factor.variables)]
        newest = {used.beacon_ids: used for used in shown if len(used.beacon_ids) == 1}
        return *newest.values(), *[used for used in shown if len(used.beacon_ids) > 1][-_SHOWN_AMBIGUOUS:]

    def _thin_old_path(self) -> None:
        """Poses that have left the lag keep their last estimate, until there are more than `keyframe.history`."""
        solver, history = self.settings.solver, self.settings.keyframe.history
        in_solver = solver.lag_poses + solver.max_root_poses + solver.clique_poses
        if not solver.lag_poses or len(self._stamps) - in_solver <= 1.05 * history:
            return
        old = list(self._stamps)[:-in_solver]
        numbers = np.array([int(pose[1:]) for pose in old])
        gaps_if_dropped = numbers[2::2] - numbers[:-2:2]
        for index in 1 + 2 * np.argsort(gaps_if_dropped, kind="stable")[: len(old) - history]:
            del self._stamps[old[index]]
        self._trajectory.poses = {pose: value for pose, value in self._trajectory.poses.items() if pose in self._stamps}
        self._tilts = {pose: tilt for pose, tilt in self._tilts.items() if pose in self._stamps}
        altitudes = self._trajectory.altitudes
        self._trajectory.altitudes = {z: altitudes[z] for z in map(altitude_of, self._tilts) if z in altitudes}
