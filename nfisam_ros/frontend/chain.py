"""Keyframes and placed ranges become factors: the measurement models of the front end."""

import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, replace

import numpy as np

from nfisam_ros.frontend.backlog import Backlog, Keyframe, PlacedRange
from nfisam_ros.frontend.roster import KnownBeacon, any_surveyed, beacon_variable
from nfisam_ros.frontend.track import Waypoint
from nfisam_ros.graph import se2
from nfisam_ros.graph.factors import Factor, Mixture, Prior, RelativePose
from nfisam_ros.graph.ranges import NullHypothesis, Range
from nfisam_ros.graph.variables import Array, Pose, Scalar, Variable
from nfisam_ros.settings import Settings

SCALE, OFFSET = Scalar("range_scale"), Scalar("range_offset")
_SCALE_SIGMA, _OFFSET_SIGMA = 0.1, 0.5
_LEAST_SIGMA = 1e-3
_LEAST_COVARIANCE = np.diag([_LEAST_SIGMA, _LEAST_SIGMA, 0.1 * _LEAST_SIGMA]) ** 2
_OPEN_POSES = 30
"""How far back a late range may reach."""


@dataclass(frozen=True, eq=False)
class UsedRange:
    stamp: float
    arrival: float | None
    beacon_ids: tuple[str, ...]
    """One for each of the factor's targets."""
    factor: Range


@dataclass(frozen=True)
class Chain:
    """What the solver has been given so far."""

    length: int = 0
    ends: tuple[tuple[Pose, Waypoint], ...] = ()
    """The latest poses, oldest first."""
    with_prior: frozenset[Variable] = frozenset()


def is_surveyed(listed: Mapping[str, KnownBeacon], beacon_id: str) -> bool:
    return beacon_id in listed and listed[beacon_id].position is not None


def can_begin(backlog: Backlog, settings: Settings, listed: Mapping[str, KnownBeacon]) -> bool:
    """Whether anything ties the robot to the map. Among surveyed beacons that takes a range to one, or a pose."""
    if not backlog.keyframes:
        return False
    if settings.start.pose or not any_surveyed(listed):
        return True
    heard = (beacon_id for placed in backlog.ranges for beacon_id in placed.beacon_ids)
    return any(keyframe.hint for keyframe in backlog.keyframes) or any(is_surveyed(listed, each) for each in heard)


@dataclass
class Extension:
    """The factors that a batch adds to a chain. Nothing changes until the caller keeps the new `chain`."""

    chain: Chain
    settings: Settings
    listed: Mapping[str, KnownBeacon]
    factors: list[Factor] = field(default_factory=list)
    stamps: dict[Pose, float] = field(default_factory=dict)
    ranges: list[UsedRange] = field(default_factory=list)
    _anchored: bool = True

    def add(self, batch: Backlog, contradicts: Callable[[Keyframe], bool]) -> None:
        """A hint that `contradicts` the estimate begins a new stretch of path, with no odometry to the old one."""
        self._anchored = self.chain.length > 0 or any(keyframe.hint for keyframe in batch.keyframes)
        ranges = sorted(batch.ranges, key=lambda placed: (placed.at.serial, placed.at.stamp), reverse=True)
        for keyframe in batch.keyframes:
            while self.chain.ends and ranges and ranges[-1].at.serial < keyframe.at.serial:
                self._add_range(ranges.pop())
            self._add_keyframe(keyframe, keyframe.hint is not None and contradicts(keyframe))
        for placed in reversed(ranges):
            self._add_range(placed)

    def _add_keyframe(self, keyframe: Keyframe, detached: bool) -> None:
        pose, ends, lag = Pose(f"X{self.chain.length}"), self.chain.ends, self.settings.solver.lag_poses
        if ends and not detached:
            previous, at = ends[-1]
            motion = se2.between(at.pose, keyframe.at.pose)
            self.factors.append(RelativePose(previous, pose, motion, _regular(keyframe.covariance)))
        if keyframe.hint:
            self.factors.append(Prior(pose, keyframe.hint.pose, _regular(keyframe.hint.covariance)))
        elif not ends and not self._anchored:
            self._add_start(pose, keyframe.at)
        kept = min(_OPEN_POSES, max(lag // 2, 4)) if lag else _OPEN_POSES
        self.chain = replace(self.chain, length=self.chain.length + 1, ends=(*ends, (pose, keyframe.at))[-kept:])
        self.stamps[pose] = keyframe.at.stamp

    def _add_start(self, pose: Pose, at: Waypoint) -> None:
        """Without a survey the first pose defines the map's frame, so it is exact."""
        start = self.settings.start
        if not any_surveyed(self.listed):
            self.factors.append(Prior(pose, np.array(start.pose or at.pose), _LEAST_COVARIANCE))
        elif start.pose:
            sigmas = [start.position_sigma, start.position_sigma, start.yaw_sigma]
            self.factors.append(Prior(pose, np.array(start.pose), _regular(np.diag(sigmas) ** 2)))
        else:
            return
        self._anchored = True

    def _add_range(self, placed: PlacedRange) -> None:
        end = next((end for end in reversed(self.chain.ends) if end[1].serial <= placed.at.serial), None)
        if end is None:
            return
        surveyed = [beacon_id for beacon_id in placed.beacon_ids if is_surveyed(self.listed, beacon_id)]
        for beacon_id in surveyed:
            known = self.listed[beacon_id]
            self._introduce(beacon_variable(beacon_id), known.position, max(known.sigma, _LEAST_SIGMA))
        if self.settings.range.estimate_scale:
            self._introduce(SCALE, [1.0], _SCALE_SIGMA)
        if self.settings.range.estimate_offset:
            self._introduce(OFFSET, [0.0], _OFFSET_SIGMA)
        factor = self._range_factor(placed, placed.beacon_ids, *end)
        if self._anchored or not surveyed or len(placed.beacon_ids) == 1:
            self.factors.append(factor)
        else:
            # A pose can be drawn from a mixture of rings, but not from an ambiguous range.
            rings = tuple(self._range_factor(placed, (beacon_id,), *end) for beacon_id in surveyed)
            self.factors.append(Mixture(rings, np.ones(len(rings))))
        self._anchored |= bool(surveyed)
        self.ranges.append(UsedRange(placed.at.stamp, placed.arrival, placed.beacon_ids, factor))

    def _range_factor(self, placed: PlacedRange, beacon_ids: tuple[str, ...], pose: Pose, keyframe: Waypoint) -> Range:
        """The range hangs from the keyframe before it, by odometry, whose drift widens its noise."""
        settings, sensor = self.settings.range, self.settings.sensor
        tag = se2.to_world(placed.at.pose, np.array([sensor.x, sensor.y]))
        position_drift, yaw_drift = keyframe.drift_to(placed.at)
        sigma = math.sqrt(placed.sigma**2 + position_drift + yaw_drift * (sensor.x**2 + sensor.y**2) / 2)
        return Range(
            pose,
            [beacon_variable(beacon_id) for beacon_id in beacon_ids],
            placed.distance,
            sigma,
            outliers=_outliers(placed, sigma, settings.outlier_probability),
            sensor_offset=se2.to_local(keyframe.pose, tag),
            heights=[self._height(beacon_id) - sensor.z for beacon_id in beacon_ids],
            scale=SCALE if settings.estimate_scale else None,
            offset=OFFSET if settings.estimate_offset else None,
        )

    def _height(self, beacon_id: str) -> float:
        own, common = self.listed.get(beacon_id, KnownBeacon()).height, self.settings.beacons.z
        return own if own is not None else common[0] if len(common) == 1 else self.settings.sensor.z

    def _introduce(self, variable: Variable, mean: object, sigma: float) -> None:
        if variable not in self.chain.with_prior:
            self.factors.append(Prior(variable, np.array(mean), sigma**2 * np.eye(variable.dim)))
            self.chain = replace(self.chain, with_prior=self.chain.with_prior | {variable})


def _outliers(placed: PlacedRange, sigma: float, probability: float) -> list[NullHypothesis]:
    """A blocked path reads a few sigmas long. A reflection or a fault reads anything, though mostly too long."""
    if not probability:
        return []
    wild_sigma = max(0.5 * placed.distance, 0.3 * placed.typical_distance, 10 * sigma)
    blocked = NullHypothesis(0.7 * probability, 3 * sigma, 2 * sigma)
    return [blocked, NullHypothesis(0.3 * probability, wild_sigma, 0.4 * placed.distance)]


def _regular(covariance: Array) -> Array:
    return np.asarray((covariance + covariance.T) / 2 + _LEAST_COVARIANCE + 1e-12 * np.trace(covariance) * np.eye(3))
