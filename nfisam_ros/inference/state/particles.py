"""Joint samples, stored with one row per coordinate so that loops over particles are contiguous."""

from collections.abc import Iterable, Iterator, Mapping
from dataclasses import dataclass

import numpy as np

from nfisam_ros.graph import se2
from nfisam_ros.graph.variables import Array, Pose, Samples, Variable
from nfisam_ros.inference.kernels.rows import FIRST_ROW

_TINY = 1e-30
"""This gives a direction to the line through a single place."""


def layout(variables: Iterable[Variable]) -> tuple[dict[Variable, int], int]:
    """Return the first row of each variable, and the number of rows."""
    rows, size = {}, FIRST_ROW
    for variable in variables:
        rows[variable] = size
        size += variable.dim
    return rows, size


def as_complex(x: Array, y: Array) -> Array:
    both = np.empty(x.shape, complex)
    both.real, both.imag = x, y
    return both


def direction(angles: Array) -> Array:
    """Return exp(i angle) in single precision, in which NumPy's sine is many times as fast."""
    single = se2.wrap(angles).astype(np.float32)
    return as_complex(np.cos(single), np.sin(single))


def mirrored(points: Array, places: Array) -> Array:
    """Reflect (count,) complex points, each in the best line through its column of (places, count) positions."""
    centre = places.mean(0)
    doubled_direction = np.square(places - centre).sum(0) + _TINY
    return np.asarray(centre + (points - centre).conjugate() * doubled_direction / np.abs(doubled_direction))


@dataclass(eq=False)
class Particles(Mapping[Variable, Array]):
    """A (rows, count) array that reads as `Samples`, through views. Yaws are not kept wrapped."""

    rows: dict[Variable, int]
    array: Array

    @classmethod
    def of(cls, samples: Samples, count: int, variables: Iterable[Variable] | None = None) -> "Particles":
        """Copy samples into a new array. Variables that `samples` lacks are zero."""
        rows, size = layout(samples if variables is None else variables)
        array = np.zeros((size, count))
        for variable, row in rows.items():
            if variable in samples:
                array[row : row + variable.dim] = samples[variable].T
        return cls(rows, array)

    def __getitem__(self, variable: Variable) -> Array:
        row = self.rows[variable]
        return self.array[row : row + variable.dim].T

    def __contains__(self, variable: object) -> bool:
        return variable in self.rows

    def __iter__(self) -> Iterator[Variable]:
        return iter(self.rows)

    def __len__(self) -> int:
        return len(self.rows)

    @property
    def count(self) -> int:
        return int(self.array.shape[1])

    def holding(self, array: Array) -> "Particles":
        return Particles(self.rows, array)

    def only(self, variables: Iterable[Variable]) -> "Particles":
        rows, _ = layout(variables)
        own = [self.rows[variable] + axis for variable in rows for axis in range(variable.dim)]
        array = self.array.take([0] * FIRST_ROW + own, axis=0)
        array[:FIRST_ROW] = 0.0
        return Particles(rows, array)

    def plus(self, variable: Variable, values: Array) -> "Particles":
        array = np.empty((len(self.array) + variable.dim, self.count))
        np.concatenate([self.array, values.T], out=array)
        return Particles({**self.rows, variable: len(self.array)}, array)

    def joined(self, other: "Particles") -> "Particles":
        shift = len(self.array) - FIRST_ROW
        rows = self.rows | {variable: row + shift for variable, row in other.rows.items()}
        return Particles(rows, np.concatenate([self.array, other.array[FIRST_ROW:]]))

    def pick(self, indices: Array) -> "Particles":
        return self.holding(self.array.take(indices, axis=1))

    def position(self, variable: Variable) -> Array:
        """Return x + iy, shape (count,). A rotation is then one product."""
        row = self.rows[variable]
        return as_complex(self.array[row], self.array[row + 1])

    def positions(self, variables: Iterable[Variable]) -> Array:
        """Return x + iy, shape (variables, count)."""
        rows = np.array([self.rows[variable] for variable in variables], int)
        return as_complex(self.array[rows], self.array[rows + 1])

    def export(self) -> dict[Variable, Array]:
        """Return independent (count, dim) copies with wrapped yaws."""
        samples = {variable: values.copy() for variable, values in self.items()}
        for variable, values in samples.items():
            if isinstance(variable, Pose):
                values[:, 2] = se2.wrap(values[:, 2])
        return samples
