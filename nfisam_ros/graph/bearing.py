"""The direction in which a pose sees a beacon or another robot, as from a camera or an antenna array."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from nfisam_ros.errors import InputError
from nfisam_ros.graph.measurement import Measurement, Residual, require_kind
from nfisam_ros.graph.model import model
from nfisam_ros.graph.variables import Array, Beacon, Pose
from nfisam_ros.jit import wrap


@model(3, 2, compiled=True)
def _bearing(x: Any, y: Any, yaw: Any, to_x: Any, to_y: Any, angle: Any) -> tuple[Any, ...]:
    east, north = to_x - x, to_y - y
    square = east * east + north * north + 1e-12
    error = wrap(np.arctan2(north, east) - yaw - angle)
    return ((error, north / square, -east / square, -1, -north / square, east / square),)


@dataclass(eq=False)
class Bearing(Measurement):
    """The target lies `angle` radians to the left of the observer's heading. Other factors must place both."""

    observer: Pose
    target: Pose | Beacon
    angle: float
    sigma: float

    def __post_init__(self) -> None:
        require_kind(self.observer, Pose)
        require_kind(self.target, Pose, Beacon)
        if self.observer == self.target or not (math.isfinite(self.angle) and 0 < self.sigma < math.inf):
            raise InputError(
                f"Bearing from {self.observer} to {self.target} needs two variables, an angle and a positive sigma"
            )

    @property
    def residuals(self) -> Sequence[Residual]:
        return [Residual(_bearing, (self.observer, self.target), [self.angle])]

    @property
    def noise(self) -> Array:
        return np.array([[1.0, self.sigma, 0.0]])
