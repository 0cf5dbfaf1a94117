"""Gauss-Newton on the root, and the Gaussian that it finds."""

import math
from collections.abc import Callable, Mapping

import numpy as np
from scipy.linalg import blas, lapack

from nfisam_ros.graph.variables import Array, Pose, Variable
from nfisam_ros.inference.gaussian.linearisation import Quadratic, points
from nfisam_ros.inference.kernels.rows import FIRST_ROW

_MOST_ITERATIONS = 30
_CONVERGED_NATS = 0.05
"""A step that promises less is taken unchecked, as the last."""
_NEAR_ENOUGH_NATS = 5.0
"""In a long curved valley the iterations may run out. So close to the mode, the next update goes on from there."""


class NotGaussian(Exception):
    """One Gaussian cannot be trusted with this root, so particles must carry it. The message says why."""


def cholesky(precision: Array) -> Array:
    """The lower triangular factor."""
    lower, failure = lapack.dpotrf(precision.T, lower=True, clean=True)
    if failure or not math.isfinite(lower.trace()):
        raise NotGaussian("the factors leave a direction free")
    return np.asarray(lower)


def inverse_of_lower(lower: Array) -> Array:
    return np.asarray(lapack.dtrtri(lower, lower=True)[0]) if len(lower) else lower


class Laplace:
    """The Gaussian whose negative log-density is a quadratic about the estimate."""

    def __init__(self, quadratic: Quadratic) -> None:
        self._lower = cholesky(quadratic.hessian[FIRST_ROW:, FIRST_ROW:])
        self.step = self.step_for(quadratic.gradient)
        """From the estimate to the mean."""

    def step_for(self, gradient: Array) -> Array:
        step = np.zeros(len(gradient))
        step[FIRST_ROW:] = -lapack.dpotrs(self._lower, gradient[FIRST_ROW:], lower=True)[0]
        return step

    def loadings(self, slopes: Array) -> Array:
        """Linear functions of the estimate, shape (functions, rows), as sums of standard normals."""
        return np.asarray(blas.dtrsm(1.0, self._lower, slopes[:, FIRST_ROW:].T, lower=True).T)

    def covariances(self, rows: Array) -> Array:
        """Among the rows in each line, shape (lines, width, width)."""
        index = np.zeros(len(self.step), int)
        index[rows] = 1
        used = np.flatnonzero(index[FIRST_ROW:])
        picked = np.zeros((len(self._lower), len(used) + 1), order="F")
        index[:FIRST_ROW], index[FIRST_ROW + used] = 0, np.arange(1, len(used) + 1)
        picked[used, index[FIRST_ROW + used]] = 1.0
        loadings, at = lapack.dtrtrs(self._lower, picked, lower=True, overwrite_b=True)[0], index[rows]
        return np.asarray((loadings.T @ loadings)[at[:, :, None], at[:, None]])

    def deviations(self, count: int) -> Array:
        """Samples less the mean, shape (rows, count). They are the same each time."""
        noise = np.random.default_rng(0).standard_normal((len(self._lower), count))
        return np.vstack([np.zeros((FIRST_ROW, count)), lapack.dtrtrs(self._lower, noise, lower=True, trans=1)[0]])


class Stepper:
    """Adds steps to an estimate so that their common turn is a true turn about the pivot, and stretches nothing."""

    def __init__(self, rows: Mapping[Variable, int], pivot: Array) -> None:
        self._places = np.array([row for variable, row in rows.items() if variable.dim > 1], int)
        self._yaws = np.array([row + 2 for variable, row in rows.items() if isinstance(variable, Pose)], int)
        self._pivot = complex(*pivot)

    def __call__(self, estimate: Array, step: Array) -> Array:
        moved, turn = estimate + step, step[self._yaws].sum() / max(len(self._yaws), 1)
        unturned = (
            points(moved, self._places) - self._pivot - 1j * turn * (points(estimate, self._places) - self._pivot)
        )
        places = self._pivot + unturned * np.exp(1j * turn)
        moved[self._places], moved[self._places + 1] = places.real, places.imag
        return np.asarray(moved)


def minimise(
    linearise: Callable[[Array], Quadratic], estimate: Array, stepped: Stepper, near: Laplace | None = None
) -> Array:
    """The mode nearest to the estimate. A step that raises the cost is halved.

    The Gaussian of a point `near` it, or of the last iterate, is enough to tell that it has converged.
    """
    here, share = linearise(estimate), 1.0
    step, near = _next_step(here, near)
    for _ in range(_MOST_ITERATIONS):
        trial = stepped(estimate, share * step)
        if -0.5 * share * here.gradient @ step < _CONVERGED_NATS:
            return trial
        there = linearise(trial)
        if there.cost < here.cost:
            estimate, here, share = trial, there, min(2 * share, 1.0)
            step, near = _next_step(here, near)
        else:
            share /= 2
    if -0.5 * here.gradient @ step > _NEAR_ENOUGH_NATS:
        raise NotGaussian("least squares does not converge")
    return estimate


def _next_step(here: Quadratic, near: Laplace | None) -> tuple[Array, Laplace]:
    if near and -0.5 * here.gradient @ (step := near.step_for(here.gradient)) < _CONVERGED_NATS:
        return step, near
    return (near := Laplace(here)).step, near
