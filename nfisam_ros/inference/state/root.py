"""The root clique, held as particles."""

from collections import defaultdict
from collections.abc import Collection, Iterable
from dataclasses import dataclass, field, replace

import numpy as np

from nfisam_ros.graph.factors import Factor
from nfisam_ros.graph.ranges import Range
from nfisam_ros.graph.tree import Clique
from nfisam_ros.graph.variables import Array, Beacon, Pose, Variable
from nfisam_ros.inference.state.particles import Particles


@dataclass(eq=False)
class Root:
    """The weighted particles follow the product of `factors`, which include the children's messages.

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

    @classmethod
    def empty(cls, count: int) -> "Root":
        return cls(Particles.of({}, count), np.zeros(count))

    def copy(self) -> "Root":
        return replace(self, factors=list(self.factors), children=list(self.children))

    @property
    def poses(self) -> list[Pose]:
        """Oldest first."""
        return sorted((v for v in self.particles if isinstance(v, Pose)), key=self.serials.__getitem__)

    @property
    def beacons(self) -> list[Beacon]:
        return [variable for variable in self.particles if isinstance(variable, Beacon)]

    def in_order(self, variables: Iterable[Variable]) -> list[Variable]:
        return sorted(variables, key=self.serials.__getitem__)

    def touching(self, variables: Collection[Variable]) -> list[Factor]:
        chosen = set(variables)
        return [factor for factor in self.factors if not chosen.isdisjoint(factor.variables)]

    def eliminated(self, factors: Iterable[Factor]) -> set[Variable]:
        """Those of the factors' variables that have left for a clique."""
        return {v for factor in factors for v in factor.variables if v in self.serials and v not in self.particles}

    def remove(self, variables: Collection[Variable], factors: Collection[Factor]) -> None:
        gone, dropped = set(variables), set(factors)
        self.particles = self.particles.only([variable for variable in self.particles if variable not in gone])
        self.factors = [factor for factor in self.factors if factor not in dropped]
        self.adrift = frozenset(pose for pose in self.adrift if pose not in gone)

    def attach(self, clique: Clique) -> None:
        """Give up a clique's variables and factors, and take its message in their place."""
        self.remove(clique.frontals, clique.factors)
        self.children = [child for child in self.children if child not in clique.children] + [clique]
        if clique.message is not None:
            self.factors.append(clique.message)

    def reopen(self, clique: Clique, rng: np.random.Generator) -> None:
        """Undo `attach`: each particle draws the child's variables from its flows."""
        count = self.particles.count
        self.particles = Particles.of({**self.particles, **clique.sample(self.particles, count, rng)}, count)
        self.children = [child for child in self.children if child is not clique] + list(clique.children)
        self.factors = [*clique.factors, *(factor for factor in self.factors if factor is not clique.message)]


def ranges_by_beacon(factors: Iterable[Factor]) -> dict[Variable, list[Range]]:
    """The ranges from poses that may have come from each target."""
    heard: dict[Variable, list[Range]] = defaultdict(list)
    for factor in factors:
        if isinstance(factor, Range) and isinstance(factor.observer, Pose):
            for target in factor.targets:
                heard[target].append(factor)
    return heard
