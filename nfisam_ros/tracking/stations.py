"""Where robots or their tags were at some stamps, as a function of the state."""

from typing import NamedTuple

import numpy as np

from nfisam_ros.graph.variables import Array
from nfisam_ros.tracking.kinds import Kind
from nfisam_ros.tracking.odometry import Steps
from nfisam_ros.tracking.spline import Knots, blended
from nfisam_ros.tracking.state import YAW, Sensor, State
from nfisam_ros.tracking.term import Columns, Part


class Stations:
    def __init__(self, knots: Knots, steps: Steps | None, stamps: Array, robots: Array, arms: Array | None) -> None:
        """With `arms`, of tags that are so far from the robots' own. Else, of the point that odometry tracks."""
        self.robots, self.has_odometry, self.is_of_tag = robots, steps is not None, arms is not None
        self.indices, self.weights, self.rates = basis = knots.basis(stamps, robots)
        if steps:
            self.plan, self.rise, self.turn = steps.detail(stamps, robots, basis)
            # A tag with no heading has no place for an arm.
            self.facing = np.exp(1j * self.turn) * np.isin(robots, steps.robots) * self.is_of_tag
        if steps and arms is not None:
            self.plan, self.rise = self.plan + self.facing * (arms[:, 0] + 1j * arms[:, 1]), self.rise + arms[:, 2]

    def located(self, state: State) -> "Located":
        controls, none = state.path[self.indices], np.empty(0)
        places = blended(self.weights, controls)
        if not self.has_odometry:
            return Located(self, places[:, :3], none, none, none)
        scalars, heading = state.scalars[self.robots].T, np.exp(1j * places[:, YAW])
        arm = heading * (self.plan + self.facing * (scalars[Sensor.AHEAD] + 1j * scalars[Sensor.LEFT]))
        velocity = blended(self.rates, controls[..., :3]) * self.is_of_tag
        moved = np.column_stack([arm.real, arm.imag, self.rise]) - scalars[Sensor.LATENCY, :, None] * velocity
        return Located(self, places[:, :3] + moved, heading * self.facing, arm, velocity)


class Located(NamedTuple):
    stations: Stations
    places: Array
    facing: Array
    """The robots' headings and the tags' arms in the map, as complex numbers."""
    arm: Array
    velocity: Array

    def seen_by(self, kind: Kind) -> Array:
        """The places, as that kind takes them."""
        return np.column_stack([self.places, self.facing.real, self.facing.imag]) if kind.has_axis else self.places

    def parts(self, by_place: Array, at: Columns) -> list[Part]:
        """The slopes in the state of something that has these slopes in the places."""
        own = self.stations
        parts = [(at.path(own.indices, axis), own.weights * by_place[:, axis, None]) for axis in range(3)]
        if own.has_odometry:
            plan = by_place[:, 0] + 1j * by_place[:, 1]
            by_arm, by_yaw = plan * self.facing.conj(), (plan * self.arm.conj()).imag
            by_yaw += by_place[:, YAW:].sum(1)
            parts.append((at.path(own.indices, YAW), own.weights * by_yaw[:, None]))
            slopes = np.column_stack([by_arm.real, by_arm.imag, -(by_place[:, :3] * self.velocity).sum(1)])
            parts.append(
                (at.scalar(own.robots[:, None], np.array([Sensor.AHEAD, Sensor.LEFT, Sensor.LATENCY])), slopes)
            )
        return parts
