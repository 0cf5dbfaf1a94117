"""Odometry whose systematic errors are variables, and odometry's change of height."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from nfisam_ros.graph.factors import RelativePose, difference, pose_error
from nfisam_ros.graph.measurement import Residual, require_kind
from nfisam_ros.graph.model import model
from nfisam_ros.graph.roles import GaussianFactor
from nfisam_ros.graph.variables import Array, Samples, Scalar, Variable
from nfisam_ros.jit import inlined, unit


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

    @property
    def numbers(self) -> tuple[float, float, float]:
        return self.metres, self.seconds, self.mean_seconds


@inlined
def _cleared(
    read: Any, turn: Any, per_metre: Any, per_second: Any, metres: Any, seconds: Any, mean: Any
) -> tuple[Any, Any]:
    """The shift, as x + iy, and the turn that odometry would have read with no false turn."""
    return read * unit(-per_metre * metres / 2 - per_second * mean), turn - per_metre * metres - per_second * seconds


def undrifted(
    motion: Array, travel: Travel, scale: Array | float, per_metre: Array | float, per_second: Array | float
) -> Array:
    """The motion that odometry would have read without these errors. They broadcast, and the last axis is the pose."""
    shift, turn = _cleared(complex(motion[0], motion[1]), motion[2], per_metre, per_second, *travel.numbers)
    return np.stack(np.broadcast_arrays(scale * shift.real, scale * shift.imag, turn), -1)


@model(3, 3, 1, 1, 1, compiled=True)
def _drifting(
    x: Any, y: Any, yaw: Any, to_x: Any, to_y: Any, to_yaw: Any, scale: Any, per_metre: Any, per_second: Any,
    ahead: Any, left: Any, read_turn: Any, given_scale: Any, metres: Any, seconds: Any, mean_seconds: Any,
) -> tuple[Any, ...]:  # fmt: skip
    unscaled, turn = _cleared(ahead + 1j * left, read_turn, per_metre, per_second, metres, seconds, mean_seconds)
    shift = (scale + given_scale) * unscaled
    first, second = x + 1j * y, to_x + 1j * to_y
    error, angle, by, by_yaw, by_to_yaw, by_shift, by_turn = pose_error(first, yaw, second, to_yaw, shift, turn)
    by_scale, by_swing = by_shift * unscaled, -1j * by_shift * shift
    pull, creep = (by_swing * 0.5 - by_turn) * metres, by_swing * mean_seconds - by_turn * seconds
    forwards = error.real, -by.real, by.imag, by_yaw.real, by.real, -by.imag, by_to_yaw.real
    sideways = error.imag, -by.imag, -by.real, by_yaw.imag, by.imag, by.real, by_to_yaw.imag
    return (
        (*forwards, by_scale.real, pull.real, creep.real),
        (*sideways, by_scale.imag, pull.imag, creep.imag),
        (angle, 0, 0, -1, 0, 0, 1, 0, metres, seconds),
    )


@dataclass(eq=False)
class DriftingOdometry(RelativePose):
    """A relative pose whose measurement is first cleared of the `drift`."""

    drift: Drift
    travel: Travel

    @cached_property
    def variables(self) -> tuple[Variable, ...]:
        return self.first, self.second, *filter(None, self.drift.latents)

    @property
    def residuals(self) -> Sequence[Residual]:
        constants = *self.measured.tolist(), float(not self.drift.scale), *self.travel.numbers
        return [Residual(_drifting, (self.first, self.second, *self.drift.latents), constants)]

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

    @property
    def residuals(self) -> Sequence[Residual]:
        return [Residual(difference, self.variables, [*self.measured.tolist(), 1.0])]

    def solve(self, variable: Variable, values: Samples, residual: Array) -> Array:
        rise = self.measured + residual
        return np.asarray(values[self.first] + rise if variable == self.second else values[self.second] - rise)
