"""The robot's dead-reckoned track: one frame that outlives resets of the odometry, and the drift along it."""

import cmath
import math
from dataclasses import dataclass, field, replace

import numpy as np

from nfisam_ros.graph.odometry import Travel
from nfisam_ros.graph.variables import Array
from nfisam_ros.settings.frontend import OdometrySettings

LEAST_STEP = 0.05
"""Metres or radians. Drift is added in steps of this size, so the jitter of a standing robot adds none."""
_LARGEST_TWIST_VARIANCE = 100.0
"""Drivers write huge variances for what they do not measure."""
_INTERPOLATED = "position_variance", "yaw_variance", "height", "metres", "advance", "seconds", "metre_seconds"


@dataclass(frozen=True, eq=False)
class Waypoint:
    serial: int
    """The order of events, which stamps do not give across a restart."""
    stamp: float
    pose: Array
    position_variance: float = 0.0
    yaw_variance: float = 0.0
    """Both are summed along the whole track, so a difference gives the drift between two waypoints."""
    height: float = 0.0
    tilt: tuple[float, float] = (0.0, 0.0)
    """Roll and pitch."""
    metres: float = 0.0
    advance: float = 0.0
    seconds: float = 0.0
    metre_seconds: float = 0.0
    """Sums too: of the path's length, its forward part, the time that odometry ran, and that time by length."""

    def distance_to(self, other: "Waypoint") -> float:
        return math.hypot(other.pose[0] - self.pose[0], other.pose[1] - self.pose[1])

    def drift_to(self, later: "Waypoint", translation: float = 1.0, rotation: float = 1.0) -> tuple[float, float]:
        """The variance that odometry adds to each of x and y, and to yaw, if its own are so many times the stated."""
        position = translation * abs(later.position_variance - self.position_variance)
        yaw = rotation * abs(later.yaw_variance - self.yaw_variance)
        return position + yaw * self.distance_to(later) ** 2 / 6, yaw

    def travel_to(self, later: "Waypoint") -> Travel:
        metres, seconds = later.metres - self.metres, later.seconds - self.seconds
        when = (later.metre_seconds - self.metre_seconds) / metres - self.seconds if metres > 1e-3 else seconds / 2
        return Travel(later.advance - self.advance, seconds, min(max(when, 0.0), seconds))

    def turned(self, x: float, y: float, z: float) -> tuple[float, float, float]:
        """A point of the body after its roll and pitch, and before its yaw."""
        rolled = complex(y, z) * cmath.rect(1.0, self.tilt[0])
        pitched = complex(rolled.imag, x) * cmath.rect(1.0, self.tilt[1])
        return pitched.imag, rolled.real, pitched.real

    def toward(self, later: "Waypoint", stamp: float) -> "Waypoint":
        """On the arc between the two."""
        share = (stamp - self.stamp) / (later.stamp - self.stamp)
        # Scalar arithmetic, since this runs for every range that arrives.
        (x, y, yaw), (later_x, later_y, later_yaw) = self.pose.tolist(), later.pose.tolist()
        half = math.remainder(later_yaw - yaw, math.tau) / 2
        length = math.sin(share * half) / math.sin(half) if abs(half) > 1e-9 else share
        chord = complex(later_x - x, later_y - y) * cmath.rect(length, (share - 1) * half)
        return Waypoint(
            self.serial,
            stamp,
            np.array([x + chord.real, y + chord.imag, math.remainder(yaw + 2 * share * half, math.tau)]),
            tilt=self.tilt if share < 0.5 else later.tilt,
            **{name: (1 - share) * getattr(self, name) + share * getattr(later, name) for name in _INTERPOLATED},
        )


def carried(covariance: Array, motion: Array | tuple[float, float, float]) -> Array:
    """The covariance of a pose's own-frame noise, as it shows after an exact motion."""
    x, y, yaw = motion
    cos, sin = math.cos(yaw), math.sin(yaw)
    adjoint = np.array([[cos, sin, sin * x - cos * y], [-sin, cos, cos * x + sin * y], [0.0, 0.0, 1.0]])
    return np.asarray(adjoint @ covariance @ adjoint.T)


@dataclass
class Track:
    """Its arrays are replaced and never written to."""

    now: Waypoint
    counted: Array
    """The pose up to which drift has been added."""
    covariance: Array = field(default_factory=lambda: np.zeros((3, 3)))
    """Of the motion since the last `cut`."""
    twist_variances: Array = field(default_factory=lambda: np.zeros(3))
    """What the messages since `counted` say of their noise; NaN where one said nothing usable."""
    translation_variance: float | None = None
    """The translation noise's part of x and of y in `covariance`. None if odometry did not see all of the motion."""

    def advance(self, to: Waypoint, twist_covariance: Array | None, settings: OdometrySettings) -> None:
        """`to` is `now` with the new stamp and place."""
        stamp, pose = to.stamp, to.pose
        if not settings.use_twist_covariance or twist_covariance is None:
            self.twist_variances = np.full(3, np.nan)
        elif (pose != self.now.pose).any():
            stated = np.diag(twist_covariance)
            usable = np.where((stated > 0) & (stated < _LARGEST_TWIST_VARIANCE), stated, np.nan)
            self.twist_variances = self.twist_variances + usable * (stamp - self.now.stamp) ** 2
        self.now = to
        apart = pose - self.counted
        if max(math.hypot(apart[0], apart[1]), abs(math.remainder(apart[2], math.tau))) >= LEAST_STEP:
            self._add_drift(settings)

    def blur(self, position_variance: float, yaw_variance: float) -> None:
        """For motion that odometry did not see."""
        self._add(np.diag([position_variance, position_variance, yaw_variance]))
        if position_variance or yaw_variance:
            self.translation_variance = None

    def cut(self, settings: OdometrySettings) -> tuple[Array, float | None]:
        """The covariance and the translation variance of the motion since the last cut."""
        self._add_drift(settings)
        cut = self.covariance, self.translation_variance
        self.covariance, self.translation_variance = np.zeros((3, 3)), 0.0
        return cut

    def _add_drift(self, settings: OdometrySettings) -> None:
        (x, y, yaw), (end_x, end_y, end_yaw) = self.counted.tolist(), self.now.pose.tolist()
        half = math.remainder(end_yaw - yaw, math.tau) / 2
        chord = complex(end_x - x, end_y - y) * cmath.rect(1.0, -yaw - half)
        length = abs(chord) * (half / math.sin(half) if half else 1.0)
        modelled = [
            *[settings.translation_noise**2 * length] * 2,
            settings.rotation_noise**2 * (length + 2 * abs(half)),
        ]
        forward, sideways, turn = np.where(np.isnan(self.twist_variances), modelled, self.twist_variances).tolist()
        # Noise is spread along the step: as if all at its middle, plus what the yaw's adds across the chord.
        across = 1j * chord * math.sqrt(turn / 12)
        shared = across.real * across.imag
        noise = np.array([[forward + across.real**2, shared, 0], [shared, sideways + across.imag**2, 0], [0, 0, turn]])
        step = chord * cmath.rect(1.0, half)
        self.covariance = carried(self.covariance, (step.real, step.imag, 2 * half))
        self._add(carried(noise, (chord.real / 2, chord.imag / 2, half)))
        if self.translation_variance is not None:
            self.translation_variance += min(forward, sideways)
        now, metre_seconds = self.now, self.now.metre_seconds + length * self.now.seconds
        self.now = replace(
            now, metres=now.metres + length, advance=now.advance + chord.real, metre_seconds=metre_seconds
        )
        self.counted, self.twist_variances = now.pose, np.zeros(3)

    def _add(self, noise: Array) -> None:
        self.covariance = self.covariance + noise
        self.now = replace(
            self.now,
            position_variance=self.now.position_variance + float(noise[0, 0] + noise[1, 1]) / 2,
            yaw_variance=self.now.yaw_variance + float(noise[2, 2]),
        )
