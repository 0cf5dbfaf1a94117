"""What the node publishes of a mapper."""

from typing import Any

import numpy as np
from rclpy.node import Node

from nfisam_ros.frontend.measurements import seconds_of
from nfisam_ros.mapping.estimate import Estimate
from nfisam_ros.mapping.mapper import Mapper
from nfisam_ros.ros import cdr, messages
from nfisam_ros.ros.localisation import Localisation
from nfisam_ros.ros.markers import Painter
from nfisam_ros.ros.outputs import Latched, Outputs
from nfisam_ros.settings.node import NodeSettings


class MapOutputs(Outputs[Mapper, Estimate]):
    def __init__(self, node: Node, mapper: Mapper, settings: NodeSettings) -> None:
        super().__init__(node, mapper, settings)
        self._localisation = Localisation()

    @property
    def pose_advice(self) -> str:
        return self._localisation.advice if self._pose.last is not None else ""

    def start_afresh(self, mapper: Mapper, now: float) -> None:
        with self._lock:
            self._localisation = Localisation()
            super().start_afresh(mapper, now)

    def publish_robot(self) -> None:
        with self._lock:
            if not self.is_active or (robot := self._localisation.follow(self._mapper)) is None:
                return
            pose, stamp = self._pose_message, self._odometry_stamp
            # Odometry's own stamp, for those who match stamps to the nanosecond.
            pose.header.stamp = stamp if seconds_of(stamp) == robot.stamp else messages.time_message(robot.stamp)
            messages.set_robot(pose.pose, robot)
            self._pose.publish(pose)
            if self.settings.publish_tf and not self.holds_transform:
                self._send_transform(robot.stamp, robot.map_T_odom, robot.odom_height)

    def publish_update(self, mapper: Mapper, estimate: Estimate) -> None:
        self.publish_robot()
        batch: dict[Latched, Any] = {}
        if robot := mapper.robot():
            particles, shown = robot.particles(), slice(self.settings.cloud_points)
            lifted = np.empty_like(particles)
            lifted[:, 0], lifted[:, 1:] = robot.particle_heights, robot.tilt
            batch[self._particles] = cdr.pose_array(self._header(robot.stamp), particles[shown], lifted[shown])
        if ambiguous := [used for used in estimate.ranges if len(used.beacon_ids) > 1]:
            batch[self._associations] = messages.associations_message(self._header(estimate.stamp), estimate, ambiguous)
        self._publish(mapper, batch)

    def publish_map(self, mapper: Mapper, estimate: Estimate) -> None:
        header, painter = self._header(estimate.stamp), self._painter if mapper is self._mapper else Painter()
        batch = {
            self._beacons: messages.beacons_message(header, estimate),
            self._samples: cdr.marker_array(painter.draw(header, estimate, self.settings.cloud_points)),
            self._path: cdr.path(header, *estimate.path, estimate.heights_and_tilts),
        }
        self._publish(mapper, batch)
