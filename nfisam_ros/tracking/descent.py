"""Levenberg-Marquardt, and the learning of the noise about its result.

Each pauses after every step, so that a caller can bound its work.
"""

from collections import defaultdict
from collections.abc import Generator
from typing import NamedTuple, TypeVar

import numpy as np
from scipy.ndimage import label

from nfisam_ros.graph.variables import Array
from nfisam_ros.tracking.kinds import BEACON_RANGE
from nfisam_ros.tracking.noise import Noise
from nfisam_ros.tracking.problem import Problem, cost_of, gradient_of, jacobian_of, weigh
from nfisam_ros.tracking.readings import links_of
from nfisam_ros.tracking.state import State
from nfisam_ros.tracking.term import Columns

Result = TypeVar("Result")
Work = Generator[None, None, Result]

_CONVERGED = 0.05
"""Nats. A step that gains less has moved nothing by a third of its sigma."""
_TRIES, _HARDER, _SOFTER = 6, 10.0, 0.1
_PROBES = 12
"""Random vectors, which tell how much of a term's errors the fit takes up to within a few residuals' worth."""
_JUMP_SIGMAS, _LEAST_JUMP = 8.0, 1.0
"""A run of steps that each miss by so many sigmas, and together by so many metres, is a jump."""


class Fit(NamedTuple):
    state: State
    cost: float


def finished(work: Work[Result]) -> Result:
    try:
        while True:
            next(work)
    except StopIteration as end:
        result: Result = end.value
        return result


def descend(problem: Problem, state: State, noise: Noise, steps: int, is_held: bool = False) -> Work[Fit]:
    """If the map `is_held`, only the path moves."""
    weighed, least = weigh(problem.terms(state, is_held), noise), problem.least_precisions(state, is_held)
    cost, damping = cost_of(weighed), 0.0
    for _ in range(steps):
        normal, before = problem.normal(weighed, state, is_held), cost
        gradient = gradient_of(weighed, Columns(state).count)[:, None]
        for _ in range(_TRIES):
            moved = state.plus(normal.factor(least + damping).solve(gradient)[:, 0])
            tried = weigh(problem.terms(moved, is_held), noise)
            if cost_of(tried) <= cost:
                state, weighed, cost, damping = moved, tried, cost_of(tried), damping * _SOFTER
                break
            damping = max(damping, problem.site.typical_distance**-2) * _HARDER
        yield
        if before - cost < _CONVERGED:
            break
    return Fit(state, cost)


def learn(problem: Problem, state: State, noise: Noise, rng: np.random.Generator) -> Noise:
    """One step towards the noise under which the readings are likeliest, with the path and the map integrated out."""
    terms = problem.terms(state)
    weighed = weigh(terms, noise)
    jacobian, normal = jacobian_of(weighed, Columns(state).count), problem.normal(weighed, state)
    probes = rng.choice([-1.0, 1.0], (jacobian.shape[0], _PROBES))
    left = probes - jacobian @ normal.factor(problem.least_precisions(state)).solve(jacobian.T @ probes)
    redundancies = np.split(np.square(left).mean(1), np.cumsum([len(term.residuals) for term in terms]))
    by_name, learned = defaultdict(list), dict(noise)
    for term, own in zip(terms, redundancies, strict=False):
        if len(own):
            by_name[term.name].append((term.residuals, own, term.robots))
    for name, parts in by_name.items():
        learned[name] = noise[name].refitted(*map(np.concatenate, zip(*parts, strict=True)))
    return learned


def with_lasting_errors(problem: Problem, state: State, noise: Noise, power: float = 1.0) -> Noise:
    learned, pairs = dict(noise), list(zip(problem.groups, problem.measured(state), strict=True))
    for name in {group.name for group in problem.groups if group.rows["kind"][0] != BEACON_RANGE}:
        own = [(term.residuals, links_of(group.rows), term.robots) for group, term in pairs if group.name == name]
        residuals, links, robots = map(np.concatenate, zip(*own, strict=True))
        learned[name] = noise[name].with_lasting(residuals, links, robots, power)
    return learned


def shares_that_fit(problem: Problem, state: State, noise: Noise, latest: int = 0) -> Array:
    """Of each robot's readings, or of so many of its latest. One for a robot that has none."""
    terms, count = problem.measured(state), len(problem.site.robots)
    if not terms:
        return np.ones(count)
    shares = np.concatenate([noise[term.name].of(term.robots).good_shares(term.residuals) for term in terms])
    robots, stamps = (np.concatenate([group.rows[name] for group in problem.groups]) for name in ("robot", "stamp"))
    if latest:
        order = np.lexsort((stamps, robots))
        own = order[np.cumsum(np.bincount(robots))[robots[order]] - np.arange(len(order)) <= latest]
        shares, robots = shares[own], robots[own]
    return np.asarray((np.bincount(robots, shares, count) + 1e-9) / (np.bincount(robots, None, count) + 1e-9))


def jumps_in(problem: Problem, state: State, noise: Noise) -> dict[int, tuple[float, float]]:
    """By robot, the metres and the stamp of its latest."""
    if not (steps := problem.steps):
        return {}
    knots, (metres, sigmas), jumps = steps.pairs[:, 0], steps.misses(state), {}
    robots = problem.knots.robots[knots]
    runs, count = label(sigmas > _JUMP_SIGMAS * noise["translation_noise"].of(robots).sigma)
    for run in range(1, count + 1):
        if (total := metres[runs == run].sum()) > _LEAST_JUMP:
            first = int(np.argmax(runs == run))
            jumps[int(robots[first])] = float(total), float(problem.knots.centres[knots[first]])
    return jumps
