"""A tracker's checkpoint: the readings that it holds and its solutions. All else follows from one round on them."""

from dataclasses import dataclass
from pathlib import Path

import numpy as np
from numpy.lib.recfunctions import structured_to_unstructured, unstructured_to_structured

from nfisam_ros.errors import InputError
from nfisam_ros.frontend.geodesy import Origin
from nfisam_ros.frontend.report import Counts, Report
from nfisam_ros.graph.variables import Array
from nfisam_ros.inference.state.serialization import decode, encode
from nfisam_ros.mapping.checkpoint import TRACKER_PREFIX, read_arrays, write_arrays
from nfisam_ros.settings import Settings
from nfisam_ros.tracking.inbox import Inbox
from nfisam_ros.tracking.readings import ROW, Readings
from nfisam_ros.tracking.spline import Knots
from nfisam_ros.tracking.state import State

_WORKED_IN = "range.scale", "range.offset", "odometry.axes", "odometry.heading"
"""The readings that are held have these applied."""


@dataclass(frozen=True, eq=False)
class TrackedRun:
    inbox: Inbox
    rows: Array
    odometry: Array
    states: tuple[State, ...]
    used: int
    worked_in: dict[str, float | str]

    @classmethod
    def of(cls, inbox: Inbox, held: Readings, states: tuple[State, ...], used: int) -> "TrackedRun":
        worked_in = {name: inbox.settings.values()[name] for name in _WORKED_IN}
        return cls(inbox, structured_to_unstructured(held.rows, np.float64), held.odometry, states, used, worked_in)

    @property
    def held(self) -> Readings:
        return Readings(unstructured_to_structured(self.rows, ROW), self.odometry)


def write_run(path: Path, run: TrackedRun) -> None:
    write_arrays(path, {TRACKER_PREFIX + name: array for name, array in encode(run).items()}, lambda: _read(path))


def read_run(path: Path, settings: Settings, origin: Origin | None) -> TrackedRun:
    run, values = _read(path), settings.values()
    differences = [
        f"{name} is {values[name]}, not {then}" for name, then in run.worked_in.items() if values[name] != then
    ]
    if origin and run.inbox.origin not in (None, origin):
        differences.append(f"map.origin is not {list(vars(run.inbox.origin).values())}")
    if differences:
        raise InputError(f"the checkpoint {path} cannot be resumed: {differences[0]}. Restore that, or move it away")
    return run


def _read(path: Path) -> TrackedRun:
    arrays = read_arrays(path)
    own = {name.removeprefix(TRACKER_PREFIX): each for name, each in arrays.items() if name.startswith(TRACKER_PREFIX)}
    if not own:
        raise InputError(
            f"the checkpoint {path} is of odometry and ranges alone, and cannot take other inputs. "
            "Name the beacon map beside it in beacons.file instead"
        )
    try:
        # Checkpoints hold these classes' names and fields.
        run: TrackedRun = decode(own, [TrackedRun, Inbox, Report, Counts, Origin, State, Knots])
    except InputError as error:
        raise InputError(f"the checkpoint {path} cannot be used: {error}") from None
    return run
