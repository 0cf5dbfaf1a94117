"""The posterior of the map: a Gaussian about each solution, and for each beacon the other places that fit it."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace

import numpy as np
from scipy import sparse

from nfisam_ros.graph.variables import Array
from nfisam_ros.tracking.descent import Fit, Work, finished
from nfisam_ros.tracking.frame import upright
from nfisam_ros.tracking.noise import Noise
from nfisam_ros.tracking.places import places_of
from nfisam_ros.tracking.problem import Problem
from nfisam_ros.tracking.readings import links_of
from nfisam_ros.tracking.state import BEACON_WIDTH, State

SAMPLES = 500
_STARTS, _RING_STARTS = 24, 200
_WIDE_SHARE = 0.1
"""Of the typical range. A wider cloud is curved, and its beacon counts as open."""
_LEAST_OPEN = 0.75
"""Metres. In a small room, real errors leave every beacon nearly so wide."""
_APART_RADII = 4.0
_PATIENCE = 3.0
"""The path has bent to suit a beacon's place, so the evidence against its other places counts so many times less."""
_CELL_SHARE = 0.5
"""Of the typical range. Errors that last are taken to be alike across so much of the site."""
_SIGMA_QUANTILE, _HIDDEN = 0.68, 2.0
"""The fit takes up most of such errors, so they are taken to be so many times what the residuals show."""
_DRAWS_AT_ONCE = 100
"""They bound the memory that a long path's samples take."""


@dataclass(frozen=True, eq=False)
class Solution:
    state: State
    draws: Array
    """Deviations from `state.shared`, one row each. A solution has its weight's share of all the samples."""


@dataclass(frozen=True, eq=False)
class Belief:
    solutions: tuple[Solution, ...]
    """The heaviest first."""
    clouds: Array
    """Samples of the beacons, shape (samples, beacons, 4), solution by solution."""
    is_open: Array

    @property
    def scalars(self) -> Array:
        """Samples of those that the readings share."""
        count = len(self.solutions[0].state.scalars)
        return np.vstack([each.state.scalars + each.draws[:, -count:] for each in self.solutions])

    def with_states(self, states: Sequence[State]) -> "Belief":
        pairs = zip(self.solutions, states, strict=True)
        return replace(self, solutions=tuple(replace(each, state=state) for each, state in pairs))


def belief_of(problem: Problem, fits: Sequence[Fit], noise: Noise, rng: np.random.Generator) -> Work[Belief]:
    costs = np.array([fit.cost for fit in fits])
    solutions, clouds = [], []
    for (state, _), count in zip(fits, _shares(np.exp(costs.min() - costs), SAMPLES), strict=True):
        parts = []
        for draws in _deviations(problem, state, noise, count, rng):
            parts.append(draws[state.path.size :].T)
            yield
        if parts:
            solutions.append(Solution(state, np.vstack(parts)))
            clouds.append((yield from _clouds(problem, state, noise, solutions[-1].draws, rng)))
    joined = np.concatenate(clouds)
    radii = np.sqrt(joined[..., :2].var(0).sum(1))
    is_open = radii > max(_WIDE_SHARE * problem.site.typical_distance, _LEAST_OPEN)
    return Belief(tuple(solutions), joined, is_open & ~problem.site.is_surveyed)


def joint_samples(
    problem: Problem, belief: Belief, noise: Noise, stamps: Array, count: int, rng: np.random.Generator
) -> tuple[Array, Array, Array]:
    """Of the path at these stamps, of the beacons and of the scalars. The first axis of each is the sample."""
    paths, beacons, scalars = [], [], []
    weights = np.array([len(each.draws) for each in belief.solutions])
    for solution, share in zip(belief.solutions, _shares(weights, count), strict=True):
        state = solution.state.on(problem.knots)
        size, rest = state.path.size, [np.empty((0, len(state.shared)))]
        for draws in _deviations(problem, state, noise, share, rng):
            controls = state.path[..., None] + draws[:size].reshape(*state.path.shape, -1)
            paths.append(state.knots.at(controls, stamps).transpose(2, 0, 1))
            rest.append(draws[size:].T)
        beacons.append(finished(_clouds(problem, state, noise, np.vstack(rest), rng)))
        scalars.append(state.scalars + np.vstack(rest)[:, state.beacons.size :])
    order = rng.permutation(count)
    return np.concatenate(paths)[order], np.concatenate(beacons)[order], np.concatenate(scalars)[order]


def _deviations(problem: Problem, state: State, noise: Noise, count: int, rng: np.random.Generator) -> Iterator[Array]:
    """Columns of draws from the Gaussian, each with the pull of some errors that belong to places."""
    jacobian, _, normal = problem.linear(problem.terms(state), state, noise)
    normal.factor(problem.least_precisions(state))
    errors = _place_errors(problem, state, noise)
    pulls = jacobian[: errors.shape[0]].T @ errors
    for first in range(0, count, _DRAWS_AT_ONCE):
        own = min(_DRAWS_AT_ONCE, count - first)
        draws = normal.coloured(_white(jacobian.shape[1], own, rng))
        yield draws + normal.solve(pulls @ _white(errors.shape[1], own, rng)) if errors.count_nonzero() else draws


def _place_errors(problem: Problem, state: State, noise: Noise) -> sparse.csr_array:
    """By how many sigmas each row is off for each cell of the site and each link. Laps do not average it out."""
    sizes, cells = [], []
    for group, term in zip(problem.groups, problem.measured(state), strict=True):
        errors = noise[group.name]
        lasting = np.quantile(np.abs(term.residuals), _SIGMA_QUANTILE) * (1 - 1 / errors.lasting)
        sizes.append(_HIDDEN * lasting * np.sqrt(errors.weigh(term.residuals)[1]))
        places = problem.tags(group, state)[0] // (_CELL_SHARE * problem.site.typical_distance)
        cells.append(np.column_stack([links_of(group.rows), places]))
    columns = np.unique(np.vstack(cells), axis=0, return_inverse=True)[1].ravel()
    return sparse.csr_array((np.concatenate(sizes), (np.arange(len(columns)), columns)))


def _white(size: int, count: int, rng: np.random.Generator) -> Array:
    """In opposite pairs, so that their mean is exact."""
    half = rng.standard_normal((size, (count + 1) // 2))
    return np.stack([half, -half], -1).reshape(size, -1)[:, :count]


def _shares(weights: Array, count: int) -> Array:
    return np.diff(np.round(count * np.cumsum(weights) / weights.sum()), prepend=0).astype(int)


def _clouds(problem: Problem, state: State, noise: Noise, draws: Array, rng: np.random.Generator) -> Work[Array]:
    site, count = problem.site, len(draws)
    deviations = draws[:, : state.beacons.size].reshape(count, len(state.beacons), BEACON_WIDTH)
    clouds, wide = state.beacons + deviations, _WIDE_SHARE * site.typical_distance
    for number in np.flatnonzero(~site.is_surveyed).tolist() if count else ():
        own, found = deviations[:, number], places_of(problem, state, noise, number, _STARTS, rng)
        if is_ring := found.radius > wide:
            found = places_of(problem, state, noise, number, _RING_STARTS, rng)
            own = own * min(wide / _APART_RADII / (own[:, :2].std() + 1e-9), 1.0)
        places = np.tile(state.beacons, (len(found.costs), 1, 1))
        places[:, number] = found.beacons
        places, weights = upright(site, state, places)[:, number], np.exp((found.costs.min() - found.costs) / _PATIENCE)
        is_apart = np.linalg.norm(places - places[0], axis=1) > _APART_RADII * found.radius
        places = np.where((is_apart | is_ring)[:, None], places, state.beacons[number])
        if not is_ring and is_apart.any():
            # A mode is as heavy as its depth says, however many starts have run into it.
            weights[is_apart] *= weights[is_apart].max() / (weights[is_apart].sum() + 1e-300)
            weights[~is_apart] *= weights[~is_apart].max() / (weights[~is_apart].sum() + 1e-300)
        clouds[:, number] = rng.permutation(np.repeat(places, _shares(weights, count), 0)) + own
        yield
    return upright(site, state, clouds)
