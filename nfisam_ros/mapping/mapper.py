"""Readings in, a map out: the front end and the solver together, as the node and `nfisam solve` use them."""

import math
import threading
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import replace
from pathlib import Path

import numpy as np

from nfisam_ros.errors import InputError
from nfisam_ros.frontend.averaging import Point
from nfisam_ros.frontend.backlog import Backlog, Observation
from nfisam_ros.frontend.intake import Intake
from nfisam_ros.frontend.latents import scale_is_loose
from nfisam_ros.frontend.measurements import OdometryReading, RangeReading, Reading
from nfisam_ros.frontend.playback import feed, why_no_estimate
from nfisam_ros.frontend.report import Counts
from nfisam_ros.frontend.roster import Roster, any_surveyed
from nfisam_ros.frontend.terms import LATENCY
from nfisam_ros.graph.variables import Array
from nfisam_ros.inference.kernels.threads import single_threaded
from nfisam_ros.io.beacon_map import known_beacons, map_origin, write_beacon_map
from nfisam_ros.io.carried_values import read_carried_values, values_to_carry
from nfisam_ros.mapping.checkpoint import Run, SavedSettings, read_checkpoint, write_checkpoint
from nfisam_ros.mapping.estimate import Estimate, Robot
from nfisam_ros.mapping.export import mapped_beacons
from nfisam_ros.mapping.integrity.monitor import Monitor
from nfisam_ros.mapping.integrity.view import View
from nfisam_ros.mapping.journal import Repair
from nfisam_ros.mapping.publisher import Publisher
from nfisam_ros.mapping.resuming.refusal import Refusal
from nfisam_ros.mapping.resuming.resumption import resume
from nfisam_ros.mapping.smoother import UPDATE_WORK, Outcome, Smoother
from nfisam_ros.mapping.solution import Setup, Solution
from nfisam_ros.settings import Settings


class Mapper:
    """`update`, `save` and `replay` do the slow work. Any thread may call the rest, which never waits for them."""

    def __init__(self, settings: Settings | None = None) -> None:
        settings, self._carried = read_carried_values(settings or Settings())
        warnings: list[str] = []
        listed = known_beacons(settings.beacons, warnings.append, map_origin(settings))
        roster = Roster(listed, settings.beacons.map_unlisted)
        self._intake, self._intake_lock = Intake(settings, roster), threading.Lock()
        self._intake.report.warnings += warnings
        if scale_is_loose(settings, roster.listed):
            self._intake.report.warn(
                "The survey is too coarse to learn the scales of both the ranges and odometry, and the map may come "
                "out too large. Set odometry.scale, or set range.scale and turn range.estimate_scale off."
            )
        self._smoother, self._update_lock = Smoother.starting_at(Solution.empty(settings)), threading.Lock()
        self._monitor, self._publisher = Monitor(), Publisher()
        self._failures, self._is_flushing = 0, False
        self._saved_digest, self._save_lock = b"", threading.Lock()

    @single_threaded
    def update(self, flush: bool = False) -> Estimate | None:
        """Solve and check what is waiting; None if that changes nothing.

        The work is bounded, and what is left shows in `has_work`. `flush` says that the input has ended, and does all.
        If the solver raises, the batch waits for the next call, which runs on the CPU. After two failures in a row
        it goes without its ranges.
        """
        if flush:
            self.flush()
        with self._update_lock:
            outcome, most_work = Outcome(self._monitor.report), math.inf if flush else UPDATE_WORK
            try:
                self._solve(outcome, most_work)
                if repairs := self._check(outcome):
                    self._repair(repairs, outcome)
                    self._solve(outcome, most_work)
            finally:
                self._tell_intake()
            return self._publish(outcome)

    def flush(self) -> None:
        """The input has ended. The updates to come solve the last stretch of motion, and refresh all of the path."""
        with self._intake_lock:
            self._intake.flush()
            self._is_flushing = True

    def replay(
        self, odometry: Sequence[OdometryReading], ranges: Sequence[RangeReading], poses_per_update: int = 5
    ) -> Iterator[Estimate]:
        """Play a recording to its end, or to where its clock goes back, and yield each update's estimate."""
        for _ in feed(self._intake, self._intake_lock, odometry, ranges, poses_per_update):
            yield from filter(None, [self.update()])
            while self._smoother.can_replay:
                yield from filter(None, [self.update()])
        self.flush()
        while self._is_flushing:
            yield from filter(None, [self.update()])
        if self.estimate is None:
            raise InputError(why_no_estimate(self._intake))

    def add_odometry(self, reading: OdometryReading) -> None:
        with self._intake_lock:
            self._intake.add_odometry(reading)

    def add(self, reading: Reading, robot: str = "") -> None:
        """As a `Tracker` takes it."""
        if robot or not isinstance(reading, OdometryReading | RangeReading):
            raise InputError("a Mapper takes only one robot's odometry and ranges. Use a Tracker")
        self.add_odometry(reading) if isinstance(reading, OdometryReading) else self.add_range(reading)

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
        estimate, intake = self.estimate, self._intake
        with self._intake_lock:
            if estimate and self._has_map(estimate):
                places = [known.position for known in intake.roster.listed.values() if known.position]
                places += [(x, y) for x, y, _ in estimate.path[1]]
                intake.lose_track(math.hypot(*np.ptp(places, axis=0)) + (intake.typical_distance or 0.0))
                intake.report.warn("The robot's pose is given up, as asked, and will be found from the ranges.")
            else:
                intake.report.warn("The robot's pose is kept: there is no map to find it in yet.")

    def apply(self, settings: Settings) -> None:
        """Take the values of the settings that are described as live, for the readings to come."""
        with self._intake_lock:
            self._intake.settings = self.settings.with_live(settings).starting_from(self._carried)

    @property
    def settings(self) -> Settings:
        return self._intake.settings

    @property
    def estimate(self) -> Estimate | None:
        return self._publisher.estimate

    @property
    def waiting_poses(self) -> int:
        return len(self._intake.backlog.keyframes)

    @property
    def waiting_ranges(self) -> int:
        return len(self._intake.backlog.ranges)

    @property
    def has_work(self) -> bool:
        with self._intake_lock:
            return self._has_unsolved() or self._is_flushing or self._publisher.has_other_rings(self._on_probation())

    @property
    def clock_went_back(self) -> bool:
        """The run is over and takes no more input. Flush it, save it and begin with a new mapper."""
        return self._intake.clock_went_back

    @property
    def device(self) -> str:
        return self._smoother.current.solver.device

    def counts(self) -> Counts:
        with self._intake_lock:
            return self._intake.report.counts.plus(self._smoother.current.counts)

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
            now, odometer = self._intake.now, self._intake.odometer
            if estimate is None or odometer is None or now is None or now.stamp <= 0:
                return None
            reading = odometer.continuity.last
        return estimate.robot_at(now, reading.pose, reading.height)

    def export_map(self, path: str | Path, notes: Iterable[str] = ()) -> int:
        """Write the file that `beacons.file` reads. Returns how many beacons have a position in it."""
        estimate, roster = self.estimate, self._intake.roster
        beacons = mapped_beacons(estimate, roster.listed)
        learned = self._carried | (estimate.calibration if estimate else {})
        faults = (*estimate.health.faults, roster.ambiguity) if estimate else ()
        warnings = [f"Warning: {fault}" for fault in faults if fault]
        write_beacon_map(beacons, Path(path), values_to_carry(self.settings, learned), [*warnings, *notes])
        return sum(beacon.position is not None for beacon in beacons.values())

    def save(self, path: str | Path) -> None:
        """Write a checkpoint, atomically. A file that is not a readable checkpoint is not overwritten."""
        with self._save_lock:
            # Updates wait only for this copy, and not for the encoding or the disk.
            with self._update_lock, self._intake_lock:
                saved = SavedSettings.of(self.settings, self._intake.roster.listed)
                pose = self.estimate.mode.mean if self.estimate else None
                run = Run(self._intake, self._smoother, self._monitor, saved, pose).copy()
            self._saved_digest = write_checkpoint(Path(path), run, self._saved_digest)

    @classmethod
    def load(cls, path: str | Path, settings: Settings | None = None) -> "Mapper":
        """Go on from a checkpoint. Odometry may have gone on meanwhile, or have restarted.

        Each way in which the settings differ from the checkpoint's own is applied, or refused with an `InputError`.
        Without any, its own hold.
        """
        mapper = cls(settings)
        run, setup = read_checkpoint(Path(path), mapper.settings), mapper._setup()
        if settings is None and run.saved:
            setup = Setup(replace(run.saved.settings, device="auto"), run.saved.listed)
        run.intake.report.warnings += mapper.drain_warnings()
        try:
            resume(run, setup)
        except Refusal as error:
            raise InputError(f"the checkpoint {path} cannot be resumed: {error}") from None
        mapper._intake, mapper._smoother, mapper._monitor = run.intake, run.smoother, run.monitor
        if run.smoother.current.chain.length:
            mapper._smoother = replace(run.smoother, path=mapper._publisher.follow(run.smoother, False, run.pose))
        mapper._tell_intake()
        mapper._publish(Outcome(run.monitor.report))
        return mapper

    def _solve(self, outcome: Outcome, most_work: float) -> None:
        """One batch and the steps of any replay, and then the path."""
        has_taken = has_concluded = False
        while outcome.work < most_work:
            if not has_taken and self._take_batch(outcome):
                has_taken = True
            elif self._smoother.can_replay:
                self._smoother = self._smoother.replayed(self._setup(), outcome)
            elif self._is_flushing and not has_concluded and self._smoother.current.chain.length:
                self._smoother, has_concluded = self._smoother.concluded(self._setup(), outcome), True
            else:
                break
        smoother = self._smoother
        is_last = self._is_flushing and not smoother.can_replay
        if smoother.current.chain.length and (is_last or self._publisher.is_behind(smoother)):
            path = self._publisher.follow(smoother, is_whole=is_last or outcome.is_replaced)
            self._smoother = replace(smoother, path=path.thinned(self.settings))

    def _take_batch(self, outcome: Outcome) -> bool:
        """Returns whether there was one."""
        intake, before, batch = self._intake, self._smoother, Backlog()
        try:
            with self._intake_lock:
                setup = self._setup()
                if before.can_take(intake.backlog, setup):
                    batch, intake.backlog = intake.backlog, Backlog()
                if batch or before.current.chain.length:
                    self._monitor.receive(intake.selection.unchecked, intake.report.faults)
                    intake.selection.unchecked.clear()
            if batch:
                keyframes = list(map(self.estimate.judged, batch.keyframes)) if self.estimate else batch.keyframes
                self._smoother = before.extended(Backlog(keyframes, batch.ranges), setup, outcome)
                self._failures = 0
        except BaseException:
            if batch and self._smoother is before:
                self._put_back(batch)
            raise
        return bool(batch)

    def _put_back(self, batch: Backlog) -> None:
        self._smoother.current.solver.use_cpu()
        self._failures += 1
        with self._intake_lock:
            intake = self._intake
            if self._failures > 1:
                intake.report.drop("range_solver_failure", count=len(batch.ranges))
                batch = replace(batch, ranges=[])
            intake.backlog = batch + intake.backlog
            intake.backlog.shed(intake.report)

    def _check(self, outcome: Outcome) -> list[Repair]:
        """A solution that a replay is about to replace is not worth a verdict, so the ranges wait for that."""
        smoother, monitor = self._smoother, self._monitor
        monitor.note(outcome.events)
        if smoother.replay or not smoother.current.chain.length or not monitor.is_due(self._is_flushing):
            return []
        with self._intake_lock:
            setup, typical_distance = self._setup(), max(self._intake.typical_distance or 0.0, 1.0)
        posterior, sensors = smoother.current.solver.posterior, smoother.sensors(setup)
        view = View(posterior, sensors, smoother.path, setup.white_variance, typical_distance, setup.listed)
        try:
            return monitor.check(view, smoother.journal)
        except Exception as error:  # The estimate is still worth publishing.
            outcome.report.failure("A check of the fit failed and was left out", error)
            return []

    def _repair(self, repairs: Sequence[Repair], outcome: Outcome) -> None:
        repairs = list(repairs)
        with self._intake_lock:
            for index, repair in enumerate(repairs):
                if repair in self._smoother.journal.repairs:
                    continue
                if repair.remedy == "relocalise":
                    repairs[index] = replace(repair, until=self._intake.begin_stretch())
                elif repair.remedy == "unfreeze":
                    self._intake.selection.prone_to_freeze[repair.beacon_id] = repair.metres
                elif repair.remedy == "retire":
                    self._intake.forget_beacon(repair.beacon_id)
        self._tell_intake()
        try:
            self._smoother = self._smoother.repaired(repairs)
        except Exception as error:  # The estimate that there is can go on, with the suspect named.
            outcome.report.failure("A repair failed and was left out", error)

    def _tell_intake(self) -> None:
        with self._intake_lock:
            selection, report = self._intake.selection, self._intake.report
            selection.noise = self._smoother.current.noise
            selection.silenced = frozenset(self._monitor.beacons.silenced)
            self._intake.latency = self._smoother.current.terms.get(LATENCY.latent, self._intake.latency)
            report.adopt(self._monitor.report)

    def _publish(self, outcome: Outcome) -> Estimate | None:
        smoother, health = self._smoother, self._monitor.health
        with self._intake_lock:
            setup, heard, on_probation = self._setup(), list(self._intake.roster.heard), self._on_probation()
            self._is_flushing &= smoother.can_replay or (outcome.is_replaced and self._has_unsolved())
        if smoother.current.chain.length and (outcome.work or self._publisher.has_news(health, on_probation)):
            return self._publisher.publish(
                smoother, smoother.sensors(setup), health, outcome.ranges, heard, on_probation
            )
        return None

    def _setup(self) -> Setup:
        return Setup(self.settings, self._intake.roster.listed, self._intake.selection.averaging.white_variance)

    def _has_unsolved(self) -> bool:
        return self._smoother.can_replay or self._smoother.can_take(self._intake.backlog, self._setup())

    def _has_map(self, estimate: Estimate) -> bool:
        return any_surveyed(self._intake.roster.listed) or len(estimate.unresolved) < len(estimate.beacons)

    def _on_probation(self) -> list[Observation]:
        return self._intake.selection.probation.observations if self._intake.roster.map_unlisted else []
