"""The exact posterior of a small graph after each pose, by brute force: sequential Monte Carlo on all of it.

It shares only the factors' own densities with the solver: no flow, no tree, no gradient. The result is the file that
`nfisam evaluate --reference` reads.
"""

import argparse
from collections.abc import Iterator, Sequence
from pathlib import Path

import numpy as np
from scipy.optimize import brentq
from scipy.special import softmax

from nfisam_ros.errors import InputError
from nfisam_ros.graph import se2
from nfisam_ros.graph.factors import Prior, RelativePose
from nfisam_ros.graph.measurement import Factor
from nfisam_ros.graph.variables import Array, Beacon, Pose, Variable
from nfisam_ros.io.graphs import Graph, read_graph

PARTICLES, SAMPLES = 20_000, 1000
_KEPT_SHARE = 0.5
"""Of the effective sample size, in one stage of tempering."""
_SWEEPS = 2
_STRIDES = 1.0, 0.3, 0.05
"""Of the difference between two other particles. A whole one leads from mode to mode."""

Values = dict[Variable, Array]


class BruteForce:
    """For one robot whose poses are each drawn from a prior or from odometry."""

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
            self.values[new] = drawn
            if is_pose:
                self._drawn_by[new] = factor
            else:
                self._powers[factor] = 1.0

    def sample(self, count: int) -> Values:
        rows = self._rng.permutation(self._count)[:count]
        return {variable: values[rows] for variable, values in self.values.items()}

    def _temper(self, factor: Factor) -> None:
        self._powers[factor] = 0.0
        while (left := 1 - self._powers[factor]) > 1e-12:
            terms = factor.log_density(self.values)
            step = left if _spare_share(left, terms) >= 0 else brentq(_spare_share, 0, left, args=(terms,))
            self._powers[factor] += step
            edges = np.cumsum(softmax(step * terms))[:-1]
            rows = np.searchsorted(edges, (np.arange(self._count) + self._rng.random()) / self._count)
            self.values = {variable: values[rows] for variable, values in self.values.items()}
            for _ in range(_SWEEPS):
                for proposal in self._proposals():
                    self._try(proposal)

    def _proposals(self) -> Iterator[Values]:
        """Each is reversible under the odometry alone, so only the other factors decide on it."""
        rng, count, poses = self._rng, self._count, list(self._drawn_by)
        beacons = [variable for variable in self.values if isinstance(variable, Beacon)]
        for at, pose in enumerate(poses):
            redrawn = self._drawn_by[pose].sample(pose, self.values, count, rng)
            shift = se2.compose(redrawn, se2.inverse(self.values[pose]))
            carried = {beacon: se2.to_world(shift, self.values[beacon]) for beacon in beacons if rng.random() < 0.5}
            yield {later: se2.compose(shift, self.values[later]) for later in poses[at:]} | carried
        for beacon in beacons:
            for stride in _STRIDES:
                first, second = (self.values[beacon][rng.permutation(count)] for _ in range(2))
                yield {beacon: self.values[beacon] + stride * (first - second)}
            for spread in (np.pi, 0.1):
                centre = self.values[poses[rng.integers(len(poses))]][:, :2]
                yield {beacon: centre + se2.rotate(rng.normal(0, spread, count), self.values[beacon] - centre)}

    def _try(self, proposal: Values) -> None:
        proposed, gain = self.values | proposal, np.zeros(self._count)
        for factor, power in self._powers.items():
            if not proposal.keys().isdisjoint(factor.variables):
                gain += power * (factor.log_density(proposed) - factor.log_density(self.values))
        is_taken = (np.log(self._rng.random(self._count)) < gain)[:, None]
        self.values |= {variable: np.where(is_taken, new, self.values[variable]) for variable, new in proposal.items()}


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
