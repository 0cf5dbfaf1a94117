"""Objects as plain arrays, with no pickle: a version, one JSON document and one block of numbers."""

import json
import math
from collections import deque
from collections.abc import Callable, Iterator, Mapping
from dataclasses import MISSING, Field, fields, is_dataclass
from functools import cache
from typing import Any

import numpy as np

from nfisam_ros.background import give_way
from nfisam_ros.errors import InputError
from nfisam_ros.graph.measurement import Factor
from nfisam_ros.graph.variables import Altitude, Array, Beacon, PathScalar, Pose, Scalar, SquaredHeight, Variable
from nfisam_ros.inference.state.migrations import MIGRATIONS, VERSION, Record, reachable

Table = list[Any]
"""As JSON holds the objects: for each, the name of its class and its encoded fields by name."""

UNSAVED = {"is_saved": False}
"""The metadata of a field that is left out. It comes back as its default, or else must be set by the reader."""

_SEQUENCES: dict[str, type] = {"list": list, "tuple": tuple, "frozenset": frozenset, "set": set}
_VARIABLES: dict[str, type] = {
    kind.__name__: kind for kind in (Pose, Beacon, Scalar, PathScalar, Altitude, SquaredHeight)
}
_JSON_SCALARS = frozenset({type(None), bool, int, float, np.float64, str})
_as_json = json.JSONEncoder(check_circular=False, separators=(",", ":")).encode


def encode(top: object, stand_in: Callable[[Any], Any] | None = None) -> dict[str, Array]:
    """Dataclasses go into a table and refer to each other by index, so sharing survives and depth does not matter.

    `stand_in` gives the dataclass to save in place of any other object.
    """
    blocks = [np.zeros(0)]
    # Row by row, since one call for the whole table would hold the GIL for as long as it takes.
    rows = ",".join(map(_as_json, _tabulate(top, blocks, stand_in)))
    objects = np.frombuffer(f"[{rows}]".encode(), np.uint8)
    return {"version": np.array(VERSION), "objects": objects, "numbers": np.concatenate(blocks)}


def decode(arrays: Mapping[str, Array], classes: list[type]) -> Any:
    """Only `classes` and the factors that the program has imported can be made. An older state is migrated first."""
    known = {kind.__name__: kind for kind in [*_subclasses(Factor), *classes] if is_dataclass(kind)}
    try:
        # The first release wrote no version.
        version = int(arrays.get("version", 1))
        require_readable(version, "the saved state")
        table, numbers = json.loads(arrays["objects"].tobytes()), arrays["numbers"]
        if version < VERSION:
            table, numbers = _migrated(table, numbers, version)
        if unknown := {name for name, _ in table} - known.keys():
            raise InputError(f"the saved state holds a {min(unknown)}, a class that this program has not imported")
        objects = [object.__new__(known[name]) for name, _ in table]
        rich = _value_decoder(objects, numbers)
        for each, (name, values) in zip(objects, table, strict=True):
            for field in _fields_of(known[name]):
                value = rich(values[field.name]) if field.name in values else _default(field)
                if value is MISSING and field.metadata != UNSAVED:
                    raise KeyError(field.name)
                object.__setattr__(each, field.name, value)
        return objects[0]
    except InputError:
        raise
    except (AttributeError, LookupError, TypeError, ValueError) as error:
        raise InputError(f"the solver's saved state is damaged: {error!r}") from None


def require_readable(version: int, subject: str) -> None:
    if not 1 <= version <= VERSION:
        cause = "was written by a newer nfisam_ros" if version > VERSION else "is damaged"
        raise InputError(f"{subject} {cause}: it has version {version}, and this one reads up to {VERSION}")


def _tabulate(top: object, blocks: list[Array], stand_in: Callable[[Any], Any] | None = None) -> Iterator[Any]:
    """Yields the table's rows, and appends their arrays to `blocks`."""
    objects: list[Any] = [top]
    index_of, size = {id(top): 0}, 0

    def plain(value: Any) -> Any:
        nonlocal size
        kind = type(value)
        if kind in _JSON_SCALARS:
            return value
        if isinstance(value, Variable):
            return kind.__name__, str(value)
        if isinstance(value, np.ndarray):
            blocks.append(value.ravel())
            size += value.size
            return "array", size - value.size, value.shape, _name_of(value.dtype)
        if kind in _SEQUENCES.values():
            return kind.__name__, *map(plain, value)
        if kind is dict:
            return "dict", *map(plain, value.items())
        if kind is deque:
            return "deque", value.maxlen, *map(plain, value)
        if isinstance(value, complex):
            return "complex", value.real, value.imag
        if isinstance(value, np.generic):
            return value.item()
        if isinstance(value, str | int | float):
            return value
        if stand_in and not is_dataclass(value):
            value = stand_in(value)
        if id(value) not in index_of:
            if not is_dataclass(value):
                raise InputError(f"a {kind.__name__} cannot be saved: make it a dataclass of numbers and arrays")
            index_of[id(value)] = len(objects)
            objects.append(value)
        return "object", index_of[id(value)]

    for each in objects:  # The list grows as it is read.
        give_way()
        kind: Any = type(each)
        if kind is Record:
            yield each.kind, {name: plain(value) for name, value in each.fields.items()}
        else:
            yield kind.__name__, {name: plain(getattr(each, name)) for name in _saved_names(kind)}


def _value_decoder(objects: list[Any], numbers: Array) -> Callable[[Any], Any]:
    def rich(value: Any) -> Any:
        if type(value) not in (list, tuple):
            return value
        tag = value[0]
        if tag == "array":
            _, start, shape, dtype = value
            return numbers[start : start + math.prod(shape)].reshape(shape).astype(dtype)
        if tag == "object":
            return objects[value[1]]
        if tag == "deque":
            return deque(map(rich, value[2:]), value[1])
        if tag == "complex":
            return complex(*value[1:])
        if tag in _VARIABLES:
            return _VARIABLES[tag](value[1])
        return (dict if tag == "dict" else _SEQUENCES[tag])(map(rich, value[1:]))

    return rich


def _migrated(table: Table, numbers: Array, version: int) -> tuple[Table, Array]:
    records = [Record(name, {}) for name, _ in table]
    rich = _value_decoder(records, numbers)
    for record, (_, values) in zip(records, table, strict=True):
        record.fields = {name: rich(value) for name, value in values.items()}
    for migration in MIGRATIONS[version - 1 :]:
        migration(records)
        # Listed anew, the next migration sees the records that this one added, and none that it dropped.
        records = reachable(records[0])
    blocks = [np.zeros(0)]
    return list(_tabulate(records[0], blocks)), np.concatenate(blocks)


def _default(field: Field[Any]) -> Any:
    return field.default if field.default_factory is MISSING else field.default_factory()


@cache
def _saved_names(kind: Any) -> list[str]:
    return [field.name for field in fields(kind) if field.metadata != UNSAVED]


# A large state asks these of the same few types a hundred thousand times.
_fields_of = cache(fields)
_name_of = cache(str)


def _subclasses(kind: type) -> Iterator[type]:
    subclass: type
    for subclass in kind.__subclasses__():
        yield from _subclasses(subclass)
        yield subclass
