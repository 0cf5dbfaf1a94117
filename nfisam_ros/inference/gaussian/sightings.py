"""The ranges to one open beacon, and the priors of its own height and offset."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from nfisam_ros.graph.factors import LOG_SQRT_TWO_PI, Prior
from nfisam_ros.graph.mounting import WALL_STIFFNESS, Mounting, squared_rise
from nfisam_ros.graph.variables import Array, SquaredHeight, Variable
from nfisam_ros.inference.gaussian.noise import RangeNoise

_SQUARED_TIERS = np.array([0.05, 0.47, 0.89])
_SIGNED_TIERS = np.linspace(-0.85, 0.85, 6)
"""Where the tiers of a sphere lie, as shares of its squared radius and of its radius. Each is nearly flat."""
_FLAT_PRIOR = 0.25
"""A prior under this share of the sphere's height is one tier as it is."""
_FAINTEST_TIER_NATS = 12.0


class Tiers(NamedTuple):
    """The prior of the beacon's own scalars, as a sum of Gaussians. Means and sigmas are (tiers, scalars)."""

    mean: Array
    sigma: Array
    log_weight: Array


class Misses(NamedTuple):
    """Arrays end in an axis of ranges, and `by_own` has one of scalars after that."""

    residual: Array
    span: Array
    by_own: Array
    by_base: Array


@dataclass(frozen=True, eq=False)
class Sightings:
    """Arrays have an entry for each range."""

    sensor: Array
    """As x + iy."""
    reading: Array
    base: Array
    """The height above the sensor from which the beacon's own counts."""
    noise: RangeNoise
    doubt: Array
    """The variance of the sensor's position and of the reading's calibration."""
    mounting: Mounting
    priors: Mapping[Variable, Prior]
    """Of the mounting's variables."""

    @property
    def is_squared(self) -> bool:
        return isinstance(self.mounting.height, SquaredHeight)

    @property
    def wall(self) -> float:
        """How far below zero a squared height's prior reaches."""
        return float(self._prior.sigma[0, 0] * WALL_STIFFNESS**-0.5)

    def misses(self, squared_plan: Array, own: Array, base: Array | float = 0.0) -> Misses:
        """At squared distances in the plane, (k, ranges), and own scalars, (k, scalars). `base` adds to its own."""
        square, by_base, by_height = self.squared_rise(own, base)
        span = np.sqrt(np.maximum(squared_plan + square, self.noise.variance[0] / 1e4))
        by_own, residual = np.ones((*span.shape, own.shape[1])), self.reading - span
        if self.mounting.height:
            by_own[..., 0] = -by_height / (2 * span)
        if self.mounting.offset:
            residual += own[:, -1:]
        return Misses(residual, span, by_own, -by_base / (2 * span))

    def squared_rise(self, own: Array, base: Array | float = 0.0) -> tuple[Array, Array, Array]:
        base = self.base + base
        return squared_rise(base, own[:, :1], self.is_squared) if self.mounting.height else (base**2, 2 * base, base)

    def tiers(self, ring: int) -> Tiers:
        """Cut the height's prior by windows that sum to one over the sphere of that range."""
        prior, radius = self._prior, abs(self.reading[ring])
        size = radius**2 if self.is_squared else radius
        if not self.mounting.height or prior.sigma[0, 0] < _FLAT_PRIOR * size:
            return prior
        centres = size * _SQUARED_TIERS if self.is_squared else size * _SIGNED_TIERS - self.base[ring]
        window, (expected, spread) = (centres[1] - centres[0]) / 2, (prior.mean[0, 0], prior.sigma[0, 0])
        both = np.hypot(window, spread)
        log_weight = np.log(2 * window / both) - LOG_SQRT_TWO_PI - 0.5 * ((centres - expected) / both) ** 2
        mean, sigma = prior.mean.repeat(len(centres), 0), prior.sigma.repeat(len(centres), 0)
        mean[:, 0], sigma[:, 0] = expected + (centres - expected) * (spread / both) ** 2, window * spread / both
        kept = log_weight > log_weight.max() - _FAINTEST_TIER_NATS
        return Tiers(mean[kept], sigma[kept], log_weight[kept])

    @property
    def _prior(self) -> Tiers:
        own = [self.priors[variable] for variable in self.mounting.variables]
        variances = np.array([[prior.covariance[0, 0] for prior in own]])
        return Tiers(np.array([[prior.mean[0] for prior in own]]), np.sqrt(variances), np.zeros(1))
