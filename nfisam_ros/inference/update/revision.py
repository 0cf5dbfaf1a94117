"""Finding the factors in the tree that revised ones stand for."""

from collections.abc import Hashable, Iterable

from nfisam_ros.graph.factors import Factor, RelativePose
from nfisam_ros.graph.odometry import Climb
from nfisam_ros.graph.ranges import Range
from nfisam_ros.graph.tree import walk
from nfisam_ros.inference.state.root import Root


def replacements(root: Root, revised: Iterable[Factor]) -> dict[Factor, Factor]:
    """A factor that a repair has changed matches none, and stays as it is."""
    by_reading = {reading: factor for factor in revised if (reading := _reading(factor))}
    held = [*root.factors, *(factor for clique in walk(root.children) for factor in clique.factors)]
    return {factor: by_reading[reading] for factor in held if (reading := _reading(factor)) in by_reading}


def _reading(factor: Factor) -> Hashable:
    if isinstance(factor, Range):
        return factor.variables, factor.distance, bool(factor.outliers)
    return (factor.variables, *factor.measured.tolist()) if isinstance(factor, RelativePose | Climb) else None
