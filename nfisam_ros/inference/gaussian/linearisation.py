"""Factors linearised at an estimate, which is one column of particles: a vector in the world's coordinates."""

from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np

from nfisam_ros.graph.measurement import Factor, is_modelled
from nfisam_ros.graph.model import RIVALS
from nfisam_ros.graph.variables import Array
from nfisam_ros.inference.kernels import quadratic_kernels
from nfisam_ros.inference.kernels.rows import FIRST_ROW
from nfisam_ros.inference.state.expansion import Expansion, expansion_tables
from nfisam_ros.inference.state.messages import GaussianMessage
from nfisam_ros.inference.tables import Rows, Table, by_kind, table_of


@dataclass(eq=False)
class Quadratic:
    """The cost of a step is about `cost + gradient @ step + step @ hessian @ step / 2`.

    The rows before the first variable's are included, and mean nothing.
    """

    costs: Array
    """One number, in an array so that kernels can add to it."""
    gradient: Array
    hessian: Array

    @classmethod
    def zero(cls, size: int) -> "Quadratic":
        return cls(np.zeros(1), np.zeros(size), np.zeros((size, size)))

    @property
    def cost(self) -> float:
        return float(self.costs[0])

    def copy(self) -> "Quadratic":
        return Quadratic(self.costs.copy(), self.gradient.copy(), self.hessian.copy())

    def add_squares(self, table: Array, rows: Array, weights: Array) -> None:
        """`table` has whitened residuals, each followed by its slopes in its `rows`. The cost is left as it is."""
        quadratic_kernels.add_squares(table, rows, weights, self.gradient, self.hessian)

    def add_table(self, table: Table, estimate: Array, variances: Array | None = None) -> None:
        """Mixtures are reweighted at the estimate, as `Table.reweighed` says."""
        values, weights = table.reweighed(estimate, variances, self.costs)
        self.add_squares(values, table.rows, weights[:, 0] * weights[:, 1])
        if (column := table.model.scale_column) is not None and table.rows[:, column].any():
            # The density is the reading's, so a change of scale has a Jacobian.
            scales = table.rows[(table.numbers[:, RIVALS] == 0) & (table.rows[:, column] >= FIRST_ROW), column]
            self.costs -= np.log(np.abs(estimate[scales])).sum()
            np.add.at(self.gradient, scales, -1 / estimate[scales])

    def add_message(self, message: GaussianMessage, own_rows: Array, estimate: Array, sign: float = 1.0) -> None:
        equations = self.costs, self.gradient, self.hessian
        quadratic_kernels.add_message(estimate, own_rows, sign, *equations, *message.arguments)


def can_linearise(factor: Factor) -> bool:
    return is_modelled(factor) or isinstance(factor, GaussianMessage | Expansion)


def points(estimate: Array, rows: Array) -> Array:
    """The positions that begin at the rows, as x + iy."""
    return np.asarray(estimate[rows] + 1j * estimate[rows + 1])


class Linearisation:
    """The Gauss-Newton approximation of a set of factors, for which `can_linearise` holds, at any estimate."""

    def __init__(self, factors: Iterable[Factor], rows: Rows) -> None:
        groups, others = by_kind(factors)
        self._tables = [table_of([each.relaxed for each in group], rows) for group in groups]
        self._messages = [(each, each.own_rows(rows)) for each in others if isinstance(each, GaussianMessage)]
        self._expansions = expansion_tables((each for each in others if isinstance(each, Expansion)), rows)

    def __call__(self, estimate: Array) -> Quadratic:
        return self.add_to(Quadratic.zero(len(estimate)), estimate)

    def add_to(self, quadratic: Quadratic, estimate: Array) -> Quadratic:
        estimate = np.ascontiguousarray(estimate)
        for table in self._tables:
            quadratic.add_table(table, estimate)
        for message, own_rows in self._messages:
            quadratic.add_message(message, own_rows, estimate)
        for expansions in self._expansions:
            expansions.add_to(estimate, quadratic.costs, quadratic.gradient, quadratic.hessian)
        return quadratic
