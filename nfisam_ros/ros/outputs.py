"""The node's publishers. The executor and the worker both use them."""

import threading
from abc import ABC, abstractmethod
from collections.abc import Mapping
from typing import Any, Generic, TypeVar

import numpy as np
from builtin_interfaces.msg import Time
from geometry_msgs.msg import PoseArray, PoseWithCovarianceStamped, TransformStamped
from nav_msgs.msg import OccupancyGrid, Path
from rclpy.node import Node
from rclpy.qos import DurabilityPolicy, QoSProfile
from std_msgs.msg import Header
from tf2_msgs.msg import TFMessage
from visualization_msgs.msg import MarkerArray

from nfisam_ros.frontend.frames import RobotFrames
from nfisam_ros.frontend.roster import KnownBeacon
from nfisam_ros.graph.variables import Array
from nfisam_ros.msg import AssociationArray, BeaconArray, BeaconMap
from nfisam_ros.report.coverage import Coverage, reach_of
from nfisam_ros.ros import cdr, messages, qos
from nfisam_ros.ros.engines import Engine
from nfisam_ros.ros.markers import Painter, erase_all
from nfisam_ros.settings.node import NodeSettings

OwnEngine = TypeVar("OwnEngine", bound=Engine)
Result = TypeVar("Result")


class Latched:
    """Keeps its last message for late subscribers. DDS does so only for those that ask, which by default none do."""

    def __init__(self, node: Node, kind: type, topic: str, depth: int = 1, is_watched: bool = True) -> None:
        profile = QoSProfile(depth=depth, durability=DurabilityPolicy.TRANSIENT_LOCAL)
        self._publisher, self._subscribers = qos.publisher(node, kind, topic, profile, is_watched), 0
        self.last: Any = None

    @property
    def is_wanted(self) -> bool:
        return self._subscribers > 0

    def publish(self, message: Any) -> None:
        self.last = message
        self._publisher.publish(message)

    def greet_newcomers(self) -> None:
        known, self._subscribers = self._subscribers, self._publisher.get_subscription_count()
        if self._subscribers > known and self.last is not None:
            self._publisher.publish(self.last)


class RobotTopics:
    """One robot's. Those of a fleet's are in its namespace, under the node's name."""

    def __init__(self, node: Node, robot: str) -> None:
        self.prefix = f"{robot}/{node.get_name()}" if robot else "~"
        self.pose = Latched(node, PoseWithCovarianceStamped, f"{self.prefix}/pose", is_watched=not robot)
        self.particles = Latched(node, PoseArray, f"{self.prefix}/particles", is_watched=not robot)
        self.path = Latched(node, Path, f"{self.prefix}/path", is_watched=not robot)
        self.pose_message = PoseWithCovarianceStamped()
        """Filled in anew each time, since making a message costs more than sending it."""
        self.odometry_frame, self.odometry_stamp = "", Time()
        self.advice = ""
        """What is unknown of the pose that was published last, and what to do. Empty if nothing is."""


class Outputs(ABC, Generic[OwnEngine, Result]):
    """Publishes the results of the current mapper, and drops those of an earlier one that come after a reset."""

    def __init__(self, node: Node, mapper: OwnEngine, settings: NodeSettings) -> None:
        self.settings = settings
        self.is_active = False
        """Nothing is published while this is false."""
        self.robots: Mapping[str, RobotTopics] = {}
        self._node, self._mapper, self._painter, self._lock = node, mapper, Painter(), threading.RLock()
        self._samples = Latched(node, MarkerArray, "~/samples")
        self._beacons = Latched(node, BeaconArray, "~/beacons")
        self._map = Latched(node, BeaconMap, "~/map")
        self._accuracy = Latched(node, OccupancyGrid, "~/accuracy")
        self._associations = Latched(node, AssociationArray, "~/associations", depth=10)
        self._tf = qos.publisher(node, TFMessage, "/tf", QoSProfile(depth=100))
        self._tf_message = TFMessage(transforms=[TransformStamped()])

    @property
    def wishes(self) -> tuple[bool, bool]:
        """Which of the topics that are made only for a subscriber have one."""
        return self._map.is_wanted, self._accuracy.is_wanted

    def add_robot(self, robot: str) -> None:
        self.robots = {**self.robots, robot: RobotTopics(self._node, robot)}

    def odom_frame(self, robot: str = "") -> str:
        """Robots that each call theirs odom cannot share /tf under that name."""
        frame = self.settings.odom_frame or self.robots[robot].odometry_frame or "odom"
        return in_namespace(frame, robot)

    def holds_transform(self, robot: str = "") -> bool:
        return self.settings.publish_tf and self.settings.wait_for_pose and bool(self.robots[robot].advice)

    def follow(self, frames: RobotFrames, robot: str) -> None:
        """Take note of the latest odometry."""
        self.robots[robot].odometry_frame, self.robots[robot].odometry_stamp = frames.odom_frame, frames.stamp

    @abstractmethod
    def publish_robot(self, robot: str = "") -> None:
        """The pose and the transform. Cheap enough for every message that comes in."""

    @abstractmethod
    def publish_update(self, mapper: OwnEngine, estimate: Result) -> None:
        """What follows every update."""

    @abstractmethod
    def publish_map(self, mapper: OwnEngine, estimate: Result) -> None:
        """The costly topics."""

    def start_afresh(self, mapper: OwnEngine, now: float) -> None:
        """Follow this mapper from now on, and take the old one's results off every screen."""
        header = self._header(now)
        with self._lock:
            self._mapper, self._painter = mapper, Painter()
            for own in self.robots.values():
                own.pose.last, own.advice = None, ""
                own.particles.publish(cdr.pose_array(header, np.empty((0, 3))))
                own.path.publish(Path(header=header))
            self._samples.publish(cdr.marker_array([erase_all(header)]))
            self._beacons.publish(BeaconArray(header=header))
            self._map.publish(BeaconMap(header=header))
            self._accuracy.publish(OccupancyGrid(header=header))
            self._associations.publish(AssociationArray(header=header))

    def greet_newcomers(self) -> None:
        with self._lock:
            own = [topic for each in self.robots.values() for topic in (each.pose, each.particles, each.path)]
            for topic in (*own, self._samples, self._beacons, self._map, self._accuracy) * self.is_active:
                topic.greet_newcomers()

    def _painter_of(self, mapper: OwnEngine) -> Painter:
        return self._painter if mapper is self._mapper else Painter()

    def _grid(
        self, header: Header, beacons: Mapping[str, KnownBeacon], path: Array, sigma: float, distances: Array
    ) -> dict[Latched, Any]:
        """The accuracy to expect among these beacons, if there is anything to go by."""
        rows = [
            [*each.position, 0.0 if each.height is None else each.height - np.median(path[:, 2]), each.sigma]
            for each in beacons.values()
            if each.position and len(path)
        ]
        if not (rows and len(distances)):
            return {}
        return {
            self._accuracy: messages.grid_message(header, Coverage(np.array(rows), path, sigma, reach_of(distances)))
        }

    def _send_transform(self, stamp: float, frames: tuple[str, str], pose: Array, height: float, axes: str) -> None:
        if frames[0] != frames[1]:
            (transform,) = self._tf_message.transforms
            transform.header.stamp = messages.time_message(stamp)
            transform.header.frame_id, transform.child_frame_id = frames
            messages.set_transform(transform.transform, pose, height, axes)
            self._tf.publish(self._tf_message)

    def _publish(self, mapper: OwnEngine, batch: dict[Latched, Any]) -> None:
        with self._lock:
            if mapper is self._mapper and self.is_active:
                for topic, message in batch.items():
                    topic.publish(message)

    def _header(self, stamp: float, frame: str = "") -> Header:
        return Header(stamp=messages.time_message(stamp), frame_id=frame or self.settings.map_frame)


def in_namespace(frame: str, robot: str) -> str:
    return frame if not robot or frame.startswith((f"{robot}/", f"{robot}_")) else f"{robot}/{frame}"
