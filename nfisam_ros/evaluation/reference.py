"""Runs a reference solver over a graph, to the same results as `nfisam solve` gives."""

import time
from collections.abc import Callable, Iterable
from importlib.util import find_spec
from typing import Protocol

from scipy.special import logsumexp, softmax

from nfisam_ros.errors import InputError
from nfisam_ros.evaluation.patient import FACTORIZATION, Patient
from nfisam_ros.graph.measurement import Factor
from nfisam_ros.graph.ranges import Range
from nfisam_ros.graph.variables import Samples
from nfisam_ros.io.graphs import Graph
from nfisam_ros.io.results import Association, Run


class ReferenceSolver(Protocol):
    def update(self, factors: Iterable[Factor]) -> None: ...

    def sample(self, count: int) -> Samples: ...


def reference_solver(name: str, seed: int = 0, live_points: int = 1000) -> ReferenceSolver:
    """`nested`, `isam2` or `patient`. Each needs a package that is an optional extra."""
    package = "dynesty" if name == "nested" else "gtsam"
    if find_spec(package) is None:
        raise InputError(f"the {name} solver needs an optional package: pip install {package}")
    if name == "nested":
        from nfisam_ros.evaluation.nested import NestedSampler

        return NestedSampler(seed, live_points)
    from nfisam_ros.evaluation.isam2 import Isam2

    return Patient(Isam2(seed, factorization=FACTORIZATION)) if name == "patient" else Isam2(seed)


def first_poses(graph: Graph, count: int) -> Graph:
    """The graph as it was when the robot had made `count` poses."""
    return Graph(next(graph.steps(count)), graph.truth, graph.stamps)


def solve_with(
    solver: ReferenceSolver,
    graph: Graph,
    poses_per_update: int = 1,
    count: int = 1000,
    on_samples: Callable[[int, Samples], None] | None = None,
) -> Run:
    """`on_samples` gets each update's index and samples. Without it only the last update is sampled."""
    steps = list(graph.steps(poses_per_update))
    update_seconds, posterior_seconds = [], 0.0
    for index, factors in enumerate(steps):
        began = time.perf_counter()
        solver.update(factors)
        update_seconds.append(time.perf_counter() - began)
        if on_samples or index == len(steps) - 1:
            samples = solver.sample(count)
            posterior_seconds += time.perf_counter() - began - update_seconds[-1]
        if on_samples:
            on_samples(index, samples)
    if not samples:
        raise InputError("no variable could be placed: nothing that is connected to a prior determines one")
    used = [factor for factor in graph.factors if all(variable in samples for variable in factor.variables)]
    report = {
        "solve_seconds": sum(update_seconds) + posterior_seconds,
        "update_seconds": update_seconds,
        "posterior_seconds": posterior_seconds,
        "poses_per_update": poses_per_update,
        "dropped": {"unplaced_factor": unplaced} if (unplaced := len(graph.factors) - len(used)) else {},
    }
    stamps = {pose: graph.stamps.get(pose, float(at)) for at, pose in enumerate(graph.poses)}
    associations = [
        Association.of(factor, softmax(logsumexp(factor.log_terms(samples), 0), 0).mean(1))
        for factor in used
        if isinstance(factor, Range) and len(factor.targets) > 1
    ]
    return Run(samples, stamps, report, associations)
