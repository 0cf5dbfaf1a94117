"""Every place that fits one beacon's readings, given the path and the other beacons."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from nfisam_ros.graph.variables import Array
from nfisam_ros.tracking.noise import Noise
from nfisam_ros.tracking.problem import Problem
from nfisam_ros.tracking.state import BEACON_WIDTH, Sensor, State

_MOST_ROWS = 60
_WIDTHS = np.append(np.geomspace(0.3, 0.003, 8), np.zeros(4))
"""The least sigma in each step, in typical ranges. It begins wide, so that a poor start is not stuck."""


class Places(NamedTuple):
    beacons: Array
    """Where each start has ended, shape (starts, 4). The first began at the state's own, if it has one."""
    costs: Array
    """In nats, of all the readings."""
    radius: float
    """How far the best could move and still fit."""


def places_of(
    problem: Problem, state: State, noise: Noise, number: int, starts: int, rng: np.random.Generator
) -> Places:
    site, parts = problem.site, []
    known = np.vstack([state.beacons, np.zeros(BEACON_WIDTH)])
    for index, group in enumerate(problem.groups):
        is_own = np.array([group.rows["first"] == number, group.rows["second"] == number])
        if not is_own.any():
            continue
        ends = known[np.array([group.rows["first"], group.rows["second"]])]
        if len(usable := np.flatnonzero(is_own.any(0) & (is_own | np.isfinite(ends[..., 0])).all(0))):
            own = usable[np.linspace(0, len(usable) - 1, min(len(usable), _MOST_ROWS)).astype(int)]
            robots, weight = group.rows["robot"][own], len(usable) / len(own)
            values = group.rows["value"][own] + state.scalars[robots, Sensor.TAG_OFFSET] * group.kind.has_tag_offset
            errors, sigmas = noise[group.name].of(robots), group.sigmas[own]
            parts.append(
                (
                    group.kind,
                    problem.tags(state)[index][own],
                    values,
                    sigmas,
                    errors,
                    is_own[:, own, None],
                    ends[:, own],
                    weight,
                )
            )
    usual = site.usual_beacon(state)
    given, sigmas = (
        each[number] + [0, 0, 0, usual[3] * is_value] for each, is_value in zip(site.given, (1, 0), strict=True)
    )
    means = np.where(np.isnan(given), usual, given)
    priors = np.where(np.isnan(given), [np.inf, np.inf, site.rise[1], noise["offset_spread"].sigma[0]], sigmas) ** -2.0
    near = np.vstack([tags[:, :3] for _, tags, *_ in parts] or [state.path[:, :3]])
    beacons = means + rng.standard_normal((starts, BEACON_WIDTH)) * [0, 0, priors[2] ** -0.5, 0]
    beacons[:, :2] = rng.choice(near[:, :2], starts) + rng.normal(0, 0.7 * site.typical_distance, (starts, 2))
    for step, width in enumerate(_WIDTHS):
        if state.is_placed[number] and width:
            beacons[0] = state.beacons[number]
        costs, pulls = (priors * (means - beacons) ** 2).sum(1) / 2, priors * (means - beacons)
        precision = np.tile(np.diag(priors + site.typical_distance**-2), (starts, 1, 1))
        for kind, tags, values, sigmas, errors, is_own, ends, weight in parts:
            first, second = (
                np.where(own, beacons[:, None], at) if own.any() else at for own, at in zip(is_own, ends, strict=True)
            )
            value, _, by_first, by_second = kind.predict(tags, first, second)
            slopes, residuals = np.where(is_own[0], by_first, by_second) / sigmas[:, None], (values - value) / sigmas
            cost, precisions, centres = errors.widened(width * site.typical_distance / sigmas.mean()).weigh(residuals)
            weighed = (weight * precisions[..., None] * slopes).swapaxes(1, 2)
            costs, precision = costs + weight * cost.sum(1), precision + weighed @ slopes
            pulls = pulls + (weighed @ (residuals - centres)[..., None])[..., 0]
        if step < len(_WIDTHS) - 1:
            move = np.linalg.solve(precision, pulls[..., None])[..., 0]
            beacons = beacons + move / np.maximum(
                np.linalg.norm(move, axis=1, keepdims=True) / site.typical_distance, 1
            )
    radius = float(np.sqrt(np.linalg.inv(precision[costs.argmin()])[:2, :2].trace()))
    return Places(beacons, costs, radius)


def with_best_places(problem: Problem, state: State, noise: Noise, numbers: Array, rng: np.random.Generator) -> State:
    for number in numbers:
        found, beacons = places_of(problem, state, noise, number, 16, rng), state.beacons.copy()
        beacons[number] = found.beacons[found.costs.argmin()]
        state = replace(state, beacons=beacons)
    return state
