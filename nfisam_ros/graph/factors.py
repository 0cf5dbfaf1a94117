"""Priors, relative poses and positions, and mixtures. In the models, positions are x + iy."""

import cmath
import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
from numpy.random import Generator
from numpy.typing import ArrayLike

from nfisam_ros.errors import InputError
from nfisam_ros.graph import se2
from nfisam_ros.graph.measurement import Composite, Factor, Residual, log_of_weights, require_kind
from nfisam_ros.graph.model import model
from nfisam_ros.graph.roles import Anchor, GaussianFactor, Motion
from nfisam_ros.graph.variables import Array, Beacon, Pose, Samples, Variable
from nfisam_ros.jit import inlined, select, sinc_and_cos, unit, wrap


@inlined
def pose_error(first: Any, yaw: Any, second: Any, second_yaw: Any, shift: Any, turn: Any) -> tuple[Any, ...]:
    """The logarithm in se(2) of the error of a measured `shift` and `turn`.

    Returns its position and its yaw. Then come the position's slopes in the second position, which are minus those in
    the first, in the first yaw and in the second, and in the shift and the turn.
    """
    back, unturned, angle = unit(-yaw), unit(-turn), wrap(second_yaw - yaw - turn)
    half = 0.5 * angle
    sinc, cos = sinc_and_cos(half)
    logarithm, seen, square = (cos / sinc - 1j * half) * unturned, back * (second - first), half * half
    cotangent_slope = -half * (1 / 3 + square * (2 / 45 + square * (2 / 315 + square * (4 / 4725))))
    error, by_yaw = logarithm * (seen - shift), (cotangent_slope - 0.5j) * unturned * (seen - shift)
    return error, angle, logarithm * back, -1j * logarithm * seen - by_yaw, by_yaw, -logarithm, -1j * error - by_yaw


@model(3, 3, compiled=True)
def _relative_pose(
    x: Any, y: Any, yaw: Any, to_x: Any, to_y: Any, to_yaw: Any, ahead: Any, left: Any, turn: Any
) -> tuple[Any, ...]:
    error, angle, by, by_yaw, by_to_yaw, _, _ = pose_error(
        x + 1j * y, yaw, to_x + 1j * to_y, to_yaw, ahead + 1j * left, turn
    )
    return (
        (error.real, -by.real, by.imag, by_yaw.real, by.real, -by.imag, by_to_yaw.real),
        (error.imag, -by.imag, -by.real, by_yaw.imag, by.imag, by.real, by_to_yaw.imag),
        (angle, 0, 0, -1, 0, 0, 1),
    )


@model(3, 2, compiled=True)
def _relative_position(x: Any, y: Any, yaw: Any, to_x: Any, to_y: Any, ahead: Any, left: Any) -> tuple[Any, ...]:
    back = unit(-yaw)
    seen = back * (to_x - x + 1j * (to_y - y))
    return (
        (seen.real - ahead, -back.real, back.imag, seen.imag, back.real, -back.imag),
        (seen.imag - left, -back.imag, -back.real, -seen.real, back.imag, back.real),
    )


@model(1, 1, compiled=True)
def difference(first: Any, second: Any, measured: Any, slope_below: Any) -> tuple[Any, ...]:
    """Of two scalars. An error below zero may count more than one above."""
    error = second - first - measured
    slope = select(error < 0, slope_below, 1.0)
    return ((slope * error, -slope, slope),)


def normalized_weights(weights: ArrayLike | None, count: int) -> Array:
    shares = np.ones(count) if weights is None else np.array(weights, float, ndmin=1)
    if shares.shape != (count,) or not (np.isfinite(shares).all() and (shares >= 0).all() and shares.sum() > 0):
        raise InputError(f"expected {count} weights, none negative and not all zero, but got {weights!r}")
    return shares / shares.sum()


@dataclass(eq=False)
class Prior(Anchor):
    """A pose is `mean * exp(noise)`; a beacon or scalar is `mean + noise`. It is a measurement from the origin."""

    variable: Variable
    mean: Array
    covariance: Array

    def __post_init__(self) -> None:
        require_kind(self.variable, Variable)
        self.mean, self.covariance = self._checked(self.mean, self.covariance, self.variable.dim)

    @property
    def variables(self) -> tuple[Variable, ...]:
        return (self.variable,)

    @property
    def residuals(self) -> Sequence[Residual]:
        ends, mean = (None, self.variable), self.mean.tolist()
        if self.variable.dim == 1:
            return [Residual(difference, ends, [*mean, 1.0])]
        return [Residual(_relative_pose if isinstance(self.variable, Pose) else _relative_position, ends, mean)]

    def solve(self, variable: Variable, values: Samples, residual: Array) -> Array:
        return se2.compose(self.mean, se2.exp(residual)) if isinstance(variable, Pose) else self.mean + residual

    def moved(self, new_T_old: Array, slack: Array | None) -> "Prior":
        if isinstance(self.variable, Pose):
            covariance = self.covariance if slack is None else self.covariance + slack
            return replace(self, mean=se2.compose(new_T_old, self.mean), covariance=covariance)
        if isinstance(self.variable, Beacon):
            turn = se2.rotate(new_T_old[2], np.eye(2)).T
            return replace(self, mean=se2.to_world(new_T_old, self.mean), covariance=turn @ self.covariance @ turn.T)
        return self


class ProvisionalPrior(Prior):
    """One that `Solver.revise_priors` can replace, as when its width is learned."""

    is_provisional = True


@dataclass(eq=False)
class RelativePose(Motion):
    """Odometry or a loop closure: the second pose in the frame of the first is `measured * exp(noise)`."""

    first: Pose
    second: Pose
    measured: Array
    covariance: Array

    def __post_init__(self) -> None:
        require_kind(self.first, Pose)
        require_kind(self.second, Pose)
        self.measured, self.covariance = self._checked(self.measured, self.covariance, 3)

    @cached_property
    def variables(self) -> tuple[Variable, ...]:
        return self.first, self.second

    @property
    def residuals(self) -> Sequence[Residual]:
        return [Residual(_relative_pose, self.variables, self.measured.tolist())]

    def motion(self, values: Samples) -> Array:
        """The second pose in the frame of the first, without noise."""
        return self.measured

    def solve(self, variable: Variable, values: Samples, residual: Array) -> Array | None:
        if variable not in (self.first, self.second):
            return None
        motion = se2.compose(self.motion(values), se2.exp(residual))
        if variable == self.second:
            return se2.compose(values[self.first], motion)
        return se2.compose(values[self.second], se2.inverse(motion))

    def place(self, variable: Variable, values: Samples) -> Array | None:
        if variable != self.second:
            return super().place(variable, values)
        # Scalar arithmetic, since this runs for every pose.
        (x, y, yaw), (ahead, left, turn) = values[self.first][0].tolist(), self.motion(values).ravel().tolist()
        shift = complex(ahead, left) * cmath.rect(1.0, yaw)
        return np.array([[x + shift.real, y + shift.imag, math.remainder(yaw + turn, math.tau)]])


@dataclass(eq=False)
class RelativePosition(GaussianFactor):
    """A beacon's position in the frame of a pose, or its world displacement from another beacon."""

    first: Pose | Beacon
    second: Beacon
    measured: Array
    covariance: Array

    def __post_init__(self) -> None:
        require_kind(self.first, Pose, Beacon)
        require_kind(self.second, Beacon)
        self.measured, self.covariance = self._checked(self.measured, self.covariance, 2)

    @property
    def variables(self) -> tuple[Variable, ...]:
        return self.first, self.second

    @property
    def residuals(self) -> Sequence[Residual]:
        return [Residual(_relative_position, self.variables, self.measured.tolist())]

    @property
    def located(self) -> Beacon | None:
        return self.second if isinstance(self.first, Pose) else None

    def solve(self, variable: Variable, values: Samples, residual: Array) -> Array | None:
        offset = self.measured + residual
        if isinstance(self.first, Beacon):
            return np.asarray(values[self.first] + offset if variable == self.second else values[self.second] - offset)
        return se2.to_world(values[self.first], offset) if variable == self.second else None

    def sample(self, variable: Variable, values: Samples, count: int, rng: Generator) -> Array | None:
        if not isinstance(variable, Pose):
            return super().sample(variable, values, count, rng)
        offset, yaw = self.measured + self.draw_noise(count, rng), rng.uniform(-np.pi, np.pi, count)
        return np.column_stack([values[self.second] - se2.rotate(yaw, offset), yaw])

    def moved(self, new_T_old: Array, slack: Array | None) -> "RelativePosition":
        if isinstance(self.first, Pose):
            return self
        turn = se2.rotate(new_T_old[2], np.eye(2)).T
        return replace(self, measured=turn @ self.measured, covariance=turn @ self.covariance @ turn.T)


@dataclass(eq=False)
class Mixture(Composite):
    """One of several factors holds, such as odometry that either grips or slips."""

    components: tuple[Factor, ...]
    weights: Array

    def __post_init__(self) -> None:
        self.components = tuple(self.components)
        self.weights = normalized_weights(self.weights, len(self.components))

    @property
    def variables(self) -> tuple[Variable, ...]:
        return tuple(dict.fromkeys(variable for part in self.components for variable in part.variables))

    def log_terms(self, values: Samples) -> Array:
        """Each component's weighted log-likelihood, shape (components, count)."""
        return log_of_weights(self.weights)[:, None] + [part.log_density(values) for part in self.components]

    @property
    def parts(self) -> Sequence[Factor]:
        return self.components

    def combine(self, log_densities: Array) -> tuple[Array, Array]:
        terms = log_of_weights(self.weights)[:, None] + log_densities
        total = np.logaddexp.reduce(terms)
        return total, np.exp(terms - total)

    def sample(self, variable: Variable, values: Samples, count: int, rng: Generator) -> Array | None:
        if not all(variable in part.variables for part in self.components):
            return None
        return self._pick([part.sample(variable, values, count, rng) for part in self.components], rng)

    def simulate(self, values: Samples, rng: Generator) -> Array | None:
        return self._pick([part.simulate(values, rng) for part in self.components], rng)

    def _pick(self, draws: list[Array | None], rng: Generator) -> Array | None:
        usable = [draw for draw in draws if draw is not None]
        if len(usable) < len(draws) or len({draw.shape for draw in usable}) > 1:
            return None
        count = len(usable[0])
        return np.array(usable)[rng.choice(len(usable), count, p=self.weights), np.arange(count)]
