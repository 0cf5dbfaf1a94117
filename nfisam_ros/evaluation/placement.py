"""A graph's variables as a function of the unit cube, each placed by one factor from those before it.

A uniform point of the cube gives values in proportion to the product of the placing factors.
"""

import cmath
import math
from collections.abc import Callable, Container, Iterable, Mapping, Sequence
from dataclasses import dataclass
from statistics import NormalDist

import numpy as np
from scipy.integrate import cumulative_trapezoid

from nfisam_ros.graph.factors import Mixture, Prior, RelativePose, RelativePosition
from nfisam_ros.graph.measurement import Factor
from nfisam_ros.graph.ranges import Range
from nfisam_ros.graph.variables import Array, Pose, Scalar, Variable

Place = tuple[complex, float]
"""x + iy and a yaw. Samplers ask for one point at a time, where plain numbers are far faster than arrays."""
Placer = Callable[[Mapping[Variable, Place], Sequence[float]], Place]

_ORIGIN: Place = 0j, 0.0
_normal_quantile = NormalDist().inv_cdf


@dataclass(frozen=True)
class Placement:
    variable: Variable
    factor: Factor
    place: Placer
    """From the earlier variables and `size` coordinates of the cube."""
    size: int
    angles: tuple[int, ...] = ()
    """The coordinates that wrap round: about these the factor says nothing."""


def placements(factors: Iterable[Factor], known: Iterable[Variable] = ()) -> list[Placement]:
    """For each new variable that the factors can reach. A ring is the last resort."""
    placed, pending = set(known), list(factors)
    order: list[Placement] = []
    while pending := [factor for factor in pending if not placed.issuperset(factor.variables)]:
        before = len(order)
        for factor in sorted(pending, key=lambda factor: isinstance(factor, Range)):
            if isinstance(factor, Range) and len(order) > before:
                break
            if placement := _placement(factor, placed):
                order.append(placement)
                placed.add(placement.variable)
        if len(order) == before:
            break
    return order


def as_array(variable: Variable, place: Place) -> Array:
    return np.array([place[0].real, place[0].imag, math.remainder(place[1], math.tau)][: variable.dim])


def as_place(value: Array) -> Place:
    return complex(value[0], value[1]), float(value[2]) if len(value) == 3 else 0.0


def _placement(factor: Factor, placed: Container[Variable]) -> Placement | None:
    new = [variable for variable in factor.variables if variable not in placed]
    if len(new) != 1 or isinstance(new[0], Scalar):
        return None
    if isinstance(factor, Prior | RelativePose) or (isinstance(factor, RelativePosition) and new == [factor.second]):
        return _gaussian(new[0], factor)
    if isinstance(factor, Range) and len(factor.variables) == 2 and not factor.sensor_offset.any():
        return _ring(new[0], factor)
    if isinstance(factor, Mixture):
        parts = [part for component in factor.components if (part := _placement(component, placed))]
        return _one_of(parts, factor) if len(parts) == len(factor.components) else None
    return None


def _gaussian(variable: Variable, factor: Prior | RelativePose | RelativePosition) -> Placement:
    root = np.linalg.cholesky(factor.covariance).tolist()
    mean = as_place(factor.mean if isinstance(factor, Prior) else factor.measured)
    anchor = next((other for other in factor.variables if other != variable), None)
    backwards, is_pose = variable != factor.variables[-1], isinstance(variable, Pose)

    def place(values: Mapping[Variable, Place], cube: Sequence[float]) -> Place:
        white = [_normal_quantile(min(max(share, 1e-15), 1 - 1e-15)) for share in cube]
        x, y, *yaw = (sum(map(float.__mul__, row, white)) for row in root)
        half = yaw[0] / 2 if is_pose else 0.0
        noise = complex(x, y) * cmath.rect(math.sin(half) / half if half else 1.0, half), 2 * half
        position, turn = _compose(mean, noise)
        motion = (-position * cmath.rect(1, -turn), -turn) if backwards else (position, turn)
        position, turn = _compose(_ORIGIN if anchor is None else values[anchor], motion)
        return position, turn if is_pose else 0.0

    return Placement(variable, factor, place, variable.dim)


def _ring(variable: Variable, factor: Range) -> Placement:
    (centre,) = (other for other in factor.variables if other != variable)
    slants = np.concatenate(
        [factor.distance - bias + sigma * np.linspace(-8, 8, 801) for _, sigma, bias in factor.noise]
    )
    radii = np.unique(np.sqrt(np.maximum(np.maximum(slants, 0) ** 2 - factor.heights[0] ** 2, 0)))
    along_x = np.outer(radii, [1, 0, 0])
    log_density = factor.log_density({centre: 0 * along_x[:, : centre.dim], variable: along_x[:, : variable.dim]})
    # A wider circle has more room on it.
    cdf = cumulative_trapezoid(radii * np.exp(log_density - log_density.max()), radii, initial=0)

    def place(values: Mapping[Variable, Place], cube: Sequence[float]) -> Place:
        offset = cmath.rect(float(np.interp(cube[0] * cdf[-1], cdf, radii)), math.tau * cube[1])
        return values[centre][0] + offset, math.tau * cube[2] if variable.dim == 3 else 0.0

    return Placement(variable, factor, place, variable.dim, tuple(range(1, variable.dim)))


def _one_of(parts: list[Placement], factor: Mixture) -> Placement:
    """One more coordinate picks the component."""
    edges = np.cumsum(factor.weights)[:-1]

    def place(values: Mapping[Variable, Place], cube: Sequence[float]) -> Place:
        part = parts[int(np.searchsorted(edges, cube[-1]))]
        return part.place(values, cube[: part.size])

    return Placement(parts[0].variable, factor, place, max(part.size for part in parts) + 1)


def _compose(first: Place, second: Place) -> Place:
    return first[0] + second[0] * cmath.rect(1, first[1]), first[1] + second[1]
