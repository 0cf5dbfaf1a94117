"""The components of the mixture that an open beacon and its knots follow."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from nfisam_ros.graph.variables import Array
from nfisam_ros.inference.gaussian.ring_search import Seeds

_SAME_PATH_SIGMAS = 12.0
"""Knots farther apart than this are separate modes of the path. Along a tunnel, a beacon's sides differ by a few."""


@dataclass(frozen=True, eq=False)
class Components:
    """Each is a Gaussian in the bearing and radius about its seed, the beacon's scalars and the whitened knots."""

    seeds: Seeds
    mean: Array
    precision: Array
    log_mass: Array
    log_share: Array
    """How much of the Gaussian is left by the wall of a squared height. `log_mass` includes it."""
    residual: Array
    """Of each range at each mean, in metres."""

    def only(self, chosen: Array) -> "Components":
        return Components(self.seeds.only(chosen), *(part[chosen] for part in self._arrays))

    def __add__(self, other: "Components") -> "Components":
        arrays = map(np.concatenate, zip(self._arrays, other._arrays, strict=True))
        return Components(Seeds.joined([self.seeds, other.seeds]), *arrays)

    @cached_property
    def covariance(self) -> Array:
        return np.linalg.inv(self.precision)

    @cached_property
    def shares_path(self) -> Array:
        """Whether each has its knots about where the first has."""
        return np.asarray(self.knots_from(0) < _SAME_PATH_SIGMAS**2)

    def knots_from(self, index: int) -> Array:
        """Each one's Mahalanobis distance from that component's knots, squared."""
        apart = self.mean[:, self.knots] - self.mean[index, self.knots]
        return np.asarray((apart @ self.knots_precision[index] * apart).sum(1))

    def beacons_apart(self) -> Array:
        """The same from each component's beacon, in its own polar coordinates, shape (from, to)."""
        means, own = self.mean[:, self.beacon], self.beacon
        arms = (self.position - self.seeds.centre[:, None]) * np.exp(-1j * means[:, :1])
        apart = means - means[:, None]
        apart[..., 0], apart[..., 1] = np.angle(arms), np.abs(arms) - means[:, 1:2]
        return np.asarray((apart @ np.linalg.inv(self.covariance[:, own, own]) * apart).sum(2))

    @cached_property
    def given_knots(self) -> tuple[Array, Array]:
        """The beacon's covariance given the knots, and its mean's slopes in them."""
        covariance = np.linalg.inv(self.precision[:, self.beacon, self.beacon])
        return covariance, -covariance @ self.precision[:, self.beacon, self.knots]

    @cached_property
    def knots_precision(self) -> Array:
        """Of their marginal."""
        beside = self.precision[:, self.knots]
        return np.asarray(beside[..., self.knots] + beside[..., self.beacon] @ self.given_knots[1])

    @cached_property
    def knots_log_volume(self) -> Array:
        """The log-determinant of their covariance."""
        return np.asarray(-np.linalg.slogdet(self.knots_precision)[1])

    @cached_property
    def beacon(self) -> slice:
        """The coordinates of the beacon, with its scalars."""
        return slice(2 + self.seeds.scalars)

    @cached_property
    def knots(self) -> slice:
        return slice(self.beacon.stop, None)

    @property
    def is_windowed(self) -> Array:
        return self.seeds.is_windowed

    @cached_property
    def position(self) -> Array:
        return np.asarray(self.seeds.centre + self.mean[:, 1] * np.exp(1j * self.mean[:, 0]))

    @cached_property
    def weights(self) -> Array:
        weights = np.exp(self.log_mass - self.log_mass.max())
        return np.asarray(weights / weights.sum())

    @property
    def _arrays(self) -> tuple[Array, ...]:
        return self.mean, self.precision, self.log_mass, self.log_share, self.residual


def mixture_moments(means: Array, covariances: Array, shares: Array) -> tuple[Array, Array]:
    """The mean and covariance of a mixture whose shares add up to one."""
    mean = shares @ means
    apart = means - mean
    return mean, (covariances.T @ shares) + apart.T * shares @ apart
