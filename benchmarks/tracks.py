"""The live track of a tag with no odometry, beside trilateration and a Kalman filter, which are given the true survey.

Each is scored as it stood at the time, over the last two thirds of the recording.
"""

import argparse
from pathlib import Path

import numpy as np
from markdown_table import print_head, print_row
from recording import interpolated
from scipy.linalg import orthogonal_procrustes
from scipy.optimize import least_squares
from walk import Walk

from nfisam_ros import Settings, Tracker
from nfisam_ros.graph.variables import Array
from nfisam_ros.io.logs import Log, read_log

WALKS = {
    "walk": Walk(120),
    "walk, offsets": Walk(120, offsets=0.4),
    "walk, offsets and walls": Walk(120, offsets=0.4, blocked=0.2),
    "flight": Walk(120, beacons=8, climb=2.5),
}
_PERIOD = 0.2
"""Seconds between the positions that are scored."""
_GATE = 4.0


def trilaterated(log: Log, stamps: Array) -> Array:
    """Robust least squares on each beacon's latest range, from the fix before."""
    latest, fixes, ranges = {}, [log.truth[0, 1:4]], iter(log.ranges)
    for stamp in stamps:
        for reading in ranges:
            latest[reading.beacon_id] = reading.distance
            if reading.stamp >= stamp:
                break
        beacons, metres = np.array([log.beacons[each] for each in latest]), np.array([*latest.values()])
        fit = least_squares(_misses, fixes[-1], loss="soft_l1", f_scale=0.2, args=(beacons, metres), max_nfev=20)
        fixes.append(fit.x)
    return np.array(fixes[1:])


def _misses(place: Array, beacons: Array, metres: Array) -> Array:
    return np.linalg.norm(beacons - place, axis=1) - metres


def filtered(log: Log, stamps: Array, sigma: float, acceleration: float, vertical: float) -> Array:
    """An extended Kalman filter with a constant velocity and a gate, started at the truth."""
    state, covariance, last, rows = np.append(log.truth[0, 1:4], np.zeros(3)), np.eye(6), log.ranges[0].stamp, []
    strengths = np.diag([acceleration, acceleration, vertical]) ** 2
    for reading in log.ranges:
        seconds, last = reading.stamp - last, reading.stamp
        step = np.kron([[1, seconds], [0, 1]], np.eye(3))
        noise = np.kron([[seconds**3 / 3, seconds**2 / 2], [seconds**2 / 2, seconds]], strengths)
        state, covariance = step @ state, step @ covariance @ step.T + noise
        way = state[:3] - log.beacons[reading.beacon_id]
        slopes, miss = np.append(way / np.linalg.norm(way), np.zeros(3)), reading.distance - np.linalg.norm(way)
        if miss**2 < _GATE**2 * (variance := slopes @ covariance @ slopes + sigma**2):
            gain = covariance @ slopes / variance
            state, covariance = state + gain * miss, covariance - variance * np.outer(gain, gain)
        rows.append([last, *state[:3]])
    return interpolated(stamps, np.array(rows))


def tracked(log: Log, stamps: Array, values: dict) -> tuple[Array, Array]:
    """Positions, and their variances. Two updates come between two of them, as in the node."""
    tracker, readings, rows = Tracker(Settings().with_values(values)), iter(log.ranges), []
    for stamp in stamps:
        for reading in readings:
            tracker.add(reading)
            if reading.stamp >= stamp:
                break
        for _ in range(2):
            tracker.update()
        tag = tracker.tag()
        rows.append(
            [*(tag.position - (tag.stamp - stamp) * tag.velocity), tag.covariance[:3, :3].trace()]
            if tag
            else [np.nan] * 4
        )
    return np.array(rows)[:, :3], np.array(rows)[:, 3]


def score(name: str, log: Log) -> None:
    stamps = np.arange(log.ranges[0].stamp, log.ranges[-1].stamp, _PERIOD)
    scored = slice(len(stamps) // 3, None)
    truth = interpolated(stamps, log.truth)[scored]

    def error(places: Array) -> float:
        return float(np.sqrt(np.nanmean(np.square(places[scored] - truth).sum(1))))

    x, y, z = np.transpose(list(log.beacons.values())).tolist()
    ours, variances = tracked(
        log, stamps, {"beacons.ids": list(log.beacons), "beacons.x": x, "beacons.y": y, "beacons.z": z}
    )
    free = tracked(log, stamps, {})[0]
    free -= free[scored].mean(0)
    free = free @ orthogonal_procrustes(np.nan_to_num(free[scored]), truth - truth.mean(0))[0] + truth.mean(0)
    tunings = [(sigma, each, share * each) for sigma in (0.1, 0.3) for each in (0.3, 1.0) for share in (0.03, 0.5)]
    best = min(error(filtered(log, stamps, *tuning)) for tuning in tunings)
    errors = error(trilaterated(log, stamps)), best, error(ours), error(free)
    print_row(name, *(f"{each:.3f}" for each in errors), f"{error(ours) / np.sqrt(np.nanmean(variances[scored])):.1f}")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument(
        "logs", nargs="*", type=Path, help="folders with ranges.csv, and truth.csv and beacons.csv in 3D"
    )
    logs = parser.parse_args().logs
    print_head("Log", "Trilateration, m", "Kalman filter, m", "Ours, m", "Ours with no survey, m", "Error over spread")
    for name, log in [(each.name, read_log(each)) for each in logs] or [(k, v.log("range")) for k, v in WALKS.items()]:
        score(name, log)


if __name__ == "__main__":
    main()
