"""The root clique, held as particles or as the mode of a Gaussian."""

from collections import ChainMap, Counter, defaultdict
from collections.abc import Collection, Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field, replace

import numpy as np

from nfisam_ros.graph.measurement import Factor
from nfisam_ros.graph.roles import Anchor, Ranging
from nfisam_ros.graph.tree import Clique, paths_to
from nfisam_ros.graph.variables import Array, Beacon, PathScalar, Pose, Scalar, Variable
from nfisam_ros.inference.state.messages import FlowMessage, Quotient
from nfisam_ros.inference.state.particles import Particles


@dataclass(eq=False)
class Root:
    """The weighted particles follow the product of `factors`, which include the children's messages.

    A Gaussian root has one particle, which is the mode of that product.
    Arrays are replaced and never written to, so a copy is cheap and a posterior can share them.
    """

    particles: Particles
    log_weights: Array
    factors: list[Factor] = field(default_factory=list)
    children: list[Clique] = field(default_factory=list)
    serials: dict[Variable, int] = field(default_factory=dict)
    """Each variable's place in time. Shared by all copies, and only added to during an update."""
    pivot: Array = field(default_factory=lambda: np.zeros(2))
    """Where the first prior holds the graph: what is uncertain about everything at once is a turn about it."""
    with_prior: frozenset[Variable] = frozenset()
    adrift: frozenset[Pose] = frozenset()
    """Poses that began with no odometry to place them."""
    step_size: float = 0.4
    mapped: dict[str, Variable] = field(default_factory=dict)
    """Every beacon and scalar by its name, wherever in the tree it is."""
    made: dict[str, int] = field(default_factory=dict)
    """How many cliques of each kind it has taken as children, ever."""

    @classmethod
    def empty(cls, count: int) -> "Root":
        return cls(Particles.of({}, count), np.zeros(count))

    def copy(self) -> "Root":
        return replace(self, factors=list(self.factors), children=list(self.children))

    @property
    def is_gaussian(self) -> bool:
        return self.particles.count == 1

    @property
    def poses(self) -> list[Pose]:
        """Oldest first."""
        return sorted((v for v in self.particles if isinstance(v, Pose)), key=self.serials.__getitem__)

    @property
    def beacons(self) -> list[Beacon]:
        return [variable for variable in self.particles if isinstance(variable, Beacon)]

    def in_order(self, variables: Iterable[Variable]) -> list[Variable]:
        return sorted(variables, key=lambda variable: (self.serials[variable], variable))

    def touching(self, variables: Collection[Variable]) -> list[Factor]:
        chosen = set(variables)
        return [factor for factor in self.factors if not chosen.isdisjoint(factor.variables)]

    def eliminated(self, factors: Iterable[Factor]) -> set[Variable]:
        """Those of the factors' variables that have left for a clique."""
        return {v for factor in factors for v in factor.variables if v in self.serials and v not in self.particles}

    def register(self, variable: Variable) -> None:
        """Give a variable its place in time, unless it has one."""
        if variable in self.serials:
            return
        # Scalars take no time, so that blocks and lags hold as many poses with them as without.
        self.serials[variable] = next(reversed(self.serials.values()), 0) + (not isinstance(variable, Scalar))
        if not isinstance(variable, Pose | PathScalar):
            self.mapped = {**self.mapped, variable: variable}

    @contextmanager
    def undoing_births_on_error(self) -> Iterator[None]:
        """Copies share `serials`, so an update that is given up must take its variables out again."""
        serials, known = self.serials, len(self.serials)
        try:
            yield
        except BaseException:
            while len(serials) > known:
                serials.popitem()
            raise

    def add(self, variable: Variable, values: Array, *factors: Factor) -> None:
        self.register(variable)
        self.particles = self.particles.plus(variable, values)
        self.factors += factors

    def swap(self, replacements: Mapping[Factor, Factor]) -> None:
        """Put other factors on the same variables in the place of these."""
        self.factors = [replacements.get(factor, factor) for factor in self.factors]

    def note_prior(self, prior: Anchor) -> None:
        if not isinstance(prior.variable, Scalar) and all(isinstance(v, Scalar) for v in self.with_prior):
            self.pivot = prior.mean[:2].copy()
        self.with_prior |= {prior.variable}

    def remove(self, variables: Collection[Variable], factors: Collection[Factor]) -> None:
        gone, dropped = set(variables), set(factors)
        if any(variable in self.particles for variable in gone):
            self.particles = self.particles.only([variable for variable in self.particles if variable not in gone])
        self.factors = [factor for factor in self.factors if factor not in dropped]
        self.adrift = frozenset(pose for pose in self.adrift if pose not in gone)

    def attach(self, *cliques: Clique) -> None:
        """Give up the cliques' variables and factors, and take their messages instead. Children come first."""
        self.made = dict(Counter(self.made) + Counter(map(_kind_of, cliques)))
        adopted = {child for clique in cliques for child in clique.children}
        self.children = [child for child in (*self.children, *cliques) if child not in adopted]
        self.factors += [clique.message for clique in cliques if clique.message is not None]
        self.remove(
            [v for clique in cliques for v in clique.frontals], [f for clique in cliques for f in clique.factors]
        )

    def detach(self, child: Clique) -> None:
        """Drop a child and its message."""
        self.children = [other for other in self.children if other is not child]
        self.factors = [factor for factor in self.factors if factor is not child.message]

    def reopen(self, cliques: Sequence[Clique], rng: np.random.Generator | None) -> None:
        """Undo `attach`, parents first. Each particle draws from the flows; with no generator it takes their centre."""
        count, drawn = self.particles.count, dict[Variable, Array]()
        for clique in cliques:
            values = clique.sample(ChainMap(drawn, self.particles), count, rng)  # type: ignore[arg-type]
            drawn |= {variable: values[variable] for variable in clique.frontals}
            self.detach(clique)
            self.children += clique.children
            self.factors[:0] = clique.factors
        if drawn:
            self.particles = self.particles.joined(Particles.of(drawn, count))

    def bring_back(self, factors: Iterable[Factor], rng: np.random.Generator) -> None:
        """Reopen the way to the factors' old variables, and then to the poses that heard its open beacons."""
        while path := paths_to(self.children, self.eliminated(factors)):
            self.reopen(path, rng)
            factors = [factor for clique in path for factor in clique.factors]


def _kind_of(clique: Clique) -> str:
    kinds = [conditional.kind for conditional in clique.conditionals]
    return "trained" if "trained" in kinds or isinstance(clique.message, FlowMessage | Quotient) else kinds[0]


def ranges_by_beacon(factors: Iterable[Factor]) -> dict[Variable, list[Ranging]]:
    """The ranges from poses that may have come from each target."""
    heard: dict[Variable, list[Ranging]] = defaultdict(list)
    for factor in factors:
        if isinstance(factor, Ranging) and isinstance(factor.observer, Pose):
            for target in factor.targets:
                heard[target].append(factor)
    return heard
