"""The scale, offset and noise of a range sensor, from a log with ground truth."""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np
from scipy.optimize import least_squares
from scipy.stats import median_abs_deviation, truncnorm

from nfisam_ros.errors import InputError
from nfisam_ros.evaluation.metrics import truth_at
from nfisam_ros.graph.variables import Array
from nfisam_ros.io.logs import Log

_FEWEST_RANGES = 10
_INLIER_SIGMAS = 3.5
_LEVEL_SPAN = 0.15
"""Metres. A true z that varies less is a planar robot's, and often that of its base and not of its tag."""


@dataclass(frozen=True)
class Calibration:
    """Distance = scale * reading + offset, give or take sigma."""

    scale: float
    offset: float
    sigma: float
    ranges: int
    outliers: int


def calibrate(log: Log, only: str | None = None, heights: Mapping[str, float] | None = None) -> Calibration:
    """A fit that outliers do not move. `only` is "scale" or "offset", and `heights` are above the tag.

    Odometry plays no part, so the truth may be in any frame that the beacons share.
    """
    readings, distances = _against_truth(log, heights or {})
    # The noise is in the readings. Regressing the distances on them would shrink the scale.
    scale = float(np.median(distances / readings)) if only != "offset" else 1.0
    offset = float(np.median(distances - scale * readings)) if only != "scale" else 0.0
    free = np.array([only != "offset", only != "scale"])

    def excess(line: Array) -> Array:
        slope, intercept = np.where(free, line, [1.0, 0.0])
        return np.asarray(readings - slope * distances - intercept)

    line = np.array([1.0, -offset]) / scale
    for _ in range(3):
        spread = max(median_abs_deviation(excess(line), scale="normal"), 1e-9)
        line = least_squares(excess, line, loss="cauchy", f_scale=2.4 * spread).x
    misfits = excess(line)
    inliers = misfits[np.abs(misfits) < _INLIER_SIGMAS * spread]
    if only is None and distances.std() < 2 * spread * scale:
        raise InputError("the distances vary too little to tell the scale from the offset: fit only one of them")
    slope, intercept = np.where(free, line, [1.0, 0.0])
    if slope <= 0 or not len(inliers):
        raise InputError("the ranges do not follow the true distances: check the beacons' ids and the clocks")
    sigma = np.sqrt(np.mean(inliers**2)) / truncnorm.std(-_INLIER_SIGMAS, _INLIER_SIGMAS) / slope
    return Calibration(1 / slope, 0.0 - intercept / slope, sigma, len(misfits), len(misfits) - len(inliers))


def _against_truth(log: Log, heights: Mapping[str, float]) -> tuple[Array, Array]:
    if log.truth is None or not log.beacons:
        raise InputError("calibration needs the robot's true path in truth.csv and the beacons in beacons.csv")
    usable = [reading for reading in log.ranges if reading.beacon_id in log.beacons and 0 < reading.distance < np.inf]
    places = truth_at({index: reading.stamp for index, reading in enumerate(usable)}, log.truth)
    if len(places) < _FEWEST_RANGES:
        raise InputError(
            f"calibration needs {_FEWEST_RANGES} ranges, but {len(usable)} are to a beacon of beacons.csv, "
            f"and {len(places)} of those lie within the time of truth.csv"
        )
    ids = [usable[index].beacon_id for index in places]
    apart = np.array([log.beacons[name][:2] for name in ids]) - list(places.values())
    rises = np.array([heights.get(name, 0.0) for name in ids])
    if log.truth.shape[1] > 3 and np.ptp(log.truth[:, 3]) > _LEVEL_SPAN:
        if lacking := [name for name in ids if len(log.beacons[name]) < 3]:
            raise InputError(f"the height in truth.csv varies, so beacons.csv needs a z, and {lacking[0]} has none")
        tag_heights = np.interp([usable[index].stamp for index in places], log.truth[:, 0], log.truth[:, 3])
        rises = np.array([log.beacons[name][2] for name in ids]) - tag_heights
    distances = np.hypot(np.hypot(*apart.T), rises)
    return np.array([usable[index].distance for index in places]), distances
