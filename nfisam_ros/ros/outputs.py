"""The node's publishers. The executor and the worker both use them."""

import threading
from typing import Any

import numpy as np
from builtin_interfaces.msg import Time
from geometry_msgs.msg import PoseArray, PoseWithCovarianceStamped, TransformStamped
from nav_msgs.msg import Path
from rclpy.node import Node
from rclpy.qos import DurabilityPolicy, QoSProfile
from std_msgs.msg import Header
from tf2_msgs.msg import TFMessage
from visualization_msgs.msg import MarkerArray

from nfisam_ros.frontend.frames import RobotFrames
from nfisam_ros.frontend.measurements import seconds_of
from nfisam_ros.mapping.estimate import Estimate
from nfisam_ros.mapping.mapper import Mapper
from nfisam_ros.msg import AssociationArray, BeaconArray
from nfisam_ros.ros import cdr, messages, qos
from nfisam_ros.ros.localisation import Localisation
from nfisam_ros.ros.markers import Painter, erase_all
from nfisam_ros.settings.node import NodeSettings


class _Latched:
    """Keeps its last message for late subscribers. DDS does so only for those that ask, which by default none do."""

    def __init__(self, node: Node, kind: type, topic: str, depth: int = 1) -> None:
        profile = QoSProfile(depth=depth, durability=DurabilityPolicy.TRANSIENT_LOCAL)
        self._publisher, self._subscribers = qos.publisher(node, kind, topic, profile), 0
        self.last: Any = None

    def publish(self, message: Any) -> None:
        self.last = message
        self._publisher.publish(message)

    def greet_newcomers(self) -> None:
        known, self._subscribers = self._subscribers, self._publisher.get_subscription_count()
        if self._subscribers > known and self.last is not None:
            self._publisher.publish(self.last)


class Outputs:
    """Publishes the results of the current mapper, and drops those of an earlier one that come after a reset."""

    def __init__(self, node: Node, mapper: Mapper, settings: NodeSettings) -> None:
        self.settings = settings
        self.is_active = False
        """Nothing is published while this is false."""
        self._odometry_frame, self._odometry_stamp = "", Time()
        self._mapper, self._painter, self._lock = mapper, Painter(), threading.Lock()
        self._localisation = Localisation()
        self._pose = _Latched(node, PoseWithCovarianceStamped, "~/pose")
        self._particles = _Latched(node, PoseArray, "~/particles")
        self._path = _Latched(node, Path, "~/path")
        self._samples = _Latched(node, MarkerArray, "~/samples")
        self._beacons = _Latched(node, BeaconArray, "~/beacons")
        self._associations = _Latched(node, AssociationArray, "~/associations", depth=10)
        self._tf = qos.publisher(node, TFMessage, "/tf", QoSProfile(depth=100))
        # Filled in anew each time, since making a message costs more than sending it.
        self._pose_message = PoseWithCovarianceStamped(header=self._header(0.0))
        self._tf_message = TFMessage(transforms=[TransformStamped(header=self._header(0.0))])

    @property
    def odom_frame(self) -> str:
        return self.settings.odom_frame or self._odometry_frame or "odom"

    @property
    def pose_advice(self) -> str:
        """What is unknown of the pose that was published last, and what to do. Empty if nothing is."""
        return self._localisation.advice if self._pose.last is not None else ""

    @property
    def holds_transform(self) -> bool:
        return self.settings.publish_tf and self.settings.wait_for_pose and bool(self.pose_advice)

    def follow(self, frames: RobotFrames) -> None:
        """Take note of the latest odometry."""
        self._odometry_frame, self._odometry_stamp = frames.odom_frame, frames.stamp

    def publish_robot(self) -> None:
        """The pose and the transform. Cheap enough for every odometry message."""
        with self._lock:
            if not self.is_active or (robot := self._localisation.follow(self._mapper)) is None:
                return
            pose, stamp = self._pose_message, self._odometry_stamp
            # Odometry's own stamp, for those who match stamps to the nanosecond.
            pose.header.stamp = stamp if seconds_of(stamp) == robot.stamp else messages.time_message(robot.stamp)
            messages.set_robot(pose.pose, robot)
            self._pose.publish(pose)
            if self.settings.publish_tf and not self.holds_transform and self.odom_frame != self.settings.map_frame:
                (transform,) = self._tf_message.transforms
                transform.header.stamp = messages.time_message(robot.stamp + self.settings.transform_tolerance)
                transform.child_frame_id = self.odom_frame
                axes = self._mapper.settings.odometry.axes
                messages.set_transform(transform.transform, robot.map_T_odom, robot.odom_height, axes)
                self._tf.publish(self._tf_message)

    def publish_update(self, mapper: Mapper, estimate: Estimate) -> None:
        """What follows every update."""
        self.publish_robot()
        batch: dict[_Latched, Any] = {}
        if robot := mapper.robot():
            particles, shown = robot.particles(), slice(self.settings.cloud_points)
            lifted = np.empty_like(particles)
            lifted[:, 0], lifted[:, 1:] = robot.particle_heights, robot.tilt
            batch[self._particles] = cdr.pose_array(self._header(robot.stamp), particles[shown], lifted[shown])
        if ambiguous := [used for used in estimate.ranges if len(used.beacon_ids) > 1]:
            batch[self._associations] = messages.associations_message(self._header(estimate.stamp), estimate, ambiguous)
        self._publish(mapper, batch)

    def publish_map(self, mapper: Mapper, estimate: Estimate) -> None:
        """The costly topics."""
        header, painter = self._header(estimate.stamp), self._painter if mapper is self._mapper else Painter()
        batch = {
            self._beacons: messages.beacons_message(header, estimate),
            self._samples: cdr.marker_array(painter.draw(header, estimate, self.settings.cloud_points)),
            self._path: cdr.path(header, *estimate.path, estimate.heights_and_tilts),
        }
        self._publish(mapper, batch)

    def start_afresh(self, mapper: Mapper, now: float) -> None:
        """Follow this mapper from now on, and take the old one's results off every screen."""
        header = self._header(now)
        with self._lock:
            self._mapper, self._painter, self._pose.last = mapper, Painter(), None
            self._localisation = Localisation()
            self._particles.publish(cdr.pose_array(header, np.empty((0, 3))))
            self._path.publish(Path(header=header))
            self._samples.publish(cdr.marker_array([erase_all(header)]))
            self._beacons.publish(BeaconArray(header=header))
            self._associations.publish(AssociationArray(header=header))

    def greet_newcomers(self) -> None:
        with self._lock:
            for topic in (self._pose, self._particles, self._path, self._samples, self._beacons) * self.is_active:
                topic.greet_newcomers()

    def _publish(self, mapper: Mapper, batch: dict[_Latched, Any]) -> None:
        with self._lock:
            if mapper is self._mapper and self.is_active:
                for topic, message in batch.items():
                    topic.publish(message)

    def _header(self, stamp: float) -> Header:
        return Header(stamp=messages.time_message(stamp), frame_id=self.settings.map_frame)
