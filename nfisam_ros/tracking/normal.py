"""The normal equations of a path and what it shares: a band with a dense border."""

import numpy as np
from scipy import linalg, sparse

from nfisam_ros.graph.variables import Array


class Normal:
    """The Cholesky factor of JᵀJ plus a diagonal. The first `size` unknowns lie in a band of that `width`."""

    def __init__(self, jacobian: sparse.csr_array, size: int, width: int) -> None:
        entries, rest = (jacobian.T @ jacobian).tocoo(), jacobian.shape[1] - size
        rows, columns, values = entries.row, entries.col, entries.data
        self.size, self._band = size, np.zeros((width, size))
        self._border, self._corner = np.zeros((size, rest), order="F"), np.zeros((rest, rest))
        inside, beside, last = (rows < size) & (columns <= rows), rows < size, (rows >= size) & (columns >= size)
        beside &= columns >= size
        self._band[(rows - columns)[inside], columns[inside]] = values[inside]
        self._border[rows[beside], columns[beside] - size] = values[beside]
        self._corner[rows[last] - size, columns[last] - size] = values[last]

    def factor(self, diagonal: Array) -> "Normal":
        """A diagonal that ends with the band holds the other unknowns fixed."""
        band = self._band.copy()
        band[0] += diagonal[: self.size]
        self._lower = linalg.cholesky_banded(band, lower=True, check_finite=False)
        self._is_held = len(diagonal) == self.size
        if not self._is_held:
            self._coupling = self._through_band(self._border, "N")
            corner = self._corner + np.diag(diagonal[self.size :]) - self._coupling.T @ self._coupling
            self._root = linalg.cholesky(corner, lower=True, check_finite=False)
        return self

    def solve(self, right: Array) -> Array:
        """For the columns of `right`."""
        first = self._through_band(right[: self.size], "N")
        if self._is_held:
            return self.coloured(first)
        rest = linalg.solve_triangular(self._root, right[self.size :] - self._coupling.T @ first, lower=True)
        return self.coloured(np.vstack([first, rest]))

    def coloured(self, white: Array) -> Array:
        """Columns of standard normal numbers become draws from the Gaussian that has this precision."""
        if self._is_held:
            return self._through_band(white, "T")
        rest = linalg.solve_triangular(self._root, white[self.size :], lower=True, trans="T")
        return np.vstack([self._through_band(white[: self.size] - self._coupling @ rest, "T"), rest])

    def last_rows(self, count: int) -> tuple[Array, Array]:
        """Of the band's last unknowns, given the rest: their covariance, and their slopes in the rest."""
        units = np.eye(self.size, count, count - self.size)
        columns = self._through_band(self._through_band(units, "N"), "T")
        return columns[-count:], -columns.T @ self._border

    def _through_band(self, right: Array, transposed: str) -> Array:
        return np.asarray(linalg.lapack.dtbtrs(self._lower, right, uplo="L", trans=transposed)[0])
