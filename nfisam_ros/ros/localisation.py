"""Whether the robot has been found in the map, and what would help while it has not."""

import numpy as np

from nfisam_ros.graph import se2
from nfisam_ros.mapping.estimate import Estimate, Robot
from nfisam_ros.mapping.mapper import Mapper

_KNOWN_YAW = 0.3
"""Radians. It is just over the 15 degrees of RViz's 2D Pose Estimate, so that one is enough."""
_LOST_YAW = 1.0
"""Radians. Drift hardly gets there, and a robot that is placed anew always does, so the verdict does not flap."""
_KNOWN_METRES, _KNOWN_SHARE = 0.5, 0.05
"""A place is known within so many metres, or on a large site within this share of the range to the beacons."""

_HINT = "or give a 2D Pose Estimate."
_PLACE = f"The robot's place is unknown. Drive a few metres, with a turn, where more beacons answer, {_HINT}"
_HEADING = f"The robot's heading is unknown, and one tag shows it only in motion. Drive a metre or two, {_HINT}"
_BOTH = f"The robot's place and heading are unknown. Drive a few metres, with a turn, {_HINT}"


class Localisation:
    """Of one run. Spreads are the RMS distance of all modes' particles from the pose that is published."""

    def __init__(self) -> None:
        self.advice = _BOTH
        """What is unknown and what to do. Empty once the pose is known."""
        self._judged: Estimate | None = None

    def follow(self, mapper: Mapper) -> Robot | None:
        """The robot now. Each estimate is judged once, before any pose of it is returned."""
        estimate, robot = mapper.estimate, mapper.robot()
        while estimate is not mapper.estimate:
            estimate, robot = mapper.estimate, mapper.robot()
        if estimate and robot and estimate is not self._judged:
            self._judged, self.advice = estimate, self._advice(estimate, robot)
        return robot

    def _advice(self, estimate: Estimate, robot: Robot) -> str:
        turns = se2.wrap(robot.particles()[:, 2] - robot.pose[2])
        yaw_spread = np.sqrt(max(np.square(turns).mean(), robot.covariance[2, 2]))
        if not self.advice and yaw_spread < _LOST_YAW:
            return ""
        if _is_placed(estimate, robot):
            return "" if yaw_spread < _KNOWN_YAW else _HEADING
        return _PLACE if yaw_spread < _KNOWN_YAW else _BOTH


def _is_placed(estimate: Estimate, robot: Robot) -> bool:
    """Among the beacons that it hears, since far from its origin a map may be metres off as a whole."""
    posterior, latest = estimate.posterior, estimate.latest_ranges
    misses = robot.particles()[:, :2] - robot.pose[:2]
    heard = {estimate.beacons.get(beacon_id) for used in latest for beacon_id in used.beacon_ids}
    if clouds := [posterior.recent[beacon] for beacon in heard if beacon and posterior.is_resolved(beacon)]:
        centres = np.mean(clouds, 0)
        misses = min(misses, misses - (centres - centres.mean(0)), key=lambda each: np.square(each).sum())
    spread = np.sqrt(np.square(misses).sum(1).mean() + estimate.health.pose_sigma**2)
    typical_range = np.median([used.factor.distance for used in latest] or [0.0])
    return bool(spread < max(_KNOWN_METRES, _KNOWN_SHARE * typical_range))
