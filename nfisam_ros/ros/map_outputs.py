"""What the node publishes of a mapper."""

from collections import deque
from typing import Any

import numpy as np
from rclpy.node import Node

from nfisam_ros.frontend.measurements import seconds_of
from nfisam_ros.mapping.estimate import Estimate
from nfisam_ros.mapping.export import mapped_beacons
from nfisam_ros.mapping.mapper import Mapper
from nfisam_ros.report.coverage import RANGES_FOR_REACH
from nfisam_ros.ros import cdr, messages
from nfisam_ros.ros.localisation import Localisation
from nfisam_ros.ros.outputs import Latched, Outputs
from nfisam_ros.settings.node import NodeSettings


class MapOutputs(Outputs[Mapper, Estimate]):
    def __init__(self, node: Node, mapper: Mapper, settings: NodeSettings) -> None:
        super().__init__(node, mapper, settings)
        self._localisation = Localisation()
        self._distances: deque[float] = deque(maxlen=RANGES_FOR_REACH)

    def start_afresh(self, mapper: Mapper, now: float) -> None:
        with self._lock:
            self._localisation = Localisation()
            super().start_afresh(mapper, now)

    def publish_robot(self, robot: str = "") -> None:
        with self._lock:
            if not self.is_active or (now := self._localisation.follow(self._mapper)) is None:
                return
            own, frame = self.robots[robot], self.settings.map_frame
            pose, stamp, own.advice = own.pose_message, own.odometry_stamp, self._localisation.advice
            # Odometry's own stamp, for those who match stamps to the nanosecond.
            pose.header.stamp = stamp if seconds_of(stamp) == now.stamp else messages.time_message(now.stamp)
            pose.header.frame_id = frame
            messages.set_robot(pose.pose, now)
            own.pose.publish(pose)
            if self.settings.publish_tf and not self.holds_transform():
                ahead, axes = now.stamp + self.settings.transform_tolerance, self._mapper.settings.odometry.axes
                self._send_transform(ahead, (frame, self.odom_frame()), now.map_T_odom, now.odom_height, axes)

    def publish_update(self, mapper: Mapper, estimate: Estimate) -> None:
        self.publish_robot()
        self._distances.extend(used.factor.distance for used in estimate.ranges)
        batch: dict[Latched, Any] = {}
        if robot := mapper.robot():
            particles, shown = robot.particles(), slice(self.settings.cloud_points)
            lifted = np.empty_like(particles)
            lifted[:, 0], lifted[:, 1:] = robot.particle_heights, robot.tilt
            batch[self.robots[""].particles] = cdr.pose_array(
                self._header(robot.stamp), particles[shown], lifted[shown]
            )
        if ambiguous := [used for used in estimate.ranges if len(used.beacon_ids) > 1]:
            batch[self._associations] = messages.associations_message(self._header(estimate.stamp), estimate, ambiguous)
        self._publish(mapper, batch)

    def publish_map(self, mapper: Mapper, estimate: Estimate) -> None:
        header, painter = self._header(estimate.stamp), self._painter_of(mapper)
        batch = {
            self._beacons: messages.beacons_message(header, estimate),
            self._samples: cdr.marker_array(painter.draw(header, estimate, self.settings.cloud_points)),
            self.robots[""].path: cdr.path(header, *estimate.path, estimate.heights_and_tilts),
        }
        # These take samples of every beacon, which a large site cannot spare for nobody.
        if any(self.wishes):
            beacons, settings = mapped_beacons(estimate, estimate.sensors.listed), mapper.settings
            batch[self._map] = messages.map_message(header, beacons, settings.range.offset)
            path = np.column_stack([estimate.path[1][:, :2], estimate.heights_and_tilts[:, 0] + settings.sensor.z])
            sigma, distances = estimate.sensors.noise.reading_sigma(settings, 0.0), np.array(self._distances.copy())
            batch |= self._grid(header, beacons, path, sigma, distances)
        self._publish(mapper, batch)
