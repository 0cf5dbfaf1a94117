"""The live track: the end of the path is fitted to the latest readings, in a map that is held still."""

from dataclasses import dataclass, replace

import numpy as np

from nfisam_ros.graph.variables import Array
from nfisam_ros.tracking.belief import Solution
from nfisam_ros.tracking.descent import descend, finished
from nfisam_ros.tracking.noise import Noise
from nfisam_ros.tracking.problem import Problem
from nfisam_ros.tracking.readings import TIMELESS, Readings
from nfisam_ros.tracking.search import annealed
from nfisam_ros.tracking.site import Site
from nfisam_ros.tracking.spline import ORDER, Knots
from nfisam_ros.tracking.starts import guessed_path, range_table
from nfisam_ros.tracking.state import State

_WINDOW, _ODOMETRY_WINDOW, _LONGEST_WINDOW = 15, 80, 400
"""Knots. Odometry makes older readings count for longer, and a window grows until it has enough of them."""
_SHADOW_KNOTS = 75
"""A shadow may have begun so long before the window."""
_LEAST_ROWS = 40
_STEPS = 2
_LOST_SHARE = 0.5
"""If fewer of a window's readings fit, the tag is looked for afresh."""


@dataclass(frozen=True, eq=False)
class Followed:
    state: State
    samples: Array
    """Of the last control points, shape (draws, ORDER, width). They go with the solution's draws."""
    fit: float
    """The share of the window's readings that fit."""


def follow(site: Site, held: Readings, solution: Solution, noise: Noise, rng: np.random.Generator) -> Followed:
    whole, spacing = solution.state, solution.state.knots.spacing
    known_until = whole.knots.centres[-ORDER]
    since = _window_start(held, min(known_until, held.latest), spacing)
    latest = held.between(since - _SHADOW_KNOTS * spacing).among(whole.is_placed)
    if not latest.between(since).has_path:
        latest, since = held.among(whole.is_placed), TIMELESS
    problem = Problem(site, latest, spacing, since)
    state = whole.on(problem.knots)
    if problem.steps:
        state = problem.steps.carried_on(state, known_until)
    # Each further piece that is new is another step from where the path was left.
    steps = _STEPS + int((problem.knots.centres > known_until).sum() > 2 * ORDER) * 4 * _STEPS
    state, cost = finished(descend(problem, state, noise, steps, is_held=True))
    if (fit := share_that_fits(problem, state, noise)) < _LOST_SHARE and len(whole.beacons):
        fresh = guessed_path(problem, range_table(problem), state, rng)
        fresh = problem.steps.with_headings(fresh) if problem.steps else fresh
        if (found := finished(annealed(problem, fresh, noise, is_held=True))).cost < cost:
            state, fit = found.state, share_that_fits(problem, found.state, noise)
    normal = problem.linear(problem.terms(state, is_held=True), state, noise).normal
    covariance, slopes = normal.factor(problem.least_precisions(state, is_held=True)).last_rows(state.path[:ORDER].size)
    deviations = rng.standard_normal((len(solution.draws), len(slopes))) @ _root(covariance) + solution.draws @ slopes.T
    samples = state.path[-ORDER:] + (deviations - deviations.mean(0)).reshape(len(deviations), ORDER, -1)
    return Followed(_spliced(whole, state), samples, fit)


def _window_start(held: Readings, until: float, spacing: float) -> float:
    stamps = held.rows["stamp"][-_LEAST_ROWS:]
    first = until - spacing * (_ODOMETRY_WINDOW if len(held.odometry) else _WINDOW)
    return float(max(min([first, *stamps[:1]]), until - spacing * _LONGEST_WINDOW))


def share_that_fits(problem: Problem, state: State, noise: Noise) -> float:
    terms = problem.measured(state)
    shares = np.concatenate([[], *(noise[term.name].good_shares(term.residuals) for term in terms)])
    return float(shares.mean()) if len(shares) else 1.0


def _root(covariance: Array) -> Array:
    variances, axes = np.linalg.eigh(covariance)
    return np.asarray((axes * np.sqrt(variances.clip(0))).T)


def _spliced(whole: State, end: State) -> State:
    """The window's first control points have seen only a part of their readings, so the earlier ones stay."""
    first = min(end.knots.numbers[min(ORDER, len(end.knots) - ORDER)], whole.knots.numbers[-1] + 1)
    kept, taken = whole.knots.numbers < first, end.knots.numbers >= first
    knots = Knots(whole.knots.spacing, np.concatenate([whole.knots.numbers[kept], end.knots.numbers[taken]]))
    return replace(whole, knots=knots, path=np.vstack([whole.path[kept], end.path[taken]]))
