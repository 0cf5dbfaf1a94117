"""A factor that has only a density, with the quadratic that least squares takes in its place."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from functools import cache, cached_property

import numpy as np

from nfisam_ros.graph import se2
from nfisam_ros.graph.measurement import Composite, Factor
from nfisam_ros.graph.variables import Array, Pose, Variable
from nfisam_ros.inference.tables import Rows


@dataclass(frozen=True, eq=False)
class Shape:
    """The coordinates of an expansion, which are the world's unless the factor is relative.

    A relative factor does not change when all its variables move together. It is then expanded in the frame of its
    first pose, so that it says nothing of where the map lies, however far that swings.
    """

    dims: tuple[int, ...]
    is_relative: bool

    @cached_property
    def starts(self) -> list[int]:
        return [sum(self.dims[:index]) for index in range(len(self.dims))]

    @cached_property
    def frame(self) -> int:
        return self.starts[self.dims.index(Pose.dim)]

    @cached_property
    def free(self) -> list[int]:
        """The columns that are coordinates. Those of a frame are zero."""
        columns = range(sum(self.dims))
        return [at for at in columns if not (self.is_relative and 0 <= at - self.frame < Pose.dim)]

    @cached_property
    def yaws(self) -> list[int]:
        return [start + 2 for start, dim in zip(self.starts, self.dims, strict=True) if dim == Pose.dim]

    def local(self, world: Array) -> Array:
        """Both are (..., columns)."""
        local = world.copy()
        if self.is_relative:
            x, y, yaw = (world[..., self.frame + axis, None] for axis in range(Pose.dim))
            seen = (world[..., self.places] - x + 1j * (world[..., self.places + 1] - y)) * np.exp(-1j * yaw)
            local[..., self.places], local[..., self.places + 1] = seen.real, seen.imag
            local[..., self.yaws] -= yaw
        return local

    def apart(self, local: Array, centre: Array) -> Array:
        """In the free columns."""
        apart = local - centre
        apart[..., self.yaws] = se2.wrap(apart[..., self.yaws])
        return np.asarray(apart[..., self.free])

    def jacobian(self, world: Array, local: Array) -> Array:
        """d local / d world at each point, shape (points, free columns, columns)."""
        jacobian = np.tile(np.eye(world.shape[1]), (len(world), 1, 1))
        if self.is_relative:
            at = self.frame
            cos, sin = np.cos(world[:, at + 2]), np.sin(world[:, at + 2])
            back = np.array([[cos, sin], [-sin, cos]]).transpose(2, 0, 1)
            jacobian[:, self.yaws, at + 2] = -1.0
            for start in self.places[self.places != at].tolist():
                own = jacobian[:, start : start + 2]
                own[..., start : start + 2], own[..., at : at + 2] = back, -back
                own[:, 0, at + 2], own[:, 1, at + 2] = local[:, start + 1], -local[:, start]
        return np.asarray(jacobian[:, self.free])

    @cached_property
    def places(self) -> Array:
        return np.array([start for start, dim in zip(self.starts, self.dims, strict=True) if dim > 1], int)


shape_of = cache(Shape)


@dataclass(eq=False)
class Expansion(Composite):
    """Its density is the factor's own. Near `centre` the cost is about `gradient @ x + x @ hessian @ x / 2`."""

    factor: Factor
    is_relative: bool
    centre: Array
    spread: Array
    """A root of the covariance across which that was found to hold."""
    gradient: Array
    hessian: Array

    @cached_property
    def variables(self) -> tuple[Variable, ...]:
        return self.factor.variables

    @cached_property
    def shape(self) -> Shape:
        return shape_of(dims_of(self.factor), self.is_relative)

    @property
    def parts(self) -> Sequence[Factor]:
        return (self.factor,)

    def combine(self, log_densities: Array) -> tuple[Array, Array]:
        return log_densities[0], np.ones(1)


class ExpansionTable:
    """Expansions of one shape, side by side."""

    def __init__(self, shape: Shape, expansions: Sequence[Expansion], rows: Rows) -> None:
        self.shape, self.expansions, self.rows = shape, expansions, rows_of(expansions, rows)
        self.centres = np.array([each.centre for each in expansions])

    def add_to(self, estimate: Array, cost: Array, gradient: Array, hessian: Array) -> None:
        local = self.shape.local(world := estimate[self.rows])
        apart, jacobian = self.shape.apart(local, self.centres)[:, None], self.shape.jacobian(world, local)
        slopes = np.array([each.gradient for each in self.expansions])[:, None]
        curvatures = np.array([each.hessian for each in self.expansions])
        pull = apart @ curvatures
        cost += ((slopes + pull / 2) * apart).sum()
        np.add.at(gradient, self.rows, ((slopes + pull) @ jacobian)[:, 0])
        cells = self.rows[:, :, None] * len(gradient) + self.rows[:, None]
        np.add.at(hessian.reshape(-1), cells.ravel(), (jacobian.transpose(0, 2, 1) @ curvatures @ jacobian).ravel())


def expansion_tables(expansions: Iterable[Expansion], rows: Rows) -> list[ExpansionTable]:
    groups: dict[Shape, list[Expansion]] = {}
    for each in expansions:
        groups.setdefault(each.shape, []).append(each)
    return [ExpansionTable(shape, group, rows) for shape, group in groups.items()]


def dims_of(factor: Factor) -> tuple[int, ...]:
    return tuple(variable.dim for variable in factor.variables)


def rows_of(factors: Sequence[Factor], rows: Rows) -> Array:
    """Of factors whose variables have the same dimensions, shape (factors, columns)."""
    dims = [variable.dim for variable in factors[0].variables]
    first = np.array([[rows[variable] for variable in factor.variables] for factor in factors])
    return np.asarray(first.repeat(dims, 1) + [axis for dim in dims for axis in range(dim)])
