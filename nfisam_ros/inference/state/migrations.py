"""The versions of the saved state, and the steps from each to the next.

A new field with a default needs no migration, and neither does a field that goes. A renamed class or field does, and
so does a field whose meaning changes.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

from nfisam_ros.graph.variables import Pose, Variable
from nfisam_ros.inference.state.rewriting import former_name


@dataclass(eq=False, repr=False)
class Record:
    """A saved object before it is made. Its fields hold their values, with a `Record` for each other object."""

    kind: str
    """The name of its class."""
    fields: dict[str, Any]


def reachable(top: Record) -> list[Record]:
    """The record, and all that it refers to."""
    found: dict[Record, None] = {}
    pending: list[Any] = [top]
    while pending:
        value = pending.pop()
        if isinstance(value, Record) and value not in found:
            found[value] = None
            pending += value.fields.values()
        elif isinstance(value, dict):
            pending += value.items()
        elif isinstance(value, list | tuple | frozenset):
            pending += value
    return list(found)


Migration = Callable[[list[Record]], None]
"""Edits the records in place. The first is the top object, and only what that refers to in the end is made.

A checkpoint holds two tables, the front end's and the solver's, and each migration is given both in turn.
"""


def _let_beacons_leave_the_root(records: list[Record]) -> None:
    """In version 1 the root held every beacon as particles, and a restarted beacon kept its name below a flag."""
    if records[0].kind != "SolverState":
        return
    state, root = records[0].fields, records[0].fields["root"].fields
    particles, serials = root["particles"].fields, root["serials"]
    state["particle_count"] = particles["array"].shape[1]
    root["mapped"] = {variable: variable for variable in particles["rows"] if not isinstance(variable, Pose)}
    for clique in records:
        if clique.kind == "Clique" and clique.fields.pop("superseded"):
            (beacon,) = clique.fields["frontals"]
            former = former_name(beacon, serials)
            serials[former] = max(serials.values()) + 1
            for record in reachable(clique):
                record.fields = _with_name(record.fields, beacon, former)


def _with_name(value: Any, old: Variable, new: Variable) -> Any:
    if isinstance(value, dict):
        return dict(_with_name(item, old, new) for item in value.items())
    if isinstance(value, tuple | list):
        return type(value)(_with_name(item, old, new) for item in value)
    return new if isinstance(value, Variable) and value == old else value


_FIELDS_OF_VERSION_3 = {
    "Noise": {"slip": "translation", "swerve": "rotation", "climb": "height"},
    "Keyframe": {"slip_variance": "translation_variance"},
    "Track": {"slip_variance": "translation_variance"},
    "PlacedRange": {"doubt": "gap_sigma"},
    "Chain": {"disowned": "rejected_entries"},
}


def _keep_a_journal(records: list[Record]) -> None:
    for record in records:
        names = _FIELDS_OF_VERSION_3.get(record.kind, {})
        record.fields = {names.get(name, name): value for name, value in record.fields.items()}
        record.kind = "SavedSettings" if record.kind == "Made" else record.kind


MIGRATIONS: list[Migration] = [_let_beacons_leave_the_root, _keep_a_journal]
"""The first lifts version 1 to 2, and so on. Users' files depend on them, so they are only ever appended to."""

VERSION = 1 + len(MIGRATIONS)
