"""Fixed layers that make rings and separated modes easy for the trained splines. `torch_flow.py` applies them."""

from dataclasses import dataclass

import numpy as np
from scipy.special import ndtr, ndtri

from nfisam_ros.graph.variables import Array

_MOST_COMPONENTS = 6
_KNOT_SIGMAS = np.array([-6, -4.5, -3.5, -2.7, -2, -1.3, -0.65, 0, 0.65, 1.3, 2, 2.7, 3.5, 4.5, 6])


@dataclass(eq=False)
class PlaneWarp:
    """Two columns as bearing and radius if they lie on a ring, else along and across their longest axis."""

    column: int
    centre: Array
    heading: float
    polar: bool

    @classmethod
    def fit(cls, values: Array, column: int) -> "PlaneWarp":
        mean = values[:, column : column + 2].mean(0)
        points = values[:, column : column + 2] - mean
        circle = np.linalg.lstsq(np.column_stack([2 * points, np.ones(len(points))]), (points**2).sum(1), rcond=None)[0]
        arms = (points - circle[:2]) @ [1, 1j]
        variances, axes = np.linalg.eigh(np.cov(points.T))
        if np.abs(arms).var() > 0.25 * variances[0]:
            return cls(column, mean, float(np.arctan2(axes[1, 1], axes[0, 1])), False)
        bearings = np.sort(np.angle(arms))
        gaps = np.diff(bearings, append=bearings[0] + 2 * np.pi)
        emptiest = bearings[gaps.argmax()] + gaps.max() / 2
        return cls(column, mean + circle[:2], float(emptiest + np.pi), True)


@dataclass(eq=False)
class MarginalWarp:
    """A spline that makes one column normal. It follows a Gaussian mixture's CDF, so modes keep their weights."""

    column: int
    knots: Array

    @classmethod
    def fit(cls, values: Array, column: int) -> "MarginalWarp":
        weights, means, sigmas = _fit_mixture(values[:, column])
        # A faint wide component keeps the gaps between the modes invertible.
        weights = np.append(weights * (1 - 1e-4), 1e-4)
        means, sigmas = np.append(means, values[:, column].mean()), np.append(sigmas, values[:, column].std())
        x = np.unique(means[:, None] + sigmas[:, None] * _KNOT_SIGMAS)
        scores = (x[:, None] - means) / sigmas
        below, above = ndtr(scores) @ weights, ndtr(-scores) @ weights
        y = np.where(below < 0.5, ndtri(below), -ndtri(above))
        slope = np.exp(0.5 * (y[:, None] ** 2 - scores**2)) @ (weights / sigmas)
        distinct = np.append(True, np.diff(y) > 1e-9)
        return cls(column, np.array([x, y, slope])[:, distinct])


Warp = PlaneWarp | MarginalWarp


def _fit_mixture(values: Array) -> tuple[Array, Array, Array]:
    """Weights, means and sigmas by EM, splitting the worst component for as long as BIC improves."""
    shares, best, best_cost = np.ones((1, len(values))), (np.ones(1), np.zeros(1), np.ones(1)), np.inf
    floor = 1e-4 * values.std() + 1e-12
    for components in range(1, _MOST_COMPONENTS + 1):
        for _ in range(40 if components > 1 else 1):
            mass = shares.sum(1) + 1e-9
            means = shares @ values / mass
            squares = (values - means[:, None]) ** 2
            sigmas = np.sqrt((shares * squares).sum(1) / mass) + floor
            shares = (mass / sigmas)[:, None] * np.exp(-0.5 * squares / sigmas[:, None] ** 2) + 1e-300
            likelihood = shares.sum(0)
            shares /= likelihood
        cost = 1.5 * components * np.log(len(values)) - np.log(likelihood).sum()
        if cost < best_cost and mass.min() > 5:
            best, best_cost = (mass / mass.sum(), means, sigmas), cost
        widest = (mass * sigmas).argmax()
        upper = shares[widest] * (values > means[widest])
        shares = np.vstack([shares, upper])
        shares[widest] -= upper
    return best
