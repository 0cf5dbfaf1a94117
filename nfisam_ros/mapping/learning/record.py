"""The stretch of input that the noise is learned from, and solving the start of a run again with what was learned."""

from collections.abc import Collection, Mapping
from dataclasses import dataclass, field, replace

import numpy as np

from nfisam_ros.frontend.backlog import Backlog, Keyframe
from nfisam_ros.frontend.chain import Chain, FactorBuilder
from nfisam_ros.frontend.latents import learns
from nfisam_ros.frontend.noise import Noise
from nfisam_ros.frontend.roster import KnownBeacon, beacon_variable
from nfisam_ros.graph.measurement import Factor
from nfisam_ros.graph.roles import odometry_ends
from nfisam_ros.graph.variables import Array, Pose, Scalar, Variable
from nfisam_ros.inference.solver import Solver
from nfisam_ros.inference.state.beacons import BeaconState
from nfisam_ros.inference.trajectory import point_estimate
from nfisam_ros.mapping.learning.pooling import pooling_factors
from nfisam_ros.mapping.learning.shadows import find_shadows
from nfisam_ros.mapping.learning.variance_components import learn_noise
from nfisam_ros.settings import Settings

_FIRST_ROUND = 8
"""Poses. Each later round waits for twice as many, so all of them cost about twice the last."""
_LAST_REVISION = 128
"""Poses. The first round from here on is the last to revise: a longer start would take seconds, and gain little."""
_FIRST_POOLING = 64
"""Poses. Pooling cannot be undone, so it waits until the noise is known."""
_LATER_STRETCH = 128
"""Poses between the rounds after that, which only change the factors to come."""
_WORTH_REVISING, _TOO_NARROW = 1.2, 2.0
"""As factors of a variance. What was decided under a noise that was much too narrow is decided again."""
_BELIEVED_SIGMAS, _MISLEADING_SHADOWS = 2.0, 3
"""So is what was decided while so many shadowed ranges seemed to fit that well."""
_NOISES = frozenset(
    [
        *("range.sigma", "range.correlation", "range.outlier_probability"),
        *("odometry.translation_noise", "odometry.rotation_noise", "odometry.height_noise"),
    ]
)
POSES_A_STEP = 5
"""In longer steps, the heading would often be too uncertain for least squares before the ranges come in."""


@dataclass(frozen=True)
class Record:
    """The batches that followed a chain. They are the whole run if that chain is empty."""

    start: Chain = field(default_factory=Chain)
    batches: tuple[Backlog, ...] = ()
    detached: frozenset[Keyframe] = frozenset()
    """These keyframes began a new stretch of path."""
    due: int = _FIRST_ROUND
    """The length of the chain at the next round."""

    @classmethod
    def after(cls, chain: Chain, poses: int = _LATER_STRETCH) -> "Record":
        return cls(chain, due=chain.length + poses) if chain.length else cls()

    def plus(self, batch: Backlog, detached: frozenset[Keyframe]) -> "Record":
        return replace(self, batches=(*self.batches, batch), detached=self.detached | detached)

    def climbing(self, batch: Backlog) -> Backlog:
        """The batch as if it had been known from the first pose that the robot would climb."""
        keyframes = [each if each in self.detached else replace(each, has_climbed=True) for each in batch.keyframes]
        return Backlog(keyframes, batch.ranges)


@dataclass(frozen=True)
class Solution:
    """The solver, with what it has been given and what has been learned."""

    solver: Solver
    chain: Chain
    noise: Noise
    record: Record
    tilts: Mapping[Pose, tuple[float, float]] = field(default_factory=dict)
    """Of the poses that have just been given an altitude."""

    def copy(self) -> "Solution":
        return replace(self, solver=self.solver.copy())

    def disowning(self, beacon_ids: Collection[str]) -> "Solution":
        disowned = self.chain.rejected_entries.union(beacon_ids)
        record = replace(self.record, start=replace(self.record.start, rejected_entries=disowned))
        return replace(self, chain=replace(self.chain, rejected_entries=disowned), record=record)

    def without(self, beacon_ids: Collection[str]) -> "Solution":
        """A copy in which these beacons are not on the map, and begin anew if they are heard."""
        chain, solver = self.chain, self.solver.copy()
        if not (gone := [each for each in beacon_ids if each in chain.mountings]):
            return self
        variables = {v for each in gone for v in (beacon_variable(each), *chain.mountings[each].variables)}
        solver.retire(variables)
        mountings = {each: own for each, own in chain.mountings.items() if each not in gone}
        given = {each: own for each, own in chain.given.items() if each not in gone}
        chain = replace(chain, mountings=mountings, given=given, with_prior=chain.with_prior - variables)
        # The record's ranges would be taken for the new beacons', so it ends here.
        record = Record.after(chain, min(max(chain.length, _FIRST_ROUND), _LATER_STRETCH))
        return replace(self, solver=solver, chain=chain, record=record)


@dataclass(frozen=True)
class Learner:
    settings: Settings
    listed: Mapping[str, KnownBeacon]
    drift: Mapping[Scalar, float]

    def before_batch(self, solution: Solution, batch: Backlog, white_variance: float) -> tuple[Solution, Backlog]:
        """Hold a round of learning if one is due. Nothing that is given is changed."""
        record, chain, is_whole = solution.record, solution.chain, self.is_whole(solution)
        if is_whole and chain.first_altitude is None and any(keyframe.has_climbed for keyframe in batch.keyframes):
            record = replace(record, batches=tuple(map(record.climbing, record.batches)))
            builder = self._replayed(record, solution.noise)
            return _solved_again(replace(solution, record=record), builder), record.climbing(batch)
        if chain.length < record.due:
            return solution, batch
        if learns(self.settings) and not _NOISES.isdisjoint(self.settings.learned):
            solution = self._round(solution, white_variance, is_whole)
        if chain.length >= _FIRST_POOLING and solution.solver.posterior.root.is_gaussian:
            solution = _pooled(solution)
        return self.until_next_round(solution), batch

    def until_next_round(self, solution: Solution) -> Solution:
        chain, lag = solution.chain, self.settings.solver.lag_poses
        if self.is_whole(solution) and chain.length < _LAST_REVISION:
            return replace(solution, record=replace(solution.record, due=max(2 * chain.length, _FIRST_ROUND)))
        return replace(solution, record=Record.after(chain, min(_LATER_STRETCH, lag or _LATER_STRETCH)))

    def is_whole(self, solution: Solution) -> bool:
        """Whether the record and the solver both still hold the run from its first pose."""
        return not solution.record.start.length and solution.chain.length <= (self.settings.solver.lag_poses or np.inf)

    def _round(self, solution: Solution, white_variance: float, may_revise: bool) -> Solution:
        before, posterior = solution.noise, solution.solver.posterior
        old, point = self._replayed(solution.record, before), point_estimate(posterior)
        shadows = find_shadows(old.range_terms, point)
        noise = replace(before, white_variance=white_variance, shadowed=frozenset(shadows))
        solution = replace(solution, noise=learn_noise(replace(old, noise=noise), point))
        if not may_revise:
            return solution
        new, solver = self._replayed(solution.record, solution.noise), solution.solver.copy()
        changes = _variances(new) / _variances(old)
        believed = sum(sigmas < _BELIEVED_SIGMAS for placed, sigmas in shadows.items() if placed not in before.shadowed)
        was_misled = changes.max() > _TOO_NARROW or believed >= _MISLEADING_SHADOWS
        if not was_misled and np.abs(np.log(changes)).max() < np.log(_WORTH_REVISING):
            return solution
        has_decided, is_short = (
            BeaconState.SETTLED in posterior.beacon_states.values(),
            new.chain.length < _LAST_REVISION,
        )
        if not (was_misled and has_decided and is_short) and solver.revise(new.factors):
            return replace(solution, solver=solver)
        return _solved_again(solution, new) if is_short else solution

    def _replayed(self, record: Record, noise: Noise) -> FactorBuilder:
        builder = FactorBuilder(record.start, self.settings, self.listed, noise, self.drift)
        for batch in record.batches:
            builder.add(batch, record.detached.__contains__)
        return builder


def _pooled(solution: Solution) -> Solution:
    factors, chain = pooling_factors(solution.chain, solution.solver.posterior)
    if not factors:
        return solution
    solver = solution.solver.copy()
    solver.update(factors)
    return replace(solution, solver=solver, chain=chain)


def _solved_again(solution: Solution, builder: FactorBuilder) -> Solution:
    solver, poses, step = Solver(solution.solver.settings), set[Variable](), list[Factor]()
    solver.device = solution.solver.device  # After a failure that is the CPU, whatever the settings say.
    solver.may_repair = solution.solver.may_repair
    for factor in builder.factors:
        if (ends := odometry_ends(factor)) and len(poses := poses | {ends[1]}) > POSES_A_STEP:
            solver.update(step)
            poses, step = {ends[1]}, []
        step.append(factor)
    solver.update(step)
    return replace(solution, solver=solver, chain=builder.chain, tilts=builder.tilts)


def _variances(builder: FactorBuilder) -> Array:
    """The typical range's, and those of odometry."""
    ranges = [terms.factor.sigma**2 for terms in builder.range_terms]
    return np.array([np.median(ranges or [1.0]), *builder.noise.odometry_factors(builder.settings)])
