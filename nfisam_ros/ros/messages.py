"""The small messages, from the estimate's arrays."""

from collections.abc import Sequence

import numpy as np
from builtin_interfaces.msg import Time
from geometry_msgs.msg import Point, Pose, PoseWithCovariance, Transform
from std_msgs.msg import Header

from nfisam_ros.background import give_way
from nfisam_ros.frontend.attitude import angles_of, quaternion
from nfisam_ros.frontend.chain import UsedRange
from nfisam_ros.frontend.conventions import AXES
from nfisam_ros.graph.variables import Array
from nfisam_ros.mapping.estimate import Estimate, Robot
from nfisam_ros.msg import Association, AssociationArray, Beacon, BeaconArray, BeaconMode

_PLANAR_ENTRIES = np.array([6 * row + column for row in (0, 1, 5) for column in (0, 1, 5)])
_HEIGHT_ENTRY = 6 * 2 + 2


def time_message(seconds: float) -> Time:
    """To the microsecond: a float of today's date holds no more."""
    whole, microseconds = divmod(round(seconds * 1e6), 10**6)
    return Time(sec=whole, nanosec=microseconds * 1000)


def set_pose(message: Pose, pose: Array, height: float = 0.0, tilt: tuple[float, float] = (0.0, 0.0)) -> None:
    place, turn = message.position, message.orientation
    place.x, place.y, yaw, place.z = map(float, (*pose, height))
    turn.x, turn.y, turn.z, turn.w = map(float, quaternion(yaw, *tilt))


def set_robot(message: PoseWithCovariance, robot: Robot) -> None:
    """Roll and pitch are odometry's, and have no variance here."""
    set_pose(message.pose, robot.pose, robot.height or 0.0, robot.tilt)
    message.covariance[_PLANAR_ENTRIES] = robot.covariance.ravel()
    message.covariance[_HEIGHT_ENTRY] = robot.height_variance


def set_transform(message: Transform, pose: Array, height: float, axes: str) -> None:
    """A turn about z, after the one that takes odometry's `axes` to REP 103's."""
    message.translation.x, message.translation.y, yaw, message.translation.z = map(float, (*pose, height))
    own_yaw, tilt = angles_of(AXES[axes][0])
    turn = message.rotation
    turn.x, turn.y, turn.z, turn.w = map(float, quaternion(yaw + own_yaw, *tilt))


def beacons_message(header: Header, estimate: Estimate) -> BeaconArray:
    beacons = []
    for beacon_id, variable in estimate.beacons.items():
        give_way()
        heights = np.broadcast_to(estimate.beacon_height(beacon_id), len(estimate.posterior.recent[variable]))
        modes = [
            BeaconMode(
                weight=float(mode.weight),
                mean=Point(x=float(mode.mean[0]), y=float(mode.mean[1]), z=float(heights[mode.rows].mean())),
                covariance=mode.covariance.astype(float).ravel(),
            )
            for mode in estimate.posterior.modes(variable)
        ]
        beacons.append(Beacon(id=beacon_id, resolved=estimate.posterior.is_resolved(variable), modes=modes))
    return BeaconArray(header=header, beacons=beacons)


def associations_message(header: Header, estimate: Estimate, ranges: Sequence[UsedRange]) -> AssociationArray:
    associations = [
        Association(
            stamp=time_message(used.stamp),
            range=used.factor.distance,
            candidate_ids=list(used.beacon_ids),
            beliefs=beliefs.tolist(),
        )
        for used, beliefs in zip(ranges, estimate.beliefs(ranges), strict=True)
    ]
    return AssociationArray(header=header, associations=associations)
