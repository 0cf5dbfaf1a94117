"""The messages that only a tracker takes, as readings. It reads attributes only, so rclpy's and rosbags' both do."""

import math
from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

from nfisam_ros.errors import InputError
from nfisam_ros.frontend.measurements import (
    BeaconRangeReading,
    DifferenceReading,
    FixReading,
    GeodeticFixReading,
    OtherReading,
    seconds_of,
)
from nfisam_ros.frontend.transforms import frame_name
from nfisam_ros.settings import Settings
from nfisam_ros.settings.input import INTER_BEACON_RANGE, RANGE_DIFFERENCE

_NO_FIX = -1
"""NavSatStatus.STATUS_NO_FIX. Lower values mean that the driver has not set it."""


class Source(NamedTuple):
    setting: str
    topic: str
    message_type: str
    readings: Callable[[Any, float], list[OtherReading]]
    """Of a message and its arrival."""


def other_sources(settings: Settings) -> list[Source]:
    own, pose_fix = settings.input, partial(_pose_fix, frame_name(settings.node.map_frame))
    sources = (
        Source("input.tdoa_topic", own.tdoa_topic, RANGE_DIFFERENCE, _difference),
        Source("input.beacon_range_topic", own.beacon_range_topic, INTER_BEACON_RANGE, _beacon_range),
        Source("input.fix_topic", own.fix_topic, "geometry_msgs/msg/PoseWithCovarianceStamped", pose_fix),
        Source("input.navsat_topic", own.navsat_topic, "sensor_msgs/msg/NavSatFix", _geodetic_fix),
    )
    return [source for source in sources if source.topic]


def _difference(message: Any, arrival: float) -> list[OtherReading]:
    ids, stamp = (message.beacon_id.strip(), message.reference_id.strip()), seconds_of(message.header.stamp)
    return [DifferenceReading(stamp, *ids, message.difference, message.sigma, arrival)]


def _beacon_range(message: Any, arrival: float) -> list[OtherReading]:
    ids, stamp = (message.beacon_id.strip(), message.other_id.strip()), seconds_of(message.header.stamp)
    return [BeaconRangeReading(stamp, *ids, message.range, message.sigma, arrival)]


def _pose_fix(map_frame: str, message: Any, arrival: float) -> list[OtherReading]:
    """A planar localiser leaves z and its variance at zero."""
    if (frame := frame_name(message.header.frame_id)) not in ("", map_frame):
        raise InputError(f"the fix is in frame {frame}, and node.map_frame is {map_frame}")
    place, (sigma, z_sigma) = message.pose.pose.position, _sigmas(message.pose.covariance, 6)
    z = place.z if z_sigma else None
    return [FixReading(seconds_of(message.header.stamp), place.x, place.y, z, sigma, z_sigma, arrival)]


def _geodetic_fix(message: Any, arrival: float) -> list[OtherReading]:
    if message.status.status == _NO_FIX:
        return []
    sigma, z_sigma = _sigmas(message.position_covariance, 3) if message.position_covariance_type else (0.0, 0.0)
    place = message.latitude, message.longitude, message.altitude if z_sigma else None
    return [GeodeticFixReading(seconds_of(message.header.stamp), *place, sigma, z_sigma, arrival)]


def _sigmas(covariance: Any, width: int) -> tuple[float, float]:
    """In plan, by the worse axis, and in height. Zero where the variance is of no use."""
    x, y, z = (math.sqrt(each) if 0 < each < math.inf else 0.0 for each in covariance[:: width + 1][:3])
    return max(x, y), z
