"""A robot's door to the tracker: each reading is checked, put on one clock, and queued as rows."""

import reprlib
from collections import Counter, deque
from copy import deepcopy
from dataclasses import dataclass, field, replace

import numpy as np

from nfisam_ros.frontend.clocks import Clocks
from nfisam_ros.frontend.continuity import CLOCK_JUMP, Step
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
from nfisam_ros.frontend.tags import Tags, listed_offset
from nfisam_ros.frontend.validation import LATEST_STAMP, valid_odometry, valid_range, valid_sigma
from nfisam_ros.graph import se2
from nfisam_ros.inference.state.serialization import UNSAVED
from nfisam_ros.settings import Settings
from nfisam_ros.settings.frontend import FARTHEST
from nfisam_ros.tracking.directory import Directory
from nfisam_ros.tracking.kinds import BEACON_RANGE, DIFFERENCE, FIX_X, FIX_Y, FIX_Z, RANGE
from nfisam_ros.tracking.readings import NO_BEACON, NO_ROBOT, ROW, TIMELESS, Stream

_MOST_HELD = 1000
_MOST_A_SECOND = 2000
"""Of a robot's readings with stamps in one second. No radio is so fast, and a flood must not slow the others."""
_LEAST_GAP, _MOST_GAPS = 2.0, 20
"""A silence of so many seconds is a gap, which readings that come late may fill. So many are remembered."""
_SURE_HEARINGS, _MOST_STRANGERS = 3, 100
"""An id that is not listed joins the map once it has come so often among the latest new ones."""
_MOST_WAITING = 2_000_000
_JUMP_SECONDS, _SLOWEST_PERIOD = 1.0, 600.0
"""The clock has jumped if for the first only readings on another one have come, each within the second of the last."""

_NO_ARM = 0.0, 0.0, 0.0, 0

Row = tuple[float, int, str, str, float, float, float, float, float, int]
"""As `ROW` begins, with the beacons' ids."""


@dataclass(eq=False)
class _Arrivals:
    """The stamps of one kind of reading."""

    latest: float
    gaps: deque[tuple[float, float]] = field(default_factory=lambda: deque(maxlen=_MOST_GAPS))
    count: int = 0
    """Of those that have come since the latest stamp's whole second began, but for those that fill a gap."""

    def lacks(self, stamp: float) -> bool:
        """A backlog is told from a clock that has gone back by falling where there was no reading."""
        return stamp >= self.latest or any(first < stamp < last for first, last in self.gaps)

    def counted(self, stamp: float) -> int:
        if stamp > self.latest + _LEAST_GAP:
            self.gaps.append((self.latest, stamp))
        self.count = self.count * (int(stamp) <= int(self.latest)) + (stamp >= self.latest or not self.lacks(stamp))
        self.latest = max(self.latest, stamp)
        return self.count


@dataclass(eq=False)
class Inbox:
    settings: Settings = field(metadata=UNSAVED)
    directory: Directory
    report: Report = field(default_factory=Report)
    latest: float | None = None
    """The newest stamp, on the tracker's clock."""
    shift: float = 0.0
    """The tracker's clock less the readings'. It goes on where theirs is set back."""
    tag: str | None = None
    lead: tuple[float, float] | None = field(default=None, metadata=UNSAVED)
    """When the latest reading arrived, and by how much its stamp was ahead of that."""
    received: dict[str, int] = field(default_factory=dict)
    """How many readings of each kind have come."""
    odometer: Odometer | None = field(default=None, metadata=UNSAVED)
    rows: list[tuple[float, ...]] = field(default_factory=list)
    track: list[tuple[float, ...]] = field(default_factory=list)
    """Both wait to be taken."""
    arrivals: list[float] = field(default_factory=list, metadata=UNSAVED)
    _streams: dict[str, "_Arrivals"] = field(default_factory=dict, metadata=UNSAVED)
    """By kind."""
    _tags: Tags | None = field(default=None, metadata=UNSAVED)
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
        if self.lead and self.latest and reading.arrival and (silence := reading.arrival - self.lead[0]) > _LEAST_GAP:
            # The link was down, and each topic's backlog may come by itself.
            for own in self._streams.values():
                own.gaps.append((own.latest, self.latest + silence))
        if isinstance(reading, BeaconRangeReading):
            self._add_beacon_range(reading)
        elif not abs(stamp) < LATEST_STAMP:
            self.report.drop(f"{kind}_invalid")
        elif len(self.rows) + len(self.track) > _MOST_WAITING:
            self.report.drop("range_overload", "The solver is behind its input, and new readings are dropped.")
        elif self._is_in_step(kind, stamp + self.shift):
            self._drop_apart()
            self._accept(stamp, reading)
        else:
            self._hold_apart(stamp, reading)

    def take(self) -> tuple[Stream, list[float]]:
        """What waits, and when it arrived."""
        rows, track, arrivals = np.array(list(map(tuple, self.rows)), ROW), self.track, self.arrivals
        self.rows, self.track, self.arrivals = [], [], []
        return Stream(rows.take(np.argsort(rows["stamp"], kind="stable")), np.reshape(sorted(track), (-1, 5))), arrivals

    def copy(self, directory: Directory) -> "Inbox":
        """Of what a checkpoint holds."""
        own = replace(self, directory=directory, report=deepcopy(self.report), received=dict(self.received))
        return replace(own, rows=self.rows[:], track=self.track[:])

    def flush(self) -> None:
        """The input has ended, so nothing can confirm what is held."""
        self._drop_apart()
        self._release_strangers()
        self.report.drop("range_stray", count=len(self._strangers))
        self._strangers = []

    def _is_in_step(self, kind: str, stamp: float) -> bool:
        if self.latest is None or abs(stamp - self.latest) <= LONGEST_DELAY:
            return True
        return stamp < self.latest and kind in self._streams and self._streams[kind].lacks(stamp)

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
            self.shift = self.directory.shift_near(self.shift + back + _SLOWEST_PERIOD)
        apart, self._apart = self._apart, []
        for each in apart:
            self._accept(*each)

    def _accept(self, stamp: float, reading: Reading) -> None:
        stamp += self.shift
        self.latest = max(stamp, stamp if self.latest is None else self.latest)
        if reading.arrival is not None:
            self.lead = reading.arrival, stamp - self.shift - reading.arrival
        if self._streams.setdefault(_NAMES[type(reading)], _Arrivals(stamp)).counted(stamp) > _MOST_A_SECOND:
            self.report.drop(
                "range_overload", f"Over {_MOST_A_SECOND} readings came for one second. The rest are dropped."
            )
            return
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
        if (
            reading.arrival is not None
            and len(self.arrivals) < len(self.rows)
            and not isinstance(reading, OdometryReading)
        ):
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
        if valid.stamp < odometer.track.now.stamp - CLOCK_JUMP:  # It has been overtaken, and fills a gap.
            pose = se2.compose(odometer.track_T_odom, valid.pose).tolist()
            self.track.append((valid.stamp, *pose[:2], valid.height + odometer.height_shift, pose[2]))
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
        self.track.append((now.stamp, *now.pose[:2].tolist(), now.height, float(now.pose[2])))

    def _add_range(self, stamp: float, reading: RangeReading) -> None:
        settings, tags = self.settings, self._tags or Tags(self.report)
        place = tags.place_of(reading, settings) if settings.input.use_odometry else None
        self._tags, arm = tags, _NO_ARM
        if place and reading.tag in tags.placed:
            sensor, number = settings.sensor, list(tags.placed).index(reading.tag) + 1
            arm = place[0] - sensor.x, place[1] - sensor.y, place[2] - sensor.z, number
        if not reading.beacon_id:
            warning = "Ranges with no id need one robot with odometry and no other readings. They are dropped."
            self.report.drop("range_without_id", warning)
        elif not place and self._is_of_another_tag(reading):
            warning = (
                f"The ranges are from several tags, and only those of {reprlib.repr(self.tag)} are used. The others "
                "need odometry and their places in tags.ids and tags.x, y and z, or each a namespace in fleet.tags."
            )
            self.report.drop("range_other_tag", warning)
        elif valid := valid_range(replace(reading, stamp=1.0), settings.range, Clocks(self.report)):
            metres = valid.distance + listed_offset(reading.tag, settings)
            self._queue((stamp, RANGE, reading.beacon_id, "", metres, valid.sigma, *arm))

    def _is_of_another_tag(self, reading: RangeReading) -> bool:
        """Some drivers give the beacon's frame in the tag's place. A second tag shows by hearing the same beacon."""
        self.tag = reading.tag if self.tag is None else self.tag
        if reading.beacon_id in self.directory.numbers:
            self._has_several_tags |= self._tag_of.setdefault(reading.beacon_id, reading.tag) != reading.tag
        return self._has_several_tags and reading.tag != self.tag

    def _add_difference(self, stamp: float, reading: DifferenceReading) -> None:
        ids, settings = (reading.beacon_id, reading.reference_id), self.settings.range
        if all(ids) and len(set(ids)) == 2 and abs(metres := settings.scale * reading.difference) < settings.maximum:
            self._queue((stamp, DIFFERENCE, *ids, metres, valid_sigma(reading.sigma, settings), *_NO_ARM))
        else:
            self.report.drop("tdoa_invalid", "A TDoA reading lacks two different ids or a usable difference.")

    def _add_beacon_range(self, reading: BeaconRangeReading) -> None:
        (first, second), settings = sorted([reading.beacon_id, reading.other_id]), self.settings.range
        metres = settings.scale * reading.distance + settings.offset
        if first and first != second and reading.distance > 0 and metres < settings.maximum:
            self._queue((TIMELESS, BEACON_RANGE, first, second, metres, valid_sigma(reading.sigma, settings), *_NO_ARM))
        else:
            self.report.drop("beacon_range_invalid", "A range between beacons lacks two different ids or a distance.")

    def _add_geodetic(self, stamp: float, reading: GeodeticFixReading) -> None:
        if not is_on_globe(reading.latitude, reading.longitude):
            self.report.drop("fix_invalid", "A fix had no usable latitude and longitude, and was dropped.")
            return
        altitude = reading.altitude if reading.altitude is not None and abs(reading.altitude) < FARTHEST else None
        origin = self.directory.origin = self.directory.origin or Origin(
            reading.latitude, reading.longitude, altitude or 0.0
        )
        x, y, z = origin.to_map(reading.latitude, reading.longitude, altitude)
        self._add_fix(stamp, FixReading(stamp, x, y, None if altitude is None else z, reading.sigma, reading.z_sigma))

    def _add_fix(self, stamp: float, fix: FixReading) -> None:
        if not abs(fix.x) + abs(fix.y) < FARTHEST:
            self.report.drop("fix_invalid", "A fix had no usable x and y, and was dropped.")
            return
        sigma = valid_sigma(fix.sigma)
        self._queue((stamp, FIX_X, "", "", fix.x, sigma, *_NO_ARM))
        self._queue((stamp, FIX_Y, "", "", fix.y, sigma, *_NO_ARM))
        if fix.z is not None and abs(fix.z) < FARTHEST:
            self._queue((stamp, FIX_Z, "", "", fix.z, valid_sigma(fix.z_sigma) or sigma, *_NO_ARM))

    def _queue(self, row: Row) -> None:
        directory, (stamp, kind, first, second) = self.directory, row[:4]
        if not (new := [each for each in (first, second) if each and each not in directory.numbers]):
            numbers = (directory.numbers.get(each, NO_BEACON) for each in (first, second))
            self.rows.append((stamp, kind, *numbers, *row[4:], 0, NO_ROBOT))
        elif refusal := next(filter(None, (directory.refusal(each, self.settings) for each in new)), ""):
            self.report.drop("range_unknown_beacon", refusal)
        else:
            self._strangers.append(row)
            hearings = Counter(each for own in self._strangers for each in own[2:4])
            # Two beacons that range each other once may never do so again.
            for each in new:
                if kind == BEACON_RANGE or directory.expects(each) or hearings[each] >= _SURE_HEARINGS:
                    directory.numbers[each] = len(directory.numbers)
            self._release_strangers()

    def _release_strangers(self) -> None:
        known, strangers, self._strangers = {"", *self.directory.numbers}, self._strangers, []
        for row in strangers:
            (self._queue if known.issuperset(row[2:4]) else self._strangers.append)(row)
        if len(self._strangers) > _MOST_STRANGERS:
            del self._strangers[0]
            self.report.drop("range_stray")


_NAMES: dict[type, str] = {
    OdometryReading: "odometry",
    RangeReading: "range",
    DifferenceReading: "tdoa",
    BeaconRangeReading: "beacon_range",
    FixReading: "fix",
    GeodeticFixReading: "fix",
}
