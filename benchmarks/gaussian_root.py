"""The Gaussian root and its leaves, which the node runs, against exact samples: part `gaussian` of compare.py."""

import hashlib
import sys
from collections import Counter, defaultdict
from dataclasses import dataclass
from pathlib import Path
from typing import NamedTuple

import numpy as np
from exact import SAMPLES, BruteForce

from nfisam_ros import Beacon, Factor, Pose, Prior, Range, RelativePose, Scalar, Settings, Solver
from nfisam_ros.evaluation.metrics import Named, energy_gap, mmd
from nfisam_ros.evaluation.scoring import read_steps
from nfisam_ros.graph import se2
from nfisam_ros.graph.mounting import HalfNormalPrior, Mounting
from nfisam_ros.graph.variables import Array, SquaredHeight, Variable
from nfisam_ros.inference.modes import find_modes
from nfisam_ros.io.graphs import Graph

PARTICLES = 6000
"""With so many, two exact runs differ by little more than two sets of 1,000 samples must."""
_SCORED_EVERY = 4
"""Poses. Neighbouring steps would say the same, and each score takes time."""
_POINT_RADIUS = 1.5
"""Metres, RMS. One mode that is wider than this is an arc."""
_ROUTE = [[1.5, 0, 0.3]] * 7 + [[1.5, 0, 0]] * 16 + [[1.5, 0, -0.3]] * 8
_BEACONS = {
    "L0": (3, (1, 7), range(0, 32, 2)),
    "L1": (16, (0, -6), range(9, 32, 2)),
    "L2": (14, (4, 5), (13, 14, 15)),
    "L3": (17, (-3, 8), (17,)),
}
"""A pose, the beacon's place as seen from there, and the poses that hear it. The first bend makes L0 a point. L1 has a
mirror image until the second bend, L2 stays two arcs, and L3 a ring."""
_HEIGHT_SIGMA, _OFFSET_SIGMA = 3.0, 0.3
"""Metres: the priors that the node would choose for such ranges."""


@dataclass(frozen=True)
class Scene:
    """A bend, a straight and a bend, among four beacons."""

    yaw_sigma: float = 0.005
    range_sigma: float = 0.1
    has_mountings: bool = False

    def graph(self, seed: int) -> Graph:
        rng, sigmas = np.random.default_rng(seed), np.array([0.025, 0.025, self.yaw_sigma])
        poses = [Pose(f"X{index}") for index in range(len(_ROUTE) + 1)]
        truth: dict[Variable, Array] = {poses[0]: np.zeros(3)}
        factors: list[Factor] = [Prior(poses[0], np.zeros(3), np.diag([1e-4, 1e-4, 1e-6]))]
        for first, second, motion in zip(poses, poses[1:], np.array(_ROUTE), strict=False):
            truth[second] = se2.compose(truth[first], motion)
            measured = se2.compose(motion, se2.exp(rng.normal(0, sigmas)))
            factors.append(RelativePose(first, second, measured, np.diag(sigmas**2)))
        for name, (near, place, observers) in _BEACONS.items():
            beacon, mounting = Beacon(name), Mounting()
            truth[beacon] = se2.to_world(truth[poses[near]], np.array(place, float))
            if self.has_mountings:
                mounting = Mounting(SquaredHeight(f"squared_height_{name}"), Scalar(f"offset_{name}"))
                priors = [
                    HalfNormalPrior(mounting.height, [0], [[_HEIGHT_SIGMA**4]]),
                    Prior(mounting.offset, [0], [[_OFFSET_SIGMA**2]]),
                ]
                truth |= {prior.variable: prior.sample(prior.variable, {}, 1, rng)[0] for prior in priors}
                factors += priors
            square, offset = [truth[variable][0] for variable in mounting.variables] or (0.0, 0.0)
            for pose in (poses[index] for index in observers):
                slant = np.sqrt(np.square(truth[beacon] - truth[pose][:2]).sum() + square)
                reading = rng.normal(slant - offset, self.range_sigma)
                factors.append(Range(pose, beacon, reading, self.range_sigma, mountings=[mounting]))
        return Graph(factors, truth)


SCENES = {
    "level": Scene(),
    "drifty": Scene(yaw_sigma=0.02, range_sigma=0.3),
    "heights": Scene(has_mountings=True),
}


class Drawn(NamedTuple):
    clouds: Named
    """What the node would publish."""
    joint: Named


Steps = dict[int, Drawn]
"""By the number of poses."""


def exact_run(graph: Graph, cache: Path, seed: int) -> Steps:
    """Made once and then kept. The factors' densities at the truth name the file, as .fg cannot hold a mounting."""
    truth = {variable: value[None] for variable, value in graph.truth.items()}
    mark = " ".join(f"{factor.log_density(truth)[0]:.4f}" for factor in graph.factors)
    path = cache / f"{hashlib.sha256(mark.encode()).hexdigest()[:16]}_{PARTICLES}_{seed}.npz"
    if not path.is_file():
        print(f"sampling an exact posterior into {path}, once", file=sys.stderr)
        sampler, arrays = BruteForce(PARTICLES, seed), {}
        for poses, factors in enumerate(_steps(graph), 1):
            sampler.add(factors)
            if poses % _SCORED_EVERY == 0:
                arrays |= {f"{poses}/{variable}": values for variable, values in sampler.sample(SAMPLES).items()}
        cache.mkdir(parents=True, exist_ok=True)
        np.savez(path, **arrays)
    return {_SCORED_EVERY * at: Drawn(samples, samples) for at, samples in enumerate(read_steps(path), 1)}


def solver_steps(graph: Graph, settings: Settings) -> Steps:
    """Only the steps after which the report says that the root is Gaussian."""
    solver, steps = Solver(settings), {}
    for poses, factors in enumerate(_steps(graph), 1):
        posterior = solver.update(factors)
        if poses % _SCORED_EVERY == 0 and not posterior.report.not_gaussian:
            steps[poses] = Drawn(posterior.recent, posterior.sample(SAMPLES, seed=settings.seed))
    return steps


def scores(graph: Graph, steps: Steps, exact: Steps) -> dict[str, list[float]]:
    """Each kind of variable has a figure of its own, since a mean over all would be mostly that of the poses."""
    figures = defaultdict(list)
    for poses, (clouds, joint) in steps.items():
        theirs = exact[poses].joint
        heard = Counter(f.targets[0] for f in graph.factors if isinstance(f, Range) and f.observer in theirs)
        kinds = {graph.poses[poses - 1]: "the newest pose"}
        for variable in (variable for variable in graph.variables if variable in theirs):
            if isinstance(variable, Beacon):
                kinds[variable] = "rings" if heard[variable] == 1 else _shape(theirs[variable])
            elif isinstance(variable, Scalar):
                kinds[variable] = "squared heights" if isinstance(variable, SquaredHeight) else "offsets"
        for variable, kind in kinds.items():
            figures[f"MMD of {kind}"].append(mmd(clouds[variable][:, :2], theirs[variable][:, :2]))
        figures["energy gap"].append(energy_gap(graph.factors, joint, theirs))
    return defaultdict(list, sorted(figures.items()))


def _shape(cloud: Array) -> str:
    is_point = len(find_modes(cloud)) == 1 and cloud.var(0).sum() < _POINT_RADIUS**2
    return "points" if is_point else "mirror images and arcs"


def _steps(graph: Graph) -> list[list[Factor]]:
    """One for each pose. A mounting's priors come with its beacon's first range, as they do in the node."""
    priors = {f.variable: f for f in graph.factors if isinstance(f, Prior) and isinstance(f.variable, Scalar)}
    steps = [[factor for factor in factors if factor not in priors.values()] for factors in graph.steps(1)]
    return [[*(priors.pop(v) for f in factors for v in f.variables if v in priors), *factors] for factors in steps]
