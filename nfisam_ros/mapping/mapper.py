"""Readings in, a map out: the front end and the solver together, as the node and `nfisam solve` use them."""

import math
import threading
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import replace
from pathlib import Path

import numpy as np

from nfisam_ros.errors import InputError
from nfisam_ros.frontend.averaging import Point
from nfisam_ros.frontend.backlog import MOST_KEYFRAMES, MOST_RANGES, Backlog, Keyframe, Observation
from nfisam_ros.frontend.chain import UsedRange
from nfisam_ros.frontend.following import follow_mode
from nfisam_ros.frontend.intake import Intake
from nfisam_ros.frontend.latents import scale_is_loose
from nfisam_ros.frontend.measurements import OdometryReading, RangeReading
from nfisam_ros.frontend.probation import ring_of
from nfisam_ros.frontend.replay import interleave
from nfisam_ros.frontend.report import Counts
from nfisam_ros.frontend.roster import Roster, any_surveyed, beacon_variable
from nfisam_ros.graph.factors import Prior
from nfisam_ros.graph.variables import Array, Pose
from nfisam_ros.inference.kernels.threads import single_threaded
from nfisam_ros.inference.modes import Mode
from nfisam_ros.inference.posterior import Posterior
from nfisam_ros.inference.solver import Solver
from nfisam_ros.inference.update.recovery import Event
from nfisam_ros.io.beacon_map import known_beacons, write_beacon_map
from nfisam_ros.io.carried_values import read_carried_values, values_to_carry
from nfisam_ros.mapping.checkpoint import Progress, SavedSettings, read_checkpoint, write_checkpoint
from nfisam_ros.mapping.estimate import Estimate, Robot
from nfisam_ros.mapping.export import mapped_beacons
from nfisam_ros.mapping.integrity.findings import Remedy, Repair
from nfisam_ros.mapping.integrity.monitor import Monitor
from nfisam_ros.mapping.integrity.view import View
from nfisam_ros.mapping.resuming.refusal import Refusal
from nfisam_ros.mapping.resuming.resumption import Resumption
from nfisam_ros.mapping.smoother import Outcome, Smoother
from nfisam_ros.settings import Settings

_REFRESHED_CLIQUES = 12
"""Of the old path, in each update."""
_SHOWN_POSES = 4
_SHOWN_AMBIGUOUS = 8
_SHOWN_RINGS = 64
_STANDING_SECONDS = 1.0
"""A replay updates this often while the robot stands, so that its ranges are checked."""
_LOST_REACH = 1.5
"""A lost robot's place is uncertain by so many times the most that a range has missed."""


class Mapper:
    """`update`, `save` and `replay` do the slow work. Any thread may call the rest, which never waits for them."""

    def __init__(self, settings: Settings | None = None) -> None:
        settings = settings or Settings()
        self.settings, self._carried = read_carried_values(settings)
        self.estimate: Estimate | None = None
        warnings: list[str] = []
        self._roster = Roster(known_beacons(self.settings.beacons, warnings.append), self.settings.beacons.map_unlisted)
        self._intake, self._intake_lock = Intake(self.settings, self._roster), threading.Lock()
        self._intake.report.warnings += warnings
        if scale_is_loose(self.settings, self._roster.listed):
            self._intake.report.warn(
                "The survey is too coarse to learn the scales of both the ranges and odometry, and the map may come "
                "out too large. Set odometry.scale, or set range.scale and turn range.estimate_scale off."
            )
        self._smoother, self._solver_lock = Smoother.empty(self.settings, self._roster.listed), threading.Lock()
        self._monitor, self._failures = Monitor(), 0
        self._rings: list[Observation] = []
        """The first ranges of the new ids that the estimate shows."""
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
            if estimate and not self._has_map(estimate):
                self._intake.report.warn("The initial pose is ignored: there is no map to be in yet. Use start.pose.")
            else:
                self._intake.set_initial_pose(pose, covariance)

    def forget_pose(self) -> None:
        """The robot may be anywhere on the map, which is kept. The ranges to come place it anew."""
        estimate = self.estimate
        with self._intake_lock:
            if estimate and self._has_map(estimate):
                places = [known.position for known in self._roster.listed.values() if known.position]
                places += [(x, y) for x, y, _ in estimate.path[1]]
                span = math.hypot(*np.ptp(places, axis=0)) + (self._intake.typical_distance or 0.0)
                self._intake.lose_track(span)
                self._intake.report.warn("The robot's pose is given up, as asked, and will be found from the ranges.")
            else:
                self._intake.report.warn("The robot's pose is kept: there is no map to find it in yet.")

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
            return self._smoother.can_take(self._intake.backlog) or self._has_other_rings()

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

    def tag_places(self) -> dict[str, Point]:
        """Of the tags that have been heard and have a place of their own."""
        with self._intake_lock:
            return dict(self._intake.tags.placed)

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

    @single_threaded
    def update(self, flush: bool = False) -> Estimate | None:
        """Solve and check all that is waiting; None if that changes nothing. `flush` says that the input has ended.

        If the solver raises, the batch waits for the next call, which runs on the CPU. After two failures in a row
        it goes without its ranges.
        """
        with self._solver_lock:
            has_solved = self._solve(flush)
            if not self._smoother.solution.chain.length:
                return None
            with self._intake_lock:
                is_new = has_solved or flush or self._has_other_rings()
            mode = self._trace(whole_path=flush) if has_solved or flush else None
            outcome = self._take_outcome()
            if outcome.events or self._monitor.is_due(flush):
                repairs = self._check(outcome.events)
                if repairs and self._repair(repairs):
                    outcome, mode, is_new = self._replayed(outcome), self._trace(whole_path=True), True
                with self._intake_lock:
                    self._intake.report.adopt(self._monitor.report)
                    self._intake.exclusions.is_lost = self._monitor.is_lost
            if is_new or self.estimate is None or self._monitor.health != self.estimate.health:
                return self._publish(outcome.ranges, mode)
            return None

    def replay(
        self, odometry: Sequence[OdometryReading], ranges: Sequence[RangeReading], poses_per_update: int = 5
    ) -> Iterator[Estimate]:
        """Play a recording to its end, or to where its clock goes back, and yield each update's estimate."""
        most_poses = min(poses_per_update, MOST_KEYFRAMES * 9 // 10)
        updated_at = -math.inf
        for readings in interleave(odometry, ranges, self._reached):
            for reading in readings:
                if isinstance(reading, OdometryReading):
                    self.add_odometry(reading)
                else:
                    self.add_range(reading)
                if self.waiting_ranges >= MOST_RANGES * 9 // 10 and (estimate := self.update()):
                    yield estimate
            first_stamp_confirmed = self._intake.report.counts.odometry > 2
            is_standing = self._intake.standing_seconds(updated_at) >= _STANDING_SECONDS
            if (self.waiting_poses >= most_poses or is_standing) and first_stamp_confirmed:
                updated_at = self._reached() + self.settings.range.time_offset
                if estimate := self.update():
                    yield estimate
        if estimate := self.update(flush=True):
            yield estimate
        elif self._intake.odometer is None:
            raise InputError("there is no usable odometry")
        else:
            heard, listed = (", ".join(ids) or "none" for ids in (self._roster.heard, self._roster.listed))
            raise InputError(f"no range ties the robot to a surveyed beacon ({listed}); the ids in use are: {heard}")

    def export_map(self, path: str | Path, notes: Iterable[str] = ()) -> int:
        """Write the file that `beacons.file` reads. Returns how many beacons have a position in it."""
        estimate = self.estimate
        beacons = mapped_beacons(estimate, self._roster.listed)
        learned = self._carried | (estimate.calibration if estimate else {})
        warnings = [f"Warning: {fault}" for fault in estimate.health.faults] if estimate else []
        write_beacon_map(beacons, Path(path), values_to_carry(self.settings, learned), [*warnings, *notes])
        return sum(beacon.position is not None for beacon in beacons.values())

    def save(self, path: str | Path) -> None:
        """Write a checkpoint, atomically. A file that is not a readable checkpoint is not overwritten."""
        with self._save_lock:
            # Updates wait only for these copies, and not for the encoding or the disk.
            with self._solver_lock, self._intake_lock:
                intake, solution, path_so_far = self._intake, self._smoother.solution.copy(), self._smoother.path
                progress = Progress(
                    intake.odometer and intake.odometer.to_resume_from(),
                    Backlog() + intake.backlog,
                    intake.report.counts.copy(),
                    list(self._roster.heard),
                    solution.chain,
                    dict(path_so_far.stamps),
                    dict(path_so_far.trajectory.poses),
                    solution.noise,
                    solution.record,
                    dict(path_so_far.tilts),
                    dict(path_so_far.trajectory.altitudes),
                    SavedSettings.of(self.settings, self._roster.listed),
                )
            self._saved_digest = write_checkpoint(Path(path), progress, solution.solver, self._saved_digest)

    @classmethod
    def load(cls, path: str | Path, settings: Settings | None = None) -> "Mapper":
        """Go on from a checkpoint. Odometry may have gone on meanwhile, or have restarted.

        Each way in which the settings differ from the checkpoint's own is applied, or refused with an `InputError`.
        Without any, its own hold.
        """
        mapper = cls(settings)
        progress, solver = read_checkpoint(Path(path), mapper.settings)
        listed = dict(mapper._roster.listed)
        if settings is None and progress.made:
            mapper.settings, listed = replace(progress.made.settings, device="auto"), progress.made.listed
        try:
            resumption = Resumption.of(progress, solver, mapper.settings, listed)
        except Refusal as error:
            raise InputError(f"the checkpoint {path} cannot be resumed: {error}") from None
        mapper._smoother, intake = resumption.smoother, mapper._intake
        mapper.settings = intake.settings = solver.settings = mapper._smoother.solution.solver.settings = (
            mapper._smoother.settings
        )
        mapper._roster.listed, mapper._roster.heard = mapper._smoother.listed, resumption.heard
        intake.odometer, intake.backlog, intake.report.counts = progress.odometer, resumption.backlog, progress.counts
        intake.noise, intake.averaging.white_variance = progress.noise, progress.noise.white_variance
        intake.report.warnings += resumption.warnings
        mapper._monitor.recall(mapper._smoother.solution.chain.rejected_entries, mapper._roster.listed)
        intake.report.adopt(mapper._monitor.report)
        if progress.chain.length:
            mapper._publish((), mapper._trace(whole_path=False))
        return mapper

    @property
    def _solver(self) -> Solver:
        return self._smoother.solution.solver

    def _has_map(self, estimate: Estimate) -> bool:
        return any_surveyed(self._roster.listed) or len(estimate.unresolved) < len(estimate.beacons)

    def _reached(self) -> float:
        odometer = self._intake.odometer
        return odometer.track.now.stamp - self.settings.range.time_offset if odometer and odometer.recent else -math.inf

    def _has_other_rings(self) -> bool:
        return self.estimate is not None and list(map(id, self._waiting_rings())) != list(map(id, self._rings))

    def _waiting_rings(self) -> list[Observation]:
        return self._intake.probation.observations[-_SHOWN_RINGS:] if self._roster.map_unlisted else []

    def _solve(self, flush: bool) -> bool:
        """Returns whether there was anything to solve."""
        intake, smoother = self._intake, self._smoother
        with self._intake_lock:
            if flush:
                intake.flush()
            smoother.settings, smoother.white_variance = self.settings, intake.averaging.white_variance
            batch = intake.backlog if smoother.can_take(intake.backlog) else None
            if batch or smoother.solution.chain.length:
                self._monitor.receive(intake.unchecked, intake.report.faults)
                intake.backlog = Backlog()
                intake.unchecked.clear()
        if batch is None:
            return False
        try:
            smoother.extend(batch, self._contradicts)
        except BaseException:
            self._put_back(batch)
            raise
        self._failures = 0
        return True

    def _take_outcome(self, is_counted: bool = True) -> Outcome:
        outcome, self._smoother.outcome = self._smoother.outcome, Outcome()
        with self._intake_lock:
            report, self._intake.noise = self._intake.report, self._smoother.solution.noise
            if is_counted:
                report.counts.ranges_used += len(outcome.ranges)
                report.drop("range_late", count=outcome.late_ranges)
            for warning in outcome.warnings:
                report.warn(warning)
        return outcome

    def _check(self, events: Sequence[Event]) -> list[Repair]:
        smoother = self._smoother
        with self._intake_lock:
            typical_distance = max(self._intake.typical_distance or 0.0, 1.0)
        posterior, trajectory = self._solver.posterior, smoother.path.trajectory
        view = View(posterior, smoother.sensors, trajectory, smoother.white_variance, typical_distance, smoother.listed)
        try:
            return self._monitor.check(view, events)
        except Exception as error:  # The estimate is still worth publishing.
            self._monitor.report.warn_once(
                type(error).__name__, f"A check of the fit failed and was left out: {error!r}."
            )
            return []

    def _repair(self, repairs: Sequence[Repair]) -> bool:
        """Returns whether the run was solved again. If that fails, the repairs still hold for the ranges to come."""
        lost = next((repair for repair in repairs if repair.remedy is Remedy.RELOCALISE), None)
        with self._intake_lock:
            for repair in repairs:
                _exclude(self._intake, repair)
        if not (repairs := [repair for repair in repairs if repair.remedy is not Remedy.READMIT]):
            return False
        try:
            smoother, waiting = self._smoother.repaired(repairs)
            if lost and smoother.has_nothing_to_lose:
                smoother, waiting = smoother.repaired([replace(lost, since=0)])
                self._monitor.report.warn("There was no map yet to find it in, so the run begins again from here.")
        except Exception as error:  # The estimate that there is can go on, with the suspect named.
            self._monitor.report.warn(f"The latest poses could not be solved again: {error!r}.")
            return False
        with self._intake_lock:
            if lost:
                self._intake.exclusions.is_lost = False
                self._intake.lose_track(_LOST_REACH * lost.metres)
            self._smoother, self._intake.backlog = smoother, waiting + self._intake.backlog
        self._solve(flush=False)
        return bool(self._smoother.solution.chain.length)

    def _replayed(self, first: Outcome) -> Outcome:
        """The ranges of a repair are on new factors. Those that were published before have no latency."""
        outcome, arrivals = self._take_outcome(is_counted=False), {used.arrival for used in first.ranges}
        outcome.ranges = [used if used.arrival in arrivals else replace(used, arrival=None) for used in outcome.ranges]
        return outcome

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

    def _trace(self, whole_path: bool) -> Mode:
        """Bring the path up to date. Returns the mode of the newest pose that it follows."""
        smoother, before = self._smoother, self.estimate
        posterior, (pose, waypoint) = self._solver.posterior, smoother.solution.chain.ends[-1]
        samples = posterior.recent[pose]
        mode = follow_mode(samples, before.robot_at(waypoint, np.zeros(3)).pose if before else None)
        rows = mode.rows if len(mode.rows) < len(samples) else None
        smoother.path.trajectory.refresh(posterior, rows, None if whole_path else _REFRESHED_CLIQUES)
        smoother.path = smoother.path.thinned(self.settings)
        return mode

    def _publish(self, ranges: Sequence[UsedRange], mode: Mode | None) -> Estimate:
        """Without a mode, the solver is as it was for the last estimate."""
        before, path, sensors = self.estimate, self._smoother.path, self._smoother.sensors
        (pose, waypoint), shown = sensors.chain.ends[-1], set(map(id, self._rings))
        with self._intake_lock:
            waiting, heard = self._waiting_rings(), list(self._roster.heard)
        sigma = sensors.noise.reading_sigma(self.settings, 0.0)
        rings = [ring_of(each, sensors.chain, self.settings, sigma) for each in waiting]
        ranges = [*ranges, *(ring for ring, each in zip(rings, waiting, strict=True) if id(each) not in shown)]
        posterior = self._solver.posterior
        if before and mode is None and list(map(id, waiting)) == list(map(id, self._rings)):
            posterior = before.posterior
        elif rings:
            posterior = posterior.with_rings([ring.factor for ring in rings])
        beacons = {each: beacon_variable(each) for each in (*heard, *(ring.beacon_ids[0] for ring in rings))}
        earlier = (
            [used for used in before.latest_ranges if used.beacon_ids[0] not in before.unconfirmed] if before else []
        )
        self._rings, self.estimate = (
            waiting,
            Estimate(
                posterior,
                pose,
                mode or (before.mode if before else self._trace(whole_path=False)),
                dict(path.stamps),
                {beacon_id: beacon for beacon_id, beacon in beacons.items() if beacon in posterior.recent},
                tuple(ranges),
                self._latest([*earlier, *ranges, *rings], posterior),
                waypoint,
                dict(path.trajectory.poses),
                sensors,
                dict(path.tilts),
                dict(path.trajectory.altitudes),
                self._monitor.health,
                frozenset(ring.beacon_ids[0] for ring in rings),
            ),
        )
        return self.estimate

    def _latest(self, ranges: list[UsedRange], posterior: Posterior) -> tuple[UsedRange, ...]:
        recent, ends = posterior.recent.keys(), self._smoother.solution.chain.ends
        poses = {pose for pose, _ in ends[-_SHOWN_POSES:]}
        shown = [used for used in ranges if used.factor.observer in poses and recent >= set(used.factor.variables)]
        newest = {used.beacon_ids: used for used in shown if len(used.beacon_ids) == 1}
        return *newest.values(), *[used for used in shown if len(used.beacon_ids) > 1][-_SHOWN_AMBIGUOUS:]


def _exclude(intake: Intake, repair: Repair) -> None:
    exclusions, beacon_id = intake.exclusions, repair.beacon_id
    if repair.remedy in (Remedy.SILENCE, Remedy.FORGET):
        exclusions.silenced.add(beacon_id)
        intake.backlog.ranges = [placed for placed in intake.backlog.ranges if placed.beacon_ids != (beacon_id,)]
    elif repair.remedy in (Remedy.READMIT, Remedy.REMAP):
        exclusions.silenced.discard(beacon_id)
    elif repair.remedy is Remedy.UNFREEZE:
        exclusions.prone_to_freeze[beacon_id] = repair.metres
