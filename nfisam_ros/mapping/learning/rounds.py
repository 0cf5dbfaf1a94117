"""Rounds of learning: the noise is fitted to a window of the journal, and its factors are revised."""

from dataclasses import replace

import numpy as np

from nfisam_ros.frontend.backlog import Backlog
from nfisam_ros.frontend.chain import Chain, FactorBuilder
from nfisam_ros.frontend.latents import learns
from nfisam_ros.frontend.terms import FORESHORTENING, TERMS, bearing_variance
from nfisam_ros.graph.roles import provisional_priors
from nfisam_ros.graph.variables import Array
from nfisam_ros.inference.state.beacons import BeaconState
from nfisam_ros.inference.trajectory import point_estimate
from nfisam_ros.mapping.journal import Journal
from nfisam_ros.mapping.learning.camera import are_depths, sightings_of
from nfisam_ros.mapping.learning.pooling import pooling_factors
from nfisam_ros.mapping.learning.relevance import learned_priors
from nfisam_ros.mapping.learning.shadows import find_shadows
from nfisam_ros.mapping.learning.variance_components import learn_noise
from nfisam_ros.mapping.solution import FIRST_ROUND, LONGEST_WINDOW, Setup, Solution

_LAST_REVISION = 128
"""Poses. The first round from here on is the last on the whole run: a longer one takes seconds, and gains little."""
_LAST_ROUND_SHARE = 0.6
"""Of a window. The round before a whole run's had half."""
_POSES_A_WEIGHING = 8
_FIRST_POOLING = 64
"""Poses. Pooling cannot be undone, so it waits until the noise is known."""
_WORTH_REVISING, _TOO_NARROW = 1.2, 2.0
"""As factors of a variance. What was decided under a noise that was much too narrow is decided again."""
_FAINT_WANDER = 100.0
_BELIEVED_SIGMAS, _MISLEADING_SHADOWS = 2.0, 3
"""So is what was decided while so many shadowed ranges seemed to fit that well."""
_NOISES = frozenset(
    [
        *("range.sigma", "range.correlation", "range.outlier_probability"),
        *("odometry.translation_noise", "odometry.rotation_noise", "odometry.height_noise"),
    ]
)


def learn(solution: Solution, batch: Backlog, journal: Journal, setup: Setup) -> tuple[Solution, Solution | None]:
    """Hold a round before the batch if one is due. Nothing that is given is changed.

    If the run should be solved again with what is now known, also returns the journal's first snapshot, amended.
    """
    chain, settings = solution.chain, setup.settings
    begins_to_climb = chain.first_altitude is None and any(each.has_climbed for each in batch.keyframes)
    if begins_to_climb and _is_whole(solution, journal, setup):
        return solution, _from_the_start(solution, journal, first_altitude=0)
    if chain.length < solution.window.due or chain.length <= solution.learned_at:
        return solution, None
    must_solve_again = False
    if learns(settings) and not _NOISES.isdisjoint(settings.learned) and (readings := journal.window_of(solution)):
        solution, must_solve_again = _round(solution, readings, setup, _is_whole(solution, journal, setup))
        if _has_found_depths(solution, readings, journal, setup):
            solution, must_solve_again = replace(solution, noise=replace(solution.noise, are_depths=True)), True
    solution = replace(until_next_round(solution, journal, setup), is_pooling_due=chain.length >= _FIRST_POOLING)
    first_altitude = 0 if chain.first_altitude == 0 else None
    return solution, _from_the_start(solution, journal, first_altitude) if must_solve_again else None


def with_last_round(solution: Solution) -> Solution:
    """The input has ended, so a round is due now, if it would have much that the last one lacked."""
    window, length = solution.window, solution.chain.length
    is_worthwhile = length - window.start.length >= _LAST_ROUND_SHARE * (window.due - window.start.length)
    return replace(solution, window=replace(window, due=length)) if is_worthwhile else solution


def pooled(solution: Solution) -> Solution:
    """After a round, or once the run has been solved again up to it, alike beacons' priors are narrowed."""
    if not solution.is_pooling_due or solution.chain.length < solution.learned_at:
        return solution
    solution, posterior = replace(solution, is_pooling_due=False), solution.solver.posterior
    factors, chain = pooling_factors(solution.chain, posterior) if posterior.root.is_gaussian else ([], solution.chain)
    return solution.with_factors(factors, chain) if factors else solution


def with_learned_priors(solution: Solution, batch: Backlog, setup: Setup) -> Solution:
    """Every few poses, the widths of the shared terms' priors are learned anew."""
    length, root = solution.chain.length, solution.solver.posterior.root
    is_due = length // _POSES_A_WEIGHING != (length + len(batch.keyframes)) // _POSES_A_WEIGHING
    if not (is_due and batch.ranges and root.is_gaussian):
        return solution
    typical_distance = max(batch.ranges[-1].typical_distance, 1.0)
    if not (priors := learned_priors(root, setup.settings, typical_distance, solution.noise.are_depths)):
        return solution
    solver = solution.solver.copy()
    solver.revise_priors(priors)
    return replace(solution, solver=solver)


def until_next_round(solution: Solution, journal: Journal, setup: Setup) -> Solution:
    length, solution = solution.chain.length, replace(solution, is_pooling_due=False)
    if _is_whole(solution, journal, setup) and length < _LAST_REVISION:
        return replace(solution, window=replace(solution.window, due=max(2 * length, FIRST_ROUND)))
    return solution.with_new_window(min(LONGEST_WINDOW, setup.settings.solver.lag_poses or LONGEST_WINDOW))


def _is_whole(solution: Solution, journal: Journal, setup: Setup) -> bool:
    """Whether the window, the journal and the solver all still hold the run from its first pose."""
    is_in_solver = solution.chain.length <= (setup.settings.solver.lag_poses or np.inf)
    return journal.is_whole and not solution.window.start.length and is_in_solver


def _has_found_depths(solution: Solution, readings: Backlog, journal: Journal, setup: Setup) -> bool:
    is_known = solution.noise.are_depths or not FORESHORTENING.is_learned(setup.settings)
    is_known |= FORESHORTENING.value(setup.settings, solution.terms) > FORESHORTENING.typical / 2
    return not is_known and _is_whole(solution, journal, setup) and are_depths(sightings_of(readings.ranges))


def _from_the_start(solution: Solution, journal: Journal, first_altitude: int | None) -> Solution:
    start, window, terms = journal.first_snapshot[1], solution.window, dict(solution.terms)
    if solution.noise.are_depths and terms.get(FORESHORTENING.latent, 0.0) < FORESHORTENING.typical / 2:
        terms[FORESHORTENING.latent] = FORESHORTENING.typical
    return replace(
        start,
        chain=replace(start.chain, first_altitude=first_altitude),
        noise=solution.noise,
        window=window if window.start.length else replace(window, start=Chain(first_altitude=first_altitude)),
        learned_at=solution.chain.length,
        learned_terms=terms,
        is_pooling_due=solution.is_pooling_due,
    )


def _round(solution: Solution, readings: Backlog, setup: Setup, is_whole: bool) -> tuple[Solution, bool]:
    """Also returns whether revising the factors in place will not do."""
    before, posterior, start = solution.noise, solution.solver.posterior, solution.window.start
    old, point = solution.factors_of(readings, setup, start), point_estimate(posterior)
    priors = provisional_priors(posterior.root.factors)
    shadows = find_shadows(old.range_terms, point)
    noise = replace(before, white_variance=setup.white_variance, shadowed=frozenset(shadows))
    solution = replace(solution, noise=learn_noise(replace(old, noise=noise), point, priors))
    new, solver = solution.factors_of(readings, setup, start), solution.solver.copy()
    changes = _variances(new) / _variances(old)
    believed = sum(sigmas < _BELIEVED_SIGMAS for placed, sigmas in shadows.items() if placed not in before.shadowed)
    was_misled = max(changes.max(), _bearing_change(solution, new)) > _TOO_NARROW or believed >= _MISLEADING_SHADOWS
    solution = replace(solution, learned_terms=solution.terms)
    if not was_misled and np.abs(np.log(changes)).max() < np.log(_WORTH_REVISING):
        return solution, False
    has_decided = BeaconState.SETTLED in posterior.beacon_states.values()
    if was_misled and has_decided and is_whole:
        return solution, True
    if solver.revise(new.factors):
        return replace(solution, solver=solver), False
    return solution, is_whole and new.chain.length < _LAST_REVISION


def _bearing_change(solution: Solution, builder: FactorBuilder) -> float:
    """By what factor the errors of the bearing have raised an open beacon's variance since the last round."""
    distance = float(np.median([each.placed.distance for each in builder.range_terms] or [0.0]))
    now, then = (bearing_variance(builder.settings, own, distance) for own in (solution.terms, solution.learned_terms))
    return float((now + _variances(builder)[0]) / (then + _variances(builder)[0]))


def _variances(builder: FactorBuilder) -> Array:
    """The typical range's, and those of odometry."""
    ranges = [terms.factor.sigma**2 for terms in builder.range_terms]
    # A term hardly wanders until it does so far more than it is taken to at first.
    wander = (1 + builder.noise.wander.get(latent, 1.0) / _FAINT_WANDER for latent in TERMS)
    return np.array([np.median(ranges or [1.0]), *builder.noise.odometry_factors(builder.settings), *wander])
