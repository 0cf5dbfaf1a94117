"""What a factor is, and what a measurement is. Values are (count, dim) arrays."""

import math
from abc import ABCMeta, abstractmethod
from array import array
from collections.abc import Sequence
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from numpy.random import Generator

from nfisam_ros.errors import InputError
from nfisam_ros.graph.model import ZERO_ROWS, Model
from nfisam_ros.graph.variables import Array, Beacon, Samples, Variable

LOG_SQRT_TWO_PI = 0.5 * math.log(2 * math.pi)
_LEAST_WEIGHT = 1e-300


class _FactorType(ABCMeta):
    # Nothing registers as a factor, and the solver asks for roles in its inner loops, where ABCMeta's check is slow.
    __instancecheck__ = type.__instancecheck__


class Factor(metaclass=_FactorType):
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


class Composite(Factor):
    """A function of other factors' densities, so that each part is evaluated in its own fastest way."""

    @property
    @abstractmethod
    def parts(self) -> Sequence[Factor]: ...

    @abstractmethod
    def combine(self, log_densities: Array) -> tuple[Array, Array]:
        """From the parts' log-densities, shape (parts, count), its own and its slope in each of them."""

    def log_density(self, values: Samples) -> Array:
        return self.combine(np.array([part.log_density(values) for part in self.parts]))[0]


class Residual(NamedTuple):
    """A model with its arguments. A variable that is None is zero, as is the yaw of a beacon in a pose's place."""

    model: Model
    variables: Sequence[Variable | None]
    constants: Sequence[float]
    weight: float = 1.0


class Packed(NamedTuple):
    """A measurement as the kernels take it. Those with the same `kind` go into one table."""

    kind: tuple[Model, int]
    """The model, and the length of a line of numbers."""
    columns: list[Variable | None]
    """The variable of each of the residuals' coordinates."""
    numbers: "array[float]"


class Measurement(Factor):
    """A residual that is zero but for noise. Every part of the solver works from this one definition.

    Times `whitening`, which is triangular, the residual is drawn from one of the `noise` components.
    """

    is_modelled = True
    """False for a subclass with a density of its own, which the model no longer describes."""

    def __init_subclass__(cls, **options: Any) -> None:
        super().__init_subclass__(**options)
        cls.is_modelled = cls.log_density is Measurement.log_density

    def __getstate__(self) -> dict[str, Any]:
        """A model's kernels cannot be pickled, and the factor packs itself again when it is next used."""
        return {name: value for name, value in vars(self).items() if not isinstance(value, Packed)}

    @property
    @abstractmethod
    def residuals(self) -> Sequence[Residual]:
        """One, or several of one model if it is not known which of them holds."""

    @property
    def whitening(self) -> Array:
        return np.eye(self.residuals[0].model.dim)

    @property
    def noise(self) -> Array:
        """Rows of weight, sigma and bias. The first is the usual noise."""
        return _STANDARD_NORMAL

    @property
    def relaxed(self) -> "Measurement":
        """What least squares takes in its place."""
        return self

    @property
    def located(self) -> Beacon | None:
        """The beacon that it places relative to a pose, with no ring or mirror image."""
        return None

    @cached_property
    def variables(self) -> tuple[Variable, ...]:
        return tuple(dict.fromkeys(v for residual in self.residuals for v in residual.variables if v))

    def place(self, variable: Variable, values: Samples) -> Array | None:
        """The one value of a variable at which the residual is zero, given the others. None if there is no such one."""
        return None

    def moved(self, new_T_old: Array, slack: Array | None) -> "Measurement":
        """The same measurement in another frame. Only one that refers to the world's axes changes."""
        return self

    def errors(self, values: Samples) -> Array:
        """The value of each of the `residuals`, shape (residuals, count, dim)."""
        (own, length), columns, numbers = self.packed
        rows: dict[Variable | None, int] = {None: 0}
        count, size = max(len(values[variable]) for variable in self.variables), ZERO_ROWS
        world = np.zeros((size + sum(variable.dim for variable in self.variables), count))
        for variable in self.variables:
            rows[variable], size = size, size + variable.dim
            world[rows[variable] : size] = values[variable].T
        lines = np.array([rows[column] for column in columns]).reshape(-1, own.width) + own.axes
        return own.evaluate(world, lines, np.frombuffer(numbers).reshape(-1, length))[..., 0]

    def log_terms(self, values: Samples) -> Array:
        """Weighted log-likelihoods, shape (noise components, residuals, count)."""
        (own, length), columns, numbers = self.packed
        terms = own.log_terms(self.errors(values), np.frombuffer(numbers).reshape(-1, length))[0]
        scale = None if own.scale_column is None else columns[own.scale_column]
        return terms + np.log(np.abs(values[scale][:, 0])) if scale else terms

    def log_density(self, values: Samples) -> Array:
        terms = self.log_terms(values)
        peak = terms.max((0, 1))
        return np.asarray(peak + np.log(np.exp(terms - peak).sum((0, 1))))

    def simulate(self, values: Samples, rng: Generator) -> Array:
        errors = self.errors(values)
        count, shares = errors.shape[1], np.array([residual.weight for residual in self.residuals])
        chosen = rng.choice(len(shares), count, p=shares) if len(shares) > 1 else 0
        return np.asarray(self.draw_noise(count, rng) - errors[chosen, np.arange(count)])

    def draw_noise(self, count: int, rng: Generator) -> Array:
        """Values of the residual, shape (count, dim)."""
        noise, whitening = self.noise, self.whitening
        _, sigma, bias = noise[rng.choice(len(noise), count, p=noise[:, 0]) if len(noise) > 1 else [0]].T
        return np.asarray(np.linalg.inv(whitening) @ (bias + sigma * rng.standard_normal((len(whitening), count)))).T

    @cached_property
    def packed(self) -> Packed:
        residuals, noise = self.residuals, self.whitening.ravel().tolist()
        dim = residuals[0].model.dim
        if len(noise) != dim**2:
            raise InputError(f"{type(self).__name__} needs a whitening of {dim} x {dim}, as its model has")
        log_volume = math.log(abs(math.prod(noise[:: dim + 1]))) - dim * LOG_SQRT_TWO_PI
        for weight, sigma, bias in self.noise.tolist():
            if bias and dim > 1:
                raise InputError(f"{type(self).__name__}: only the noise of a single number can have a bias")
            noise += math.log(max(weight, _LEAST_WEIGHT)) - dim * math.log(sigma) + log_volume, sigma**-2, bias
        return pack(residuals, noise)


def pack(residuals: Sequence[Residual], noise: Sequence[float]) -> Packed:
    """`noise` ends each line of numbers."""
    own, columns, numbers = residuals[0].model, list[Variable | None](), list[float]()
    for index, (_, variables, constants, weight) in enumerate(residuals, 1):
        for variable, dim in zip(variables, own.dims, strict=True):
            columns += [variable] * dim if not variable or variable.dim >= dim else [variable, variable, None]
        numbers += len(residuals) - index, math.log(max(weight, _LEAST_WEIGHT)), *constants, *noise
    # A kernel would read past the end of a line that is too short.
    if len(numbers) != len(residuals) * (own.first_whitening + len(noise)):
        raise InputError(f"{own.function.__name__} takes another number of constants than it was given")
    return Packed((own, len(numbers) // len(residuals)), columns, array("d", numbers))


_STANDARD_NORMAL = np.array([[1.0, 1.0, 0.0]])


def is_modelled(factor: Factor) -> bool:
    """Whether its density is that of a model. Nothing is known of any other factor but its density."""
    return isinstance(factor, Measurement) and factor.is_modelled


def require_kind(variable: object, *kinds: type[Variable]) -> None:
    if not isinstance(variable, kinds):
        wanted = " or ".join(kind.__name__ for kind in kinds)
        raise InputError(f"{variable} is a {type(variable).__name__}, where a {wanted} is needed")


def log_of_weights(weights: Array) -> Array:
    return np.log(np.maximum(weights, _LEAST_WEIGHT))
