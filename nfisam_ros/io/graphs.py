"""A whole factor graph, as read from a .fg or .pyfg file, and the steps in which a solver takes it."""

from collections.abc import Iterator
from dataclasses import dataclass, field
from functools import cached_property
from pathlib import Path

import numpy as np

from nfisam_ros.errors import InputError
from nfisam_ros.graph.factors import Prior
from nfisam_ros.graph.measurement import Factor
from nfisam_ros.graph.tree import connected_parts
from nfisam_ros.graph.variables import Array, Pose, Scalar, Variable
from nfisam_ros.io import fg, pyfg
from nfisam_ros.io.graph_records import GAUGE_SIGMA, GraphBuilder
from nfisam_ros.io.text import read_text, write_text

GRAPH_FORMATS = {".fg": fg.FORMAT, ".pyfg": pyfg.FORMAT}


@dataclass
class Graph:
    factors: list[Factor]
    truth: dict[Variable, Array] = field(default_factory=dict)
    """For scoring only."""
    stamps: dict[Pose, float] = field(default_factory=dict)
    """Poses without one follow in the order of their first factor."""
    heights: dict[Variable, Scalar] = field(default_factory=dict)
    """The variable of each pose's and beacon's z. Empty for a planar graph."""
    tilts: dict[Variable, tuple[float, float]] = field(default_factory=dict)
    """The roll and pitch of each pose of a 3D graph."""
    assumptions: list[str] = field(default_factory=list)
    """What the reader had to add to the file."""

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
    def placing_priors(self) -> list[Factor]:
        """Those on a pose or a beacon. One on a height does not tie the map down."""
        return [each for each in self.factors if len(each.variables) == 1 and not isinstance(each.variables[0], Scalar)]

    @cached_property
    def gauge_priors(self) -> list[Prior]:
        """Each connected part with no prior could lie anywhere, so its first variable is put at the origin."""
        anchored = {factor.variables[0] for factor in self.placing_priors}
        firsts = [part[0] for part in connected_parts(self.variables, self.factors) if anchored.isdisjoint(part)]
        firsts = [first for first in firsts if not isinstance(first, Scalar)]
        return [Prior(first, np.zeros(first.dim), GAUGE_SIGMA**2 * np.eye(first.dim)) for first in firsts]

    def steps(self, poses_per_update: int = 1) -> Iterator[list[Factor]]:
        """Each factor comes with the last of its poses, or at once if it has none. The gauge priors are included."""
        place: dict[Variable, int] = {pose: at for at, pose in enumerate(self.poses)}
        by_pose: list[list[Factor]] = [[] for _ in range(max(len(place), 1))]
        place |= {self.heights[pose]: at for pose, at in place.items() if pose in self.heights}
        for factor in [*self.gauge_priors, *self.factors]:
            by_pose[max(place.get(variable, 0) for variable in factor.variables)].append(factor)
        for start in range(0, len(by_pose), poses_per_update):
            yield [factor for factors in by_pose[start : start + poses_per_update] for factor in factors]


def read_graph(path: Path | str) -> Graph:
    path = Path(path)
    if path.suffix.lower() not in GRAPH_FORMATS:
        raise InputError(f"{path}: a graph is a .fg or a .pyfg file")
    if path.suffix.lower() == ".pyfg" and pyfg.is_3d(read_text(path)):
        return _read_3d_graph(path)
    builder = GraphBuilder(path, GRAPH_FORMATS[path.suffix.lower()])
    return Graph(builder.factors, builder.truth, builder.stamps())


def _read_3d_graph(path: Path) -> Graph:
    # SciPy's rotations are slow to import, and only a 3D graph needs them.
    from nfisam_ros.io import pyfg_3d

    builder = GraphBuilder(path, pyfg_3d.FORMAT)
    stamps, heights = builder.stamps(), {variable: pyfg_3d.height_of(variable) for variable in builder.truth}
    if taken := builder.variables.keys() & set(heights.values()):
        raise InputError(f"{path}: the name {min(taken)} is needed for a height; rename that variable")
    levelled = pyfg_3d.Levelled(builder.factors, list(stamps))
    truth = builder.truth | {heights[variable]: np.array([z]) for variable, z in builder.true_heights.items()}
    return Graph(levelled.factors, truth, stamps, heights, levelled.tilts, levelled.assumptions)


def write_graph(graph: Graph, path: Path | str) -> None:
    """As .fg, which keeps the order of the poses but not their stamps."""
    variables = dict.fromkeys([*graph.variables, *graph.truth])
    lines = [*(fg.variable_line(v, graph.truth.get(v)) for v in variables), *map(fg.factor_line, graph.factors)]
    write_text(path, "\n".join(lines) + "\n")
