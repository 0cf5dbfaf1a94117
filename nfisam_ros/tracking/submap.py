"""The robots that are known to share a frame, with their map and their latest poses."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace

import numpy as np

from nfisam_ros.graph import se2
from nfisam_ros.graph.variables import Array
from nfisam_ros.tracking.holdings import Scope
from nfisam_ros.tracking.motions import Motions
from nfisam_ros.tracking.state import YAW, State
from nfisam_ros.tracking.survey import Survey


@dataclass(frozen=True, eq=False)
class Tag:
    """At one stamp, in the map. With odometry it is the point that odometry tracks."""

    stamp: float
    position: Array
    velocity: Array
    yaw: float | None
    """None without odometry."""
    samples: Array
    """Rows of x, y, z, perhaps the yaw, and then the velocity, from all solutions."""
    covariance: Array
    """Of those columns, about the values here. The other solutions count, as the tag may be in one of them."""
    map_T_odom: Array | None = None
    odom_height: float = 0.0
    """The z of odometry's origin in the map."""

    @classmethod
    def of(cls, stamp: float, best: Array, samples: Array) -> "Tag":
        apart, yaw = samples - best, None
        if len(best) > YAW + 3:
            apart[:, YAW], yaw = se2.wrap(apart[:, YAW]), float(se2.wrap(best[YAW]))
        return cls(stamp, best[:3], best[-3:], yaw, samples, apart.T @ apart / len(apart))

    def after(self, seconds: float) -> "Tag":
        """At a constant velocity."""
        carried = np.eye(len(self.covariance))
        carried[:3, -3:] = seconds * np.eye(3)
        position, covariance = self.position + seconds * self.velocity, carried @ self.covariance @ carried.T
        return replace(self, stamp=self.stamp + seconds, position=position, covariance=covariance)


@dataclass(frozen=True, eq=False)
class Placement:
    """Where a submap may lie in another's frame."""

    host: str
    """That one's first robot."""
    motions: Motions
    is_sure: bool


@dataclass(frozen=True, eq=False)
class Submap:
    scope: Scope
    states: tuple[State, ...] = ()
    """The survey's solutions, with their paths up to now."""
    survey: Survey | None = None
    tags: Mapping[str, Tag] = field(default_factory=dict)
    """By robot, on the tracker's clock."""
    placement: Placement | None = None

    @property
    def name(self) -> str:
        return self.scope.robots[0]

    @property
    def is_anchored(self) -> bool:
        return bool(self.survey and self.survey.site.is_anchored)
