"""What the mapper knows after an update, and where that puts the robot now."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from nfisam_ros.frontend.chain import OFFSET, SCALE, UsedRange
from nfisam_ros.frontend.track import Waypoint, carried
from nfisam_ros.graph import se2
from nfisam_ros.graph.variables import Array, Beacon, Pose
from nfisam_ros.inference.modes import Mode
from nfisam_ros.inference.posterior import Posterior
from nfisam_ros.settings.frontend import RangeSettings


@dataclass(frozen=True, eq=False)
class Robot:
    """The robot at the latest odometry reading, by the mode that is followed."""

    stamp: float
    pose: Array
    covariance: Array
    """Of x, y and yaw in the map."""
    map_T_odom: Array
    _keyframe_samples: Array
    _motion: Array

    def particles(self) -> Array:
        """Samples of the pose, from all modes."""
        return se2.compose(self._keyframe_samples, self._motion)


@dataclass(frozen=True, eq=False, repr=False)
class Estimate:
    """A snapshot that any thread may read."""

    posterior: Posterior
    pose: Pose
    """The newest keyframe."""
    mode: Mode
    """Of `pose`: the heaviest, or the one followed so far if that is nearly as heavy."""
    stamps: Mapping[Pose, float]
    """Of every pose in the path, oldest first."""
    beacons: Mapping[str, Beacon]
    """The variable of each id."""
    ranges: tuple[UsedRange, ...]
    """Those that this update took in."""
    latest_ranges: tuple[UsedRange, ...]
    """The newest to each beacon and the newest ambiguous ones, from the last few poses."""
    _waypoint: Waypoint
    _poses: Mapping[Pose, Array]
    _range_settings: RangeSettings

    @property
    def stamp(self) -> float:
        return self._waypoint.stamp

    @cached_property
    def path(self) -> tuple[Array, Array]:
        """Stamps, shape (n,), and the smoothed poses, shape (n, 3)."""
        poses = [pose for pose in self.stamps if pose in self._poses]
        return np.array([self.stamps[pose] for pose in poses]), np.array([self._poses[pose] for pose in poses])

    @property
    def unresolved(self) -> list[str]:
        return [beacon_id for beacon_id, beacon in self.beacons.items() if not self.posterior.is_resolved(beacon)]

    @property
    def calibration(self) -> dict[str, float]:
        """The inferred `range.scale` and `range.offset`, as the parameters would take them."""
        recent, given = self.posterior.recent, self._range_settings
        if SCALE not in recent and OFFSET not in recent:
            return {}
        scale = float(recent[SCALE].mean()) if SCALE in recent else 1.0
        offset = float(recent[OFFSET].mean()) if OFFSET in recent else 0.0
        return {"range.scale": scale * given.scale, "range.offset": scale * given.offset + offset}

    def beliefs(self, ranges: Sequence[UsedRange]) -> list[Array]:
        """For each range, the belief in each of its `beacon_ids`."""
        return self.posterior.associations([used.factor for used in ranges])

    def tag_position(self, used: UsedRange) -> Array:
        """Where in the map the range was taken."""
        return se2.to_world(self._poses[Pose(used.factor.observer)], used.factor.sensor_offset)

    def robot_at(self, now: Waypoint, odometry_pose: Array) -> Robot:
        motion = se2.between(self._waypoint.pose, now.pose)
        pose = se2.compose(self.mode.mean, motion)
        position_drift, yaw_drift = self._waypoint.drift_to(now)
        covariance = carried(self.mode.covariance, np.append(pose[:2] - self.mode.mean[:2], 0.0))
        covariance = covariance + np.diag([position_drift, position_drift, yaw_drift])
        map_T_odom = se2.compose(pose, se2.inverse(odometry_pose))
        return Robot(now.stamp, pose, covariance, map_T_odom, self.posterior.recent[self.pose], motion)
