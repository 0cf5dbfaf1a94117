"""Gauss-Newton with numerical slopes, for the oracles. It shares nothing with the mapper's solver."""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import splu

from nfisam_ros.graph.variables import Array

_CONVERGED = 1e-3
"""Metres. The errors to be measured are centimetres."""
_DIFFERENCE = 1e-6
"""The step of the numerical slopes."""
_CAUCHY_WIDTH = 2.385
"""Sigmas. With it the loss is 95 % as efficient as squares on normal noise."""


class Term(NamedTuple):
    residuals: Callable[[Array], Array]
    """From the values, shape (count, width), to whitened residuals, shape (count, dim)."""
    columns: Array
    """Where the values lie in the state."""
    is_robust: bool = False
    """Its residuals have Cauchy's loss."""


def minimised(terms: Sequence[Term], start: Array, is_free: Array, iterations: int) -> Array:
    """The poses must come first in the state. They form a chain, so that order fills in little."""
    state = start.copy()
    for _ in range(iterations):
        residuals, slopes = zip(*(_linearised(term, state) for term in terms), strict=True)
        jacobian = sparse.vstack(slopes).tocsc()[:, is_free]
        solver = splu((jacobian.T @ jacobian).tocsc(), "NATURAL", diag_pivot_thresh=0.0)
        step = solver.solve(jacobian.T @ np.concatenate(residuals))
        state[is_free] -= step
        if np.abs(step).max() < _CONVERGED:
            break
    return state


def _linearised(term: Term, state: Array) -> tuple[Array, sparse.coo_matrix]:
    values, width = state[term.columns], term.columns.shape[1]
    here = term.residuals(values)
    weights = 1 / np.hypot(1, term.is_robust * here / _CAUCHY_WIDTH)
    slopes = np.stack([weights * (term.residuals(values + nudge) - here) for nudge in _DIFFERENCE * np.eye(width)], -1)
    places = np.arange(here.size).repeat(width), term.columns.repeat(here.shape[1], 0).ravel()
    return (weights * here).ravel(), sparse.coo_matrix((slopes.ravel() / _DIFFERENCE, places), (here.size, len(state)))
