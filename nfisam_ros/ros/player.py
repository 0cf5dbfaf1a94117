"""Plays a bag into the node with `ros2 bag play`, once the node is at work, and without what would compete with it."""

import argparse
import re
import signal
import subprocess
import sys
import time
from collections.abc import Mapping, Sequence
from contextlib import suppress
from functools import partial
from pathlib import Path
from typing import Any

import rclpy
from lifecycle_msgs.msg import State
from lifecycle_msgs.srv import GetState
from rcl_interfaces.srv import GetParameters
from rclpy.node import Node
from rclpy.qos import QoSProfile
from rclpy.signals import SignalHandlerOptions
from rclpy.utilities import remove_ros_args
from tf2_msgs.msg import TFMessage

from nfisam_ros.errors import InputError
from nfisam_ros.frontend.frames import TF, is_base
from nfisam_ros.frontend.transforms import frame_name
from nfisam_ros.io.bags import bag_topics
from nfisam_ros.ros.sensors import SENSOR_QOS, STATIC_QOS

_NODE = "nfisam"
_DISCOVERY_SECONDS = "5"
"""The player waits so long for the subscribers to find its publishers. On a busy machine that has taken 2.4 s."""
_CLOCK_HERTZ = "100"
_RETRY_SECONDS = 1.0
"""A request that is sent before the node has found the client gets no reply."""
_BAD_INPUT = 2


def main() -> int:
    parser = argparse.ArgumentParser(prog="nfisam_play", description=__doc__)
    parser.add_argument("bag", type=Path)
    parser.add_argument("--rate", default="1.0")
    args = parser.parse_args(remove_ros_args(sys.argv)[1:])
    signal.signal(signal.SIGTERM, signal.default_int_handler)
    try:
        with suppress(KeyboardInterrupt):
            types = bag_topics(args.bag.expanduser())
            rclpy.init(args=sys.argv, signal_handler_options=SignalHandlerOptions.NO)
            return _play(rclpy.create_node("nfisam_play"), args.bag.expanduser(), args.rate, types)
    except InputError as error:
        print(f"nfisam_play: {error}", file=sys.stderr)
        return _BAD_INPUT
    finally:
        rclpy.try_shutdown()
    return 0


def _play(node: Node, bag: Path, rate: str, types: Mapping[str, str]) -> int:
    node.get_logger().info(f"Waiting for {node.resolve_topic_name(_NODE)} to be active.")
    while _call(node, GetState, "get_state", GetState.Request()).current_state.id != State.PRIMARY_STATE_ACTIVE:
        time.sleep(_RETRY_SECONDS)
    names = ["node.publish_tf", "node.map_frame", "input.base_frame"]
    publishes, map_frame, base = _call(node, GetParameters, "get_parameters", GetParameters.Request(names=names)).values
    # The player's own clock takes the place of a recorded one, and the node's results that of an earlier run's.
    # A fleet's robots have theirs one namespace further down.
    outputs = re.compile(f"{re.escape(node.get_namespace().rstrip('/'))}(/[^/]+)?/{_NODE}/")
    topics = [topic for topic in types if topic != "/clock" and not outputs.match(topic)]
    ours = {node.resolve_topic_name(name): name for name in ("/tf", "/tf_static")}
    remappings = []
    for topic in topics:
        if publishes.bool_value and topic in ours and types[topic] == TF:
            relay = _Relay(node, ours[topic], map_frame.string_value, base.string_value)
            remappings.append(f"{topic}:={relay.source}")
    command = ["ros2", "bag", "play", str(bag), "--rate", rate, "--delay", _DISCOVERY_SECONDS, "--clock", _CLOCK_HERTZ]
    return _run(node, [*command, "--topics", *topics, *(["--remap", *remappings] if remappings else [])])


def _call(node: Node, kind: Any, service: str, request: Any) -> Any:
    client = node.create_client(kind, f"{_NODE}/{service}")
    while True:
        if client.wait_for_service(_RETRY_SECONDS):
            rclpy.spin_until_future_complete(node, future := client.call_async(request), timeout_sec=_RETRY_SECONDS)
            if future.done():
                node.destroy_client(client)
                return future.result()


def _run(node: Node, command: Sequence[str]) -> int:
    try:
        player = subprocess.Popen(command, stdin=subprocess.DEVNULL)
    except OSError as error:
        raise InputError(f"cannot run ros2 bag play: {error.strerror}") from None
    try:
        while player.poll() is None:
            rclpy.spin_once(node, timeout_sec=0.1)
        ended = time.monotonic()
        while time.monotonic() - ended < _RETRY_SECONDS:
            rclpy.spin_once(node, timeout_sec=0.1)
    finally:
        player.send_signal(signal.SIGINT)
        player.wait()
    return player.returncode


class _Relay:
    """Passes recorded transforms on, but not those from the map frame: they are an earlier localiser's."""

    def __init__(self, node: Node, topic: str, map_frame: str, base_frame: str) -> None:
        self._is_static, self._map_frame, self._base_frame = topic.endswith("_static"), map_frame, base_frame
        self._kept: dict[str, Any] = {}
        self.source = node.resolve_topic_name(f"~/recorded{topic}")
        publisher = node.create_publisher(TFMessage, topic, STATIC_QOS if self._is_static else SENSOR_QOS.depth)
        heard = QoSProfile(depth=STATIC_QOS.depth) if self._is_static else SENSOR_QOS
        node.create_subscription(TFMessage, self.source, partial(self._pass_on, publisher), heard)

    def _pass_on(self, publisher: Any, message: TFMessage) -> None:
        transforms = [each for each in message.transforms if not self._competes(each)]
        if self._is_static:
            # A late subscriber may be given the last message only.
            self._kept |= {each.child_frame_id: each for each in transforms}
            transforms = list(self._kept.values())
        if transforms:
            publisher.publish(TFMessage(transforms=transforms))

    def _competes(self, transform: Any) -> bool:
        """A transform straight from the map to the robot is odometry that calls its frame so."""
        parent, child = frame_name(transform.header.frame_id), frame_name(transform.child_frame_id)
        return parent == self._map_frame and child != self._base_frame and not is_base(child)
