"""The versions of the saved state, and the steps from each to the next.

A new field with a default needs no migration, and neither does a field that goes. A renamed class or field does, and
so does a field whose meaning changes.
"""

from collections import deque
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
        elif isinstance(value, list | tuple | frozenset | set | deque):
            pending += value
    return list(found)


Migration = Callable[[list[Record]], None]
"""Edits the records in place. The first is the top object, and only what that refers to in the end is made.

A table's top is a checkpoint's `Run`, with any number of solvers below it, or one solver's state. A checkpoint of
version 1 or 2 has a table of each kind, and each migration is given both in turn.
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
    """Version 2 saved no state of the checks, and of the past only the readings for the next round of learning."""
    for record in records:
        names = _FIELDS_OF_VERSION_3.get(record.kind, {})
        record.fields = {names.get(name, name): value for name, value in record.fields.items()}
        record.kind = "SavedSettings" if record.kind == "Made" else record.kind
    if (top := records[0]).kind == "Progress":
        old = {"noise": Record("Noise", {}), "record": None, "tilts": {}, "altitudes": {}, "made": None} | top.fields
        top.kind, top.fields = "Run", {"intake": _intake_of(old), "smoother": _smoother_of(old), "saved": old["made"]}


def _new(kind: str, **fields: Any) -> Record:
    return Record(kind, fields)


def _intake_of(old: dict[str, Any]) -> Record:
    report, roster = _new("Report", counts=old["counts"]), _new("Roster", heard=old["beacon_ids"])
    selection = _new(
        "Selection",
        report=report,
        roster=roster,
        checks=_new("InputChecks", report=report),
        probation=_new("Probation", report=report),
        thinning=_new("Thinning", report=report),
        averaging=_new("Averaging", white_variance=old["noise"].fields.get("white_variance", 0.0)),
    )
    parts = {"roster": roster, "report": report, "selection": selection, "tags": _new("Tags", report=report)}
    return _new("Intake", odometer=old["odometer"], backlog=old["backlog"], **parts)


def _smoother_of(old: dict[str, Any]) -> Record:
    """The solver is in a table of its own, and the reader puts it in."""
    chain = old["chain"]
    learning = old["record"].fields if old["record"] else {"start": chain, "due": chain.fields["length"] + 128}
    for keyframe in learning.get("detached", ()):
        keyframe.fields["is_detached"] = True
    batches, start = learning.get("batches", ()), learning["start"]
    keyframes, ranges = ([each for batch in batches for each in batch.fields[part]] for part in ("keyframes", "ranges"))
    after = max((at.fields["serial"] for _, at in start.fields["ends"]), default=-1)
    reached = max([after, *(each.fields["at"].fields["serial"] for each in (*keyframes, *ranges))])
    window = _new("Window", start=start, after=after, due=learning["due"])
    current = _new("Solution", solver=None, chain=chain, noise=old["noise"], reached=reached, window=window)
    # Readings from the first pose on can be replayed, on an empty solver. Later ones serve only for learning.
    first = None if start.fields["length"] else _new("Solution", solver=None, chain=start)
    sections = (
        _new("Section", after=after, snapshot=first, readings=_new("Backlog", keyframes=keyframes, ranges=ranges)),
        _new("Section", after=reached, snapshot=current),
    )
    path = _new("Path", **{name: old[name] for name in ("stamps", "tilts", "poses", "altitudes")})
    if first:  # A replay counts these ranges anew.
        current.fields["counts"] = {"used": len(ranges)}
        old["counts"].fields["ranges_used"] -= len(ranges)
    return _new("Smoother", current=current, journal=_new("Journal", sections=sections, reached=reached), path=path)


MIGRATIONS: list[Migration] = [_let_beacons_leave_the_root, _keep_a_journal]
"""The first lifts version 1 to 2, and so on. Users' files depend on them, so they are only ever appended to."""

VERSION = 1 + len(MIGRATIONS)
