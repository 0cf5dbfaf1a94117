"""The Plaza recordings (Djugash, Hamner and Roth, CMU, 2009), which the gtsam wheel ships."""

from importlib.util import find_spec
from pathlib import Path

import numpy as np
from scipy.io import loadmat

from nfisam_ros.errors import InputError
from nfisam_ros.frontend.measurements import OdometryReading, RangeReading
from nfisam_ros.graph import se2
from nfisam_ros.graph.factors import Prior, RelativePose
from nfisam_ros.graph.measurement import Factor
from nfisam_ros.graph.ranges import Range
from nfisam_ros.graph.variables import Array, Beacon, Pose, Variable
from nfisam_ros.io.graphs import Graph
from nfisam_ros.io.logs import Log

PLAZA_PARAMETERS = {
    "range.scale": 0.9351,
    "range.sigma": 0.55,
    "odometry.translation_noise": 0.05,
    "odometry.rotation_noise": 0.02,
}
"""The raw ranges read 7 % long."""
_METRES_A_POSE = 2.0


def plaza_log(number: int) -> Log:
    """Recording 1 or 2, raw. Odometry starts at zero, so its frame is not the truth's."""
    package = find_spec("gtsam")
    if package is None or package.origin is None:
        raise InputError("the Plaza recordings come with gtsam: pip install gtsam")
    data = loadmat(Path(package.origin).parent / "Data" / f"Plaza{number}_.mat")
    stamps, distances, turns = np.vstack([[data["GT"][0, 0], 0, 0], data["DR"]]).T
    yaws = np.cumsum(turns)
    positions = np.cumsum(distances * np.exp(1j * (yaws - turns / 2)))
    poses = np.column_stack([positions.real, positions.imag, se2.wrap(yaws)])
    return Log(
        [OdometryReading(float(stamp), pose) for stamp, pose in zip(stamps, poses, strict=True)],
        [RangeReading(stamp, str(int(beacon)), distance) for stamp, _, beacon, distance in data["TD"].tolist()],
        data["GT"][:, :3],
        {str(int(row[0])): row[1:] for row in data["TL"]},
    )


def plaza_graph(number: int, ambiguous: float = 0.0, seed: int = 0) -> Graph:
    """A pose with one range every few metres, in the truth's frame. A share of the ranges lose their id."""
    log, rng = plaza_log(number), np.random.default_rng(seed)
    assert log.truth is not None
    scale, sigma, translation_noise, rotation_noise = PLAZA_PARAMETERS.values()
    stamps, odometry = np.array([r.stamp for r in log.odometry]), np.array([r.pose for r in log.odometry])
    odometry[:, 2] = np.unwrap(odometry[:, 2])
    travelled = np.append(0, np.cumsum(np.hypot(*np.diff(odometry[:, :2], axis=0).T)))
    turned = np.append(0, np.cumsum(np.abs(np.diff(odometry[:, 2]))))
    readings = _spaced(log, stamps, travelled)
    kept = np.array([reading.stamp for reading in readings])
    track = np.column_stack([np.interp(kept, stamps, column) for column in (*odometry.T, travelled, turned)])
    places = np.column_stack([np.interp(kept, log.truth[:, 0], column) for column in log.truth[:, 1:].T])
    # The recorded headings follow another convention in each file, so the truth's come from its first metres.
    first_metres = (places[3] - places[0]) @ [1, 1j] / ((track[3, :2] - track[0, :2]) @ [1, 1j])
    headings = np.append(track[0, 2] + np.angle(first_metres), np.angle((places[2:] - places[:-2]) @ [1, 1j]))
    poses = [Pose(f"X{index}") for index in range(len(kept))]
    true_poses = np.column_stack([places, se2.wrap(np.append(headings, headings[-1]))])
    truth: dict[Variable, Array] = dict(zip(poses, true_poses, strict=True))
    factors: list[Factor] = [Prior(poses[0], truth[poses[0]], np.diag([1e-6, 1e-6, 1e-8]))]
    seen: list[Beacon] = []
    for index, reading in enumerate(readings):
        if index:
            metres, radians = track[index, 3:] - track[index - 1, 3:]
            variances = [translation_noise**2 * metres] * 2 + [rotation_noise**2 * (metres + radians)]
            motion = se2.between(track[index - 1, :3], track[index, :3])
            factors.append(RelativePose(poses[index - 1], poses[index], motion, np.diag(variances)))
        beacon = Beacon(f"L{reading.beacon_id}")
        targets = seen if rng.random() < ambiguous and beacon in seen else [beacon]
        factors.append(Range(poses[index], targets, scale * reading.distance, sigma))
        if beacon not in seen:
            seen.append(beacon)
    truth |= {Beacon(f"L{name}"): place for name, place in log.beacons.items()}
    return Graph(factors, truth, dict(zip(poses, kept.tolist(), strict=True)))


def _spaced(log: Log, stamps: Array, travelled: Array) -> list[RangeReading]:
    readings, last = [], -np.inf
    for reading in sorted(log.ranges, key=lambda reading: reading.stamp):
        if (metres := np.interp(reading.stamp, stamps, travelled)) - last >= _METRES_A_POSE:
            readings.append(reading)
            last = metres
    return readings
