"""Keyframes and placed ranges become factors: the measurement models of the front end."""

import cmath
import math
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field, replace
from typing import NamedTuple

import numpy as np

from nfisam_ros.frontend.backlog import Backlog, Keyframe, PlacedRange
from nfisam_ros.frontend.latents import (
    OFFSET,
    TAG_OFFSET_SIGMA,
    altitude_of,
    base_height,
    given_mounting,
    learns,
    mounting_of,
    mounting_priors,
    range_latents,
    shared_prior,
    tag_offset_of,
)
from nfisam_ros.frontend.noise import Noise
from nfisam_ros.frontend.roster import KnownBeacon, any_surveyed, beacon_variable
from nfisam_ros.frontend.tags import lever_at
from nfisam_ros.frontend.terms import (
    AHEAD,
    LEFT,
    ODOMETRY_SCALE,
    OF_ODOMETRY,
    OF_THE_TAG,
    TERMS,
    Term,
    bearing_variance,
    drift_values,
    learns_odometry_scale,
)
from nfisam_ros.frontend.track import Waypoint
from nfisam_ros.graph import se2
from nfisam_ros.graph.factors import Mixture, Prior, RelativePose
from nfisam_ros.graph.measurement import Factor
from nfisam_ros.graph.mounting import Mounting
from nfisam_ros.graph.odometry import Climb, Drift, DriftingOdometry, undrifted
from nfisam_ros.graph.ranges import Range
from nfisam_ros.graph.tag import TagErrors, TagMotion
from nfisam_ros.graph.variables import Altitude, Array, PathScalar, Pose, Samples, Scalar, Variable
from nfisam_ros.settings import Settings

LEAST_SIGMA = 1e-3
_LEAST_COVARIANCE = np.diag([LEAST_SIGMA, LEAST_SIGMA, 0.1 * LEAST_SIGMA]) ** 2
_LEVEL_SIGMA = 0.5
"""Metres by which odometry's zero of height may differ from that of the beacons' given heights."""
_USUAL_RANGE = 10.0
"""Metres. It stands in for the typical range until there is one."""
_EPOCH_POSES = 12
"""A term that wanders has a new variable after so many poses."""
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
class Likeness:
    """What is known of how alike the beacons' offsets, or their heights, are."""

    pooled: frozenset[Scalar] = frozenset()
    """These have had their priors narrowed."""
    log_evidence: tuple[float, ...] = ()
    """What they said for each spread."""


@dataclass(frozen=True)
class Chain:
    """What the solver has been given so far."""

    length: int = 0
    ends: tuple[tuple[Pose, Waypoint], ...] = ()
    """The latest poses, oldest first."""
    with_prior: frozenset[Variable] = frozenset()
    mountings: Mapping[str, Mounting] = field(default_factory=dict)
    """Of each beacon that has been heard."""
    first_altitude: int | None = None
    """The poses from this one on have an altitude. None while the robot is planar."""
    floor: float = 0.0
    """The track's height at an altitude of zero."""
    likeness: Mapping[str, Likeness] = field(default_factory=dict)
    given: Mapping[str, tuple[float | None, float | None]] = field(default_factory=dict)
    """The height and the offset that each beacon was given when it was first heard. They hold while it is mapped."""
    rejected_entries: frozenset[str] = frozenset()
    """The ranges have shown that these beacons are not where they are listed."""
    tag_height: float | None = None
    """Of the first range's tag, if that had a place of its own."""
    remounted: frozenset[str] = frozenset()
    """These beacons' heights and offsets have changed since they were listed."""
    wandering: Mapping[Scalar, int] = field(default_factory=dict)
    """The terms that wander, each with the number of the pose at which it began."""
    epoch_seconds: float = 0.0
    """The track's time at the start of the latest epoch."""

    def latent_at(self, latent: Scalar, number: int) -> Scalar:
        """A term's variable at the pose of that number."""
        first = number - number % _EPOCH_POSES
        return PathScalar.of(f"{latent}_", first) if first > self.wandering.get(latent, first) else latent

    def latest(self, samples: Samples) -> dict[Scalar, Array]:
        """Of each term that the samples have, those at the newest pose."""
        newest = {latent: self.latent_at(latent, self.length - 1) for latent in TERMS}
        return {latent: samples[own] for latent, own in newest.items() if own in samples}

    def level(self, settings: Settings) -> float:
        """The height that a planar robot's unknown beacons are taken to be above."""
        return settings.sensor.z if self.tag_height is None else self.tag_height

    def given_mounting(
        self, beacon_id: str, settings: Settings, listed: Mapping[str, KnownBeacon]
    ) -> tuple[float | None, float | None]:
        return self.given.get(beacon_id) or given_mounting(settings, listed.get(beacon_id, KnownBeacon()))

    def trusted(self, listed: Mapping[str, KnownBeacon]) -> Mapping[str, KnownBeacon]:
        """The listing without the places and heights that were rejected. An offset belongs to the radio, and stays."""
        rejected = {each: listed[each] for each in self.rejected_entries if each in listed}
        mended = {each: KnownBeacon(offset=own.offset, offset_sigma=own.offset_sigma) for each, own in rejected.items()}
        return {**listed, **mended} if mended else listed

    def altitude(self, pose: Pose) -> Altitude | None:
        return altitude_of(pose) if self.first_altitude is not None and pose.number >= self.first_altitude else None


class RangeTerms(NamedTuple):
    factor: Range
    placed: PlacedRange
    odometry_variance: float
    """What the factor's variance has beyond that of the readings."""


class MotionTerms(NamedTuple):
    factor: RelativePose | Climb
    parts: Mapping[str, Array]
    """The parts of its covariance, by the field of `Noise` that scales each."""


def is_surveyed(listed: Mapping[str, KnownBeacon], beacon_id: str) -> bool:
    return beacon_id in listed and listed[beacon_id].position is not None


def survey_prior(beacon_id: str, known: KnownBeacon) -> Prior:
    return Prior(beacon_variable(beacon_id), np.array(known.position), max(known.sigma, LEAST_SIGMA) ** 2 * np.eye(2))


def can_begin(backlog: Backlog, settings: Settings, listed: Mapping[str, KnownBeacon]) -> bool:
    """Whether anything ties the robot to the map. Among surveyed beacons that takes a range to one, or a pose."""
    if not backlog.keyframes:
        return False
    if settings.start.pose or not any_surveyed(listed):
        return True
    heard = (beacon_id for placed in backlog.ranges for beacon_id in placed.beacon_ids)
    return any(keyframe.hint for keyframe in backlog.keyframes) or any(is_surveyed(listed, each) for each in heard)


@dataclass
class FactorBuilder:
    """The factors that a batch adds to a chain. Nothing changes until the caller keeps the new `chain`."""

    chain: Chain
    settings: Settings
    listed: Mapping[str, KnownBeacon]
    noise: Noise = field(default_factory=Noise)
    estimates: Mapping[Scalar, float] = field(default_factory=dict)
    """The latest of the terms, which serve for the short way from a keyframe to a range."""
    factors: list[Factor] = field(default_factory=list)
    range_terms: list[RangeTerms] = field(default_factory=list)
    motion_terms: list[MotionTerms] = field(default_factory=list)
    tilts: dict[Pose, tuple[float, float]] = field(default_factory=dict)
    """Of the poses that have an altitude."""
    stamps: dict[Pose, float] = field(default_factory=dict)
    ranges: list[UsedRange] = field(default_factory=list)
    _anchored: bool = True
    _typical_distance: float = _USUAL_RANGE

    def add(self, batch: Backlog) -> None:
        self._anchored = self.chain.length > 0 or any(each.hint and not each.is_detached for each in batch.keyframes)
        ranges = sorted(batch.ranges, key=lambda placed: (placed.at.serial, placed.at.stamp), reverse=True)
        self._typical_distance = max(ranges[0].typical_distance, LEAST_SIGMA) if ranges else self._typical_distance
        for keyframe in batch.keyframes:
            while self.chain.ends and ranges and ranges[-1].at.serial < keyframe.at.serial:
                self._add_range(ranges.pop())
            self._add_keyframe(keyframe)
        for placed in reversed(ranges):
            self._add_range(placed)

    def _add_keyframe(self, keyframe: Keyframe) -> None:
        pose, ends, lag = Pose.of("X", self.chain.length), self.chain.ends, self.settings.solver.lag_poses
        if not pose.number % _EPOCH_POSES:
            self._begin_epoch(pose.number, keyframe.at.seconds)
        if ends and not keyframe.is_detached:
            self._add_motion(*ends[-1], pose, keyframe)
        elif not ends:
            self.chain = replace(self.chain, floor=keyframe.at.height)
        if keyframe.hint:
            self.factors.append(Prior(pose, keyframe.hint.pose, _regular(keyframe.hint.covariance)))
        elif not ends and not self._anchored:
            self._add_start(pose, keyframe.at)
        if keyframe.has_climbed or self.chain.first_altitude is not None:
            self._add_altitude(pose, keyframe.at)
        kept = min(_OPEN_POSES, max(lag // 2, 4)) if lag else _OPEN_POSES
        self.chain = replace(self.chain, length=self.chain.length + 1, ends=(*ends, (pose, keyframe.at))[-kept:])
        self.stamps[pose] = keyframe.at.stamp

    def _begin_epoch(self, number: int, seconds: float) -> None:
        chain = self.chain
        for latent in chain.wandering:
            variance = np.array([[TERMS[latent].wander ** 2 * max(seconds - chain.epoch_seconds, 1.0)]])
            variance *= self.noise.wander.get(latent, 1.0)
            step = Climb(chain.latent_at(latent, number - 1), chain.latent_at(latent, number), np.zeros(1), variance)
            self.factors.append(step)
            self.motion_terms.append(MotionTerms(step, {latent: variance}))
        self.chain = replace(chain, epoch_seconds=seconds)

    def _add_motion(self, previous: Pose, at: Waypoint, pose: Pose, keyframe: Keyframe) -> None:
        has_ruler, travel = learns_odometry_scale(self.settings, any_surveyed(self.listed)), at.travel_to(keyframe.at)
        wanted = [term if has_ruler or term is not ODOMETRY_SCALE else None for term in OF_ODOMETRY]
        drift = Drift(*(self._latent_of(term, pose) for term in wanted))
        neutral = zip(OF_ODOMETRY, drift.latents, (1.0, 0.0, 0.0), strict=True)
        given = drift_values(self.settings, {term.latent: none for term, latent, none in neutral if latent})
        motion = undrifted(se2.between(at.pose, keyframe.at.pose), travel, *given)
        translated, rotated = self.noise.motion_parts(self.settings, keyframe)
        factor = RelativePose(previous, pose, motion, _regular(translated + rotated))
        if any(drift.latents):
            factor = DriftingOdometry(previous, pose, motion, factor.covariance, drift, travel)
        self.factors.append(factor)
        if keyframe.translation_variance is not None:
            self.motion_terms.append(MotionTerms(factor, {"translation": translated, "rotation": rotated}))

    def _add_altitude(self, pose: Pose, at: Waypoint) -> None:
        chain, altitude = self.chain, altitude_of(pose)
        self.tilts[pose] = at.tilt
        if chain.first_altitude in (None, chain.length):
            has_heights = self.settings.beacons.z or any(known.height is not None for known in self.listed.values())
            # A run that has been planar so far had an altitude of zero.
            floor = chain.floor if chain.length else 0.0
            sigma = _LEVEL_SIGMA if has_heights and not chain.length else LEAST_SIGMA
            self.factors.append(Prior(altitude, np.array([at.height - floor]), np.array([[sigma**2]])))
            self.chain = replace(chain, first_altitude=chain.length, floor=floor)
            return
        previous, before = chain.ends[-1]
        rise, factor = at.height - before.height, self.noise.odometry_factors(self.settings)[2]
        variance = np.array(
            [[factor * self.settings.odometry.height_noise**2 * (at.metres - before.metres + abs(rise))]]
        )
        self.factors.append(
            climb := Climb(altitude_of(previous), altitude, np.array([rise]), variance + LEAST_SIGMA**2)
        )
        self.motion_terms.append(MotionTerms(climb, {"height": variance}))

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
            if beacon_variable(beacon_id) not in self.chain.with_prior:
                self._introduce(survey_prior(beacon_id, self.listed[beacon_id]))
        self._introduce_shared(self._range_latents)
        for beacon_id in placed.beacon_ids:
            if beacon_id not in self.chain.mountings:
                self._add_mounting(beacon_id, placed)
        terms = self._range_terms(placed, placed.beacon_ids, *end)
        self.range_terms.append(terms)
        factor = terms.factor
        if self._anchored or not surveyed or len(placed.beacon_ids) == 1:
            self.factors.append(factor)
        else:
            # A pose can be drawn from a mixture of rings, but not from an ambiguous range.
            rings = tuple(self._range_terms(placed, (beacon_id,), *end).factor for beacon_id in surveyed)
            self.factors.append(Mixture(rings, np.ones(len(rings))))
        self._anchored |= bool(surveyed)
        self.ranges.append(UsedRange(placed.stamp, placed.arrival, placed.beacon_ids, factor))

    def _add_mounting(self, beacon_id: str, placed: PlacedRange) -> None:
        flies, mounting = self.chain.first_altitude is not None, Mounting()
        known = KnownBeacon() if beacon_id in self.chain.remounted else self.listed.get(beacon_id, KnownBeacon())
        if learns(self.settings):
            height, offset = self._given(beacon_id)
            mounting = mounting_of(beacon_id, height is not None, offset is not None, flies)
        if placed.tag_place and not self.chain.mountings:
            self.chain = replace(self.chain, tag_height=placed.at.turned(*placed.tag_place)[2])
        tag_height = placed.at.height - self.chain.floor + self.chain.level(self.settings)
        self.factors += mounting_priors(mounting, known, placed.typical_distance, tag_height)
        mountings, given = {**self.chain.mountings, beacon_id: mounting}, {beacon_id: self._given(beacon_id)}
        self.chain = replace(self.chain, mountings=mountings, given={**self.chain.given, **given})

    @property
    def _range_latents(self) -> tuple[Scalar | None, Scalar | None]:
        """A resumed run keeps the offset that it has, whatever is given of the beacons now."""
        scale, offset = range_latents(self.settings)
        return scale, OFFSET if OFFSET in self.chain.with_prior else offset

    def _range_terms(
        self, placed: PlacedRange, beacon_ids: tuple[str, ...], pose: Pose, keyframe: Waypoint
    ) -> RangeTerms:
        """The range is tied to the keyframe before it, by odometry, whose drift widens its noise."""
        settings, altitude = self.settings, self.chain.altitude(pose)
        drift = drift_values(settings, self.estimates)
        there = undrifted(se2.between(keyframe.pose, placed.at.pose), keyframe.travel_to(placed.at), *drift)
        ahead, left, up = lever_at(placed.at, placed.tag_place, settings, altitude is not None)
        tag = se2.to_world(there, (ahead, left) + drift[0] * se2.rotate(-placed.at.pose[2], placed.shift[:2]))
        tag_height = up + (placed.at.height - keyframe.height + placed.shift[2] if altitude else 0.0)
        position_drift, yaw_drift = self.noise.drift_between(settings, keyframe, placed.middle or placed.at)
        odometry_variance = placed.gap_sigma**2 + position_drift + yaw_drift * (ahead**2 + left**2) / 2
        sigma = math.sqrt(self.noise.range_variance(settings, placed) + odometry_variance)
        scale, offset = self._range_latents
        motion = placed.motion or TagMotion.facing_to(placed.at.pose[2])
        errors = self._tag_errors(placed, pose)
        factor = Range(
            pose,
            [beacon_variable(beacon_id) for beacon_id in beacon_ids],
            placed.distance + sum(self._given(beacon_id)[1] or 0.0 for beacon_id in beacon_ids) / len(beacon_ids),
            sigma,
            outliers=self.noise.null_hypotheses(settings, placed, sigma),
            sensor_offset=tag,
            heights=[self._base_height(beacon_id) - tag_height for beacon_id in beacon_ids],
            scale=scale,
            offset=offset and self._offset_of(placed.tag_name),
            mountings=[self.chain.mountings[beacon_id] for beacon_id in beacon_ids],
            altitude=altitude,
            tag_errors=errors,
            tag_motion=motion.turned(cmath.rect(1.0, there[2] - placed.at.pose[2])),
            bearing_variance=bearing_variance(settings, self.estimates, placed.distance) if errors.pattern_cos else 0.0,
        )
        return RangeTerms(factor, placed, odometry_variance)

    def _tag_errors(self, placed: PlacedRange, pose: Pose) -> TagErrors:
        """A tag with a place of its own is where that says."""
        wanted = (None if placed.tag_place and term in (AHEAD, LEFT) else term for term in OF_THE_TAG)
        return TagErrors(*(self._latent_of(term, pose) for term in wanted))

    def _latent_of(self, term: Term | None, pose: Pose) -> Scalar | None:
        """None for a given term that the factor can do without. Any other that is given is held to its spike."""
        if term is None:
            return None
        settings, latent = self.settings, term.latent
        is_learned = term.is_learned(settings)
        if not is_learned and (term in OF_ODOMETRY or not term.start(settings)):
            return None
        if latent not in self.chain.with_prior:
            self._introduce(term.prior(settings, *(self._first_prior(term) if is_learned else (0.0, term.spike))))
            if term.wander and is_learned:
                self.chain = replace(
                    self.chain, wandering={**self.chain.wandering, latent: max(pose.number, self.chain.length - 1)}
                )
        return self.chain.latent_at(latent, pose.number)

    def _first_prior(self, term: Term) -> tuple[float, float]:
        """A run that is solved again knows which terms it has."""
        settings, slab = self.settings, term.slab_at(self._typical_distance)
        shift, sigma = term.stand_in(settings, slab, 0.0, slab**2)
        is_found = abs(term.value(settings, self.estimates) - term.start(settings)) > max(sigma, term.typical / 2)
        return (term.slab_shift(settings), slab) if is_found else (shift, sigma)

    def _offset_of(self, tag: str) -> Scalar:
        if not tag or self.settings.tags.offsets:
            return OFFSET
        if (own := tag_offset_of(tag)) not in self.chain.with_prior:
            self.factors.append(Climb(OFFSET, own, np.zeros(1), np.array([[TAG_OFFSET_SIGMA**2]])))
            self.chain = replace(self.chain, with_prior=self.chain.with_prior | {own})
        return own

    def _given(self, beacon_id: str) -> tuple[float | None, float | None]:
        return self.chain.given_mounting(beacon_id, self.settings, self.listed)

    def _base_height(self, beacon_id: str) -> float:
        return base_height(self.chain.level(self.settings), self._given(beacon_id)[0], self.chain.mountings[beacon_id])

    def _introduce_shared(self, latents: Iterable[Scalar | None]) -> None:
        for latent in latents:
            if latent and latent not in self.chain.with_prior:
                self._introduce(shared_prior(latent, self.listed))

    def _introduce(self, prior: Prior) -> None:
        self.factors.append(prior)
        self.chain = replace(self.chain, with_prior=self.chain.with_prior | {prior.variable})


def _regular(covariance: Array) -> Array:
    return np.asarray((covariance + covariance.T) / 2 + _LEAST_COVARIANCE + 1e-12 * np.trace(covariance) * np.eye(3))
