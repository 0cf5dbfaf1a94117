"""The `default` preset: particles carry the root from update to update, and flows carry the rest of the tree."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace

from nfisam_ros.flows.training import Trainer
from nfisam_ros.graph.factors import Factor
from nfisam_ros.graph.ranges import Range
from nfisam_ros.graph.variables import Pose, Variable
from nfisam_ros.inference.elimination.splitting import RECENT_POSES, split, split_is_due
from nfisam_ros.inference.smc.sampler import evened, is_healthy, rejuvenate, weigh_in
from nfisam_ros.inference.state.root import Root
from nfisam_ros.inference.update import recovery
from nfisam_ros.inference.update.agenda import Agenda
from nfisam_ros.inference.update.births import start_variables
from nfisam_ros.inference.update.recovery import Event, Misfits
from nfisam_ros.settings.solver import SolverSettings


@dataclass
class ParticleUpdate:
    """One update of a root. It changes the root and the misfits in place."""

    root: Root
    misfits: Misfits
    settings: SolverSettings
    trainer: Trainer
    events: list[Event] = field(default_factory=list)
    _closing: list[Factor] = field(default_factory=list)
    _unchecked_poses: int = 0
    _repairing: bool = False

    def run(self, factors: Sequence[Factor]) -> list[Factor]:
        """Returns the factors that nothing connects to a prior yet."""
        self._reopen_for(factors)
        agenda = Agenda(factors, self.root.serials.__contains__)
        for factor, missing in agenda:
            if any(isinstance(variable, Pose) for variable in missing):
                self._close_loops()
                self._unchecked_poses += 1
                if self._unchecked_poses > self.settings.clique_poses + RECENT_POSES:
                    self._split([pose for pose in self.root.poses if agenda.needs(pose)])
            self._reopen_for([factor])
            self._enter(agenda, factor, missing)
        self._close_loops()
        self._split([])
        return list(agenda.left.values())

    def _enter(self, agenda: Agenda, factor: Factor, missing: Sequence[Variable]) -> None:
        entered, closes = start_variables(self.root, factor, missing, self.trainer.rng)
        if closes:
            self._closing.append(factor)
        if entered:
            agenda.done()

    def _reopen_for(self, factors: Sequence[Factor]) -> None:
        """Bring back the cliques between the root and the old variables that the factors touch."""
        root = self.root
        if not root.eliminated(factors):
            return
        self._close_loops()
        root.bring_back(factors, self.trainer.rng)
        rejuvenate(root, self.trainer.rng)
        if len(root.poses) > self.settings.max_root_poses:
            split(root, self.settings, self.trainer, {v for factor in factors for v in factor.variables})

    def _close_loops(self) -> None:
        closing, self._closing = [self._screened(factor) for factor in self._closing], []
        if closing and not weigh_in(self.root, closing, self.trainer.rng):
            for factor in closing:
                if len(closing) == 1 or not weigh_in(self.root, [factor], self.trainer.rng):
                    self.events.append(recovery.left_out(factor))
        if (
            closing
            and not self._repairing
            and not all(explained for _, explained in self.misfits.history[-len(closing) :])
        ):
            self._repair()

    def _screened(self, factor: Factor) -> Factor:
        if isinstance(factor, Range):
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
            event = Event("beacon_restarted", f"the ranges to {beacon} fit another place; it was started anew")
        else:
            return
        if factors:
            self.events.append(event)
            self.misfits.forget(factors)
            rejuvenate(root, rng)
            replace(self, _closing=[], _repairing=True).replay(factors)

    def replay(self, factors: Sequence[Factor]) -> None:
        """Enter factors whose variables a repair took out of the root."""
        agenda = Agenda(factors, lambda variable: variable in self.root.particles)
        for factor, missing in agenda:
            self._enter(agenda, factor, missing)
            self._close_loops()

    def _split(self, needed: Sequence[Variable]) -> None:
        """Moves are most of an update's cost, so they wait until the weights are uneven or poses can leave."""
        root, rng, kept = self.root, self.trainer.rng, {*needed, *self.misfits.suspects()}
        self._unchecked_poses = 0
        if root.log_weights.any():
            if is_healthy(root) and not split_is_due(evened(root, rng), self.settings, kept):
                return
            rejuvenate(root, rng)
        split(root, self.settings, self.trainer, kept)
