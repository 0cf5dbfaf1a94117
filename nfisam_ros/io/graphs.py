"""A whole factor graph, as read from a .fg or .pyfg file, and the steps in which a solver takes it."""

from collections.abc import Iterator
from dataclasses import dataclass, field
from functools import cached_property
from pathlib import Path

import numpy as np

from nfisam_ros.errors import InputError
from nfisam_ros.graph.factors import Factor, Prior
from nfisam_ros.graph.tree import connected_parts
from nfisam_ros.graph.variables import Array, Pose, Variable
from nfisam_ros.io import fg, pyfg
from nfisam_ros.io.graph_records import GraphBuilder
from nfisam_ros.io.text import write_text

GRAPH_FORMATS = {".fg": fg.FORMAT, ".pyfg": pyfg.FORMAT}
_GAUGE_SIGMA = 1e-3


@dataclass
class Graph:
    factors: list[Factor]
    truth: dict[Variable, Array] = field(default_factory=dict)
    """For scoring only."""
    stamps: dict[Pose, float] = field(default_factory=dict)
    """Poses without one follow in the order of their first factor."""

    @cached_property
    def variables(self) -> list[Variable]:
        """Those that have a factor: the poses in time order, then the rest."""
        used = dict.fromkeys(variable for factor in self.factors for variable in factor.variables)
        stamped = [pose for pose in sorted(self.stamps, key=self.stamps.__getitem__) if pose in used]
        return sorted(dict.fromkeys([*stamped, *used]), key=lambda variable: not isinstance(variable, Pose))

    @cached_property
    def poses(self) -> list[Pose]:
        return [variable for variable in self.variables if isinstance(variable, Pose)]

    @cached_property
    def gauge_priors(self) -> list[Prior]:
        """Each connected part with no prior could lie anywhere, so its first variable is put at the origin."""
        anchored = {factor.variables[0] for factor in self.factors if len(factor.variables) == 1}
        firsts = [part[0] for part in connected_parts(self.variables, self.factors) if anchored.isdisjoint(part)]
        return [Prior(first, np.zeros(first.dim), _GAUGE_SIGMA**2 * np.eye(first.dim)) for first in firsts]

    def steps(self, poses_per_update: int = 1) -> Iterator[list[Factor]]:
        """Each factor comes with the last of its poses, or at once if it has none. The gauge priors are included."""
        place: dict[Variable, int] = {pose: at for at, pose in enumerate(self.poses)}
        by_pose: list[list[Factor]] = [[] for _ in range(max(len(place), 1))]
        for factor in [*self.gauge_priors, *self.factors]:
            by_pose[max(place.get(variable, 0) for variable in factor.variables)].append(factor)
        for start in range(0, len(by_pose), poses_per_update):
            yield [factor for factors in by_pose[start : start + poses_per_update] for factor in factors]


def read_graph(path: Path | str) -> Graph:
    path = Path(path)
    if path.suffix.lower() not in GRAPH_FORMATS:
        raise InputError(f"{path}: a graph is a .fg or a .pyfg file")
    builder = GraphBuilder(path, GRAPH_FORMATS[path.suffix.lower()])
    return Graph(builder.factors, builder.truth, builder.stamps())


def write_graph(graph: Graph, path: Path | str) -> None:
    """As .fg, which keeps the order of the poses but not their stamps."""
    variables = dict.fromkeys([*graph.variables, *graph.truth])
    lines = [*(fg.variable_line(v, graph.truth.get(v)) for v in variables), *map(fg.factor_line, graph.factors)]
    write_text(path, "\n".join(lines) + "\n")
