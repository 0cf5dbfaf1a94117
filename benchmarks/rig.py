"""Runs the real node as its own process and talks to it over DDS on loopback: for the demo, benchmarks and tests."""

import os
import signal
import subprocess
import sys
import time
from collections import defaultdict, deque
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from functools import partial
from itertools import count
from pathlib import Path
from typing import Any

import numpy as np
import rclpy
import yaml
from diagnostic_msgs.msg import DiagnosticArray
from geometry_msgs.msg import PoseArray, PoseWithCovarianceStamped
from nav_msgs.msg import OccupancyGrid, Odometry
from nav_msgs.msg import Path as PathMessage
from rclpy.executors import SingleThreadedExecutor
from rclpy.qos import QoSProfile, ReliabilityPolicy
from rclpy.serialization import deserialize_message
from sensor_msgs.msg import NavSatFix
from std_srvs.srv import Trigger
from tf2_msgs.msg import TFMessage
from visualization_msgs.msg import MarkerArray

from nfisam_ros.frontend.measurements import OdometryReading, RangeReading, planar_pose, seconds_of
from nfisam_ros.graph.variables import Array
from nfisam_ros.inference.kernels.compilation import compile_kernels
from nfisam_ros.msg import AssociationArray, BeaconArray, BeaconMap, BeaconRange
from nfisam_ros.ros.messages import set_pose, time_message

NODE = (sys.executable, str(Path(__file__).parents[1] / "scripts" / "nfisam_node"))
BEST_EFFORT = QoSProfile(depth=1000, reliability=ReliabilityPolicy.BEST_EFFORT)
OUTPUTS = {
    "nfisam/pose": PoseWithCovarianceStamped,
    "nfisam/particles": PoseArray,
    "nfisam/path": PathMessage,
    "nfisam/samples": MarkerArray,
    "nfisam/beacons": BeaconArray,
    "nfisam/associations": AssociationArray,
    "/tf": TFMessage,
}
_KINDS = OUTPUTS | {
    "nfisam/accuracy": OccupancyGrid,
    "nfisam/odometry": Odometry,
    "nfisam/fix": NavSatFix,
    "nfisam/map": BeaconMap,
}
_PATIENCE_SECONDS = 120.0
_numbers = count()

Reading = OdometryReading | RangeReading


@contextmanager
def loopback_ros() -> Iterator[None]:
    """rclpy on a domain of its own that never leaves this machine. Child processes inherit that."""
    os.environ |= {"ROS_AUTOMATIC_DISCOVERY_RANGE": "LOCALHOST", "ROS_DOMAIN_ID": str(1 + os.getpid() % 100)}
    if os.environ.get("ROS_DISTRO") == "humble":
        os.environ["ROS_LOCALHOST_ONLY"] = "1"
    for name in ("ROS_STATIC_PEERS", "ROS_DISCOVERY_SERVER"):
        os.environ.pop(name, None)
    compile_kernels()  # Once here, or else every node that starts would.
    rclpy.init(args=[])
    try:
        yield
    finally:
        rclpy.try_shutdown()


class Rig:
    """One node in a namespace of its own. Its log, its parameter file and its ROS_HOME are in `folder`."""

    def __init__(self, folder: Path, parameters: Mapping[str, Any], topics: Iterable[str] = OUTPUTS) -> None:
        self.folder, self.namespace = folder, f"/rig{os.getpid()}_{next(_numbers)}"
        self.parameter_file = folder / "parameters.yaml"
        folder.mkdir(parents=True, exist_ok=True)
        self.parameter_file.write_text(yaml.safe_dump({"/**": {"ros__parameters": dict(parameters)}}))
        self.client, self._executor = rclpy.create_node("rig", namespace=self.namespace), SingleThreadedExecutor()
        self._executor.add_node(self.client)
        self._publishers: dict[str, tuple[Any, Any]] = {}
        self.add_robot("")
        self.received: dict[str, deque[bytes]] = defaultdict(partial(deque, maxlen=500))
        """Still serialised: most are never looked at."""
        self.statuses: dict[str, Any] = {}
        self.reports = 0
        self.process: subprocess.Popen | None = None
        for topic in topics:
            self.listen(topic)
        self.client.create_subscription(DiagnosticArray, "/diagnostics", self._on_diagnostics, 10)

    def __enter__(self) -> "Rig":
        return self

    def __exit__(self, *_: object) -> None:
        self.stop()
        self._executor.shutdown()
        self.client.destroy_node()

    def launch(self, command: Sequence[str] = NODE) -> None:
        arguments = ["--ros-args", "-r", f"__ns:={self.namespace}", "--params-file", str(self.parameter_file)]
        with (self.folder / "node.log").open("a") as log:
            environment = os.environ | {"ROS_HOME": str(self.folder)}
            self.process = subprocess.Popen([*command, *arguments], stdout=log, stderr=log, env=environment)

    def start(self, command: Sequence[str] = NODE) -> None:
        """Launch the node, and wait until it and the rig have found each other."""
        is_restart = self.reports > 0
        self.launch(command)
        self.spin(0.3)  # Whatever an earlier process sent.
        self.received.clear()
        if is_restart:
            # On a busy machine this report may still be the old process's, and input sent upon it would be lost.
            self.next_report()
        self.next_report()

    def stop(self, signal_number: int = signal.SIGINT) -> int | None:
        """Returns the exit status."""
        process, self.process = self.process, None
        if process is None:
            return None
        process.send_signal(signal_number)
        try:
            return process.wait(_PATIENCE_SECONDS)
        finally:
            process.kill()

    @property
    def log(self) -> str:
        return (self.folder / "node.log").read_text()

    def listen(self, topic: str, qos: QoSProfile | int = 100) -> None:
        self.client.create_subscription(
            _kind_of(topic), topic, lambda data: self.received[topic].append(data), qos, raw=True
        )

    def messages(self, topic: str) -> list[Any]:
        return [deserialize_message(data, _kind_of(topic)) for data in self.received[topic]]

    def latest(self, topic: str) -> Any:
        self.wait_for(lambda: self.received[topic], f"a message on {topic}")
        return deserialize_message(self.received[topic][-1], _kind_of(topic))

    def stamp(self, topic: str) -> float:
        """Of the latest message, or 0. It reads the header alone."""
        received = self.received[topic]
        return float(np.frombuffer(received[-1], "<i4", 2, offset=4) @ [1, 1e-9]) if received else 0.0

    def path(self) -> tuple[Array, Array]:
        """Stamps and planar poses."""
        poses = self.latest("nfisam/path").poses
        return np.array([seconds_of(p.header.stamp) for p in poses]), np.array([planar_pose(p.pose) for p in poses])

    def diagnostic(self, key: str) -> str:
        """Its latest value. A cause of drops that has not occurred is "0"."""
        return next((pair.value for status in self.statuses.values() for pair in status.values if pair.key == key), "0")

    def next_report(self) -> None:
        reports = self.reports
        self.wait_for(lambda: self.reports > reports, "diagnostics")

    def add_robot(self, robot: str, qos: QoSProfile = BEST_EFFORT) -> None:
        topics = (Odometry, f"{robot}/odom".lstrip("/")), (BeaconRange, f"{robot}/range".lstrip("/"))
        odometry, ranges = (self.client.create_publisher(kind, topic, qos) for kind, topic in topics)
        self._publishers[robot] = odometry, ranges

    def publishers(self, robot: str) -> tuple[Any, Any]:
        """Of its odometry and its ranges."""
        return self._publishers[robot]

    def wait_for_robots(self) -> None:
        """Until a fleet's node hears all of them."""
        ranges = [own[1] for robot, own in self._publishers.items() if robot]
        self.wait_for(lambda: all(each.get_subscription_count() for each in ranges), "the robots to be found")
        self.next_report()

    def send(self, reading: Reading, robot: str = "") -> None:
        if isinstance(reading, OdometryReading):
            self._publishers[robot][0].publish(odometry_message(reading))
        else:
            self._publishers[robot][1].publish(range_message(reading))

    def publisher(self, kind: type, topic: str, qos: QoSProfile | int = BEST_EFFORT) -> Any:
        """One that the node has found."""
        publisher = self.client.create_publisher(kind, topic, qos)
        self.wait_for(publisher.get_subscription_count, f"a subscriber to {topic}")
        self.next_report()
        return publisher

    def play(self, readings: Iterable[Reading], speed: float, send: Callable[[Any], None] | None = None) -> None:
        """Paced by the stamps of the odometry."""
        began, first = time.monotonic(), None
        for reading in readings:
            if isinstance(reading, OdometryReading):
                first = reading.stamp if first is None else first
                self.spin(began + (reading.stamp - first) / speed - time.monotonic())
            (send or self.send)(reading)

    def wait_until_solved(self, stamp: float) -> None:
        """Until the path reaches this stamp, which must be that of a reading that moved the robot."""
        self.wait_for(lambda: abs(self.stamp("nfisam/path") - stamp) < 1e-4, f"the path to reach {stamp}")
        self.spin(0.1)  # The topics that were published with it.

    def call(self, service: str, request: Any = None, kind: Any = Trigger) -> Any:
        client = self.client.create_client(kind, f"nfisam/{service}")
        self.wait_for(client.service_is_ready, service)
        future = client.call_async(request or Trigger.Request())
        self.wait_for(future.done, f"a reply from {service}")
        self.client.destroy_client(client)
        return future.result()

    def spin(self, seconds: float) -> None:
        deadline = time.monotonic() + seconds
        while (left := deadline - time.monotonic()) > 0:
            self._executor.spin_once(timeout_sec=left)

    def wait_for(self, condition: Callable[[], object], what: str) -> None:
        deadline = time.monotonic() + _PATIENCE_SECONDS
        while not condition():
            if time.monotonic() > deadline or (self.process and self.process.poll() is not None):
                raise RuntimeError(f"gave up waiting for {what}. The node's log:\n{self.log[-5000:]}")
            self._executor.spin_once(timeout_sec=0.05)

    def _on_diagnostics(self, message: DiagnosticArray) -> None:
        if ours := [status for status in message.status if status.hardware_id == f"{self.namespace}/nfisam"]:
            self.statuses = {status.name.rpartition(": ")[2]: status for status in ours}
            self.reports += 1


def _kind_of(topic: str) -> type:
    """A fleet's robots have theirs in their namespaces."""
    return next(kind for name, kind in _KINDS.items() if topic.endswith(name))


def range_message(reading: RangeReading) -> BeaconRange:
    message = BeaconRange(beacon_id=reading.beacon_id, candidate_ids=list(reading.candidate_ids))
    message.header.stamp, message.header.frame_id = time_message(reading.stamp), reading.tag
    message.range, message.sigma = float(reading.distance), float(reading.sigma)
    return message


def odometry_message(reading: OdometryReading) -> Odometry:
    message = Odometry(child_frame_id="base_link")
    message.header.frame_id, message.header.stamp = "odom", time_message(reading.stamp)
    set_pose(message.pose.pose, reading.pose, reading.height, reading.tilt)
    return message
