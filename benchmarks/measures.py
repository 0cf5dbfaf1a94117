"""The single measurements of compare.py. Where settings are None, the solver is blind iSAM2."""

import multiprocessing
import re
import time
from itertools import takewhile
from pathlib import Path

import numpy as np

from nfisam_ros.errors import InputError
from nfisam_ros.evaluation.isam2 import Isam2
from nfisam_ros.evaluation.metrics import Named, credible_level, rmse
from nfisam_ros.evaluation.reference import solve_with
from nfisam_ros.evaluation.scoring import distances
from nfisam_ros.evaluation.simulator import World
from nfisam_ros.graph import se2
from nfisam_ros.graph.factors import Prior, RelativePose
from nfisam_ros.graph.ranges import Range
from nfisam_ros.graph.variables import Beacon
from nfisam_ros.inference.kernels.compilation import compile_kernels
from nfisam_ros.io.graphs import Graph
from nfisam_ros.offline import Step, solve
from nfisam_ros.settings import Settings

_LOST_SIGMAS = 5


def exact_scores(graph: Graph, exact: list[Named], settings: Settings | None) -> dict[str, float]:
    steps: list[Named] = []
    if settings:
        run = solve(graph, settings, 1, lambda step: steps.append(step.samples or {}), sample_steps=True)
    else:
        run = solve_with(Isam2(), graph, on_samples=lambda _, samples: steps.append(samples))
    return distances(steps, exact, graph) | {"seconds": run.report["solve_seconds"]}


def blind_isam2(graph: Graph, step: int, seed: int) -> tuple[float, float]:
    """The aligned RMSE, and the seconds inside GTSAM, at its default settings."""
    solver = Isam2(seed, relinearize_every=10)
    try:
        for factors in graph.steps(step):
            solver.update(factors)
    except InputError:
        return np.inf, np.nan
    return rmse(solver.estimate(), graph.truth), solver.gtsam_seconds


def coverage_levels(worlds: int, settings: Settings | None) -> dict[str, list[float]]:
    """The credible level of each true value. Runs are cut at 4 to 16 poses, so that rings and mirrors are scored."""
    levels: dict[str, list[float]] = {"beacons": [], "last pose": []}
    for seed in range(worlds):
        graph = World(path=("lawnmower", "random")[seed % 2], poses=4 + seed % 13, seed=seed).graph()
        run = solve(graph, settings, 1) if settings else solve_with(Isam2(seed), graph)
        beacons = [variable for variable in graph.variables if isinstance(variable, Beacon)]
        for kind, variables in (("beacons", beacons), ("last pose", graph.poses[-1:])):
            levels[kind] += [credible_level(run.samples[variable], graph.truth[variable]) for variable in variables]
    return levels


class Watch:
    """Looks at the beacons after each update."""

    def __init__(self, graph: Graph) -> None:
        self.mirror_weights: list[float] = []
        """The share of each beacon's samples left of the path, for as long as odometry reads exactly straight."""
        self.lost: set[str] = set()
        """The beacons that at some update had no sample within five range sigmas of the truth."""
        self.seconds = 0.0
        motions = [factor for factor in graph.factors if isinstance(factor, RelativePose)]
        straight = {motion.second for motion in takewhile(lambda motion: not motion.measured[1:].any(), motions)}
        self._truth, self._turned = graph.truth, set(graph.poses[1:]) - straight
        self._start = next(factor.mean for factor in next(graph.steps()) if isinstance(factor, Prior))
        self._near = _LOST_SIGMAS * max(factor.sigma for factor in graph.factors if isinstance(factor, Range))

    def __call__(self, step: Step) -> None:
        began, recent = time.perf_counter(), step.posterior.recent
        for beacon in (variable for variable in recent if isinstance(variable, Beacon)):
            if len(self._start) == 3 and self._turned.isdisjoint(recent):
                self.mirror_weights.append(float(np.mean(se2.to_local(self._start, recent[beacon])[:, 1] > 0)))
            if np.hypot(*(recent[beacon] - self._truth[beacon]).T).min() > self._near:
                self.lost.add(beacon)
        self.seconds += time.perf_counter() - began


def peak_memory(graph: Graph, settings: Settings) -> tuple[float, float, float]:
    """Resident MB of a fresh process: after the imports, with the kernels loaded, and at the peak of a solve."""
    # So that the other process finds them cached, as every run but a user's first does.
    compile_kernels()
    with multiprocessing.get_context("spawn").Pool(1) as pool:
        return pool.apply(_memory_of_solve, (graph, settings))


def _memory_of_solve(graph: Graph, settings: Settings) -> tuple[float, float, float]:
    imports = _megabytes("VmRSS")
    compile_kernels()
    kernels = _megabytes("VmRSS")
    solve(graph, settings)
    return imports, kernels, _megabytes("VmHWM")


def _megabytes(field: str) -> float:
    """From /proc, since getrusage's peak starts at the parent's."""
    (kibibytes,) = re.findall(rf"{field}:\s*(\d+)", Path("/proc/self/status").read_text())
    return int(kibibytes) * 1024 / 1e6
