"""Residuals that share a noise, with their slopes in a few columns each."""

from collections.abc import Iterable
from dataclasses import dataclass
from typing import Any

import numpy as np

from nfisam_ros.graph.variables import Array
from nfisam_ros.tracking.state import BEACON_WIDTH, Sensor, State

Part = tuple[Any, Any]


@dataclass(frozen=True, eq=False)
class Term:
    name: str
    """Of its noise."""
    robots: Array
    """Whose noise each residual has."""
    residuals: Array
    """What was measured, less what the state predicts."""
    columns: Array
    slopes: Array
    """Of the prediction, shape (residuals, entries)."""

    @classmethod
    def of(
        cls, name: str, residuals: Array, parts: Iterable[Part], sigmas: Array | float, robots: Array | None = None
    ) -> "Term":
        """Each part has columns and their slopes: one for all residuals, one for each, or a row for each."""
        shaped = [[each[:, None] if getattr(each, "ndim", 0) == 1 else each for each in part] for part in parts]
        widths = [own.shape[1] if getattr(own, "ndim", 0) else 1 for own, _ in shaped]
        columns, slopes, first = (
            np.empty((len(residuals), sum(widths)), int),
            np.empty((len(residuals), sum(widths))),
            0,
        )
        for width, (own_columns, own_slopes) in zip(widths, shaped, strict=True):
            columns[:, first : first + width], slopes[:, first : first + width] = own_columns, own_slopes
            first += width
        slopes /= np.asarray(sigmas)[..., None]
        return cls(
            name, np.zeros(len(residuals), int) if robots is None else robots, residuals / sigmas, columns, slopes
        )


class Columns:
    """Where a state's numbers stand among the unknowns."""

    def __init__(self, state: State) -> None:
        self._width, self._first_beacon = state.path.shape[1], state.path.size
        self._first_scalar = self._first_beacon + state.beacons.size
        self.count = self._first_scalar + state.scalars.size

    def path(self, knots: Array, axis: Array | int) -> Array:
        return np.asarray(knots * self._width + axis)

    def beacon(self, numbers: Array, axis: Array | int) -> Array:
        return np.asarray(self._first_beacon + numbers * BEACON_WIDTH + axis)

    def scalar(self, robots: Array | int, which: Array | int) -> Array:
        return np.asarray(self._first_scalar + robots * len(Sensor) + which)
