"""A recording, and its form as a folder of CSV files."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import astuple, dataclass, field, replace
from itertools import accumulate, pairwise
from pathlib import Path

import numpy as np

from nfisam_ros.errors import InputError
from nfisam_ros.frontend.attitude import quaternion, yaw_and_tilt
from nfisam_ros.frontend.conventions import YawUnit
from nfisam_ros.frontend.measurements import (
    BeaconRangeReading,
    DifferenceReading,
    FixReading,
    GeodeticFixReading,
    OdometryReading,
    OtherReading,
    RangeReading,
    Reading,
)
from nfisam_ros.graph.variables import Array
from nfisam_ros.io.tables import Table, has_columns, read_table, write_table
from nfisam_ros.io.text import file_errors

LOG_FILES = "odometry.csv", "ranges.csv", "tdoa.csv", "beacon_ranges.csv", "fixes.csv"

_CLOCK_JUMP = 5.0
"""Seconds. Rows less out of order than this are sorted; a larger step back in odometry begins another pass."""
_MAX_PASSES = 20
_FASTEST_ODOMETRY, _SLOWEST_ODOMETRY = 1e-4, 10.0
"""Seconds between rows. Whole numbers that are further apart are more likely milliseconds."""
_QUATERNION = "qx", "qy", "qz", "qw"
_OTHER_TABLES: dict[type, tuple[str, list[str]]] = {
    DifferenceReading: ("tdoa.csv", ["beacon", "reference", "difference", "sigma"]),
    BeaconRangeReading: ("beacon_ranges.csv", ["beacon", "other", "range", "sigma"]),
    FixReading: ("fixes.csv", ["x", "y", "z", "sigma", "z_sigma"]),
    GeodeticFixReading: ("fixes.csv", ["latitude", "longitude", "altitude", "sigma", "z_sigma"]),
}
"""The columns after the time, in the order of each reading's fields."""
_NOISE = {"sigma": 0.0, "variance": 0.0}
_TEXT = "beacon", "candidates", "tag", "reference", "other"


@dataclass
class Log:
    odometry: list[OdometryReading]
    ranges: list[RangeReading]
    truth: Array | None = None
    """Rows of time, x, y and perhaps z. Like `beacons`, it is for scoring only and may be in any frame."""
    beacons: dict[str, Array] = field(default_factory=dict)
    """Each has x, y and perhaps z."""
    dropped: dict[str, int] = field(default_factory=dict)
    """Messages and rows that could not be read, by cause."""
    warnings: list[str] = field(default_factory=list)
    topics: list[str] = field(default_factory=list)
    """Those read from a bag, odometry's first."""
    others: list[OtherReading] = field(default_factory=list)
    """Differences, ranges between beacons, and fixes."""

    @property
    def is_for_tracker(self) -> bool:
        """A `Mapper` takes odometry with ranges, and a `Tracker` any other mix."""
        return bool(self.others or not self.odometry)

    def readings(self) -> list[Reading]:
        """All readings in the order that a node would get them: as they arrived, or else by stamp."""
        readings: list[Reading] = [*self.odometry, *self.ranges, *self.others]
        if all(reading.arrival is not None for reading in readings):
            return sorted(readings, key=lambda reading: reading.arrival or 0.0)
        passes = _passes(self.odometry)
        passes += _passes(self.ranges) if any(passes) else [0] * len(self.ranges)
        passes += [0] * len(self.others)
        return [readings[at] for at in np.lexsort(([reading.stamp for reading in readings], passes))]


def find_log_file(folder: Path, name: str) -> Path | None:
    """In any letter case, as Windows would find it."""
    with file_errors(folder, "read"):
        matches = sorted(path for path in folder.iterdir() if path.name.lower() == name)
    return matches[-1] if matches else None


def read_log(folder: Path | str, yaw_unit: str = "auto") -> Log:
    """With a `yaw_unit` of auto, a yaw that shows the signs of degrees is converted, unless its unit is stated."""
    folder = Path(folder)
    odometry, ranges, tdoa, between, fixes = (find_log_file(folder, name) for name in LOG_FILES)
    if not (ranges or tdoa or between):
        raise InputError(f"{folder}: there is no ranges.csv in this folder, and no tdoa.csv or beacon_ranges.csv")
    log, tables = Log([], []), []

    def read(path: Path, columns: list[str], optional: Mapping[str, object]) -> Table:
        tables.append(_read_stamped(path, columns, optional))
        return tables[-1]

    if ranges:
        log.ranges = _range_readings(read(ranges, ["beacon", "range"], _NOISE | {"candidates": "", "tag": ""}))
    if odometry:
        attitude = dict.fromkeys(["yaw", "roll", "pitch", "z", *_QUATERNION])
        log.odometry = _odometry_readings(read(odometry, ["x", "y"], attitude), yaw_unit)
        tables.reverse()
    for path, kind in ((tdoa, DifferenceReading), (between, BeaconRangeReading)):
        if path:
            table = read(path, columns := _OTHER_TABLES[kind][1][:-1], _NOISE)
            log.others += map(kind, *(table[name] for name in ("time", *columns)), _sigmas(table))
    if fixes:
        columns = ["latitude", "longitude"] if has_columns(fixes, ["latitude", "longitude"]) else ["x", "y"]
        table = read(fixes, columns, _NOISE | {"z": None, "z_sigma": 0.0})
        cells = *(table[name] for name in ("time", *columns, "z")), _sigmas(table), table["z_sigma"]
        log.others += map(FixReading if "x" in columns else GeodeticFixReading, *cells)
    truth, beacons = (find_log_file(folder, name) for name in ("truth.csv", "beacons.csv"))
    log.truth, log.beacons = _read_truth(truth) if truth else None, _read_beacons(beacons) if beacons else {}
    log.warnings = [warning for table in tables for warning in table.warnings]
    log.dropped = {"unreadable_row": rows} if (rows := sum(table.dropped for table in tables)) else {}
    return log


def write_log(log: Log, folder: Path | str) -> None:
    folder = Path(folder)
    # The optional columns are written only as far as some row needs them.
    width = 9 if any(any(r.tilt) for r in log.odometry) else 5 if any(r.height for r in log.odometry) else 4
    poses = ((r.stamp, *r.pose, r.height, *quaternion(r.pose[2], *r.tilt))[:width] for r in log.odometry)
    with file_errors(folder, "write"):
        for stale in (*LOG_FILES, "truth.csv", "beacons.csv"):
            (folder / stale).unlink(missing_ok=True)
    if log.odometry:
        write_table(folder / "odometry.csv", ["time", "x", "y", "yaw", "z", *_QUATERNION][:width], poses)
    rows = [(r.stamp, r.beacon_id, r.distance, r.sigma, "|".join(r.candidate_ids), r.tag) for r in log.ranges]
    header = ["time", "beacon", "range", "sigma", "candidates", "tag"]
    width = max((at + 1 for at in range(3, len(header)) if any(row[at] for row in rows)), default=3)
    if rows or not log.others:
        write_table(folder / "ranges.csv", header[:width], (row[:width] for row in rows))
    for kind, (name, columns) in _OTHER_TABLES.items():
        if own := [astuple(each)[: len(columns) + 1] for each in log.others if isinstance(each, kind)]:
            write_table(folder / name, ["time", *columns], (["" if at is None else at for at in row] for row in own))
    if log.truth is not None:
        write_table(folder / "truth.csv", ["time", "x", "y", "z"][: log.truth.shape[1]], log.truth)
    if log.beacons:
        width = min(map(len, log.beacons.values()))
        places = ((name, *at[:width]) for name, at in log.beacons.items())
        write_table(folder / "beacons.csv", ["beacon", *"xyz"[:width]], places)


def _passes(readings: Sequence[Reading]) -> list[int]:
    """How often the clock has gone back before each reading."""
    jumps = (later.stamp < earlier.stamp - _CLOCK_JUMP for earlier, later in pairwise(readings))
    return list(accumulate(jumps, initial=0))[: len(readings)]


def _read_stamped(path: Path, columns: list[str], optional: Mapping[str, object]) -> Table:
    table = read_table(path, ["time", *columns], optional, text=_TEXT, is_log=True)
    if not table.lines:
        raise table.no_rows("there are no rows below the header")
    stamps = enumerate(table["time"])
    table.drop({row: f"time must be a finite number, not {at}" for row, at in stamps if not math.isfinite(at)})
    return table


def _odometry_readings(table: Table, yaw_unit: str) -> list[OdometryReading]:
    for name in filter(table.has, table.columns):
        table.drop({row: f"column {name}: the cell is empty" for row, cell in enumerate(table[name]) if cell is None})
    yaws, tilts = _attitudes(table)
    poses, heights = np.column_stack([table["x"], table["y"], yaws]), (z or 0.0 for z in table["z"])
    rows = zip(table["time"], poses, heights, tilts, strict=True)
    readings = [OdometryReading(stamp, pose, height=z, tilt=tilt) for stamp, pose, z, tilt in rows]
    if (passes := _passes(readings))[-1] >= _MAX_PASSES:
        raise table.error(passes.index(1), f"time goes back here, and {passes[-1]} times in all; sort the rows by time")
    steps = np.diff(table["time"])
    if not table.units["time"] and len(steps) and not (steps % 1).any() and np.median(steps) >= _SLOWEST_ODOMETRY:
        cause = f"the rows are {np.median(steps):g} s apart. If those are not seconds, write the unit: 'time (ms)'"
        table.warnings.append(f"{table.path}: {cause}")
    if len(steps) and abs(np.median(steps)) < _FASTEST_ODOMETRY:
        cause = "most rows have all but the same time. A spreadsheet may have rounded it, or turned it into days"
        table.warnings.append(f"{table.path}: {cause}")
    return _in_yaw_unit(readings, table, yaw_unit)


def _in_yaw_unit(readings: list[OdometryReading], table: Table, yaw_unit: str) -> list[OdometryReading]:
    """The front end converts a yaw that is set to be in degrees, so one whose unit the file states must be so too."""
    is_stated = bool(table.units.get("yaw")) or not table.has("yaw")
    if is_stated and yaw_unit == "degrees":
        factor = math.degrees(1)
    elif not is_stated and yaw_unit == "auto" and YawUnit.of(readings).is_degrees:
        factor = math.radians(1)
        cause = "the yaw looks like degrees, and is read so. If not, set odometry.yaw_unit to radians."
        table.warnings.append(f"{table.path}: {cause}")
    else:
        return readings
    return [replace(each, pose=each.pose * [1, 1, factor]) for each in readings]


def _attitudes(table: Table) -> tuple[Sequence[float], Sequence[tuple[float, float]]]:
    """Each row's yaw and tilt. Beside a yaw, the quaternion gives only the tilt."""
    yaws, missing = table["yaw"] if table.has("yaw") else None, [name for name in _QUATERNION if not table.has(name)]
    if yaws and missing:
        return yaws, [(roll or 0.0, pitch or 0.0) for roll, pitch in zip(table["roll"], table["pitch"], strict=True)]
    if len(missing) == len(_QUATERNION):
        raise InputError(f"{table.path}: there is no column yaw, nor qx, qy, qz and qw in its place")
    # Planar robots often log only qz and qw.
    if missing not in ([], ["qx", "qy"]):
        raise InputError(f"{table.path}: the quaternion has no column {', '.join(missing)}")
    columns = ([cell or 0.0 for cell in table[name]] for name in _QUATERNION)
    own_yaws, tilts = zip(*map(yaw_and_tilt, *columns), strict=True)
    return yaws or own_yaws, [(0.0, 0.0) if math.isnan(tilt[0]) else tilt for tilt in tilts]


def _range_readings(table: Table) -> list[RangeReading]:
    candidates = [tuple(filter(None, map(str.strip, cell.split("|")))) for cell in table["candidates"]]
    rows = zip(table["time"], table["beacon"], table["range"], _sigmas(table), candidates, table["tag"], strict=True)
    return [RangeReading(at, beacon, metres, sigma, ids, tag=tag) for at, beacon, metres, sigma, ids, tag in rows]


def _sigmas(table: Table) -> list[float]:
    return [own or math.sqrt(max(0.0, other)) for own, other in zip(table["sigma"], table["variance"], strict=True)]


def _read_truth(path: Path) -> Array | None:
    """Motion capture writes NaN while it has lost the robot."""
    table = read_table(path, ["time", "x", "y"], {"z": math.nan}, is_log=True)
    rows = _with_any_heights(np.column_stack(list(table.columns.values())))
    rows = rows[np.isfinite(rows).all(1)]
    return rows[np.argsort(rows[:, 0], kind="stable")] if len(rows) else None


def _read_beacons(path: Path) -> dict[str, Array]:
    table = read_table(path, ["beacon", "x", "y"], {"z": math.nan}, text=["beacon"])
    table.require_finite("x", "y")
    places = np.column_stack([table["x"], table["y"], table["z"]])
    return dict(zip(table["beacon"], map(_with_any_heights, places), strict=True))


def _with_any_heights(places: Array) -> Array:
    """The last column is z, and goes if it holds no number."""
    return places if np.isfinite(places[..., -1]).any() else places[..., :-1]
