"""The normal equations of the paths and what they share: a band with a dense border."""

from collections.abc import Iterable

import numpy as np
from scipy import linalg

from nfisam_ros.graph.variables import Array
from nfisam_ros.inference.kernels.band_kernels import accumulate, substitute
from nfisam_ros.tracking.term import Term


class Normal:
    """The Cholesky factor of JᵀWJ plus a diagonal, for the first `count` unknowns.

    The paths' unknowns come first. If each stands at its entry of `places`, they lie in a band of that `width`.
    """

    def __init__(
        self, weighed: Iterable[tuple[Term, Array]], places: Array, width: int, count: int, total: int
    ) -> None:
        self.size = size = len(places)
        self._places, self._order = places, np.argsort(places)
        self._band, self._border = np.zeros((size, width)), np.zeros((count, count - size))
        everywhere = np.append(places, np.arange(size, total))
        for term, weights in weighed:
            accumulate(everywhere[term.columns], term.slopes, weights, self._band, self._border)

    def factor(self, diagonal: Array) -> "Normal":
        """A diagonal that ends with the band holds the other unknowns fixed."""
        size, band = self.size, self._band.T.copy("F")
        band[0] += diagonal[self._order]
        self._lower = linalg.cholesky_banded(band, overwrite_ab=True, lower=True, check_finite=False)
        self._is_held = len(diagonal) == size
        if not self._is_held:
            # Most of a tag's scalars, and the beacons that it has not heard, touch no path.
            self._used = np.flatnonzero(self._border[:size].any(0))
            self._coupling = self._through_band(self._border[:size].take(self._used, 1), "N")
            corner = self._border[size:].T + np.diag(diagonal[size:])
            corner[np.ix_(self._used, self._used)] -= self._coupling.T @ self._coupling
            self._root = linalg.cholesky(corner, lower=True, check_finite=False)
        return self

    def solve(self, right: Array) -> Array:
        """For the columns of `right`."""
        first = self._through_band(right[self._order], "N")
        if self._is_held:
            return self.coloured(first)
        rest = right[self.size :].copy()
        rest[self._used] -= self._coupling.T @ first
        return self.coloured(np.vstack([first, linalg.solve_triangular(self._root, rest, lower=True)]))

    def coloured(self, white: Array) -> Array:
        """Columns of standard normal numbers become draws from the Gaussian that has this precision."""
        if self._is_held:
            return np.asarray(self._through_band(white, "T")[self._places])
        rest = linalg.solve_triangular(self._root, white[self.size :], lower=True, trans="T")
        first = self._through_band(white[: self.size] - self._coupling @ rest[self._used], "T")
        return np.vstack([first[self._places], rest])

    def conditional(self, sums: Array) -> tuple[Array, Array]:
        """Of sums of the paths' unknowns, a column each, given the rest: their covariance and their slopes in it."""
        half = self._through_band(sums[self._order], "N")
        return half.T @ half, -self._through_band(half, "T").T @ self._border[: self.size]

    def _through_band(self, right: Array, transposed: str) -> Array:
        result = np.array(right, order="C")
        substitute(np.ascontiguousarray(self._lower.T), result, transposed == "T")
        return result
