"""ROS's `qos_overrides` parameters, for the node's own topics."""

from collections.abc import Callable
from copy import copy
from typing import Any

from rclpy.exceptions import ParameterException
from rclpy.node import Node
from rclpy.publisher import PublisherEventCallbacks
from rclpy.qos import QoSPolicyKind, QoSProfile
from rclpy.qos_overriding_options import QoSOverridingOptions
from rclpy.subscription import SubscriptionEventCallbacks

from nfisam_ros.errors import InputError

PREFIX = "qos_overrides."
_POLICIES = QoSPolicyKind.HISTORY, QoSPolicyKind.DEPTH, QoSPolicyKind.RELIABILITY, QoSPolicyKind.DURABILITY


def publisher(node: Node, kind: type, topic: str, qos: QoSProfile, is_watched: bool = True) -> Any:
    """One that `is_watched` warns of subscribers that cannot hear it, which costs the executor time at each wake."""
    return _create(
        node,
        "publisher",
        topic,
        qos,
        msg_type=kind,
        event_callbacks=PublisherEventCallbacks(use_default_callbacks=is_watched),
    )


def subscription(
    node: Node, kind: type, topic: str, callback: Any, qos: QoSProfile, group: Any = None, is_watched: bool = True
) -> Any:
    return _create(
        node,
        "subscription",
        topic,
        qos,
        msg_type=kind,
        callback=callback,
        callback_group=group,
        event_callbacks=SubscriptionEventCallbacks(use_default_callbacks=is_watched),
    )


def unused_overrides(node: Node, is_awaited: Callable[[str], object]) -> list[str]:
    """`is_awaited` tells the topics that the node may yet subscribe to."""
    unused = (name for name in node._parameter_overrides if name.startswith(PREFIX) and not node.has_parameter(name))
    return [name for name in unused if not is_awaited(name.split(".")[1])]


def _create(node: Node, end: str, topic: str, qos: QoSProfile, **arguments: Any) -> Any:
    """The parameters are declared only for a topic that has some, or they would double the node's list."""
    prefix = f"{PREFIX}{node.resolve_topic_name(topic)}.{end}."
    options = QoSOverridingOptions(_POLICIES) if any(n.startswith(prefix) for n in node._parameter_overrides) else None
    create = node.create_publisher if end == "publisher" else node.create_subscription
    try:
        return create(topic=topic, qos_profile=copy(qos), qos_overriding_options=options, **arguments)
    except (ParameterException, RuntimeError, AssertionError, ValueError) as error:
        raise InputError(f"the {end} of {topic} cannot be made with {prefix}*: {error}") from None
