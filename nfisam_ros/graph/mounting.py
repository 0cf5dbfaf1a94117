"""What is unknown about a beacon besides its place in the plane: its height, and the offset of its ranges."""

from dataclasses import dataclass

import numpy as np
from numpy.random import Generator

from nfisam_ros.graph.factors import Prior
from nfisam_ros.graph.variables import Array, Samples, Scalar, SquaredHeight, Variable

ROUNDED_SQUARE = 0.25
"""Square metres. The root of a squared height is rounded off over this much, as its slope at zero is infinite."""
WALL_STIFFNESS = 144.0
"""A half-normal prior is twelve times as narrow below zero. A harder wall would stall Hamiltonian Monte Carlo."""


@dataclass(frozen=True)
class Mounting:
    """The variables of one beacon. One that is None is zero."""

    height: Scalar | None = None
    """Metres above the range's given height, or the square of that if it is a `SquaredHeight`."""
    offset: Scalar | None = None
    """Metres added to this beacon's readings."""

    @property
    def variables(self) -> tuple[Scalar, ...]:
        return tuple(filter(None, (self.height, self.offset)))


def rounded_root(square: Array) -> tuple[Array, Array]:
    """The height that a squared height stands for, and its slope."""
    size = np.hypot(square, ROUNDED_SQUARE)
    root = np.sqrt((square + size) / 2 + 1e-12)
    return root, root / (2 * size)


def squared_rise(base: Array | float, height: Array, is_squared: Array | bool) -> tuple[Array, Array, Array]:
    """The square of a beacon's height above a sensor, with its slopes in `base` and in `height`.

    `base` is the level that the beacon's own height counts from, above the sensor.
    """
    root, slope = rounded_root(height)
    plain = np.where(is_squared, root, height)
    square = np.where(is_squared, height, height**2) + base * (2 * plain + base)
    return square, 2 * (plain + base), np.where(is_squared, 1 + 2 * base * slope, 2 * (height + base))


@dataclass(eq=False)
class HalfNormalPrior(Prior):
    """A squared height is not negative. Least squares takes this for a plain prior, and errs on the wide side."""

    variable: SquaredHeight

    def log_density(self, values: Samples) -> Array:
        below = np.minimum(self.residual(values)[:, 0], 0.0) * self.whitening[0, 0]
        return super().log_density(values) - 0.5 * (WALL_STIFFNESS - 1) * below**2

    def sample(self, variable: Variable, values: Samples, count: int, rng: Generator) -> Array:
        narrowing = WALL_STIFFNESS**-0.5
        is_below = rng.random((count, 1)) < narrowing / (1 + narrowing)
        return np.asarray(self.mean + np.abs(self._noise(count, rng)) * np.where(is_below, -narrowing, 1.0))
