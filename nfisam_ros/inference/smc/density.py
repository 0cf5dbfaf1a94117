"""The product of a set of factors, with its gradient, for all particles at once."""

from collections.abc import Callable, Iterable, Sequence
from dataclasses import astuple
from functools import partial
from typing import Any
from weakref import WeakKeyDictionary

import numpy as np

from nfisam_ros.graph import se2
from nfisam_ros.graph.factors import (
    LOG_SQRT_TWO_PI,
    Factor,
    Mixture,
    Prior,
    RelativePose,
    RelativePosition,
    log_of_weights,
)
from nfisam_ros.graph.mounting import WALL_STIFFNESS, HalfNormalPrior
from nfisam_ros.graph.odometry import Climb, Drift, DriftingOdometry
from nfisam_ros.graph.ranges import Range
from nfisam_ros.graph.variables import Array, Beacon, Pose, Scalar, SquaredHeight, Variable
from nfisam_ros.inference.kernels import factor_kernels
from nfisam_ros.inference.kernels.rows import ORIGIN_ROW
from nfisam_ros.inference.state.messages import Message, Quotient
from nfisam_ros.inference.state.particles import Particles

Term = Callable[[Array, Array, Array, Array], None]
"""A term takes world, gradient, weight and total, as the kernels do."""

_NO_GRADIENT = np.empty((0, 0))
_DIFFERENCE_STEP = 1e-6
"""In metres or radians, this is far below any noise and far above rounding."""
_NUMBERS: WeakKeyDictionary[Factor, Any] = WeakKeyDictionary()


class Density:
    """Built-in factors run in kernels. Any other is differentiated numerically."""

    def __init__(self, factors: Iterable[Factor], rows: dict[Variable, int]) -> None:
        self._terms: list[Term] = []
        fused: dict[Term | Any, list[Any]] = {}
        for factor in factors:
            if kernel := _kernel_for(factor):
                fused.setdefault(kernel, []).append(factor)
            elif isinstance(factor, Message):
                self._terms.append(factor.term(rows))
            elif isinstance(factor, Quotient):
                self._terms.append(partial(_quotient, Density([factor.density], rows), Density(factor.divisors, rows)))
            elif type(factor) is Mixture:
                parts = [Density([part], rows) for part in factor.components]
                self._terms.append(partial(_mixture, parts, log_of_weights(factor.weights)))
            else:
                self._terms.append(partial(_numerical, factor, rows))
        for kernel, members in fused.items():
            tables = (_range_tables if kernel is factor_kernels.ranges else _gaussian_tables)(members, rows)
            self._terms.append(partial(_run_kernel, kernel, tables))

    def times(self, other: "Density", power: float) -> "Density":
        """Return the product with a power of another density."""
        product = Density((), {})
        product._terms = self._terms + [partial(_raised, other, power)] * bool(other._terms)
        return product

    def __call__(self, world: Array, gradient: Array = _NO_GRADIENT, weight: Array | float = 1.0) -> Array:
        """Return the (count,) log-density of (rows, count) particles, and add `weight` times its gradient."""
        total = np.zeros(world.shape[1])
        weights = total + weight
        for term in self._terms:
            term(world, gradient, weights, total)
        return total


def _kernel_for(factor: Any) -> Any:
    # The type must match exactly, since a subclass may have a density of its own.
    kind = type(factor)
    if kind is Range:
        return factor_kernels.ranges
    if kind in (RelativePose, DriftingOdometry) or (kind is Prior and isinstance(factor.variable, Pose)):
        return factor_kernels.relative_poses
    if (kind is RelativePosition and isinstance(factor.first, Pose)) or (
        kind is Prior and isinstance(factor.variable, Beacon)
    ):
        return factor_kernels.relative_positions
    if kind in (Climb, HalfNormalPrior) or (kind is Prior and isinstance(factor.variable, Scalar)):
        return factor_kernels.scalar_differences
    return None


def _run_kernel(kernel: Any, tables: tuple[Array, ...], *arrays: Array) -> None:
    kernel(*arrays, *tables)


def _gaussian_tables(factors: Sequence[Any], rows: dict[Variable, int]) -> tuple[Array, ...]:
    """Tabulate Gaussian factors for their kernel. A prior is a measurement from the origin."""
    ends = []
    for factor in factors:
        if factor not in _NUMBERS:
            measured = factor.mean if isinstance(factor, Prior) else factor.measured
            precision = (factor.whitening.T @ factor.whitening).tolist()
            upper = [entry for at, row in enumerate(precision) for entry in row[at:]]
            _NUMBERS[factor] = [*(se2.inverse(measured) if len(measured) == 3 else measured), *upper, factor.log_peak]
            if len(measured) == 3:
                _NUMBERS[factor] += astuple(factor.travel) if type(factor) is DriftingOdometry else [0.0] * 3
            elif len(measured) == 1:
                _NUMBERS[factor] += [upper[0] * (WALL_STIFFNESS if type(factor) is HalfNormalPrior else 1.0)]
        ends.append([ORIGIN_ROW, *(rows[variable] for variable in factor.variables[:2])][-2:])
        if len(factor.covariance) == 3:
            drift = factor.drift if type(factor) is DriftingOdometry else Drift()
            ends[-1] += [rows[latent] if latent else ORIGIN_ROW for latent in drift.latents]
    return np.array(ends, np.int64), np.array([_NUMBERS[factor] for factor in factors])


def _range_tables(factors: Sequence[Any], rows: dict[Variable, int]) -> tuple[Array, ...]:
    indices, numbers, target_rows = [], [], []
    targets: list[list[float]] = []
    noises: list[list[float]] = []
    for factor in factors:
        if factor not in _NUMBERS:
            weight, sigma, bias = factor.noise.T
            _NUMBERS[factor] = (
                [factor.distance, *factor.sensor_offset],
                np.column_stack([log_of_weights(factor.weights), factor.heights]).tolist(),
                np.column_stack([log_of_weights(weight / sigma) - LOG_SQRT_TWO_PI, sigma**-2, bias]).tolist(),
            )
        own_numbers, own_targets, own_noises = _NUMBERS[factor]
        latents = (rows.get(latent, ORIGIN_ROW) for latent in (factor.scale, factor.offset, factor.altitude))
        indices.append([rows[factor.observer], *latents, len(targets), len(own_targets), len(noises), len(own_noises)])
        numbers.append(own_numbers)
        for index, target in enumerate(factor.targets):
            own = factor.mounting(index)
            own_rows = rows.get(own.height, ORIGIN_ROW), rows.get(own.offset, ORIGIN_ROW)
            target_rows.append([rows[target], *own_rows, isinstance(own.height, SquaredHeight)])
        targets += own_targets
        noises += own_noises
    return (
        np.array(indices, np.int64),
        np.array(numbers),
        np.array(target_rows, np.int64),
        np.array(targets),
        np.array(noises),
    )


def _mixture(
    parts: list[Density], log_weights: Array, world: Array, gradient: Array, weight: Array, total: Array
) -> None:
    terms = log_weights[:, None] + [part(world) for part in parts]
    mixed = np.logaddexp.reduce(terms)
    total += mixed
    if gradient.size:
        for part, term in zip(parts, terms, strict=True):
            part(world, gradient, weight * np.exp(term - mixed))


def _raised(density: Density, power: float, world: Array, gradient: Array, weight: Array, total: Array) -> None:
    total += power * density(world, gradient, power * weight)


def _quotient(above: Density, below: Density, world: Array, gradient: Array, weight: Array, total: Array) -> None:
    total += above(world, gradient, weight) - below(world, gradient, -weight)


def _numerical(
    factor: Factor, rows: dict[Variable, int], world: Array, gradient: Array, weight: Array, total: Array
) -> None:
    values = Particles(rows, world).only(factor.variables).export()
    total += factor.log_density(values)
    if not gradient.size:
        return
    for variable, value in values.items():
        for axis, step in enumerate(_DIFFERENCE_STEP * np.eye(variable.dim)):
            ahead, behind = (factor.log_density({**values, variable: value + sign * step}) for sign in (1, -1))
            slope = np.nan_to_num((ahead - behind) / (2 * _DIFFERENCE_STEP), nan=0.0, posinf=0.0, neginf=0.0)
            gradient[rows[variable] + axis] += weight * slope
