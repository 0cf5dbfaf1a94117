"""What a factor is, and the factors with Gaussian noise. Values are (count, dim) arrays."""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from numpy.random import Generator
from numpy.typing import ArrayLike

from nfisam_ros.errors import InputError
from nfisam_ros.graph import se2
from nfisam_ros.graph.variables import Array, Beacon, Pose, Samples, Variable

LOG_SQRT_TWO_PI = 0.5 * float(np.log(2 * np.pi))


class Factor(ABC):
    """A term of the posterior. Only `variables` and `log_density` are required."""

    @property
    @abstractmethod
    def variables(self) -> tuple[Variable, ...]: ...

    @abstractmethod
    def log_density(self, values: Samples) -> Array:
        """The log-likelihood of each joint sample, shape (count,)."""

    def sample(self, variable: Variable, values: Samples, count: int, rng: Generator) -> Array | None:
        """Draw one variable in proportion to this factor, given the others. None if that cannot be done."""
        return None

    def simulate(self, values: Samples, rng: Generator) -> Array | None:
        """A simulated measurement minus the real one, shape (count, k). Only the `paper` preset asks."""
        return None


class GaussianFactor(Factor):
    """A factor whose `residual` is normal with zero mean."""

    covariance: Array

    @abstractmethod
    def residual(self, values: Samples) -> Array: ...

    @cached_property
    def _cholesky(self) -> Array:
        return np.linalg.cholesky(self.covariance)

    @cached_property
    def whitening(self) -> Array:
        return np.linalg.inv(self._cholesky)

    @cached_property
    def log_peak(self) -> float:
        return float(np.log(np.diag(self.whitening)).sum()) - len(self.covariance) * LOG_SQRT_TWO_PI

    def log_density(self, values: Samples) -> Array:
        return self.log_peak - 0.5 * np.square(self.residual(values) @ self.whitening.T).sum(-1)

    def simulate(self, values: Samples, rng: Generator) -> Array:
        residual = self.residual(values)
        return residual + self._noise(len(residual), rng)

    def _noise(self, count: int, rng: Generator) -> Array:
        return (self._cholesky @ rng.standard_normal((len(self.covariance), count))).T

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
        try:
            np.linalg.cholesky(matrix)
        except np.linalg.LinAlgError:
            raise InputError(f"{name}: the covariance is not positive definite") from None
        return vector, matrix


def require_kind(variable: object, *kinds: type[Variable]) -> None:
    if not isinstance(variable, kinds):
        wanted = " or ".join(kind.__name__ for kind in kinds)
        raise InputError(f"{variable} is a {type(variable).__name__}, where a {wanted} is needed")


def normalized_weights(weights: ArrayLike | None, count: int) -> Array:
    shares = np.ones(count) if weights is None else np.array(weights, float, ndmin=1)
    if shares.shape != (count,) or not (np.isfinite(shares).all() and (shares >= 0).all() and shares.sum() > 0):
        raise InputError(f"expected {count} weights, none negative and not all zero, but got {weights!r}")
    return shares / shares.sum()


def log_of_weights(weights: Array) -> Array:
    return np.log(np.maximum(weights, 1e-300))


@dataclass(eq=False)
class Prior(GaussianFactor):
    """A pose is `mean * exp(noise)`; a beacon or scalar is `mean + noise`."""

    variable: Variable
    mean: Array
    covariance: Array

    def __post_init__(self) -> None:
        require_kind(self.variable, Variable)
        self.mean, self.covariance = self._checked(self.mean, self.covariance, self.variable.dim)

    @property
    def variables(self) -> tuple[Variable, ...]:
        return (self.variable,)

    def residual(self, values: Samples) -> Array:
        value = values[self.variable]
        return se2.log(se2.between(self.mean, value)) if isinstance(self.variable, Pose) else value - self.mean

    def sample(self, variable: Variable, values: Samples, count: int, rng: Generator) -> Array:
        noise = self._noise(count, rng)
        return se2.compose(self.mean, se2.exp(noise)) if isinstance(variable, Pose) else self.mean + noise


@dataclass(eq=False)
class RelativePose(GaussianFactor):
    """Odometry or a loop closure: the second pose in the frame of the first is `measured * exp(noise)`."""

    first: Pose
    second: Pose
    measured: Array
    covariance: Array

    def __post_init__(self) -> None:
        require_kind(self.first, Pose)
        require_kind(self.second, Pose)
        self.measured, self.covariance = self._checked(self.measured, self.covariance, 3)

    @property
    def variables(self) -> tuple[Variable, ...]:
        return self.first, self.second

    @cached_property
    def precision_in_first(self) -> Array:
        """Of the second pose as seen from the first, to first order."""
        turn = np.eye(3)
        turn[:2, :2] = se2.rotate(self.measured[2], np.eye(2))
        return np.asarray(turn.T @ self.whitening.T @ self.whitening @ turn)

    def motion(self, values: Samples) -> Array:
        """The second pose in the frame of the first, without noise."""
        return self.measured

    def residual(self, values: Samples) -> Array:
        return se2.log(se2.between(self.motion(values), se2.between(values[self.first], values[self.second])))

    def sample(self, variable: Variable, values: Samples, count: int, rng: Generator) -> Array:
        motion = se2.compose(self.motion(values), se2.exp(self._noise(count, rng)))
        if variable == self.second:
            return se2.compose(values[self.first], motion)
        return se2.compose(values[self.second], se2.inverse(motion))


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

    def residual(self, values: Samples) -> Array:
        first, second = values[self.first], values[self.second]
        return (se2.to_local(first, second) if isinstance(self.first, Pose) else second - first) - self.measured

    def sample(self, variable: Variable, values: Samples, count: int, rng: Generator) -> Array:
        offset = self.measured + self._noise(count, rng)
        if isinstance(self.first, Beacon):
            return values[self.first] + offset if variable == self.second else values[self.second] - offset
        if variable == self.second:
            return se2.to_world(values[self.first], offset)
        yaw = rng.uniform(-np.pi, np.pi, count)
        return np.column_stack([values[self.second] - se2.rotate(yaw, offset), yaw])


@dataclass(eq=False)
class Mixture(Factor):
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

    def log_density(self, values: Samples) -> Array:
        return np.asarray(np.logaddexp.reduce(self.log_terms(values)))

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


def odometry_ends(factor: Factor) -> tuple[Pose, Pose] | None:
    """The two poses of a relative pose, also inside a mixture. None for any other factor."""
    while isinstance(factor, Mixture):
        factor = factor.components[0]
    return (factor.first, factor.second) if isinstance(factor, RelativePose) else None
