"""The ranges to one open beacon, and the priors of its own height and offset."""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from nfisam_ros.graph.measurement import LOG_SQRT_TWO_PI
from nfisam_ros.graph.mounting import WALL_SLOPE
from nfisam_ros.graph.roles import Anchor
from nfisam_ros.graph.variables import Array, Mounting, SquaredHeight, Variable
from nfisam_ros.inference.kernels.leaf_kernels import BASE, PATH_VARIANCE, READING, SENSOR_X, SENSOR_Y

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


@dataclass(frozen=True, eq=False)
class Sightings:
    """Arrays end in an axis of ranges."""

    lines: Array
    noise: Array
    """Both as `leaf_kernels` takes them."""
    mounting: Mounting
    priors: Mapping[Variable, Anchor]
    """Of the mounting's variables."""

    @cached_property
    def sensor(self) -> Array:
        """As x + iy."""
        return np.asarray(self.lines[SENSOR_X] + 1j * self.lines[SENSOR_Y])

    @property
    def reading(self) -> Array:
        return np.asarray(self.lines[READING])

    @property
    def base(self) -> Array:
        """The height above the sensor from which the beacon's own counts."""
        return np.asarray(self.lines[BASE])

    @property
    def path_variance(self) -> Array:
        return np.asarray(self.lines[PATH_VARIANCE])

    @cached_property
    def variance(self) -> Array:
        """Of the usual noise."""
        return np.asarray(1 / self.noise[1, 0])

    @property
    def is_squared(self) -> bool:
        return isinstance(self.mounting.height, SquaredHeight)

    @cached_property
    def arguments(self) -> tuple[Array, Array, Array]:
        """Those that the kernels begin with."""
        own = self.mounting
        return self.lines, self.noise, np.array([bool(own.height), self.is_squared, bool(own.offset)])

    @property
    def wall(self) -> float:
        """How far below zero a squared height's prior reaches."""
        return float(self._prior.sigma[0, 0] / WALL_SLOPE)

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

    @cached_property
    def _prior(self) -> Tiers:
        own = [self.priors[variable] for variable in self.mounting.variables]
        variances = np.array([[prior.covariance[0, 0] for prior in own]])
        return Tiers(np.array([[prior.mean[0] for prior in own]]), np.sqrt(variances), np.zeros(1))
