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
from nfisam_ros.tracking.problem import Problem, Weighed, jacobian_of, weigh
from nfisam_ros.tracking.readings import links_of
from nfisam_ros.tracking.site import EXACT, Site
from nfisam_ros.tracking.spline import Knots, blended
from nfisam_ros.tracking.state import BEACON_WIDTH, State
from nfisam_ros.tracking.term import Columns

SAMPLES = 500
_STARTS, _RING_STARTS = 24, 200
_WIDE_SHARE = 0.1
"""Of the typical range. A wider cloud is curved, and its beacon counts as open."""
_LEAST_OPEN = 0.75
"""Metres. In a small room, real errors leave every beacon nearly so wide."""
_APART_RADII = 4.0
_PATIENCE = 3.0
"""The path has bent to suit a beacon's place, so the evidence against its other places counts so many times less."""
_BEND_SIGMAS = 3.0
"""The fit alone images a straight path by about so many of its own standard deviations."""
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
    spreads: State
    """Its path holds the standard deviations of the state's."""


@dataclass(frozen=True, eq=False)
class Belief:
    solutions: tuple[Solution, ...]
    """The heaviest first."""
    clouds: Array
    """Samples of the beacons, shape (samples, beacons, 4), solution by solution."""
    radii: Array
    """How far each beacon may be from its place. With odometry that is beside the path nearby, which may drift."""
    is_open: Array

    def with_states(self, states: Sequence[State]) -> "Belief":
        pairs = zip(self.solutions, states, strict=True)
        return replace(self, solutions=tuple(replace(each, state=state) for each, state in pairs))


def belief_of(problem: Problem, fits: Sequence[Fit], noise: Noise, rng: np.random.Generator) -> Work[Belief]:
    costs = np.array([fit.cost for fit in fits])
    solutions, clouds, beside = [], [], []
    for (state, _), count in zip(fits, shares_of(np.exp(costs.min() - costs), SAMPLES), strict=True):
        parts, squares, images = list[Array](), np.zeros(state.path.size), np.zeros(0)
        for draws in _deviations(problem, state, noise, count, rng):
            yield
            images = images if parts else _mirror_images(problem, state, draws)
            parts.append(draws[state.path.size :].T)
            squares += np.square(draws[: state.path.size]).sum(1)
            yield
        if parts:
            spreads = replace(state, path=np.sqrt(squares / count).reshape(state.path.shape))
            solutions.append(Solution(state, np.vstack(parts), spreads))
            cloud, local = yield from _clouds(problem, state, noise, solutions[-1].draws, images, rng)
            clouds.append(cloud)
            beside.append(local if problem.steps else cloud)
    radii = np.sqrt(np.concatenate(beside)[..., :2].var(0).sum(1))
    is_open = radii > max(_WIDE_SHARE * problem.site.typical_distance, _LEAST_OPEN)
    return Belief(tuple(solutions), np.concatenate(clouds), radii, is_open & ~problem.site.is_surveyed)


def joint_samples(
    problem: Problem, belief: Belief, noise: Noise, stamps: Array, robots: Array, count: int, rng: np.random.Generator
) -> tuple[Array, Array]:
    """Of these robots' poses at these stamps, and of the beacons. The first axis of each is the sample."""
    paths, beacons = [], []
    weights = np.array([len(each.draws) for each in belief.solutions])
    for solution, share in zip(belief.solutions, shares_of(weights, count), strict=True):
        state = solution.state.on(problem.knots)
        size, rest, images = state.path.size, [np.empty((0, len(state.shared)))], np.zeros(0)
        for draws in _deviations(problem, state, noise, share, rng):
            controls = state.path[..., None] + draws[:size].reshape(*state.path.shape, -1)
            paths.append(poses_at(problem.site, state.knots, controls, stamps, robots).transpose(2, 0, 1))
            images = images if len(rest) > 1 else _mirror_images(problem, state, draws)
            rest.append(draws[size:].T)
        beacons.append(finished(_clouds(problem, state, noise, np.vstack(rest), images, rng))[0])
    order = rng.permutation(count)
    return np.concatenate(paths)[order], np.concatenate(beacons)[order]


def poses_at(site: Site, knots: Knots, controls: Array, stamps: Array, robots: Array) -> Array:
    """At the middles of pieces. With odometry the control point is the pose there, and the spline cuts corners."""
    indices, weights, _ = knots.basis(stamps, robots)
    return blended(np.where(site.odometers[robots, None], [0.0, 1.0, 0.0], weights), controls[indices])


def _deviations(problem: Problem, state: State, noise: Noise, count: int, rng: np.random.Generator) -> Iterator[Array]:
    """Columns of draws from the Gaussian, each with the pull of some errors that belong to places."""
    weighed = weigh(problem.terms(state), noise)
    normal = problem.normal(weighed, state).factor(problem.least_precisions(state))
    jacobian, errors = jacobian_of(weighed, Columns(state).count), _place_errors(problem, state, weighed, noise)
    pulls = jacobian[: errors.shape[0]].T @ errors
    if problem.site.is_held:  # The map's errors pull on all else, and nothing pulls back.
        own = np.flatnonzero(np.isfinite(sigmas := problem.site.stated[1].ravel()))
        entries = sigmas[own] / EXACT**2, (state.path.size + own, np.arange(len(own)))
        pulls = sparse.hstack([pulls, sparse.csr_array(entries, (pulls.shape[0], len(own)))])
    for first in range(0, count, _DRAWS_AT_ONCE):
        some = min(_DRAWS_AT_ONCE, count - first)
        draws = normal.coloured(_white(jacobian.shape[1], some, rng))
        yield draws + normal.solve(pulls @ _white(pulls.shape[1], some, rng)) if pulls.count_nonzero() else draws


def _place_errors(problem: Problem, state: State, weighed: Sequence[Weighed], noise: Noise) -> sparse.csr_array:
    """By how many sigmas each row is off for each cell of the site and each link. Laps do not average it out."""
    sizes, cells = [np.zeros(0)], [np.zeros((0, 4), int)]
    for group, (term, _, precisions, _), tags in zip(problem.groups, weighed, problem.tags(state), strict=False):
        usual = np.zeros(len(problem.site.robots))
        for robot in np.unique(term.robots):
            usual[robot] = np.quantile(np.abs(term.residuals[term.robots == robot]), _SIGMA_QUANTILE)
        sizes.append(_HIDDEN * (usual * (1 - 1 / noise[group.name].lasting))[term.robots] * np.sqrt(precisions))
        # A place's errors are the same for all robots.
        rows = group.rows.copy()
        rows["robot"] *= group.peers is not None
        places = (tags[:, :3] // (_CELL_SHARE * problem.site.typical_distance)).astype(int)
        cells.append(np.column_stack([links_of(rows), places]))
    columns = np.unique(np.vstack(cells), axis=0, return_inverse=True)[1].ravel()
    return sparse.csr_array(
        (np.concatenate(sizes), (np.arange(len(columns)), columns)), (len(columns), columns.max(initial=0) + 1)
    )


def _white(size: int, count: int, rng: np.random.Generator) -> Array:
    """In opposite pairs, so that their mean is exact."""
    half = rng.standard_normal((size, (count + 1) // 2))
    return np.stack([half, -half], -1).reshape(size, -1)[:, :count]


def shares_of(weights: Array, count: int) -> Array:
    return np.diff(np.round(count * np.cumsum(weights) / weights.sum()), prepend=0).astype(int)


def _mirror_images(problem: Problem, state: State, draws: Array) -> Array:
    """For each beacon, the line of the path that hears it, as a point and a direction, and the odds of its image there.

    A nearly straight path has bent to suit the beacon's side. So the evidence is only that for the bend itself.
    """
    images, rows = np.zeros((len(state.beacons), 3), complex), problem.rows
    if not (problem.steps and len(rows)):
        return images
    knots, plan = problem.knots.basis(rows["stamp"], rows["robot"])[0][:, 1], state.path[:, :2] @ [1, 1j]
    moves = draws[: state.path.size].reshape(*state.path.shape, -1)
    for number in range(len(images)):
        if len(own := np.unique(knots[(rows["first"] == number) | (rows["second"] == number)])):
            arms, centre = plan[own] - plan[own].mean(), plan[own].mean()
            axis = np.exp(0.5j * np.angle(arms @ arms))
            bend, shifts = (arms / axis).imag, ((moves[own, 0] + 1j * moves[own, 1]) / axis).imag
            square = (bend @ bend) ** 2 / (np.square(bend @ shifts).mean() + 1e-300)
            images[number] = centre, axis, np.exp(-square / _BEND_SIGMAS**2 / _PATIENCE)
    return images


def _clouds(
    problem: Problem, state: State, noise: Noise, draws: Array, images: Array, rng: np.random.Generator
) -> Work[tuple[Array, Array]]:
    """Samples of the beacons, and samples that take the paths to be where the state has them."""
    site, count = problem.site, len(draws)
    deviations = draws[:, : state.beacons.size].reshape(count, len(state.beacons), BEACON_WIDTH)
    clouds, wide = state.beacons + deviations, _WIDE_SHARE * site.typical_distance
    local = clouds.copy()
    for number in np.flatnonzero(~site.is_surveyed).tolist() if count else ():
        own, found = deviations[:, number], places_of(problem, state, noise, number, _STARTS, rng)
        if is_ring := found.radius > wide:
            found = places_of(problem, state, noise, number, _RING_STARTS, rng)
            own = own * min(wide / _APART_RADII / (own[:, :2].std() + 1e-9), 1.0)
        nats = found.costs - found.costs.min()
        places = np.tile(state.beacons, (len(nats), 1, 1))
        places[:, number] = found.beacons
        places, weights = upright(site, state, places)[:, number], np.exp(-nats / _PATIENCE)
        is_apart = np.linalg.norm(places - places[0], axis=1) > _APART_RADII * found.radius
        places = np.where((is_apart | is_ring)[:, None], places, state.beacons[number])
        if not is_ring and is_apart.any():
            # A mode is as heavy as its depth says, however many starts have run into it.
            weights[is_apart] *= weights[is_apart].max() / (weights[is_apart].sum() + 1e-300)
            weights[~is_apart] *= weights[~is_apart].max() / (weights[~is_apart].sum() + 1e-300)
        places = rng.permutation(np.repeat(places, shares_of(weights, count), 0))
        centre, axis, odds = images[number]
        flipped = rng.permutation(count)[: round(count * odds.real / (1 + odds.real))]
        image = centre + axis**2 * (places[flipped, :2] @ [1, 1j] - centre).conj()
        places[flipped, 0], places[flipped, 1] = image.real, image.imag
        clouds[:, number], local[:, number] = places + own, places + rng.normal(0, min(found.radius, wide), own.shape)
        yield
    return upright(site, state, clouds), local
