"""Faults of the input as a whole that the readings show by themselves, before any estimate is made of them."""

from collections import deque
from collections.abc import Mapping
from dataclasses import dataclass, field

from nfisam_ros.frontend.batching import Batching
from nfisam_ros.frontend.conventions import Heading, UpAxis, YawUnit
from nfisam_ros.frontend.driver_filter import DriverFilter
from nfisam_ros.frontend.measurements import OdometryReading, RangeReading
from nfisam_ros.frontend.report import Report
from nfisam_ros.frontend.roster import KnownBeacon
from nfisam_ros.frontend.standstill import Standstill
from nfisam_ros.frontend.thinning import Echo
from nfisam_ros.frontend.unit_checks import RangeUnit, SmallSurvey, SurveyUnits
from nfisam_ros.graph.variables import Array
from nfisam_ros.settings.frontend import OdometrySettings

UNUSABLE = "survey units", "several robots"
"""Under these faults no model fits the ranges, so none is used."""
MISREAD = "axes", "degrees", "heading", "standstill"
"""Under these, odometry does not tell how the robot moves."""

_LEAST_YAWS = 20
"""Among fewer readings, one glitch would look like degrees."""
_WINDOW = 40
"""Readings, of odometry and of ranges, over which the signs of several robots are counted."""
_LEAP, _RETURN_SHARE, _MOST_ROBOTS = 0.5, 0.25, 16
"""A reading leaps back if it is so many metres from the last, and within this share of that from an earlier one."""
_LEAP_SIGMAS = 4.0
"""A range's noise makes no leap so wide."""
_TELLING_SHARE = 0.5
"""Several robots make most readings leap. Glitches and outliers make far fewer."""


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
    _heading: Heading = field(default_factory=Heading)
    _standstill: Standstill = field(default_factory=Standstill)
    _batching: Batching = field(default_factory=Batching)
    _driver_filter: DriverFilter = field(default_factory=DriverFilter)
    _range_unit: RangeUnit = field(default_factory=RangeUnit)
    _small_survey: SmallSurvey = field(default_factory=SmallSurvey)

    def add_odometry(self, reading: OdometryReading, read_pose: Array, settings: OdometrySettings) -> None:
        """The reading is in REP 103's axes, and `read_pose` is its pose as it came."""
        report = self.report
        self._check_heading(read_pose, settings)
        self._standstill.add_odometry(reading)
        if self._standstill.has_moved:
            report.clear_fault("standstill", "The odometry has begun to move.")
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
        if reading.beacon_id:
            self._check_batches(reading)
        if reading.beacon_id and self._odometry_leaps.are_usual:
            self._range_leaps = self._range_leaps or Leaps()
            self._range_leaps.add(reading.beacon_id, reading.distance, max(_LEAP, _LEAP_SIGMAS * sigma))
            if self._range_leaps.are_usual:
                self.report.fault(
                    "several robots",
                    "The readings are of several robots: odometry leaps to and fro between tracks, and so do the "
                    "ranges to each beacon. No range is used. Give each robot a log, or topics, of its own.",
                )

    def add_placed(self, beacon_id: str, stamp: float, echo: Echo, listed: Mapping[str, KnownBeacon]) -> None:
        self._check_units(beacon_id, echo, listed)
        self._standstill.add_range(beacon_id, stamp, echo.distance)
        if self._standstill.is_false:
            self.report.fault(
                "standstill",
                "The odometry has never moved, while the ranges to most beacons keep changing. The pose and the map "
                "will be wrong. Check that its source is running, and that it gives a pose and not only a twist.",
            )
        self._driver_filter.add(beacon_id, stamp, echo)
        if lag := self._driver_filter.lag:
            self.report.fault(
                "averaged",
                f"The driver seems to average its ranges: they trail the robot by about {lag:.1f} s. The path will be "
                "further off than its covariance says. Turn the driver's filter off, or use its raw ranges.",
            )
        else:
            self.report.clear_fault("averaged", "The ranges no longer look like averages.")

    def _check_heading(self, read_pose: Array, settings: OdometrySettings) -> None:
        if not self._heading.add(read_pose, settings):
            return
        if (heading := self._heading.fitting or settings.heading) != settings.heading:
            self.report.fault(
                "heading",
                "The odometry's heading does not follow its course, and the robot's heading will be wrong. "
                f"Set odometry.heading to {heading}.",
            )
        else:
            self.report.clear_fault("heading", "The odometry's heading no longer contradicts its course.")

    def _check_batches(self, reading: RangeReading) -> None:
        self._batching.add(reading)
        if period := self._batching.period:
            self.report.fault(
                "batches",
                f"The ranges come in batches, every {period:.1f} s, and each batch has the one stamp of its arrival. "
                "The path will be further off than its covariance says. Have the driver stamp each range when it is "
                "measured, and do not round the stamps.",
            )
        else:
            self.report.clear_fault("batches", "The ranges have stamps of their own again.")

    def _check_units(self, beacon_id: str, echo: Echo, listed: Mapping[str, KnownBeacon]) -> None:
        if self._range_unit.add(beacon_id, echo):
            self.report.warn_once(
                "unit",
                f"Ranges of about {echo.distance:.0f} m do not look like metres beside the robot's motion. "
                "Set range.scale: 0.001 for millimetres, 0.01 for centimetres. If the messages give a sigma in that "
                "unit too, set input.metres_per_unit instead. If they are metres, raise range.sigma.",
            )
        self._small_survey.add(beacon_id, echo, listed)
        if factor := self._survey.add(beacon_id, echo, listed):
            sign = f"are at least {factor:.0f} times as far apart as the ranges allow"
            units = "millimetres or centimetres"
        elif self._small_survey.is_shown:
            sign = "are far closer together than the ranges allow"
            units = "degrees of longitude and latitude, or in kilometres"
        else:
            self.report.clear_fault("survey units", "Some ranges fit the survey, and they are used again.")
            return
        self.report.fault(
            "survey units",
            f"The survey is not in the ranges' units: its beacons {sign}. No range is used. Give the survey in "
            f"metres, not in {units}. If it is in metres, set range.scale.",
        )
