"""What the node publishes of a tracker."""

import time
from collections.abc import Mapping
from typing import Any

import numpy as np
from nav_msgs.msg import Odometry
from rclpy.node import Node
from rclpy.qos import QoSProfile
from sensor_msgs.msg import NavSatFix, NavSatStatus

from nfisam_ros.frontend.geodesy import Origin
from nfisam_ros.inference.modes import find_modes
from nfisam_ros.msg import Beacon, BeaconArray
from nfisam_ros.report.coverage import RANGES_FOR_REACH
from nfisam_ros.ros import cdr, messages, qos
from nfisam_ros.ros.markers import Figure, Scene
from nfisam_ros.ros.outputs import Latched, Outputs, RobotTopics, in_namespace
from nfisam_ros.settings import Settings
from nfisam_ros.settings.node import NodeSettings
from nfisam_ros.tracking.estimate import Estimate, Track
from nfisam_ros.tracking.kinds import RANGE
from nfisam_ros.tracking.submap import Tag
from nfisam_ros.tracking.tracker import Tracker

_LEAST_PERIOD = 0.015
"""Seconds between a robot's poses. Faster readings are of one round of the beacons, and each pose costs work."""
_UNKNOWN_VARIANCE = 1e6
"""Of an angle or a rate that nothing measures. A filter that fuses it by mistake gives it no weight."""


class _TagTopics(RobotTopics):
    def __init__(self, node: Node, robot: str, settings: Settings) -> None:
        super().__init__(node, robot)
        self.settings, self.published, self.next_pose = settings, -np.inf, -np.inf
        self.odometry = qos.publisher(node, Odometry, f"{self.prefix}/odometry", QoSProfile(depth=10), not robot)
        self.fix = qos.publisher(node, NavSatFix, f"{self.prefix}/fix", QoSProfile(depth=10), not robot)
        self.message = Odometry(header=self.pose_message.header, pose=self.pose_message.pose)
        self.message.child_frame_id = in_namespace(settings.input.base_frame, robot)
        for covariance in (self.message.pose.covariance, self.message.twist.covariance):
            covariance[21::7] = _UNKNOWN_VARIANCE


class TrackOutputs(Outputs[Tracker, Estimate]):
    robots: Mapping[str, _TagTopics]

    def __init__(self, node: Node, tracker: Tracker, settings: NodeSettings) -> None:
        super().__init__(node, tracker, settings)
        self._mapped: tuple[object, list[Beacon]] = None, []
        """What the beacons' messages were last made of, and those messages."""

    def add_robot(self, robot: str) -> None:
        self.robots = {**self.robots, robot: _TagTopics(self._node, robot, self._mapper.settings.of_robot(robot))}
        self._mapper.enrol(robot)

    def start_afresh(self, mapper: Tracker, now: float) -> None:
        for robot in self.robots:
            mapper.enrol(robot)
        super().start_afresh(mapper, now)

    def publish_robot(self, robot: str = "") -> None:
        if time.monotonic() >= self.robots[robot].next_pose:
            self._publish_tag(robot)

    def publish_update(self, mapper: Tracker, estimate: Estimate) -> None:
        for robot, own in self.robots.items():
            track = estimate.tracks.get(robot)
            if track and track.tag and (track.tag.stamp > own.published or track.shift):
                self._publish_tag(robot)

    def publish_map(self, mapper: Tracker, estimate: Estimate) -> None:
        header, batch, figures = self._header(estimate.stamp), dict[Latched, Any](), []
        for name, track in estimate.tracks.items():
            samples = track.tag.samples[: self.settings.cloud_points] if track.tag else np.empty((0, 6))
            if own := self.robots.get(name):
                at, path = self._header(track.tag.stamp if track.tag else 0.0, self._frame(track)), track.path
                particles = np.column_stack([samples[:, :2], samples[:, 3:-3].sum(1)])
                batch[own.path] = cdr.path(at, track.stamps, path[:, [0, 1, 3]], path[:, 2:3] * [1, 0, 0])
                batch[own.particles] = cdr.pose_array(at, particles, samples[:, 2:3] * [1, 0, 0])
            if motions := estimate.into_map.get(track.submap.name):
                figures.append(
                    Figure(name, track.path[: 0 if track.frame else None, :3], motions.of_samples(samples[:, :3]))
                )
        clouds, suspects = {each: cloud[:, :3] for each, cloud in estimate.clouds.items()}, estimate.suspects
        notes = " ".join(each for each in estimate.survey.troubles if not each.startswith("Beacon "))
        scene = Scene(figures, clouds, set(estimate.unresolved), suspects, notes)
        batch[self._samples] = cdr.marker_array(
            self._painter_of(mapper).paint(header, scene, self.settings.cloud_points)
        )
        if self._mapped[0] != (made_of := [(each.survey, each.placement) for each in estimate.submaps]):
            beacons = [
                messages.beacon_message(each, find_modes(own[:, :2]), own[:, 2], each not in scene.unresolved)
                for each, own in clouds.items()
            ]
            batch[self._map] = messages.map_message(header, estimate.beacons, mapper.settings.range.offset)
            errors, paths = estimate.survey.noise["range"], [np.empty((0, 3)), *(each.path for each in figures)]
            rows = [own.rows[-RANGES_FOR_REACH:] for own in estimate.held.streams.values()]
            distances = np.concatenate([own["value"][own["kind"] == RANGE] for own in rows])
            batch |= self._grid(header, estimate.beacons, np.vstack(paths), float(np.median(errors.sigma)), distances)
            self._mapped = made_of, beacons
        self._publish(mapper, batch | {self._beacons: BeaconArray(header=header, beacons=self._mapped[1])})

    def _frame(self, track: Track) -> str:
        return f"{track.frame}/{self.settings.map_frame}" if track.frame else self.settings.map_frame

    def _publish_tag(self, robot: str) -> None:
        """Once for each stamp, so that a filter does not take one pose for several."""
        with self._lock:
            own, estimate = self.robots[robot], self._mapper.estimate
            tag = self._mapper.tag(robot, estimate) if estimate and self.is_active else None
            if not (estimate and tag) or tag.stamp == own.published:
                return
            track, header = estimate.tracks[robot], own.pose_message.header
            own.published, own.next_pose = tag.stamp, time.monotonic() + _LEAST_PERIOD
            own.advice = track.why_apart or track.advice
            header.stamp, header.frame_id = messages.time_message(tag.stamp), self._frame(track)
            _set_tag(own.message, tag)
            own.pose.publish(own.pose_message)
            own.odometry.publish(own.message)
            if estimate.origin and not track.frame:
                own.fix.publish(_fix_message(own.message, tag, estimate.origin))
            if not self.settings.publish_tf or self.holds_transform(robot):
                return
            if tag.map_T_odom is not None:
                stamp, frames = tag.stamp + self.settings.transform_tolerance, (header.frame_id, self.odom_frame(robot))
                self._send_transform(stamp, frames, tag.map_T_odom, tag.odom_height, own.settings.odometry.axes)
            elif not own.settings.input.use_odometry:
                frames = header.frame_id, own.message.child_frame_id
                self._send_transform(tag.stamp, frames, np.append(tag.position[:2], 0.0), tag.position[2], "enu")


def _fix_message(odometry: Odometry, tag: Tag, origin: Origin) -> NavSatFix:
    message = NavSatFix(status=NavSatStatus(status=NavSatStatus.STATUS_FIX))
    message.header.stamp, message.header.frame_id = odometry.header.stamp, odometry.child_frame_id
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
