"""The robots that the node listens to: one under the node's own names, or a fleet in its namespaces."""

import time
from collections.abc import Callable

from rclpy.clock import Clock, ClockType
from rclpy.node import Node

from nfisam_ros.errors import InputError
from nfisam_ros.frontend.namespaces import robots_among
from nfisam_ros.ros.inputs import Inputs
from nfisam_ros.settings import Settings

MOST_AT_ONCE = 20
"""Robots and tags. So many tags, or half as many robots, have their ranges published within half a second."""
_ABSENT_SECONDS = 30.0
"""One that has been silent for so long leaves its place to another."""
_SEARCH_SECONDS = 1.0
_POLL_SECONDS, _SHORTEST_POLL, _LONGEST_POLL = 0.005, 0.04, 0.1
"""A tracker's ranges are fetched together, after so long for each robot: a wake costs more than a message."""
_MESSAGES_A_SECOND = 6000
"""All robots' topics together are read no faster, and each robot has an equal share."""


class Fleet:
    def __init__(self, node: Node, settings: Settings, listen: Callable[[str], Inputs]) -> None:
        """`listen` makes the inputs of a robot that joins."""
        self._node, self._settings, self._listen, self._is_active = node, settings, listen, False
        self.inputs: dict[str, Inputs] = {}
        self.refused: dict[str, str] = {}
        """Why, by robot."""
        self._broken: set[str] = set()
        """Those whose parameters are at fault. They are not tried again."""
        steady = Clock(clock_type=ClockType.STEADY_TIME)
        if settings.is_for_tracker:
            self._timer = node.create_timer(_SHORTEST_POLL, self._poll, clock=steady)
        if settings.fleet.is_on:
            node.create_timer(_SEARCH_SECONDS, self._search, clock=steady)
            self._enrol()
        else:
            self.inputs[""] = listen("")

    @property
    def is_active(self) -> bool:
        return self._is_active

    @is_active.setter
    def is_active(self, is_active: bool) -> None:
        self._is_active = is_active
        for each in self.inputs.values():
            each.is_active = is_active

    def _poll(self) -> None:
        for each in self.inputs.values():
            each.sensors.drain()

    def _search(self) -> None:
        self._enrol()
        present = self._present()
        period = min(max(_POLL_SECONDS * present, _SHORTEST_POLL), _LONGEST_POLL)
        self._timer.timer_period_ns = round(period * 1e9)
        for each in self.inputs.values():
            each.sensors.most = round(_MESSAGES_A_SECOND * period / max(present, 1))
            each.sensors.read_static()
            each.sensors.match_publishers()

    def _enrol(self) -> None:
        own = self._node.get_namespace().rstrip("/") + "/"
        topics = [name.removeprefix(own) for name, _ in self._node.get_topic_names_and_types() if name.startswith(own)]
        robots, present = robots_among(topics, self._settings), self._present()
        self.refused = {robot: cause for robot, cause in self.refused.items() if robot in robots}
        for robot in (each for each in robots if each not in self.inputs and each not in self._broken):
            try:
                if present >= MOST_AT_ONCE:
                    raise InputError(
                        f"one node carries at most {MOST_AT_ONCE} at once. Give it a node of its own, with "
                        f"input.map_topic set to {self._node.get_fully_qualified_name()}/map"
                    )
                self._broken.add(robot)
                self.inputs[robot], present = self._listen(robot), present + 1
                self._broken.remove(robot)
            except InputError as error:
                if self.refused.get(robot) != (cause := f"Robot {robot!r} is refused: {error}."):
                    self._node.get_logger().error(cause)
                self.refused[robot] = cause
                continue
            self.refused.pop(robot, None)
            self.inputs[robot].is_active = self._is_active
            self._node.get_logger().info(f"Robot {robot!r} has joined.")

    def _present(self) -> int:
        since = time.monotonic() - _ABSENT_SECONDS
        return sum(max(each.began, *each.heard_at.values()) > since for each in self.inputs.values())
