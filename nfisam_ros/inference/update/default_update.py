"""The `default` preset: a Gaussian root while the path allows it, and particles whenever it does not."""

from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass, field, replace

from nfisam_ros.flows.training import Trainer
from nfisam_ros.graph.measurement import Factor
from nfisam_ros.graph.variables import Pose, Variable
from nfisam_ros.inference.elimination.splitting import RECENT_POSES
from nfisam_ros.inference.gaussian.least_squares import NotGaussian
from nfisam_ros.inference.smc.report import MoveRecord, TemperingRecord
from nfisam_ros.inference.smc.resampling import resample
from nfisam_ros.inference.state.root import Root
from nfisam_ros.inference.update.agenda import Agenda
from nfisam_ros.inference.update.allowance import Allowance
from nfisam_ros.inference.update.gaussian_update import GaussianUpdate
from nfisam_ros.inference.update.handover import FIRST_POSES, as_gaussian, as_particles, has_mountings
from nfisam_ros.inference.update.particle_update import ParticleUpdate
from nfisam_ros.inference.update.recovery import Event, Misfits
from nfisam_ros.settings.solver import SolverSettings


@dataclass
class DefaultUpdate:
    """One update. It replaces `root` and `misfits`, and leaves the ones that it was given as they were."""

    root: Root
    misfits: Misfits
    settings: SolverSettings
    trainer: Trainer
    allowance: Allowance
    events: list[Event] = field(default_factory=list)
    records: list[MoveRecord | TemperingRecord] = field(default_factory=list)
    objection: str = ""
    """Why the root is not Gaussian, if it is not."""

    def run(self, factors: Sequence[Factor]) -> list[Factor]:
        """Returns the factors that nothing connects to a prior yet."""
        waiting: list[Factor] = []
        for batch in self._batches(factors):
            waiting = self._advance([*waiting, *batch])
        return waiting

    def _advance(self, factors: list[Factor]) -> list[Factor]:
        poses = len(self._new_poses(factors))
        self.allowance.renew(poses)
        if not self.root.serials and (has_mountings(factors) or poses > FIRST_POSES):
            with suppress(NotGaussian):
                return self._by_least_squares(factors, replace(Root.empty(1), serials=self.root.serials))
        if self.root.is_gaussian:
            try:
                return self._by_least_squares(factors, self.root)
            except NotGaussian:
                self.root = as_particles(self.root, self.settings.particles, self.trainer.rng)
        waiting = self._by_particles(factors)
        try:
            update = as_gaussian(
                resample(self.root, self.trainer.rng), self.misfits, self.settings, self.allowance, self.trainer.rng
            )
            update.eliminate()
            self.root, self.objection, self.allowance.share = update.root, "", 1.0
        except NotGaussian as e:
            self.objection = str(e)
        return waiting

    def _by_least_squares(self, factors: list[Factor], root: Root) -> list[Factor]:
        update = GaussianUpdate(root.copy(), replace(self.misfits), self.settings, self.allowance)
        with self.root.undoing_births_on_error():
            waiting = update.run(factors)
        self.root, self.misfits = update.root, update.misfits
        self.events += update.events
        return waiting

    def _by_particles(self, factors: list[Factor]) -> list[Factor]:
        update = ParticleUpdate(self.root.copy(), replace(self.misfits), self.settings, self.trainer, self.allowance)
        waiting = update.run(factors)
        self.root, self.misfits = update.root, update.misfits
        self.events += update.events
        self.records += update.records
        return waiting

    def _new_poses(self, factors: Sequence[Factor]) -> set[Pose]:
        return {v for f in factors for v in f.variables if isinstance(v, Pose) and v not in self.root.serials}

    def _batches(self, factors: Sequence[Factor]) -> list[list[Factor]]:
        """A large update goes in parts, in the agenda's order, so that the root stays small and may change its kind."""
        most, born = self.settings.clique_poses + RECENT_POSES, set[Variable]()
        if len(self._new_poses(factors)) <= most:
            return [list(factors)]
        agenda = Agenda(factors, lambda variable: variable in born or variable in self.root.serials)
        batches, poses = [list[Factor]()], 0
        for factor, missing in agenda:
            if any(isinstance(variable, Pose) for variable in missing):
                if poses == most:
                    batches.append([])
                    poses = 0
                poses += 1
            batches[-1].append(factor)
            born.update(missing)
            agenda.done()
        batches[-1] += agenda.left.values()
        return batches
