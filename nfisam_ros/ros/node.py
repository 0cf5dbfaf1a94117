"""The node: its callbacks only check and queue."""

import math
import threading
import time
from collections.abc import Sequence
from functools import partial
from typing import Any

from diagnostic_msgs.msg import DiagnosticArray
from geometry_msgs.msg import PoseWithCovarianceStamped
from rcl_interfaces.msg import SetParametersResult
from rclpy.callback_groups import ReentrantCallbackGroup
from rclpy.clock import Clock, ClockType
from rclpy.parameter import Parameter
from rclpy.qos import DurabilityPolicy, QoSProfile
from rclpy.task import Future
from std_msgs.msg import Header
from std_srvs.srv import Empty, Trigger

from nfisam_ros.errors import InputError
from nfisam_ros.frontend.measurements import OdometryReading, Reading, planar_covariance, planar_pose
from nfisam_ros.frontend.roster import KnownBeacon
from nfisam_ros.mapping.estimate import Estimate
from nfisam_ros.mapping.mapper import Mapper
from nfisam_ros.msg import BeaconMap
from nfisam_ros.ros import messages, parameters, qos
from nfisam_ros.ros.diagnostics import HELD_BACK, Diagnostics, RobotReport
from nfisam_ros.ros.engines import Engine, engine_for
from nfisam_ros.ros.fleet import Fleet
from nfisam_ros.ros.inputs import SILENT_SECONDS, Inputs
from nfisam_ros.ros.lifecycle import ManagedNode
from nfisam_ros.ros.map_outputs import MapOutputs
from nfisam_ros.ros.outputs import Outputs
from nfisam_ros.ros.reminders import REMINDER_SECONDS, Reminders
from nfisam_ros.ros.saver import Reply
from nfisam_ros.ros.sensors import Callback
from nfisam_ros.ros.storage import Storage
from nfisam_ros.ros.track_outputs import TrackOutputs
from nfisam_ros.ros.worker import Worker
from nfisam_ros.tracking.tracker import Tracker

_MAP_QOS = QoSProfile(depth=1, durability=DurabilityPolicy.TRANSIENT_LOCAL)
_RESET_SECONDS = 3.0
"""The reply to a reset waits so long for the old run to be saved, which an update under way may hold up."""


class NfisamNode(ManagedNode):
    def __init__(self) -> None:
        # Undeclared names are let through to `_on_parameters`, which refuses them with the nearest name.
        super().__init__(parameters.NODE_NAME, allow_undeclared_parameters=True)
        self._settings = settings = parameters.declare_settings(self)
        self._active_since, name = math.inf, self.get_fully_qualified_name()
        self._reminders, self._told_advice = Reminders(), dict[str, str]()
        self._storage = storage = Storage(settings, name)
        mapper = storage.resume(settings) or engine_for(settings)(settings)
        outputs: type[Outputs] = MapOutputs if isinstance(mapper, Mapper) else TrackOutputs
        self._outputs = outputs(self, mapper, settings.node)
        self._diagnostics_publisher = qos.publisher(self, DiagnosticArray, "/diagnostics", QoSProfile(depth=10))
        self._fleet = fleet = Fleet(self, settings, self._listen)
        self._followed_map: dict[str, KnownBeacon] = {}
        if topic := settings.input.map_topic:
            qos.subscription(self, BeaconMap, topic, self._guarded(self._on_map), _MAP_QOS)
        self._diagnostics = Diagnostics(name, mapper)
        self._worker = Worker(self, mapper, self._outputs, storage, self._diagnostics)
        on_initial_pose = self._guarded(self._on_initial_pose)
        qos.subscription(self, PoseWithCovarianceStamped, "initialpose", on_initial_pose, QoSProfile(depth=1))
        self.create_service(Empty, "reinitialize_global_localization", self._on_global_localization)
        self.create_service(Trigger, "~/reset", self._on_reset, callback_group=ReentrantCallbackGroup())
        self.create_service(Trigger, "~/save", self._on_save, callback_group=ReentrantCallbackGroup())
        self.add_on_set_parameters_callback(self._on_parameters)
        # A steady clock, since simulated time stands still just when there is most to complain of.
        self.create_timer(1.0, self._report, clock=Clock(clock_type=ClockType.STEADY_TIME))
        alone = fleet.inputs.get("")
        if unused := qos.unused_overrides(self, lambda topic: not alone or "*" in (alone.listed_as(topic) or "")):
            self.get_logger().warning(
                f"These name no topic or policy of this node, and do nothing: {', '.join(unused)}"
            )
        state = f"Resumed {mapper.estimate.pose_count} poses" if mapper.estimate else "Ready"
        self.get_logger().info(f"{state} on {mapper.device}. The checkpoint is {storage.path}.")
        try:
            storage.probe()
        except InputError as error:  # Nobody has asked for a checkpoint, so the node is of use without one.
            self._diagnostics.last_save = (
                False,
                f"This run will not be saved: {error}. Set node.checkpoint or ROS_HOME.",
            )
            self.get_logger().error(self._diagnostics.last_save[1])

    def start(self) -> None:
        if self._settings.node.autostart:
            self.trigger_configure()
            self.trigger_activate()
        else:
            self.get_logger().info("Waiting to be configured and activated, as node.autostart is false.")
        self._worker.start()

    def stop(self) -> bool:
        """Returns whether all was saved."""
        self._log_warnings()
        is_saved = self._worker.stop()
        self._storage.close()
        return is_saved

    def set_active(self, is_active: bool) -> None:
        """The map outlasts every transition, and is saved when the node stops work."""
        if self._fleet.is_active and not is_active:
            self._worker.request_save(lambda *outcome: None)
        self._fleet.is_active = self._outputs.is_active = is_active
        self._active_since = time.monotonic() if is_active else math.inf

    def _guarded(self, callback: Callback) -> Callback:
        """No message stops the node."""

        def guarded(message: Any) -> None:
            try:
                callback(message)
            except Exception as error:
                self._diagnostics.messages["unreadable"] += 1
                if self._reminders.is_due((callback, type(error))):
                    self.get_logger().error(f"A {type(message).__name__} message was dropped: {error}")

        return guarded

    def _listen(self, robot: str) -> Inputs:
        callbacks = (partial(each, robot) for each in (self._on_odometry, self._on_ranges, self._on_drained))
        inputs = Inputs(self, self._settings, robot, self._guarded, *callbacks)
        self._outputs.add_robot(robot)
        return inputs

    def _on_odometry(self, robot: str, reading: OdometryReading) -> None:
        self._diagnostics.messages["odometry"] += 1
        self._worker.mapper.add(reading, robot)
        if self._worker.mapper.clock_went_back:
            self._start_afresh("the clock went back")
            self._worker.mapper.add(reading, robot)
        self._outputs.follow(self._fleet.inputs[robot].frames, robot)
        self._outputs.publish_robot(robot)
        self._worker.notice_input()

    def _on_ranges(self, robot: str, readings: Sequence[Reading]) -> None:
        self._diagnostics.messages["range"] += 1
        for reading in readings:
            self._worker.mapper.add(reading, robot)
        self._worker.notice_input()

    def _on_drained(self, robot: str) -> None:
        if not self._fleet.inputs[robot].has_odometry:
            self._guarded(self._outputs.publish_robot)(robot)

    def _on_map(self, message: BeaconMap) -> None:
        if (frame := message.header.frame_id) != self._settings.node.map_frame:
            raise InputError(f"the map is in frame {frame}, and node.map_frame is {self._settings.node.map_frame}")
        # A node that has been reset, or has not resumed yet, takes no map away.
        self._followed_map = messages.beacons_of(message, self._settings.range.offset) or self._followed_map
        self._use_followed_map(self._worker.mapper)

    def _use_followed_map(self, mapper: Engine) -> None:
        if self._followed_map and isinstance(mapper, Tracker):
            mapper.use_map(self._followed_map)

    def _on_global_localization(self, _: Empty.Request, response: Empty.Response) -> Empty.Response:
        if isinstance(self._worker.mapper, Mapper):  # A tracker looks afresh by itself whenever the readings miss.
            self._worker.mapper.forget_pose()
        self._worker.notice_input()
        return response

    def _on_initial_pose(self, message: PoseWithCovarianceStamped) -> None:
        frame, map_frame = message.header.frame_id.lstrip("/"), self._settings.node.map_frame
        if isinstance(self._worker.mapper, Tracker):
            self.get_logger().warning(
                "The initial pose is ignored: with these inputs the readings alone place the tag."
            )
        elif frame in ("", map_frame):
            pose = message.pose
            self._worker.mapper.set_initial_pose(planar_pose(pose.pose), planar_covariance(pose.covariance))
            self._worker.notice_input()
        else:
            self.get_logger().warning(f"The initial pose is ignored: it is in frame {frame}, not {map_frame}.")

    async def _on_reset(self, _: Trigger.Request, response: Trigger.Response) -> Trigger.Response:
        saved, once = Future(executor=self.executor), threading.Lock()

        def reply(*outcome: object) -> None:
            if once.acquire(blocking=False):
                saved.set_result(outcome)

        try:
            if self._worker.mapper.estimate:
                self._storage.probe()
            self._start_afresh("a reset was asked for", reply)
        except InputError as error:  # beacons.file is read anew, too.
            response.message = f"Not reset, and the map is kept: {error}"
            return response
        waiting = "It is saved once its update ends, and its checkpoint is not overwritten before that."
        timer = threading.Timer(_RESET_SECONDS, reply, [True, waiting])
        timer.start()
        _, message = await saved
        timer.cancel()
        # Success says that the node was reset. A caller who took a failed save for a refusal would reset it again.
        response.success, response.message = True, f"Started afresh. The old run: {message}"
        return response

    async def _on_save(self, _: Trigger.Request, response: Trigger.Response) -> Trigger.Response:
        """A coroutine, so that the pose and TF go on while the worker saves."""
        saved = Future(executor=self.executor)
        self._worker.request_save(lambda *outcome: saved.set_result(outcome))
        response.success, response.message = await saved
        return response

    def _on_parameters(self, changes: list[Parameter]) -> SetParametersResult:
        try:
            self._settings = parameters.changed(self._settings, changes)
        except InputError as error:
            return SetParametersResult(successful=False, reason=str(error))
        self._worker.mapper.apply(self._settings)
        self._outputs.settings = self._settings.node
        return SetParametersResult(successful=True)

    def _start_afresh(self, cause: str, reply: Reply | None = None) -> None:
        mapper = engine_for(self._settings)(self._settings)
        self._use_followed_map(mapper)
        self._log_warnings()
        self.get_logger().warning(f"Starting afresh, because {cause}.")
        self._outputs.start_afresh(mapper, self._now())
        self._worker.replace(mapper, reply)
        self._reminders, self._told_advice = Reminders(), dict[str, str]()

    def _report(self) -> None:
        self._log_warnings()
        outputs, reports = self._outputs, {}
        for robot, inputs in self._fleet.inputs.items():
            self._log_silence(inputs)
            self._log_pose(robot)
            silence, advice = inputs.complaint(inputs.missing_topics()), outputs.robots[robot].advice
            reports[robot] = RobotReport(silence, advice, outputs.holds_transform(robot))
            if self._settings.node.publish_tf and outputs.odom_frame(robot) == self._settings.node.map_frame:
                self.get_logger().warning(
                    "No TF is sent: odometry's frame is the map's. Set node.map_frame.", once=True
                )
        header, mapper = Header(stamp=self.get_clock().now().to_msg()), self._worker.mapper
        if "" in reports:
            statuses = self._diagnostics.statuses(mapper, self.state, *reports[""])
        else:
            assert isinstance(mapper, Tracker)
            statuses = self._diagnostics.fleet_statuses(mapper, self.state, reports, self._fleet.refused)
        self._diagnostics_publisher.publish(DiagnosticArray(header=header, status=statuses))
        self._outputs.greet_newcomers()

    def _log_silence(self, inputs: Inputs) -> None:
        """A range topic that is silent while others are heard is told once, and the rest again and again."""
        now, missing, due = time.monotonic(), inputs.missing_topics(), []
        for topic in inputs.silent_topics():
            seconds = now - max(inputs.heard_at[topic], inputs.began, self._active_since)
            is_news = seconds > SILENT_SECONDS and (topic in missing or seconds < REMINDER_SECONDS)
            if is_news and self._reminders.is_due((topic, math.isfinite(inputs.heard_at[topic]))):
                due.append(topic)
        if due:
            self.get_logger().warning(inputs.complaint(due))

    def _log_pose(self, robot: str) -> None:
        advice, told, estimate = (
            self._outputs.robots[robot].advice,
            self._told_advice.get(robot),
            self._worker.mapper.estimate,
        )
        if isinstance(estimate, Estimate) and estimate.health.pose_sigma:
            return  # The checks have told the cause, which has a remedy of its own.
        whose = f"{robot}: " * bool(robot and repr(robot) not in advice)
        if advice and advice != told and self._reminders.is_due((robot, advice)):
            self._told_advice[robot] = advice
            self.get_logger().warning(whose + advice + HELD_BACK * self._outputs.holds_transform(robot))
        elif told and not advice:
            del self._told_advice[robot]
            self.get_logger().info(f"{whose}The robot's pose is known.")

    def _log_warnings(self) -> None:
        for warning in self._worker.mapper.drain_warnings():
            self.get_logger().warning(warning)

    def _now(self) -> float:
        return float(self.get_clock().now().nanoseconds * 1e-9)
