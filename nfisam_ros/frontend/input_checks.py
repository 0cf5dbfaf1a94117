"""Faults of the input as a whole that the readings show by themselves, before any estimate is made of them."""

import math
from collections import deque
from collections.abc import Mapping
from dataclasses import dataclass, field

from nfisam_ros.frontend.conventions import UpAxis, YawUnit
from nfisam_ros.frontend.measurements import OdometryReading, RangeReading
from nfisam_ros.frontend.report import Report
from nfisam_ros.frontend.roster import KnownBeacon
from nfisam_ros.frontend.thinning import Echo
from nfisam_ros.settings.frontend import OdometrySettings

UNUSABLE = "survey units", "several robots"
"""Under these faults no model fits the ranges, so none is used."""

_LEAST_YAWS = 20
"""Among fewer readings, one glitch would look like degrees."""
_GROSS_FACTOR = 5.0
"""No error of a range or of an entry comes near this. Feet are below it, and inches and centimetres above."""
_LEAST_PAIRS, _LEAST_BEACONS = 10, 3
"""One wrong entry is too far from all the others, so it takes three that are all too far from each other."""
_WINDOW = 40
"""Readings, of odometry and of ranges, over which the signs of several robots are counted."""
_LEAP, _RETURN_SHARE, _MOST_ROBOTS = 0.5, 0.25, 16
"""A reading leaps back if it is so many metres from the last, and within this share of that from an earlier one."""
_LEAP_SIGMAS = 4.0
"""A range's noise makes no leap so wide."""
_TELLING_SHARE = 0.5
"""Several robots make most readings leap. Glitches and outliers make far fewer."""


@dataclass
class SurveyUnits:
    """Two beacons are no further apart than their ranges and the tag's way between the two readings together."""

    is_cleared: bool = False
    _last: tuple[str, Echo] | None = None
    _beacons: set[str] = field(default_factory=set)
    _factors: deque[float] = field(default_factory=lambda: deque(maxlen=_LEAST_PAIRS))

    def add(self, beacon_id: str, echo: Echo, listed: Mapping[str, KnownBeacon]) -> float:
        """Returns the least factor by which the survey is too large, or zero while that is not shown."""
        if self.is_cleared:
            return 0.0
        if place := listed.get(beacon_id, KnownBeacon()).position:
            (other_id, other), self._last = self._last or (beacon_id, echo), (beacon_id, echo)
            if other_id != beacon_id:
                reach = echo.distance + other.distance + math.dist(echo.tag, other.tag) + echo.sigma
                reach += listed[beacon_id].sigma + listed[other_id].sigma
                self._factors.append(math.dist(place, listed[other_id].position or place) / max(reach, 1e-9))
                self._beacons |= {beacon_id, other_id}
                self.is_cleared = self._factors[-1] < _GROSS_FACTOR
        if self.is_cleared or len(self._factors) < _LEAST_PAIRS:
            return 0.0
        surveyed = sum(known.position is not None for known in listed.values())
        return max(self._factors) if len(self._beacons) >= min(_LEAST_BEACONS, surveyed) else 0.0


@dataclass
class Leaps:
    """Whether series of places leap to and fro, as when several are interleaved."""

    _latest: dict[str, tuple[complex, ...]] = field(default_factory=dict)
    _leaps: deque[bool] = field(default_factory=lambda: deque(maxlen=_WINDOW))

    @property
    def are_usual(self) -> bool:
        return sum(self._leaps) >= _TELLING_SHARE * _WINDOW

    def add(self, series: str, place: complex, least: float) -> None:
        earlier = self._latest.pop(series, (place,))
        step = abs(place - earlier[-1])
        self._leaps.append(bool(step > least and any(abs(place - at) < _RETURN_SHARE * step for at in earlier)))
        self._latest[series] = *earlier[1 - _MOST_ROBOTS :], place
        if len(self._latest) > _WINDOW:
            del self._latest[next(iter(self._latest))]


@dataclass
class InputChecks:
    report: Report
    _up_axis: UpAxis = field(default_factory=UpAxis)
    _yaw_unit: YawUnit = field(default_factory=YawUnit)
    _survey: SurveyUnits = field(default_factory=SurveyUnits)
    _odometry_leaps: Leaps = field(default_factory=Leaps)
    _range_leaps: Leaps | None = None

    def add_odometry(self, reading: OdometryReading, settings: OdometrySettings) -> None:
        report = self.report
        if "axes" not in report.faults and (axes := self._up_axis.add(reading)):
            remedy = f"Set odometry.axes to {axes}." if axes != "other" else "See odometry.axes."
            warning = f"The odometry's z axis is not up: the robot turns about another. The map will be wrong. {remedy}"
            report.fault("axes", warning)
        if settings.yaw_unit == "auto" and "degrees" not in report.faults:
            self._yaw_unit.add(reading)
            if report.counts.odometry > _LEAST_YAWS and self._yaw_unit.is_degrees:
                remedy = "Set odometry.yaw_unit to degrees."
                report.fault("degrees", f"The odometry's yaw looks like degrees. The map will be wrong. {remedy}")
        self._odometry_leaps.add("", complex(*reading.pose[:2]), _LEAP)
        if not self._odometry_leaps.are_usual:
            self._range_leaps = None
            report.clear_fault("several robots", "The odometry is one robot's again, and the ranges are used again.")

    def add_range(self, reading: RangeReading, sigma: float) -> None:
        """Leaps of either kind alone are no sign: one robot may have two odometries, or two beacons with one id."""
        if reading.beacon_id and self._odometry_leaps.are_usual:
            self._range_leaps = self._range_leaps or Leaps()
            self._range_leaps.add(reading.beacon_id, reading.distance, max(_LEAP, _LEAP_SIGMAS * sigma))
            if self._range_leaps.are_usual:
                self.report.fault(
                    "several robots",
                    "The readings are of several robots: odometry leaps to and fro between tracks, and so do the "
                    "ranges to each beacon. No range is used. Give each robot a log, or topics, of its own.",
                )

    def add_placed(self, beacon_id: str, echo: Echo, listed: Mapping[str, KnownBeacon]) -> None:
        if factor := self._survey.add(beacon_id, echo, listed):
            self.report.fault(
                "survey units",
                f"The survey is not in the ranges' units: its beacons are at least {factor:.0f} times as far apart as "
                "the ranges allow. No range is used. Give the survey in metres, not in millimetres or centimetres. If "
                "it is in metres, set range.scale.",
            )
        else:
            self.report.clear_fault("survey units", "Some ranges fit the survey, and they are used again.")
