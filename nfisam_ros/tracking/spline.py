"""Each robot's path as a uniform quadratic B-spline, whose acceleration is constant from one knot to the next."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from nfisam_ros.graph.variables import Array

ORDER = 3
"""So many control points shape the path at any stamp."""
LONGEST_GAP = 25
"""Knots. Across a longer silence nothing joins the path, which then needs no knots there."""
_LANE = 2**40
"""More than any knot's number, so that one key sorts by robot and then by time."""

Basis = tuple[Array, Array, Array]


@dataclass(frozen=True, eq=False)
class Knots:
    """Robot after robot."""

    spacings: Array
    """Seconds, by robot."""
    robots: Array
    numbers: Array
    """Knot n is at the stamp n times the spacing. They rise, and skip the long silences."""

    @classmethod
    def covering(cls, stamps: Array, robots: Array, spacings: Array) -> "Knots":
        used = np.unique(_keys(stamps, robots, spacings))
        gaps = np.diff(used, append=used[-1:] + ORDER)
        lengths = np.where(gaps > LONGEST_GAP, ORDER, gaps)
        keys = np.repeat(used - np.cumsum(lengths) + lengths, lengths) + np.arange(lengths.sum())
        owners = (keys + _LANE // 2) // _LANE
        return cls(spacings, owners, keys - owners * _LANE)

    def __len__(self) -> int:
        return len(self.numbers)

    @cached_property
    def keys(self) -> Array:
        return np.asarray(self.robots * _LANE + self.numbers)

    @cached_property
    def parts(self) -> Sequence[slice]:
        """Where each robot's knots are."""
        ends = np.searchsorted(self.robots, np.arange(len(self.spacings) + 1)).tolist()
        return list(map(slice, ends, ends[1:]))

    @cached_property
    def seconds(self) -> Array:
        """The spacing at each knot."""
        return np.asarray(self.spacings[self.robots])

    @cached_property
    def centres(self) -> Array:
        """The stamp at which each control point weighs most."""
        return np.asarray((self.numbers - 0.5) * self.seconds)

    @cached_property
    def spans(self) -> Array:
        """The indices of the knots at which a piece of a path begins."""
        return np.flatnonzero(self.keys[ORDER - 1 :] - self.keys[: 1 - ORDER] == ORDER - 1)

    def covers(self, stamps: Array, robots: Array) -> Array:
        return np.isin(_keys(stamps, robots, self.spacings), self.keys[self.spans])

    def basis(self, stamps: Array, robots: Array) -> Basis:
        """Each stamp's control points, their weights in the place and those in the velocity. All are (n, ORDER).

        A stamp outside its robot's pieces counts as the end of the piece before it.
        """
        starts, seconds = self.keys[self.spans], self.spacings[robots]
        before = np.searchsorted(starts, _keys(stamps, robots, self.spacings), "right") - 1
        first = self.spans[np.maximum(before, np.searchsorted(starts, robots * _LANE - _LANE // 2))]
        share = (stamps / seconds - self.numbers[first]).clip(0, 1)
        weights = np.column_stack([(1 - share) ** 2 / 2, 0.5 + share - share**2, share**2 / 2])
        rates = np.column_stack([share - 1, 1 - 2 * share, share]) / seconds[:, None]
        return first[:, None] + np.arange(ORDER), weights, rates

    def at(self, controls: Array, stamps: Array, robots: Array) -> Array:
        indices, weights, _ = self.basis(stamps, robots)
        return blended(weights, controls[indices])


def blended(weights: Array, controls: Array) -> Array:
    """Control points of shape (stamps, ORDER, ...) give (stamps, ...)."""
    return np.asarray(np.einsum("nk,nk...->n...", weights, controls))


def resampled(stamps: Array, known_at: Array, values: Array) -> Array:
    """Each column, by straight lines."""
    return np.column_stack([np.interp(stamps, known_at, column) for column in values.T])


def _keys(stamps: Array, robots: Array, spacings: Array) -> Array:
    return np.asarray(robots * _LANE + np.floor(stamps / spacings[robots]).astype(int))
