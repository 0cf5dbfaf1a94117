"""What the mapper knows after an update, and where that puts the robot now."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from nfisam_ros.frontend.backlog import Keyframe
from nfisam_ros.frontend.chain import UsedRange
from nfisam_ros.frontend.latents import altitude_of
from nfisam_ros.frontend.terms import drift_values
from nfisam_ros.frontend.track import Waypoint, carried
from nfisam_ros.graph import se2
from nfisam_ros.graph.factors import Prior
from nfisam_ros.graph.odometry import undrifted
from nfisam_ros.graph.variables import Array, Beacon, Pose, Scalar
from nfisam_ros.inference.modes import Mode
from nfisam_ros.inference.posterior import Posterior
from nfisam_ros.inference.update.recovery import LOST_TURN
from nfisam_ros.mapping.integrity.findings import Health
from nfisam_ros.mapping.learning.sensors import Sensors
from nfisam_ros.mapping.path import Path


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
    height: float | None = None
    """z in the map. None for a planar robot."""
    height_variance: float = 0.0
    tilt: tuple[float, float] = (0.0, 0.0)
    """Roll and pitch, as odometry has them."""
    odom_height: float = 0.0
    """The z of odometry's origin in the map, which completes `map_T_odom`."""
    particle_heights: Array | float = 0.0
    """The z of each of the `particles`."""

    def particles(self) -> Array:
        """Samples of the pose, from all modes."""
        return se2.compose(self._keyframe_samples, self._motion)


@dataclass(frozen=True, eq=False, repr=False)
class Estimate:
    """A snapshot that any thread may read."""

    posterior: Posterior
    mode: Mode
    """Of `pose`: the heaviest, or the one followed so far if that is nearly as heavy."""
    beacons: Mapping[str, Beacon]
    """The variable of each id."""
    ranges: tuple[UsedRange, ...]
    """Those that this update took in."""
    latest_ranges: tuple[UsedRange, ...]
    """The newest to each beacon and the newest ambiguous ones, from the last few poses."""
    sensors: Sensors
    health: Health
    """What the checks of all readings have found."""
    unconfirmed: frozenset[str]
    """These of the `beacons` have been heard once. Each is a ring that goes again unless its id comes back."""
    is_provisional: bool
    """Whether the latest poses are being solved again, after a repair or a round of learning."""
    _path: Path

    @property
    def pose(self) -> Pose:
        """The newest keyframe."""
        return self.sensors.chain.ends[-1][0]

    @property
    def stamps(self) -> Mapping[Pose, float]:
        """Of every pose in the path, oldest first."""
        return self._path.stamps

    @property
    def stamp(self) -> float:
        return self.sensors.chain.ends[-1][1].stamp

    @cached_property
    def path(self) -> tuple[Array, Array]:
        """Stamps, shape (n,), and the smoothed poses, shape (n, 3)."""
        poses = [pose for pose in self.stamps if pose in self._path.poses]
        return np.array([self.stamps[pose] for pose in poses]), np.array([self._path.poses[pose] for pose in poses])

    @cached_property
    def heights_and_tilts(self) -> Array:
        """The z, roll and pitch of each pose of `path`, shape (n, 3). They are zero for a planar robot."""
        poses = [pose for pose in self.stamps if pose in self._path.poses]
        rows = [
            (self._path.altitudes.get(altitude_of(pose), 0.0), *self._path.tilts.get(pose, (0.0, 0.0)))
            for pose in poses
        ]
        return np.array(rows).reshape(-1, 3)

    @property
    def arrivals(self) -> list[float]:
        """Of the `ranges` that have one."""
        return [used.arrival for used in self.ranges if used.arrival]

    @property
    def pose_count(self) -> int:
        return len(self.stamps)

    @property
    def unresolved(self) -> list[str]:
        return [beacon_id for beacon_id, beacon in self.beacons.items() if not self.posterior.is_resolved(beacon)]

    @cached_property
    def drift(self) -> dict[Scalar, float]:
        return self.sensors.terms(self.posterior.recent)

    @property
    def calibration(self) -> dict[str, float]:
        """What was learned of the sensors, by the names of the parameters that would take it."""
        return self.sensors.parameters(self.posterior.recent)

    def beacon_height(self, beacon_id: str) -> Array | float:
        """The beacon's z: samples that go with those in `posterior.recent`, or the value that it was given."""
        return self.sensors.height(beacon_id, self.posterior.recent)

    def beliefs(self, ranges: Sequence[UsedRange]) -> list[Array]:
        """For each range, the belief in each of its `beacon_ids`."""
        return self.posterior.associations([used.factor for used in ranges])

    def tag_position(self, used: UsedRange) -> Array:
        """Where in the map the range was taken."""
        return se2.to_world(self._path.poses[Pose(used.factor.observer)], used.factor.sensor_offset)

    def judged(self, keyframe: Keyframe) -> Keyframe:
        """Detached, if next to no particle is where the user says that the robot is."""
        if keyframe.hint is None:
            return keyframe
        particles, pose = self.robot_at(keyframe.at, np.zeros(3)).particles(), Pose("hinted")
        prior = Prior(pose, keyframe.hint.pose, keyframe.hint.covariance + 1e-6 * np.eye(3))
        share = np.mean(prior.log_density({pose: particles}) > prior.log_peak - 6.0)
        return replace(keyframe, is_detached=bool(share < 0.01))

    @cached_property
    def _pose_covariance(self) -> Array:
        """About the mode that is followed. The other modes count too, as the robot may be in one of them."""
        apart = self.posterior.recent[self.pose] - self.mode.mean
        apart[:, 2] = se2.wrap(apart[:, 2])
        return np.asarray(apart.T @ apart / len(apart))

    def robot_at(self, now: Waypoint, odometry_pose: Array, odometry_height: float = 0.0) -> Robot:
        settings, keyframe = self.sensors.settings, self.sensors.chain.ends[-1][1]
        read = se2.between(keyframe.pose, now.pose)
        motion = undrifted(read, keyframe.travel_to(now), *drift_values(settings, self.drift))
        pose = se2.compose(self.mode.mean, motion)
        position_drift, yaw_drift = self.sensors.noise.drift_between(settings, keyframe, now)
        covariance = carried(self._pose_covariance, np.append(pose[:2] - self.mode.mean[:2], 0.0))
        if pose_sigma := self.health.pose_sigma:
            position_drift, yaw_drift = position_drift + pose_sigma**2, yaw_drift + LOST_TURN**2
        metres, radians = self.health.start_sigmas
        position_drift, yaw_drift = position_drift + metres**2, yaw_drift + radians**2
        covariance = covariance + np.diag([position_drift, position_drift, yaw_drift])
        map_T_odom = se2.compose(pose, se2.inverse(odometry_pose))
        robot = Robot(now.stamp, pose, covariance, map_T_odom, self.posterior.recent[self.pose], motion)
        if (altitude := self.sensors.chain.altitude(self.pose)) is None:
            return robot
        heights = self.posterior.recent[altitude][:, 0] + (now.height - keyframe.height)
        height = float(heights.mean())
        robot = replace(robot, height=height, height_variance=float(heights.var()), tilt=now.tilt)
        return replace(robot, odom_height=height - odometry_height, particle_heights=heights)
