"""The parts that a measurement can play in a graph. The solver asks for these, and never for a factor's class."""

from abc import abstractmethod
from collections.abc import Iterable
from functools import cached_property

import numpy as np
from numpy.random import Generator
from numpy.typing import ArrayLike
from scipy.linalg import lapack

from nfisam_ros.errors import InputError
from nfisam_ros.graph import se2
from nfisam_ros.graph.measurement import LOG_SQRT_TWO_PI, Composite, Factor, Measurement, Packed
from nfisam_ros.graph.variables import Array, Beacon, Mounting, Pose, Samples, Scalar, Variable


class GaussianFactor(Measurement):
    """Its one residual is normal with zero mean."""

    covariance: Array

    @cached_property
    def whitening(self) -> Array:
        return np.asarray(lapack.dtrtri(lapack.dpotrf(self.covariance, lower=True, clean=True)[0], lower=True)[0])

    @property
    def log_peak(self) -> float:
        return float(np.log(np.diag(self.whitening)).sum()) - len(self.covariance) * LOG_SQRT_TWO_PI

    def residual(self, values: Samples) -> Array:
        return np.asarray(self.errors(values)[0])

    def sample(self, variable: Variable, values: Samples, count: int, rng: Generator) -> Array | None:
        return self.solve(variable, values, self.draw_noise(count, rng))

    def place(self, variable: Variable, values: Samples) -> Array | None:
        return self.solve(variable, values, np.zeros((1, len(self.covariance))))

    @abstractmethod
    def solve(self, variable: Variable, values: Samples, residual: Array) -> Array | None:
        """The variable's values that give these residuals, (count, dim). None if they leave it free."""

    def _checked(self, measured: ArrayLike, covariance: ArrayLike, dim: int) -> tuple[Array, Array]:
        name = f"{type(self).__name__} on {', '.join(self.variables)}"
        vector, matrix = np.array(measured, float, ndmin=1), np.array(covariance, float, ndmin=2)
        if len(set(self.variables)) < len(self.variables):
            raise InputError(f"{name} joins a variable to itself")
        if vector.shape != (dim,) or matrix.shape != (dim, dim):
            raise InputError(f"{name} needs {dim} numbers and a {dim} x {dim} covariance")
        if not (np.isfinite(vector).all() and np.isfinite(matrix).all()):
            raise InputError(f"{name} holds a number that is not finite")
        if np.abs(matrix - matrix.T).max() > 1e-6 * np.abs(matrix).max():
            raise InputError(f"{name}: the covariance is not symmetric")
        if lapack.dpotrf(matrix, lower=True)[1]:
            raise InputError(f"{name}: the covariance is not positive definite")
        return vector, matrix


class Anchor(GaussianFactor):
    """It holds one variable to the world. The first gives the map its frame."""

    variable: Variable
    mean: Array
    is_provisional = False
    """Whether another may take its place later. It then stays in a Gaussian root, and so does its variable."""


class Motion(GaussianFactor):
    """It ties one pose to another. The solver follows such links along a robot's path."""

    first: Pose
    second: Pose
    measured: Array

    @property
    def is_rigid(self) -> bool:
        """Whether it depends on nothing but its two poses."""
        return self.is_modelled and len(self.variables) == 2

    @cached_property
    def precision_in_first(self) -> Array:
        """Of the second pose as seen from the first, to first order."""
        turn = np.eye(3)
        turn[:2, :2] = se2.rotate(self.measured[2], np.eye(2))
        return np.asarray(turn.T @ self.whitening.T @ self.whitening @ turn)


class Ranging(Measurement):
    """It confines a target to a ring round the observer's sensor. Rings, leaves and jumps between modes follow."""

    observer: Pose | Beacon
    targets: tuple[Pose | Beacon, ...]
    distance: float
    sigma: float
    bearing_variance = 0.0
    """Of the errors that depend on the direction to the target, which a leaf takes for noise."""

    @property
    @abstractmethod
    def calibration(self) -> tuple[Scalar, ...]:
        """The variables that change its reading, whichever target answers."""

    @property
    @abstractmethod
    def sightline(self) -> Packed:
        """A model of all that its first residual needs besides the target: the sensor's x and y, the corrected
        reading, and the height above the sensor from which the target's own counts."""

    @abstractmethod
    def mounting(self, index: int = 0) -> Mounting:
        """That target's own variables."""

    @abstractmethod
    def ring(self, values: Samples, index: int = 0) -> tuple[Array, Array, Array]:
        """The sensor as x + iy, the distance to that target as it was read, and the square of its height above.

        An observer that has no value yet is at the origin.
        """

    @abstractmethod
    def log_ring_mass(self, values: Samples) -> Array:
        """The log of the likelihood's integral over the place of its one target."""

    @abstractmethod
    def widened(self, variance: float) -> "Ranging":
        """With so much more usual noise."""

    @abstractmethod
    def with_null_hypothesis(self, weight: float, sigma: float) -> "Ranging":
        """In place of those that it has."""

    @cached_property
    def own_scalars(self) -> tuple[Scalar, ...]:
        """Those of all its targets' mountings."""
        return tuple(variable for index in range(len(self.targets)) for variable in self.mounting(index).variables)

    @cached_property
    def ranged_beacon(self) -> Beacon | None:
        """Its target, if it goes from a pose to one beacon. An open beacon in a leaf has no other kind of factor."""
        is_plain = self.is_modelled and len(self.targets) == 1 and isinstance(self.observer, Pose)
        return self.targets[0] if is_plain and isinstance(self.targets[0], Beacon) else None

    def excess(self, values: Samples) -> Array:
        """How much longer the reading is than the distance to each target, shape (targets, count)."""
        return self.errors(values)[..., 0]


def provisional_priors(factors: Iterable[Factor]) -> list[Anchor]:
    return [factor for factor in factors if isinstance(factor, Anchor) and factor.is_provisional]


def ranged_beacon(factor: Factor) -> Beacon | None:
    return factor.ranged_beacon if isinstance(factor, Ranging) else None


def odometry_ends(factor: Factor) -> tuple[Pose, Pose] | None:
    """The two poses of a motion, also inside a mixture. None for any other factor."""
    if isinstance(factor, Motion):
        return factor.first, factor.second
    return odometry_ends(factor.parts[0]) if isinstance(factor, Composite) else None
