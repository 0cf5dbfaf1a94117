"""Levenberg-Marquardt, and the learning of the noise about its result.

Each pauses after every step, so that a caller can bound its work.
"""

from collections import defaultdict
from collections.abc import Generator
from typing import NamedTuple, TypeVar

import numpy as np

from nfisam_ros.tracking.kinds import BEACON_RANGE
from nfisam_ros.tracking.noise import Noise
from nfisam_ros.tracking.problem import Problem, cost_of
from nfisam_ros.tracking.readings import links_of
from nfisam_ros.tracking.state import State

Result = TypeVar("Result")
Work = Generator[None, None, Result]

_CONVERGED = 0.05
"""Nats. A step that gains less has moved nothing by a third of its sigma."""
_TRIES, _HARDER, _SOFTER = 6, 10.0, 0.1
_PROBES = 12
"""Random vectors, which tell how much of a term's errors the fit takes up to within a few residuals' worth."""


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
    terms, least, damping = problem.terms(state, is_held), problem.least_precisions(state, is_held), 0.0
    cost = cost_of(terms, noise)
    for _ in range(steps):
        jacobian, residuals, normal = problem.linear(terms, state, noise)
        gradient, before = (jacobian.T @ residuals)[:, None], cost
        for _ in range(_TRIES):
            moved = state.plus(normal.factor(least + damping).solve(gradient)[:, 0])
            moved_terms = problem.terms(moved, is_held)
            if (moved_cost := cost_of(moved_terms, noise)) <= cost:
                state, terms, cost, damping = moved, moved_terms, moved_cost, damping * _SOFTER
                break
            damping = max(damping, problem.site.typical_distance**-2) * _HARDER
        yield
        if before - cost < _CONVERGED:
            break
    return Fit(state, cost)


def learn(problem: Problem, state: State, noise: Noise, rng: np.random.Generator) -> Noise:
    """One step towards the noise under which the readings are likeliest, with the path and the map integrated out."""
    terms = problem.terms(state)
    jacobian, _, normal = problem.linear(terms, state, noise)
    probes = rng.choice([-1.0, 1.0], (jacobian.shape[0], _PROBES))
    left = probes - jacobian @ normal.factor(problem.least_precisions(state)).solve(jacobian.T @ probes)
    redundancies = np.split(np.square(left).mean(1), np.cumsum([len(term.residuals) for term in terms]))
    by_name, learned = defaultdict(list), dict(noise)
    for term, own in zip(terms, redundancies, strict=False):
        if len(own):
            by_name[term.name].append((term.residuals, own))
    for name, parts in by_name.items():
        learned[name] = noise[name].refitted(*np.hstack(parts))
    return learned


def with_lasting_errors(problem: Problem, state: State, noise: Noise, power: float = 1.0) -> Noise:
    learned = dict(noise)
    for name in {group.name for group in problem.groups if group.rows["kind"][0] != BEACON_RANGE}:
        pairs = zip(problem.groups, problem.measured(state), strict=True)
        own = [(term.residuals, links_of(group.rows)) for group, term in pairs if group.name == name]
        residuals, links = np.hstack(own)
        learned[name] = noise[name].with_lasting(residuals, links, power)
    return learned
