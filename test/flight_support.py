"""A banked, climbing flight among five beacons, with the tag well away from the body's origin."""

import numpy as np
from scipy.spatial.transform import Rotation

from nfisam_ros.frontend.measurements import OdometryReading, RangeReading
from nfisam_ros.io.logs import Log

START = 100.0
TAG = {"sensor.x": 0.3, "sensor.y": 0.0, "sensor.z": 0.4}
BEACONS = {"a": (-6, -5, 3.5), "b": (7, -4, 0.2), "c": (6, 6, 4.0), "d": (-7, 5, 0.5), "e": (0, 7, 2.5)}
OFFSETS = {"a": 0.5, "b": 0.2, "c": 0.3, "d": 0.1, "e": 0.4}
"""Metres that each beacon reads too short."""
RANGE_SIGMA = 0.03


def true_pose(stamp, climb=1.2):
    """The position and the attitude on a figure of eight from the origin. Without a climb it is level."""
    phase = (stamp - START) / 5
    position = np.array([5 * np.sin(phase), 3 * np.sin(2 * phase), climb * (1 - np.cos(1.5 * phase))])
    yaw = np.arctan2(6 * np.cos(2 * phase), 5 * np.cos(phase))
    return position, Rotation.from_euler("ZYX", [yaw, 0.2 * climb * np.cos(phase), 0.3 * climb * np.sin(3 * phase)])


def flight(climb=1.2, seconds=45, seed=0, origin=(0.0, 0.0, 0.0)):
    """Odometry has the start at `origin`, and its position wanders."""
    rng, odometry, ranges, truth = np.random.default_rng(seed), [], [], []
    wander = np.array(origin)
    for tick, stamp in enumerate(START + np.arange(10 * seconds) / 10):
        position, turn = true_pose(stamp, climb)
        (x, y, z), (yaw, pitch, roll) = position + wander, turn.as_euler("ZYX")
        wander = wander + rng.normal(0, 0.003, 3) * [1, 1, climb > 0]
        odometry.append(OdometryReading(stamp, np.array([x, y, yaw]), height=z, tilt=(roll, pitch)))
        truth.append([stamp, *position])
        name = list(BEACONS)[tick % len(BEACONS)]
        distance = np.linalg.norm(position + turn.apply(list(TAG.values())) - BEACONS[name])
        ranges.append(RangeReading(stamp, name, distance - OFFSETS[name] + rng.normal(0, RANGE_SIGMA)))
    return Log(odometry, ranges, np.array(truth), {name: np.array(place, float) for name, place in BEACONS.items()})
