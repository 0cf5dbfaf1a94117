"""Nested sampling of the whole graph through dynesty: slow, but free of flows and of the Bayes tree.

The factors of a spanning tree are the prior, and the rest are the likelihood.
"""

from collections.abc import Iterable
from itertools import accumulate

import dynesty
import numpy as np

from nfisam_ros.errors import InputError
from nfisam_ros.evaluation.placement import Place, as_array, placements
from nfisam_ros.graph.measurement import LOG_SQRT_TWO_PI, Factor, log_of_weights
from nfisam_ros.graph.ranges import Range
from nfisam_ros.graph.variables import Array, Variable

MAX_DIMENSIONS = 100


class NestedSampler:
    """Not incremental: `update` only collects, and each `sample` solves all of the graph so far."""

    def __init__(self, seed: int = 0, live_points: int = 1000) -> None:
        self._factors: list[Factor] = []
        self._rng, self._live_points = np.random.default_rng(seed), live_points

    def update(self, factors: Iterable[Factor]) -> None:
        self._factors += factors
        size = sum(variable.dim for variable in {v for factor in self._factors for v in factor.variables})
        if size > MAX_DIMENSIONS:
            raise InputError(f"nested sampling takes at most {MAX_DIMENSIONS} dimensions: use --poses for a prefix")

    def sample(self, count: int) -> dict[Variable, Array]:
        problem = _Problem(self._factors)
        cubes = self._run(problem, count) if problem.has_likelihood else self._rng.random((count, problem.size))
        rows = [problem.values(cube) for cube in cubes]
        return {variable: np.array([as_array(variable, row[variable]) for row in rows]) for variable in rows[0]}

    def _run(self, problem: "_Problem", count: int) -> Array:
        if self._live_points <= 2 * problem.size:
            raise InputError(f"{problem.size} dimensions need more than {2 * problem.size} live points")
        sampler = dynesty.NestedSampler(
            problem.log_likelihood,
            np.copy,
            problem.size,
            nlive=self._live_points,
            sample="rwalk",
            periodic=problem.angles or None,
            rstate=self._rng,
        )
        sampler.run_nested(dlogz=0.1, print_progress=False)
        # Systematic resampling repeats the fewest points.
        weights = np.cumsum(sampler.results.importance_weights())
        rows = np.searchsorted(weights, (np.arange(count) + self._rng.random()) / count * weights[-1])
        return np.asarray(sampler.results.samples[self._rng.permutation(rows)])


class _Problem:
    def __init__(self, factors: list[Factor]) -> None:
        order = placements(factors)
        *starts, self.size = accumulate((placement.size for placement in order), initial=0)
        self._order = list(zip(starts, order, strict=True))
        self.angles = [start + angle for start, placement in self._order for angle in placement.angles]
        index = {placement.variable: at for at, placement in enumerate(order)}
        placing = {placement.factor for placement in order}
        rest = [factor for factor in factors if factor not in placing and index.keys() >= set(factor.variables)]
        self.has_likelihood = bool(rest)
        ranges = [factor for factor in rest if isinstance(factor, Range) and not factor.sensor_offset.any()]
        self._others = [factor for factor in rest if factor not in ranges]
        # One row for each target and noise component of each range, so that one pass weighs them all.
        terms = [
            (index[factor.observer], index[target], height, factor.distance - bias, sigma, share * weight / sigma)
            for factor in ranges
            for target, share, height in zip(factor.targets, factor.weights, factor.heights, strict=True)
            for weight, sigma, bias in factor.noise
        ]
        observers, targets, self._heights, self._distances, self._sigmas, peaks = np.reshape(terms, (-1, 6)).T
        self._observers, self._targets = observers.astype(int), targets.astype(int)
        self._log_peaks = log_of_weights(peaks) - LOG_SQRT_TWO_PI
        self._firsts = np.cumsum([0, *(len(factor.targets) * len(factor.noise) for factor in ranges)])[:-1]

    def values(self, cube: Array) -> dict[Variable, Place]:
        shares = cube.tolist()
        values: dict[Variable, Place] = {}
        for start, placement in self._order:
            values[placement.variable] = placement.place(values, shares[start : start + placement.size])
        return values

    def log_likelihood(self, cube: Array) -> float:
        values = self.values(cube)
        positions = np.array([position for position, _ in values.values()])
        spans = np.hypot(np.abs(positions[self._observers] - positions[self._targets]), self._heights)
        terms = self._log_peaks - 0.5 * ((spans - self._distances) / self._sigmas) ** 2
        total = np.logaddexp.reduceat(terms, self._firsts).sum()
        for factor in self._others:
            total += factor.log_density({v: as_array(v, values[v])[None] for v in factor.variables})[0]
        return float(total)
