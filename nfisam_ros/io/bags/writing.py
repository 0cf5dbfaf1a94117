"""A log as a ROS 2 bag."""

from functools import cache
from pathlib import Path
from typing import Any

import numpy as np
from rosbags import rosbag2
from rosbags.typesys.store import Typestore

from nfisam_ros.errors import InputError
from nfisam_ros.frontend.attitude import quaternion
from nfisam_ros.frontend.frames import ODOMETRY
from nfisam_ros.frontend.measurements import OdometryReading, RangeReading
from nfisam_ros.io.bags.types import standard_types
from nfisam_ros.io.logs import Log
from nfisam_ros.io.text import file_errors
from nfisam_ros.settings.input import BEACON_RANGE


def write_bag(log: Log, path: Path | str) -> None:
    """A ROS 2 bag with /odom and /range, in each namespace of a fleet. It is never written over another."""
    if Path(path).exists():
        raise InputError(f"cannot write {path}: it exists already, and a bag needs a new folder")
    if any(each.others for each in (log, *log.robots.values())):
        raise InputError(f"cannot write {path}: only odometry and ranges can be written to a bag")
    types = standard_types()
    with file_errors(path, "write"), rosbag2.Writer(Path(path), version=8) as writer:

        @cache
        def connection_of(robot: str, topic: str, kind: str) -> Any:
            return writer.add_connection(f"/{robot}/{topic}" if robot else f"/{topic}", kind, typestore=types)

        for robot, reading in zip(*log.readings_by_robot(), strict=True):
            if isinstance(reading, OdometryReading):
                connection, message = connection_of(robot, "odom", ODOMETRY), _odometry_message(types, reading)
            else:
                assert isinstance(reading, RangeReading)
                connection, message = connection_of(robot, "range", BEACON_RANGE), _range_message(types, reading)
            recorded = round(1e9 * (reading.stamp if reading.arrival is None else reading.arrival))
            writer.write(connection, recorded, types.serialize_cdr(message, connection.msgtype))


def _header(types: Typestore, stamp: float, frame: str) -> Any:
    time = types.types["builtin_interfaces/msg/Time"](*divmod(round(stamp * 1e9), 10**9))
    return types.types["std_msgs/msg/Header"](time, frame)


def _range_message(types: Typestore, reading: RangeReading) -> Any:
    header = _header(types, reading.stamp, reading.tag)
    fields = reading.beacon_id, list(reading.candidate_ids), reading.distance, reading.sigma
    return types.types[BEACON_RANGE](header, *fields)


def _odometry_message(types: Typestore, reading: OdometryReading) -> Any:
    def geometry(name: str, *fields: Any) -> Any:
        return types.types[f"geometry_msgs/msg/{name}"](*fields)

    (x, y, yaw), still, covariance = reading.pose, geometry("Vector3", 0.0, 0.0, 0.0), np.zeros((6, 6))
    if reading.twist_covariance is not None:
        covariance[np.ix_([0, 1, 5], [0, 1, 5])] = reading.twist_covariance
    turn = geometry("Quaternion", *quaternion(yaw, *reading.tilt))
    pose = geometry("PoseWithCovariance", geometry("Pose", geometry("Point", x, y, reading.height), turn), np.zeros(36))
    twist = geometry("TwistWithCovariance", geometry("Twist", still, still), covariance.ravel())
    return types.types[ODOMETRY](_header(types, reading.stamp, "odom"), "base_link", pose, twist)
