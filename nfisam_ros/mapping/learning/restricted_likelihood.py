"""Variance components of a linear model, by restricted maximum likelihood.

It takes Newton's steps in their logarithms, with the average information of Gilmour, Thompson and Cullis (1995).
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy.linalg import lapack

from nfisam_ros.graph.variables import Array
from nfisam_ros.inference.gaussian.least_squares import cholesky
from nfisam_ros.inference.gaussian.linearisation import Quadratic
from nfisam_ros.inference.kernels.rows import FIRST_ROW

_LARGEST_STEP = 1.5
"""Of a variance's logarithm."""


@dataclass(frozen=True, eq=False)
class Blocks:
    """Residuals in independent blocks of one size. Each block's covariance is `fixed` plus all its `parts`."""

    values: Array
    """Shape (blocks, size, 1)."""
    slopes: Array
    """Shape (blocks, size, width)."""
    rows: Array
    """Of the slopes in the estimate, shape (blocks, width)."""
    fixed: Array
    parts: Mapping[str, Array]
    """Each is (blocks, size, size), at the present value of the variance of that name."""


class Prior(NamedTuple):
    """On a variance. Its logarithm has Laplace's tails, so that clear evidence can take it anywhere."""

    ratio: float
    """The variance's present value over the one that it has if the residuals cannot tell."""
    pull: float
    """Nats for each factor of e."""


class Solved(NamedTuple):
    """Of some blocks."""

    gain: Array
    """Their precision times their slopes."""
    pulls: Array
    """Their precision times their residuals at the solution."""
    left: Array
    """Their precision, less what the solution takes up."""


class Fit:
    """Generalised least squares on the blocks, beside other factors that are `known`."""

    def __init__(self, known: Quadratic, groups: Sequence[Blocks]) -> None:
        self.groups, whole = groups, known.copy()
        self._precisions = [_inverse(each.fixed + sum(each.parts.values())) for each in groups]
        gains = [precision @ each.slopes for each, precision in zip(groups, self._precisions, strict=True)]
        for each, gain in zip(groups, gains, strict=True):
            np.add.at(
                whole.hessian.reshape(-1), _entries(each.rows, len(whole.hessian)), (_t(gain) @ each.slopes).ravel()
            )
            np.add.at(whole.gradient, each.rows, (_t(gain) @ each.values)[..., 0])
        self.covariance = np.zeros_like(whole.hessian)
        self.covariance[FIRST_ROW:, FIRST_ROW:] = _inverse(whole.hessian[None, FIRST_ROW:, FIRST_ROW:])[0]
        self.step = -self.covariance @ whole.gradient
        self.solved = [
            Solved(gain, precision @ self.residuals(each), precision - gain @ self.among(each.rows) @ _t(gain))
            for each, gain, precision in zip(groups, gains, self._precisions, strict=True)
        ]

    def residuals(self, blocks: Blocks) -> Array:
        return np.asarray(blocks.values + blocks.slopes @ self.step[blocks.rows][..., None])

    def among(self, rows: Array) -> Array:
        """The covariance among each block's rows."""
        return self.covariance.take(_entries(rows, len(self.covariance))).reshape(*rows.shape, -1)

    def changes(self, priors: Mapping[str, Prior]) -> dict[str, float]:
        """The factor by which each of these variances should change."""
        names, size = list(priors), len(priors)
        score, information, taken = np.zeros(size), np.zeros((size, size)), np.zeros((len(self.step), size))
        for blocks, precision, (gain, pulls, left) in zip(self.groups, self._precisions, self.solved, strict=True):
            if not (own := [index for index, name in enumerate(names) if name in blocks.parts]):
                continue
            parts = [blocks.parts[names[index]] for index in own]
            shares = np.concatenate([part @ pulls for part in parts], 2)
            score[own] += ((shares * pulls).sum((0, 1)) - [np.vdot(left, part) for part in parts]) / 2
            information[np.ix_(own, own)] += (_t(shares) @ precision @ shares).sum(0) / 2
            np.add.at(taken.reshape(-1), np.add(size * blocks.rows[..., None], own), _t(gain) @ shares)
        information -= taken.T @ self.covariance @ taken / 2
        ratios, pulls = np.array(list(priors.values())).reshape(-1, 2).T
        logs = np.log(ratios)
        # A variance that is far too large has small residuals, and so little information. The score makes up for it.
        damping = np.abs(score) / 2 + pulls / np.hypot(1.0, logs)
        step = np.linalg.solve(information + np.diag(damping), score - pulls * logs / np.hypot(1.0, logs))
        return dict(zip(names, np.exp(step.clip(-_LARGEST_STEP, _LARGEST_STEP)).tolist(), strict=True))


def _t(matrices: Array) -> Array:
    return matrices.swapaxes(1, 2)


def _entries(rows: Array, size: int) -> Array:
    return np.asarray(rows[:, :, None] * size + rows[:, None]).ravel()


def _inverse(matrices: Array) -> Array:
    if len(matrices) > 1:
        return np.linalg.inv(matrices)
    lower = lapack.dpotri(cholesky(matrices[0]), lower=True, overwrite_c=True)[0]
    return np.asarray(lower + lower.T - np.diag(lower.diagonal()))[None]
