"""The exact posterior of a small graph after each pose, by brute force: sequential Monte Carlo on all of it.

It shares only the factors' own densities with the solver: no flow, no tree, no gradient. The result is the file that
`nfisam evaluate --reference` reads.
"""

import argparse
from collections.abc import Iterator, Sequence
from itertools import chain
from pathlib import Path

import numpy as np
from scipy.optimize import brentq
from scipy.special import softmax

from nfisam_ros.errors import InputError
from nfisam_ros.graph import se2
from nfisam_ros.graph.factors import Prior, RelativePose
from nfisam_ros.graph.measurement import Factor
from nfisam_ros.graph.variables import Array, Beacon, Pose, Scalar, Variable
from nfisam_ros.io.graphs import Graph, read_graph

PARTICLES, SAMPLES = 20_000, 1000
_KEPT_SHARE = 0.5
"""Of the effective sample size, in one stage of tempering."""
_SWEEPS = 2
_STRIDES = 1.0, 0.3, 0.05
"""Of the difference between two other particles. A whole one leads from mode to mode."""

Values = dict[Variable, Array]


class BruteForce:
    """For one robot whose poses are each drawn from a prior or from odometry. A scalar needs a prior."""

    def __init__(self, count: int, seed: int) -> None:
        self.values: Values = {}
        self._count, self._rng = count, np.random.default_rng(seed)
        self._drawn_by: dict[Variable, Factor] = {}
        self._powers: dict[Factor, float] = {}
        """Every factor that did not draw a pose, with the power to which it has been tempered in."""

    def add(self, factors: Sequence[Factor]) -> None:
        for factor in sorted(factors, key=lambda each: not isinstance(each, Prior | RelativePose)):
            missing = [variable for variable in factor.variables if variable not in self.values]
            if not missing:
                self._temper(factor)
                continue
            new, is_pose = missing[0], isinstance(missing[0], Pose)
            can_draw = len(missing) == 1 and (not is_pose or isinstance(factor, RelativePose) or not self._drawn_by)
            if not can_draw or (drawn := factor.sample(new, self.values, self._count, self._rng)) is None:
                raise InputError(f"brute force cannot begin {new} from a {type(factor).__name__}")
            if isinstance(new, Beacon) and any(isinstance(variable, Scalar) for variable in factor.variables):
                self._begin_broadly(new, drawn, factor)
                continue
            self.values[new] = drawn
            if is_pose:
                self._drawn_by[new] = factor
            else:
                self._powers[factor] = 1.0

    def sample(self, count: int) -> Values:
        rows = self._rng.permutation(self._count)[:count]
        return {variable: values[rows] for variable, values in self.values.items()}

    def _begin_broadly(self, beacon: Beacon, ring: Array, factor: Factor) -> None:
        """A ring's mass depends on its height and offset, which a draw ignores. So a prior begins it, and then goes."""
        broad = Prior(beacon, ring.mean(0), ring.var(0).sum() * np.eye(2))
        self.values[beacon] = broad.sample(beacon, {}, self._count, self._rng)
        self._powers[broad] = 1.0
        self._temper(factor)
        self._temper(broad, goal=0.0)
        del self._powers[broad]

    def _temper(self, factor: Factor, goal: float = 1.0) -> None:
        self._powers.setdefault(factor, 0.0)
        while abs(left := goal - self._powers[factor]) > 1e-12:
            terms = factor.log_density(self.values)
            step = left if _spare_share(left, terms) >= 0 else brentq(_spare_share, 0, left, args=(terms,))
            self._powers[factor] += step
            edges = np.cumsum(softmax(step * terms))[:-1]
            rows = np.searchsorted(edges, (np.arange(self._count) + self._rng.random()) / self._count)
            self.values = {variable: values[rows] for variable, values in self.values.items()}
            log_densities = {each: each.log_density(self.values) for each in self._powers}
            for _ in range(_SWEEPS):
                for proposal in chain(self._path_proposals(), self._beacon_proposals()):
                    self._try(proposal, log_densities)

    def _path_proposals(self) -> Iterator[Values]:
        """Each is reversible under the odometry alone, so only the other factors decide on it."""
        rng, poses = self._rng, list(self._drawn_by)
        observers = {beacon: self._neighbours(beacon, Pose) for beacon in self.values if isinstance(beacon, Beacon)}
        for at, pose in enumerate(poses):
            redrawn = self._drawn_by[pose].sample(pose, self.values, self._count, rng)
            shift = se2.compose(redrawn, se2.inverse(self.values[pose]))
            moved = {later: se2.compose(shift, self.values[later]) for later in poses[at:]}
            # The more of a beacon's observers move, the likelier it is to go with them.
            carried = [b for b, own in observers.items() if rng.random() * len(own) < len(moved.keys() & own)]
            yield moved | {beacon: se2.to_world(shift, self.values[beacon]) for beacon in carried}

    def _beacon_proposals(self) -> Iterator[Values]:
        """Each is as likely as its reverse, and keeps volumes."""
        for beacon in [variable for variable in self.values if isinstance(variable, Beacon)]:
            observers, scalars = (
                self._neighbours(beacon, Pose) or list(self._drawn_by),
                self._neighbours(beacon, Scalar),
            )
            for stride in _STRIDES:
                yield self._stridden({each: self.values[each] for each in (beacon, *scalars)}, stride)
                if scalars:
                    yield self._stridden_round(beacon, scalars, self._any_place(observers), stride)
            for spread in (np.pi, 0.1):
                centre, angles = self._any_place(observers), self._rng.normal(0, spread, self._count)
                yield {beacon: centre + se2.rotate(angles, self.values[beacon] - centre)}
            start = self._any_place(observers)
            heading = np.angle((self._any_place(observers) - start) @ [1, 1j])
            mirrored = start + se2.rotate(2 * heading, (self.values[beacon] - start) * [1, -1])
            # If all particles crossed at once, equal images would swap their weights and never even them out.
            yield {beacon: np.where(self._rng.random((self._count, 1)) < 0.5, mirrored, self.values[beacon])}

    def _stridden(self, values: Values, stride: float) -> Values:
        first, second = (self._rng.permutation(self._count) for _ in range(2))
        return {variable: each + stride * (each[first] - each[second]) for variable, each in values.items()}

    def _stridden_round(self, beacon: Beacon, scalars: list[Variable], centre: Array, stride: float) -> Values:
        """A stride in the squared radius, which trades linearly with a squared height and keeps areas."""
        own, arm = {scalar: self.values[scalar] for scalar in scalars}, self.values[beacon] - centre
        square = np.square(arm).sum(1, keepdims=True)
        moved = self._stridden(own | {beacon: square}, stride)
        is_real = moved[beacon] > 0
        moved[beacon] = centre + arm * np.sqrt(np.abs(moved[beacon]) / square)
        return {variable: np.where(is_real, new, self.values[variable]) for variable, new in moved.items()}

    def _neighbours(self, beacon: Beacon, kind: type[Variable]) -> list[Variable]:
        linked = (variable for factor in self._powers if beacon in factor.variables for variable in factor.variables)
        return [variable for variable in dict.fromkeys(linked) if isinstance(variable, kind)]

    def _any_place(self, poses: list[Variable]) -> Array:
        return self.values[poses[self._rng.integers(len(poses))]][:, :2]

    def _try(self, proposal: Values, log_densities: dict[Factor, Array]) -> None:
        """Take the proposal by Metropolis's rule, and keep the log-densities in step."""
        proposed = self.values | proposal
        after = {f: f.log_density(proposed) for f in self._powers if not proposal.keys().isdisjoint(f.variables)}
        gain = sum(self._powers[factor] * (new - log_densities[factor]) for factor, new in after.items())
        is_taken = np.log(self._rng.random(self._count)) < gain
        log_densities |= {factor: np.where(is_taken, new, log_densities[factor]) for factor, new in after.items()}
        self.values |= {v: np.where(is_taken[:, None], new, self.values[v]) for v, new in proposal.items()}


def write_exact(graph: Graph, path: Path, particles: int = PARTICLES, seed: int = 0) -> None:
    sampler, arrays = BruteForce(particles, seed), {}
    for step, factors in enumerate(graph.steps(1)):
        sampler.add(factors)
        arrays |= {f"{step}/{variable}": values for variable, values in sampler.sample(SAMPLES).items()}
    path.parent.mkdir(parents=True, exist_ok=True)
    np.savez(path, **arrays)


def _spare_share(step: float, terms: Array) -> float:
    return float(1 / np.square(softmax(step * terms)).sum() / len(terms) - _KEPT_SHARE)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("graph", type=Path)
    parser.add_argument("--out", type=Path, required=True, metavar="FILE.npz")
    parser.add_argument("--particles", type=int, default=PARTICLES)
    parser.add_argument("--seed", type=int, default=0)
    args = parser.parse_args()
    try:
        write_exact(read_graph(args.graph), args.out, args.particles, args.seed)
    except InputError as error:
        parser.exit(2, f"error: {error}\n")


if __name__ == "__main__":
    main()
