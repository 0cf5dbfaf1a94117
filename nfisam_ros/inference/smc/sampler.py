"""Sequential Monte Carlo on the root: weigh new factors in by tempering, resample, and move."""

from collections.abc import Sequence
from dataclasses import replace
from functools import cache

import numpy as np
from numpy.random import Generator

from nfisam_ros.graph.factors import Factor
from nfisam_ros.graph.variables import Array, Variable
from nfisam_ros.inference.kernels.threads import in_parallel
from nfisam_ros.inference.smc.density import Density
from nfisam_ros.inference.smc.hamiltonian import Hamiltonian
from nfisam_ros.inference.smc.jumps import Jumps, Openings
from nfisam_ros.inference.smc.metric import Curvature, Metric, moving_chart
from nfisam_ros.inference.state.beacons import committed_beacons
from nfisam_ros.inference.state.particles import Particles
from nfisam_ros.inference.state.root import Root

_CAREFUL_SHARE = 0.4
"""The effective sample size below which the particles are moved, while modes are at stake."""
_BRISK_SHARE = 0.15
"""The same for a single mode, which one move restores."""
_MOST_STAGES = 60
_CONFLICT_NATS = 60.0
"""Evidence this far below the factors' best fit means that they contradict the posterior."""
_MOST_TRAJECTORIES = 4
_SHARD_PARTICLES, _SHARD_NUMBERS = 500, 35_000
"""The least that a shard holds. With less, its thread mostly waits for the GIL."""
_SPARE_SHARE = 0.2
"""With this much above the least effective sample size, resampling without a move is good enough to publish."""


def effective_share(log_weights: Array) -> float:
    weights = np.exp(log_weights - log_weights.max())
    return float(weights.sum() ** 2 / (weights @ weights) / len(weights))


def resample(log_weights: Array, count: int, rng: Generator) -> Array:
    """Systematic resampling: the indices of the survivors."""
    cumulative = np.cumsum(np.exp(log_weights - log_weights.max()))
    return np.searchsorted(cumulative, (rng.random() + np.arange(count)) * (cumulative[-1] / count) * (1 - 1e-12))


def is_healthy(root: Root) -> bool:
    return effective_share(root.log_weights) > _least_share(root) + _SPARE_SHARE


def evened(root: Root, rng: Generator) -> Root:
    """The same posterior with equal weights, by resampling."""
    if not root.log_weights.any():
        return root
    count = root.particles.count
    particles = root.particles.pick(resample(root.log_weights, count, rng))
    return replace(root, particles=particles, log_weights=np.zeros(count))


def weigh_in(root: Root, fresh: Sequence[Factor], rng: Generator) -> bool:
    """Multiply the root by factors on its variables. False, with the root unchanged, if it cannot explain them."""
    before = root.particles, root.log_weights
    likelihood, power, log_evidence, peak = Density(fresh, root.particles.rows), 0.0, 0.0, -np.inf
    for _ in range(_MOST_STAGES):
        fit = likelihood(root.particles.array)
        fit[~np.isfinite(fit)] = -1e300
        step, peak = _next_step(root, fit - fit.max(), 1 - power), max(peak, fit.max())
        weighted = root.log_weights + step * (fit - fit.max())
        log_evidence += step * fit.max() + _log_total(weighted) - _log_total(root.log_weights)
        root.log_weights, power = weighted, 1.0 if step == 1 - power else power + step
        if peak <= -1e300 or log_evidence - power * peak < -_CONFLICT_NATS - 5 * len(fresh):
            break
        if power == 1.0:
            root.factors += fresh
            return True
        rejuvenate(root, rng, fresh, power)
    root.particles, root.log_weights = before
    return False


def rejuvenate(root: Root, rng: Generator, fresh: Sequence[Factor] = (), power: float = 1.0) -> None:
    """Resample, then move under the root's factors times the fresh ones to the power.

    The particles move in shards, each with a generator of its own, so the result does not depend on the threads.
    """
    count, rows = root.particles.count, root.particles.rows
    root.particles, root.log_weights = evened(root, rng).particles, np.zeros(count)
    target = Density(root.factors, rows).times(Density(fresh, rows), power)

    @cache
    def density_of(*variables: Variable) -> Density:
        entering = [factor for factor in fresh if not set(variables).isdisjoint(factor.variables)]
        return Density(root.touching(variables), rows).times(Density(entering, rows), power)

    chart, followed = moving_chart(root)
    openings = Openings.of(root, [*root.factors, *fresh], density_of)
    ambiguous = bool(openings.beacons or openings.poses)
    shards = max(min(count // _SHARD_PARTICLES, root.particles.array.size // _SHARD_NUMBERS), 1)
    seeds = rng.integers(2**63, size=shards)

    def begin(index: int) -> tuple[Hamiltonian, Curvature]:
        shard = replace(root, particles=root.particles.holding(root.particles.array[:, index::shards].copy()))
        own_rng = Generator(np.random.SFC64(seeds[index]))
        jumps = Jumps(shard, openings, own_rng)
        jumps.sweep()
        jumps.mirror_map(chart, followed, target)
        mover = Hamiltonian(shard, chart, target, own_rng)
        return mover, Curvature(chart, followed, mover.local, mover.gradient)

    def finish(mover: Hamiltonian) -> Root:
        moved = np.zeros(mover.root.particles.count, bool)
        for trajectory in range(_MOST_TRAJECTORIES):
            moved |= mover.move(metric)
            if moved.mean() > 0.6 and (trajectory > 0 if ambiguous else fresh or mover.recentre()):
                break
            if ambiguous and not trajectory:
                mover.store()
                Jumps(mover.root, openings, mover.rng).sweep(again=True)
                mover.refresh()
        mover.store()
        return mover.root

    movers, curvatures = zip(*in_parallel(begin, range(shards)), strict=True)
    metric = Metric.of(curvatures)
    finished = in_parallel(finish, movers)
    root.particles = root.particles.holding(np.hstack([shard.particles.array for shard in finished]))
    root.step_size = float(np.mean([shard.step_size for shard in finished]))


def pooled(root: Root, count: int, rng: Generator, moves: int = 1) -> Particles:
    """At least `count` samples: an unweighted root's particles, then the same after every so many moves."""
    moments = [root.particles.array]
    while len(moments) * root.particles.count < count:
        for _ in range(moves):
            rejuvenate(root, rng)
        moments.append(root.particles.array)
    return root.particles.holding(np.hstack(moments))


def _log_total(log_weights: Array) -> float:
    peak = log_weights.max()
    return float(peak + np.log(np.exp(log_weights - peak).sum()))


def _least_share(root: Root) -> float:
    committed = committed_beacons(root)
    return _CAREFUL_SHARE if root.adrift or not committed or len(committed) < len(root.beacons) else _BRISK_SHARE


def _next_step(root: Root, fit: Array, remaining: float) -> float:
    """The largest power of the likelihood that keeps enough of the particles, by bisection on its logarithm."""
    kept = effective_share(root.log_weights + remaining * fit)
    if kept >= _CAREFUL_SHARE or kept >= _least_share(root):
        return remaining
    wanted = min(_least_share(root) + 0.1, 0.85 * effective_share(root.log_weights))
    low, high = -40.0, 0.0
    for _ in range(9):
        middle = (low + high) / 2
        if effective_share(root.log_weights + remaining * np.exp(middle) * fit) >= wanted:
            low = middle
        else:
            high = middle
    return float(remaining * np.exp(low))
