"""The incremental solver: factors in, a posterior out."""

import time
from collections.abc import Hashable, Iterable, Mapping
from dataclasses import dataclass, field, replace
from functools import partial

import numpy as np

from nfisam_ros.errors import InputError
from nfisam_ros.flows.training import Trainer, resolve_device
from nfisam_ros.flows.triangular import TriangularFlow
from nfisam_ros.flows.warps import MarginalWarp, PlaneWarp
from nfisam_ros.graph.factors import Factor, require_kind
from nfisam_ros.graph.ranges import NullHypothesis
from nfisam_ros.graph.tree import Clique, walk
from nfisam_ros.graph.variables import Array, Beacon, Variable
from nfisam_ros.inference import MAX_BEACONS
from nfisam_ros.inference.elimination.trained_clique import trained_clique
from nfisam_ros.inference.kernels.threads import single_threaded
from nfisam_ros.inference.posterior import Posterior
from nfisam_ros.inference.smc.resampling import resample
from nfisam_ros.inference.state.chart import Chart
from nfisam_ros.inference.state.messages import Conditional
from nfisam_ros.inference.state.particles import Particles
from nfisam_ros.inference.state.root import Root
from nfisam_ros.inference.state.serialization import decode, encode
from nfisam_ros.inference.update.paper_update import PaperUpdate
from nfisam_ros.inference.update.particle_update import ParticleUpdate
from nfisam_ros.inference.update.recovery import Event, Misfits
from nfisam_ros.settings import Settings

_REMEMBERED_NAMES = 5000
"""Beyond the lag, so that a factor on a forgotten pose is an error and not a new pose."""


@dataclass
class SolverState:
    root: Root
    misfits: Misfits = field(default_factory=Misfits)
    waiting: list[Factor] = field(default_factory=list)
    root_clique: Clique | None = None
    """The root as a flow, which only the `paper` preset has."""
    updates: int = 0


# Checkpoints hold these classes' names and fields, and the factors'. Changing any of them needs a migration.
_SAVED_CLASSES: list[type] = [
    *(SolverState, Root, Misfits, Particles, Clique, Conditional, Chart),
    *(TriangularFlow, PlaneWarp, MarginalWarp, NullHypothesis),
]


class Solver:
    def __init__(self, settings: Settings | None = None) -> None:
        self.settings = settings or Settings()
        self.device = resolve_device(self.settings.device)
        self._state = SolverState(Root.empty(self.settings.solver.particles))
        self.posterior = self._snapshot()

    @single_threaded
    def update(self, factors: Iterable[Factor]) -> Posterior:
        """Add factors, in time order, and return the new posterior. If it raises, the solver is as it was.

        A variable begins with the first factor that can place it. Factors that nothing connects to a prior wait.
        """
        began, factors = time.perf_counter(), list(factors)
        self._check(factors)
        self._forget_old_cliques()
        old, serials = self._state, self._state.root.serials
        new = replace(old, root=old.root.copy(), misfits=replace(old.misfits), updates=old.updates + 1)
        trainer, known = self._trainer(new.updates), len(serials)
        try:
            # Rejected proposals may overflow on their way.
            with np.errstate(all="ignore"):
                events = self._run(new, [*old.waiting, *factors], trainer)
            if not np.isfinite(new.root.particles.array).all():
                raise FloatingPointError("the update gave samples that are not finite")
        except BaseException:
            while len(serials) > known:
                serials.popitem()
            raise
        self._state = new
        seconds = {"sampling": time.perf_counter() - began - trainer.seconds, "training": trainer.seconds}
        self.posterior = replace(self._snapshot(), events=tuple(events), seconds=seconds)
        return self.posterior

    @property
    def waiting(self) -> tuple[Factor, ...]:
        """The factors that nothing connects to a prior yet."""
        return tuple(self._state.waiting)

    def use_cpu(self) -> None:
        self.device = "cpu"

    def state(self) -> dict[str, Array]:
        """All that `restore` needs, as arrays fit for `numpy.savez`. Custom factors must be dataclasses."""
        return encode(self._state)

    @classmethod
    def restore(cls, settings: Settings, state: Mapping[str, Array]) -> "Solver":
        """The run goes on with the number of particles that it had."""
        solver = cls(settings)
        solver._state = decode(state, _SAVED_CLASSES)
        if not isinstance(solver._state, SolverState):
            raise InputError("the saved state is not a solver's")
        solver.posterior = solver._snapshot()
        return solver

    def _run(self, state: SolverState, factors: list[Factor], trainer: Trainer) -> list[Event]:
        if self.settings.preset == "paper":
            paper = PaperUpdate(state.root, trainer)
            state.waiting, state.root_clique = paper.run(factors), paper.root_clique or state.root_clique
            return paper.events
        state.root_clique = None
        update = ParticleUpdate(state.root, state.misfits, self.settings.solver, trainer)
        state.waiting = update.run(factors)
        return update.events

    def _trainer(self, updates: int) -> Trainer:
        """Each update has a stream of its own, so a run resumed from its state goes on as it would have."""
        rng = np.random.Generator(np.random.SFC64([self.settings.seed, updates]))
        return Trainer(self.settings.flow, self.device, rng)

    def _snapshot(self) -> Posterior:
        state = self._state
        trainer = self._trainer(state.updates)
        root = resample(state.root, trainer.rng)
        as_flows = partial(_root_as_flows, root, state.root_clique, trainer)
        return Posterior(root, as_flows, state.root_clique is not None, range_fit=state.misfits.explained_share)

    def _check(self, factors: list[Factor]) -> None:
        state = self._state
        kinds = {variable: type(variable) for variable in state.root.particles}
        for factor in [*state.waiting, *factors]:
            if not isinstance(factor, Factor):
                raise InputError(f"expected a Factor, but got {factor!r}")
            if not isinstance(factor, Hashable):
                raise InputError(f"{type(factor).__name__} must be hashable: declare it with @dataclass(eq=False)")
            for variable in factor.variables:
                require_kind(variable, kinds.get(variable, Variable))
                kinds[variable] = type(variable)
        if (beacons := sum(kind is Beacon for kind in kinds.values())) > MAX_BEACONS:
            raise InputError(f"{beacons} beacons are more than the {MAX_BEACONS} that the solver takes")

    def _forget_old_cliques(self) -> None:
        """Their messages stay in their parents, so the posterior of what remains is unchanged."""
        root, lag = self._state.root, self.settings.solver.lag_poses
        if not lag or not root.poses:
            return
        horizon = root.serials[root.poses[-1]] - lag

        def within_lag(cliques: Iterable[Clique]) -> list[Clique]:
            return [c for c in cliques if _newest_serial(c, root.serials) > horizon]

        root.children = within_lag(root.children)
        for clique in walk(root.children):
            clique.children = tuple(within_lag(clique.children))
        if len(root.serials) > len(root.particles) + lag + 2 * _REMEMBERED_NAMES:
            alive = set(self.posterior.variables)
            remembered = {v: at for v, at in root.serials.items() if v in alive or at > horizon - _REMEMBERED_NAMES}
            self._state.root = replace(root, serials=remembered)


def _newest_serial(clique: Clique, serials: Mapping[Variable, int]) -> int:
    return max(serials.get(v, 0) for v in (clique.separator if clique.superseded else clique.frontals))


def _root_as_flows(root: Root, clique: Clique | None, trainer: Trainer) -> Clique:
    if clique is not None:
        return clique
    root = root.copy()
    with np.errstate(all="ignore"):
        return trained_clique(root, [*root.poses, *(v for v in root.particles if v not in root.poses)], trainer, False)
