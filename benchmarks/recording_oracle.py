"""The path that robust least squares makes of a recording when it starts at the truth and is told the noise.

It has no survey. It estimates an offset for each beacon and each tag, and the scale and the drift of wheels.
"""

import numpy as np
from least_squares import Term, minimised
from recording import Recording, first_of_each, interpolated, track_of
from scipy.ndimage import gaussian_filter1d

from nfisam_ros.evaluation.metrics import has_truth
from nfisam_ros.graph import se2
from nfisam_ros.graph.variables import Array

_PERIOD = 0.3
"""Seconds between poses. Each has at most one range to a beacon, since closer ones share their errors."""
_ITERATIONS = 30
_HEADING_POSES = 10.0
"""A truth has no heading. The start takes it from the course over about so many poses on each side."""
_LEAST_STEP = 0.01
"""Metres from pose to pose. A shorter step has no clear direction."""
_STANDING_SIGMA = 1e-4
_BEACON_SIGMAS, _TAG_SIGMA = (100.0, 100.0, 3.0, 0.5), 0.5
"""Metres, of x, y, z and the offsets. These faint priors hold what few ranges reach."""
_DRIFT_SIGMA = 0.1
"""Of the scale, of radians a metre and of radians a second."""


def oracle_track(recording: Recording) -> Array:
    """Rows of time, x, y and z."""
    log, whole = recording.log, track_of(recording.log.odometry)
    track = whole[first_of_each(_PERIOD, whole[:, 0])]
    tag_names, is_flight = sorted({reading.tag for reading in log.ranges}), log.truth.shape[1] > 3
    beacons = np.array([np.pad(place, (0, 4 - len(place))) for place in log.beacons.values()])
    parts = _true_poses(track, log.truth), beacons, np.zeros((len(tag_names), 1)), np.array([[1.0, 0.0, 0.0]])
    state = np.concatenate([part.ravel() for part in parts])
    columns = np.split(np.arange(len(state)), np.cumsum([part.size for part in parts[:-1]]))
    at_poses, at_beacons, at_tags, at_drift = map(np.reshape, columns, map(np.shape, parts))

    is_free = np.ones(len(state), bool)
    is_free[at_poses[:, 3]] = is_free[at_beacons[:, 2]] = is_flight
    is_free[at_poses[0]], is_free[at_drift] = False, recording.sensors.has_wheels
    terms = [
        _odometry(recording, track, at_poses, at_drift),
        _ranges(recording, track, at_poses, at_beacons, dict(zip(tag_names, at_tags, strict=True))),
        Term(lambda values: (values - beacons) / _BEACON_SIGMAS, at_beacons),
        Term(lambda values: values / _TAG_SIGMA, at_tags),
        Term(lambda values: (values - parts[-1]) / _DRIFT_SIGMA, at_drift),
    ]
    return np.column_stack([track[:, 0], minimised(terms, state, is_free, _ITERATIONS)[at_poses[:, [0, 1, 3]]]])


def _true_poses(track: Array, truth: Array) -> Array:
    """The x, y, yaw and z at the track's stamps. Odometry bridges the gaps of the truth."""
    stamps, is_known = track[:, 0], has_truth(track[:, 0], truth[:, 0])
    true = interpolated(stamps, np.pad(truth, ((0, 0), (0, 4 - truth.shape[1]))))
    steps, true_steps = (np.diff(at, axis=0, prepend=at[:1]) @ [1, 1j] for at in (track[:, 1:3], true[:, :2]))
    is_telling = is_known & np.roll(is_known, 1) & (np.abs(steps) > _LEAST_STEP)
    turns = np.angle(gaussian_filter1d((true_steps * steps.conj())[is_telling], _HEADING_POSES))
    turns = np.interp(stamps, stamps[is_telling], np.unwrap(turns))
    plan = np.cumsum(steps * np.exp(1j * turns))
    reckoned = np.column_stack([plan.real, plan.imag, track[:, 3]])
    x, y, z = (reckoned + interpolated(stamps, np.column_stack([stamps, true - reckoned])[is_known])).T
    return np.column_stack([x, y, track[:, 4] + turns, z])


def _odometry(recording: Recording, track: Array, at_poses: Array, at_drift: Array) -> Term:
    poses, (seconds, rises) = track[:, [1, 2, 4]], np.diff(track[:, [0, 3]], axis=0).T
    shifts, turns = se2.to_local(poses[:-1], poses[1:]), np.diff(poses[:, 2])
    metres, sensors = np.linalg.norm([*shifts.T, rises], axis=0), recording.sensors
    slip, swerve = sensors.translation_noise * np.sqrt(metres), sensors.rotation_noise * np.sqrt(metres + np.abs(turns))
    sigmas = np.hypot(np.column_stack([slip, slip, swerve, slip]), _STANDING_SIGMA)

    def residuals(values: Array) -> Array:
        before, after, (scale, per_metre, per_second) = values[:, :4], values[:, 4:8], values[:, 8:].T
        shift = se2.to_local(before, after) / scale[:, None] - shifts
        turn = after[:, 2] - before[:, 2] + per_metre * shifts[:, 0] + per_second * seconds - turns
        return np.column_stack([shift, turn, after[:, 3] - before[:, 3] - rises]) / sigmas

    # Only wheels slip. For a lidar, a robust loss would keep the kinks of the start's heading.
    columns = np.hstack([at_poses[:-1], at_poses[1:], at_drift.repeat(len(turns), 0)])
    return Term(residuals, columns, is_robust=sensors.has_wheels)


def _ranges(recording: Recording, track: Array, at_poses: Array, at_beacons: Array, at_tags: dict[str, Array]) -> Term:
    """A range hangs from the pose before it by odometry."""
    log, sensors, rows = recording.log, recording.sensors, {name: at for at, name in enumerate(recording.log.beacons)}
    poses = np.searchsorted(track[:, 0], [reading.stamp for reading in log.ranges], "right") - 1
    chosen = {
        (pose, rows[reading.beacon_id]): index
        for index, (pose, reading) in enumerate(zip(poses.tolist(), log.ranges, strict=True))
        if 0 <= pose < len(track) - 1 and reading.distance > 0
    }
    (poses, beacons), ranges = np.transpose(list(chosen)), [log.ranges[index] for index in chosen.values()]
    stamps, distances = np.array([(reading.stamp, sensors.range_scale * reading.distance) for reading in ranges]).T
    tags = interpolated(stamps, track_of(log.odometry))[:, :3] + recording.levers()[list(chosen.values())]
    arms, rises = se2.to_local(track[poses][:, [1, 2, 4]], tags), tags[:, 2] - track[poses, 3]

    def residuals(values: Array) -> Array:
        places = np.column_stack([se2.to_world(values[:, :3], arms), values[:, 3] + rises])
        misses = np.linalg.norm(values[:, 4:7] - places, axis=1) - values[:, 7] - values[:, 8] - distances
        return misses[:, None] / sensors.range_sigma

    columns = np.hstack([at_poses[poses], at_beacons[beacons], [at_tags[reading.tag] for reading in ranges]])
    return Term(residuals, columns, is_robust=True)
