"""Copies of a tree in which something is changed throughout, such as a variable's name."""

import copy
from collections.abc import Callable, Collection, Iterable, Mapping
from dataclasses import fields, is_dataclass
from itertools import count
from typing import Any, TypeVar

from nfisam_ros.graph.measurement import Factor
from nfisam_ros.graph.tree import Clique, walk
from nfisam_ros.graph.variables import Variable

Whole = TypeVar("Whole")
Named = TypeVar("Named", bound=Variable)


def former_name(variable: Named, names: Collection[Variable]) -> Named:
    """A name that is none of these, for a variable as it was before its beacon was restarted."""
    candidates = (type(variable)(f"{variable} (former place {number})") for number in count(1))
    return next(name for name in candidates if name not in names)


def renamed(whole: Whole, cliques: Iterable[Clique], names: Mapping[Variable, Variable]) -> Whole:
    return rewritten(whole, cliques, lambda part: names.get(part, part) if isinstance(part, Variable) else part)


def rewritten(whole: Whole, cliques: Iterable[Clique], change: Callable[[Any], Any]) -> Whole:
    """Pass each variable, factor and dataclass through `change`, parts first. `cliques` are the tops of the trees.

    Whatever `change` returns as it is, along with all its parts, is shared with the original.
    """
    copies: dict[int, Any] = {}

    def swap(value: Any) -> Any:
        if isinstance(value, Variable):
            return change(value)
        if type(value) in (tuple, list, dict, frozenset):
            items = list(value.items() if isinstance(value, dict) else value)
            swapped = [swap(item) for item in items]
            return value if all(a is b for a, b in zip(items, swapped, strict=True)) else type(value)(swapped)
        if not (is_dataclass(value) or isinstance(value, Factor)) or not hasattr(value, "__dict__"):
            return value
        if id(value) not in copies:
            # The copy of a dataclass leaves out what was cached, which may no longer hold.
            own = {each.name: getattr(value, each.name) for each in fields(value)} if is_dataclass(value) else None
            before = dict(vars(value)) if own is None else own
            after, result = swap(before), value
            if after is not before:
                result = copy.copy(value)
                vars(result).clear()
                vars(result).update(after)
            copies[id(value)] = change(result)
        return copies[id(value)]

    # Children go first, which keeps the recursion shallow however deep the tree is.
    for clique in reversed(list(walk(cliques))):
        swap(clique)
    result: Whole = swap(whole)
    return result
