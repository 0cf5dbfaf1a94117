"""The small messages, from the estimate's arrays."""

import math
from collections.abc import Iterable, Mapping, Sequence

import numpy as np
from builtin_interfaces.msg import Time
from geometry_msgs.msg import Point, Pose, PoseWithCovariance, Transform
from nav_msgs.msg import OccupancyGrid
from std_msgs.msg import Header

from nfisam_ros.background import give_way
from nfisam_ros.frontend.attitude import angles_of, quaternion
from nfisam_ros.frontend.chain import UsedRange
from nfisam_ros.frontend.conventions import AXES
from nfisam_ros.frontend.roster import KnownBeacon
from nfisam_ros.graph.variables import Array
from nfisam_ros.inference.modes import Mode
from nfisam_ros.mapping.estimate import Estimate, Robot
from nfisam_ros.msg import Association, AssociationArray, Beacon, BeaconArray, BeaconMap, BeaconMode, MappedBeacon
from nfisam_ros.report.coverage import POOR_SIGMAS, Coverage
from nfisam_ros.settings.frontend import FARTHEST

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
        modes, is_resolved = estimate.posterior.modes(variable), estimate.posterior.is_resolved(variable)
        beacons.append(beacon_message(beacon_id, modes, heights, is_resolved))
    return BeaconArray(header=header, beacons=beacons)


def beacon_message(beacon_id: str, modes: Iterable[Mode], heights: Array, is_resolved: bool) -> Beacon:
    own = [
        BeaconMode(
            weight=float(mode.weight),
            mean=Point(x=float(mode.mean[0]), y=float(mode.mean[1]), z=float(heights[mode.rows].mean())),
            covariance=mode.covariance.astype(float).ravel(),
        )
        for mode in modes
    ]
    return Beacon(id=beacon_id, resolved=is_resolved, modes=own)


def map_message(header: Header, beacons: Mapping[str, KnownBeacon], common_offset: float) -> BeaconMap:
    message = BeaconMap(header=header)
    for beacon_id, each in beacons.items():
        if each.position:
            x, y, z, offset = (
                math.nan if at is None else float(at) for at in (*each.position, each.height, each.offset)
            )
            own = MappedBeacon(id=beacon_id, position=Point(x=x, y=y, z=z), offset=offset + common_offset)
            own.sigma, own.height_sigma, own.offset_sigma = map(
                float, (each.sigma, each.height_sigma, each.offset_sigma)
            )
            message.beacons.append(own)
    return message


def grid_message(header: Header, coverage: Coverage) -> OccupancyGrid:
    """From 0 for no error to 100 for a poor fix. Unknown where too few beacons are in reach."""
    (x, y), errors, message = coverage.axes, coverage.errors, OccupancyGrid(header=header)
    info, cell = message.info, float(x[1] - x[0])
    info.resolution, info.width, info.height = cell, len(x), len(y)
    set_pose(info.origin, np.array([x[0] - cell / 2, y[0] - cell / 2, 0.0]))
    shares = np.minimum(100 * errors / (POOR_SIGMAS * coverage.sigma), 100)
    message.data.frombytes(np.where(np.isfinite(errors), shares.round(), -1).astype(np.int8).tobytes())
    return message


def beacons_of(message: BeaconMap, common_offset: float) -> dict[str, KnownBeacon]:
    """Without those whose numbers are of no use."""
    beacons = {}
    for each in message.beacons:
        place, sigmas = each.position, (each.sigma, each.height_sigma, each.offset_sigma)
        if each.id and all(abs(at) < FARTHEST for at in (place.x, place.y, *sigmas)) and min(sigmas) >= 0:
            z, offset = (at if abs(at) < FARTHEST else None for at in (place.z, each.offset - common_offset))
            beacons[each.id] = KnownBeacon((place.x, place.y), sigmas[0], z, offset, *sigmas[1:])
    return beacons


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
