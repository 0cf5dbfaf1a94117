"""A round: the solutions so far are fitted to all readings, fresh guesses challenge them, and the noise is learned."""

from collections.abc import Iterator, Sequence
from dataclasses import replace

import numpy as np

from nfisam_ros.tracking.descent import Fit, Work, descend, jumps_in, learn, with_lasting_errors
from nfisam_ros.tracking.frame import aligned, framed, mirror_images
from nfisam_ros.tracking.kinds import FIX_X
from nfisam_ros.tracking.noise import Noise
from nfisam_ros.tracking.places import with_best_places
from nfisam_ros.tracking.problem import Problem
from nfisam_ros.tracking.readings import Readings
from nfisam_ros.tracking.starts import distance_bounds, guessed_map, guessed_path, range_table, with_given
from nfisam_ros.tracking.state import State

_COARSER = 4
"""Guesses are first tried on a path with so many times fewer knots."""
_WIDTHS = 0.2, 0.07, 0.02
"""The least sigma of a reading in each stage from a guess, in typical ranges."""
_STEPS, _FEW_STEPS, _LESSONS = 25, 8, 8
_CAUTION = 0.8
"""The fit gives way to errors that are taken to last, which makes them last longer. While the noise is learned, their
length is therefore raised to this power, so that it settles."""
_LEARNED = 0.1
"""Learning ends once no sigma changes by this share."""
_RIVAL_NATS, _HOPEFUL_NATS = 7.0, 30.0
"""A solution so much worse than the best is dropped. On the coarse path the difference is known only roughly."""
_MOST_SOLUTIONS = 3
_SAME_SHARE = 0.03
"""Of the typical range. Solutions that differ by less are one."""
_OPEN_PRIORS = {"vertical_acceleration": 0.2, "offset_spread": 0.1}
"""What was learned of these under a wrong map must not bar the right one."""


def search(
    problem: Problem, earlier: Sequence[State], noise: Noise, guesses: int, rng: np.random.Generator
) -> Work[tuple[list[Fit], Noise]]:
    """The solutions that are left, the best first."""
    site, states = problem.site, []
    noise = {name: replace(own, lasting=np.ones_like(own.lasting)) for name, own in noise.items()}
    for state in earlier:
        states.append((yield from _extended(problem, state, noise, rng)))
    if guesses:
        noise = {**noise, **{name: noise[name].widened(sigma) for name, sigma in _OPEN_PRIORS.items()}}
        coarse = Problem(site, problem.readings, _COARSER)
        states += yield from _challengers(coarse, states, noise, guesses, rng)
    if problem.steps and earlier and jumps_in(problem, states[0], noise):
        # A jump that a wrong beacon once forced would stay, as its steps count as outliers.
        stiff = {name: replace(noise[name], has_outliers=False) for name in ("translation_noise", "rotation_noise")}
        closed, _ = yield from annealed(problem, states[0], {**noise, **stiff})
        states.append((yield from _extended(problem, closed, noise, rng)))
    fits = []
    for state in states:
        fits.append((yield from descend(problem, state.on(problem.knots), noise, _STEPS)))
    best, *rivals = _distinct(problem, fits, _HOPEFUL_NATS)
    for _ in range(_LESSONS):
        before, noise = noise, learn(problem, best.state, noise, rng)
        yield
        noise = with_lasting_errors(problem, best.state, noise, _CAUTION)
        yield
        best = yield from descend(problem, best.state, noise, _FEW_STEPS)
        if max(abs(np.log(noise[name].sigma / before[name].sigma)).max() for name in noise) < _LEARNED:
            break
    fits, noise = [], with_lasting_errors(problem, best.state, noise)
    for fit in (best, *rivals):
        fits.append((yield from descend(problem, fit.state, noise, _STEPS)))
    return _distinct(problem, fits, _RIVAL_NATS), noise


def annealed(problem: Problem, state: State, noise: Noise, is_held: bool = False) -> Work[Fit]:
    """From a poor guess, with readings that count as noisy at first."""
    for width in _WIDTHS:
        state, _ = yield from descend(problem, state, _widened(problem, noise, width), _STEPS, is_held)
    return (yield from descend(problem, state, noise, _STEPS, is_held))


def refound(problem: Problem, state: State, noise: Noise, rng: np.random.Generator) -> Work[Fit]:
    """The paths in a map that is held, with no regard to where they were. Odometry joins in last, so it may jump."""
    bare = problem.with_readings(problem.readings, problem.site.without_odometry()) if problem.steps else problem
    guess = guessed_path(bare, range_table(bare), state, rng)
    state = (yield from annealed(bare, guess, noise, is_held=True)).state.on(problem.knots)
    state = problem.steps.with_headings(state) if problem.steps else state
    return (yield from descend(problem, state, noise, _STEPS, is_held=True))


def _widened(problem: Problem, noise: Noise, width: float) -> Noise:
    metres = width * problem.site.typical_distance
    return {**noise, **{own.name: noise[own.name].widened(metres / own.sigmas.mean()) for own in problem.groups}}


def _extended(problem: Problem, state: State, noise: Noise, rng: np.random.Generator) -> Work[State]:
    """With the beacons that are new, and each of the others wherever it fits best."""
    state = with_given(problem, aligned(problem, state.on(problem.knots)))
    for number in np.argsort(state.is_placed, kind="stable"):
        if not problem.site.is_surveyed[number]:
            state = with_best_places(problem, state, noise, np.array([number]), rng)
            yield
    return state


def _challengers(
    coarse: Problem, states: Sequence[State], noise: Noise, guesses: int, rng: np.random.Generator
) -> Work[list[State]]:
    """Those of the guesses that come near the states, and are not among them."""
    noise, known, found = _widened(coarse, noise, _WIDTHS[-1] / 2), [], []
    for state in states:
        known.append((yield from descend(coarse, state.on(coarse.knots), noise, _STEPS)))
    for image in mirror_images(coarse, known[0].state) if known else ():
        found.append((yield from descend(coarse, image, noise, _STEPS)))
    for work in _guesses(coarse, noise, guesses, rng):
        found.append((yield from work))
    known = [Fit(framed(coarse, state), cost) for state, cost in known]
    fits = _distinct(coarse, [*known, *found], _HOPEFUL_NATS)
    return [fit.state for fit in fits if not any(_is_same(coarse, fit.state, each.state) for each in known)]


def _guesses(problem: Problem, noise: Noise, count: int, rng: np.random.Generator) -> Iterator[Work[Fit]]:
    table = range_table(problem)
    bounds = distance_bounds(problem, table)
    for index in range(count):
        state = guessed_map(problem, bounds, rng)
        is_one_robot = problem.steps and len(problem.site.robots) == 1
        if is_one_robot and (not len(state.beacons) or (index % 2 == 0 and not problem.site.is_surveyed.all())):
            yield _from_odometry(problem, state, noise, rng)
        else:
            yield _from_map(problem, table, state, noise, rng)


def _from_map(problem: Problem, table: np.ndarray, state: State, noise: Noise, rng: np.random.Generator) -> Work[Fit]:
    """Odometry and the fixes join in once the beacons' readings have shaped the path."""
    site, readings, bare = problem.site, problem.readings, problem
    if site.has_odometry or site.has_fixes:
        of_beacons = Readings(readings.rows[readings.rows["kind"] < FIX_X], [own[:0] for own in readings.odometry])
        bare = problem.with_readings(of_beacons, replace(site.without_odometry(), has_fixes=False))
    state = guessed_path(problem, table, with_given(bare, aligned(bare, state)), rng).on(bare.knots)
    state, _ = yield from descend(bare, state, _widened(bare, noise, _WIDTHS[0]), _FEW_STEPS, is_held=True)
    fit = yield from annealed(bare, state, noise)
    if bare is problem:
        return fit
    state = aligned(problem, fit.state.on(problem.knots))
    return (yield from annealed(problem, problem.steps.with_headings(state) if problem.steps else state, noise))


def _from_odometry(problem: Problem, state: State, noise: Noise, rng: np.random.Generator) -> Work[Fit]:
    assert problem.steps
    path = problem.steps.track.copy()
    path[:, 2] += state.level - path[:, 2].mean()
    state = replace(state, path=path, beacons=state.beacons + np.append(path[:, :2].mean(0), [0, 0]))
    free = problem.with_readings(problem.readings, replace(problem.site, listed={}))
    state = with_best_places(free, state, _widened(free, noise, _WIDTHS[1]), np.arange(len(state.beacons)), rng)
    return (yield from annealed(problem, with_given(problem, aligned(problem, state)), noise))


def _distinct(problem: Problem, fits: Sequence[Fit], nats: float) -> list[Fit]:
    kept: list[Fit] = []
    for state, cost in sorted(fits, key=lambda fit: fit.cost):
        state = framed(problem, state)
        if not kept or (cost < kept[0].cost + nats and not any(_is_same(problem, state, own) for own, _ in kept)):
            kept.append(Fit(state, cost))
    return kept[:_MOST_SOLUTIONS]


def _is_same(problem: Problem, one: State, other: State) -> bool:
    beacons = np.abs(one.beacons - other.beacons)[:, :3].max(initial=0.0)
    path = np.quantile(np.abs(one.path - other.path)[:, :3].max(1), 0.9)
    return bool(max(beacons / 2, path) < _SAME_SHARE * problem.site.typical_distance)
