"""The best path that a simulated drive allows. It shares no model and no solver with the mapper.

It is least squares from the truth, with a pose at every odometry reading and every range that took no detour. It is
told the noise and which flaws there are, and must estimate their sizes.
"""

import numpy as np
from drives import Drive
from least_squares import Term, minimised

from nfisam_ros.evaluation.flight import tag_place
from nfisam_ros.graph import se2
from nfisam_ros.graph.variables import Array

_ITERATIONS = 8
"""Gauss-Newton steps at most. From the truth, three are usually enough."""
_STANDING_SIGMAS = 1e-4, 1e-4, 1e-5, 1e-4
"""Of x, y, yaw and z over one reading. A standing robot has no noise at all, which least squares cannot take."""
_BEACON_SIGMAS = 100.0, 100.0, 3.0, 0.5
"""Metres, of x, y, z and the offset. These faint priors hold a beacon that few good ranges reach."""


def oracle_path(drive: Drive) -> Array:
    """The x, y, yaw and z at each of the drive's stamps."""
    world, errors, has = drive.world, drive.world.errors, drive.world.flaws.__contains__
    beacons = np.column_stack([list(world.beacon_positions.values()), world.beacon_heights, errors.offsets])
    state = np.concatenate(
        [drive.truth.ravel(), beacons.ravel(), [errors.scale, errors.turn_per_metre, errors.turn_per_second]]
    )
    at_poses, at_beacons, at_drift = np.split(np.arange(len(state)), np.cumsum([drive.truth.size, beacons.size]))
    at_poses, at_beacons = at_poses.reshape(-1, 4), at_beacons.reshape(-1, 4)

    is_free = np.zeros(len(state), bool)
    is_free[at_poses[1:]] = True, True, True, world.climb > 0
    is_free[at_beacons] = True, True, world.climb > 0 or has("heights"), has("delays")
    is_free[at_drift] = has("wheels"), has("wheels"), has("gyro")
    terms = [
        _odometry(drive, at_poses, at_drift),
        _ranges(drive, at_poses, at_beacons),
        Term(lambda values: (values - beacons) / _BEACON_SIGMAS, at_beacons),
    ]
    return minimised(terms, state, is_free, _ITERATIONS)[at_poses]


def _odometry(drive: Drive, at_poses: Array, at_drift: Array) -> Term:
    poses, noise = np.array([reading.pose for reading in drive.odometry]), drive.world.parameters()
    read, rises = se2.between(poses[:-1], poses[1:]), np.diff([reading.height for reading in drive.odometry])
    true, seconds = se2.between(drive.truth[:-1, :3], drive.truth[1:, :3]), np.diff(drive.stamps)
    metres, climbs = np.hypot(true[:, 0], true[:, 1]), np.abs(np.diff(drive.truth[:, 3]))
    slip, swerve = noise["odometry.translation_noise"], noise["odometry.rotation_noise"]
    travel = np.column_stack([metres, metres, metres + np.abs(true[:, 2]), metres + climbs])
    sigmas = np.hypot([slip, slip, swerve, noise.get("odometry.height_noise", 0.0)] * np.sqrt(travel), _STANDING_SIGMAS)

    def residuals(values: Array) -> Array:
        before, after, (scale, per_metre, per_second) = values[:, :4], values[:, 4:8], values[:, 8:].T
        motion = se2.between(before[:, :3], after[:, :3])
        # The noise is in the readings. Scaling them instead would shrink the scale.
        shift = motion[:, :2] / scale[:, None] - read[:, :2]
        turn = motion[:, 2] + per_metre * read[:, 0] + per_second * seconds - read[:, 2]
        return np.column_stack([drive.world.errors.scale * shift, turn, after[:, 3] - before[:, 3] - rises]) / sigmas

    return Term(residuals, np.hstack([at_poses[:-1], at_poses[1:], np.tile(at_drift, (len(read), 1))]))


def _ranges(drive: Drive, at_poses: Array, at_beacons: Array) -> Term:
    """A range is taken between the tag's places at the ticks before and after it."""
    good = [
        (index, int(reading.beacon_id), reading.stamp, reading.distance)
        for index, tick in enumerate(drive.ticks)
        for reading, detour in zip(tick.ranges, tick.detours, strict=True)
        if not detour
    ]
    ticks, beacons, stamps, distances = map(np.array, zip(*good, strict=True))
    arms = np.array([tag_place(np.zeros(3), 0.0, reading.tilt, drive.world.tag) for reading in drive.odometry])
    earlier = ((drive.stamps[ticks] - stamps) * drive.world.odometry_rate)[:, None]
    sigma = drive.world.parameters()["range.sigma"]

    def tag(poses: Array, arm: Array) -> Array:
        return np.column_stack([se2.to_world(poses, arm), poses[:, 3] + arm[:, 2]])

    def residuals(values: Array) -> Array:
        place = earlier * tag(values[:, :4], arms[ticks - 1]) + (1 - earlier) * tag(values[:, 4:8], arms[ticks])
        return (np.linalg.norm(values[:, 8:11] - place, axis=1) - values[:, 11] - distances)[:, None] / sigma

    return Term(residuals, np.hstack([at_poses[ticks - 1], at_poses[ticks], at_beacons[beacons]]))
