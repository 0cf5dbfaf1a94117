"""The subscriptions to odometry and ranges."""

import heapq
import math
import time
from collections.abc import Callable, Iterator, Mapping, Sequence
from functools import partial
from importlib import import_module
from typing import Any, NamedTuple

from rclpy.callback_groups import MutuallyExclusiveCallbackGroup
from rclpy.exceptions import NameValidationException
from rclpy.node import Node
from rclpy.qos import DurabilityPolicy, QoSProfile, ReliabilityPolicy
from rclpy.subscription import Subscription
from tf2_msgs.msg import TFMessage

from nfisam_ros.errors import InputError
from nfisam_ros.ros import qos

# A best-effort subscription hears reliable publishers too. It is deep, for a bag played fast.
SENSOR_QOS = QoSProfile(depth=1000, reliability=ReliabilityPolicy.BEST_EFFORT)
STATIC_QOS = QoSProfile(depth=100, durability=DurabilityPolicy.TRANSIENT_LOCAL)
_MOST_WAKES = 120
"""In a second, by one robot of a fleet. One that floods is then only polled, like ranges."""
_WILDCARD = "nfisam_wildcard"
"""It stands in for a *, which ROS refuses in a name."""

Callback = Callable[[Any], None]
Taken = tuple[Mapping[str, int], Callback, Any]
"""What DDS says of a message, who takes it, and the message."""


class Sensors:
    """Hands on the messages of several topics in the order that they came.

    The executor takes one from each topic in turn, so after a stall the slower topic would run far ahead.
    """

    def __init__(self, node: Node, robot: str, on_drained: Callable[[], None]) -> None:
        """Relative names are in the robot's namespace. `on_drained` follows each batch of messages."""
        self._node, self._robot, self._on_drained = node, robot, on_drained
        self.most = SENSOR_QOS.depth
        """Messages that are taken from a topic at a time. The rest wait, and DDS drops the oldest."""
        self._topics: dict[str, _Topic] = {}
        self._static: list[tuple[Subscription, Callback]] = []
        self._prompt, self._polled = _Resting(), _Resting(math.inf)

    def subscribe(self, message_type: str, topic: str, callback: Callback, is_polled: bool = False) -> None:
        """In place of any earlier subscription. One that `is_polled` wakes nobody, and waits for `drain`."""
        self._open(topic, _Topic(message_class(message_type), callback, is_polled, SENSOR_QOS.reliability, None))

    def subscribe_to_static(self, callback: Callback) -> None:
        """A fleet's robot may have its static transforms in its namespace."""
        if not self._robot:
            qos.subscription(self._node, TFMessage, "/tf_static", callback, STATIC_QOS)
            return
        for topic in ("/tf_static", self.in_namespace("tf_static")):
            made = qos.subscription(self._node, TFMessage, topic, callback, STATIC_QOS, self._polled, is_watched=False)
            self._static.append((made, callback))

    def read_static(self) -> None:
        """A fleet's are only polled, as each subscription that can wake the executor slows every wake."""
        for subscription, callback in self._static:
            for _, _, message in list(_take(subscription, callback, STATIC_QOS.depth)):
                callback(message)

    def match_publishers(self) -> None:
        """Only a reliable subscription gets what a broken link has held back, and it hears only reliable publishers."""
        for topic, own in list(self._topics.items()):
            found = self._node.get_publishers_info_by_topic(own.subscription.topic_name)
            offered = {each.qos_profile.reliability for each in found} or {own.reliability}
            wanted = ReliabilityPolicy.RELIABLE if offered == {ReliabilityPolicy.RELIABLE} else SENSOR_QOS.reliability
            if wanted != own.reliability:
                self.drain()
                self._open(topic, own._replace(reliability=wanted))

    def drain(self, has_news: bool = False) -> None:
        began = time.time_ns()
        queues = [list(_take(each.subscription, each.callback, self.most)) for each in self._topics.values()]
        for _, each, taken in in_order(queues, began) if any(queues) else ():
            each(taken)
        if has_news or any(queues):
            self._on_drained()

    def in_namespace(self, topic: str) -> str:
        return f"{self._robot}/{topic}" if self._robot and not topic.startswith(("/", "~")) else topic

    def full_name(self, topic: str, is_remapped: bool = True) -> str:
        """Any * stays in it."""
        topic = self.in_namespace(topic)
        try:
            name = self._node.resolve_topic_name(topic.replace("*", _WILDCARD), only_expand=not is_remapped)
            return str(name).replace(_WILDCARD, "*")
        except (NameValidationException, RuntimeError):
            raise InputError(f"{topic!r} is not a valid name for a topic") from None

    def _open(self, topic: str, own: "_Topic") -> None:
        if earlier := self._topics.pop(topic, None):
            self._node.destroy_subscription(earlier.subscription)
        profile, deliver = (
            QoSProfile(depth=SENSOR_QOS.depth, reliability=own.reliability),
            partial(self._deliver, own.callback),
        )
        group = self._polled if own.is_polled else self._prompt
        made = qos.subscription(
            self._node, own.kind, self.in_namespace(topic), deliver, profile, group, not self._robot
        )
        self._topics[topic] = own._replace(subscription=made)

    def _deliver(self, callback: Callback, message: Any) -> None:
        callback(message)
        self.drain(has_news=True)
        if self._robot:
            self._prompt.count_wake()


class _Topic(NamedTuple):
    kind: type
    callback: Callback
    is_polled: bool
    reliability: ReliabilityPolicy
    subscription: Any


class _Resting(MutuallyExclusiveCallbackGroup):
    """Its subscriptions wake the executor, but not while it rests."""

    def __init__(self, until: float = -math.inf) -> None:
        super().__init__()
        self._until, self._second, self._wakes = until, 0, 0

    def can_execute(self, entity: Any) -> bool:
        return bool(time.monotonic() > self._until and super().can_execute(entity))

    def count_wake(self) -> None:
        second = int(time.monotonic())
        self._second, self._wakes = second, 1 + self._wakes * (second == self._second)
        if self._wakes > _MOST_WAKES:
            self._until = second + 1.0


def in_order(queues: Sequence[Sequence[Taken]], began: int) -> Iterator[Taken]:
    """Of messages that were taken from the nanosecond `began` on.

    Cyclone DDS says that a message was received when it is taken, or never. Then the sender's clock must do.
    """
    knows_arrival = any(0 < queue[0][0]["received_timestamp"] < began for queue in queues if queue)
    key = "received_timestamp" if knows_arrival else "source_timestamp"
    return iter(heapq.merge(*queues, key=lambda taken: taken[0][key]))


def _take(subscription: Subscription, callback: Callback, most: int) -> Iterator[Taken]:
    with subscription.handle:
        for _ in range(most):
            if (taken := subscription.handle.take_message(subscription.msg_type, False)) is None:
                return
            yield taken[1], callback, taken[0]


def message_class(name: str) -> type:
    package, _, kind = name.split("/")
    try:
        return getattr(import_module(f"{package}.msg"), kind)
    except (ImportError, AttributeError):
        raise InputError(f"input.message_type {name} is not installed: build and source its package") from None
