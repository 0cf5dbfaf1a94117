"""A simulated tag that is carried or flown round a room, with whichever readings are asked for."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import combinations

import numpy as np
from scipy.interpolate import CubicSpline

from nfisam_ros.frontend.measurements import (
    BeaconRangeReading,
    DifferenceReading,
    FixReading,
    OdometryReading,
    RangeReading,
)
from nfisam_ros.graph.variables import Array
from nfisam_ros.io.logs import Log

START = 1000.0
_CORNERS = np.array([(-1, -1), (13, -1), (13, 9), (-1, 9), (6, -1.5), (6, 9.5), (-1.5, 4), (13.5, 4)], float)
_ROOM, _LEG_SECONDS, _TAG_HEIGHT = (12.0, 8.0), 6.0, 1.0


@dataclass(frozen=True)
class Walk:
    seconds: float = 60.0
    rate: float = 30.0
    """Readings a second."""
    beacons: int = 6
    sigma: float = 0.08
    offsets: float = 0.0
    """The beacons' own are up to so many metres."""
    climb: float = 0.0
    blocked: float = 0.0
    """The share of the floor from which a beacon reads 0.5 to 3 m long."""
    seed: int = 0
    route: int = 0
    """Each takes another way among the same beacons, with other noise."""
    reach = np.inf

    @cached_property
    def places(self) -> dict[str, Array]:
        rng = np.random.default_rng([self.seed, 0])
        heights = rng.permutation(np.linspace(0.3 if self.climb else 2.5, 4.5, self.beacons))
        plan = _CORNERS[: self.beacons] + rng.normal(0, 0.3, (self.beacons, 2))
        return {f"A{index}": place for index, place in enumerate(np.column_stack([plan, heights]))}

    @property
    def survey(self) -> dict[str, list]:
        x, y, z = np.transpose(list(self.places.values())).tolist()
        return {"beacons.ids": list(self.places), "beacons.x": x, "beacons.y": y, "beacons.z": z}

    @cached_property
    def path(self) -> CubicSpline:
        """From a stamp to x, y and z. It goes by each side of the room in turn."""
        rng, legs = self._rng(1), np.arange(self.seconds / _LEG_SECONDS + 2)
        angles, reach = (
            1.4 * legs * (-1) ** self.route + 2.4 * self.route + rng.normal(0, 0.3, len(legs)),
            rng.uniform(0.5, 1.0, (len(legs), 1)),
        )
        plan = (1 + reach * np.column_stack([np.cos(angles), np.sin(angles)])) * _ROOM / 2
        heights = _TAG_HEIGHT + self.climb * rng.random(len(legs))
        return CubicSpline(START + _LEG_SECONDS * legs, np.column_stack([plan, heights]))

    def log(self, *kinds: str) -> Log:
        """Of "range", "tdoa", "beacon_range", "odometry" and "fix". Fixes end after a third of the time."""
        rng, ids, beacons = np.random.default_rng([self.seed, 2]), list(self.places), np.array([*self.places.values()])
        stamps, offsets = START + np.arange(0, self.seconds, 1 / self.rate), rng.uniform(-1, 1, len(ids)) * self.offsets
        tags = self.path(stamps)
        near = (np.flatnonzero(np.linalg.norm(beacons - tag, axis=1) < self.reach) for tag in tags)
        own = np.array([each[tick % len(each)] for tick, each in enumerate(near)])
        shadows = (rng.random((len(ids), 8, 8)) < self.blocked) * rng.uniform(0.5, 3, (len(ids), 8, 8))
        rng = self._rng(2) if self.route else rng
        cells, log = (
            tuple((tags[:, :2] // 3 % 8).astype(int).T),
            Log([], [], np.column_stack([stamps, tags]), self.places),
        )

        def exact(which: Array) -> Array:
            return np.linalg.norm(beacons[which] - tags, axis=1) + offsets[which] + shadows[(which, *cells)]

        read = exact(own) + rng.normal(0, self.sigma, len(own))
        for stamp, index, metres, other in zip(stamps, own, read, exact(own - 1), strict=True):
            log.ranges += [RangeReading(stamp, ids[index], metres)] * ("range" in kinds)
            log.others += [DifferenceReading(stamp, ids[index], ids[index - 1], metres - other)] * ("tdoa" in kinds)
        for one, two in combinations(range(len(ids) * ("beacon_range" in kinds)), 2):
            metres = np.linalg.norm(beacons[one] - beacons[two]) + offsets[one] + offsets[two]
            log.others += [BeaconRangeReading(START, ids[one], ids[two], metres + rng.normal(0, self.sigma))]
        for stamp in START + np.arange(0.0, self.seconds / 3 * ("fix" in kinds), 0.5):
            log.others.append(FixReading(stamp, *rng.normal(self.path(stamp)[:2], 2 * self.sigma)))
        log.odometry = self._odometry(rng) if "odometry" in kinds else []
        return log

    def heading(self, stamps: Array) -> Array:
        return np.asarray(np.angle(self.path(stamps, 1)[..., :2] @ [1, 1j]))

    def _rng(self, purpose: int) -> np.random.Generator:
        return np.random.default_rng([self.seed, purpose, self.route])

    def _odometry(self, rng: np.random.Generator) -> list[OdometryReading]:
        """It begins at zero, reads 3 % long and pulls to one side."""
        stamps = START + np.arange(0, self.seconds, 0.1)
        places, yaws = self.path(stamps), np.unwrap(self.heading(stamps))
        steps = np.diff(places[:, :2] @ [1, 1j], prepend=complex(*places[0, :2]))
        roots = np.sqrt(np.abs(steps))
        drift = np.cumsum(0.005 * roots * (roots + rng.standard_normal(len(steps)))) - yaws[0]
        track = np.cumsum(
            1.03 * steps * np.exp(1j * drift) + 0.02 * roots * (rng.normal(size=(len(steps), 2)) @ [1, 1j])
        )
        poses = np.column_stack([track.real, track.imag, yaws + drift])
        rows = zip(stamps, poses, places[:, 2] - _TAG_HEIGHT, strict=True)
        return [OdometryReading(stamp, pose, height=height) for stamp, pose, height in rows]


@dataclass(frozen=True)
class Patrol(Walk):
    """Round one block of a plant with 48 beacons, of which five or so are in reach."""

    rate: float = 10.0
    reach = 25.0

    @cached_property
    def places(self) -> dict[str, Array]:
        rng, grid = np.random.default_rng([self.seed, 0]), np.mgrid[0:121:24, -6:135:20].reshape(2, -1).T
        places = np.column_stack([grid + rng.uniform(-2, 2, grid.shape), rng.uniform(2.5, 5, len(grid))])
        return {f"A{index}": place for index, place in enumerate(places)}

    @cached_property
    def path(self) -> CubicSpline:
        """At 1.2 m/s. Neighbouring blocks overlap."""
        corner, legs = complex(50 * (self.route % 2), 22 * (self.route // 2 % 5)), np.arange(self.seconds / 8 + 2)
        lap = np.array([0, 70, 70 + 30j, 30j, 0])
        plan = corner + np.interp((9.6 * legs + 37 * self.route) % 200, [0, 70, 100, 170, 200], lap)
        return CubicSpline(START + 8 * legs, np.column_stack([plan.real, plan.imag, 0 * legs + _TAG_HEIGHT]))


def fleet_log(walk: Walk, kinds: Mapping[str, tuple[str, ...]]) -> Log:
    """Each robot takes its own route, with its own kinds of readings. With "robot_range" it ranges the later ones."""
    walks = {name: replace(walk, route=route) for route, name in enumerate(kinds)}
    logs, rng = {name: own.log(*kinds[name]) for name, own in walks.items()}, np.random.default_rng([walk.seed, 3])
    for one, other in combinations(kinds, 2):
        stamps = START + np.arange(0.05, walk.seconds * ("robot_range" in kinds[one]), 0.25)
        metres = np.linalg.norm(walks[one].path(stamps) - walks[other].path(stamps), axis=1)
        logs[one].ranges += map(RangeReading, stamps, [other] * len(stamps), np.abs(rng.normal(metres, walk.sigma)))
        logs[one].ranges.sort(key=lambda each: each.stamp)
    return Log([], [], beacons=walk.places, robots=logs)
