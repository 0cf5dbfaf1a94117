"""The tracker's door: each reading is checked, put on one clock, and queued as rows."""

import math
import reprlib
from collections import Counter
from collections.abc import Mapping
from dataclasses import dataclass, field, replace

import numpy as np

from nfisam_ros.frontend.clocks import Clocks
from nfisam_ros.frontend.continuity import Step
from nfisam_ros.frontend.geodesy import Origin, is_on_globe
from nfisam_ros.frontend.measurements import (
    BeaconRangeReading,
    DifferenceReading,
    FixReading,
    GeodeticFixReading,
    OdometryReading,
    RangeReading,
    Reading,
)
from nfisam_ros.frontend.odometer import LONGEST_DELAY, Odometer
from nfisam_ros.frontend.report import Report
from nfisam_ros.frontend.roster import KnownBeacon
from nfisam_ros.frontend.validation import LATEST_STAMP, valid_odometry, valid_range, valid_sigma
from nfisam_ros.inference.state.serialization import UNSAVED
from nfisam_ros.settings import Settings
from nfisam_ros.settings.frontend import FARTHEST
from nfisam_ros.tracking.kinds import BEACON_RANGE, DIFFERENCE, FIX_X, FIX_Y, FIX_Z, RANGE
from nfisam_ros.tracking.readings import NO_BEACON, ROW, TIMELESS, Readings

MOST_BEACONS = 100
"""The map is one dense block, whose cost grows with the cube of its size."""
_LONGEST_ID, _MOST_HELD = 200, 1000
_SURE_HEARINGS, _MOST_STRANGERS = 3, 100
"""An id that is not listed joins the map once it has come so often among the latest new ones."""
_MOST_WAITING = 2_000_000
_JUMP_SECONDS, _SLOWEST_PERIOD = 1.0, 600.0
"""The clock has jumped if for the first only readings on another one have come, each within the second of the last."""

Row = tuple[float, int, str, str, float, float]
"""As `ROW`, with the beacons' ids."""


@dataclass(eq=False)
class Inbox:
    settings: Settings = field(metadata=UNSAVED)
    listed: Mapping[str, KnownBeacon] = field(metadata=UNSAVED)
    origin: Origin | None = None
    report: Report = field(default_factory=Report)
    ids: list[str] = field(default_factory=list)
    """Of the beacons, by their number."""
    latest: float | None = None
    """The newest stamp, on the tracker's clock."""
    shift: float = 0.0
    """The tracker's clock less the readings'. It goes on where theirs is set back."""
    moved: dict[str, float] = field(default_factory=dict)
    """By id, the stamp since which a beacon is elsewhere. Its earlier readings and its survey are set aside."""
    tag: str | None = None
    received: dict[str, int] = field(default_factory=dict)
    """How many readings of each kind have come."""
    odometer: Odometer | None = field(default=None, metadata=UNSAVED)
    rows: list[tuple[float, ...]] = field(default_factory=list)
    track: list[tuple[float, ...]] = field(default_factory=list)
    """Both wait to be taken."""
    arrivals: list[float] = field(default_factory=list, metadata=UNSAVED)
    _yaw: float = 0.0
    _apart: list[tuple[float, Reading]] = field(default_factory=list, metadata=UNSAVED)
    """Readings whose stamps do not follow from the latest."""
    _strangers: list[Row] = field(default_factory=list, metadata=UNSAVED)
    """The latest rows that name an id which has not joined yet."""
    _tag_of: dict[str, str] = field(default_factory=dict, metadata=UNSAVED)
    _has_several_tags: bool = False

    def add(self, reading: Reading) -> None:
        kind = _NAMES[type(reading)]
        self.received[kind] = self.received.get(kind, 0) + 1
        stamp = reading.stamp
        if stamp == 0 and reading.arrival is not None:
            self.report.warn_once(f"unstamped {kind}", f"The {kind} messages have no stamp; arrival time is used.")
            stamp = reading.arrival
        stamp += self.settings.range.time_offset * isinstance(reading, RangeReading | DifferenceReading)
        if isinstance(reading, BeaconRangeReading):
            self._add_beacon_range(reading)
        elif not abs(stamp) < LATEST_STAMP:
            self.report.drop(f"{kind}_invalid")
        elif len(self.rows) + len(self.track) > _MOST_WAITING:
            self.report.drop("range_overload", "The solver is behind its input, and new readings are dropped.")
        elif self.latest is None or abs(stamp + self.shift - self.latest) <= LONGEST_DELAY:
            self._drop_apart()
            self._accept(stamp, reading)
        else:
            self._hold_apart(stamp, reading)

    def take(self) -> tuple[Readings, list[float]]:
        """What waits, and when it arrived."""
        rows, track, arrivals = np.array(list(map(tuple, self.rows)), ROW), self.track, self.arrivals
        self.rows, self.track, self.arrivals = [], [], []
        return Readings(rows[np.argsort(rows["stamp"], kind="stable")], np.reshape(track, (-1, 5))), arrivals

    def flush(self) -> None:
        """The input has ended, so nothing can confirm what is held."""
        self._drop_apart()
        self.report.drop("range_stray", count=len(self._strangers))
        self._strangers = []

    def _drop_apart(self) -> None:
        if apart := self._apart:
            self._apart, seconds = [], apart[0][0] + self.shift - (self.latest or 0.0)
            warning = (
                f"Some {_NAMES[type(apart[0][1])]} readings are stamped {seconds:+.0f} s from the others, and are "
                "dropped. If they are on different clocks, synchronise them or set range.time_offset."
            )
            self.report.drop("stamp_apart", warning, len(apart))

    def _hold_apart(self, stamp: float, reading: Reading) -> None:
        if self._apart and not -_JUMP_SECONDS < stamp - self._apart[-1][0] < _SLOWEST_PERIOD:
            self._drop_apart()
        self._apart.append((stamp, reading))
        if stamp - (first := self._apart[0][0]) < _JUMP_SECONDS and len(self._apart) < _MOST_HELD:
            return
        assert self.latest is not None
        if (back := self.latest - first - self.shift) > 0:
            self.report.warn(f"The clock went back {back:.1f} s. The map holds, and the tag is found in it anew.")
            self.shift += back + _SLOWEST_PERIOD
        apart, self._apart = self._apart, []
        for each in apart:
            self._accept(*each)

    def _accept(self, stamp: float, reading: Reading) -> None:
        stamp += self.shift
        self.latest = max(stamp, stamp if self.latest is None else self.latest)
        if isinstance(reading, OdometryReading):
            self._add_odometry(replace(reading, stamp=stamp, arrival=None))
        elif isinstance(reading, RangeReading):
            self._add_range(stamp, reading)
        elif isinstance(reading, DifferenceReading):
            self._add_difference(stamp, reading)
        elif isinstance(reading, GeodeticFixReading):
            self._add_geodetic(stamp, reading)
        elif isinstance(reading, FixReading):
            self._add_fix(stamp, reading)
        if reading.arrival is not None and not isinstance(reading, OdometryReading):
            self.arrivals.append(reading.arrival)

    def _add_odometry(self, reading: OdometryReading) -> None:
        odometer, settings = self.odometer, self.settings
        last_height = odometer.continuity.last.height if odometer else 0.0
        if not (valid := valid_odometry(reading, last_height, settings.odometry, Clocks(self.report))):
            return
        if odometer is None:
            odometer = self.odometer = Odometer.starting_at(valid)
            self._add_waypoint(odometer)
            return
        for own, step in odometer.continuity.judge(valid, self.report):
            if step is Step.CLOCK_BACK:
                self.report.drop("odometry_out_of_order")
                continue
            if step is Step.RESET:
                self.report.warn("Odometry jumped. This is taken as a reset: the map and the robot's pose in it hold.")
                odometer.bridge_reset(own, settings, LONGEST_DELAY)
            else:
                odometer.move(own, settings)
            self._add_waypoint(odometer)

    def _add_waypoint(self, odometer: Odometer) -> None:
        now = odometer.track.now
        self._yaw += math.remainder(now.pose[2] - self._yaw, math.tau)
        self.track.append((now.stamp, *now.pose[:2].tolist(), now.height, self._yaw))

    def _add_range(self, stamp: float, reading: RangeReading) -> None:
        if not reading.beacon_id:
            warning = "Ranges with no id need odometry and no other readings. They are dropped."
            self.report.drop("range_without_id", warning)
        elif self._is_of_another_tag(reading):
            warning = f"The ranges are from several tags, and only those of {reprlib.repr(self.tag)} are used."
            self.report.drop("range_other_tag", warning)
        elif valid := valid_range(replace(reading, stamp=1.0), self.settings.range, Clocks(self.report)):
            self._queue((stamp, RANGE, reading.beacon_id, "", valid.distance, valid.sigma))

    def _is_of_another_tag(self, reading: RangeReading) -> bool:
        """Some drivers give the beacon's frame in the tag's place. A second tag shows by hearing the same beacon."""
        self.tag = reading.tag if self.tag is None else self.tag
        if reading.beacon_id in self.ids:
            self._has_several_tags |= self._tag_of.setdefault(reading.beacon_id, reading.tag) != reading.tag
        return self._has_several_tags and reading.tag != self.tag

    def _add_difference(self, stamp: float, reading: DifferenceReading) -> None:
        ids, settings = (reading.beacon_id, reading.reference_id), self.settings.range
        if all(ids) and len(set(ids)) == 2 and abs(metres := settings.scale * reading.difference) < settings.maximum:
            self._queue((stamp, DIFFERENCE, *ids, metres, valid_sigma(reading.sigma, settings)))
        else:
            self.report.drop("tdoa_invalid", "A TDoA reading lacks two different ids or a usable difference.")

    def _add_beacon_range(self, reading: BeaconRangeReading) -> None:
        (first, second), settings = sorted([reading.beacon_id, reading.other_id]), self.settings.range
        metres = settings.scale * reading.distance + settings.offset
        if first and first != second and reading.distance > 0 and metres < settings.maximum:
            self._queue((TIMELESS, BEACON_RANGE, first, second, metres, valid_sigma(reading.sigma, settings)))
        else:
            self.report.drop("beacon_range_invalid", "A range between beacons lacks two different ids or a distance.")

    def _add_geodetic(self, stamp: float, reading: GeodeticFixReading) -> None:
        if not is_on_globe(reading.latitude, reading.longitude):
            self.report.drop("fix_invalid", "A fix had no usable latitude and longitude, and was dropped.")
            return
        altitude = reading.altitude if reading.altitude is not None and abs(reading.altitude) < FARTHEST else None
        self.origin = self.origin or Origin(reading.latitude, reading.longitude, altitude or 0.0)
        x, y, z = self.origin.to_map(reading.latitude, reading.longitude, altitude)
        self._add_fix(stamp, FixReading(stamp, x, y, None if altitude is None else z, reading.sigma, reading.z_sigma))

    def _add_fix(self, stamp: float, fix: FixReading) -> None:
        if not abs(fix.x) + abs(fix.y) < FARTHEST:
            self.report.drop("fix_invalid", "A fix had no usable x and y, and was dropped.")
            return
        sigma = valid_sigma(fix.sigma)
        self._queue((stamp, FIX_X, "", "", fix.x, sigma))
        self._queue((stamp, FIX_Y, "", "", fix.y, sigma))
        if fix.z is not None and abs(fix.z) < FARTHEST:
            self._queue((stamp, FIX_Z, "", "", fix.z, valid_sigma(fix.z_sigma) or sigma))

    def _queue(self, row: Row) -> None:
        stamp, kind, first, second, value, sigma = row
        if not (new := [each for each in (first, second) if each and each not in self.ids]):
            numbers = (self.ids.index(each) if each else NO_BEACON for each in (first, second))
            self.rows.append((stamp, kind, *numbers, value, sigma))
        elif all(map(self._may_join, new)):
            self._strangers.append(row)
            hearings = Counter(each for own in self._strangers for each in own[2:4])
            # Two beacons that range each other once may never do so again.
            sure = [each for each in new if each in self.listed or hearings[each] >= _SURE_HEARINGS]
            self._join(new if kind == BEACON_RANGE else sure)

    def _join(self, ids: list[str]) -> None:
        self.ids += ids[: MOST_BEACONS - len(self.ids)]
        known, strangers, self._strangers = {"", *self.ids}, self._strangers, []
        for row in strangers:
            (self._queue if known.issuperset(row[2:4]) else self._strangers.append)(row)
        if len(self._strangers) > _MOST_STRANGERS:
            del self._strangers[0]
            self.report.drop("range_stray")

    def _may_join(self, beacon_id: str) -> bool:
        if beacon_id not in self.listed and (len(beacon_id) > _LONGEST_ID or not self.settings.beacons.map_unlisted):
            cause = "is not listed"
        elif len(self.ids) >= MOST_BEACONS:
            cause = f"is past the limit of {MOST_BEACONS} beacons"
        else:
            return True
        self.report.drop("range_unknown_beacon", f"Beacon {reprlib.repr(beacon_id)} {cause}. Its readings are dropped.")
        return False


_NAMES: dict[type, str] = {
    OdometryReading: "odometry",
    RangeReading: "range",
    DifferenceReading: "tdoa",
    BeaconRangeReading: "beacon_range",
    FixReading: "fix",
    GeodeticFixReading: "fix",
}
