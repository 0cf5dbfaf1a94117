"""Single readings are checked, and put in metres and in REP 103's axes. One that is of no use is counted as dropped."""

import math
from dataclasses import replace

import numpy as np

from nfisam_ros.frontend.backlog import PoseHint
from nfisam_ros.frontend.clocks import Clocks
from nfisam_ros.frontend.conventions import in_rep_103
from nfisam_ros.frontend.measurements import OdometryReading, RangeReading
from nfisam_ros.frontend.report import Report
from nfisam_ros.graph import se2
from nfisam_ros.graph.variables import Array
from nfisam_ros.settings.frontend import FARTHEST, OdometrySettings, RangeSettings, StartSettings
from nfisam_ros.settings.schema import is_learned

_SIGMA_LIMITS = 1e-4, 1e3
LATEST_STAMP = 2.0**32


def valid_odometry(
    reading: OdometryReading, last_height: float, settings: OdometrySettings, clocks: Clocks
) -> OdometryReading | None:
    reading = replace(reading, stamp=clocks.stamp_of(reading), pose=np.array(reading.pose, float))
    if not abs(reading.height) + abs(reading.tilt[0]) + abs(reading.tilt[1]) < FARTHEST:
        # Planar drivers leave anything in these fields.
        reading = replace(reading, height=last_height, tilt=(0.0, 0.0))
    if abs(reading.stamp) < LATEST_STAMP and (np.abs(reading.pose) < FARTHEST).all():
        return in_rep_103(reading, settings)
    clocks.report.drop("odometry_invalid", "An odometry message had no usable pose or stamp and was dropped.")
    return None


def valid_range(reading: RangeReading, settings: RangeSettings, clocks: Clocks) -> RangeReading | None:
    """On odometry's clock, and with a sigma unless that is to be learned."""
    stamp = clocks.stamp_of(reading, settings.time_offset)
    distance = settings.scale * float(reading.distance) + settings.offset
    if not (0 < reading.distance < math.inf and abs(stamp) < LATEST_STAMP):
        clocks.report.drop("range_invalid")
    elif distance > settings.maximum:
        warning = f"A range of {distance:.6g} m is beyond range.maximum. If it is not in metres, set range.scale."
        clocks.report.drop("range_too_long", warning)
    else:
        return replace(reading, stamp=stamp, distance=distance, sigma=valid_sigma(reading.sigma, settings))
    return None


def valid_sigma(stated: float, settings: RangeSettings | None = None) -> float:
    """The reading's own, or else the one that is set. Zero if it is to be learned."""
    least, most = _SIGMA_LIMITS
    common = settings.sigma if settings and not is_learned(settings.sigma) else 0.0
    return max(float(stated), least) if 0 < stated < most else common


def valid_hint(pose: Array, covariance: Array, start: StartSettings, report: Report) -> PoseHint | None:
    """The covariance is in the map's frame, as RViz sends it. Unusable variances give way to `start`'s."""
    pose, covariance = np.array(pose, float), np.asarray(covariance, float)
    if not (np.abs(pose) < FARTHEST).all():
        report.drop("initial_pose_invalid", "An initial pose was not finite and was dropped.")
        return None
    if not ((np.abs(covariance) < FARTHEST).all() and np.linalg.eigvalsh(covariance + covariance.T)[0] > 1e-12):
        covariance = np.diag([start.position_sigma, start.position_sigma, start.yaw_sigma]) ** 2
    to_robot = np.eye(3)
    to_robot[:2, :2] = se2.rotate(pose[2], np.eye(2))
    return PoseHint(pose, to_robot @ (covariance + covariance.T) @ to_robot.T / 2)
