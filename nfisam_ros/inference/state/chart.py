"""Coordinates in which a posterior is close to Gaussian.

Ranges and odometry do not change when everything turns together, so in world coordinates a well-known map
lies on an arc. A chart gives each variable in the frame of a parent, and the common motion its own three numbers.
"""

from dataclasses import dataclass, field
from functools import cached_property

import numpy as np

from nfisam_ros.graph.variables import Array, Pose, Variable
from nfisam_ros.inference.kernels import chart_kernels
from nfisam_ros.inference.kernels.rows import FIRST_ROW, FRAME_ROW, ORIGIN_ROW
from nfisam_ros.inference.state.particles import Particles, layout

WORLD, FRAME = ORIGIN_ROW, FRAME_ROW
Parent = Pose | int
"""A pose, `WORLD`, or the chart's `FRAME`."""


@dataclass(eq=False)
class Chart:
    """Local coordinates use the same rows as the world's.

    `base` spans the frame: nothing (the world), a pose, or two beacons (origin, then x axis). The frame's
    coordinates are a turn about `pivot` and a shift, which keeps a swing about the start linear.
    """

    variables: tuple[Variable, ...]
    base: tuple[Variable, ...]
    parents: dict[Variable, Parent]
    """Of the variables outside the base, each after its own parent."""
    pivot: Array
    typical_angles: Array
    """Each angle is unwrapped about its entry here."""
    origin: Array = field(default_factory=lambda: np.zeros(3))
    """The pose of the world that the chart was made in. A map that moves to another frame keeps its coordinates so."""

    @classmethod
    def around(
        cls, particles: Particles, base: tuple[Variable, ...], parents: dict[Variable, Parent], pivot: Array
    ) -> "Chart":
        chart = cls(tuple(particles), base, parents, pivot, np.zeros(()))
        chart.typical_angles = np.zeros((len(chart.angle_rows), 1))
        few = particles.array[:, :: max(particles.count // 64, 1)].copy()
        angles = chart.to_local(few)[chart.angle_rows]
        chart.typical_angles = np.arctan2(np.sin(angles).sum(1), np.cos(angles).sum(1))[:, None]
        return chart

    def restricted(self, count: int) -> "Chart":
        """The chart of the first variables, which must hold the base and their own parents."""
        kept = self.variables[:count]
        parents = {variable: parent for variable, parent in self.parents.items() if variable in kept}
        angles = self.typical_angles[self.angle_rows < layout(kept)[1]]
        return Chart(kept, self.base, parents, self.pivot, angles, self.origin)

    @cached_property
    def rows(self) -> dict[Variable, int]:
        return layout(self.variables)[0]

    @cached_property
    def angle_rows(self) -> Array:
        yaws = [row + 2 for variable, row in self.rows.items() if isinstance(variable, Pose)]
        return np.array(yaws + [self.rows[beacon] for beacon in self.base[1:]], int)

    @property
    def baseline_row(self) -> int | None:
        """The row that holds the distance between the base's beacons. It is the chart's only Jacobian."""
        return self.rows[self.base[1]] + 1 if len(self.base) == 2 else None

    @property
    def frame_rows(self) -> Array:
        """The rows that say where the frame lies in the world. The others give the shape of the variables."""
        rows = [self.rows[variable] + axis for variable in self.base for axis in range(variable.dim)]
        return np.array(rows[: Pose.dim], int)

    @cached_property
    def _has_moved(self) -> bool:
        return bool(self.origin.any())

    @cached_property
    def _tables(self) -> tuple[Array, Array, Array]:
        nodes = [
            (self.rows[variable], self.rows[parent] if isinstance(parent, Pose) else parent, variable.dim)
            for variable, parent in self.parents.items()
        ]
        base = [self.rows[variable] for variable in self.base]
        return np.array(nodes, np.int64).reshape(-1, 3), np.array(base, np.int64), self.pivot

    @cached_property
    def arguments(self) -> tuple[Array, ...]:
        """As the kernels that work at one point take them."""
        return *self._tables, self.origin, self.angle_rows, self.typical_angles

    def rows_among(self, rows: dict[Variable, int]) -> Array:
        """Where its coordinates lie among those rows."""
        variables, axes = self._coordinates
        return np.fromiter(map(rows.__getitem__, variables), np.int64, len(axes)) + axes

    @cached_property
    def _coordinates(self) -> tuple[list[Variable], Array]:
        axes = [axis for variable in self.variables for axis in range(variable.dim)]
        return [variable for variable in self.variables for _ in range(variable.dim)], np.array(axes, np.int64)

    def to_local(self, world: Array) -> Array:
        local = np.empty_like(world)
        local[:FIRST_ROW] = world[:FIRST_ROW] = 0.0
        if self._has_moved:
            world[ORIGIN_ROW:FRAME_ROW] = self.origin[:, None]
        chart_kernels.to_local(world, local, *self._tables)
        if self._has_moved:
            local[self.frame_rows[2:]] -= self.origin[2]
        chart_kernels.unwrap(local, self.angle_rows, self.typical_angles)
        return local

    def to_world(self, local: Array) -> Array:
        world = np.empty_like(local)
        world[:FIRST_ROW] = 0.0
        if self._has_moved:
            world[ORIGIN_ROW:FRAME_ROW], local = self.origin[:, None], local.copy()
            local[self.frame_rows[2:]] += self.origin[2]
        chart_kernels.to_world(local, world, *self._tables)
        world[ORIGIN_ROW:FRAME_ROW] = 0.0
        return world

    def log_volume(self, local: Array) -> Array | float:
        """log |d world / d local|."""
        return 0.0 if self.baseline_row is None else np.log(np.abs(local[self.baseline_row]))

    def linearise(self, world: Array) -> tuple[Array, Array]:
        """One point's coordinates in the chart, and d local / d world there. Only `world` has the leading rows."""
        return self._linearised(world, False)

    def linearise_inverse(self, world: Array) -> tuple[Array, Array]:
        """The same, with d world / d local."""
        return self._linearised(world, True)

    def _linearised(self, world: Array, is_inverse: bool) -> tuple[Array, Array]:
        size = len(world) - FIRST_ROW
        local, transposed = np.empty((len(world), 1)), np.eye(len(world), size, -FIRST_ROW)
        chart_kernels.linearise(np.ascontiguousarray(world), local, transposed, is_inverse, *self.arguments)
        return local[FIRST_ROW:, 0], transposed[FIRST_ROW:].T

    def gradient_to_local(self, world: Array, gradient: Array) -> Array:
        """Overwrites `gradient`. `world` has been through this chart, so that it holds the frame."""
        gradient[:FIRST_ROW] = 0.0
        chart_kernels.gradient_to_local(world, gradient, *self._tables)
        return gradient[FIRST_ROW:]

    def gradient_to_world(self, world: Array, local_gradient: Array) -> Array:
        gradient = np.zeros_like(world)
        chart_kernels.gradient_to_world(world, local_gradient, gradient, *self._tables)
        return gradient
