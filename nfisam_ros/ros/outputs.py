"""The node's publishers. The executor and the worker both use them."""

import threading
from abc import ABC, abstractmethod
from typing import Any, Generic, TypeVar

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
from nfisam_ros.graph.variables import Array
from nfisam_ros.mapping.mapper import Mapper
from nfisam_ros.msg import AssociationArray, BeaconArray
from nfisam_ros.ros import cdr, messages, qos
from nfisam_ros.ros.markers import Painter, erase_all
from nfisam_ros.settings.node import NodeSettings
from nfisam_ros.tracking.tracker import Tracker

Engine = TypeVar("Engine", bound=Mapper | Tracker)
Result = TypeVar("Result")


class Latched:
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


class Outputs(ABC, Generic[Engine, Result]):
    """Publishes the results of the current mapper, and drops those of an earlier one that come after a reset."""

    def __init__(self, node: Node, mapper: Engine, settings: NodeSettings) -> None:
        self.settings = settings
        self.is_active = False
        """Nothing is published while this is false."""
        self._odometry_frame, self._odometry_stamp = "", Time()
        self._mapper, self._painter, self._lock = mapper, Painter(), threading.RLock()
        self._pose = Latched(node, PoseWithCovarianceStamped, "~/pose")
        self._particles = Latched(node, PoseArray, "~/particles")
        self._path = Latched(node, Path, "~/path")
        self._samples = Latched(node, MarkerArray, "~/samples")
        self._beacons = Latched(node, BeaconArray, "~/beacons")
        self._associations = Latched(node, AssociationArray, "~/associations", depth=10)
        self._tf = qos.publisher(node, TFMessage, "/tf", QoSProfile(depth=100))
        # Filled in anew each time, since making a message costs more than sending it.
        self._pose_message = PoseWithCovarianceStamped(header=self._header(0.0))
        self._tf_message = TFMessage(transforms=[TransformStamped(header=self._header(0.0))])

    @property
    def odom_frame(self) -> str:
        return self.settings.odom_frame or self._odometry_frame or "odom"

    @property
    @abstractmethod
    def pose_advice(self) -> str:
        """What is unknown of the pose that was published last, and what to do. Empty if nothing is."""

    @property
    def holds_transform(self) -> bool:
        return self.settings.publish_tf and self.settings.wait_for_pose and bool(self.pose_advice)

    def follow(self, frames: RobotFrames) -> None:
        """Take note of the latest odometry."""
        self._odometry_frame, self._odometry_stamp = frames.odom_frame, frames.stamp

    @abstractmethod
    def publish_robot(self) -> None:
        """The pose and the transform. Cheap enough for every message that comes in."""

    @abstractmethod
    def publish_update(self, mapper: Engine, estimate: Result) -> None:
        """What follows every update."""

    @abstractmethod
    def publish_map(self, mapper: Engine, estimate: Result) -> None:
        """The costly topics."""

    def start_afresh(self, mapper: Engine, now: float) -> None:
        """Follow this mapper from now on, and take the old one's results off every screen."""
        header = self._header(now)
        with self._lock:
            self._mapper, self._painter, self._pose.last = mapper, Painter(), None
            self._particles.publish(cdr.pose_array(header, np.empty((0, 3))))
            self._path.publish(Path(header=header))
            self._samples.publish(cdr.marker_array([erase_all(header)]))
            self._beacons.publish(BeaconArray(header=header))
            self._associations.publish(AssociationArray(header=header))

    def greet_newcomers(self) -> None:
        with self._lock:
            for topic in (self._pose, self._particles, self._path, self._samples, self._beacons) * self.is_active:
                topic.greet_newcomers()

    def _send_transform(self, stamp: float, map_T_odom: Array, height: float) -> None:
        if self.odom_frame != self.settings.map_frame:
            (transform,) = self._tf_message.transforms
            transform.header.stamp = messages.time_message(stamp + self.settings.transform_tolerance)
            transform.child_frame_id = self.odom_frame
            messages.set_transform(transform.transform, map_T_odom, height, self._mapper.settings.odometry.axes)
            self._tf.publish(self._tf_message)

    def _publish(self, mapper: Engine, batch: dict[Latched, Any]) -> None:
        with self._lock:
            if mapper is self._mapper and self.is_active:
                for topic, message in batch.items():
                    topic.publish(message)

    def _header(self, stamp: float) -> Header:
        return Header(stamp=messages.time_message(stamp), frame_id=self.settings.map_frame)
