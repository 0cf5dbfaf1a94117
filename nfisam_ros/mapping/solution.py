"""The solver with what it has been given and what has been learned: the state that the journal's snapshots hold."""

from collections import Counter
from collections.abc import Collection, Mapping
from dataclasses import dataclass, field, replace
from typing import NamedTuple

from nfisam_ros.frontend.backlog import Backlog
from nfisam_ros.frontend.chain import Chain, FactorBuilder, can_begin
from nfisam_ros.frontend.noise import Noise
from nfisam_ros.frontend.roster import KnownBeacon, beacon_variable
from nfisam_ros.graph.measurement import Factor
from nfisam_ros.graph.variables import Mounting, Scalar
from nfisam_ros.inference.solver import Solver
from nfisam_ros.inference.state.beacons import BeaconState
from nfisam_ros.settings import Settings

FIRST_ROUND = 8
"""Poses. Each later round of learning waits for twice as many, so all of them cost about twice the last."""
LONGEST_WINDOW = 128
"""Poses between the rounds of a long run."""


class Setup(NamedTuple):
    """What readings are solved under, now."""

    settings: Settings
    listed: Mapping[str, KnownBeacon]
    white_variance: float = 0.0
    """Of one reading, from its neighbours alone. Zero if that is not known."""


@dataclass(frozen=True)
class Window:
    """The stretch of the journal that the next round of learning is held on."""

    start: Chain = field(default_factory=Chain)
    after: int = -1
    """The serial of the newest reading before it."""
    due: int = FIRST_ROUND
    """The length of the chain at that round."""


@dataclass(frozen=True)
class Solution:
    """It never changes, and neither does its solver, so an interrupt cannot leave it half done."""

    solver: Solver
    chain: Chain = field(default_factory=Chain)
    noise: Noise = field(default_factory=Noise)
    reached: int = -1
    """The serial of the newest reading in it."""
    counts: Mapping[str, int] = field(default_factory=dict)
    """Of the journal's ranges: those that were "used", and the others by the cause."""
    window: Window = field(default_factory=Window)
    learned_at: int = 0
    """The length of the chain at the last round. A run that is solved again knows what that learned from its start."""
    learned_terms: Mapping[Scalar, float] = field(default_factory=dict)
    is_pooling_due: bool = False

    @classmethod
    def empty(cls, settings: Settings) -> "Solution":
        solver = Solver(settings)
        solver.may_repair = False
        return cls(solver)

    @property
    def terms(self) -> Mapping[Scalar, float]:
        """The best estimates of the shared systematic errors."""
        if self.chain.length < self.learned_at:
            return self.learned_terms
        latest = self.chain.latest(self.solver.posterior.root.particles)
        return {latent: float(values.mean()) for latent, values in latest.items()}

    def can_take(self, batch: Backlog, setup: Setup) -> bool:
        if self.chain.length:
            return bool(batch)
        return can_begin(batch, setup.settings, self.chain.trusted(setup.listed))

    def factors_of(self, batch: Backlog, setup: Setup, start: Chain | None = None) -> FactorBuilder:
        """With this solution's noise, after its own chain or an earlier one."""
        trusted = self.chain.trusted(setup.listed)
        builder = FactorBuilder(start or self.chain, setup.settings, trusted, self.noise, self.terms)
        builder.add(batch)
        return builder

    def with_factors(self, factors: list[Factor], chain: Chain) -> "Solution":
        solver = self.solver.copy()
        solver.update(factors)
        return replace(self, solver=solver, chain=chain)

    def counting(self, counts: Mapping[str, int]) -> "Solution":
        return replace(self, counts=dict(Counter(self.counts) + Counter(counts)))

    def with_new_window(self, poses: int = 0) -> "Solution":
        """Learning goes on with the readings to come, by default after as many poses again as there are."""
        length = self.chain.length
        due = length + (poses or min(max(length, FIRST_ROUND), LONGEST_WINDOW))
        return replace(self, window=Window(self.chain, self.reached, due) if length else Window())

    def remounted(self, beacon_ids: Collection[str]) -> "Solution":
        """These beacons' heights and offsets begin anew. One that is still open does so altogether."""
        states = self.solver.posterior.beacon_states
        solution = self.without(
            [each for each in beacon_ids if states.get(beacon_variable(each)) is not BeaconState.SETTLED]
        )
        chain, solver = solution.chain, solution.solver.copy()
        solver.retire(v for each in beacon_ids if each in chain.mountings for v in chain.mountings[each].variables)
        mountings = {each: own for each, own in chain.mountings.items() if each not in beacon_ids}
        chain = replace(chain, mountings=mountings, remounted=chain.remounted.union(beacon_ids))
        return replace(solution, solver=solver, chain=chain).with_new_window()

    def without(self, beacon_ids: Collection[str]) -> "Solution":
        """These beacons are not on the map, and begin anew if they are heard."""
        chain = self.chain
        if not (gone := [each for each in beacon_ids if each in chain.given or each in chain.mountings]):
            return self
        variables = {
            v for each in gone for v in (beacon_variable(each), *chain.mountings.get(each, Mounting()).variables)
        }
        solver = self.solver.copy()
        solver.retire(variables)
        mountings = {each: own for each, own in chain.mountings.items() if each not in gone}
        given = {each: own for each, own in chain.given.items() if each not in gone}
        chain = replace(chain, mountings=mountings, given=given, with_prior=chain.with_prior - variables)
        return replace(self, solver=solver, chain=chain)
