"""Giving a variable another name throughout a subtree, so that its own name is free again."""

import copy
from collections.abc import Collection
from dataclasses import is_dataclass
from itertools import count
from typing import Any

from nfisam_ros.graph.factors import Factor
from nfisam_ros.graph.tree import Clique, walk
from nfisam_ros.graph.variables import Beacon, Variable


def former_name(beacon: Beacon, names: Collection[Variable]) -> Beacon:
    """A name that is none of these, for a beacon as it was before a restart."""
    return next(name for number in count(1) if (name := Beacon(f"{beacon} (former place {number})")) not in names)


def renamed(top: Clique, old: Variable, new: Variable) -> Clique:
    """A copy of the clique that eliminates `old`. Whatever does not name it is shared with the original."""
    copies: dict[int, Any] = {}

    def swap(value: Any) -> Any:
        if isinstance(value, Variable):
            return new if value == old else value
        if type(value) in (tuple, list, dict):
            items = list(value.items() if isinstance(value, dict) else value)
            swapped = [swap(item) for item in items]
            return value if all(a is b for a, b in zip(items, swapped, strict=True)) else type(value)(swapped)
        if not (is_dataclass(value) or isinstance(value, Factor)) or not hasattr(value, "__dict__"):
            return value
        if id(value) not in copies:
            attributes = swap(vars(value))
            copies[id(value)] = value if attributes is vars(value) else copy.copy(value)
            vars(copies[id(value)]).update(attributes)
        return copies[id(value)]

    # Children go first, which keeps the recursion shallow however deep the tree is.
    for clique in reversed(list(walk([top]))):
        if old in clique.separator or clique is top:
            swap(clique)
        else:
            copies[id(clique)] = clique
    result: Clique = copies[id(top)]
    return result
