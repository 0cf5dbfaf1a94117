"""A tracker's checkpoint: the readings that it holds and its solutions. All else follows from one round on them."""

from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np
from numpy.lib.recfunctions import structured_to_unstructured, unstructured_to_structured

from nfisam_ros.errors import InputError
from nfisam_ros.frontend.geodesy import Origin
from nfisam_ros.frontend.report import Counts, Report
from nfisam_ros.frontend.roster import KnownBeacon
from nfisam_ros.graph.variables import Array
from nfisam_ros.inference.state.serialization import decode, encode
from nfisam_ros.mapping.checkpoint import TRACKER_PREFIX, SavedSettings, read_arrays, write_arrays
from nfisam_ros.settings import Settings
from nfisam_ros.tracking.atlas import Atlas
from nfisam_ros.tracking.directory import Directory
from nfisam_ros.tracking.holdings import Holdings, Scope
from nfisam_ros.tracking.inbox import Inbox
from nfisam_ros.tracking.readings import ROW, TIMELESS, Stream
from nfisam_ros.tracking.spline import Knots
from nfisam_ros.tracking.state import State

_WORKED_IN = "range.scale", "range.offset", "odometry.axes", "odometry.heading"
"""The readings that are held have these applied."""


@dataclass(frozen=True, eq=False)
class TrackedRun:
    directory: Directory
    inboxes: dict[str, Inbox]
    streams: dict[str, tuple[Array, Array]]
    """Each robot's rows and its odometry."""
    between_beacons: Array
    heard: dict[str, frozenset[int]]
    moved: dict[str, float]
    found_at: dict[str, dict[str, float]]
    submaps: list[tuple[Scope, tuple[State, ...]]]
    used: dict[str, int]
    saved: SavedSettings

    @classmethod
    def of(cls, directory: Directory, inboxes: dict[str, Inbox], atlas: Atlas, used: dict[str, int]) -> "TrackedRun":
        """It shares nothing that will be written to."""
        held, own = (
            atlas.held,
            replace(directory, listed={}, numbers=dict(directory.numbers), robots=set(directory.robots)),
        )
        saved = SavedSettings.of(atlas.settings, directory.listed)
        copies = {robot: inbox.copy(own) for robot, inbox in inboxes.items()}
        streams = {robot: (_plain(each), each.odometry) for robot, each in held.streams.items()}
        submaps = [(each.scope, each.states) for each in atlas.submaps]
        found_at = {each: dict(own) for each, own in held.found_at.items()}
        between = _plain(held.between_beacons)
        return cls(
            own, copies, streams, between, dict(held.heard), dict(held.moved), found_at, submaps, dict(used), saved
        )

    @property
    def held(self) -> Holdings:
        """The survey may have been mended since, so the entries that were set aside are tried again."""
        streams = {robot: Stream(_rows(rows), odometry) for robot, (rows, odometry) in self.streams.items()}
        moved = {each: since for each, since in self.moved.items() if since != TIMELESS}
        between, peers = (
            Stream(_rows(self.between_beacons)),
            {each: self.inboxes[each].shift for each in self.directory.robots},
        )
        return Holdings(tuple(self.directory.numbers), streams, between, self.heard, moved, self.found_at, peers)


def write_run(path: Path, run: TrackedRun, replaces: bytes) -> bytes:
    """Returns the file's digest. A file that has the digest it `replaces` need not be read to know that it is ours."""
    arrays = {TRACKER_PREFIX + name: array for name, array in encode(run).items()}
    return write_arrays(path, arrays, lambda: _read(path), replaces)


def read_run(path: Path, settings: Settings | None, origin: Origin | None) -> TrackedRun:
    run, differences = _read(path), []
    for robot in run.inboxes if settings else ():
        then, now = (each.of_robot(robot).values() for each in (run.saved.settings, settings) if each)
        whose = f" of {robot}" * bool(robot)
        differences += [
            f"{name}{whose} is {now[name]}, not {then[name]}" for name in _WORKED_IN if now[name] != then[name]
        ]
    if origin and run.directory.origin not in (None, origin):
        differences.append(f"map.origin is not {list(vars(run.directory.origin).values())}")
    if differences:
        raise InputError(f"the checkpoint {path} cannot be resumed: {differences[0]}. Restore that, or move it away")
    return run


def _plain(stream: Stream) -> Array:
    return np.asarray(structured_to_unstructured(stream.rows, np.float64))


def _rows(plain: Array) -> Array:
    return np.asarray(unstructured_to_structured(plain, ROW)) if len(plain) else np.empty(0, ROW)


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
        run: TrackedRun = decode(
            own, [TrackedRun, SavedSettings, KnownBeacon, Directory, Inbox, Scope, Report, Counts, Origin, State, Knots]
        )
    except InputError as error:
        raise InputError(f"the checkpoint {path} cannot be used: {error}") from None
    return run
