"""Batches in, a smoothed path out. The latest batches are kept, so that a fault can be taken out of them again."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace

import numpy as np

from nfisam_ros.frontend.backlog import Backlog, Keyframe, PlacedRange
from nfisam_ros.frontend.chain import Chain, FactorBuilder, UsedRange, can_begin
from nfisam_ros.frontend.latents import DRIFT, altitude_of
from nfisam_ros.frontend.noise import Noise
from nfisam_ros.frontend.roster import KnownBeacon, any_surveyed
from nfisam_ros.graph import se2
from nfisam_ros.graph.variables import Array, Pose, Scalar
from nfisam_ros.inference.solver import Solver
from nfisam_ros.inference.state.beacons import BeaconState
from nfisam_ros.inference.trajectory import Trajectory
from nfisam_ros.inference.update.recovery import Event
from nfisam_ros.mapping.integrity.findings import Remedy, Repair
from nfisam_ros.mapping.learning.record import POSES_A_STEP, Learner, Record, Solution
from nfisam_ros.mapping.learning.sensors import Sensors
from nfisam_ros.settings import Settings

_STAGE_POSES, _KEPT_STAGES = 32, 8
"""A repair solves again from the start of a stage. It reaches back so far that it takes a second or two at most."""


@dataclass
class Path:
    """Every pose that is shown, also those that the solver has forgotten."""

    stamps: dict[Pose, float] = field(default_factory=dict)
    tilts: dict[Pose, tuple[float, float]] = field(default_factory=dict)
    trajectory: Trajectory = field(default_factory=Trajectory)

    def only(self, poses: Sequence[Pose]) -> "Path":
        path, old = Path({pose: self.stamps[pose] for pose in poses}), self.trajectory
        path.tilts = {pose: self.tilts[pose] for pose in poses if pose in self.tilts}
        path.trajectory.poses = {pose: old.poses[pose] for pose in poses if pose in old.poses}
        path.trajectory.altitudes = {z: old.altitudes[z] for z in map(altitude_of, path.tilts) if z in old.altitudes}
        return path

    def move(self, new_T_old: Array) -> None:
        self.trajectory.poses = {pose: se2.compose(new_T_old, at) for pose, at in self.trajectory.poses.items()}

    def thinned(self, settings: Settings) -> "Path":
        """Poses that have left the lag keep their last estimate, until there are more than `keyframe.history`."""
        solver, history = settings.solver, settings.keyframe.history
        in_solver = solver.lag_poses + solver.max_root_poses + solver.clique_poses
        if not solver.lag_poses or len(self.stamps) - in_solver <= 1.05 * history:
            return self
        old = list(self.stamps)[:-in_solver]
        numbers = np.array([pose.number for pose in old])
        gaps_if_dropped = numbers[2::2] - numbers[:-2:2]
        dropped = {old[index] for index in 1 + 2 * np.argsort(gaps_if_dropped, kind="stable")[: len(old) - history]}
        return self.only([pose for pose in self.stamps if pose not in dropped])


@dataclass
class _Stage:
    before: Solution
    reached: int
    """The serial of the newest input before it."""
    restarted: tuple[str, ...] = ()
    """These beacons begin anew before its input."""
    batch: Backlog = field(default_factory=Backlog)


@dataclass
class Outcome:
    """What has happened since it was last taken."""

    ranges: list[UsedRange] = field(default_factory=list)
    late_ranges: int = 0
    events: list[Event] = field(default_factory=list)
    warnings: list[str] = field(default_factory=list)


@dataclass
class Smoother:
    settings: Settings
    listed: Mapping[str, KnownBeacon]
    solution: Solution
    path: Path = field(default_factory=Path)
    outcome: Outcome = field(default_factory=Outcome)
    white_variance: float = 0.0
    _stages: list[_Stage] = field(default_factory=list)
    _detached: set[int] = field(default_factory=set)
    """The serials of the keyframes that began a new stretch of path."""
    _reached: int = -1

    def __post_init__(self) -> None:
        self.solution.solver.may_repair = False

    @classmethod
    def empty(cls, settings: Settings, listed: Mapping[str, KnownBeacon]) -> "Smoother":
        return cls(settings, listed, Solution(Solver(settings), Chain(), Noise(), Record()))

    @property
    def sensors(self) -> Sensors:
        return Sensors(self.settings, self._trusted, self.solution.noise, self.solution.chain)

    @property
    def has_nothing_to_lose(self) -> bool:
        """Rings that were drawn before the robot was carried could never be joined to those after."""
        has_map = set(self.solution.solver.posterior.beacon_states.values()) - {BeaconState.OPEN}
        is_placed = any_surveyed(self.listed) or self.settings.start.pose
        return bool(self._stages) and not (self._stages[0].before.chain.length or has_map or is_placed)

    def can_take(self, batch: Backlog) -> bool:
        if self.solution.chain.length:
            return bool(batch.keyframes or batch.ranges)
        return can_begin(batch, self.settings, self._trusted)

    def extend(self, batch: Backlog, contradicts: Callable[[Keyframe], bool]) -> None:
        """A hint that `contradicts` the estimate begins a new stretch of path. If this raises, the batch is not in."""
        if not self._stages or len(self._stages[-1].batch.keyframes) >= _STAGE_POSES:
            self._begin_stage()
        learned = self._learn(batch)
        solution, detached = self.solution, frozenset(filter(contradicts, learned.keyframes))
        builder = FactorBuilder(solution.chain, self.settings, self._trusted, solution.noise, self._drift)
        builder.add(learned, detached.__contains__)
        self.outcome.events += solution.solver.update(builder.factors).events
        self.solution = replace(solution, chain=builder.chain, record=solution.record.plus(learned, detached))
        self.path.stamps |= builder.stamps
        self.path.tilts |= builder.tilts
        self.outcome.ranges += builder.ranges
        self.outcome.late_ranges += len(batch.ranges) - len(builder.ranges)
        self._stages[-1].batch += batch
        self._detached.update(keyframe.at.serial for keyframe in detached)
        waypoints = [*(each.at for each in batch.keyframes), *(each.at for each in batch.ranges)]
        self._reached = max(self._reached, *(at.serial for at in waypoints))

    def repaired(self, repairs: Sequence[Repair]) -> tuple["Smoother", Backlog]:
        """Another smoother, which has solved the latest input again with the repairs. This one is left as it is.

        Also returns what it could not take yet, as nothing in it ties the robot to the map.
        """
        since = min(repair.since for repair in repairs)
        first = max((index for index, stage in enumerate(self._stages) if stage.reached < since), default=0)
        start = self._stages[first] if self._stages else _Stage(self.solution, self._reached)
        poses = [pose for pose in self.path.stamps if pose.number < start.before.chain.length]
        other = replace(self, solution=start.before.copy(), path=self.path.only(poses), outcome=Outcome())
        other._stages, other._reached, other._detached = self._stages[:first], start.reached, set(self._detached)
        waiting = Backlog()
        for restarted, batch in _amended(self._stages[first:] or [start], repairs):
            if restarted:
                other._begin_stage(restarted)
            for step in _in_steps(batch):
                if other.can_take(waiting := waiting + step):
                    other.extend(waiting, lambda keyframe: keyframe.at.serial in self._detached)
                    waiting = Backlog()
        return other, waiting

    @property
    def _trusted(self) -> Mapping[str, KnownBeacon]:
        return self.solution.chain.trusted(self.listed)

    @property
    def _drift(self) -> dict[Scalar, float]:
        particles = self.solution.solver.posterior.root.particles
        return {latent: float(particles[latent].mean()) for latent in DRIFT.latents if latent and latent in particles}

    def _begin_stage(self, restarted: tuple[str, ...] = ()) -> None:
        self._stages = [*self._stages[1 - _KEPT_STAGES :], _Stage(self.solution.copy(), self._reached, restarted)]
        if restarted:
            self.solution = self.solution.without(restarted).disowning(restarted)

    def _learn(self, batch: Backlog) -> Backlog:
        before, learner = self.solution, Learner(self.settings, self._trusted, self._drift)
        try:
            self.solution, batch = learner.before_batch(before, batch, self.white_variance)
        except Exception as error:  # The same record would fail again, and the map can do without one round.
            self.solution = learner.until_next_round(before)
            self.outcome.warnings.append(f"A round of learning failed and was left out: {error!r}.")
        # Only a whole run can be traced again: poses beyond the lag live on in the trajectory alone.
        if self.solution.solver is not before.solver and learner.is_whole(before):
            self.path.trajectory = Trajectory()
        self.path.tilts |= self.solution.tilts
        self.solution = replace(self.solution, tilts={})
        return batch


def _amended(stages: Sequence[_Stage], repairs: Sequence[Repair]) -> Iterator[tuple[tuple[str, ...], Backlog]]:
    """The stages' input without what the repairs leave out, each part after the beacons that begin anew there."""
    end = min((repair.since for repair in repairs if repair.remedy is Remedy.RELOCALISE), default=np.inf)
    restarts = sorted((r.since, r.beacon_id) for r in repairs if r.remedy in (Remedy.REMAP, Remedy.FORGET))
    for stage, following in zip(stages, [*stages[1:], None], strict=True):
        ranges = [placed for placed in stage.batch.ranges if not any(_drops(repair, placed) for repair in repairs)]
        restarted, batch = stage.restarted, _split(Backlog(stage.batch.keyframes, ranges), end)[0]
        while restarts and (following is None or restarts[0][0] <= following.reached):
            serial, beacon_id = restarts.pop(0)
            before, batch = _split(batch, serial)
            yield restarted, before
            restarted = (beacon_id,)
        yield restarted, batch


def _drops(repair: Repair, placed: PlacedRange) -> bool:
    is_excluded = repair.remedy in (Remedy.FORGET, Remedy.SILENCE, Remedy.UNFREEZE)
    return is_excluded and placed.beacon_ids == (repair.beacon_id,) and placed.at.serial >= repair.since


def _split(batch: Backlog, serial: float) -> tuple[Backlog, Backlog]:
    """What came before the serial, and the rest."""
    before, after = Backlog(), Backlog()
    for keyframe in batch.keyframes:
        (before if keyframe.at.serial < serial else after).keyframes.append(keyframe)
    for placed in batch.ranges:
        (before if placed.at.serial < serial else after).ranges.append(placed)
    return before, after


def _in_steps(batch: Backlog) -> Iterator[Backlog]:
    while len(batch.keyframes) > POSES_A_STEP:
        step = Backlog(batch.keyframes[:POSES_A_STEP])
        before, after = _split(Backlog(ranges=batch.ranges), batch.keyframes[POSES_A_STEP].at.serial)
        yield step + before
        batch = Backlog(batch.keyframes[POSES_A_STEP:]) + after
    yield batch
