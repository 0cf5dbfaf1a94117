"""A path as a uniform quadratic B-spline, whose acceleration is constant from one knot to the next."""

from dataclasses import dataclass

import numpy as np

from nfisam_ros.graph.variables import Array

ORDER = 3
"""So many control points shape the path at any stamp."""
LONGEST_GAP = 25
"""Knots. Across a longer silence nothing joins the path, which then needs no knots there."""


@dataclass(frozen=True, eq=False)
class Knots:
    spacing: float
    """Seconds."""
    numbers: Array
    """Knot n is at the stamp n times the spacing. They rise, and skip the long silences."""

    @classmethod
    def covering(cls, stamps: Array, spacing: float) -> "Knots":
        used = np.unique(stamps // spacing).astype(int)
        gaps = np.diff(used, append=used[-1:] + ORDER)
        lengths = np.where(gaps > LONGEST_GAP, ORDER, gaps)
        return cls(spacing, np.repeat(used - np.cumsum(lengths) + lengths, lengths) + np.arange(lengths.sum()))

    def __len__(self) -> int:
        return len(self.numbers)

    @property
    def centres(self) -> Array:
        """The stamp at which each control point weighs most."""
        return np.asarray((self.numbers - 0.5) * self.spacing)

    @property
    def spans(self) -> Array:
        """The indices of the knots at which a piece of the path begins."""
        return np.flatnonzero(self.numbers[ORDER - 1 :] - self.numbers[: 1 - ORDER] == ORDER - 1)

    def basis(self, stamps: Array) -> tuple[Array, Array, Array]:
        """Each stamp's control points, their weights in the place and those in the velocity. All are (n, ORDER).

        A stamp outside the pieces counts as the end of the piece before it.
        """
        spans = self.spans
        first = spans[(np.searchsorted(self.numbers[spans], stamps // self.spacing, "right") - 1).clip(0)]
        share = (stamps / self.spacing - self.numbers[first]).clip(0, 1)
        weights = np.column_stack([(1 - share) ** 2 / 2, 0.5 + share - share**2, share**2 / 2])
        rates = np.column_stack([share - 1, 1 - 2 * share, share]) / self.spacing
        return first[:, None] + np.arange(ORDER), weights, rates

    def at(self, controls: Array, stamps: Array) -> Array:
        """Control points of shape (knots, ...) give (stamps, ...)."""
        indices, weights, _ = self.basis(stamps)
        return np.asarray(np.einsum("nk,nk...->n...", weights, controls[indices]))


def resampled(stamps: Array, known_at: Array, values: Array) -> Array:
    """Each column, by straight lines."""
    return np.column_stack([np.interp(stamps, known_at, column) for column in values.T])
