"""The components of the mixture that an open beacon and its knots follow."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from nfisam_ros.graph.variables import Array
from nfisam_ros.inference.gaussian.ring_search import Seeds

NEGLIGIBLE_NATS = 20.0
"""A component this far below the heaviest is left out. The next fit looks for it afresh."""
_SAME_PATH_SIGMAS = 12.0
"""Knots farther apart than this are separate modes of the path. Along a tunnel, a beacon's sides differ by a few."""


@dataclass(frozen=True, eq=False)
class Components:
    """Each is a Gaussian in the bearing and radius about its seed's centre, and then the whitened knots."""

    seeds: Seeds
    mean: Array
    precision: Array
    log_mass: Array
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
        apart = (self.mean[:, 2:] - self.mean[0, 2:]).T
        return np.asarray((apart * np.linalg.solve(self.covariance[0, 2:, 2:], apart)).sum(0) < _SAME_PATH_SIGMAS**2)

    @property
    def is_windowed(self) -> Array:
        return self.seeds.is_windowed

    @property
    def position(self) -> Array:
        return np.asarray(self.seeds.centre + self.mean[:, 1] * np.exp(1j * self.mean[:, 0]))

    @property
    def weights(self) -> Array:
        weights = np.exp(self.log_mass - self.log_mass.max())
        return np.asarray(weights / weights.sum())

    @property
    def _arrays(self) -> tuple[Array, ...]:
        return self.mean, self.precision, self.log_mass, self.residual
