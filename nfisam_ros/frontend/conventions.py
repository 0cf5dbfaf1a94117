"""Odometry in other axes or units than REP 103's: converting it, and telling from the readings alone that it is."""

import cmath
import math
from collections.abc import Iterable
from dataclasses import dataclass, field, replace

import numpy as np

from nfisam_ros.frontend.attitude import angles_of, rotation
from nfisam_ros.frontend.measurements import OdometryReading
from nfisam_ros.graph.variables import Array
from nfisam_ros.settings.frontend import OdometrySettings

_OPTICAL = np.array([[0.0, 0, 1], [-1, 0, 0], [0, -1, 0]])
_Y_UP = np.array([[0.0, 0, -1], [-1, 0, 0], [0, 1, 0]])
AXES: dict[str, tuple[Array, Array]] = {
    "enu": (np.eye(3), np.eye(3)),
    "ned": (np.array([[0.0, 1, 0], [1, 0, 0], [0, 0, -1]]), np.diag([1.0, -1, -1])),
    "optical": (_OPTICAL, _OPTICAL),
    "y_up": (_Y_UP, _Y_UP),
}
"""The rotations that take odometry's world, and its body, to REP 103's."""
HEADINGS = {"counterclockwise": (0.0, 1), "clockwise": (0.0, -1), "compass": (math.pi / 2, -1)}
"""The angle from x towards y at which a yaw is zero, and the sign with which it runs."""

_TIPPED, _STEADY = math.cos(1.2), math.cos(0.5)
"""No vehicle travels tipped by 1.2 rad. The axis that is really up stays within 0.5 rad meanwhile."""
_TIPPED_METRES = 1.0
_LARGEST_RADIANS = math.tau + 0.1
_LEAST_LARGE_SHARE = 0.05
"""Of the yaws, so many must be too large for a wrapped angle. Fewer are glitches."""
_LEAST_LEAPS = 3
"""Radians that are summed without wrapping grow large too, but never step by half a turn."""
_CHORD = 0.2
"""Metres. A shorter step has no clear direction."""
_LEAST_CHORDS, _CLEAR_LEAD = 20, 0.3
"""The course must follow the yaw in degrees better than in radians, and better than no yaw, by this much of 1."""
_LEAST_HEADING_CHORDS, _HEADING_CHORDS = 40, 2000
"""So many chords must have been driven, and the oldest fade after so many."""
_FOLLOWING, _LOOSE = 0.9, 0.7
"""Mean cosines between a course and a heading. A wheeled robot has the first, and under the second the sign ends."""
_HEADING_LEAD = 0.15
"""Over the other sense of turning. Both fit along one axis, so long aisles with short crossings give little more."""
_MOST_ALIKE_YAWS = 0.6
"""The length of their mean direction. One corner leaves 0.71, and a robot may well turn and then reverse."""


def in_rep_103(reading: OdometryReading, settings: OdometrySettings) -> OdometryReading:
    """The reading must be finite."""
    x, y, yaw = reading.pose.tolist()
    if settings.yaw_unit == "degrees" or settings.heading != "counterclockwise":
        zero, sign = HEADINGS[settings.heading]
        yaw = zero + sign * _in_radians(yaw, settings)
        reading = replace(reading, pose=np.array([x, y, yaw]))
    if settings.axes == "enu":
        return reading
    world, body = AXES[settings.axes]
    x, y, z = (world @ (x, y, reading.height)).tolist()
    yaw, tilt = angles_of(world @ rotation(yaw, *reading.tilt) @ body.T)
    # Only the variances of the twist are used, and only NED has them in the same places.
    twist = reading.twist_covariance if settings.axes == "ned" else None
    return replace(reading, pose=np.array([x, y, yaw]), height=z, tilt=tilt, twist_covariance=twist)


def _in_radians(yaw: float, settings: OdometrySettings) -> float:
    return math.radians(yaw) if settings.yaw_unit == "degrees" else yaw


@dataclass
class Heading:
    """Which way odometry's yaw runs. That shows only if the robot goes where it points, and turns."""

    fitting: str = ""
    """The `odometry.heading` under which the course follows the yaw. Empty while none stands out."""
    _place: complex | None = None
    _chords: int = 0
    _mean_yaw: complex = 0j
    _mean_drift: dict[str, complex] = field(default_factory=lambda: dict.fromkeys(HEADINGS, 0j))
    """Both are means of unit vectors. This is of the course less the heading, under each setting."""

    def add(self, read_pose: Array, settings: OdometrySettings) -> bool:
        """The pose is in odometry's own axes and unit. Returns whether it has gone far enough to be news."""
        x, y, yaw = map(float, read_pose)
        place = complex(x, y)
        self._place = place if self._place is None else self._place
        is_plan = AXES[settings.axes][0][2, 2] != 0
        if not is_plan or abs(place - self._place) < _CHORD:
            return False
        course, yaw, self._place = cmath.phase(place - self._place), _in_radians(yaw, settings), place
        self._chords = min(self._chords + 1, _HEADING_CHORDS)
        self._mean_yaw += (cmath.rect(1, yaw) - self._mean_yaw) / self._chords
        for name, (zero, sign) in HEADINGS.items():
            drift = cmath.rect(1, course - zero - sign * yaw)
            self._mean_drift[name] += (drift - self._mean_drift[name]) / self._chords
        best = max(HEADINGS, key=lambda name: self._mean_drift[name].real)
        agreement = self._mean_drift[best].real
        # A sensor that is mounted askew keeps some other angle to the course, but a constant one.
        other_way = (abs(mean) for name, mean in self._mean_drift.items() if HEADINGS[name][1] != HEADINGS[best][1])
        stands_out = agreement > max(_FOLLOWING, max(other_way) + _HEADING_LEAD)
        if stands_out and self._chords >= _LEAST_HEADING_CHORDS and abs(self._mean_yaw) < _MOST_ALIKE_YAWS:
            self.fitting = best
        elif best != self.fitting or agreement < _LOOSE:
            self.fitting = ""
        return True


@dataclass
class UpAxis:
    """A robot turns about the axis that is up. If that is not odometry's z, a corner looks like a somersault."""

    _first: Array | None = None
    _tipped_at: Array | None = None

    def add(self, reading: OdometryReading) -> str:
        """Returns the `odometry.axes` that would put z up, "other" if none would, or nothing if it is up."""
        if self._first is not None and self._tipped_at is None and not any(reading.tilt) and self._first[2, 2] == 1:
            return ""
        attitude, place = rotation(reading.pose[2], *reading.tilt), np.append(reading.pose[:2], reading.height)
        self._first = attitude if self._first is None else self._first
        # Each row is one of the world's axes, as the body sees it.
        x, y, z = (attitude * self._first).sum(1)
        if z > _TIPPED or max(x, y) < _STEADY:
            self._tipped_at = None
            return ""
        self._tipped_at = place if self._tipped_at is None else self._tipped_at
        if np.linalg.norm(place - self._tipped_at) < _TIPPED_METRES:
            return ""
        looks_ahead = (place - self._tipped_at) @ attitude[:, 2] > 0
        return "other" if x > y else "optical" if looks_ahead else "y_up"


@dataclass
class YawUnit:
    """The signs that yaws which are taken for radians are degrees."""

    _count: int = 0
    _large: int = 0
    _leaps: int = 0
    _yaw: float = 0.0
    _place: complex | None = None
    _chords: int = 0
    _agreement: Array = field(default_factory=lambda: np.zeros((2, 2, 3)))
    """Summed cosines and sines of the course less the yaw as degrees, as radians and as zero. The second row of each
    has twice the angle, which lets the robot reverse."""

    @classmethod
    def of(cls, readings: Iterable[OdometryReading]) -> "YawUnit":
        signs = cls()
        for reading in readings:
            signs.add(reading)
        return signs

    def add(self, reading: OdometryReading) -> None:
        x, y, yaw = reading.pose.tolist()
        if not math.isfinite(x + y + yaw):
            return
        is_large = abs(yaw) > _LARGEST_RADIANS
        self._leaps += is_large and self._count > 0 and abs(yaw - self._yaw) > math.pi
        self._count, self._large, self._yaw = self._count + 1, self._large + is_large, yaw
        place = complex(x, y)
        if self._place is None or abs(place - self._place) >= _CHORD:
            if self._place is not None:
                angles = cmath.phase(place - self._place) - np.array([math.radians(yaw), yaw, 0.0])
                angles = np.array([angles, 2 * angles])
                self._agreement, self._chords = (
                    self._agreement + np.array([np.cos(angles), np.sin(angles)]),
                    self._chords + 1,
                )
            self._place = place

    @property
    def is_degrees(self) -> bool:
        if not self._large > _LEAST_LARGE_SHARE * self._count:
            return False
        if self._leaps >= min(_LEAST_LEAPS, max(self._count - 1, 1)):
            return True
        agreement = np.hypot(*self._agreement) / max(self._chords, 1)
        return self._chords >= _LEAST_CHORDS and bool((agreement[:, 0] > agreement[:, 1:].max(1) + _CLEAR_LEAD).any())
