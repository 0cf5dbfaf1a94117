"""The live track: the end of each path is fitted to the latest readings, in a map that is held still."""

from collections.abc import Collection
from dataclasses import replace

import numpy as np

from nfisam_ros.graph.variables import Array
from nfisam_ros.tracking.belief import Solution
from nfisam_ros.tracking.descent import Work, descend, finished, shares_that_fit
from nfisam_ros.tracking.holdings import Holdings
from nfisam_ros.tracking.noise import Noise
from nfisam_ros.tracking.problem import Problem, cost_of, weigh
from nfisam_ros.tracking.readings import Stream
from nfisam_ros.tracking.search import refound
from nfisam_ros.tracking.spline import ORDER, blended
from nfisam_ros.tracking.state import YAW, State
from nfisam_ros.tracking.submap import Submap, Tag

_WINDOW, _ODOMETRY_WINDOW, _LONGEST_WINDOW = 15, 30, 400
"""Knots. Odometry makes older readings count for longer, and a window grows until it has enough of them."""
_LEAST_ROWS = 40
_SHADOW_SECONDS = 15.0
"""On a site that has shadows, one may have begun so long before the window."""
_FOLLOWED_KNOTS = 5
"""A track goes on by at most so many at a time."""
_STEPS = 2
_LOST_SHARE, _LOST_ROWS, _LOOK_SECONDS = 0.5, 30, 1.0
"""If a smaller share of its latest rows fit, a robot is looked for afresh, about once in so many seconds."""
_START_SPREADS = 2.0
"""The round's spread at a window's start comes in part from the window's own readings, which count again."""
_DRIFT = np.array([0.05, 0.05, 0.05, 0.005])
"""By so much that spread grows for each metre since the round."""
_NEVER = 1e12
_NO_WINDOW = np.inf, np.inf
_MOMENT = 1.0
"""Seconds. If odometry is no further behind, the pose is that at its latest stamp."""


def followed(submap: Submap, held: Holdings, robots: Collection[str], rng: np.random.Generator) -> Work[Submap]:
    """With these robots' paths and poses brought up to their latest readings. It pauses after each stretch."""
    survey, names = submap.survey, submap.scope.robots
    assert survey
    site, streams, states = survey.site, [held.streams[each] for each in names], list(submap.states)
    if len(names) > 1 and not set(held.named_by(submap.scope)).isdisjoint(names):
        robots = names  # A range between robots needs both paths.
    own = [number for number, name in enumerate(names) if name in robots and len(streams[number])]
    before = [submap.tags[each].stamp if each in submap.tags else -_NEVER for each in names]
    waited = np.maximum([each.latest for each in streams], -_NEVER) - np.array(before)
    ends: dict[int, list[tuple[float, Array, Array]]] = {}
    for index, solution in enumerate(survey.belief.solutions if own else ()):
        known, seconds = _known_until(states[index]), _FOLLOWED_KNOTS * site.spacings[1]
        stamps = {robot: streams[robot].stamps_after(known[robot], seconds[robot]) for robot in own}
        for back in range(max(map(len, stamps.values())), 0, -1):
            untils = {robot: each[-back] for robot, each in stamps.items() if len(each) >= back}
            if problem := _window(submap, held, states[index], untils):
                may_look = rng.random(len(names)) * _LOOK_SECONDS < waited * survey.is_settled
                state = _fitted(problem, states[index], solution, survey.noise, may_look, rng)
                states[index] = _spliced(states[index], state)
                for robot, end in _ends(problem, state, solution, survey.noise, rng).items() if back == 1 else ():
                    ends.setdefault(robot, []).append(end)
            yield
    tags = {names[robot]: Tag.of(*own[0][:2], np.vstack([each[2] for each in own])) for robot, own in ends.items()}
    return replace(submap, states=tuple(states), tags={**submap.tags, **tags})


def _known_until(state: State) -> Array:
    knots = state.knots
    return np.array([knots.centres[part.stop - ORDER] if part.stop > part.start else -np.inf for part in knots.parts])


def _window(submap: Submap, held: Holdings, state: State, untils: dict[int, float]) -> Problem | None:
    assert submap.survey
    site, known, since = submap.survey.site, _known_until(state), np.full(len(submap.scope.robots), np.inf)
    for robot, until in untils.items():
        stream: Stream = held.streams[site.robots[robot]].between(-np.inf, until)
        end, seconds = min(max(known[robot], -_NEVER), until), site.spacings[1, robot]
        first = end - seconds * (_ODOMETRY_WINDOW if site.odometers[robot] else _WINDOW)
        since[robot] = max(min([first, *stream.rows["stamp"][-_LEAST_ROWS:][:1]]), end - seconds * _LONGEST_WINDOW)
    windows = [
        (first - _SHADOW_SECONDS * submap.survey.has_shadows, untils[robot]) if robot in untils else _NO_WINDOW
        for robot, first in enumerate(since)
    ]
    readings = held.readings(replace(submap.scope, is_main=False), windows).among(state.is_placed)
    # A beacon that may be on either side would bend the path at the next turn, which odometry can take alone.
    rows, is_open = readings.rows, np.append(submap.survey.belief.is_open, False)
    readings = readings.only(~((is_open[rows["first"]] | is_open[rows["second"]]) & site.odometers[rows["robot"]]))
    readings = replace(
        readings,
        odometry=[own[: None if has else 0] for own, has in zip(readings.odometry, site.odometers, strict=True)],
    )
    return Problem(site, readings, since=since) if readings.since(since).has_path else None


def _fitted(
    problem: Problem, whole: State, solution: Solution, noise: Noise, may_look: Array, rng: np.random.Generator
) -> State:
    knots, known, state = problem.knots, _known_until(whole), whole.on(problem.knots)
    if problem.steps:
        state = problem.steps.carried_on(state, known)
        problem.start = state, _start_sigmas(problem, whole, solution)
    # Each further piece that is new is another step from where the path was left.
    is_far = np.bincount(knots.robots, knots.centres > known[knots.robots]).max() > 2 * ORDER
    state, _ = finished(
        descend(
            problem, state, noise, 5 * _STEPS if is_far else 1 if problem.site.odometers.all() else _STEPS, is_held=True
        )
    )
    is_lost = (
        may_look & (shares_that_fit(problem, state, noise, _LOST_ROWS) < _LOST_SHARE) if may_look.any() else may_look
    )
    if is_lost.any() and len(np.unique(problem.rows["first"])) > 2:
        alone = problem.with_readings(
            problem.readings.of_robots(np.arange(len(is_lost)) == rng.choice(np.flatnonzero(is_lost)))
        )
        if len(alone.rows):
            found, cost = finished(refound(alone, state, noise, rng))
            if cost < cost_of(weigh(alone.terms(state.on(alone.knots), is_held=True), noise)):
                state = state.with_paths(found, np.ones(len(found.knots), bool)).on(knots)
    return state


def _start_sigmas(problem: Problem, whole: State, solution: Solution) -> Array:
    assert problem.steps
    knots, sigmas = problem.knots, np.full((len(problem.knots), YAW + 1), np.inf)
    spreads, surveyed_until = solution.spreads.on(knots).path, _known_until(solution.spreads)
    for robot in problem.steps.robots:
        first, part = knots.parts[robot].start, whole.knots.parts[robot]
        since, until = np.searchsorted(whole.knots.centres[part], [surveyed_until[robot], knots.centres[first]])
        if until < part.stop - part.start:
            way = np.linalg.norm(np.diff(whole.path[part][since : until + 1, :3], axis=0), axis=1).sum()
            sigmas[first] = _START_SPREADS * spreads[first] + _DRIFT * (way + 0.1)
    return sigmas


def _ends(
    problem: Problem, state: State, solution: Solution, noise: Noise, rng: np.random.Generator
) -> dict[int, tuple[float, Array, Array]]:
    """By robot, its latest stamp, its pose and velocity then, and samples of them that go with the solution's draws."""
    site, rows, width = problem.site, problem.readings.rows, state.path.shape[1]
    robots, stamps = np.unique(problem.knots.robots), np.full(len(site.robots), -np.inf)
    np.maximum.at(stamps, rows["robot"], rows["stamp"])
    for robot, own in enumerate(problem.readings.odometry):
        stamps[robot] = own[-1, 0] if len(own) and own[-1, 0] > stamps[robot] - _MOMENT else stamps[robot]
    stations, count = problem.stations(stamps[robots], robots), len(robots)
    sums, each = np.zeros((len(state.path), width, count, width + 3)), np.arange(count)[:, None]
    for axis in range(width):
        sums[stations.indices, axis, each, axis] = stations.weights
    for axis in range(3):
        sums[stations.indices, axis, each, width + axis] = stations.rates
    best = np.hstack(
        [
            blended(stations.weights, state.path[stations.indices]),
            blended(stations.rates, state.path[stations.indices, :3]),
        ]
    )
    best[:, :3] = stations.located(state).places
    best[:, YAW:width] += stations.turn[:, None] if problem.steps else 0.0
    normal = problem.normal(weigh(problem.terms(state, is_held=True), noise), state)
    normal.factor(problem.least_precisions(state, is_held=True))
    covariance, slopes = normal.conditional(sums.reshape(state.path.size, -1))
    variances, axes = np.linalg.eigh(covariance.reshape(count, width + 3, count, -1)[each[:, 0], :, each[:, 0]])
    deviations = rng.standard_normal((len(solution.draws), width + 3)) @ (
        axes * np.sqrt(variances.clip(0))[:, None]
    ).swapaxes(1, 2)
    deviations += (solution.draws @ slopes.T).reshape(-1, count, width + 3).swapaxes(0, 1)
    samples, ends = best[:, None] + deviations - deviations.mean(1, keepdims=True), {}
    for index, robot in enumerate(robots.tolist()):
        kept = slice(None) if site.odometers[robot] else [0, 1, 2, -3, -2, -1]
        ends[robot] = float(stamps[robot]), best[index, kept], samples[index][:, kept]
    return ends


def _spliced(whole: State, end: State) -> State:
    """A window's first control points have seen only a part of their readings, so the earlier ones stay."""
    is_taken = np.zeros(len(end.knots), bool)
    for new, old in zip(end.knots.parts, whole.knots.parts, strict=True):
        if len(numbers := end.knots.numbers[new]):
            first = min([numbers[min(ORDER, len(numbers) - ORDER)], *(whole.knots.numbers[old][-1:] + 1)])
            is_taken[new] = numbers >= (first if old.stop > old.start else numbers[0])
    return whole.with_paths(end, is_taken)
