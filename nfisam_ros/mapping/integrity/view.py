"""What an estimate says of any reading: where the tag was, and by how much the range misses."""

import cmath
from bisect import bisect_right
from collections import defaultdict
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import compress
from typing import NamedTuple

import numpy as np

from nfisam_ros.frontend.backlog import Observation
from nfisam_ros.frontend.latents import OFFSET, SCALE, altitude_of, tag_offset_of
from nfisam_ros.frontend.roster import KnownBeacon, beacon_variable
from nfisam_ros.frontend.terms import AHEAD, FORESHORTENING, LATENCY, LEFT, PATTERN_COS, PATTERN_SIN, drift_values
from nfisam_ros.graph.tag import TagMotion, bearing_error, displacement
from nfisam_ros.graph.variables import Array, Pose, Samples, Scalar
from nfisam_ros.inference.posterior import Posterior
from nfisam_ros.mapping.integrity.fits import Ranges
from nfisam_ros.mapping.learning.sensors import Sensors
from nfisam_ros.mapping.path import Path

MOST_RANGES = 120
"""In one fit."""
_SAMPLES = 32
_TOLERATED_SIGMAS, _LEAST_TOLERANCE = 4.0, 0.3
"""A range fits within so many sigmas, and always within so many metres, which multipath gives in plain sight."""
_SHARED_METRES, _SHARED_SHARE = 0.1, 0.01
"""Errors that nearby readings share reach so many metres, plus this share of the range. A learned noise that is much
wider has only covered up a fault."""


@dataclass(frozen=True, eq=False)
class AttachedRange:
    """An observation on the keyframe before it, so that it follows that pose as the estimate changes."""

    observation: Observation
    pose: Pose
    lever: complex
    """From the pose to the tag, in the pose's frame."""
    rise: float
    drift: float
    """The variance that odometry adds on the way."""
    turn: float = 0.0
    """Of the robot, from the pose."""

    @property
    def beacon_id(self) -> str:
        """Empty for an ambiguous range."""
        return self.observation.beacon_ids[0] if len(self.observation.beacon_ids) == 1 else ""


class Residuals(NamedTuple):
    """Of ranges, in metres, with an entry for each. They are NaN for a beacon that is not on the map."""

    median: Array
    miss: Array
    """By how much the reading lies beyond all that the posterior allows. It is zero within the tolerance."""
    span: Array
    """The distance that is expected."""


def evenly(ranges: Sequence[AttachedRange], most: int) -> list[AttachedRange]:
    """At random, since a fixed stride would keep to some of the beacons that answer in turn."""
    return [ranges[index] for index in sorted(np.random.default_rng(0).permutation(len(ranges))[:most])]


def tolerance(sigma: Array | float) -> Array:
    return np.asarray(np.maximum(_TOLERATED_SIGMAS * sigma, _LEAST_TOLERANCE))


@dataclass(frozen=True, eq=False)
class View:
    posterior: Posterior
    sensors: Sensors
    path: Path
    white_variance: float
    """Of one reading, from its neighbours alone. Zero if that is not known."""
    typical_distance: float
    listed: Mapping[str, KnownBeacon]
    """As the user gave them, with the entries that have been rejected."""

    def attach(self, observations: Iterable[Observation]) -> list[AttachedRange]:
        """Those from before the latest keyframes are left out."""
        settings, ends, attached = self.sensors.settings, self.sensors.chain.ends, []
        serials, (scale, *_) = [at.serial for _, at in ends], drift_values(settings, self._terms)
        ahead, left, latency = (term.value(settings, self._terms) for term in (AHEAD, LEFT, LATENCY))
        for each in observations:
            if index := bisect_right(serials, each.at.serial):
                (pose, keyframe), (x, y, z) = ends[index - 1], each.tag
                start, body = complex(*keyframe.pose[:2]), complex(*each.at.pose[:2])
                motion, back = each.motion or TagMotion.facing_to(each.at.pose[2]), cmath.rect(1.0, -keyframe.pose[2])
                delay, further = latency - motion.applied_latency, 0j if each.tag_place else complex(ahead, left)
                shift = displacement(further, delay, motion.facing, motion.velocity)
                lever = (scale * (body - start) + complex(x, y) - body + shift) * back
                rise = z - keyframe.height - delay * motion.climb_rate
                drift = self.sensors.noise.drift_between(settings, keyframe, each.at)[0] + each.gap_sigma**2
                attached.append(AttachedRange(each, pose, lever, rise, drift, each.at.pose[2] - keyframe.pose[2]))
        return attached

    def tags(self, ranges: Sequence[AttachedRange]) -> tuple[Array, Array]:
        """The tag's places on the smoothed path, as x + iy, and its heights."""
        x, y, yaw = np.array([self.path.poses[each.pose] for each in ranges]).T
        altitudes = self.path.altitudes
        heights = [
            altitudes[z] + each.rise
            if (z := altitude_of(each.pose)) in altitudes
            else each.observation.tag[2] - each.observation.at.height
            for each in ranges
        ]
        return x + 1j * y + np.array([each.lever for each in ranges]) * np.exp(1j * yaw), np.array(heights)

    def sigmas(self, ranges: Sequence[AttachedRange]) -> Array:
        stated, distance, drift = np.array([(r.observation.sigma, r.observation.distance, r.drift) for r in ranges]).T
        learned = np.full(len(ranges), self.sensors.noise.reading_sigma(self.sensors.settings, self.typical_distance))
        if self.white_variance:
            learned = np.minimum(
                learned, np.sqrt(self.white_variance + (_SHARED_METRES + _SHARED_SHARE * distance) ** 2)
            )
        return np.asarray(np.sqrt(np.maximum(np.where(stated, stated, learned) ** 2, self.white_variance) + drift))

    def residuals(self, ranges: Sequence[AttachedRange]) -> Residuals:
        """An ambiguous range is taken to be from the candidate that it fits best."""
        places, heights = self._tag_samples(ranges)
        rows_of = defaultdict(list)
        for row, each in enumerate(ranges):
            for beacon_id in each.observation.beacon_ids:
                rows_of[beacon_id].append(row)
        best = np.full((3, len(ranges)), np.nan)
        for beacon_id, rows in rows_of.items():
            if (beacon := beacon_variable(beacon_id)) in self.samples:
                rise = self.sensors.height(beacon_id, self.samples) - heights[rows]
                spans = np.hypot(np.abs(self.samples[beacon] @ [1, 1j] - places[rows]), rise)
                excess = self._corrected(beacon_id, [ranges[row] for row in rows]) - spans
                # So few samples reach two standard deviations, and the third is added.
                spread = excess.std(1)
                beyond = np.maximum(excess.min(1) - spread, 0.0) + np.minimum(excess.max(1) + spread, 0.0)
                own = np.array([np.median(excess, 1), beyond, np.median(spans, 1)])
                best[:, rows] = np.where(np.abs(beyond) > np.abs(best[1, rows]), best[:, rows], own)
        best[1, np.abs(best[1]) <= tolerance(self.sigmas(ranges))] = 0.0
        return Residuals(*best)

    def distances(self, ranges: Sequence[AttachedRange]) -> Array:
        """The readings of known beacons, with the learned scale and offsets."""
        readings = np.zeros(len(ranges))
        ids = np.array([each.observation.beacon_ids[0] for each in ranges], object)
        for beacon_id in set(ids):
            own = np.array([each == beacon_id for each in ids])
            readings[own] = self._corrected(beacon_id, list(compress(ranges, own))).mean(1)
        return readings

    def raw(self, ranges: Sequence[AttachedRange]) -> Ranges:
        """On odometry's own track, with nothing that the solver has learned."""
        tags = self.sensors.settings.odometry.scale * np.array([each.observation.tag for each in ranges])
        distances = np.array([each.observation.distance for each in ranges])
        return Ranges(tags[:, :2] @ [1, 1j], tags[:, 2], distances, self.sigmas(ranges))

    def place_of(self, beacon_id: str) -> tuple[complex, float]:
        """The beacon's mean position and its height. Unless it is resolved, only the height means anything."""
        beacon = beacon_variable(beacon_id)
        place = complex(*self.samples[beacon].mean(0)) if beacon in self.samples else 0j
        return place, float(np.median(self.sensors.height(beacon_id, self.samples)))

    def is_resolved(self, beacon_id: str) -> bool:
        return self.posterior.is_resolved(beacon_variable(beacon_id))

    @cached_property
    def samples(self) -> Samples:
        return self.posterior.recent.few(_SAMPLES)

    @cached_property
    def _terms(self) -> dict[Scalar, float]:
        return self.sensors.terms(self.samples)

    def _corrected(self, beacon_id: str, ranges: Sequence[AttachedRange]) -> Array:
        """Shape (ranges, samples)."""
        samples, distances = self.samples, np.array([each.observation.distance for each in ranges])
        scale = samples[SCALE][:, 0] if SCALE in samples else np.ones(_SAMPLES)
        corrected = distances[:, None] * scale + self.sensors.offset(beacon_id, samples)
        for tag in {each.observation.tag_name for each in ranges}:
            if (own := tag_offset_of(tag)) in samples:
                corrected[[each.observation.tag_name == tag for each in ranges]] += (samples[own] - samples[OFFSET]).T
        if not self.is_resolved(beacon_id):
            return np.asarray(corrected)
        cos, sin, share = (self._terms.get(term.latent, 0.0) for term in (PATTERN_COS, PATTERN_SIN, FORESHORTENING))
        facing, sight = np.exp(1j * self._headings(ranges)), self.place_of(beacon_id)[0] - self.tags(ranges)[0]
        return np.asarray(
            corrected - bearing_error(sight, distances, cos + 1j * sin, share, facing, facing**2)[0][:, None]
        )

    def _headings(self, ranges: Sequence[AttachedRange]) -> Array:
        return np.array([self.path.poses[each.pose][2] + each.turn for each in ranges])

    def _tag_samples(self, ranges: Sequence[AttachedRange]) -> tuple[Array, Array]:
        """The smoothed path, as it lies behind each sample of the newest pose. Both are (ranges, samples)."""
        (places, heights), newest = self.tags(ranges), self.sensors.chain.ends[-1][0]
        (x, y, yaw), samples = self.path.poses[newest], self.samples[newest]
        turned = (places - complex(x, y))[:, None] * np.exp(1j * (samples[:, 2] - yaw))
        altitude = self.sensors.chain.altitude(newest)
        lifts = self.samples[altitude][:, 0] - self.path.altitudes[altitude] if altitude else np.zeros(_SAMPLES)
        return samples[:, :2] @ [1, 1j] + turned, heights[:, None] + lifts
