"""What a clique leaves behind: a message to its parent, and the conditional of its own variables."""

from abc import abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from numpy.random import Generator

from nfisam_ros.flows.triangular import TriangularFlow
from nfisam_ros.graph.measurement import Composite, Factor
from nfisam_ros.graph.variables import Array, Beacon, Samples, Variable
from nfisam_ros.inference.kernels.flow_draws import from_noise
from nfisam_ros.inference.kernels.flow_score import FlowScore
from nfisam_ros.inference.kernels.rows import FIRST_ROW
from nfisam_ros.inference.state.chart import Chart
from nfisam_ros.inference.state.particles import Particles
from nfisam_ros.jit import use_numpy

_PLAIN_COUNT = 1000
"""So many have a mean within a thirtieth of a sigma. They stay plain draws, so that a checkpoint of a release opens
with the very samples that it was saved with."""
_LEAST_CENTRED = 100
"""Fewer samples would depend noticeably on each other."""


@dataclass(eq=False)
class Message(Factor):
    """A function of the separator, in the coordinates of a chart."""

    chart: Chart

    @property
    def variables(self) -> tuple[Variable, ...]:
        return self.chart.variables

    @abstractmethod
    def evaluate(self, local: Array, with_gradient: bool) -> tuple[Array, Array | None]:
        """The log-density and its gradient, at (coordinates, count) in the chart."""

    def log_density(self, values: Samples) -> Array:
        world = Particles.of(values, len(values[self.variables[0]]), self.variables).array
        return self.evaluate(self.chart.to_local(world)[FIRST_ROW:], False)[0]

    def own_rows(self, rows: dict[Variable, int]) -> Array:
        """Where its coordinates lie among those rows."""
        return self.chart.rows_among(rows)

    def term(self, rows: dict[Variable, int]) -> Callable[[Array, Array, Array, Array], None]:
        """This message as a term of a `Density` over those rows."""
        own = self.own_rows(rows)
        gathered = np.append(np.arange(FIRST_ROW), own)

        def add(world: Array, gradient: Array, weight: Array, total: Array) -> None:
            world = world[gathered]
            local = self.chart.to_local(world)
            value, slope = self.evaluate(local[FIRST_ROW:], bool(gradient.size))
            total += value
            if gradient.size and slope is not None:
                np.multiply(slope, weight, out=local[FIRST_ROW:])
                gradient[own] += self.chart.gradient_to_world(world, local)[FIRST_ROW:]

        return add


@dataclass(eq=False)
class GaussianMessage(Message):
    """A likelihood: its precision may be singular, as when the clique has only relative factors."""

    centre: Array
    slope: Array
    precision: Array

    @property
    def settled(self) -> tuple[Beacon, ...]:
        return tuple(variable for variable in self.variables if isinstance(variable, Beacon))

    def evaluate(self, local: Array, with_gradient: bool) -> tuple[Array, Array | None]:
        apart = local - self.centre[:, None]
        gradient = self.slope[:, None] - self.precision @ apart
        return 0.5 * (np.einsum("in,in->n", gradient, apart) + self.slope @ apart), gradient

    @cached_property
    def arguments(self) -> tuple[Array, ...]:
        """As `quadratic_kernels.add_message` takes them."""
        return *self.chart.arguments, *map(np.ascontiguousarray, (self.centre, self.slope, self.precision))


@dataclass(eq=False)
class FlowMessage(Message):
    """The density of a trained flow."""

    flow: TriangularFlow
    settled: tuple[Beacon, ...] = ()
    """The beacons that were Gaussian already."""
    may_retry: bool = False
    """Whether its clique should be eliminated again once the other beacons have settled."""

    def evaluate(self, local: Array, with_gradient: bool) -> tuple[Array, Array | None]:
        value, gradient = (self._in_pytorch if use_numpy.is_set() else self._fused)(local, with_gradient)
        if self.chart.baseline_row is not None:
            row = self.chart.baseline_row - FIRST_ROW
            value = value - np.log(local[row])
            if gradient is not None:
                gradient[row] -= 1 / local[row]
        return value, gradient

    @cached_property
    def _fused(self) -> FlowScore:
        return FlowScore(self.flow)

    def _in_pytorch(self, local: Array, with_gradient: bool) -> tuple[Array, Array | None]:
        if not with_gradient:
            return self.flow.log_density(local.T), None
        value, gradient = self.flow.score(local.T)
        return value, gradient.T


@dataclass(eq=False)
class Quotient(Composite):
    """A density with the priors divided out that were only borrowed to sample it."""

    density: Factor
    divisors: tuple[Factor, ...]

    @property
    def variables(self) -> tuple[Variable, ...]:
        return self.density.variables

    @property
    def parts(self) -> Sequence[Factor]:
        return self.density, *self.divisors

    def combine(self, log_densities: Array) -> tuple[Array, Array]:
        signs = np.append(1.0, -np.ones(len(self.divisors)))
        return signs @ log_densities, signs


def centred_normals(shape: tuple[int, int], rng: Generator) -> Array:
    """Each of the (count, dim) numbers is standard normal, and the means of a small cloud have no sampling error."""
    noise, count = rng.standard_normal(shape), shape[0]
    if _LEAST_CENTRED <= count < _PLAIN_COUNT:
        noise -= noise.mean(0)
        noise *= (count / (count - 1)) ** 0.5
    return noise


@dataclass(eq=False)
class Conditional:
    """p(frontals | given) as a triangular flow. The chart lists the given variables first."""

    chart: Chart
    given_count: int
    flow: TriangularFlow

    @property
    def kind(self) -> str:
        return "trained" if self.flow.warps or self.flow.spline_weights else "affine"

    @property
    def frontals(self) -> tuple[Variable, ...]:
        return self.chart.variables[self.given_count :]

    @cached_property
    def _first_frontal_row(self) -> int:
        return self.chart.rows[self.frontals[0]]

    def sample(self, values: Samples, count: int, rng: Generator | None) -> dict[Variable, Array]:
        """With no generator, the flow's image of zero noise: a point estimate."""
        local, split = self._local(values, count), self._first_frontal_row
        shape = count, len(local) - split
        noise = np.zeros(shape) if rng is None else centred_normals(shape, rng)
        local[split:] = from_noise(self.flow, noise, local[FIRST_ROW:split].T).T
        return Particles({v: self.chart.rows[v] for v in self.frontals}, self.chart.to_world(local)).export()

    def log_density(self, values: Samples) -> Array:
        local, split = self._local(values, len(values[self.frontals[0]])), self._first_frontal_row
        volume = 0.0 if self.given_count else self.chart.log_volume(local)
        return self.flow.log_density(local[split:].T, local[FIRST_ROW:split].T) - volume

    def _local(self, values: Samples, count: int) -> Array:
        return self.chart.to_local(Particles.of(values, count, self.chart.variables).array)
