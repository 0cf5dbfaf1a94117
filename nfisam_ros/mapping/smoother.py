"""Batches in, a smoothed path out. Whatever changes the past amends the journal, and a replay catches up with it.

The current solution takes each batch as it comes. A replay runs beside it, a few steps an update, and takes its place
at the end. Each step gives a new smoother, so an interrupt finds a batch either wholly in or not at all.
"""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace

from nfisam_ros.frontend.backlog import MOST_KEYFRAMES, Backlog
from nfisam_ros.frontend.chain import UsedRange
from nfisam_ros.frontend.report import Report
from nfisam_ros.frontend.roster import any_surveyed
from nfisam_ros.inference.solver import Solver
from nfisam_ros.inference.state.beacons import BeaconState
from nfisam_ros.inference.state.serialization import UNSAVED
from nfisam_ros.inference.update.recovery import Event
from nfisam_ros.mapping.journal import POSES_A_STEP, Journal, Repair, Step
from nfisam_ros.mapping.learning.rounds import learn, pooled, until_next_round, with_last_round, with_learned_priors
from nfisam_ros.mapping.learning.sensors import Sensors
from nfisam_ros.mapping.path import Path
from nfisam_ros.mapping.solution import Setup, Solution

UPDATE_WORK = 8
"""An update begins no further step once it has done so much work. The unit is a step of least squares."""
_SAMPLING_WORK, _ROUND_WORK = UPDATE_WORK, UPDATE_WORK // 2
"""Of a step that needs particles, and of a round of learning."""
_MOST_CREDIT, _CREDIT_A_POSE = 160, 1
"""The work that replays may do: at once, which is three of the whole journal, and in the long run. Input that fits
no model would otherwise be solved over and over."""
_CATCHING_UP = 2
"""A replay takes at least so many steps for each that the current solution takes."""


@dataclass
class Outcome:
    """What one update has done."""

    report: Report
    work: int = 0
    is_replaced: bool = False
    """Whether a replay has taken the current solution's place, so that all of the path has changed."""
    ranges: list[UsedRange] = field(default_factory=list)
    events: list[Event] = field(default_factory=list)


@dataclass(frozen=True)
class Replay:
    solution: Solution
    path: Path
    steps: tuple[Step, ...]
    """Those that are left."""
    is_repair: bool
    waiting: Backlog = field(default_factory=Backlog)
    """Readings in which nothing ties the robot to the map yet."""
    lead: int = _CATCHING_UP
    """Steps since the current solution's last."""
    ranges: tuple[UsedRange, ...] = field(default=(), metadata=UNSAVED)


@dataclass(frozen=True)
class Smoother:
    current: Solution
    journal: Journal
    path: Path = field(default_factory=Path)
    replay: Replay | None = None
    credit: int = _MOST_CREDIT

    @classmethod
    def starting_at(cls, solution: Solution) -> "Smoother":
        return cls(solution, Journal.starting_at(solution))

    @property
    def solutions(self) -> list[Solution]:
        snapshots = (section.snapshot for section in self.journal.sections)
        return list(filter(None, [self.current, self.replay.solution if self.replay else None, *snapshots]))

    @property
    def can_replay(self) -> bool:
        return bool(self.replay and self.replay.steps)

    def sensors(self, setup: Setup) -> Sensors:
        current = self.current
        return Sensors(setup.settings, current.chain.trusted(setup.listed), current.noise, current.chain)

    def can_take(self, batch: Backlog, setup: Setup) -> bool:
        is_turn = not (self.replay and self.replay.steps) or self.replay.lead >= _CATCHING_UP
        return is_turn and self.current.can_take(batch, setup)

    def extended(self, batch: Backlog, setup: Setup, outcome: Outcome) -> "Smoother":
        """Raises what the solver raises."""
        journal, current, replay = self.journal, self.current, self.replay
        steps: list[Step] = [batch]
        if journal.is_section_full:
            journal, steps = journal.with_section(), [len(journal.sections), batch]
            if not replay:
                journal = journal.with_snapshot(-1, current).trimmed(setup.settings.solver.lag_poses)
        smoother = replace(self, journal=journal.plus(batch))
        if replay:
            smoother = replace(smoother, replay=replace(replay, steps=_joined(replay.steps, steps), lead=0))
        else:
            current, restarted = smoother._learned(current, batch, setup, outcome)
            smoother = restarted or smoother
        current, path, ranges = smoother._solved(current, self.path, batch, setup, outcome)
        outcome.ranges += ranges
        if current.solver is not self.current.solver:
            outcome.events += current.solver.posterior.events
        credit = min(self.credit + _CREDIT_A_POSE * len(batch.keyframes), _MOST_CREDIT)
        return replace(smoother, current=current, path=path, credit=credit)

    def concluded(self, setup: Setup, outcome: Outcome) -> "Smoother":
        """With a last round of learning, as the input has ended."""
        current, restarted = self._learned(with_last_round(self.current), Backlog(), setup, outcome)
        return replace(restarted or self, current=current)

    def repaired(self, repairs: Sequence[Repair]) -> "Smoother":
        """The current solution has them from now on, and a replay takes them back to where they began.

        One that the journal has already is withdrawn, and the replay brings back what that set aside.
        """
        journal, current = self.journal, self.current
        for repair in repairs:
            if repair in journal.repairs:
                journal = journal.withdrawn(repair)
            else:
                journal, current = journal.amended(repair), repair.applied_to(current)
        smoother = replace(self, journal=journal, current=current)
        is_past = any(repair.since <= journal.reached for repair in repairs)
        return smoother._rewound() if is_past or self.replay else smoother

    def closed(self, current: Solution) -> "Smoother":
        """Going on from a solution that the journal cannot lead to, which becomes its first snapshot."""
        current = replace(current, reached=self.journal.reached).with_new_window()
        return replace(self, current=current, journal=Journal.starting_at(current, self.journal.repairs), replay=None)

    def replayed(self, setup: Setup, outcome: Outcome) -> "Smoother":
        """One step on. A replay that fails or costs too much is given up, and its repairs hold from now on."""
        assert self.replay
        if self.credit <= 0 or len(self.replay.waiting.keyframes) > MOST_KEYFRAMES:
            if self.replay.is_repair:
                outcome.report.warn_once(
                    "replays",
                    "The latest poses are not solved again, as that has cost too much of late. What is repaired "
                    "meanwhile holds only for the readings to come.",
                )
            return self.closed(self.current)
        work = outcome.work
        try:
            smoother = self._stepped(setup, outcome)
        except Exception as error:  # The estimate that there is can go on.
            outcome.report.failure("The latest poses could not be solved again", error)
            return self.closed(self.current)
        smoother, replay = replace(smoother, credit=self.credit - (outcome.work - work)), smoother.replay
        if not replay or replay.steps or not replay.solution.chain.length:
            return smoother
        if replay.is_repair:
            # The ranges are on new factors. Those that were published before have no latency.
            fresh = {used.arrival for used in outcome.ranges}
            outcome.ranges = [used if used.arrival in fresh else replace(used, arrival=None) for used in replay.ranges]
        outcome.is_replaced = True
        return replace(smoother, current=replay.solution, path=replay.path, replay=None)

    def _rewound(self, start: Solution | None = None) -> "Smoother":
        """With a replay from the last snapshot that still holds, or from this one in place of the first."""
        journal = self.journal
        if start:
            index, is_repair = journal.first_snapshot[0], bool(self.replay and self.replay.is_repair)
        else:
            (index, start), is_repair = journal.last_snapshot, True
        solver = start.solver.copy()
        solver.device = self.current.solver.device  # After a failure that is the CPU, whatever the settings say.
        path = self.path.only([pose for pose in self.path.stamps if pose.number < start.chain.length])
        steps = tuple(journal.steps_from(index))
        return replace(self, replay=Replay(replace(start, solver=solver), path, steps, is_repair))

    def _stepped(self, setup: Setup, outcome: Outcome) -> "Smoother":
        assert self.replay
        step, replay = self.replay.steps[0], replace(self.replay, steps=self.replay.steps[1:])
        solution, journal = replay.solution, self.journal
        if isinstance(step, int):
            return replace(
                self, journal=journal if replay.waiting else journal.with_snapshot(step, solution), replay=replay
            )
        if isinstance(step, Repair):
            if step.remedy == "relocalise" and _has_nothing_to_lose(solution, journal, setup):
                outcome.report.warn("There was no map yet to find it in, so the run begins again from here.")
                return replace(self, journal=journal.from_the_start(step))._rewound()
            return replace(self, replay=replace(replay, solution=step.applied_to(solution)))
        batch = replay.waiting + step
        if not solution.chain.length and not solution.can_take(journal.sifted(batch)[0], setup):
            return replace(self, replay=replace(replay, waiting=batch))
        solution, restarted = self._learned(solution, batch, setup, outcome)
        if restarted:
            return restarted
        solution, path, ranges = self._solved(solution, replay.path, batch, setup, outcome)
        if setup.settings.solver.lag_poses:  # Poses may leave the solver before the replay ends.
            path = path.refreshed(solution.solver.posterior, None, 0)
        replay = replace(replay, solution=solution, path=path, waiting=Backlog(), lead=replay.lead + 1)
        return replace(self, replay=replace(replay, ranges=(*replay.ranges, *ranges)))

    def _learned(
        self, solution: Solution, batch: Backlog, setup: Setup, outcome: Outcome
    ) -> tuple[Solution, "Smoother | None"]:
        """Also returns a smoother that solves the run again from its start, if learning calls for that."""
        outcome.work += _ROUND_WORK * (solution.chain.length >= solution.window.due)
        try:
            learned, start = learn(solution, self.journal.sifted(batch)[0], self.journal, setup)
            if start and not solution.chain.length:
                return replace(solution, chain=replace(solution.chain, first_altitude=0), window=start.window), None
            if start and self.credit > 0:
                return learned, self._rewound(start)
            return with_learned_priors(pooled(learned), batch, setup), None
        except Exception as error:  # The same window would fail again, and the map can do without one round.
            outcome.report.failure("A round of learning failed and was left out", error)
            return until_next_round(solution, self.journal, setup), None

    def _solved(
        self, solution: Solution, path: Path, batch: Backlog, setup: Setup, outcome: Outcome
    ) -> tuple[Solution, Path, list[UsedRange]]:
        kept, set_aside = self.journal.sifted(batch)
        builder = solution.factors_of(kept, setup)
        if kept:
            solution = solution.with_factors(builder.factors, builder.chain)
            outcome.work += _work_of(solution.solver)
        counts = {**set_aside, "used": len(builder.ranges), "range_late": len(kept.ranges) - len(builder.ranges)}
        solution = replace(solution.counting(counts), reached=max(solution.reached, batch.newest_serial))
        return solution, path.plus(builder), builder.ranges


def _work_of(solver: Solver) -> int:
    report = solver.posterior.report
    return _SAMPLING_WORK if report and report.sampling else 1


def _joined(steps: tuple[Step, ...], later: Sequence[Step]) -> tuple[Step, ...]:
    """A live node's batches hold a range or two each, and a replay would be no faster than it if it took them so."""
    last, following = steps[-1] if steps else None, later[0]
    both = last + following if isinstance(last, Backlog) and isinstance(following, Backlog) else None
    return (*steps[:-1], both) if both and len(both.keyframes) <= POSES_A_STEP else (*steps, *later)


def _has_nothing_to_lose(solution: Solution, journal: Journal, setup: Setup) -> bool:
    """Rings that were drawn before the robot was carried could never be joined to those after."""
    has_map = set(solution.solver.posterior.beacon_states.values()) - {BeaconState.OPEN}
    is_placed = any_surveyed(setup.listed) or setup.settings.start.pose
    return bool(solution.chain.length) and journal.is_whole and not (has_map or is_placed)
