"""The subscriptions to odometry and ranges."""

import heapq
import time
from collections.abc import Callable, Iterator, Mapping, Sequence
from functools import partial
from importlib import import_module
from typing import Any

from rclpy.exceptions import NameValidationException
from rclpy.node import Node
from rclpy.qos import QoSProfile, ReliabilityPolicy
from rclpy.subscription import Subscription

from nfisam_ros.errors import InputError
from nfisam_ros.ros import qos

# A best-effort subscription hears reliable publishers too. It is deep, for a bag played fast.
SENSOR_QOS = QoSProfile(depth=1000, reliability=ReliabilityPolicy.BEST_EFFORT)
_WILDCARD = "nfisam_wildcard"
"""It stands in for a *, which ROS refuses in a name."""

Callback = Callable[[Any], None]
Taken = tuple[Mapping[str, int], Callback, Any]
"""What DDS says of a message, who takes it, and the message."""


class Sensors:
    """Hands on the messages of several topics in the order that they came.

    The executor takes one from each topic in turn, so after a stall the slower topic would run far ahead.
    """

    def __init__(self, node: Node) -> None:
        self._node = node
        self._callbacks: dict[Subscription, Callback] = {}

    def subscribe(self, message_type: str, topic: str, callback: Callback) -> Subscription:
        kind, deliver = message_class(message_type), partial(self._deliver, callback)
        subscription = qos.subscription(self._node, kind, topic, deliver, SENSOR_QOS)
        self._callbacks[subscription] = callback
        return subscription

    def unsubscribe(self, subscription: Subscription) -> None:
        del self._callbacks[subscription]
        self._node.destroy_subscription(subscription)

    def full_name(self, topic: str, is_remapped: bool = True) -> str:
        """Any * stays in it."""
        try:
            name = self._node.resolve_topic_name(topic.replace("*", _WILDCARD), only_expand=not is_remapped)
            return str(name).replace(_WILDCARD, "*")
        except (NameValidationException, RuntimeError):
            raise InputError(f"{topic!r} is not a valid name for a topic") from None

    def _deliver(self, callback: Callback, message: Any) -> None:
        callback(message)
        began = time.time_ns()
        queues = [list(_take_all(subscription, each)) for subscription, each in self._callbacks.items()]
        for _, each, taken in in_order(queues, began):
            each(taken)


def in_order(queues: Sequence[Sequence[Taken]], began: int) -> Iterator[Taken]:
    """Of messages that were taken from the nanosecond `began` on.

    Cyclone DDS says that a message was received when it is taken, or never. Then the sender's clock must do.
    """
    knows_arrival = any(0 < queue[0][0]["received_timestamp"] < began for queue in queues if queue)
    key = "received_timestamp" if knows_arrival else "source_timestamp"
    return iter(heapq.merge(*queues, key=lambda taken: taken[0][key]))


def _take_all(subscription: Subscription, callback: Callback) -> Iterator[Taken]:
    with subscription.handle:
        for _ in range(max(subscription.qos_profile.depth, SENSOR_QOS.depth)):
            if (taken := subscription.handle.take_message(subscription.msg_type, False)) is None:
                return
            yield taken[1], callback, taken[0]


def message_class(name: str) -> type:
    package, _, kind = name.split("/")
    try:
        return getattr(import_module(f"{package}.msg"), kind)
    except (ImportError, AttributeError):
        raise InputError(f"input.message_type {name} is not installed: build and source its package") from None
