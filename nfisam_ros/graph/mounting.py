"""What is unknown about a beacon besides its place in the plane, and the slant distance that its height gives."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from numpy.random import Generator

from nfisam_ros.graph.factors import Prior, difference
from nfisam_ros.graph.measurement import Residual
from nfisam_ros.graph.variables import Array, Mounting, Samples, SquaredHeight, Variable
from nfisam_ros.jit import inlined, select

__all__ = ["WALL_SLOPE", "HalfNormalPrior", "Mounting", "slant", "squared_rise"]

WALL_SLOPE = 12.0
"""A half-normal prior is so many times as narrow below zero. A harder wall would stall Hamiltonian Monte Carlo."""
_ROUNDED_SQUARE = 0.25
"""Square metres. The root of a squared height is rounded off over this much, as its slope at zero is infinite."""
_LEAST_SQUARED_SPAN = 1e-6
"""Square metres. It keeps a distance of zero from being divided by."""
_MOST_SHORTENING = 0.3
"""A squared height below zero takes at most this share off a squared distance. If it could take all, the root's cusp
would fit one short range exactly, and hold the beacon as if that range had no noise."""


@inlined
def squared_rise(base: Any, height: Any, is_squared: Any) -> tuple[Any, Any, Any]:
    """The square of a beacon's height above a sensor, with half its slopes in `base` and in `height`.

    `base` is the level that the beacon's own height counts from, above the sensor.
    """
    size = np.sqrt(height * height + _ROUNDED_SQUARE**2)
    root = np.sqrt((height + size) / 2 + 1e-12)
    plain = select(is_squared, root, height)
    square = select(is_squared, height, height * height) + base * (2 * plain + base)
    return square, plain + base, select(is_squared, 0.5 + base * root / (2 * size), height + base)


@inlined
def slant(squared_plan: Any, square: Any) -> tuple[Any, Any, Any]:
    """The distance that a squared distance in the plane and a squared rise make, and twice its slope in each."""
    reach = _MOST_SHORTENING * squared_plan + _LEAST_SQUARED_SPAN
    share = reach / (reach - np.minimum(square, 0.0))
    span = np.sqrt(np.maximum(squared_plan + square * share, _LEAST_SQUARED_SPAN))
    inverse = 1 / span
    return span, (1 - _MOST_SHORTENING * (1 - share) ** 2) * inverse, share * share * inverse


@dataclass(eq=False)
class HalfNormalPrior(Prior):
    """A squared height is not negative. Least squares takes this for a plain prior, and errs on the wide side."""

    variable: SquaredHeight

    @property
    def residuals(self) -> Sequence[Residual]:
        return [Residual(difference, (None, self.variable), [self.mean[0], WALL_SLOPE])]

    @cached_property
    def relaxed(self) -> Prior:
        return Prior(self.variable, self.mean, self.covariance)

    def sample(self, variable: Variable, values: Samples, count: int, rng: Generator) -> Array:
        is_below = rng.random((count, 1)) < 1 / (1 + WALL_SLOPE)
        return np.asarray(self.mean + np.abs(self.draw_noise(count, rng)) * np.where(is_below, -1 / WALL_SLOPE, 1.0))
