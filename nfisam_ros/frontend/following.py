"""Choosing the one pose to publish from a cloud that may have several modes, or be a ring."""

import numpy as np
from scipy.spatial.distance import cdist

from nfisam_ros.flows.normality import negentropy, whiten
from nfisam_ros.graph import se2
from nfisam_ros.graph.variables import Array
from nfisam_ros.inference.modes import Mode, find_modes

_SWITCH_RATIO = 1.6
"""Another mode must be this much heavier than the followed one."""
_STRAY_SIGMAS = 5.5
_NORMAL_NATS = 0.01
"""A uniform heading scores 0.03."""
_PROBES = 200
_NEIGHBOURS = 12


def follow_mode(samples: Array, expected: Array | None) -> Mode:
    """The mode to publish, given where the last choice and odometry put the robot. Its mean lies in the cloud."""
    if blob := _as_one_blob(samples):
        return blob
    modes = find_modes(samples)
    mode = modes[0]
    if expected is not None and len(modes) > 1:
        nearest = np.square(_features(samples, samples) - _features(expected, samples)).sum(1).argmin()
        followed = next(each for each in modes if nearest in each.rows)
        mode = followed if followed.weight * _SWITCH_RATIO >= mode.weight else mode
    return _within_cloud(mode, samples[mode.rows], expected)


def _as_one_blob(samples: Array) -> Mode | None:
    """The usual case, a normal cloud, needs no search."""
    mean = np.append(samples[:, :2].mean(0), se2.mean_angle(samples[:, 2]))
    apart = (samples - mean).T
    apart[2] = se2.wrap(apart[2])
    standard = np.vstack([apart / (apart.std(1, keepdims=True) + 1e-12), whiten(apart)[2]])
    if np.abs(standard).max() > _STRAY_SIGMAS or negentropy(standard).max() > _NORMAL_NATS:
        return None
    return Mode(1.0, mean, apart @ apart.T / len(samples), np.arange(len(samples)))


def _within_cloud(mode: Mode, samples: Array, expected: Array | None) -> Mode:
    """The mean of a ring, of an arc or of an unknown heading is no pose at all: a sample stands in for it."""
    if len(samples) <= _NEIGHBOURS:
        return mode
    features = _features(samples, samples)
    chosen = np.linspace(0, len(samples) - 1, min(_PROBES, len(samples))).astype(int)
    probes = features[chosen]

    def sparseness(points: Array) -> Array:
        return np.asarray(np.partition(cdist(points, probes), _NEIGHBOURS, axis=1)[:, _NEIGHBOURS])

    around = sparseness(probes)
    has_heading = abs(np.exp(1j * samples[:, 2]).mean()) > 0.5
    if has_heading and sparseness(_features(mode.mean, samples))[0] <= np.median(around):
        return mode
    row = chosen[around.argmin()]
    if expected is not None:
        nearest = cdist(_features(expected, samples), features).argmin()
        row = nearest if sparseness(features[[nearest]])[0] <= _SWITCH_RATIO * np.median(around) else row
    pose = samples[row]
    apart = samples - pose
    apart[:, 2] = se2.wrap(apart[:, 2])
    neighbours = cdist(features[[row]], features)[0].argsort()[: max(len(samples) // 50, _NEIGHBOURS)]
    return Mode(mode.weight, pose, apart.T @ apart / len(apart), mode.rows[neighbours])


def _features(poses: Array, cloud: Array) -> Array:
    """Coordinates in which the cloud's position and heading are about equally wide."""
    poses = np.atleast_2d(poses)
    position = (poses[:, :2] - cloud[:, :2].mean(0)) / (np.sqrt(cloud[:, :2].var(0).mean()) + 1e-12)
    heading = np.exp(1j * poses[:, 2]) / (np.exp(1j * cloud[:, 2]).std() + 1e-12)
    return np.column_stack([position, heading.real, heading.imag])
