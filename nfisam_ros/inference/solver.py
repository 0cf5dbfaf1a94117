"""The incremental solver: factors in, a posterior out."""

from collections.abc import Hashable, Iterable, Mapping
from contextlib import suppress
from copy import copy
from dataclasses import dataclass, field, replace
from functools import partial

import numpy as np

from nfisam_ros.errors import InputError
from nfisam_ros.flows.devices import resolve_device
from nfisam_ros.flows.training import Trainer
from nfisam_ros.flows.triangular import TriangularFlow
from nfisam_ros.flows.warps import MarginalWarp, PlaneWarp
from nfisam_ros.graph.measurement import Factor, require_kind
from nfisam_ros.graph.mounting import Mounting
from nfisam_ros.graph.odometry import Drift, Travel
from nfisam_ros.graph.ranges import NullHypothesis
from nfisam_ros.graph.roles import Anchor, provisional_priors
from nfisam_ros.graph.tag import TagErrors, TagMotion
from nfisam_ros.graph.tree import Clique, walk
from nfisam_ros.graph.variables import Array, Beacon, PathScalar, Pose, Variable
from nfisam_ros.inference import MAX_BEACONS
from nfisam_ros.inference.elimination.lag import within_lag
from nfisam_ros.inference.elimination.linear_clique import root_as_gaussian
from nfisam_ros.inference.elimination.trained_clique import trained_clique
from nfisam_ros.inference.gaussian.least_squares import NotGaussian
from nfisam_ros.inference.kernels.fused_descent import FusedDescent
from nfisam_ros.inference.kernels.threads import single_threaded
from nfisam_ros.inference.posterior import Posterior
from nfisam_ros.inference.smc.resampling import resample
from nfisam_ros.inference.smc.stretch import Stretch
from nfisam_ros.inference.state.chart import Chart
from nfisam_ros.inference.state.leaves import BeaconMixture, Ring
from nfisam_ros.inference.state.messages import Conditional
from nfisam_ros.inference.state.moving import moved
from nfisam_ros.inference.state.particles import Particles
from nfisam_ros.inference.state.pose_mixture import LastPose
from nfisam_ros.inference.state.rewriting import former_name, renamed, rewritten
from nfisam_ros.inference.state.root import Root
from nfisam_ros.inference.state.serialization import decode, encode
from nfisam_ros.inference.state.surveyed import SurveyedBeacon
from nfisam_ros.inference.update.allowance import Allowance
from nfisam_ros.inference.update.default_update import DefaultUpdate
from nfisam_ros.inference.update.gaussian_update import GaussianUpdate
from nfisam_ros.inference.update.handover import as_particles
from nfisam_ros.inference.update.paper_update import PaperUpdate
from nfisam_ros.inference.update.recovery import Event, Misfits
from nfisam_ros.inference.update.report import UpdateReport
from nfisam_ros.inference.update.revision import replacements
from nfisam_ros.jit import use_numpy
from nfisam_ros.loading import working_time
from nfisam_ros.settings import Settings

_REMEMBERED_NAMES = 5000
"""Beyond the lag, so that a factor on a forgotten pose is an error and not a new pose."""


@dataclass
class SolverState:
    root: Root
    particle_count: int
    """The root has so many whenever it is not Gaussian."""
    misfits: Misfits = field(default_factory=Misfits)
    waiting: list[Factor] = field(default_factory=list)
    root_clique: Clique | None = None
    """The root as a flow, which only the `paper` preset has."""
    updates: int = 0
    allowance: Allowance = field(default_factory=Allowance)


# Checkpoints hold these classes' names and fields, and the factors'. Changing any of them needs a migration.
_SAVED_CLASSES: list[type] = [
    *(SolverState, Root, Misfits, Allowance, Particles, Clique, Conditional, Chart),
    *(TriangularFlow, PlaneWarp, MarginalWarp, NullHypothesis, Ring, BeaconMixture),
    *(Mounting, Drift, Travel, TagErrors, TagMotion),
    *(Stretch, LastPose, SurveyedBeacon),
]


class Solver:
    def __init__(self, settings: Settings | None = None) -> None:
        self.settings = settings or Settings()
        self.may_repair = True
        """Whether it places a lost robot or a moved beacon anew. A caller that sees every reading does it better."""
        self.device = resolve_device(self.settings.device)
        self._state = SolverState(Root.empty(self.settings.solver.particles), self.settings.solver.particles)
        self.posterior = self._snapshot()

    @single_threaded
    def update(self, factors: Iterable[Factor]) -> Posterior:
        """Add factors, in time order, and return the new posterior. If it raises, the solver is as it was.

        A variable begins with the first factor that can place it. Factors that nothing connects to a prior wait.
        """
        began, factors = working_time(), list(factors)
        self._check(factors)
        state = replace(self._state, root=self._within_lag(), updates=self._state.updates + 1)
        state.allowance = replace(state.allowance)
        if state.root.is_gaussian:
            state.particle_count = self.settings.solver.particles
        trainer = self._trainer(state.updates)
        update = self._begin(state, trainer)
        # Rejected proposals may overflow on their way.
        with state.root.undoing_births_on_error(), np.errstate(all="ignore"):
            waiting = update.run([*state.waiting, *factors])
            if not np.isfinite(update.root.particles.array).all():
                raise FloatingPointError("the update gave samples that are not finite")
        self._state = replace(state, root=update.root, waiting=waiting)
        if isinstance(update, PaperUpdate):
            self._state.root_clique = update.root_clique or state.root_clique
            report = UpdateReport.of(state.root, update.root)
        else:
            self._state.root_clique, self._state.misfits = None, update.misfits
            report = UpdateReport.of(state.root, update.root, update.records, update.objection)
        seconds = {"sampling": working_time() - began - trainer.seconds, "training": trainer.seconds}
        self.device, events = trainer.device, list(update.events)
        if trainer.warning:
            events.append(Event("gpu_failed", trainer.warning))
        self.posterior = replace(self._snapshot(), events=tuple(events), seconds=seconds, report=report)
        return self.posterior

    @single_threaded
    def revise(self, factors: Iterable[Factor]) -> bool:
        """Give earlier factors another noise: each of these takes the place of the one with the same reading.

        It takes as long as least squares on their cliques. If that does not do, as while the root is particles, it
        returns False and the solver is as it was.
        """
        state = self._state
        if not state.root.is_gaussian:
            return False
        update = GaussianUpdate(state.root.copy(), replace(state.misfits), self.settings.solver, state.allowance)
        try:
            with np.errstate(all="ignore"):
                update.revise(replacements(state.root, factors))
        except NotGaussian:
            return False
        self._adopt(replace(state, root=update.root, misfits=update.misfits))
        return True

    @single_threaded
    def revise_priors(self, priors: Iterable[Anchor]) -> None:
        """Each takes the place of the provisional prior on its variable, if a Gaussian root holds one."""
        state, by_variable = self._state, {prior.variable: prior for prior in priors}
        update = GaussianUpdate(state.root.copy(), state.misfits, self.settings.solver, state.allowance)
        held = provisional_priors(state.root.factors) if state.root.is_gaussian else []
        if swaps := {prior: by_variable[prior.variable] for prior in held if prior.variable in by_variable}:
            update.root.swap(dict(swaps.items()))
            with suppress(NotGaussian), np.errstate(all="ignore"):
                update.optimise()
                self._adopt(replace(state, root=update.root))

    @property
    def waiting(self) -> tuple[Factor, ...]:
        """The factors that nothing connects to a prior yet."""
        known = self._state.root.serials.keys()
        return tuple(factor for factor in self._state.waiting if not known >= set(factor.variables))

    @property
    def is_refining(self) -> bool:
        """Whether factors wait for the work of later updates, also of empty ones. Until then the posterior is wider."""
        return len(self._state.waiting) > len(self.waiting)

    def use_cpu(self) -> None:
        self.device = "cpu"

    def copy(self) -> "Solver":
        """A solver that goes on independently from here. It is cheap, as the two share the tree."""
        other, root = copy(self), self._state.root
        other._state = replace(self._state, root=replace(root, serials=dict(root.serials)))
        # Without the samples that were drawn from it, a copy that is kept takes little memory.
        other.posterior = replace(self.posterior)
        return other

    def retire(self, variables: Iterable[Variable]) -> None:
        """Take beacons and scalars off the map, so that their names can begin anew. What they told the rest stays."""
        root = self._state.root
        names = {variable: former_name(variable, root.serials) for variable in variables if variable in root.mapped}
        misfits = replace(self._state.misfits)
        misfits.forget([factor for factor, _ in misfits.history if not names.keys().isdisjoint(factor.targets)])
        mapped = {name: variable for name, variable in root.mapped.items() if name not in names}
        waiting = [factor for factor in self._state.waiting if names.keys().isdisjoint(factor.variables)]
        state = replace(self._state, root=replace(root, mapped=mapped), misfits=misfits, waiting=waiting)
        self._adopt(renamed(state, root.children, names))

    def move(self, new_T_old: Array, slack: Array | None = None) -> None:
        """Go on in another frame. Priors on poses are widened by the covariance `slack`, so others can place it."""
        change = partial(moved, new_T_old=new_T_old, slack=slack)
        self._adopt(rewritten(self._state, self._state.root.children, change))

    def state(self) -> dict[str, Array]:
        """All that `restore` needs, as arrays fit for `numpy.savez`. Custom factors must be dataclasses."""
        return encode(self._state)

    @classmethod
    def restore(cls, settings: Settings, state: Mapping[str, Array]) -> "Solver":
        """A root of particles keeps their number until it is next Gaussian."""
        solver = cls(settings)
        solver._state = decode(state, _SAVED_CLASSES)
        if not isinstance(solver._state, SolverState):
            raise InputError("the saved state is not a solver's")
        solver.posterior = solver._snapshot()
        return solver

    def _adopt(self, state: SolverState) -> None:
        """Between updates. The tree is still as the last one reported it, and nothing more was made or sampled."""
        self._state, report = state, self.posterior.report
        self.posterior = replace(self._snapshot(), report=report and replace(report, cliques={}, sampling=None))

    def _begin(self, state: SolverState, trainer: Trainer) -> DefaultUpdate | PaperUpdate:
        root, settings = state.root, replace(self.settings.solver, particles=state.particle_count)
        if self.settings.preset == "default":
            return DefaultUpdate(
                root, replace(state.misfits, may_repair=self.may_repair), settings, trainer, state.allowance
            )
        return PaperUpdate(
            as_particles(root, settings.particles, trainer.rng) if root.is_gaussian else root.copy(), trainer
        )

    def _trainer(self, updates: int) -> Trainer:
        """Each update has a stream of its own, so a run resumed from its state goes on as it would have."""
        rng = np.random.Generator(np.random.SFC64([self.settings.seed, updates]))
        return Trainer(self.settings.flow, self.device, rng, None if use_numpy.is_set() else FusedDescent)

    def _snapshot(self) -> Posterior:
        state = self._state
        trainer = self._trainer(state.updates)
        root = resample(state.root, trainer.rng, 1 if state.root.is_gaussian else state.particle_count)
        as_flows = partial(_root_as_flows, root, state.root_clique, trainer)
        is_flow, seed = root.is_gaussian or state.root_clique is not None, (self.settings.seed, state.updates)
        return Posterior(root, as_flows, is_flow, state.particle_count, seed, range_fit=state.misfits.explained_share)

    def _check(self, factors: list[Factor]) -> None:
        state = self._state
        kinds = {variable: type(variable) for variable in state.root.mapped.values()}
        for factor in [*state.waiting, *factors]:
            if not isinstance(factor, Factor):
                raise InputError(f"expected a Factor, but got {factor!r}")
            if not isinstance(factor, Hashable):
                raise InputError(f"{type(factor).__name__} must be hashable: declare it with @dataclass(eq=False)")
            for variable in factor.variables:
                of_path = PathScalar if isinstance(variable, PathScalar) else Pose
                require_kind(variable, kinds.get(variable, of_path if variable in state.root.serials else Variable))
                kinds[variable] = type(variable)
        if (beacons := sum(kind is Beacon for kind in kinds.values())) > MAX_BEACONS:
            raise InputError(f"{beacons} beacons are more than the {MAX_BEACONS} that the solver takes")

    def _within_lag(self) -> Root:
        """The root without the poses beyond the lag. Nothing that an earlier posterior holds is changed."""
        root, lag = self._state.root, self.settings.solver.lag_poses
        if not lag or not root.poses:
            return root
        horizon = root.serials[root.poses[-1]] - lag
        root = replace(root, children=within_lag(root.children, root.serials, horizon, root.mapped))
        if len(root.serials) > len(root.mapped) + lag + 2 * _REMEMBERED_NAMES:
            alive = {*root.particles, *(variable for clique in walk(root.children) for variable in clique.frontals)}
            root.serials = {v: at for v, at in root.serials.items() if v in alive or at > horizon - _REMEMBERED_NAMES}
        return root


def _root_as_flows(root: Root, clique: Clique | None, trainer: Trainer) -> Clique:
    if clique is not None:
        return clique
    if root.is_gaussian:
        return root_as_gaussian(root)
    root = root.copy()
    with np.errstate(all="ignore"):
        return trained_clique(root, [*root.poses, *(v for v in root.particles if v not in root.poses)], trainer, False)
