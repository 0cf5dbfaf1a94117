"""What the node publishes of a tracker."""

import time

import numpy as np
from geometry_msgs.msg import Point
from nav_msgs.msg import Odometry
from rclpy.node import Node
from rclpy.qos import QoSProfile
from sensor_msgs.msg import NavSatFix, NavSatStatus

from nfisam_ros.frontend.geodesy import Origin
from nfisam_ros.inference.modes import find_modes
from nfisam_ros.msg import Beacon, BeaconArray, BeaconMode
from nfisam_ros.ros import cdr, messages, qos
from nfisam_ros.ros.markers import Scene
from nfisam_ros.ros.outputs import Outputs
from nfisam_ros.settings.node import NodeSettings
from nfisam_ros.tracking.estimate import Estimate, Survey, Tag
from nfisam_ros.tracking.tracker import Tracker

_LEAST_PERIOD = 0.018
"""Seconds between poses. Faster readings are of one round of the beacons, and each message costs a millisecond."""
_UNKNOWN_VARIANCE = 1e6
"""Of an angle or a rate that nothing measures. A filter that fuses it by mistake gives it no weight."""


class TrackOutputs(Outputs[Tracker, Estimate]):
    def __init__(self, node: Node, tracker: Tracker, settings: NodeSettings) -> None:
        super().__init__(node, tracker, settings)
        self._odometry = qos.publisher(node, Odometry, "~/odometry", QoSProfile(depth=10))
        self._fix = qos.publisher(node, NavSatFix, "~/fix", QoSProfile(depth=10))
        self._odometry_message = Odometry(header=self._pose_message.header, pose=self._pose_message.pose)
        self._odometry_message.child_frame_id = tracker.settings.input.base_frame
        for covariance in (self._odometry_message.pose.covariance, self._odometry_message.twist.covariance):
            covariance[21::7] = _UNKNOWN_VARIANCE
        self._advice, self._published, self._next_pose = "", -np.inf, -np.inf
        self._surveyed: tuple[Survey | None, list[Beacon]] = None, []

    @property
    def pose_advice(self) -> str:
        return self._advice if self._pose.last is not None else ""

    def publish_robot(self) -> None:
        if time.monotonic() >= self._next_pose:
            self._publish_tag()

    def _publish_tag(self) -> None:
        """Once for each stamp, so that a filter does not take one pose for several."""
        with self._lock:
            estimate, tag = self._mapper.estimate, self._mapper.tag()
            if not (self.is_active and estimate and tag) or tag.stamp == self._published:
                return
            self._published, self._advice = tag.stamp, estimate.advice
            self._next_pose = time.monotonic() + _LEAST_PERIOD
            self._pose_message.header.stamp = messages.time_message(tag.stamp)
            _set_tag(self._odometry_message, tag)
            self._pose.publish(self._pose_message)
            self._odometry.publish(self._odometry_message)
            if estimate.origin:
                self._fix.publish(self._fix_message(tag, estimate.origin))
            if self.settings.publish_tf and not self.holds_transform:
                self._publish_transform(tag)

    def publish_update(self, mapper: Tracker, estimate: Estimate) -> None:
        self._publish_tag()

    def publish_map(self, mapper: Tracker, estimate: Estimate) -> None:
        header, survey, tag = self._header(estimate.stamp), estimate.survey, estimate.tag
        clouds, path = {each: cloud[:, :3] for each, cloud in survey.clouds.items()}, estimate.path
        samples = tag.samples[: self.settings.cloud_points] if tag else np.empty((0, 6))
        notes = " ".join(survey.troubles[len(survey.suspects) :])
        scene = Scene(path[:, :3], clouds, set(survey.unresolved), samples[:, :3], survey.suspects, notes)
        if self._surveyed[0] is not survey:
            self._surveyed = survey, [_beacon(each, own, each not in scene.unresolved) for each, own in clouds.items()]
        particles = np.column_stack([samples[:, :2], samples[:, 3:-3].sum(1)])
        batch = {
            self._beacons: BeaconArray(header=header, beacons=self._surveyed[1]),
            self._samples: cdr.marker_array(self._painter.paint(header, scene, self.settings.cloud_points)),
            self._path: cdr.path(header, estimate.stamps, path[:, [0, 1, 3]], path[:, 2:3] * [1, 0, 0]),
            self._particles: cdr.pose_array(header, particles, samples[:, 2:3] * [1, 0, 0]),
        }
        self._publish(mapper, batch)

    def _publish_transform(self, tag: Tag) -> None:
        if tag.map_T_odom is not None:
            self._send_transform(tag.stamp, tag.map_T_odom, tag.odom_height)
        elif not self._mapper.settings.input.use_odometry:
            (transform,) = self._tf_message.transforms
            transform.header.stamp = self._pose_message.header.stamp
            transform.child_frame_id = self._odometry_message.child_frame_id
            messages.set_transform(transform.transform, np.append(tag.position[:2], 0.0), tag.position[2], "enu")
            self._tf.publish(self._tf_message)

    def _fix_message(self, tag: Tag, origin: Origin) -> NavSatFix:
        message = NavSatFix(status=NavSatStatus(status=NavSatStatus.STATUS_FIX))
        message.header.stamp, message.header.frame_id = (
            self._pose_message.header.stamp,
            self._odometry_message.child_frame_id,
        )
        message.latitude, message.longitude, message.altitude = origin.to_globe(*tag.position)
        message.position_covariance = tag.covariance[:3, :3].ravel()
        message.position_covariance_type = NavSatFix.COVARIANCE_TYPE_KNOWN
        return message


def _set_tag(message: Odometry, tag: Tag) -> None:
    """With no heading the tag's axes are the map's, so its velocity is in both."""
    messages.set_pose(message.pose.pose, np.append(tag.position[:2], tag.yaw or 0.0), tag.position[2])
    known = [0, 1, 2] if tag.yaw is None else [0, 1, 2, 5]
    message.pose.covariance.reshape(6, 6)[np.ix_(known, known)] = tag.covariance[:-3, :-3]
    cos, sin = np.cos(tag.yaw or 0.0), np.sin(tag.yaw or 0.0)
    to_tag, linear = np.array([[cos, sin, 0.0], [-sin, cos, 0.0], [0.0, 0.0, 1.0]]), message.twist.twist.linear
    linear.x, linear.y, linear.z = (to_tag @ tag.velocity).tolist()
    message.twist.covariance.reshape(6, 6)[:3, :3] = to_tag @ tag.covariance[-3:, -3:] @ to_tag.T


def _beacon(beacon_id: str, cloud: np.ndarray, is_resolved: bool) -> Beacon:
    modes = []
    for mode in find_modes(cloud[:, :2]):
        x, y, z = cloud[mode.rows].mean(0).tolist()
        modes.append(BeaconMode(weight=mode.weight, mean=Point(x=x, y=y, z=z), covariance=mode.covariance.ravel()))
    return Beacon(id=beacon_id, resolved=is_resolved, modes=modes)
