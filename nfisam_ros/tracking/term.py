"""Residuals that share a noise, with their slopes in a few columns each."""

from collections.abc import Iterable
from dataclasses import dataclass
from typing import Any

import numpy as np

from nfisam_ros.graph.variables import Array
from nfisam_ros.tracking.state import BEACON_WIDTH, State

Part = tuple[Any, Any]


@dataclass(frozen=True, eq=False)
class Term:
    name: str
    """Of its noise."""
    residuals: Array
    """What was measured, less what the state predicts."""
    columns: Array
    slopes: Array
    """Of the prediction, shape (residuals, entries)."""

    @classmethod
    def of(cls, name: str, residuals: Array, parts: Iterable[Part], sigmas: Array | float) -> "Term":
        """Each part has columns and their slopes: one for all residuals, one for each, or a row for each."""
        shaped = [[np.reshape(each, (-1, 1)) if np.ndim(each) < 2 else each for each in part] for part in parts]
        ends = np.cumsum([0, *(own.shape[1] for own, _ in shaped)])
        columns, slopes = np.empty((len(residuals), ends[-1]), int), np.empty((len(residuals), ends[-1]))
        for first, end, (own_columns, own_slopes) in zip(ends, ends[1:], shaped, strict=False):
            columns[:, first:end], slopes[:, first:end] = own_columns, own_slopes
        return cls(name, residuals / sigmas, columns, slopes / np.reshape(sigmas, (-1, 1)))


class Columns:
    """Where a state's numbers stand among the unknowns."""

    def __init__(self, state: State) -> None:
        self._width, self._first_beacon = state.path.shape[1], state.path.size
        self._first_scalar = self._first_beacon + state.beacons.size
        self.count = self._first_scalar + len(state.scalars)

    def path(self, knots: Array, axis: int) -> Array:
        return np.asarray(knots * self._width + axis)

    def beacon(self, numbers: Array, axis: Array | int) -> Array:
        return np.asarray(self._first_beacon + numbers * BEACON_WIDTH + axis)

    def scalar(self, which: Array | int) -> Array:
        return np.asarray(self._first_scalar + which)
