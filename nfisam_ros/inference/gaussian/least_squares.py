"""Gauss-Newton on the root, and the Gaussian that it finds."""

from collections.abc import Callable
from functools import cached_property

import numpy as np
from scipy.linalg import lapack

from nfisam_ros.graph.variables import Array
from nfisam_ros.inference.gaussian.linearisation import Quadratic
from nfisam_ros.inference.kernels.rows import FIRST_ROW

_MOST_ITERATIONS = 30
_CONVERGED_NATS = 0.05
"""A step that promises less is taken unchecked, as the last."""


class NotGaussian(Exception):
    """One Gaussian cannot be trusted with this root, so particles must carry it. The message says why."""


def cholesky(precision: Array) -> Array:
    """The lower triangular factor."""
    lower, failure = lapack.dpotrf(precision, lower=True, clean=True)
    if failure or not np.isfinite(lower.diagonal()).all():
        raise NotGaussian("the factors leave a direction free")
    return np.asarray(lower)


def inverse_of_lower(lower: Array) -> Array:
    return np.asarray(lapack.dtrtri(lower, lower=True)[0]) if len(lower) else lower


class Laplace:
    """The Gaussian whose negative log-density is a quadratic about the estimate."""

    def __init__(self, quadratic: Quadratic) -> None:
        self._lower = cholesky(quadratic.hessian[FIRST_ROW:, FIRST_ROW:])
        self.step = np.zeros(len(quadratic.gradient))
        """From the estimate to the mean."""
        self.step[FIRST_ROW:] = -lapack.dpotrs(self._lower, quadratic.gradient[FIRST_ROW:], lower=True)[0]

    @cached_property
    def loadings(self) -> Array:
        """Each row of the estimate as a sum of standard normals, shape (rows, dimensions)."""
        return np.vstack([np.zeros((FIRST_ROW, len(self._lower))), inverse_of_lower(self._lower).T])

    def variances(self, rows: Array, slopes: Array) -> Array:
        """Of weighted sums of a few rows each. Both arguments are (sums, width)."""
        sums = np.zeros((len(rows), len(self.step)))
        np.add.at(sums, (np.arange(len(rows))[:, None], rows), slopes)
        return np.asarray(np.square(lapack.dtrtrs(self._lower, sums[:, FIRST_ROW:].T, lower=True)[0]).sum(0))


def minimise(linearise: Callable[[Array], Quadratic], estimate: Array) -> Array:
    """The mode nearest to the estimate. A step that raises the cost is halved."""
    here, share = linearise(estimate), 1.0
    step = Laplace(here).step
    for _ in range(_MOST_ITERATIONS):
        if -0.5 * share * here.gradient @ step < _CONVERGED_NATS:
            return np.asarray(estimate + share * step)
        there = linearise(estimate + share * step)
        if there.cost < here.cost:
            estimate, here, share = estimate + share * step, there, 1.0
            step = Laplace(here).step
        else:
            share /= 2
    raise NotGaussian("least squares does not converge")
