"""Guesses of the map and the path from the readings alone, a different one each time."""

from dataclasses import replace

import numpy as np
from scipy.sparse.csgraph import shortest_path

from nfisam_ros.graph.variables import Array
from nfisam_ros.tracking.kinds import BEACON_RANGE, DIFFERENCE, RANGE
from nfisam_ros.tracking.problem import Problem
from nfisam_ros.tracking.spline import resampled
from nfisam_ros.tracking.state import Sensor, State

_OUTLYING = 0.05
"""So large a share of the bounds on a distance may come from outliers."""
_WIDEST_BOUND = 2.0
"""Two beacons are taken to be at most so many times as far apart as their ranges have ever differed."""
_NEAR_SHARE = 0.3
"""Of the typical range. Differences tell no range, so the nearest beacon is guessed to be so far."""
_JITTER = 0.1
"""Of the typical range. It breaks the symmetry of a guess that lies in the beacons' plane."""


def range_table(problem: Problem) -> Array:
    """About how far each beacon is at each knot, shape (knots, beacons). It is NaN where one is not heard."""
    rows, knots, count = problem.rows, problem.knots, len(problem.site.ids)
    table = np.full((len(knots), count), np.nan)
    if len(own := rows[rows["kind"] == DIFFERENCE]):
        at, first, second = knots.basis(own["stamp"], own["robot"])[0][:, 1], own["first"], own["second"]
        laplacian, sums = np.zeros((len(knots), count, count)), np.zeros((len(knots), count))
        for one, other, sign in ((first, second, 1), (second, first, -1)):
            np.add.at(laplacian, (at, one, one), 1.0)
            np.add.at(laplacian, (at, one, other), -1.0)
            np.add.at(sums, (at, one), sign * own["value"])
        is_heard = laplacian.diagonal(axis1=1, axis2=2) > 0
        levels = np.linalg.solve(laplacian + 1e-6 * np.eye(count), sums[..., None])[..., 0]
        table[is_heard] = (levels - levels.min(1, keepdims=True))[is_heard]
        table += _NEAR_SHARE * problem.site.typical_distance
    own = rows[rows["kind"] == RANGE]
    table[knots.basis(own["stamp"], own["robot"])[0][:, 1], own["first"]] = own["value"]
    return table


def distance_bounds(problem: Problem, table: Array) -> tuple[Array, Array]:
    """Two beacons are no nearer than their ranges differ, and no further than their sum. Zero if nothing tells."""
    count, rows = table.shape[1], problem.rows
    least, most = np.zeros((2, count, count))
    is_heard, has_ranges = np.isfinite(table), (rows["kind"] == RANGE).any()
    for one, other in zip(*np.nonzero(np.triu(is_heard.T @ is_heard, 1)), strict=True):
        first, second = table[is_heard[:, one] & is_heard[:, other]][:, [one, other]].T
        least[one, other] = np.quantile(np.abs(first - second), 1 - _OUTLYING) + 1e-3
        widest = _WIDEST_BOUND * least[one, other]
        most[one, other] = np.clip(np.quantile(first + second, _OUTLYING), least[one, other], widest)
        most[one, other] = most[one, other] if has_ranges else widest
    least, most = least + least.T, most + most.T
    own = rows[rows["kind"] == BEACON_RANGE]
    places = problem.site.given[0][:, :2]
    surveyed = np.linalg.norm(places - places[:, None], axis=-1)
    for bound in (least, most):
        bound[own["first"], own["second"]] = bound[own["second"], own["first"]] = own["value"]
        bound[np.isfinite(surveyed)] = surveyed[np.isfinite(surveyed)]
    return least, most


def guessed_map(problem: Problem, bounds: tuple[Array, Array], rng: np.random.Generator) -> State:
    """By classical scaling of distances within the bounds. The path is still to be guessed."""
    site, (least, most), count = problem.site, bounds, len(problem.site.ids)
    shares = np.triu(rng.random() * rng.random((count, count)), 1)
    distances = shortest_path(least + (shares + shares.T) * (most - least), directed=False)
    distances[np.isinf(distances)] = site.typical_distance
    centring = np.eye(count) - 1 / max(count, 1)
    spreads, axes = np.linalg.eigh(-centring @ distances**2 @ centring / 2)
    beacons, scalars = np.zeros((count, 4)), site.scalar_priors[0].copy()
    beacons[:, : min(count, 2)] = (axes * np.sqrt(spreads.clip(0)))[:, ::-1][:, :2] * rng.choice([-1, 1], min(count, 2))
    beacons[:, :2] += rng.normal(0, _JITTER**2 * site.typical_distance, (count, 2))
    # Mostly all above the path, and now and then on both sides of it.
    rises = rng.normal(site.rise[0], site.rise[1] / 2, count)
    beacons[:, 2] = scalars[0, Sensor.LEVEL] + (np.abs(rises) if rng.random() < 0.5 else rises)
    return State(problem.knots, np.zeros((len(problem.knots), 3)), beacons, scalars)


def with_given(problem: Problem, state: State) -> State:
    given = problem.site.given[0]
    is_given = np.isfinite(given) & (state.is_placed | problem.site.is_surveyed)[:, None]
    beacons = np.where(is_given, given, state.beacons)
    usual = problem.site.usual_beacon(state)
    return replace(state, beacons=np.where(np.isnan(beacons) & np.isfinite(beacons[:, :1]), usual, beacons))


def guessed_path(problem: Problem, table: Array, state: State, rng: np.random.Generator) -> State:
    """At each knot, among the beacons that are heard, and closest to the nearest."""
    weights = np.nan_to_num(table.clip(0.1) ** -2)[:, : len(state.beacons)] * state.is_placed
    knots, centres = problem.knots, problem.knots.centres
    path = np.zeros((len(knots), 3))
    for part in knots.parts:
        if len(own := part.start + np.flatnonzero(weights[part].any(1))):
            places = weights[own] @ np.nan_to_num(state.beacons[:, :3]) / weights[own].sum(1, keepdims=True)
            path[part] = resampled(centres[part], centres[own], places)
    path[:, 2] = state.scalars[knots.robots, Sensor.LEVEL]
    jitter = rng.normal(0, _JITTER * problem.site.typical_distance, (len(knots.parts), 3))
    path += jitter[knots.robots] * [1, 1, problem.site.has_heights]
    return replace(state, knots=problem.knots, path=path)
