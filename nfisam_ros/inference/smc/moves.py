"""Resampling the root and moving its particles apart again, as Gilks and Berzuini (2001) do."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
from numpy.random import Generator

from nfisam_ros.graph.measurement import Factor
from nfisam_ros.graph.variables import Array, Variable
from nfisam_ros.inference.kernels.threads import in_parallel
from nfisam_ros.inference.smc.density import Density
from nfisam_ros.inference.smc.hamiltonian import Hamiltonian, HamiltonianState, adapted_step_size, mean_error
from nfisam_ros.inference.smc.jumps import Jumps, JumpTargets
from nfisam_ros.inference.smc.metric import Curvature, Metric, moving_chart
from nfisam_ros.inference.smc.report import MoveRecord
from nfisam_ros.inference.smc.resampling import effective_size, resample
from nfisam_ros.inference.smc.work import step_work
from nfisam_ros.inference.state.particles import Particles
from nfisam_ros.inference.state.root import Root

_MOST_TRAJECTORIES = 4
"""This bounds the cost of a move whose trajectories are mostly rejected. The step size adapts meanwhile."""
_ENOUGH_MOVED = 0.6
"""Once this share of the particles has moved, few of the copies that resampling made are left."""
_SHARD_PARTICLES, _SHARD_NUMBERS = 500, 35_000
"""A shard holds at least this much. With less, its thread mostly waits for the GIL."""


def rejuvenate(root: Root, rng: Generator, entering: Sequence[Factor] = (), power: float = 1.0) -> MoveRecord:
    """Resample the root, then move it under its factors times the entering ones to the power.

    The particles move in shards, each with a generator of its own, so the result does not depend on the threads.
    """
    size_before = effective_size(root.log_weights)
    resampled = resample(root, rng)
    mover, particles = _Mover(resampled, entering, power), resampled.particles
    count = max(min(particles.count // _SHARD_PARTICLES, particles.array.size // _SHARD_NUMBERS), 1)
    seeds = rng.integers(2**63, size=count)

    def jump(index: int) -> tuple[_Shard, Curvature]:
        return mover.jump(particles.array[:, index::count].copy(), Generator(np.random.SFC64(seeds[index])))

    shards, curvatures = zip(*in_parallel(jump, range(count)), strict=True)
    metric = Metric.of(curvatures)
    arrays, step_sizes, acceptances = zip(*in_parallel(lambda shard: mover.glide(shard, metric), shards), strict=True)
    root.particles, root.log_weights = particles.holding(np.hstack(arrays)), np.zeros(particles.count)
    root.step_size = float(np.mean(step_sizes))
    return MoveRecord(size_before, float(np.mean(acceptances)), mover.work_done())


def pooled(root: Root, count: int, rng: Generator, moves: int = 1) -> Particles:
    """Gather at least `count` samples: an unweighted root's particles, then the same after every so many moves."""
    arrays = [root.particles.array]
    while len(arrays) * root.particles.count < count:
        for _ in range(moves):
            rejuvenate(root, rng)
        arrays.append(root.particles.array)
    return root.particles.holding(np.hstack(arrays))


@dataclass(frozen=True, eq=False)
class _Shard:
    state: HamiltonianState
    rng: Generator


class _Mover:
    """What all shards of one move share: the target density, the chart, and the variables that need jumps."""

    def __init__(self, root: Root, entering: Sequence[Factor], power: float) -> None:
        rows = root.particles.rows

        self._densities: dict[tuple[Variable, ...], Density] = {}

        def density_of(*variables: Variable) -> Density:
            if variables not in self._densities:
                own = Density([f for f in entering if not set(variables).isdisjoint(f.variables)], rows)
                # Shards on two threads may both come here, and must count their work on the same one.
                self._densities.setdefault(variables, Density(root.touching(variables), rows).times(own, power))
            return self._densities[variables]

        self.root, self.is_tempered = root, bool(entering)
        self.target = Density(root.factors, rows).times(Density(entering, rows), power)
        self.chart, self.odometry = moving_chart(root)
        self.hamiltonian = Hamiltonian(self.chart, self.target)
        self.jump_targets = JumpTargets.of(root, [*root.factors, *entering], density_of)

    def work_done(self) -> float:
        count, rows = self.root.particles.count, len(self.root.particles.array)
        steps = step_work(rows) * self.target.evaluations(count)
        return steps + sum(
            density.work * density.evaluations(count) for density in [self.target, *self._densities.values()]
        )

    def jump(self, world: Array, rng: Generator) -> tuple[_Shard, Curvature]:
        """Let (rows, count) particles jump between modes, and measure the curvature where they land."""
        jumps = self._jumps(world, rng)
        jumps.sweep()
        jumps.mirror_map(self.chart, self.odometry, self.target)
        state = self.hamiltonian.start(jumps.particles.array)
        return _Shard(state, rng), Curvature(self.chart, self.odometry, state.local, state.gradient)

    def glide(self, shard: _Shard, metric: Metric) -> tuple[Array, float, float]:
        """Run Hamiltonian trajectories. Return the (rows, count) particles, the next step size and the acceptance."""
        state, step_size, acceptances = shard.state, self.root.step_size, []
        moved = np.zeros(len(state.log_density), bool)
        for trajectory in range(_MOST_TRAJECTORIES):
            state, accepted = self.hamiltonian.step(state, metric, step_size, shard.rng)
            acceptances.append(accepted.mean())
            step_size = adapted_step_size(step_size, acceptances[-1])
            moved |= accepted
            if self.jump_targets.any and trajectory == 0:
                jumps = self._jumps(self.chart.to_world(state.local), shard.rng)
                jumps.sweep(only_open=True)
                state = self.hamiltonian.start(jumps.particles.array)
            elif moved.mean() > _ENOUGH_MOVED:
                if self.jump_targets.any or self.jump_targets.mixtures or self.is_tempered:
                    break
                # A single mode is done once its mean is off by no more than chance, and that error can be taken out.
                if (error := mean_error(state)) is not None:
                    state = replace(state, local=state.local - error[:, None])
                    break
        return self.chart.to_world(state.local), step_size, float(np.mean(acceptances))

    def _jumps(self, world: Array, rng: Generator) -> Jumps:
        return Jumps(self.root, self.root.particles.holding(world), self.jump_targets, rng)
