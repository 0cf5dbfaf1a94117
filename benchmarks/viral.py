"""A reader for the flights of NTU VIRAL (Nguyen et al., CC BY-NC-SA 4.0), as they are published.

The lidar odometry and the UWB ranges are in ntdathp/slam-uwb-calibration, and the laser tracker's truth is in
ntu-aris/ntuviral_gt.
"""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from pathlib import Path

import numpy as np
from recording import Recording, Sensors, attitudes_at, interpolated, track_of
from scipy.optimize import least_squares
from scipy.spatial.transform import Rotation

from nfisam_ros.evaluation.metrics import has_truth
from nfisam_ros.frontend.attitude import yaw_and_tilt
from nfisam_ros.frontend.measurements import OdometryReading, RangeReading
from nfisam_ros.graph.variables import Array
from nfisam_ros.io.logs import Log

_ANTENNAS = {"tags.ids": ["200A", "200B", "201A", "201B"], "tags.x": [0.0, 0.0, -0.6, -0.6]}
"""They are published as 0.45 m to either side too, but a fit along the true path finds under half of that."""
_PRISM = np.array([-0.294, -0.012, -0.273])
"""Metres to what the tracker follows. Like the antennas, it is in the axes of the IMU, whose z points down."""
_SENSORS = Sensors(0.3, 0.002, 0.0002, has_wheels=False)
_TRIPOD = 1.0
"""Metres. The anchors stand about so high above the place of take-off."""


def viral(logs: Path, truths: Path, flight: str) -> Recording:
    """From clones of the two repositories, and a name such as eee_01. It is cut to the time that the truth spans."""
    poses, heard, prism = (
        np.loadtxt(path, delimiter=",", skiprows=1, ndmin=2)
        for path in (
            logs / "data" / "opt_odom" / f"{flight}_opt_odom.csv",
            logs / "data" / "distance" / f"{flight}_distance.csv",
            truths / flight / "ground_truth.csv",
        )
    )
    first, last = max(poses[0, 2], prism[0, 2]), min(poses[-1, 2], prism[-1, 2])

    def in_seconds(rows: Array) -> Array:
        rows = rows[(first <= rows[:, 0]) & (rows[:, 0] <= last)]
        return np.column_stack([(rows[:, 0] - poses[0, 2]) / 1e9, rows[:, 1:]])

    odometry = [_odometry(*row) for row in in_seconds(poses[:, 2:10]).tolist()]
    ranges = [
        RangeReading(stamp, f"{anchor:.0f}", metres, tag=f"{node:.0f}{'AB'[int(antenna)]}")
        for stamp, node, antenna, anchor, metres in in_seconds(heard).tolist()
    ]
    log = Log(odometry, ranges, _true_path(in_seconds(prism[:, 2:6]), odometry))
    flown = Recording(log, _SENSORS, _ANTENNAS, is_surveyed=False)
    return replace(flown, log=replace(log, beacons=_anchors(flown)))


def viral_flights(logs: Path, truths: Path) -> dict[str, Callable[[], Recording]]:
    """A reader for each flight that has a truth, by a name such as viral_eee01."""
    flights = sorted(path.parent.name for path in truths.glob("*/ground_truth.csv"))
    return {f"viral_{flight.replace('_', '')}": partial(viral, logs, truths, flight) for flight in flights}


def _odometry(stamp: float, x: float, y: float, z: float, *quaternion: float) -> OdometryReading:
    yaw, tilt = yaw_and_tilt(*quaternion)
    return OdometryReading(stamp, np.array([x, y, yaw]), height=z, tilt=tilt)


def _true_path(prism: Array, odometry: list[OdometryReading]) -> Array:
    """The tracker is not level and sees no attitude, so odometry gives the frame and the way to the prism."""
    stamps, tracked = prism[:, 0], prism[:, 1:] - prism[:, 1:].mean(0)
    arms = attitudes_at(stamps, odometry) @ _PRISM
    expected = interpolated(stamps, track_of(odometry))[:, :3] + arms
    turn = Rotation.align_vectors(expected - expected.mean(0), tracked)[0]
    return np.column_stack([stamps, turn.apply(tracked) + expected.mean(0) - arms])


def _anchors(flown: Recording) -> dict[str, Array]:
    """They were never surveyed, so each is fitted along the true path, with an offset of its own."""
    ranges, truth = flown.log.ranges, flown.log.truth
    stamps, ids, distances = map(np.array, zip(*((r.stamp, r.beacon_id, r.distance) for r in ranges), strict=True))
    tags, is_usable = interpolated(stamps, truth) + flown.levers(), has_truth(stamps, truth[:, 0]) & (distances > 0)
    chosen = {name: is_usable & (ids == name) for name in np.unique(ids).tolist()}
    return {name: _trilaterated(tags[own], distances[own]) for name, own in chosen.items()}


def _trilaterated(tags: Array, distances: Array) -> Array:
    def misses(guess: Array) -> Array:
        return np.linalg.norm(tags - guess[:3], axis=1) - guess[3] - distances

    # Starts on each side, near and far, find the right one of any mirror images.
    places = np.outer([distances[0], np.median(distances)], np.exp(2j * np.pi * np.arange(8) / 8)).ravel()
    starts = (np.array([place.real, place.imag, _TRIPOD, 0.0]) for place in places)
    fits = (least_squares(misses, start, loss="cauchy", f_scale=_SENSORS.range_sigma) for start in starts)
    return min(fits, key=lambda fit: fit.cost).x[:3]
