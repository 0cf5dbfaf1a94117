"""Odometry whose systematic errors are variables, and odometry's change of height."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from numpy.random import Generator

from nfisam_ros.graph.factors import GaussianFactor, RelativePose, require_kind
from nfisam_ros.graph.variables import Array, Samples, Scalar, Variable


@dataclass(frozen=True)
class Drift:
    """The variables of odometry's systematic errors. One that is None is taken to be no error."""

    scale: Scalar | None = None
    """The distance travelled is this times the distance read."""
    turn_per_metre: Scalar | None = None
    turn_per_second: Scalar | None = None
    """Radians that odometry turns to the left while the robot does not."""

    @property
    def latents(self) -> tuple[Scalar | None, ...]:
        return self.scale, self.turn_per_metre, self.turn_per_second


@dataclass(frozen=True)
class Travel:
    """What a motion's false turn grows with."""

    metres: float
    """Forwards, less any backwards."""
    seconds: float
    mean_seconds: float
    """How far into them the average metre was travelled. A robot may stand, drifting, before it moves."""


def undrifted(
    motion: Array, travel: Travel, scale: Array | float, per_metre: Array | float, per_second: Array | float
) -> Array:
    """The motion that odometry would have read without these errors. They broadcast, and the last axis is the pose."""
    swerve = per_metre * travel.metres / 2 + per_second * travel.mean_seconds
    shift = scale * complex(motion[0], motion[1]) * np.exp(-1j * swerve)
    turn = motion[2] - per_metre * travel.metres - per_second * travel.seconds
    return np.stack(np.broadcast_arrays(shift.real, shift.imag, turn), -1)


@dataclass(eq=False)
class DriftingOdometry(RelativePose):
    """A relative pose whose measurement is first cleared of the `drift`."""

    drift: Drift
    travel: Travel

    @cached_property
    def variables(self) -> tuple[Variable, ...]:
        return self.first, self.second, *filter(None, self.drift.latents)

    def motion(self, values: Samples) -> Array:
        errors = (values[v][:, 0] if v else none for v, none in zip(self.drift.latents, (1.0, 0.0, 0.0), strict=True))
        return undrifted(self.measured, self.travel, *errors)


@dataclass(eq=False)
class Climb(GaussianFactor):
    """The second of two heights is the first plus `measured` plus noise."""

    first: Scalar
    second: Scalar
    measured: Array
    covariance: Array

    def __post_init__(self) -> None:
        require_kind(self.first, Scalar)
        require_kind(self.second, Scalar)
        self.measured, self.covariance = self._checked(self.measured, self.covariance, 1)

    @property
    def variables(self) -> tuple[Variable, ...]:
        return self.first, self.second

    def residual(self, values: Samples) -> Array:
        return np.asarray(values[self.second] - values[self.first] - self.measured)

    def sample(self, variable: Variable, values: Samples, count: int, rng: Generator) -> Array:
        rise = self.measured + self._noise(count, rng)
        return np.asarray(values[self.first] + rise if variable == self.second else values[self.second] - rise)
