"""Checks the map of the accuracy to expect against simulated walks, in thirds of the floor from good to poor.

A first walk gives the map. Others are then solved in the true survey: fix by fix, as the map assumes, and smoothed.
"""

from dataclasses import replace

import numpy as np
from markdown_table import print_head, print_row
from scipy.optimize import least_squares
from walk import START, Walk

from nfisam_ros import Settings
from nfisam_ros.graph.variables import Array
from nfisam_ros.report.site import SiteView
from nfisam_ros.tracking.offline import track

SITES = {"round a room": range(8), "along one wall and a corner": (0, 1, 4, 6)}
_ROUTES = 4


def trilaterated(beacons: Array, place: Array, sigma: float, rng: np.random.Generator) -> Array:
    """From one range to each beacon, with the tag's height known."""
    ranges = rng.normal(np.linalg.norm(beacons - place, axis=1), sigma)
    return least_squares(lambda at: np.linalg.norm(beacons - [*at, place[2]], axis=1) - ranges, place[:2]).x


def solved(walk: Walk, ids: list[str]) -> SiteView:
    log = walk.log("range")
    log.ranges = [each for each in log.ranges if each.beacon_id in ids]
    return SiteView(
        track(log, Settings().with_values(walk.survey | {"sensor.z": 1.0}), sample_count=200, for_report=True)
    )


def main() -> None:
    print_head("Beacons", "Third", "Expected, m", "Fix by fix, m", "Smoothed, m")
    for name, numbers in SITES.items():
        walk, ids, rng, rows = Walk(60, 40, beacons=8), [f"A{each}" for each in numbers], np.random.default_rng(0), []
        coverage, beacons = solved(walk, ids).coverage, np.array([walk.places[each] for each in ids])
        for other in (replace(walk, route=route) for route in range(1, _ROUTES + 1)):
            (path,) = solved(other, ids).paths.values()
            true = other.path(np.maximum(path.stamps, START))
            fixes = np.array([trilaterated(beacons, at, walk.sigma, rng) for at in true])
            misses = (np.linalg.norm(each[:, :2] - true[:, :2], axis=1) for each in (fixes, path.places))
            rows += zip(coverage.errors_at(true[:, :2]), *misses, strict=True)
        for third, own in zip(("best", "middle", "worst"), np.array_split(sorted(rows), 3), strict=True):
            print_row(name, third, *(f"{each:.3f}" for each in np.sqrt(np.square(own).mean(0))))


if __name__ == "__main__":
    main()
