"""Building and solving normal equations that are a band with a dense border."""

import numpy as np
from scipy.linalg import lapack

from nfisam_ros.graph.variables import Array
from nfisam_ros.jit import Kernel

_NEGLIGIBLE = 1e-100
"""A column dies away along the band, and numbers near the smallest that a float holds are very slow."""


def _accumulate(places: Array, slopes: Array, weights: Array, band: Array, border: Array) -> None:
    """`band` has a row for each of the first unknowns, from the diagonal on. `border` has the others' columns."""
    size, count = len(band), len(border)
    for row in range(len(places)):
        for one in range(places.shape[1]):
            later, weighed = places[row, one], weights[row] * slopes[row, one]
            if weighed != 0 and later < count:
                for other in range(places.shape[1]):
                    earlier = places[row, other]
                    if earlier <= later and later < size:
                        band[earlier, later - earlier] += weighed * slopes[row, other]
                    elif earlier <= later:
                        border[earlier, later - size] += weighed * slopes[row, other]


def _accumulate_in_numpy(places: Array, slopes: Array, weights: Array, band: Array, border: Array) -> None:
    later, earlier = np.broadcast_arrays(places[:, :, None], places[:, None])
    values, size = (weights[:, None] * slopes)[:, :, None] * slopes[:, None], len(band)
    own = (earlier <= later) & (later < size)
    np.add.at(band, (earlier[own], (later - earlier)[own]), values[own])
    own = (earlier <= later) & (later >= size) & (later < len(border))
    np.add.at(border, (earlier[own], later[own] - size), values[own])


def _substitute(factor: Array, right: Array, is_backward: bool) -> None:
    """In place, by a Cholesky factor in the band's form or by its transpose. LAPACK takes one column at a time."""
    size, width = factor.shape
    for step in range(size):
        row = size - 1 - step if is_backward else step
        own = right[row]
        for apart in range(1, min(width, step + 1)):
            other = row + apart if is_backward else row - apart
            weight, known = factor[min(row, other), apart], right[other]
            if weight != 0:
                for column in range(len(own)):
                    own[column] -= weight * known[column]
        inverse = 1 / factor[row, 0]
        for column in range(len(own)):
            own[column] *= inverse * (abs(own[column]) > _NEGLIGIBLE)


def _substitute_in_lapack(factor: Array, right: Array, is_backward: bool) -> None:
    if right.size:
        right[:] = lapack.dtbtrs(factor.T, right, uplo="L", trans="T" if is_backward else "N")[0]


substitute = Kernel(_substitute, "void(f8[:, ::1], f8[:, ::1], b1)", _substitute_in_lapack)
accumulate = Kernel(_accumulate, "void(i8[:, ::1], f8[:, ::1], f8[::1], f8[:, ::1], f8[:, ::1])", _accumulate_in_numpy)
