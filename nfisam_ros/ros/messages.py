"""The small messages, from the estimate's arrays."""

import math
from collections.abc import Sequence

import numpy as np
from builtin_interfaces.msg import Time
from geometry_msgs.msg import Point, Pose, PoseWithCovariance, Transform
from std_msgs.msg import Header

from nfisam_ros.background import give_way
from nfisam_ros.estimate import Estimate
from nfisam_ros.frontend.chain import UsedRange
from nfisam_ros.graph.variables import Array
from nfisam_ros.msg import Association, AssociationArray, Beacon, BeaconArray, BeaconMode

_PLANAR_ENTRIES = np.array([6 * row + column for row in (0, 1, 5) for column in (0, 1, 5)])


def time_message(seconds: float) -> Time:
    """To the microsecond: a float of today's date holds no more."""
    whole, microseconds = divmod(round(seconds * 1e6), 10**6)
    return Time(sec=whole, nanosec=microseconds * 1000)


def seconds_of(time: Time) -> float:
    return float(time.sec + time.nanosec * 1e-9)


def set_pose(message: Pose, pose: Array) -> None:
    message.position.x, message.position.y, yaw = map(float, pose)
    message.orientation.z, message.orientation.w = math.sin(yaw / 2), math.cos(yaw / 2)


def set_pose_with_covariance(message: PoseWithCovariance, pose: Array, covariance: Array) -> None:
    set_pose(message.pose, pose)
    message.covariance[_PLANAR_ENTRIES] = covariance.ravel()


def set_transform(message: Transform, pose: Array) -> None:
    message.translation.x, message.translation.y, yaw = map(float, pose)
    message.rotation.z, message.rotation.w = math.sin(yaw / 2), math.cos(yaw / 2)


def beacons_message(header: Header, estimate: Estimate) -> BeaconArray:
    beacons = []
    for beacon_id, variable in estimate.beacons.items():
        give_way()
        modes = [
            BeaconMode(
                weight=float(mode.weight),
                mean=Point(x=float(mode.mean[0]), y=float(mode.mean[1])),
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
