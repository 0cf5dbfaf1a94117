"""A run, sorted by beacon and by robot."""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy.optimize import least_squares

from nfisam_ros.evaluation.metrics import Named
from nfisam_ros.evaluation.shape import sharpened
from nfisam_ros.graph.variables import Array, Beacon, Pose
from nfisam_ros.inference.modes import Mode, find_modes
from nfisam_ros.io.evidence import Misses
from nfisam_ros.io.graph_records import robots
from nfisam_ros.io.results import Run
from nfisam_ros.report.coverage import Coverage, reach_of

_LEAST_SIGMA, _LEAST_MOVED = 0.01, 10
_MISS_SIGMAS, _LEAST_MISS = 4.0, 0.3
"""A reading misses if it is off by more than both."""


class Spread(NamedTuple):
    value: float
    sigma: float


class Move(NamedTuple):
    stamp: float
    """Of the first reading that fits the beacon's place."""
    old_place: Array


@dataclass(frozen=True, eq=False)
class BeaconView:
    id: str
    cloud: Array
    is_open: bool
    is_suspect: bool
    height: Spread | None
    offset: Spread | None
    misses: Misses
    """In the order of their stamps."""
    tolerance: float

    @cached_property
    def move(self) -> Move | None:
        """Of a suspect whose readings miss up to one moment, and fit another place until then."""
        if not self.is_suspect:
            return None
        metres = self.misses.metres
        count = int(np.argmax(np.append(0.0, np.cumsum((np.abs(metres) > self.tolerance) - 0.5))))
        if not _LEAST_MOVED <= count < len(metres):
            return None
        places, rise = self.misses.places[:count], self.height.value if self.height else 0.0

        def distances(at: Array) -> Array:
            return np.asarray(np.hypot(np.linalg.norm(places - at, axis=1), rise))

        read = distances(self.place) + metres[:count]
        fit = least_squares(lambda at: distances(at) - read, self.place, loss="cauchy", f_scale=self.tolerance)
        return Move(float(self.misses.stamps[count]), fit.x) if np.median(np.abs(fit.fun)) < self.tolerance else None

    @property
    def at_its_place(self) -> Misses:
        """The misses since it was moved, or all."""
        own = self.misses.stamps >= (self.move.stamp if self.move else -np.inf)
        return Misses(*(each[own] for each in self.misses))

    @cached_property
    def modes(self) -> list[Mode]:
        return find_modes(self.cloud)

    @property
    def sigma(self) -> float:
        """Of its x or its y."""
        return float(np.sqrt(self.cloud.var(0).mean()))

    @property
    def place(self) -> Array:
        """A sample, if it is open."""
        return np.asarray(self.cloud[0] if self.is_open else self.cloud.mean(0))


class Path(NamedTuple):
    poses: list[Pose]
    stamps: Array
    places: Array
    """Rows of x, y and z."""


@dataclass(frozen=True, eq=False)
class SiteView:
    run: Run

    @cached_property
    def samples(self) -> Named:
        """How the whole map swings about its first pose says nothing of its shape, and is left out."""
        report = self.run.report
        if report.get("frame") != "start" or any(own["frame"] for own in report.get("robots", {}).values()):
            return self.run.samples
        return sharpened(self.run.samples, set(report["unresolved_beacons"]))[0]

    @cached_property
    def beacons(self) -> list[BeaconView]:
        report, misses, views = self.run.report, self.run.misses, []
        unresolved, rows = set(report["unresolved_beacons"]), dict[str, list[int]]()
        for row in np.argsort(misses.stamps).tolist():
            rows.setdefault(misses.beacons[row], []).append(row)
        for name in (name for name in self.run.samples if isinstance(name, Beacon)):
            label, own = self.run.label(name), Misses(*(each[np.array(rows.get(name, []), int)] for each in misses))
            learned = (self._learned(label, quantity) for quantity in ("height", "offset"))
            is_suspect = label in report["suspect_beacons"]
            views.append(
                BeaconView(
                    label,
                    self.samples[name],
                    name in unresolved,
                    is_suspect,
                    next(learned),
                    next(learned),
                    own,
                    self.tolerance,
                )
            )
        return sorted(views, key=lambda each: (len(each.id), each.id))

    @cached_property
    def paths(self) -> dict[str, Path]:
        """Of the robots that are in the map's frame."""
        run, means, paths = self.run, self.run.path(), {}
        by_robot, apart = run.robots or robots(means), run.report.get("robots", {})
        for name, own in by_robot.items():
            if (poses := [pose for pose in own if pose in means]) and not apart.get(name, {}).get("frame"):
                places = [[*means[pose][:2], run.heights_and_tilts.get(pose, [0.0])[0]] for pose in poses]
                stamps = np.array([run.stamps[pose] for pose in poses])
                paths[name if len(by_robot) > 1 else ""] = Path(poses, stamps, np.array(places))
        return paths

    @property
    def began(self) -> float:
        return min((float(own.stamps.min()) for own in self.paths.values()), default=0.0)

    @cached_property
    def range_sigma(self) -> float:
        """From the misses. Walls only lengthen ranges, so the short side tells."""
        metres = self.run.misses.metres
        # A normal variable's lower quartile is 0.675 sigma below its median.
        return (
            max(float(np.ptp(np.quantile(metres, [0.25, 0.5]))) / 0.675, _LEAST_SIGMA) if len(metres) else _LEAST_SIGMA
        )

    @property
    def tolerance(self) -> float:
        return max(_MISS_SIGMAS * self.range_sigma, _LEAST_MISS)

    @cached_property
    def coverage(self) -> Coverage | None:
        """None while there is no beacon to go by."""
        placed = [each for each in self.beacons if not each.is_open]
        if not (placed and self.paths and len(self.run.misses.distances)):
            return None
        path = np.vstack([each.places for each in self.paths.values()])
        level = np.median(path[:, 2]) or self.run.report["settings"]["sensor.z"]
        rows = [[*each.place, each.height.value - level if each.height else 0.0, each.sigma] for each in placed]
        # Several readings may have been averaged into each of the misses.
        sigma = self.run.report.get("calibration", {}).get("range.sigma", self.range_sigma)
        return Coverage(np.array(rows), path, sigma, reach_of(self.run.misses.distances))

    def _learned(self, beacon_id: str, quantity: str) -> Spread | None:
        """A height that was given has no spread."""
        values, key = self.run.report.get("calibration", {}), f"beacon.{beacon_id}.{quantity}"
        if key in values:
            return Spread(values[key], values[f"{key}_sigma"])
        given = self.run.given_heights.get(beacon_id) if quantity == "height" else None
        return None if given is None else Spread(given, 0.0)
