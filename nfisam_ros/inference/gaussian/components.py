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
        return np.asarray(self.squared_sigmas_from(0, self.knots) < _SAME_PATH_SIGMAS**2)

    def squared_sigmas_from(self, index: int, part: slice) -> Array:
        """Each mean's Mahalanobis distance, squared, under the marginal of that component in those coordinates."""
        arms = (self.position - self.seeds.centre[index]) * np.exp(-1j * self.mean[index, 0])
        apart = self.mean - self.mean[index]
        apart[:, 0], apart[:, 1] = np.angle(arms), np.abs(arms) - self.mean[index, 1]
        apart = apart[:, part].T
        return np.asarray((apart * np.linalg.solve(self.covariance[index, part, part], apart)).sum(0))

    @property
    def beacon(self) -> slice:
        """The coordinates of the beacon, with its scalars."""
        return slice(2 + self.seeds.scalars)

    @property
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
