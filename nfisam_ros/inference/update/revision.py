"""Finding the factors in the tree that revised ones stand for."""

from collections.abc import Hashable, Iterable

from nfisam_ros.graph.measurement import Factor, Measurement
from nfisam_ros.graph.roles import Anchor, Ranging
from nfisam_ros.graph.tree import walk
from nfisam_ros.inference.state.root import Root


def replacements(root: Root, revised: Iterable[Factor]) -> dict[Factor, Factor]:
    """A factor that a repair has changed matches none, and stays as it is."""
    by_reading = {reading: factor for factor in revised if (reading := _reading(factor))}
    held = [*root.factors, *(factor for clique in walk(root.children) for factor in clique.factors)]
    firsts = {factor.variables[0] for factor in by_reading.values()}
    held = [factor for factor in held if factor.variables[0] in firsts]
    return {factor: by_reading[reading] for factor in held if (reading := _reading(factor)) in by_reading}


def _reading(factor: Factor) -> Hashable:
    if not isinstance(factor, Measurement) or isinstance(factor, Anchor):
        return None
    if isinstance(factor, Ranging):
        return factor.variables, factor.distance, len(factor.noise) > 1
    return factor.variables, *factor.residuals[0].constants
