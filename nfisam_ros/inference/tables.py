"""Measurements of one model side by side, as the kernels take them."""

from collections.abc import Iterable, Mapping, Sequence
from itertools import chain
from typing import Any

import numpy as np

from nfisam_ros.graph.measurement import Factor, Measurement, Packed
from nfisam_ros.graph.model import Model, owners
from nfisam_ros.graph.variables import Array, Variable
from nfisam_ros.inference.kernels import quadratic_kernels
from nfisam_ros.inference.kernels.rows import ORIGIN_ROW

Rows = dict[Variable, int]


def evaluated(packed: Sequence[Packed], rows: Mapping[Variable, int], estimate: Array) -> tuple[Array, Array]:
    """`Table.at` and `Table.rows`, for single residuals whose models may differ in width. The narrower get zeros."""
    kinds = [each.kind for each in packed]
    tables = {kind: Table([each for each in packed if each.kind == kind], rows) for kind in dict.fromkeys(kinds)}
    if len(tables) == 1:
        return tables[kinds[0]].at(estimate), tables[kinds[0]].rows
    width = max(model.width for model, _ in tables)
    values, own_rows = np.zeros((len(packed), kinds[0][0].dim, 1 + width)), np.full((len(packed), width), ORIGIN_ROW)
    for kind, table in tables.items():
        is_own = [each == kind for each in kinds]
        values[is_own, :, : 1 + table.model.width], own_rows[is_own, : table.model.width] = (
            table.at(estimate),
            table.rows,
        )
    return values, own_rows


class Table:
    """`rows` and `numbers` have a line for each residual. An ambiguous measurement has several."""

    def __init__(self, packed: Sequence[Packed], rows: Mapping[Variable, int]) -> None:
        (self.model, length), row_of = packed[0].kind, dict[Any, int](rows)
        row_of[None] = ORIGIN_ROW
        _, columns, numbers = zip(*packed, strict=True)
        first_rows = np.fromiter(map(row_of.__getitem__, chain.from_iterable(columns)), np.int64)
        self.rows = first_rows.reshape(-1, self.model.width) + self.model.axes
        self.numbers = np.frombuffer(bytearray().join(numbers)).reshape(-1, length)

    def at(self, estimate: Array) -> Array:
        """Each residual followed by its slopes in its `rows`, shape (residuals, dim, 1 + width)."""
        return self.model.evaluate(estimate.reshape(-1, 1), self.rows, self.numbers)[:, 0]

    def reweighed(self, estimate: Array, variances: Array | None, cost: Array) -> tuple[Array, Array]:
        """The same whitened, and each one's belief among its factor's and its precision, shape (residuals, 2).

        `variances` are those of their predictions, and widen the choice among the components. It adds to the `cost`.
        """
        values, weights = self.at(estimate), np.empty((len(self.rows), 2))
        variances = np.zeros(len(values)) if variances is None else variances
        quadratic_kernels.reweigh(values, self.numbers, self.model.first_whitening, variances, weights, cost)
        return values, weights


def by_kind(factors: Iterable[Factor]) -> tuple[list[list[Measurement]], list[Factor]]:
    """The measurements that share a table, and the factors that have no model."""
    groups: dict[tuple[Model, int], list[Measurement]] = {}
    others = []
    for factor in factors:
        if isinstance(factor, Measurement) and factor.is_modelled:
            groups.setdefault(factor.packed.kind, []).append(factor)
        else:
            others.append(factor)
    return list(groups.values()), others


def table_of(measurements: Iterable[Measurement], rows: Mapping[Variable, int]) -> Table:
    return Table([each.packed for each in measurements], rows)


def best_residuals(measurements: Sequence[Measurement], rows: Rows, estimate: Array) -> tuple[Array, Array, Array]:
    """Of each measurement, the residual that fits best. They must have the same dimension, but not the same model.

    Returns them with their slopes, shape (measurements, dim, 1 + width), the rows of those slopes, and which it is.
    """
    groups, order = by_kind(measurements)[0], {each: index for index, each in enumerate(measurements)}
    tables, count = [table_of(group, rows) for group in groups], len(measurements)
    width = max(table.model.width for table in tables)
    values, lines = np.zeros((count, tables[0].model.dim, 1 + width)), np.full((count, width), ORIGIN_ROW)
    chosen = np.zeros(count, int)
    for group, table in zip(groups, tables, strict=True):
        own, (starts, owner), at = table.at(estimate), owners(table.numbers), [order[each] for each in group]
        best = np.lexsort([np.square(own[..., 0]).sum(1), owner])[starts]
        values[at, :, : own.shape[2]], lines[at, : table.model.width], chosen[at] = (
            own[best],
            table.rows[best],
            best - starts,
        )
    return values, lines, chosen
