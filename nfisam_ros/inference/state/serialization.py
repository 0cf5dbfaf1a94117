"""The solver's objects as plain arrays, with no pickle: one JSON document and one block of numbers."""

import json
from collections.abc import Iterator, Mapping
from dataclasses import fields, is_dataclass
from typing import Any

import numpy as np

from nfisam_ros.errors import InputError
from nfisam_ros.graph.factors import Factor
from nfisam_ros.graph.variables import Array, Beacon, Pose, Scalar, Variable

_SEQUENCES: dict[str, type] = {"list": list, "tuple": tuple, "frozenset": frozenset}
_VARIABLES: dict[str, type] = {kind.__name__: kind for kind in (Pose, Beacon, Scalar)}


def encode(top: object) -> dict[str, Array]:
    """Dataclasses go into a table and refer to each other by index, so sharing survives and depth does not matter."""
    objects, index_of, blocks, size = [top], {id(top): 0}, [np.zeros(0)], 0

    def plain(value: Any) -> Any:
        nonlocal size
        if isinstance(value, Variable):
            return [type(value).__name__, str(value)]
        if value is None or isinstance(value, str | int | float):
            return value
        if isinstance(value, np.generic):
            return value.item()
        if isinstance(value, np.ndarray):
            blocks.append(value.ravel())
            size += value.size
            return ["array", size - value.size, value.shape, value.dtype.name]
        if type(value) in _SEQUENCES.values():
            return [type(value).__name__, *map(plain, value)]
        if type(value) is dict:
            return ["dict", *map(plain, value.items())]
        if not is_dataclass(value):
            raise InputError(f"a {type(value).__name__} cannot be saved: make it a dataclass of numbers and arrays")
        if id(value) not in index_of:
            index_of[id(value)] = len(objects)
            objects.append(value)
        return ["object", index_of[id(value)]]

    table = []
    for each in objects:  # The list grows as it is read.
        table.append([type(each).__name__, {f.name: plain(getattr(each, f.name)) for f in fields(each)}])  # type: ignore[arg-type]
    return {"objects": np.frombuffer(json.dumps(table).encode(), np.uint8), "numbers": np.concatenate(blocks)}


def decode(arrays: Mapping[str, Array], classes: list[type]) -> Any:
    """Only `classes` and the factors that the program has imported can be made."""
    known = {kind.__name__: kind for kind in [*_subclasses(Factor), *classes] if is_dataclass(kind)}

    def rich(value: Any) -> Any:
        if not isinstance(value, list):
            return value
        tag, *rest = value
        if tag == "object":
            return objects[rest[0]]
        if tag == "array":
            start, shape, dtype = rest
            return numbers[start : start + int(np.prod(shape))].reshape(shape).astype(np.dtype(dtype))
        if tag == "dict":
            return dict(map(rich, rest))
        return _VARIABLES[tag](rest[0]) if tag in _VARIABLES else _SEQUENCES[tag](map(rich, rest))

    try:
        table, numbers = json.loads(arrays["objects"].tobytes()), arrays["numbers"]
        if unknown := {name for name, _ in table} - known.keys():
            raise InputError(f"the saved state holds a {min(unknown)}, a class that this program has not imported")
        objects = [object.__new__(known[name]) for name, _ in table]
        for each, (_, values) in zip(objects, table, strict=True):
            for field in fields(each):
                object.__setattr__(each, field.name, rich(values[field.name]))
        return objects[0]
    except InputError:
        raise
    except (LookupError, TypeError, ValueError) as error:
        raise InputError(f"the solver's saved state is damaged: {error!r}") from None


def _subclasses(kind: type) -> Iterator[type]:
    subclass: type
    for subclass in kind.__subclasses__():
        yield from _subclasses(subclass)
        yield subclass
