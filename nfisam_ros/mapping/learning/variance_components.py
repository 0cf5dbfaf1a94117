"""Estimating the sensors' variances from the residuals of a stretch of path.

Odometry's errors add up and are common to all beacons. A range's stay bounded and are its beacon's own, however long
they last. The likelihood tells them apart by that.
"""

from collections import defaultdict
from collections.abc import Mapping, Sequence
from dataclasses import replace

import numpy as np

from nfisam_ros.frontend.chain import FactorBuilder, MotionTerms
from nfisam_ros.frontend.latents import SCALE
from nfisam_ros.frontend.noise import Noise
from nfisam_ros.frontend.terms import TERMS
from nfisam_ros.graph.measurement import Factor
from nfisam_ros.graph.roles import provisional_priors
from nfisam_ros.graph.variables import Beacon, Samples
from nfisam_ros.inference.gaussian.linearisation import Linearisation, Quadratic, can_linearise
from nfisam_ros.inference.state.particles import Particles
from nfisam_ros.inference.tables import best_residuals
from nfisam_ros.mapping.learning.range_noise import RangeNoise
from nfisam_ros.mapping.learning.restricted_likelihood import Blocks, Fit, Prior

_MOST_ITERATIONS, _CONVERGED = 10, 0.15
"""Each round goes on from the last, so a change of the variances' logarithms by less than this can wait."""
_BROKEN_SIGMAS = 30.0
"""Odometry that misses by this much was cut by a repair, and is no sample of its noise."""
_BEACON_SIGMA, _FREE_SIGMA, _HELD_SIGMA = 0.3, 100.0, 1e-6
"""In typical ranges. Such faint priors hold a beacon on its ring, and a stretch of path in the world."""
_SEEN_SHARES = {"translation": 2 / 3, "rotation": 1.0, "height": 2 / 3}
"""Of each variance, what the ranges show. Those of one keyframe give the mean position over a stretch of path, and the
steps between such means of a random walk have two thirds of its variance. Rotation shows only over many stretches."""
_ODOMETRY_PULL, _WANDER_PULL = 0.2, 0.5
"""Nats for each factor of e. Odometry's noise spans decades from one robot to the next, so its pull is weak."""
_SEARCHED_WANDER = 1000.0
"""The likelihood is flat in a variance that is far too small, so the search for a wander begins at so many times."""


def learn_noise(builder: FactorBuilder, point: Samples, priors: Sequence[Factor] = ()) -> Noise:
    """Improve the builder's noise from how its factors fit about a point, whose arrays have one row each.

    The `priors` are those that the shared terms have now.
    """
    outdated = set[Factor](provisional_priors(builder.factors) if priors else ())
    factors = [f for f in builder.factors if can_linearise(f) and all(v in point for v in f.variables)]
    factors = [*(factor for factor in factors if factor not in outdated), *priors]
    present = set(factors)
    if not (range_terms := [terms for terms in builder.range_terms if terms.factor in present]):
        return builder.noise
    particles = Particles.of(point, 1, dict.fromkeys(variable for factor in factors for variable in factor.variables))
    kinds: dict[tuple[str, ...], list[MotionTerms]] = defaultdict(list)
    for terms in builder.motion_terms:
        if terms.factor in present:
            kinds[tuple(terms.parts)].append(terms)
    ranges, motions = RangeNoise(builder, range_terms, particles), [_blocks(each, particles) for each in kinds.values()]
    modelled: set[Factor] = {terms.factor for terms in range_terms}
    modelled.update(terms.factor for terms in builder.motion_terms)
    known = _known([f for f in factors if f not in modelled], particles, ranges.typical_distance)

    noise, wandering = builder.noise, [name for kind in kinds for name in kind if name in TERMS]
    before = dict(zip(_SEEN_SHARES, noise.odometry_factors(builder.settings), strict=True))
    before |= {name: noise.wander.get(name, 1.0) for name in wandering}
    free = {name: before[name] for name in _learned_motion_parts(builder)} | dict.fromkeys(wandering, _SEARCHED_WANDER)
    for _ in range(_MOST_ITERATIONS):
        scales = {name: _SEEN_SHARES.get(name, 1.0) * value / before[name] for name, value in free.items()}
        fit = Fit(known, [*ranges.blocks(), *(_scaled(each, scales) for each in motions)])
        own = {name: Prior(value, _WANDER_PULL if name in TERMS else _ODOMETRY_PULL) for name, value in free.items()}
        changes = fit.changes(own | ranges.priors())
        ranges.refit(fit, changes)
        free = {name: value * changes[name] for name, value in free.items()}
        if np.abs(np.log([1.0, *changes.values()])).max() < _CONVERGED:
            break
    translation, rotation, height = (free.get(name, before[name]) for name in _SEEN_SHARES)
    wander = {**noise.wander, **{name: free[name] for name in wandering}}
    return replace(ranges.noise(fit), translation=translation, rotation=rotation, height=height, wander=wander)


def _known(factors: Sequence[Factor], particles: Particles, typical_distance: float) -> Quadratic:
    known = Linearisation(factors, particles.rows)(particles.array[:, 0])
    sigmas = np.full(len(particles.array), _FREE_SIGMA)
    for beacon in (variable for variable in particles if isinstance(variable, Beacon)):
        sigmas[particles.rows[beacon] :][: Beacon.dim] = _BEACON_SIGMA
    if SCALE in particles:  # With a scale of zero the readings would have no noise, and a smooth error be all of them.
        sigmas[particles.rows[SCALE]] = _HELD_SIGMA
    known.hessian[np.diag_indices(len(sigmas))] += (sigmas * typical_distance) ** -2
    return known


def _learned_motion_parts(builder: FactorBuilder) -> list[str]:
    """Those that a change of `Noise` has any effect on."""
    factors = Noise(translation=2.0, rotation=2.0, height=2.0).odometry_factors(builder.settings)
    return [name for name, factor in zip(_SEEN_SHARES, factors, strict=True) if factor != 1.0]


def _blocks(terms: Sequence[MotionTerms], particles: Particles) -> Blocks:
    """Factors of one kind, whitened by the covariances that they were made with."""
    table, rows, _ = best_residuals([each.factor for each in terms], particles.rows, particles.array[:, 0])
    whitening = np.array([each.factor.whitening for each in terms])
    table = whitening @ table
    table[np.abs(table[..., 0]).max(1) > _BROKEN_SIGMAS] = 0.0
    parts = {name: np.array([each.parts[name] for each in terms]) for name in terms[0].parts}
    parts = {
        name: whitening @ part @ whitening.swapaxes(1, 2) * table.any((1, 2), keepdims=True)
        for name, part in parts.items()
    }
    return Blocks(table[..., :1], table[..., 1:], rows, np.eye(table.shape[1]) - sum(parts.values()), parts)


def _scaled(blocks: Blocks, scales: Mapping[str, float]) -> Blocks:
    return replace(blocks, parts={name: scales.get(name, 1.0) * part for name, part in blocks.parts.items()})
