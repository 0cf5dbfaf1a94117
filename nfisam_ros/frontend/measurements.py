"""What the sensors report, free of any message type. Stamps are seconds, and 0 means none."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from nfisam_ros.frontend.attitude import yaw_and_tilt
from nfisam_ros.graph.variables import Array

_PLANAR = np.ix_([0, 1, 5], [0, 1, 5])


@dataclass(frozen=True, eq=False)
class OdometryReading:
    stamp: float
    pose: Array
    """x, y and yaw in odometry's frame."""
    twist_covariance: Array | None = None
    """Of the forward, sideways and turning speeds."""
    arrival: float | None = None
    height: float = 0.0
    """z in odometry's frame."""
    tilt: tuple[float, float] = (0.0, 0.0)
    """Roll and pitch. The attitude is the yaw, then the pitch, then the roll, each about the body's own axis."""


@dataclass(frozen=True)
class RangeReading:
    stamp: float
    beacon_id: str
    """Empty if unknown."""
    distance: float
    sigma: float = 0.0
    """In metres; 0 for `range.sigma`."""
    candidate_ids: tuple[str, ...] = ()
    """The beacons that a range with no id may be from; empty for all."""
    arrival: float | None = None
    tag: str = ""
    """The name or the frame of the robot's tag that took it."""
    tag_place: tuple[float, float, float] | None = None
    """Forwards, left and up from the point that odometry tracks, as the robot's description has it."""


@dataclass(frozen=True)
class DifferenceReading:
    """A time difference of arrival, in metres: the distance to `beacon_id` less that to `reference_id`."""

    stamp: float
    beacon_id: str
    reference_id: str
    difference: float
    sigma: float = 0.0
    arrival: float | None = None


@dataclass(frozen=True)
class BeaconRangeReading:
    """A range between two beacons."""

    stamp: float
    beacon_id: str
    other_id: str
    distance: float
    sigma: float = 0.0
    arrival: float | None = None


@dataclass(frozen=True)
class FixReading:
    """Where another system has the robot, in the map's frame."""

    stamp: float
    x: float
    y: float
    z: float | None = None
    sigma: float = 0.0
    """Of x and of y, in metres; 0 to learn it."""
    z_sigma: float = 0.0
    arrival: float | None = None


@dataclass(frozen=True)
class GeodeticFixReading:
    """Where a satellite receiver has the robot, in degrees and metres on WGS 84."""

    stamp: float
    latitude: float
    longitude: float
    altitude: float | None = None
    sigma: float = 0.0
    z_sigma: float = 0.0
    arrival: float | None = None


OtherReading = DifferenceReading | BeaconRangeReading | FixReading | GeodeticFixReading
Reading = OdometryReading | RangeReading | OtherReading


def odometry_reading(message: Any, arrival: float) -> OdometryReading:
    """From a nav_msgs/Odometry, a PoseStamped or a PoseWithCovarianceStamped, of rclpy or rosbags."""
    covariance = planar_covariance(message.twist.covariance) if hasattr(message, "twist") else None
    pose = getattr(message.pose, "pose", message.pose)
    place, (yaw, tilt) = pose.position, _attitude(pose)
    planar = np.array([place.x, place.y, yaw], float)
    return OdometryReading(seconds_of(message.header.stamp), planar, covariance, arrival, float(place.z), tilt)


def seconds_of(stamp: Any) -> float:
    return float(stamp.sec + stamp.nanosec * 1e-9)


def planar_pose(pose: Any) -> Array:
    """x, y and yaw of a geometry_msgs/Pose. A quaternion that is no rotation gives a yaw of NaN."""
    return np.array([pose.position.x, pose.position.y, _attitude(pose)[0]], float)


def _attitude(pose: Any) -> tuple[float, tuple[float, float]]:
    turn = pose.orientation
    return yaw_and_tilt(float(turn.x), float(turn.y), float(turn.z), float(turn.w))


def planar_covariance(covariance: Any) -> Array:
    """The x, y and yaw block of a ROS covariance of 36 numbers."""
    return np.asarray(covariance, float).reshape(6, 6)[_PLANAR]
