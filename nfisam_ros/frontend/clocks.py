"""Putting every reading on odometry's clock, and noticing when the ranges are on another or it is set back."""

import math
from collections import deque
from dataclasses import dataclass, field
from statistics import median

from nfisam_ros.frontend.continuity import CLOCK_JUMP, Continuity
from nfisam_ros.frontend.measurements import OdometryReading, RangeReading
from nfisam_ros.frontend.report import Report

_TOLERATED_OFFSET = 1.0
_TELLING_STREAK = 5


@dataclass
class Clocks:
    report: Report
    _odometry_lead: float | None = None
    """Odometry's stamp minus its arrival time."""
    _first_stamps: dict[str, float] = field(default_factory=dict)
    _offsets: list[float] = field(default_factory=list)
    _compared_with: OdometryReading | None = None

    def stamp_of(self, reading: OdometryReading | RangeReading, offset: float = 0.0) -> float:
        source = "odometry" if isinstance(reading, OdometryReading) else "range"
        if reading.stamp == 0 and reading.arrival is not None:
            self.report.warn_once(f"unstamped {source}", f"The {source} messages have no stamp; arrival time is used.")
            return reading.arrival + (self._odometry_lead or 0.0) + offset
        if math.isfinite(reading.stamp):
            self._first_stamps.setdefault(source, reading.stamp + offset)
        return reading.stamp + offset

    def follow(self, odometry: OdometryReading) -> None:
        if odometry.arrival is not None and math.isfinite(odometry.arrival):
            self._odometry_lead = odometry.stamp - odometry.arrival

    def follow_step(self, reading: OdometryReading, continuity: Continuity, early: deque[RangeReading]) -> bool:
        """Go on from a stamp that went back, if the clock was only set back, as NTP does. Returns whether it was.

        A recording that begins again has its first stamp again, or else its robot leaps.
        """
        is_first_stamp = abs(reading.stamp - self._first_stamps["odometry"]) <= CLOCK_JUMP + 2 * continuity.period
        if is_first_stamp or not continuity.goes_on_to(reading):
            return False
        seconds = continuity.last.stamp - reading.stamp
        self.report.warn(f"Odometry's clock was set back {seconds:.1f} s. The map and the robot's pose in it hold.")
        # The ranges that waited for odometry on the old clock would be placed so much too late.
        stale = [each for each in early if each.stamp > continuity.last.stamp - seconds / 2]
        for each in stale:
            early.remove(each)
        self.report.drop("range_without_odometry", count=len(stale))
        continuity.resumed = True
        return True

    def compare(self, reading: RangeReading, odometry: OdometryReading, period: float) -> None:
        """Only fresh odometry counts, since every range is ahead of odometry that has stopped."""
        if odometry is self._compared_with:
            return
        self._compared_with, offset = odometry, reading.stamp - odometry.stamp
        tolerated = _TOLERATED_OFFSET + 2 * period
        self._offsets = [*self._offsets[1 - _TELLING_STREAK :], offset] if abs(offset) > tolerated else []
        if len(self._offsets) == _TELLING_STREAK:
            self._warn(median(self._offsets))

    def explain_no_overlap(self) -> None:
        if len(self._first_stamps) == 2:
            self._warn(self._first_stamps["range"] - self._first_stamps["odometry"])

    def _warn(self, offset: float) -> None:
        self.report.warn_once(
            "clocks",
            f"The ranges are stamped {abs(offset):.1f} s {'ahead of' if offset > 0 else 'behind'} the odometry. "
            f"If they are on different clocks, synchronise them or add {-offset:.1f} to range.time_offset.",
        )
