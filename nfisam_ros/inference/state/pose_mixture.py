"""The density of one pose that is far from Gaussian, as a small mixture."""

from collections.abc import Iterable
from dataclasses import dataclass
from functools import cached_property
from typing import ClassVar

import numpy as np
from numpy.random import Generator
from scipy.special import i0e

from nfisam_ros.graph.measurement import Factor
from nfisam_ros.graph.variables import Array, Pose, Samples, Variable
from nfisam_ros.inference.state.messages import Message
from nfisam_ros.inference.state.particles import Particles

_LEAST_LOG_SHARE = -60.0
"""Smaller responsibilities are raised to this, since denormal numbers are slow."""

# The features of a pose are x, y, cos(yaw), sin(yaw) and one. Their products in pairs are its statistics.
FEATURES = 5
POSITION, HEADING, ONE = slice(0, 2), slice(2, 4), 4
FIRST, SECOND = np.triu_indices(FEATURES)


@dataclass(eq=False)
class PoseMixture(Message):
    """A normalised density of the chart's last variable, a pose, in the frame that the others span.

    In each component the yaw is von Mises, and the position is normal about a point that turns with the yaw.
    So the density is smooth all round the circle, even where the yaw is unknown.
    """

    origin: Array
    """The means are measured from here, shape (2,), which keeps their squares small."""
    weights: Array
    """Shape (components,)."""
    headings: Array
    """The concentration times the cosine and sine of the mean yaw, shape (components, 2)."""
    means: Array
    """The position is about `origin + means + gains @ (cos(yaw), sin(yaw))`. Shape (components, 2)."""
    gains: Array
    """Shape (components, 2, 2)."""
    covariances: Array
    """Shape (components, 2, 2)."""

    @property
    def pose(self) -> Variable:
        return self.variables[-1]

    def evaluate(self, local: Array, with_gradient: bool) -> tuple[Array, Array | None]:
        features = features_of(local[-Pose.dim :], self.origin)
        log_density, shares = self.responsibilities(statistics_of(features))
        if not with_gradient:
            return log_density, None
        forms = (self._forms.reshape(len(shares), -1).T @ shares).reshape(FEATURES, FEATURES, -1)
        by_x, by_y, by_cos, by_sin = 2 * np.einsum("ijn,jn->in", forms[:ONE], features)
        cos, sin = features[HEADING]
        gradient = np.zeros_like(local)
        gradient[-Pose.dim :] = by_x, by_y, by_sin * cos - by_cos * sin
        return log_density, gradient

    def draw(self, values: Samples, count: int, rng: Generator | None) -> Array:
        """Draw the pose in the world, shape (count, 3). With no generator, take the heaviest component's centre."""
        chosen = rng.choice(len(self.weights), count, p=self.weights) if rng else np.full(count, self.weights.argmax())
        headings = self.headings[chosen] @ [1, 1j]
        yaw = rng.vonmises(np.angle(headings), np.abs(headings)) if rng else np.angle(headings)
        inputs = np.vstack([np.cos(yaw), np.sin(yaw), rng.standard_normal((2, count)) if rng else np.zeros((2, count))])
        maps = np.concatenate([self.gains, np.linalg.cholesky(self.covariances)], axis=2)
        local = self.chart.to_local(Particles.of(values, count, self.variables).array)
        local[-Pose.dim :] = *(self.origin + self.means[chosen] + np.einsum("nij,jn->ni", maps[chosen], inputs)).T, yaw
        return Particles({self.pose: self.chart.rows[self.pose]}, self.chart.to_world(local)).export()[self.pose]

    def responsibilities(self, statistics: Array) -> tuple[Array, Array]:
        """Return the (count,) log-density and each component's share of it, (components, count)."""
        shares = self._coefficients @ statistics
        peak = shares.max(0)
        shares -= peak
        np.exp(np.maximum(shares, _LEAST_LOG_SHARE, out=shares), out=shares)
        total = shares.sum(0)
        shares /= total
        return peak + np.log(total), shares

    @cached_property
    def _forms(self) -> Array:
        """Each weighted component's log-density is a quadratic form in the features, shape (components, 5, 5)."""
        identity = np.broadcast_to(np.eye(2), self.gains.shape)
        residual = np.concatenate([identity, -self.gains, -self.means[:, :, None]], axis=2)
        forms = -0.5 * residual.transpose(0, 2, 1) @ np.linalg.solve(self.covariances, residual)
        forms[:, HEADING, ONE] += self.headings / 2
        forms[:, ONE, HEADING] += self.headings / 2
        concentrations = np.hypot(*self.headings.T)
        log_volume = 0.5 * np.log(np.linalg.det(self.covariances)) + np.log(i0e(concentrations)) + concentrations
        forms[:, ONE, ONE] += np.log(self.weights) - log_volume - 2 * np.log(2 * np.pi)
        return np.asarray(forms)

    @cached_property
    def _coefficients(self) -> Array:
        return np.asarray(self._forms[:, FIRST, SECOND] * np.where(FIRST == SECOND, 1, 2))


@dataclass(eq=False)
class LastPose:
    """The mixture as a conditional, for a robot that has stopped reporting."""

    mixture: PoseMixture
    kind: ClassVar[str] = "pose mixture"

    def sample(self, values: Samples, count: int, rng: Generator | None) -> dict[Variable, Array]:
        return {self.mixture.pose: self.mixture.draw(values, count, rng)}

    def log_density(self, values: Samples) -> Array:
        return self.mixture.log_density(values)


def mixtures_in(factors: Iterable[Factor]) -> list[PoseMixture]:
    return [factor for factor in factors if isinstance(factor, PoseMixture)]


def features_of(poses: Array, origin: Array) -> Array:
    x, y, yaw = poses
    return np.array([x - origin[0], y - origin[1], np.cos(yaw), np.sin(yaw), np.ones(len(yaw))])


def statistics_of(features: Array) -> Array:
    statistics = np.empty((len(FIRST), features.shape[1]))
    for row, first, second in zip(statistics, FIRST, SECOND, strict=True):
        np.multiply(features[first], features[second], out=row)
    return statistics
