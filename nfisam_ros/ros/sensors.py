"""The subscriptions to odometry and ranges."""

from collections.abc import Callable, Iterator
from functools import partial
from importlib import import_module
from typing import Any

from rclpy.exceptions import NameValidationException
from rclpy.node import Node
from rclpy.qos import QoSProfile, ReliabilityPolicy
from rclpy.subscription import Subscription

from nfisam_ros.errors import InputError

# A best-effort subscription hears reliable publishers too. It is deep, for a bag played fast.
_QOS = QoSProfile(depth=1000, reliability=ReliabilityPolicy.BEST_EFFORT)

Callback = Callable[[Any], None]


class Sensors:
    """Hands on the messages of several topics in the order that they came.

    The executor takes one from each topic in turn, so after a stall the slower topic would run far ahead.
    """

    def __init__(self, node: Node) -> None:
        self._node = node
        self._callbacks: dict[Subscription, Callback] = {}

    def subscribe(self, message_type: str, topic: str, callback: Callback) -> None:
        kind = _message_class(message_type)
        subscription = self._node.create_subscription(kind, topic, partial(self._deliver, callback), _QOS)
        self._callbacks[subscription] = callback

    def full_name(self, topic: str) -> str:
        try:
            return str(self._node.resolve_topic_name(topic))
        except (NameValidationException, RuntimeError):
            raise InputError(f"{topic!r} is not a valid name for a topic") from None

    def _deliver(self, callback: Callback, message: Any) -> None:
        callback(message)
        waiting = [(at, each, taken) for source, each in self._callbacks.items() for at, taken in _take_all(source)]
        for _, each, taken in sorted(waiting, key=lambda entry: entry[0]):
            each(taken)


def _take_all(subscription: Subscription) -> Iterator[tuple[int, Any]]:
    with subscription.handle:
        for _ in range(_QOS.depth):
            if (taken := subscription.handle.take_message(subscription.msg_type, False)) is None:
                return
            message, info = taken
            yield info["received_timestamp"] or info["source_timestamp"], message


def _message_class(name: str) -> type:
    package, _, kind = name.split("/")
    try:
        return getattr(import_module(f"{package}.msg"), kind)
    except (ImportError, AttributeError):
        raise InputError(f"input.message_type {name} is not installed: build and source its package") from None
