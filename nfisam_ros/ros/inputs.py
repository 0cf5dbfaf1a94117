"""One robot's topics as readings."""

import math
import time
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

from rclpy.clock import Clock, ClockType
from rclpy.node import Node

from nfisam_ros.errors import InputError
from nfisam_ros.frontend.drivers import RangeMapping, topic_pattern
from nfisam_ros.frontend.frames import ODOMETRY, ODOMETRY_TYPES, TF, RobotFrames, odometry_sources
from nfisam_ros.frontend.measurements import OdometryReading, RangeReading, Reading
from nfisam_ros.frontend.other_messages import Source, other_sources
from nfisam_ros.ros.sensors import Callback, Sensors, message_class
from nfisam_ros.settings import Settings
from nfisam_ros.settings.input import InputSettings

_LOOK_SECONDS = 0.1
"""How often the odometry topic's type is looked up, until a message has come on it."""
_STATIC_SECONDS = 1.0
"""The first ranges wait so long for /tf_static to place their tag, since DDS finds publishers in any order."""
_SEARCH_SECONDS = 0.5
"""How often new topics are matched against the names that hold a *."""
SILENT_SECONDS = 5.0
"""A topic with no message for so long is silent. DDS has found its publishers by then."""
_MOST_SUGGESTED = 5


class Inputs:
    def __init__(
        self,
        node: Node,
        settings: Settings,
        robot: str,
        guarded: Callable[[Callback], Callback],
        on_odometry: Callable[[OdometryReading], None],
        on_ranges: Callable[[Sequence[Reading]], None],
        on_drained: Callable[[], None],
    ) -> None:
        """`on_ranges` is called once for each message, and `on_drained` after those that came together."""
        self._is_polled, settings = settings.is_for_tracker, settings.of_robot(robot)
        self.frames, self.is_active, self.began = RobotFrames(settings), False, time.monotonic()
        self._node, self.sensors, self._mapping = node, Sensors(node, robot, on_drained), RangeMapping(settings.input)
        self._on_odometry, self._on_ranges = on_odometry, on_ranges
        self._odometry_callback, self.has_odometry = guarded(self._on_odometry_message), False
        self._held: list[list[RangeReading]] | None = (
            [] if settings.sensor.from_tf and settings.input.use_odometry else None
        )
        self._link, self._prefix = "", f"{node.get_namespace().rstrip('/')}/{robot}/" if robot else ""
        self._held_since = self._first_stamp = math.inf
        (self._odometry_name,) = self._with_remapping("input.odometry_topic", [settings.input.odometry_topic], "odom")
        names = self._with_remapping("input.topics", self._mapping.topics, InputSettings.topics[0])
        self.odometry_topic, *self.range_topics = map(self.sensors.full_name, [self._odometry_name, *names])
        self._odometry_type = (
            TF
            if self.odometry_topic == self.sensors.full_name("/tf") or self.odometry_topic.endswith("/tf")
            else ODOMETRY
        )
        self.heard_at = dict.fromkeys([self.odometry_topic, *self.range_topics], -math.inf)
        """When each last had a message, by `time.monotonic`. A name with a * stands for all its topics."""
        self._guarded, self._subscribed, self._other_topics = guarded, set[str](), set[str]()
        for name, topic in zip(names, self.range_topics, strict=True):
            if "*" not in topic:
                self._subscribe_to_ranges(name, topic)
        for source in other_sources(settings):
            topic = self.sensors.full_name(source.topic)
            self.sensors.subscribe(
                source.message_type, source.topic, guarded(partial(self._on_other, source, topic)), is_polled=True
            )
            self.heard_at[topic] = -math.inf
            # Like a beacon that is out of reach, any of these may fall silent while the rest go on.
            self.range_topics.append(topic)
            self._other_topics.add(topic)
        if any("*" in topic for topic in self.range_topics):
            message_class(self._mapping.message_type)  # A type that is not installed is refused at the start.
            node.create_timer(_SEARCH_SECONDS, self._search, clock=Clock(clock_type=ClockType.STEADY_TIME))
        if not settings.input.use_odometry:
            del self.heard_at[self.odometry_topic]
            return
        self.sensors.subscribe(self._odometry_type, self._odometry_name, self._odometry_callback)
        self.sensors.subscribe_to_static(guarded(self.frames.add_static))
        self._timer = node.create_timer(_LOOK_SECONDS, self._look, clock=Clock(clock_type=ClockType.STEADY_TIME))

    def silent_topics(self) -> list[str]:
        return [topic for topic, at in self.heard_at.items() if time.monotonic() - at > SILENT_SECONDS]

    def missing_topics(self) -> list[str]:
        """The silent ones, but no range topic while another is heard, since its beacon may be out of reach."""
        silent = self.silent_topics()
        return (
            silent
            if set(self.range_topics) <= set(silent)
            else [each for each in silent if each == self.odometry_topic]
        )

    def complaint(self, silent: Sequence[str]) -> str:
        """It says what else could be meant by those of the topics that have never had a message."""
        if not silent:
            return ""
        sentences = [f"No messages on {' or '.join(silent)}."]
        unheard = [topic for topic in silent if self.heard_at[topic] == -math.inf]
        topics = self._node.get_topic_names_and_types() if unheard else []
        # In a fleet, another robot's topics cannot be meant.
        offered = {
            name: kinds for name, kinds in topics if name.startswith(self._prefix) and self._has_other_publisher(name)
        }
        if self.odometry_topic in unheard:
            sources = odometry_sources({name: kinds[0] for name, kinds in offered.items()})
            sentences += _could_be("input.odometry_topic", [name for name in sources if name != self.odometry_topic])
        if unheard_ranges := [topic for topic in unheard if topic != self.odometry_topic]:
            wanted = self._mapping.message_type
            others = [name for name, kinds in offered.items() if wanted in kinds and not self.listed_as(name)]
            sentences += _could_be("input.topics", others)
            sentences += [
                f"{name} carries {kinds[0]}, but input.message_type is {wanted}."
                for name, kinds in offered.items()
                if wanted not in kinds and self.listed_as(name) in unheard_ranges and name not in self._other_topics
            ][:_MOST_SUGGESTED]
        return " ".join(sentences)

    def listed_as(self, topic: str) -> str | None:
        """The one of `range_topics` that this topic is, or fits."""
        return next((name for name in self.range_topics if topic_pattern(name).fullmatch(topic)), None)

    def _subscribe_to_ranges(self, name: str, listed: str) -> None:
        self._subscribed.add(topic := self.sensors.full_name(name))
        callback = self._guarded(partial(self._on_range_message, listed, topic))
        self.sensors.subscribe(self._mapping.message_type, name, callback, self._is_polled)

    def _search(self) -> None:
        for topic, kinds in self._node.get_topic_names_and_types():
            if self._mapping.message_type not in kinds or not (listed := self.listed_as(topic)):
                continue
            if "*" in listed and self.sensors.full_name(topic) not in self._subscribed:
                try:
                    self._subscribe_to_ranges(topic, listed)
                    self._node.get_logger().info(f"Taking ranges from {topic}.")
                except InputError as error:  # Its qos_overrides are at fault, which is no reason to end a run.
                    self._node.get_logger().error(str(error))

    def _has_other_publisher(self, topic: str) -> bool:
        own = self._node.get_name(), self._node.get_namespace()
        publishers = self._node.get_publishers_info_by_topic(topic, no_mangle=False)
        return any((each.node_name, each.node_namespace) != own for each in publishers)

    def _with_remapping(self, setting: str, names: Sequence[str], default: str) -> Sequence[str]:
        """A remapping of the default topic, as the launch file's arguments make, also replaces a parameter's topic."""
        target = self.sensors.full_name(default)
        if target == self.sensors.full_name(default, is_remapped=False) or target in map(self.sensors.full_name, names):
            return names
        if len(names) == 1:
            self._node.get_logger().info(f"{default} is remapped to {target}, which replaces {setting}.")
            return [default]
        self._node.get_logger().warning(
            f"Remapping {default} to {target} has no effect: {setting} lists several topics."
        )
        return names

    def _look(self) -> None:
        if self._held is not None and time.monotonic() - self._held_since > _STATIC_SECONDS:
            self._release()
        if self.has_odometry and self._held is None:
            self._node.destroy_timer(self._timer)
        if not self.has_odometry and self._odometry_type != TF:
            offered = {each.topic_type for each in self._node.get_publishers_info_by_topic(self.odometry_topic)}
            if self._odometry_type not in offered and (usable := [each for each in ODOMETRY_TYPES if each in offered]):
                self._odometry_type = usable[0]
                self.sensors.subscribe(usable[0], self._odometry_name, self._odometry_callback)

    def _on_odometry_message(self, message: Any) -> None:
        for reading in self.frames.readings(message, self._now()) if self.is_active else ():
            self.heard_at[self.odometry_topic] = time.monotonic()
            self.has_odometry, link = True, f"from {self.frames.odom_frame} to {self.frames.body_frame}"
            if self._odometry_type == TF and link != self._link:
                self._node.get_logger().info(f"The odometry is the transform {link}.")
            self._link = link
            if self._held:
                # A bag that is played fast gets far in a second.
                self._first_stamp = min(self._first_stamp, reading.stamp)
                if reading.stamp - self._first_stamp > _STATIC_SECONDS:
                    self._release()
            self._on_odometry(reading)

    def _on_range_message(self, listed: str, topic: str, message: Any) -> None:
        if not self.is_active:
            return
        self.heard_at[listed] = time.monotonic()
        if self._mapping.settings.reference_field:
            self._on_ranges(self._mapping.differences(message, topic, self._now()))
            return
        readings = self._mapping.readings(message, topic, self._now())
        if self._held is None:
            self._on_ranges(list(map(self.frames.placed, readings)))
            return
        self._held.append(readings)
        self._held_since = min(self._held_since, time.monotonic())
        if len(self._held) == 1 and not any(each.tag not in ("", self.frames.body_frame) for each in readings):
            self._release()

    def _on_other(self, source: Source, topic: str, message: Any) -> None:
        if self.is_active:
            self.heard_at[topic] = time.monotonic()
            self._on_ranges(source.readings(message, self._now()))

    def _release(self) -> None:
        self.sensors.read_static()
        held, self._held = self._held or [], None
        for readings in held:
            self._on_ranges(list(map(self.frames.placed, readings)))

    def _now(self) -> float:
        return float(self._node.get_clock().now().nanoseconds * 1e-9)


def _could_be(setting: str, topics: Sequence[str]) -> list[str]:
    return [f"{setting} could be {' or '.join(sorted(topics)[:_MOST_SUGGESTED])}."] if topics else []
