"""A recording, and its form as a folder of CSV files."""

import heapq
import math
import unicodedata
from collections import defaultdict
from collections.abc import Iterable, Iterator, Mapping, Sequence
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
_TEXT = "beacon", "candidates", "tag", "reference", "other", "robot"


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
    robots: dict[str, "Log"] = field(default_factory=dict)
    """If there are several, each has its readings and its truth here, and the log has none of its own."""
    shift: float = 0.0
    """Seconds by which a robot's stamps count later, since its recording began its clock anew."""

    @property
    def is_for_tracker(self) -> bool:
        """A `Mapper` takes one robot's odometry with ranges, and a `Tracker` any other mix."""
        return bool(self.others or not self.odometry)

    @property
    def has_odometry(self) -> bool:
        return any(each.odometry for each in (self, *self.robots.values()))

    def readings(self) -> list[Reading]:
        """All readings in the order that a node would get them: as they arrived, or else by stamp."""
        readings: list[Reading] = [*self.odometry, *self.ranges, *self.others]
        if all(reading.arrival is not None for reading in readings):
            return sorted(readings, key=lambda reading: reading.arrival or 0.0)
        passes = _passes(self.odometry)
        passes += _passes(self.ranges) if any(passes) else [0] * len(self.ranges)
        passes += [0] * len(self.others)
        return [readings[at] for at in np.lexsort(([reading.stamp for reading in readings], passes))]

    def readings_by_robot(self) -> tuple[list[str], list[Reading]]:
        """All robots' readings in the order that a node would get them, and who took each."""
        own = [[(name, each) for each in log.readings()] for name, log in (self.robots or {"": self}).items()]
        shifts = {name: log.shift for name, log in self.robots.items()}
        pairs = list(heapq.merge(*own, key=lambda pair: (pair[1].arrival or pair[1].stamp) + shifts.get(pair[0], 0.0)))
        return [name for name, _ in pairs], [reading for _, reading in pairs]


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
    robots: dict[str, Log] = defaultdict(lambda: Log([], []))
    tables: list[Table] = []

    def read(path: Path, columns: list[str], optional: Mapping[str, object]) -> Iterator[tuple[Log, Table]]:
        for robot, table in _by_robot(_read_stamped(path, columns, {**optional, "robot": ""})):
            tables.insert(0 if path == odometry else len(tables), table)
            yield robots[robot], table

    for own, table in read(ranges, ["beacon", "range"], _NOISE | {"candidates": "", "tag": ""}) if ranges else ():
        own.ranges = _range_readings(table)
    attitude = dict.fromkeys(["yaw", "roll", "pitch", "z", *_QUATERNION])
    for own, table in read(odometry, ["x", "y"], attitude) if odometry else ():
        own.odometry = _odometry_readings(table, yaw_unit)
    for path, kind in ((tdoa, DifferenceReading), (between, BeaconRangeReading)):
        columns = _OTHER_TABLES[kind][1][:-1]
        for own, table in read(path, columns, _NOISE) if path else ():
            own.others += map(kind, *(table[name] for name in ("time", *columns)), _sigmas(table))
    columns = ["latitude", "longitude"] if fixes and has_columns(fixes, ["latitude", "longitude"]) else ["x", "y"]
    for own, table in read(fixes, columns, _NOISE | {"z": None, "z_sigma": 0.0}) if fixes else ():
        cells = *(table[name] for name in ("time", *columns, "z")), _sigmas(table), table["z_sigma"]
        own.others += map(FixReading if "x" in columns else GeodeticFixReading, *cells)
    truth, beacons = (find_log_file(folder, name) for name in ("truth.csv", "beacons.csv"))
    log, truths = _as_one(dict(robots), folder), _read_truths(truth) if truth else {}
    for robot, own in log.robots.items():
        own.truth = truths.get(robot)
    if not log.robots:
        log.truth = truths.get(max(robots, default=""), next(iter(truths.values())) if len(truths) == 1 else None)
    log.beacons = _read_beacons(beacons) if beacons else {}
    log.warnings = [*(warning for table in tables for warning in table.warnings), *_alike(log.robots, folder)]
    log.dropped = {"unreadable_row": rows} if (rows := sum(table.dropped for table in tables)) else {}
    return log


def write_log(log: Log, folder: Path | str) -> None:
    folder, tables = Path(folder), defaultdict(list)
    with file_errors(folder, "write"):
        for stale in (*LOG_FILES, "truth.csv", "beacons.csv"):
            (folder / stale).unlink(missing_ok=True)
    for robot, own in (log.robots or {"": log}).items():
        for name, header, rows in _tables_of(own):
            tables[name].append((robot, header, rows))
    for name, parts in tables.items():
        header, first = max((own for _, own, _ in parts), key=len), ["robot"] * bool(log.robots)
        rows = (
            [robot] * len(first) + [*row, *[0.0] * len(header)][: len(header)] for robot, _, own in parts for row in own
        )
        write_table(folder / name, first + header, rows)
    if log.beacons:
        width = min(map(len, log.beacons.values()))
        places = ((name, *at[:width]) for name, at in log.beacons.items())
        write_table(folder / "beacons.csv", ["beacon", *"xyz"[:width]], places)


def _tables_of(log: Log) -> Iterator[tuple[str, list[str], Iterable[Sequence[object]]]]:
    """Each file's name, header and rows. The header has the optional columns only as far as some row needs them."""
    if log.odometry:
        width = 9 if any(any(r.tilt) for r in log.odometry) else 5 if any(r.height for r in log.odometry) else 4
        poses = ((r.stamp, *r.pose, r.height, *quaternion(r.pose[2], *r.tilt)) for r in log.odometry)
        yield "odometry.csv", ["time", "x", "y", "yaw", "z", *_QUATERNION][:width], poses
    if log.ranges or not log.others:
        rows = [(r.stamp, r.beacon_id, r.distance, r.sigma, "|".join(r.candidate_ids), r.tag) for r in log.ranges]
        header = ["time", "beacon", "range", "sigma", "candidates", "tag"]
        width = max((at + 1 for at in range(3, len(header)) if any(row[at] for row in rows)), default=3)
        yield "ranges.csv", header[:width], rows
    for kind, (name, columns) in _OTHER_TABLES.items():
        if own := [astuple(each) for each in log.others if isinstance(each, kind)]:
            yield name, ["time", *columns], (["" if at is None else at for at in row] for row in own)
    if log.truth is not None:
        yield "truth.csv", ["time", "x", "y", "z"][: log.truth.shape[1]], log.truth.tolist()


def _by_robot(table: Table) -> Iterator[tuple[str, Table]]:
    """The first robot's table has the warnings so far. In a table of several, a row that names none is dropped."""
    if len(set(table["robot"]) - {""}) > 1:
        table.drop({row: "column robot: the cell is empty" for row, name in enumerate(table["robot"]) if not name})
    if len(names := set(table["robot"]) - {""}) < 2:
        yield min(names, default=""), table
        return
    rows = defaultdict(list)
    for row, name in enumerate(table["robot"]):
        rows[name].append(row)
    for index, (name, own) in enumerate(rows.items()):
        yield name, table.part(own, is_first=not index)


def _alike(robots: Iterable[str], folder: Path) -> Iterator[str]:
    spellings: dict[str, str] = {}
    for name in robots:
        first = spellings.setdefault(unicodedata.normalize("NFKC", name).casefold().rstrip(".,;"), name)
        if first != name:
            yield f"{folder}: {first!r} and {name!r} are taken for two robots. If they are one, spell it alike"


def _as_one(robots: dict[str, Log], folder: Path) -> Log:
    """A table with no robot column is of the only robot that the others name, or of beacons alone."""
    unnamed = robots.pop("", Log([], []))
    if len(robots) > 1 and (
        unnamed.odometry or unnamed.ranges or not all(isinstance(each, BeaconRangeReading) for each in unnamed.others)
    ):
        name = "odometry.csv" if unnamed.odometry else "ranges.csv" if unnamed.ranges else "tdoa.csv or fixes.csv"
        raise InputError(f"{folder}: {name} needs a robot column, since other tables name {len(robots)} robots")
    first = robots[min(robots)] if robots else Log([], [])
    first.odometry, first.ranges = first.odometry or unnamed.odometry, first.ranges or unnamed.ranges
    first.others += unnamed.others
    return Log([], [], robots=dict(sorted(robots.items()))) if len(robots) > 1 else first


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


def _read_truths(path: Path) -> dict[str, Array]:
    """By robot. Motion capture writes NaN while it has lost one."""
    truths, columns = {}, ("time", "x", "y", "z")
    for robot, table in _by_robot(
        read_table(path, columns[:3], {"z": math.nan, "robot": ""}, text=["robot"], is_log=True)
    ):
        rows = _with_any_heights(np.column_stack([table[name] for name in columns]))
        if len(rows := rows[np.isfinite(rows).all(1)]):
            truths[robot] = rows[np.argsort(rows[:, 0], kind="stable")]
    return truths


def _read_beacons(path: Path) -> dict[str, Array]:
    table = read_table(path, ["beacon", "x", "y"], {"z": math.nan}, text=["beacon"])
    table.require_finite("x", "y")
    places = np.column_stack([table["x"], table["y"], table["z"]])
    return dict(zip(table["beacon"], map(_with_any_heights, places), strict=True))


def _with_any_heights(places: Array) -> Array:
    """The last column is z, and goes if it holds no number."""
    return places if np.isfinite(places[..., -1]).any() else places[..., :-1]
