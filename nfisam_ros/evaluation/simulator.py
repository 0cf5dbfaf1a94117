"""A robot in a Manhattan world with range beacons, as a factor graph, a log or an endless stream."""

import cmath
import math
from collections.abc import Iterator
from dataclasses import dataclass, fields, replace
from functools import cached_property
from itertools import cycle, islice, pairwise, repeat
from typing import Any, NamedTuple

import numpy as np
from numpy.random import Generator

from nfisam_ros.errors import InputError
from nfisam_ros.evaluation import flight, paths
from nfisam_ros.evaluation.flaws import FLAWS, SHADOWED_SHARE, SensorErrors
from nfisam_ros.evaluation.quirks import Driver, Quirks
from nfisam_ros.frontend.measurements import OdometryReading, RangeReading
from nfisam_ros.graph import se2
from nfisam_ros.graph.factors import Prior, RelativePose
from nfisam_ros.graph.measurement import Factor
from nfisam_ros.graph.ranges import NullHypothesis, Range
from nfisam_ros.graph.variables import Array, Beacon, Pose, Variable
from nfisam_ros.inference import MAX_BEACONS
from nfisam_ros.io.graphs import Graph
from nfisam_ros.io.logs import Log
from nfisam_ros.settings.schema import setting

Polled = dict[int, int]
"""The turn at which each beacon was last polled."""

START_TIME = 1000.0
"""Not 0, which as a stamp means that there is none."""
_TURN_RATE = 1.0
"""Radians a second."""
_START_COVARIANCE = np.diag([1e-4, 1e-6, 1e-8])
_MAX_POSES = 1_000_000
_MAX_READINGS = 5_000_000
_MOST_OUTLIERS = 0.9
"""As for `range.outlier_probability`."""
_PLANT_BEACONS, _TUNNEL_BEACONS = 48, 20
"""At size 1."""
_WHEEL_NOISE = 0.02, 0.005
"""Good wheel odometry, in metres and in radians per square root of a metre."""


class _Answer(NamedTuple):
    beacon: int
    distance: float
    """The true one."""
    candidates: list[int]
    """The beacons that the robot takes it to be from."""


@dataclass(frozen=True)
class Tick:
    """One odometry reading, the ranges that have come since the one before, and the true pose at its stamp."""

    odometry: OdometryReading
    ranges: list[RangeReading]
    truth: Array
    height: float
    """The true z."""
    detours: list[float]
    """The metres that an outlier or a shadow has added to each range."""


@dataclass(frozen=True)
class World:
    """The defaults are the NF-iSAM publication's. The robot starts at the origin, heading along x."""

    path: str = setting("lawnmower", "The route.", choices=("lawnmower", "random", "plaza", "corridor", "circuit"))
    columns: int = setting(4, "Vertices of the grid along x.", minimum=2, maximum=_MAX_POSES)
    rows: int = setting(4, "Vertices of the grid along y.", minimum=2, maximum=_MAX_POSES)
    step: float = setting(20.0, "Metres between vertices, and between the poses of a graph.", minimum=0.01, maximum=1e4)
    lane_steps: int = setting(1, "Steps between the lawnmower's lanes.", minimum=1, maximum=1000)
    poses: int = setting(0, "Vertices to visit. 0 is one pass of the route.", minimum=0, maximum=_MAX_POSES)
    beacons: int = setting(3, "Number of beacons.", minimum=1, maximum=MAX_BEACONS)
    layout: str = setting("scattered", "Where the beacons are.", choices=("scattered", "aisles", "walls", "around"))
    margin: float = setting(60.0, "Metres beyond the grid that beacons may lie.", minimum=0, maximum=1e6)
    clearance: float = setting(0.0, "Least metres from a beacon to the first straight.", minimum=0, maximum=1e6)
    reach: float = setting(math.inf, "Metres within which a beacon answers.", minimum=0)
    range_sigma: float = setting(2.0, "Noise of a range, in metres.", minimum=1e-6, maximum=1e4)
    ambiguous: float = setting(0.4, "Share of ranges that lack their id.", minimum=0, maximum=1)
    outliers: float = setting(0.0, "Share of ranges that are outliers.", minimum=0, maximum=_MOST_OUTLIERS)
    outlier_sigma: float = setting(20.0, "Noise of an outlier, in metres.", minimum=1e-6, maximum=1e6)
    forward_sigma: float = setting(0.2, "Odometry noise along a step, in metres.", minimum=1e-6, maximum=1e3)
    sideways_sigma: float = setting(0.04, "Odometry noise across a step, in metres.", minimum=1e-6, maximum=1e3)
    yaw_sigma: float = setting(0.02, "Odometry noise of a step's turn, in radians.", minimum=1e-6, maximum=1)
    open_loop: bool = setting(False, "Odometry reads the route exactly, and the robot drifts from it.")
    ranges_per_pose: int = setting(1, "Ranges at each pose of a graph.", minimum=1, maximum=MAX_BEACONS)
    speed: float = setting(2.0, "Metres a second.", minimum=0.01, maximum=1e3)
    odometry_rate: float = setting(10.0, "Odometry readings a second in a log.", minimum=0.1, maximum=1e3)
    range_rate: float = setting(2.0, "Ranges a second in a log, over all beacons.", minimum=0.01, maximum=1e4)
    stop_every: int = setting(0, "Steps between standstills in a log. 0 is none.", minimum=0)
    stop_seconds: float = setting(60.0, "Length of a standstill.", minimum=0, maximum=1e6)
    seed: int = setting(0, "Seed of the beacons, the route and the noise.", minimum=0)
    flaws: tuple[str, ...] = setting((), "What is wrong with a log's sensors.", choices=tuple(FLAWS))
    climb: float = setting(0.0, "Metres that a log's robot flies up to, leaning as it goes.", minimum=0, maximum=1e3)
    tag_x: float = setting(0.0, "Metres from a log's robot to its tag, forwards.", minimum=-1e3, maximum=1e3)
    tag_y: float = setting(0.0, "The same to the left.", minimum=-1e3, maximum=1e3)
    tag_z: float = setting(0.0, "The same upwards.", minimum=-1e3, maximum=1e3)

    def __post_init__(self) -> None:
        for entry in fields(self):
            value, limits = getattr(self, entry.name), entry.metadata["description"]
            for each in value if isinstance(value, tuple) else [value]:
                if limits.choices and each not in limits.choices:
                    raise InputError(f"{entry.name} must be one of {', '.join(limits.choices)}, not {each!r}")
            if limits.minimum is not None and not limits.minimum <= value <= (limits.maximum or math.inf):
                raise InputError(f"{entry.name} must lie in {limits.minimum} to {limits.maximum or math.inf}: {value}")
        if self.path == "plaza" and min(self.columns, self.rows) < 4:
            raise InputError("the plaza route needs at least 4 columns and 4 rows")
        if self.columns * self.rows > _MAX_POSES:
            raise InputError(f"columns times rows must be at most {_MAX_POSES:,}")
        if self.layout != "scattered" and self.clearance > self.margin:
            raise InputError(f"in the {self.layout} layout, clearance must not exceed margin")
        if self.clearance >= (self.rows - 1) * self.step + self.margin:
            raise InputError("clearance leaves no room for the beacons: lower it or raise margin")

    @cached_property
    def beacon_positions(self) -> dict[str, Array]:
        """By id."""
        lay_out = {
            "scattered": self._scattered,
            "aisles": self._along_aisles,
            "walls": self._on_walls,
            "around": self._around,
        }[self.layout]
        return {str(index): place for index, place in enumerate(lay_out(self._rng("beacons")))}

    @cached_property
    def beacon_heights(self) -> Array:
        """The z of each. Those of a flight differ even without the flaw."""
        if self.climb and "heights" not in self.flaws:
            return flight.beacon_heights(self.beacons, self.climb, self._rng("heights"))
        return self.tag_z + self.errors.heights

    @cached_property
    def errors(self) -> SensorErrors:
        return SensorErrors.drawn(self.flaws, self.beacons, self._rng("flaws"))

    @cached_property
    def quirks(self) -> Quirks:
        return Quirks.drawn(self.flaws, self.beacons, self._rng("quirks"))

    @property
    def tag(self) -> tuple[float, float, float]:
        """Where it is meant to be."""
        return self.tag_x, self.tag_y, self.tag_z

    @cached_property
    def tag_places(self) -> dict[str, tuple[float, float, float]]:
        """Where each tag truly is, by its name."""
        return self.quirks.tag_places(*self.tag)

    @property
    def pose_count(self) -> int:
        if self.poses:
            return self.poses
        if self.path == "lawnmower":
            return len(paths.lawnmower(self.columns, self.rows, self.lane_steps))
        if self.path == "circuit":
            return len(paths.circuit(self.columns, self.rows, self.lane_steps))
        return self.columns + self.rows - 1 if self.path == "corridor" else self.columns * self.rows

    def parameters(self) -> dict[str, float]:
        """The settings that describe the noise of this world's logs."""
        forward, sideways, yaw = self._odometry_noise.tolist()
        return {
            "range.sigma": self.range_sigma * self.errors.range_gain,
            "odometry.translation_noise": max(forward, sideways),
            "odometry.rotation_noise": yaw,
        } | ({"odometry.height_noise": forward} if self.climb else {})

    def tag_parameters(self) -> dict[str, Any]:
        """The settings that say where the tags are, if the robot's user knows that."""
        return {} if self.quirks.lever else self._tag_settings()

    def flaw_parameters(self) -> dict[str, Any]:
        """The true values of all else that a setting can give."""
        errors, quirks = self.errors, self.quirks
        return {
            **({"sensor.x": 0.0, "sensor.y": 0.0} | self._tag_settings()),
            **({} if quirks.latency_growth and not quirks.latency else {"range.time_offset": -quirks.latency}),
            "range.pattern_cos": quirks.lobe.real,
            "range.pattern_sin": quirks.lobe.imag,
            "range.foreshortening": 0.0,
            **({"tags.offsets": list(quirks.tag_offsets.values())} if len(quirks.tag_offsets) > 1 else {}),
            "range.offset": 0.0,
            "range.correlation": 0.0,
            "range.outlier_probability": min(self.outliers + SHADOWED_SHARE * ("walls" in self.flaws), _MOST_OUTLIERS),
            "odometry.scale": errors.scale,
            "odometry.turn_per_metre": errors.turn_per_metre,
            "odometry.turn_per_second": errors.turn_per_second,
            "beacons.ids": list(self.beacon_positions),
            "beacons.z": self.beacon_heights.tolist(),
            "beacons.offsets": errors.offsets.tolist(),
        }

    def graph(self) -> Graph:
        """A pose at each vertex. Every measurement is drawn from the model of the factor that holds it."""
        if self.flaws or self.climb or any(self.tag):
            raise InputError("a graph is planar and exact to its model: flaws, a climb and a tag's offset need a log")
        rng, sigmas = self._rng("noise"), np.array([self.forward_sigma, self.sideways_sigma, self.yaw_sigma])
        polled: Polled = {}
        pose, place = Pose("X0"), np.zeros(3)
        start_noise = se2.exp(np.sqrt(np.diag(_START_COVARIANCE)) * rng.standard_normal(3))
        mean, place = (place, start_noise) if self.open_loop else (se2.inverse(start_noise), place)
        truth: dict[Variable, Array] = {pose: place}
        factors: list[Factor] = [Prior(pose, mean, _START_COVARIANCE), *self._range_factors(pose, place, polled, rng)]
        for index, turn in enumerate(islice(self._turns(), self.pose_count - 1), 1):
            planned = np.array([self.step * math.cos(turn), self.step * math.sin(turn), turn])
            noise = se2.exp(sigmas * rng.standard_normal(3))
            measured = planned if self.open_loop else se2.compose(planned, se2.inverse(noise))
            previous, pose, place = pose, Pose(f"X{index}"), se2.compose(place, se2.compose(measured, noise))
            truth[pose] = place
            factors.append(RelativePose(previous, pose, measured, np.diag(sigmas**2)))
            factors += self._range_factors(pose, place, polled, rng)
        stamps = {Pose(name): index * self.step / self.speed for index, name in enumerate(truth)}
        truth |= {Beacon(f"L{index}"): self._places[index, :2] for index in sorted(polled)}
        return Graph(factors, truth, stamps)

    def log(self) -> Log:
        """The drive over `pose_count` vertices, with its truth."""
        stops = self.pose_count // self.stop_every if self.stop_every else 0
        seconds = self.pose_count * (self.step / self.speed + math.pi / _TURN_RATE) + stops * self.stop_seconds
        if seconds * (self.odometry_rate + self.range_rate) > _MAX_READINGS:
            raise InputError(f"this log could hold more than {_MAX_READINGS:,} readings: lower poses or the rates")
        ticks = list(self.drive(self.pose_count - 1))
        places = self._places if self.climb or "heights" in self.flaws else self._places[:, :2]
        return Log(
            [tick.odometry for tick in ticks],
            [reading for tick in ticks for reading in tick.ranges],
            np.array(
                [[tick.odometry.stamp, *tick.truth[:2], *([tick.height] if self.climb else [])] for tick in ticks]
            ),
            dict(zip(self.beacon_positions, places, strict=True)),
        )

    def drive(self, steps: int | None = None) -> Iterator[Tick]:
        """Dense readings, without end unless `steps` is given. Outliers read long, as blocked signals do."""
        rng, ranges_taken = self._rng("noise"), 0
        polled: Polled = {}
        driver, names, tag_rng = Driver(self.quirks, START_TIME), list(self.tag_places), self._rng("tags")
        before = np.array(list(self.tag_places.values()))
        for tick, (odometry, truth, height) in enumerate(self._motion(steps, rng)):
            now = tick / self.odometry_rate
            tags = np.array([flight.tag_place(truth, height, odometry.tilt, at) for at in self.tag_places.values()])
            while (due := (ranges_taken + 0.5) / self.range_rate) <= now:
                ranges_taken += 1
                places, tag = tags + (before - tags) * (now - due) * self.odometry_rate, tag_rng.integers(len(names))
                for taken in self._range_readings(START_TIME + due, names[tag], places[tag], truth[2], polled, rng):
                    driver.take(*taken)
            before, heard = tags, list(driver.arrived(odometry.stamp))
            yield Tick(odometry, [reading for reading, _ in heard], truth, height, [detour for _, detour in heard])

    def _motion(self, steps: int | None, rng: Generator) -> Iterator[tuple[OdometryReading, Array, float]]:
        """Each odometry reading, with the true pose and height. Gravity makes the tilt exact."""
        truth, odometry, sigmas, climb_rng = np.zeros(3), np.zeros(3), self._odometry_noise, self._rng("climb")
        metres, height, height_error, tilt = 0.0, 0.0, 0.0, (0.0, 0.0)
        period = 1 / self.odometry_rate
        biases = self.quirks.gyro_biases(period, self._rng("gyro"))
        yield OdometryReading(START_TIME, odometry), truth, height
        for tick, (distance, turn) in enumerate(self._increments(steps), 1):
            noise = sigmas * np.sqrt([distance, distance, distance + abs(turn)]) * rng.standard_normal(3)
            planned, noisy = (distance, 0.0, turn), (distance + noise[0], noise[1], turn + noise[2])
            made, read = (noisy, planned) if self.open_loop else (planned, noisy)
            truth = _moved(truth, *made)
            forward, sideways, turned = self.errors.misread(read, period)
            odometry = _moved(odometry, forward, sideways, turned + next(biases) * period)
            now, metres = tick / self.odometry_rate, metres + distance
            if self.climb:
                below, height, tilt = height, flight.height_after(metres, self.climb), flight.tilt_after(now)
                height_error += climb_rng.normal(0, sigmas[0] * math.sqrt(distance + abs(height - below)))
            yield OdometryReading(START_TIME + now, odometry, height=height + height_error, tilt=tilt), truth, height

    @property
    def _odometry_noise(self) -> Array:
        """Forwards, sideways and in yaw, per square root of a metre."""
        sigmas = np.array([self.forward_sigma, self.sideways_sigma, self.yaw_sigma])
        return sigmas * self.errors.odometry_gain * self.quirks.odometry_gain / math.sqrt(self.step)

    def _tag_settings(self) -> dict[str, Any]:
        axes = dict(zip("xyz", np.transpose(list(self.tag_places.values())).tolist(), strict=True))
        if len(self.tag_places) > 1:
            return {"tags.ids": list(self.tag_places)} | {f"tags.{axis}": metres for axis, metres in axes.items()}
        return {f"sensor.{axis}": metres for axis, (metres,) in axes.items() if metres}

    @cached_property
    def _places(self) -> Array:
        """The x, y and z of each beacon."""
        return np.column_stack([list(self.beacon_positions.values()), self.beacon_heights])

    def _scattered(self, rng: Generator) -> Array:
        """Each beacon lies in a cell of its own, so that they spread over the area."""
        side = math.ceil(math.sqrt(self.beacons))
        cells = np.column_stack(np.divmod(rng.permutation(side**2)[: self.beacons], side))
        shares = (cells + rng.random(cells.shape)) / side
        width, height = (self.columns - 1) * self.step, (self.rows - 1) * self.step
        x = shares[:, 0] * (width + 2 * self.margin) - self.margin - (width / 2 if self.path == "plaza" else 0)
        below = max(self.margin - self.clearance, 0)
        y = shares[:, 1] * (below + height + self.margin - self.clearance) - below
        return np.column_stack([x, y + np.sign(y) * self.clearance])

    def _along_aisles(self, rng: Generator) -> Array:
        """A row lies from `clearance` to `margin` below each lane, and one more closes the site above the last."""
        row_count = len(range(0, self.rows, self.lane_steps)) + 1
        a_row = math.ceil(self.beacons / row_count)
        row, column = np.divmod(np.arange(self.beacons), a_row)
        x = np.linspace(0, (self.columns - 1) * self.step, a_row)[column]
        y = row * self.lane_steps * self.step - (self.clearance + self.margin) / 2
        return np.column_stack([x, y]) + (self.margin - self.clearance) * (rng.random((self.beacons, 2)) - 0.5)

    def _on_walls(self, rng: Generator) -> Array:
        """They are evenly spaced along the first straight, from `clearance` to `margin` to its left or its right."""
        x = (np.arange(self.beacons) + 0.5) * (self.columns - 1) * self.step / self.beacons
        sides = np.where(rng.random(self.beacons) < 0.5, -1, 1)
        return np.column_stack([x, sides * rng.uniform(self.clearance, self.margin, self.beacons)])

    def _around(self, rng: Generator) -> Array:
        """They go round the grid from a corner, as many to each side, from `clearance` to `margin` outside it."""
        sides = 4 * np.arange(self.beacons) / self.beacons
        shares = np.column_stack([np.interp(sides, range(5), along) for along in ([0, 1, 1, 0, 0], [0, 0, 1, 1, 0])])
        outside = rng.uniform(self.clearance, self.margin, shares.shape)
        return np.asarray(shares * (self.step * np.array([self.columns - 1, self.rows - 1]) + 2 * outside) - outside)

    def _rng(self, purpose: str) -> Generator:
        """Separate streams, so that a sweep over the noise keeps the beacons and the route."""
        return np.random.default_rng([self.seed, *purpose.encode()])

    def _turns(self) -> Iterator[float]:
        """The turn before each step."""
        if self.path == "lawnmower":
            route = paths.there_and_back(paths.lawnmower(self.columns, self.rows, self.lane_steps))
        elif self.path == "circuit":
            route = cycle(paths.circuit(self.columns, self.rows, self.lane_steps)[:-1])
        elif self.path == "random":
            route = paths.random_walk(self.columns, self.rows, self._rng("route"))
        else:
            route = (paths.laps if self.path == "plaza" else paths.corridor)(self.columns, self.rows)
        heading = 1 + 0j
        for start, end in pairwise(route):
            yield cmath.phase((end - start) / heading)
            heading = end - start

    def _increments(self, steps: int | None) -> Iterator[tuple[float, float]]:
        """Metres and radians of each tick. The robot turns on the spot."""
        ticks_a_step = max(round(self.step / self.speed * self.odometry_rate), 1)
        for step, turn in enumerate(islice(self._turns(), steps), 1):
            if ticks_to_turn := math.ceil(abs(turn) / _TURN_RATE * self.odometry_rate):
                yield from repeat((0.0, turn / ticks_to_turn), ticks_to_turn)
            yield from repeat((self.step / ticks_a_step, 0.0), ticks_a_step)
            if self.stop_every and step % self.stop_every == 0:
                yield from repeat((0.0, 0.0), round(self.stop_seconds * self.odometry_rate))

    def _answers(self, place: Array, count: int, polled: Polled, rng: Generator) -> Iterator[_Answer]:
        """Those of the beacons within reach of an x, y and z.

        Beacons are polled in turn. An ambiguous range is from any known one alike, as its factor assumes.
        """
        x, y, z = (self._places - place).T
        distances = np.hypot(np.hypot(x, y), z)
        near = np.flatnonzero(distances <= self.reach).tolist()
        for _ in range(min(count, len(near))):
            known = [beacon for beacon in near if beacon in polled]
            if len(known) > 1 and rng.random() < self.ambiguous:
                beacon = int(rng.choice(known))
                yield _Answer(beacon, float(distances[beacon]), known)
            else:
                beacon = min(near, key=lambda beacon: polled.get(beacon, 0))
                polled[beacon] = max(polled.values(), default=0) + 1
                yield _Answer(beacon, float(distances[beacon]), [beacon])

    def _range_factors(self, pose: Pose, place: Array, polled: Polled, rng: Generator) -> Iterator[Range]:
        for _, distance, candidates in self._answers(np.append(place[:2], 0.0), self.ranges_per_pose, polled, rng):
            # A .fg file has no record for a range that is both ambiguous and possibly an outlier.
            share = self.outliers if len(candidates) == 1 else 0.0
            reading = rng.normal(distance, self.outlier_sigma if rng.random() < share else self.range_sigma)
            nulls = [NullHypothesis(share, self.outlier_sigma)] if share else []
            yield Range(pose, [Beacon(f"L{index}") for index in candidates], reading, self.range_sigma, outliers=nulls)

    def _range_readings(
        self, stamp: float, tag: str, place: Array, yaw: float, polled: Polled, rng: Generator
    ) -> Iterator[tuple[RangeReading, float]]:
        """Each comes with its detour."""
        errors = self.errors
        for beacon, distance, candidates in self._answers(place, 1, polled, rng):
            detour = abs(rng.normal(0, self.outlier_sigma)) if rng.random() < self.outliers else 0.0
            detour += errors.detour(beacon, place)
            x, y, _ = (self._places[beacon] - place).tolist()
            distance += self.quirks.excess(beacon, tag, place, math.atan2(y, x) - yaw)
            read = rng.normal(distance + detour - errors.offsets[beacon], self.range_sigma * errors.range_gain)
            ids = tuple(map(str, candidates))
            beacon_id, candidate_ids = (ids[0], ()) if len(ids) == 1 else ("", ids)
            yield RangeReading(stamp, beacon_id, read, candidate_ids=candidate_ids, tag=tag), detour


def _moved(pose: Array, forward: float, sideways: float, turn: float) -> Array:
    """`se2.compose` for one pose, at a tenth of its cost: a shift's stream has a million of these."""
    shift = cmath.rect(1, pose[2]) * complex(forward, sideways)
    return np.array([pose[0] + shift.real, pose[1] + shift.imag, math.remainder(pose[2] + turn, math.tau)])


def _indoors(**values: Any) -> World:
    fine = {"step": 1.0, "ambiguous": 0.0, "forward_sigma": 0.02, "sideways_sigma": 0.01, "speed": 1.0}
    return World(**(fine | {"yaw_sigma": 0.004, "range_sigma": 0.2, "range_rate": 4.0} | values))


def plant(size: float = 1.0, for_log: bool = False) -> World:
    """Aisles of 120 m, 20 m apart, and then the way home. Size 1 has 48 beacons, of which a few are in reach."""
    _require_size(size, _PLANT_BEACONS)
    # An even number of rows, so that the last aisle ends at the far side and the way home closes a large loop.
    rows = 2 * max(round(4 * size), 2)
    route = {"path": "circuit", "step": 2.0, "columns": 61, "rows": 10 * (rows - 2) + 1, "lane_steps": 10, "speed": 1.2}
    beacons = {"layout": "aisles", "beacons": _PLANT_BEACONS * rows // 8, "clearance": 4, "margin": 8, "reach": 25}
    world = _indoors(**route, **beacons, range_sigma=0.1, ranges_per_pose=3, range_rate=10.0)
    return _on_wheels(world) if for_log else world


def tunnel(size: float = 1.0, for_log: bool = False) -> World:
    """A straight of 600 m at size 1, with a beacon every 30 m on one wall or the other.

    A graph's odometry reads exactly straight, so each side of each beacon has weight 1/2 for ever. A log's robot truly
    drives straight, as the walls make it, and then comes back.
    """
    _require_size(size, _TUNNEL_BEACONS)
    columns, beacons = max(round(400 * size), 2), max(round(_TUNNEL_BEACONS * size), 1)
    # Lanes further apart than the grid is high leave the lawnmower just one.
    route = {"step": 1.5, "columns": columns, "rows": 2, "lane_steps": 2, "speed": 1.5}
    walls = {"layout": "walls", "beacons": beacons, "clearance": 2, "margin": 3, "reach": 50}
    noise = {"forward_sigma": 0.025, "yaw_sigma": 0.002, "range_sigma": 0.1}
    world = _indoors(**route, **walls, **noise, ranges_per_pose=2, range_rate=10.0)
    return replace(_on_wheels(world), poses=2 * columns - 1) if for_log else replace(world, open_loop=True)


def _hall(**values: Any) -> World:
    """Two rounds of three lanes in 20 m by 12 m, with UWB. One stop tells a drift in time from a pull."""
    route = {"path": "circuit", "columns": 17, "rows": 9, "lane_steps": 4, "poses": 161, "speed": 0.6}
    stop = {"stop_every": 100, "stop_seconds": 20.0}
    beacons = {"layout": "around", "beacons": 6, "clearance": 1.5, "margin": 2.5}
    return _on_wheels(_indoors(**(route | stop | beacons | {"range_sigma": 0.08, "range_rate": 10.0} | values)))


def _harbour() -> World:
    """A boat surveys 300 m by 200 m among four acoustic transponders, with one ping in four seconds."""
    route = {"step": 20.0, "columns": 16, "rows": 11, "lane_steps": 2, "speed": 1.5, "stop_every": 60}
    beacons = {"layout": "around", "beacons": 4, "clearance": 60, "margin": 140}
    return _on_wheels(_indoors(**route, **beacons, range_sigma=2.0, range_rate=0.25))


def _require_size(size: float, beacons_at_size_1: int) -> None:
    largest = MAX_BEACONS // beacons_at_size_1
    if not 0 < size <= largest:
        raise InputError(f"size must be above 0, and at most {largest} for the limit of {MAX_BEACONS} beacons: {size}")


def _on_wheels(world: World) -> World:
    """Give it noise that the front end's model holds exactly, so that `parameters` are its true noise."""
    translation, rotation = (noise * math.sqrt(world.step) for noise in _WHEEL_NOISE)
    return replace(world, forward_sigma=translation, sideways_sigma=translation, yaw_sigma=rotation)


SITES = {"plant": plant, "tunnel": tunnel}
"""The worlds that come in any size."""

WORLDS = {
    "manhattan": World(),
    # Exactly straight odometry makes each beacon's two mirror images equally likely, up to the turn.
    "corridor": _indoors(
        path="corridor", columns=121, rows=31, margin=20, clearance=8, range_sigma=0.3, yaw_sigma=0.002, open_loop=True
    ),
    "warehouse": _indoors(columns=81, rows=49, lane_steps=8, beacons=16, margin=10, reach=30, ranges_per_pose=2),
    "demo": _indoors(
        path="corridor", columns=25, rows=13, margin=8, clearance=4, range_sigma=0.25, ranges_per_pose=3, seed=3
    ),
    "hall": _hall(),
    "flight": _hall(beacons=8, climb=3.0, tag_x=0.2, tag_y=-0.1, tag_z=0.3),
    "harbour": _harbour(),
    **{name: site() for name, site in SITES.items()},
}
