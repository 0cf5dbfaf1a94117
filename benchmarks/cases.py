"""The graphs that compare.py solves, and the exact posteriors of the small ones."""

import hashlib
import sys
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property, partial
from pathlib import Path

from nfisam_ros.errors import InputError
from nfisam_ros.evaluation.metrics import Named
from nfisam_ros.evaluation.plaza import plaza_graph
from nfisam_ros.evaluation.reference import reference_solver, solve_with
from nfisam_ros.evaluation.scoring import read_steps
from nfisam_ros.evaluation.simulator import SITES, WORLDS, World
from nfisam_ros.graph.variables import Beacon
from nfisam_ros.io.fg import factor_line
from nfisam_ros.io.graphs import GRAPH_FORMATS, Graph, read_graph
from nfisam_ros.io.results import run_folder, write_step

_SMALL = World(columns=3, rows=2, poses=5, beacons=2, margin=30, ranges_per_pose=2, ambiguous=0)
_SITE_SIZES = {"plant": (1, 2, 8), "tunnel": (1, 4)}


@dataclass
class Case:
    name: str
    load_graph: Callable[[], Graph]
    load_exact: Callable[[], Path] | None = None

    @cached_property
    def graph(self) -> Graph:
        return self.load_graph()

    @cached_property
    def beacons(self) -> int:
        return sum(isinstance(variable, Beacon) for variable in self.graph.variables)

    @cached_property
    def exact_steps(self) -> list[Named]:
        return list(read_steps(self.load_exact())) if self.load_exact else []


def built_in_cases(cache: Path) -> list[Case]:
    small = {"small": _SMALL, "small_ambiguous": replace(_SMALL, ambiguous=0.4)}
    cases = [Case(name, world.graph, partial(_nested_steps, world, cache)) for name, world in small.items()]
    for number in (1, 2):
        for percent in (0, 20, 40, 60):
            name = f"plaza{number}_ambiguous{percent}" if percent else f"plaza{number}"
            cases.append(Case(name, partial(plaza_graph, number, percent / 100)))
    cases.append(Case("manhattan136", World(path="random", columns=11, rows=11, poses=136, beacons=4).graph))
    cases += [Case(name, WORLDS[name].graph) for name in ("corridor", "warehouse")]
    return cases + [Case(f"{name}{size}", SITES[name](size).graph) for name in SITES for size in _SITE_SIZES[name]]


def folder_cases(graphs: Path, exact: Path) -> list[Case]:
    cases = []
    for path in sorted(path for path in graphs.glob("*") if path.suffix.lower() in GRAPH_FORMATS):
        posterior = exact / f"{path.stem}.npz"
        cases.append(Case(path.stem, partial(read_graph, path), posterior.resolve if posterior.exists() else None))
    if not cases:
        raise InputError(f"{graphs} is not a folder with .fg or .pyfg files")
    return cases


def _nested_steps(world: World, cache: Path) -> Path:
    """Nested sampling stands in for the exact posterior. It takes minutes, so it is kept under the graph's hash."""
    graph = world.graph()
    kept = cache / hashlib.sha256("\n".join(map(factor_line, graph.factors)).encode()).hexdigest()[:16]
    if not (kept / "steps" / f"{len(graph.poses) - 1:04d}.npz").exists():
        print(f"nested sampling into {kept}, once", file=sys.stderr)
        with run_folder(kept) as folder:
            solve_with(reference_solver("nested", live_points=2000), graph, on_samples=partial(write_step, folder))
    return kept
