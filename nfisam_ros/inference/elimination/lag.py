"""The fixed lag: cutting old poses off the tree. Their messages stay, so what remains is unchanged."""

from collections.abc import Mapping, Sequence
from dataclasses import replace

from nfisam_ros.graph.tree import Clique, walk
from nfisam_ros.graph.variables import Pose, Variable
from nfisam_ros.inference.state.leaves import is_beacon_leaf


def within_lag(
    cliques: Sequence[Clique], serials: Mapping[Variable, int], horizon: int, mapped: Mapping[str, Variable]
) -> list[Clique]:
    """The trees without their subtrees of poses up to the serial `horizon`. No clique is changed in place.

    A clique stays if it leads to a `mapped` variable, or to a pose that an open beacon was heard from.
    """
    everything = list(walk(cliques))
    needed = {
        v for clique in everything if is_beacon_leaf(clique) for factor in clique.factors for v in factor.variables
    }
    remains: dict[Clique, Clique] = {}
    for clique in reversed(everything):
        children = tuple(remains[child] for child in clique.children if child in remains)
        if children or any(
            serials[v] > horizon or v in needed if isinstance(v, Pose) else v in mapped for v in clique.frontals
        ):
            remains[clique] = clique if children == clique.children else replace(clique, children=children)
    return [remains[clique] for clique in cliques if clique in remains]
