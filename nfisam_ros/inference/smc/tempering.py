"""Bringing new factors into the root by raising their power from zero to one.

This is the sequential Monte Carlo sampler of Del Moral, Doucet and Jasra (2006), with adaptive stages.
"""

from collections.abc import Sequence

import numpy as np
from numpy.random import Generator

from nfisam_ros.graph.measurement import Factor
from nfisam_ros.graph.variables import Array
from nfisam_ros.inference.smc.density import Density
from nfisam_ros.inference.smc.moves import rejuvenate
from nfisam_ros.inference.smc.report import MoveRecord, TemperingRecord
from nfisam_ros.inference.smc.resampling import (
    MULTIMODAL_THRESHOLD,
    effective_share,
    effective_size,
    resampling_threshold,
)
from nfisam_ros.inference.state.root import Root

_MOST_STAGES = 60
"""Factors that need more are taken to contradict the posterior."""
_CONFLICT_NATS = 60.0
"""Evidence this far below the factors' best fit means that they contradict the posterior."""
_NATS_PER_FACTOR = 5.0
"""Each factor may cost this much more, since even one that fits narrows the posterior."""
_IMPOSSIBLE = -1e300
"""This stands for a log-likelihood that is not finite. Unlike infinity, it can be subtracted from itself."""
_STAGE_MARGIN = 0.1
"""A stage aims this far above the resampling threshold, so that the last stage is seldom a tiny one."""
_MOST_KEPT_SHARE = 0.85
"""A stage aims at no more of the present effective size than this, so that it advances from uneven weights too."""
_LEAST_LOG_STEP, _BISECTIONS = -40.0, 9
"""These find a step as small as 4e-18 of the remaining power, to within 8 %."""


def temper(root: Root, factors: Sequence[Factor], rng: Generator, most_work: float = np.inf) -> TemperingRecord:
    """Multiply the root by factors on its variables. If it cannot explain them, it keeps the particles that it had."""
    before = root.particles, root.log_weights
    likelihood = Density(factors, root.particles.rows)
    power, log_evidence, best_fit = 0.0, 0.0, -np.inf
    sizes: list[float] = []
    moves: list[MoveRecord] = []
    for _ in range(_MOST_STAGES):
        fit = likelihood(root.particles.array)
        fit[~np.isfinite(fit)] = _IMPOSSIBLE
        step, best_fit = _next_step(root, fit - fit.max(), 1 - power), max(best_fit, fit.max())
        log_weights = root.log_weights + step * (fit - fit.max())
        log_evidence += step * fit.max() + _log_total(log_weights) - _log_total(root.log_weights)
        root.log_weights, power = log_weights, 1.0 if step == 1 - power else power + step
        sizes.append(effective_size(log_weights))
        shortfall = power * best_fit - log_evidence
        if best_fit <= _IMPOSSIBLE or shortfall > _CONFLICT_NATS + _NATS_PER_FACTOR * len(factors):
            break
        if power == 1.0:
            root.factors += factors
            return TemperingRecord(True, tuple(sizes), tuple(moves))
        if sum(move.work for move in moves) >= most_work:
            root.particles, root.log_weights = before
            return TemperingRecord(False, tuple(sizes), tuple(moves), ran_out=True)
        moves.append(rejuvenate(root, rng, factors, power))
    root.particles, root.log_weights = before
    return TemperingRecord(False, tuple(sizes), tuple(moves))


def _next_step(root: Root, fit: Array, remaining: float) -> float:
    """Find the largest rise in power that keeps enough of the particles, by bisection on its logarithm."""
    kept = effective_share(root.log_weights + remaining * fit)
    if kept >= MULTIMODAL_THRESHOLD or kept >= resampling_threshold(root):
        return remaining
    wanted = min(resampling_threshold(root) + _STAGE_MARGIN, _MOST_KEPT_SHARE * effective_share(root.log_weights))
    low, high = _LEAST_LOG_STEP, 0.0
    for _ in range(_BISECTIONS):
        middle = (low + high) / 2
        if effective_share(root.log_weights + remaining * np.exp(middle) * fit) >= wanted:
            low = middle
        else:
            high = middle
    return float(remaining * np.exp(low))


def _log_total(log_weights: Array) -> float:
    peak = log_weights.max()
    return float(peak + np.log(np.exp(log_weights - peak).sum()))
