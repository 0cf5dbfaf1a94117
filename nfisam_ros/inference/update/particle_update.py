"""The `default` preset: particles carry the root from update to update, and flows carry the rest of the tree."""

from collections import Counter
from collections.abc import Collection, Sequence
from dataclasses import dataclass, field, replace
from typing import TypeVar

from nfisam_ros.flows.training import Trainer
from nfisam_ros.graph.measurement import Factor
from nfisam_ros.graph.roles import Ranging
from nfisam_ros.graph.tree import paths_to
from nfisam_ros.graph.variables import Pose, Variable
from nfisam_ros.inference.elimination.cutting import cut_stretches, due_stretches
from nfisam_ros.inference.elimination.rotation import raise_to_root
from nfisam_ros.inference.elimination.splitting import RECENT_POSES, collapse, in_closed_form, split, split_is_due
from nfisam_ros.inference.elimination.surveys import first_range_leaf, split_unheard
from nfisam_ros.inference.smc.moves import rejuvenate
from nfisam_ros.inference.smc.report import MoveRecord, TemperingRecord
from nfisam_ros.inference.smc.resampling import has_spare_samples, resample
from nfisam_ros.inference.smc.tempering import temper
from nfisam_ros.inference.smc.work import move_work
from nfisam_ros.inference.state.root import Root
from nfisam_ros.inference.update import recovery
from nfisam_ros.inference.update.agenda import Agenda
from nfisam_ros.inference.update.allowance import MOST_SAVED, Allowance
from nfisam_ros.inference.update.drawing import draw
from nfisam_ros.inference.update.recovery import Event, Misfits
from nfisam_ros.settings.solver import SolverSettings

Record = TypeVar("Record", MoveRecord, TemperingRecord)
_THINNING_BELOW, _LEAST_PARTICLES = MOST_SAVED / 2, 200
"""With less work saved, the particles are halved, down to so many. Fewer would cost as much, in Python's calls."""


@dataclass
class ParticleUpdate:
    """One update of a root. It changes the root and the misfits in place."""

    root: Root
    misfits: Misfits
    settings: SolverSettings
    trainer: Trainer
    allowance: Allowance
    events: list[Event] = field(default_factory=list)
    records: list[MoveRecord | TemperingRecord] = field(default_factory=list)
    _closing: list[Factor] = field(default_factory=list)
    """These factors close loops, and wait to be tempered in together."""
    _deferred: list[Factor] = field(default_factory=list)
    """These close loops too, but the allowance was spent. The posterior is wider without them."""
    _unchecked_poses: int = 0
    """This many poses were drawn since the last look for some that can leave."""
    _repairing: bool = False

    def run(self, factors: Sequence[Factor]) -> list[Factor]:
        """Take the factors in, and return those that wait: for a prior to connect to, or for a later update's work."""
        self._reopen_for(factors)
        agenda = Agenda(factors, self.root.serials.__contains__)
        for factor, missing in agenda:
            if any(isinstance(variable, Pose) for variable in missing):
                self._temper()
                if self._count_pose():
                    self._move_and_eliminate([pose for pose in self.root.poses if agenda.needs(pose)])
            self._reopen_for([factor])
            self._draw(agenda, factor, missing)
        self._temper()
        self._move_and_eliminate([])
        return [*self._deferred, *agenda.left.values()]

    def replay(self, factors: Sequence[Factor]) -> None:
        """Take in again the factors whose variables a repair took out of the root."""
        agenda = Agenda(factors, lambda variable: variable in self.root.particles)
        for factor, missing in agenda:
            self._draw(agenda, factor, missing)
            self._temper()

    def _draw(self, agenda: Agenda, factor: Factor, missing: Sequence[Variable]) -> None:
        self._closing += draw(self.root, agenda, factor, missing, self.trainer.rng)

    def _temper(self) -> None:
        """Temper in the factors that close loops: all at once, or else one by one to find those that do not fit."""
        closing, self._closing = self._closing, []
        if self.allowance.is_spent:
            self._deferred += closing
            return
        if not (closing := [self._screened(factor) for factor in closing]):
            return
        self._fit_count_to_allowance()
        if not self._try_tempering(closing):
            for factor in closing:
                if len(closing) == 1 or not self._try_tempering([factor]):
                    self.events.append(recovery.left_out(factor))
        if not self._repairing and not all(explained for _, explained in self.misfits.history[-len(closing) :]):
            self._repair()

    def _fit_count_to_allowance(self) -> None:
        """Fewer particles that take in every range keep a better posterior than many that cannot keep up."""
        root, saved, count = self.root, self.allowance.saved, self.root.particles.count
        wanted = count // 2 if saved < _THINNING_BELOW else 2 * count if saved >= MOST_SAVED else count
        if (wanted := min(max(wanted, _LEAST_PARTICLES), self.settings.particles)) != count:
            even = resample(root, self.trainer.rng, wanted)
            root.particles, root.log_weights = even.particles, even.log_weights
        self.allowance.share = wanted / self.settings.particles

    def _try_tempering(self, factors: Sequence[Factor]) -> bool:
        """Returns False if they contradict the root."""
        root, mentions = self.root, Counter(variable for factor in factors for variable in factor.variables)
        # Under a fixed lag, a beacon deep in the tree would keep all the cliques above it alive.
        lone = [] if self.settings.lag_poses else [f for f in factors if mentions[f.variables[-1]] == 1]
        leaves = {factor: leaf for factor in lone if (leaf := first_range_leaf(root, factor))}
        messages = [leaf.message for leaf in leaves.values() if leaf.message]
        entering = [*(factor for factor in factors if factor not in leaves), *messages]
        record = self._recorded(temper(root, entering, self.trainer.rng, self.allowance.left / self.allowance.share))
        if record.ran_out:
            self._deferred += factors
            return True
        if record.succeeded and leaves:
            root.remove([], messages)
            root.attach(*leaves.values())
        return record.succeeded

    def _move(self) -> None:
        self._recorded(rejuvenate(self.root, self.trainer.rng))

    def _recorded(self, record: Record) -> Record:
        self.records.append(record)
        self.allowance.spend(record.work)
        return record

    def _split(self, kept: Collection[Variable]) -> None:
        trainer = self.trainer if self.allowance.share == 1 else in_closed_form(self.trainer)
        for record in split(self.root, self.settings, trainer, kept):
            self._recorded(record)

    def _move_and_eliminate(self, needed: Sequence[Variable]) -> None:
        """Let old poses leave. Moves are most of the cost, so they wait for that, or for uneven weights."""
        root, waiting = self.root, [variable for factor in self._deferred for variable in factor.variables]
        kept = {*needed, *waiting, *self.misfits.suspects()}
        self._unchecked_poses = 0
        split_unheard(root)
        if root.log_weights.any():
            if has_spare_samples(root):
                even = resample(root, self.trainer.rng)
                if not split_is_due(even, self.settings, kept) and not due_stretches(
                    even, self.settings, [*needed, *waiting]
                ):
                    return
            self._move()
        cut_stretches(root, self.settings, [*needed, *waiting], self.trainer.rng)
        self._split(kept)
        if self.allowance.is_spent and not self.allowance.can_ever_afford(move_work([*root.factors, *self._deferred])):
            self._deferred = collapse(root, self.trainer, needed, self._deferred)

    def _count_pose(self) -> bool:
        """Count a new pose, and tell whether enough have come in this update for a clique to leave."""
        self._unchecked_poses += 1
        return self._unchecked_poses > self.settings.clique_poses + RECENT_POSES

    def _reopen_for(self, factors: Sequence[Factor]) -> None:
        """Bring back the cliques between the root and the old variables that the factors touch."""
        root = self.root
        if not (old := root.eliminated(factors)):
            return
        # A clique that shares nothing, such as a survey's, is drawn exactly and needs no move.
        if not any(clique.separator or clique.children for clique in paths_to(root.children, old)):
            root.bring_back(factors, self.trainer.rng)
            return
        self._temper()
        raise_to_root(root, root.eliminated(factors))
        root.bring_back(factors, self.trainer.rng)
        self._move()
        if len(root.poses) > self.settings.max_root_poses:
            needed = {variable for factor in factors for variable in factor.variables}
            self._split(needed)

    def _screened(self, factor: Factor) -> Factor:
        """Record how well a range fits, and give a hopeless one a null hypothesis."""
        if isinstance(factor, Ranging):
            return self.misfits.screen(factor, recovery.misfit(factor, self.root), self.events, not self._repairing)
        return factor

    def _repair(self) -> None:
        root, rng = self.root, self.trainer.rng
        if lost := self.misfits.lost_since():
            factors = recovery.release_poses(root, lost)
            self.misfits.forget(list(lost))
            event = Event("relocalized", f"the ranges stopped fitting at {lost[0].observer}; the robot was placed anew")
        elif beacon := self.misfits.moved_beacon(root, rng):
            rejuvenate(root, rng)
            factors = recovery.release_beacon(root, beacon, self.misfits.streaks()[(beacon,)])
            self.misfits.forget([factor for factor, _ in self.misfits.history if beacon in factor.targets])
            event = Event(
                "beacon_restarted", f"the ranges to {beacon} fit another place; it was started anew", (beacon,)
            )
        else:
            return
        if factors:
            self.events.append(event)
            self.misfits.forget(factors)
            rejuvenate(root, rng)
            replace(self, _closing=[], _repairing=True).replay(factors)
