"""The Bayes tree (Kaess et al., iSAM2): its cliques, symbolic elimination, and walks from the root."""

from collections.abc import Callable, Collection, Iterable, Iterator, Sequence
from dataclasses import dataclass
from typing import Protocol

from numpy.random import Generator

from nfisam_ros.errors import InputError
from nfisam_ros.graph.measurement import Factor
from nfisam_ros.graph.variables import Array, Samples, Variable


class ConditionalDensity(Protocol):
    @property
    def kind(self) -> str:
        """Its name in reports."""

    def sample(self, values: Samples, count: int, rng: Generator | None) -> dict[Variable, Array]: ...

    def log_density(self, values: Samples) -> Array: ...


@dataclass(frozen=True, eq=False, repr=False)
class Clique:
    """Never changed once made, so that posteriors can share it."""

    frontals: tuple[Variable, ...]
    separator: tuple[Variable, ...]
    factors: tuple[Factor, ...]
    """Its own, and its children's messages."""
    children: tuple["Clique", ...]
    conditionals: tuple[ConditionalDensity, ...]
    """Their product is p(frontals | separator). Each is given the separator and the ones before it."""
    message: Factor | None
    """None if it shares nothing with the rest of the tree."""
    is_provisional: bool = False
    """It only keeps the root small, and is taken apart when more poses leave."""

    def sample(self, given: Samples, count: int, rng: Generator | None) -> dict[Variable, Array]:
        """The separator's values with those of the frontals."""
        values = {variable: given[variable] for variable in self.separator}
        for conditional in self.conditionals:
            values |= conditional.sample(values, count, rng)
        return values


def walk(cliques: Iterable[Clique]) -> Iterator[Clique]:
    """Parents before children."""
    stack = list(cliques)
    while stack:
        clique = stack.pop()
        yield clique
        stack += clique.children


def descend(
    cliques: Iterable[Clique],
    given: Samples,
    count: int,
    rng: Generator | None,
    wanted: Callable[[Clique], bool] = lambda clique: True,
) -> Iterator[dict[Variable, Array]]:
    """Sample from the root to the leaves, yielding each clique's frontals. Unwanted subtrees are skipped."""
    stack = [(clique, given) for clique in cliques]
    while stack:
        clique, above = stack.pop()
        if wanted(clique):
            values = clique.sample(above, count, rng)
            stack += [(child, values) for child in clique.children]
            yield {variable: values[variable] for variable in clique.frontals}


def paths_to(cliques: Iterable[Clique], variables: Collection[Variable]) -> list[Clique]:
    """The cliques that hold the variables and all above them, parents first."""
    missing, visited, chosen = set(variables), [], set()
    parent_of: dict[Clique, Clique] = {}
    for clique in walk(cliques):
        if not missing:
            break
        visited.append(clique)
        parent_of |= dict.fromkeys(clique.children, clique)
        if not missing.isdisjoint(clique.frontals):
            missing.difference_update(clique.frontals)
            step: Clique | None = clique
            while step is not None and step not in chosen:
                chosen.add(step)
                step = parent_of.get(step)
    if missing:
        raise InputError(f"{min(missing)} is not in the posterior: it is unknown, or older than solver.lag_poses")
    return [clique for clique in visited if clique in chosen]


def eliminate(groups: Iterable[Sequence[Variable]], factors: Iterable[Factor]) -> Iterator[set[Variable]]:
    """The separator that each group of variables leaves, when they are eliminated in this order."""
    scopes = [set(factor.variables) for factor in factors]
    for group in groups:
        separator = set().union(*(scope for scope in scopes if not scope.isdisjoint(group))).difference(group)
        scopes = [scope for scope in scopes if scope.isdisjoint(group)] + [separator]
        yield separator


def connected_parts(variables: Sequence[Variable], factors: Iterable[Factor]) -> list[list[Variable]]:
    """The variables, in order, grouped by which of them the factors join."""
    part_of = {variable: {variable} for variable in variables}
    for factor in factors:
        parts = sorted((part_of[v] for v in factor.variables if v in part_of), key=len)
        for part in parts[:-1]:
            if part is not parts[-1]:
                parts[-1] |= part
                part_of |= dict.fromkeys(part, parts[-1])
    grouped: dict[int, list[Variable]] = {}
    for variable in variables:
        grouped.setdefault(id(part_of[variable]), []).append(variable)
    return list(grouped.values())
