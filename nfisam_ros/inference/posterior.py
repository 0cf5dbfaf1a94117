"""The joint posterior after one update."""

from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property, partial

import numpy as np
from scipy.special import softmax

from nfisam_ros.errors import InputError
from nfisam_ros.graph.factors import Mixture
from nfisam_ros.graph.roles import Ranging
from nfisam_ros.graph.tree import Clique, descend, paths_to, walk
from nfisam_ros.graph.variables import Array, Beacon, PathScalar, Pose, Samples, Variable
from nfisam_ros.inference.joint_density import joint_log_density
from nfisam_ros.inference.kernels.threads import single_threaded
from nfisam_ros.inference.modes import Mode, find_modes, mode_of
from nfisam_ros.inference.smc.moves import pooled, rejuvenate
from nfisam_ros.inference.smc.smoothing import fit_to_open_beacons, is_stretch, smooth_stretches
from nfisam_ros.inference.state.beacons import BeaconState, beacon_states, with_latest_ranges
from nfisam_ros.inference.state.leaves import BeaconMixture, Ring, is_beacon_leaf
from nfisam_ros.inference.state.recent import RecentSamples, blurred
from nfisam_ros.inference.state.root import Root
from nfisam_ros.inference.update.recovery import Event
from nfisam_ros.inference.update.report import UpdateReport


@dataclass(eq=False, repr=False)
class Posterior:
    """A snapshot: later updates leave it as it is, and any thread may read it."""

    root: Root
    root_clique: Callable[[], Clique]
    """Gives the root as flows. For particles that takes training, so it waits until `log_density` asks."""
    root_is_flow: bool
    particle_count: int
    seed: tuple[int, ...]
    """Of `recent`."""
    events: tuple[Event, ...] = ()
    """What this update could not explain, and what it did about it."""
    range_fit: float = 1.0
    """The share of the latest ranges that the estimate explains."""
    seconds: dict[str, float] = field(default_factory=lambda: {"sampling": 0.0, "training": 0.0})
    report: UpdateReport | None = None
    """How the update went. None if there was no update, as after restoring."""
    blur: Mapping[Variable, float] = field(default_factory=dict)
    """Metres by which these beacons may be elsewhere than all their ranges put them. Only their samples show it."""

    @cached_property
    def recent(self) -> RecentSamples:
        """Joint samples of all beacons and scalars, and of the recent poses. Each is drawn when it is first read."""
        root, count, seed = self.root, self.particle_count, self.seed
        # This must not refer to the posterior, or only the garbage collector could free the samples.
        draw = partial(_draw, self.root_clique, count, seed) if root.is_gaussian else root.particles.export
        return RecentSamples(root, draw, count, seed, self.blur)

    def with_blur(self, blur: Mapping[Variable, float]) -> "Posterior":
        """It shares the samples that have been drawn."""
        other = replace(self, blur=blur)
        vars(other)["recent"] = self.recent.with_blur(blur)
        return other

    def with_rings(self, ranges: Sequence[Ranging]) -> "Posterior":
        """With a further beacon for each range, whose other variables are in the root. A ring tells them nothing."""
        root, beacons = self.root, [factor.targets[0] for factor in ranges]
        rings = (Clique(f.targets, (f.observer, *f.variables[2:]), (f,), (), (Ring(f),), None) for f in ranges)
        root = replace(root, children=[*root.children, *rings], serials=dict(root.serials))
        for beacon in beacons:
            root.register(beacon)
        return replace(self, root=root)

    @property
    def variables(self) -> list[Variable]:
        """Oldest first."""
        below = (v for clique in walk(self.root.children) for v in clique.frontals if isinstance(v, Pose | PathScalar))
        return self.root.in_order([*self.recent, *below])

    @single_threaded
    def sample(self, count: int = 1000, variables: Iterable[str] | None = None, seed: int = 0) -> dict[Variable, Array]:
        """Joint samples, one (count, dim) array per variable, drawn from the root down through the flows."""
        if count < 1:
            raise InputError(f"the number of samples must be positive, not {count}")
        rng = np.random.default_rng(seed)
        names = self.variables if variables is None else self._named(variables)
        needed = set(paths_to(self.root.children, [name for name in names if name not in self.root.particles]))
        # A leaf is drawn given only a few poses. Where both are asked for, the other poses must be made to fit it.
        if must_refine := any(map(is_beacon_leaf, needed)) and any(isinstance(name, Pose) for name in names):
            needed = set(walk(self.root.children))
        # A stretch is drawn given only its end, and is then fitted to all that it measured.
        if must_smooth := any(map(is_stretch, needed)):
            needed = set(walk(self.root.children))
        samples = self._sample_root(count, rng)
        for frontals in descend(self.root.children, dict(samples), count, rng, needed.__contains__):
            samples |= frontals
        if must_refine:
            fit_to_open_beacons(self.root, samples, rng)
        if must_smooth:
            smooth_stretches(self.root, samples, rng)
        return {name: blurred(samples[name], self.blur.get(name, 0.0), rng) for name in names}

    def marginal(self, variable: str, count: int = 1000, seed: int = 0) -> Array:
        return next(iter(self.sample(count, [variable], seed).values()))

    @single_threaded
    def log_density(self, samples: Samples) -> Array:
        """The normalised log-density of joint samples of all variables: the sum of the cliques' conditionals."""
        variables, cliques = self.variables, [self._root_flows, *walk(self.root.children)]
        if absent := [variable for variable in variables if variable not in samples]:
            raise InputError(f"the joint density needs every variable, and {absent[0]} is missing")
        values = {variable: np.atleast_2d(np.asarray(samples[variable], float)) for variable in variables}
        return joint_log_density(cliques, values)

    def associations(self, factors: Sequence[Ranging | Mixture]) -> list[Array]:
        """For each range the belief in each of its targets, and for each mixture in each of its components."""
        variables = {variable for factor in factors for variable in factor.variables}
        samples = self.recent if variables <= self.recent.keys() else self.sample(variables=variables)
        beliefs = []
        for factor in factors:
            terms = factor.log_terms(samples)
            shares = softmax(terms.reshape(-1, terms.shape[-1]), 0).mean(1)
            beliefs.append(shares.reshape(-1, terms.shape[-2]).sum(0))
        return beliefs

    def modes(self, variable: str) -> list[Mode]:
        """Heaviest first. For a variable in `recent`, their rows index those samples."""
        (named,) = self._named([variable])
        samples = self.recent[named] if named in self.recent else self.marginal(named)
        # Among particles even a settled beacon may have several modes, as the whole map may.
        if self.root.is_gaussian and self.beacon_states.get(Beacon(named)) is BeaconState.SETTLED:
            return [mode_of(samples, np.arange(len(samples)))]
        return find_modes(samples)

    def is_resolved(self, beacon: str) -> bool:
        """Whether the beacon is one compact cloud relative to the robot's path."""
        return self.beacon_states.get(Beacon(beacon), BeaconState.OPEN) is not BeaconState.OPEN

    @cached_property
    def beacon_states(self) -> dict[Beacon, BeaconState]:
        root = self.root
        states = {variable: BeaconState.SETTLED for variable in root.mapped.values() if isinstance(variable, Beacon)}
        parts = (part for clique in walk(root.children) for part in clique.conditionals)
        states |= {Beacon(part.beacon): part.state for part in parts if isinstance(part, Ring | BeaconMixture)}
        if self.root_is_flow and not root.is_gaussian:
            root = with_latest_ranges(root, np.random.default_rng(self.seed))
        states |= {} if root.is_gaussian else beacon_states(root)
        return {beacon: state for beacon, state in states.items() if beacon in root.mapped}

    @cached_property
    def _root_flows(self) -> Clique:
        return self.root_clique()

    @cached_property
    def _recent_by_name(self) -> dict[str, Variable]:
        return {variable: variable for variable in self.recent}

    def _named(self, names: Iterable[str]) -> list[Variable]:
        """Plain strings work as keys, but only a variable knows its kind."""
        known, names = self._recent_by_name, list(names)
        if older := [Variable(name) for name in names if name not in known]:
            known = known | {v: v for clique in paths_to(self.root.children, older) for v in clique.frontals}
        return [known[name] for name in names]

    def _sample_root(self, count: int, rng: np.random.Generator) -> dict[Variable, Array]:
        if self.root_is_flow:
            return self._root_flows.sample({}, count, rng)
        if not self.root.particles:
            return {}
        # An update moves the particles just enough to go on, and leaves some as copies. Here they move again.
        root = self.root.copy()
        with np.errstate(all="ignore"):
            rejuvenate(root, rng)
            samples = pooled(root, count, rng)
        return samples.pick(rng.permutation(samples.count)[:count]).export()


def _draw(root_clique: Callable[[], Clique], count: int, seed: tuple[int, ...]) -> dict[Variable, Array]:
    return root_clique().sample({}, count, np.random.Generator(np.random.SFC64([*seed, 0])))
