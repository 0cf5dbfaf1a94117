"""Readers for the recordings of wheeled robots, as they are published. docs/benchmarks.md credits their authors."""

import re
from collections.abc import Callable
from functools import partial
from pathlib import Path

import numpy as np
from recording import Recording, Sensors, first_of_each, integrated
from scipy.io import loadmat

from nfisam_ros.evaluation.plaza import PLAZA_PARAMETERS, plaza_log
from nfisam_ros.frontend.measurements import RangeReading
from nfisam_ros.io.logs import Log

_MRCLAM_PERIOD = 0.1
"""Seconds between the odometry readings and the true places that are kept. The files have up to 100 a second."""


def plaza(number: int) -> Recording:
    """From the gtsam wheel."""
    names = "range.sigma", "odometry.translation_noise", "odometry.rotation_noise", "range.scale"
    return Recording(plaza_log(number), Sensors(*map(PLAZA_PARAMETERS.get, names)))


def labyrinth(path: Path) -> Recording:
    """From libRSF's Data_Indoor_UWB.txt. Its truth shows the left wheel to be first, and the track to be halved."""
    rows = [line.split() for line in path.read_text().splitlines()]
    ranges, wheels, truth = (
        np.array([row[1:] for row in rows if row[:1] == [kind]], float) for kind in ("range2", "odom2diff", "gt2")
    )
    stamps, left, right, _, half_track = wheels.T[:5]
    log = Log(
        integrated(stamps, (left + right) / 2, (right - left) / (2 * half_track)),
        [RangeReading(stamp, f"{beacon:.0f}", distance) for stamp, distance, _, _, _, beacon in ranges.tolist()],
        truth,
        {f"{row[5]:.0f}": row[3:5] for row in ranges},
    )
    return Recording(log, Sensors(0.12, 0.05, 0.05))


def woods(path: Path) -> Recording:
    """From the course's dataset2.mat, without its bearings."""
    data = loadmat(path)
    stamps, distances = data["t"].ravel(), data["r"]
    log = Log(
        integrated(stamps, data["v"].ravel(), data["om"].ravel()),
        [RangeReading(stamps[at], str(tube + 1), distances[at, tube]) for at, tube in np.argwhere(distances > 0)],
        np.hstack([data["t"], data["x_true"], data["y_true"]])[data["true_valid"].ravel() > 0],
        {str(tube + 1): place for tube, place in enumerate(data["l"])},
    )
    return Recording(log, Sensors(0.05, 0.05, 0.05), {"sensor.x": 0.219})


def mrclam(folder: Path, robot: int) -> Recording:
    """From a folder such as MRCLAM_Dataset7, without the bearings and the ranges to other robots.

    Its odometry is the commanded speeds, each of which holds until the next. The robot's truth may be missing.
    """
    tubes = {f"{row[0]:.0f}": row[1:3] for row in np.loadtxt(folder / "Landmark_Groundtruth.dat", ndmin=2)}
    subjects = {barcode: f"{subject:.0f}" for subject, barcode in np.loadtxt(folder / "Barcodes.dat", ndmin=2).tolist()}
    commands, seen = (np.loadtxt(folder / f"Robot{robot}_{kind}.dat", ndmin=2) for kind in ("Odometry", "Measurement"))
    stamps, speeds, turn_rates = commands[np.argsort(commands[:, 0], kind="stable")].T
    odometry = integrated(stamps, np.roll(speeds, 1), np.roll(turn_rates, 1))
    ranges = [RangeReading(stamp, subjects.get(barcode, ""), metres) for stamp, barcode, metres, _ in seen.tolist()]
    log = Log(
        [odometry[at] for at in first_of_each(_MRCLAM_PERIOD, stamps)],
        [reading for reading in ranges if reading.beacon_id in tubes],
        beacons=tubes,
    )
    if (path := folder / f"Robot{robot}_Groundtruth.dat").exists():
        truth = np.loadtxt(path, ndmin=2)
        log.truth = truth[first_of_each(_MRCLAM_PERIOD, truth[:, 0]), :3]
    return Recording(log, Sensors(0.3, 0.05, 0.05))


def mrclam_robots(folder: Path) -> dict[str, Callable[[], Recording]]:
    """A reader for each robot that has odometry anywhere in the folder, by a name such as mrclam7_r2."""
    paths = sorted(folder.resolve().rglob("Robot*_Odometry.dat"))
    found = ((path, re.search(r"MRCLAM_Dataset(\d+)/Robot(\d)_Odometry.dat$", path.as_posix())) for path in paths)
    return {f"mrclam{at[1]}_r{at[2]}": partial(mrclam, path.parent, int(at[2])) for path, at in found if at}
