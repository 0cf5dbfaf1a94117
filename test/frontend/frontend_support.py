"""A drive with exact odometry and known geometry, so that each fault's effect can be told from noise."""

import numpy as np

from nfisam_ros.frontend.intake import Intake
from nfisam_ros.frontend.measurements import OdometryReading, RangeReading
from nfisam_ros.frontend.roster import KnownBeacon, Roster
from nfisam_ros.graph import se2
from nfisam_ros.mapper import Mapper
from nfisam_ros.settings import Settings

START = 100.0
BEACONS = {"a": (-4.0, -3.0), "b": (9.0, -1.0), "c": (2.0, 13.0)}
SURVEY = {"beacons.ids": list(BEACONS), "beacons.x": [-4, 9, 2], "beacons.y": [-3, -1, 13], "beacons.sigma": 0.02}
BASE = {
    "device": "cpu",
    "solver.particles": 400,
    "range.sigma": 0.1,
    "odometry.translation_noise": 0.02,
    "odometry.rotation_noise": 0.01,
    # These tests are of sensors that are known. Those of learning are in a folder of their own.
    **dict.fromkeys(["range.offset", "beacons.z", "beacons.offsets"], 0.0),
    **dict.fromkeys(["odometry.turn_per_metre", "odometry.turn_per_second"], 0.0),
    **dict.fromkeys(["sensor.x", "sensor.y", "range.time_offset"], 0.0),
    **dict.fromkeys(["range.pattern_cos", "range.pattern_sin", "range.foreshortening"], 0.0),
    **dict.fromkeys(["range.correlation", "odometry.scale"], 1.0),
    "range.outlier_probability": 0.1,
}


def settings(values=None):
    return Settings().with_values(BASE | (values or {}))


def truth(stamp):
    """A circle of radius 4 m at 1 m/s, from the origin."""
    return se2.exp((stamp - START) * np.array([1.0, 0.0, 0.25]))


def odometry(seconds, begin=0.0, path=truth):
    stamps = START + np.arange(round(10 * begin), round(10 * seconds) + 1) / 10
    return [OdometryReading(float(stamp), path(stamp)) for stamp in stamps]


def ranges(seconds, begin=0.0, path=truth, tag=(0.0, 0.0), height=0.0, rate=6.0, beacons=BEACONS):
    rng, ids, readings = np.random.default_rng(0), list(beacons), []
    for index, stamp in enumerate(np.arange(START + begin + 0.03, START + seconds, 1 / rate)):
        beacon_id = ids[index % len(ids)]
        apart = se2.to_world(path(stamp), np.array(tag)) - beacons[beacon_id]
        distance = np.linalg.norm([*apart, height]) + rng.normal(0, 0.05)
        readings.append(RangeReading(float(stamp), beacon_id, float(distance)))
    return readings


def restarted(readings):
    """As if the odometry had been zeroed at the first of them."""
    return [OdometryReading(each.stamp, se2.between(readings[0].pose, each.pose)) for each in readings]


def feed(receiver, *streams):
    for reading in sorted((reading for stream in streams for reading in stream), key=lambda each: each.stamp):
        feed_in_order(receiver, [reading])
    return receiver


def feed_in_order(receiver, readings):
    for reading in readings:
        (receiver.add_odometry if isinstance(reading, OdometryReading) else receiver.add_range)(reading)
    return receiver


def intake(values=None, listed=()):
    return Intake(settings(values), Roster(dict.fromkeys(listed, KnownBeacon()), map_unlisted=True))


def solved(odometry_readings, range_readings, values=None):
    mapper = Mapper(settings(values))
    list(mapper.replay(odometry_readings, range_readings))
    return mapper


def cloud(mapper, beacon_id):
    return mapper.estimate.posterior.recent[f"L{beacon_id}"]


def beacon_error(mapper):
    return max(np.linalg.norm(cloud(mapper, each).mean(0) - place) for each, place in BEACONS.items())


def path_error(mapper, path=truth):
    stamps, poses = mapper.estimate.path
    return max(np.linalg.norm(pose[:2] - path(stamp)[:2]) for stamp, pose in zip(stamps, poses, strict=True))


def robot_error(mapper, path=truth):
    robot = mapper.robot()
    return np.linalg.norm(robot.pose[:2] - path(robot.stamp)[:2])
