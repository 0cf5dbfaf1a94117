"""The errors of a tag. Each is a coefficient times a feature of the geometry. Vectors in the plane are x + iy."""

import cmath
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from nfisam_ros.graph.variables import Scalar
from nfisam_ros.jit import inlined

_OVERHEAD = 0.1
"""Metres. So near to beneath a beacon its bearing means nothing, and the errors that depend on it fade."""


@dataclass(frozen=True)
class TagErrors:
    """The coefficients' variables. One that is None is zero."""

    ahead: Scalar | None = None
    left: Scalar | None = None
    """Metres by which the tag is further ahead and to the left than the range has it."""
    latency: Scalar | None = None
    """Seconds by which the reading is older than its stamp."""
    pattern_cos: Scalar | None = None
    pattern_sin: Scalar | None = None
    """The antenna reads long by these metres times the cosine and the sine of twice the target's bearing."""
    foreshortening: Scalar | None = None
    """It reads short by this share of the distance, times one less the bearing's cosine. A camera's depth has 1."""

    @cached_property
    def latents(self) -> tuple[Scalar | None, ...]:
        return self.ahead, self.left, self.latency, self.pattern_cos, self.pattern_sin, self.foreshortening


@dataclass(frozen=True)
class TagMotion:
    """In some frame, how the robot faced and moved. Each is a mean, if a range is an average of readings."""

    facing: complex = 1.0
    double_facing: complex = 1.0
    """Unit vectors at the heading, and at twice the heading."""
    velocity: complex = 0.0
    climb_rate: float = 0.0
    """Of the tag."""
    applied_latency: float = 0.0
    """Seconds that have been taken off the stamp already."""

    @classmethod
    def facing_to(cls, yaw: float) -> "TagMotion":
        return cls(cmath.rect(1.0, yaw), cmath.rect(1.0, 2 * yaw))

    @classmethod
    def mean_of(cls, motions: Sequence["TagMotion"]) -> "TagMotion":
        columns = zip(*(vars(each).values() for each in motions), strict=True)
        return cls(*(sum(column) / len(motions) for column in columns))

    def turned(self, turn: complex) -> "TagMotion":
        """By the angle of a unit vector."""
        vectors = self.facing * turn, self.double_facing * turn**2, self.velocity * turn
        return TagMotion(*vectors, self.climb_rate, self.applied_latency)

    @property
    def numbers(self) -> tuple[float, ...]:
        facing, double, velocity = self.facing, self.double_facing, self.velocity
        vectors = facing.real, facing.imag, double.real, double.imag, velocity.real, velocity.imag
        return *vectors, self.climb_rate, self.applied_latency


@inlined
def dot(first: Any, second: Any) -> Any:
    return first.real * second.real + first.imag * second.imag


@inlined
def displacement(lever: Any, delay: Any, facing: Any, velocity: Any) -> Any:
    """From where the tag is taken to be to where it was."""
    return lever * facing - delay * velocity


@inlined
def bearing_error(
    sight: Any, distance: Any, pattern: Any, foreshortening: Any, facing: Any, double_facing: Any
) -> tuple[Any, Any, Any, Any]:
    """How much too long a target at `sight` reads, and the slopes in that, in the pattern and in the foreshortening."""
    inverse = 1 / np.sqrt(dot(sight, sight) + _OVERHEAD**2)
    toward = sight * inverse
    by_pattern, by_foreshortening = toward * toward * np.conj(double_facing), distance * (dot(facing, toward) - 1)
    by_toward = 2 * pattern * double_facing * np.conj(toward) + foreshortening * distance * facing
    error = dot(pattern, by_pattern) + foreshortening * by_foreshortening
    return error, (by_toward - toward * dot(toward, by_toward)) * inverse, by_pattern, by_foreshortening
