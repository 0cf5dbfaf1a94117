"""Finding a beacon that has been moved, or is not where the survey has it.

A path with no odometry bends to suit such a beacon. So it is fitted without the beacon, which it then places.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from nfisam_ros.graph.variables import Array
from nfisam_ros.tracking.descent import Work
from nfisam_ros.tracking.kinds import DIFFERENCE
from nfisam_ros.tracking.noise import Noise
from nfisam_ros.tracking.places import with_best_places
from nfisam_ros.tracking.problem import Problem
from nfisam_ros.tracking.readings import TIMELESS
from nfisam_ros.tracking.search import annealed
from nfisam_ros.tracking.state import State

_WAY = 2.0
"""In typical ranges. No shadow keeps one shape so far."""
_STRIDE = 5
"""Knots. Over fewer, the jitter of a standing tag would pass for way."""
_LEAST_ROWS, _LEAST_MISS, _MISS_SIGMAS = 20, 0.3, 4.0
_TELLING_ROWS = 5
_LEAST_BEACONS = 5
"""Fewer cannot do without one."""
_TRIED, _DOUBTFUL_SHARE = 2, 0.1
"""So many beacons are tried in a round, if this share of their readings miss."""
_CLEAR_SHARE = 0.03
"""Of the other beacons' readings, at most so many may miss."""
_FITTING_SHARE, _MISSING_SHARE, _LEAST_MOVE = 0.85, 0.5, 0.75
"""The new place must fit the first share of the latest readings, and be so many metres from the old."""


class Move(NamedTuple):
    number: int
    since: float
    """The stamp from which the beacon's readings fit its new place. `TIMELESS` if all do."""
    state: State
    """With it there."""


def without_doubtful(problem: Problem, state: State, noise: Noise, rng: np.random.Generator) -> Problem:
    """Without the latest readings of a beacon that has begun to miss, wherever it is put, while the others fit.

    It may have been moved. Until there are enough readings to tell, a whole map could bend to fit them all.
    """
    with np.errstate(invalid="ignore"):  # A beacon that has no place yet misses nothing.
        rows, misses = _misses(problem, state, noise)
    latest = [
        own[np.argsort(rows["stamp"][own])]
        for own in (np.flatnonzero(_names(rows, k)) for k in range(len(state.beacons)))
    ]
    is_kept, every = np.ones(len(problem.readings.rows), bool), problem.readings.rows
    for number, own in enumerate(latest):
        if len(own) < _LEAST_ROWS or misses[own[-_TELLING_ROWS:]].mean() < _FITTING_SHARE:
            continue
        again = _misses(problem, with_best_places(problem, state, noise, np.array([number]), rng), noise)[1][own]
        since = rows["stamp"][own[-_onset(misses[own][::-1])]]
        others = misses[(rows["stamp"] >= since) & ~_names(rows, number)]
        if again.sum() > misses[own].sum() / 2 and len(others) and others.mean() < _DOUBTFUL_SHARE:
            is_kept &= ~(_names(every, number) & (every["stamp"] >= since))
    return problem if is_kept.all() else problem.with_readings(problem.readings.only(is_kept))


def _onset(misses: Array) -> int:
    """After how many of them most no longer miss."""
    return int(np.argmax(np.append(0.0, np.cumsum(misses - _MISSING_SHARE))))


def find_move(problem: Problem, state: State, noise: Noise, rng: np.random.Generator) -> Work[Move | None]:
    site, readings = problem.site, problem.readings
    if len(site.ids) < _LEAST_BEACONS:
        return None
    rows, misses = _misses(problem, state, noise)
    shares = np.array(
        [misses[_names(rows, each)].sum() / (_names(rows, each).sum() + 1) for each in range(len(site.ids))]
    )
    for number in np.argsort(-shares)[: min(_TRIED, (shares > _DOUBTFUL_SHARE).sum())].tolist():
        others = readings.only(~_names(readings.rows, number))
        if not others.has_path or (late := _late(problem, state, rows[_names(rows, number)])) is None:
            continue
        rest = problem.with_readings(others)
        fitted = (yield from annealed(rest, state.on(rest.knots), noise)).state.on(problem.knots)
        # Among walls the path without a beacon is too poor to judge it by.
        if _misses(rest, fitted.on(rest.knots), noise)[1].mean() > _CLEAR_SHARE:
            continue
        if move := _tried(problem, fitted, noise, number, late, rng):
            return move
    return None


def _late(problem: Problem, state: State, rows: Array) -> float | None:
    """The stamp since which the robots have gone so far while they took these rows. None if they never have."""
    knots = state.knots
    own = np.unique(knots.basis(rows["stamp"], rows["robot"])[0][:, 1] // _STRIDE) * _STRIDE
    own = own[own + _STRIDE < len(knots)]
    own = own[knots.keys[own + _STRIDE] - knots.keys[own] == _STRIDE]
    own = own[np.argsort(-knots.centres[own])]
    way = np.linalg.norm((state.path[own + _STRIDE] - state.path[own])[:, :3], axis=1).cumsum()
    back = int(np.searchsorted(way, _WAY * problem.site.typical_distance))
    return float(knots.centres[own[back]]) if back < len(own) else None


def _tried(
    problem: Problem, state: State, noise: Noise, number: int, late: float, rng: np.random.Generator
) -> Move | None:
    site, all_stamps = problem.site, problem.readings.rows["stamp"]
    free = replace(site, listed={each: own for each, own in site.listed.items() if each != site.ids[number]})

    def placed(first: float, last: float) -> tuple[State, Array, Array]:
        """By the readings between these stamps. Then the stamps of all the beacon's rows, and which of them miss."""
        part = problem.with_readings(problem.readings.only((all_stamps >= first) & (all_stamps < last)), free)
        beacons = with_best_places(part, state.on(part.knots), noise, np.array([number]), rng).beacons
        rows, misses = _misses(problem, found := replace(state, beacons=beacons), noise)
        own = np.flatnonzero(_names(rows, number))
        own = own[np.argsort(rows["stamp"][own])]
        return found, rows["stamp"][own], misses[own]

    new, stamps, misses = placed(late, np.inf)
    if (stamps >= late).sum() < _LEAST_ROWS or misses[stamps >= late].mean() > 1 - _FITTING_SHARE:
        return None
    onset = _onset(misses)
    if _LEAST_ROWS <= onset < len(stamps):
        old, _, before = placed(stamps[0], stamps[onset])
        place, is_explained = old.beacons[number], before[:onset].mean() < 1 - _FITTING_SHARE
        # Each part alone may place it poorly, so it must be that no one place will do for both.
        at_one = placed(stamps[0], np.inf)[2]
        is_explained &= max(at_one[:onset].mean(), at_one[onset:].mean()) > _MISSING_SHARE
    else:
        place, is_explained = site.given[0][number], misses.mean() < 1 - _FITTING_SHARE
    least = max(_LEAST_MOVE, _MISS_SIGMAS * np.median(noise["range"].sigma))
    is_far = np.linalg.norm((new.beacons[number] - place)[:2]) > least
    return (
        Move(number, stamps[onset] if _LEAST_ROWS <= onset < len(stamps) else TIMELESS, new)
        if is_far and is_explained
        else None
    )


def _names(rows: Array, number: int) -> Array:
    return np.asarray((rows["first"] == number) | (rows["second"] == number))


def _misses(problem: Problem, state: State, noise: Noise) -> tuple[Array, Array]:
    """The tag's rows, and which of them miss."""
    rows, misses = [problem.rows[:0]], [np.zeros(0, bool)]
    for group, term in zip(problem.groups, problem.measured(state), strict=True):
        if group.rows["kind"][0] <= DIFFERENCE:
            sigmas = noise[group.name.removeprefix("shadowed ")].of(term.robots).sigma * group.sigmas
            rows.append(group.rows)
            metres = term.residuals * group.sigmas
            misses.append(np.abs(metres) > np.maximum(_MISS_SIGMAS * sigmas, _LEAST_MISS))
    return np.concatenate(rows), np.concatenate(misses)
