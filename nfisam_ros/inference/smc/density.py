"""The product of a set of factors, with its gradient, for all particles at once."""

from collections.abc import Callable, Iterable
from functools import partial

import numpy as np

from nfisam_ros.graph.measurement import Composite, Factor
from nfisam_ros.graph.variables import Array
from nfisam_ros.inference.smc.work import evaluation_work
from nfisam_ros.inference.state.messages import Message
from nfisam_ros.inference.state.particles import Particles
from nfisam_ros.inference.tables import Rows, by_kind, table_of

Term = Callable[[Array, Array, Array, Array], None]
"""A term takes world, gradient, weight and total, as a model's kernel does."""

_NO_GRADIENT = np.empty((0, 0))
_DIFFERENCE_STEP = 1e-6
"""In metres or radians, this is far below any noise and far above rounding."""


class Density:
    """Measurements run in their models' kernels. A factor that has only a density is differentiated numerically."""

    def __init__(self, factors: Iterable[Factor], rows: Rows) -> None:
        groups, others = by_kind(factors := list(factors))
        self.work, self._counts = evaluation_work(factors), list[int]()
        self._terms: list[Term] = [_term(factor, rows) for factor in others]
        self._tables = [table_of(group, rows) for group in groups]

    def times(self, other: "Density", power: float) -> "Density":
        """Return the product with a power of another density."""
        product = Density((), {})
        product._terms = self._terms + [partial(_raised, other, power)] * bool(other._terms or other._tables)
        product._tables, product.work = self._tables, self.work + other.work
        return product

    def evaluations(self, count: int) -> float:
        """How often it has been evaluated on all of a root with so many particles, whole or in shards."""
        return sum(self._counts) / count

    def __call__(self, world: Array, gradient: Array = _NO_GRADIENT, weight: Array | float = 1.0) -> Array:
        """Return the (count,) log-density of (rows, count) particles, and add `weight` times its gradient."""
        total = np.zeros(world.shape[1])
        self._counts.append(len(total))
        weights = total + weight
        for table in self._tables:
            table.model.add_density(world, table.rows, table.numbers, gradient, weights, total)
        for term in self._terms:
            term(world, gradient, weights, total)
        return total


def _term(factor: Factor, rows: Rows) -> Term:
    if isinstance(factor, Message):
        return factor.term(rows)
    if isinstance(factor, Composite) and type(factor).log_density is Composite.log_density:
        return partial(_combined, factor, [Density([part], rows) for part in factor.parts])
    return partial(_numerical, factor, rows)


def _combined(
    factor: Composite, parts: list[Density], world: Array, gradient: Array, weight: Array, total: Array
) -> None:
    log_density, slopes = factor.combine(np.array([part(world) for part in parts]))
    total += log_density
    if gradient.size:
        for part, slope in zip(parts, slopes, strict=True):
            part(world, gradient, weight * slope)


def _raised(density: Density, power: float, world: Array, gradient: Array, weight: Array, total: Array) -> None:
    total += power * density(world, gradient, power * weight)


def _numerical(factor: Factor, rows: Rows, world: Array, gradient: Array, weight: Array, total: Array) -> None:
    values = Particles(rows, world).only(factor.variables).export()
    total += (here := factor.log_density(values))
    if not gradient.size:
        return
    # A one-sided difference is good enough for a proposal, since the density itself decides on it.
    for variable, value in values.items():
        for axis, step in enumerate(_DIFFERENCE_STEP * np.eye(variable.dim)):
            slope = (factor.log_density({**values, variable: value + step}) - here) / _DIFFERENCE_STEP
            gradient[rows[variable] + axis] += weight * np.where(np.isfinite(slope), slope, 0.0)
