"""Checking the survey against the ranges."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from nfisam_ros.frontend.chain import LEAST_SIGMA
from nfisam_ros.frontend.latents import OWN_OFFSET_SIGMA
from nfisam_ros.frontend.roster import beacon_variable
from nfisam_ros.graph.variables import Array
from nfisam_ros.mapping.integrity.findings import Diagnosis
from nfisam_ros.mapping.integrity.fits import Ranges, place_track
from nfisam_ros.mapping.integrity.view import MOST_RANGES, AttachedRange, View, evenly
from nfisam_ros.mapping.journal import Repair

_PULLED_SIGMAS = 6.0
_LEAST_ERROR = 0.3
"""Metres. Errors of the ranges that depend on the bearing can move a beacon by less."""
_LEAST_REDUNDANCY = 0.25
"""Samples cannot show that the ranges took a smaller share off the survey's variance. This favours the survey."""
ODD_OFFSET = 3.3 * OWN_OFFSET_SIGMA
"""One radio in a thousand differs so much from the others."""
_OFFSET_POSES = 64
"""Earlier, one wrong entry bends the offsets of the right ones too."""
_LEAST_RANGES = 16
_DRIFT_SHARE = 0.015
"""Of a stretch's length. Raw odometry and the beacons' offsets may put a range off by so much."""


@dataclass(frozen=True)
class SurveyedTrack:
    """A stretch of raw odometry with its ranges to surveyed beacons, to be laid among them without the solver."""

    attached: list[AttachedRange]
    ranges: Ranges
    beacons: Array
    is_straight: bool

    @classmethod
    def of(cls, view: View, stretch: Sequence[AttachedRange]) -> "SurveyedTrack | None":
        places = {beacon_id: known.position for beacon_id, known in view.sensors.listed.items() if known.position}
        attached = evenly([each for each in stretch if each.beacon_id in places], MOST_RANGES)
        if len(attached) < _LEAST_RANGES:
            return None
        tags, _, distances, sigmas = view.raw(attached)
        width, length = math.sqrt(12) * np.linalg.eigvalsh(np.cov([tags.real, tags.imag])).clip(0) ** 0.5
        heights = {beacon_id: view.place_of(beacon_id)[1] for beacon_id in {each.beacon_id for each in attached}}
        rises = view.tags(attached)[1] - [heights[each.beacon_id] for each in attached]
        ranges = Ranges(tags, rises, distances, np.hypot(sigmas, _DRIFT_SHARE * length))
        beacons = np.array([places[each.beacon_id] for each in attached]) @ [1, 1j]
        return cls(attached, ranges, beacons, bool(width < 2 * np.median(ranges.sigmas)))

    def excess(self, is_mirrored: bool = False) -> Array:
        tags = self.ranges.tags
        return place_track(self.ranges._replace(tags=tags.conj() if is_mirrored else tags), self.beacons)


def fits_most_entries(view: View, beacon_id: str, stretch: Sequence[AttachedRange]) -> bool:
    """A wrong entry can draw the estimate off at the start, and make a right one look wrong. This clears that one."""
    if (track := SurveyedTrack.of(view, stretch)) is None:
        return False
    is_own = np.array([each.beacon_id == beacon_id for each in track.attached])
    return bool(track.ranges.fit(track.excess())[is_own].sum() > is_own.sum() / 2)


def most_pulled(view: View, skipped: set[str]) -> Diagnosis | None:
    """By Baarda's w-test (1968). One at a time, since a wrong entry pulls at all the others too."""
    worst, root = (_PULLED_SIGMAS, "", 0.0), view.posterior.root
    for beacon_id, known in view.sensors.listed.items():
        beacon = beacon_variable(beacon_id)
        if known.position and beacon_id not in skipped and beacon in root.particles:
            cloud, variance = view.posterior.recent[beacon], max(known.sigma, LEAST_SIGMA) ** 2
            left, axes = np.linalg.eigh(np.cov(cloud.T))
            taken = np.maximum(variance - left, _LEAST_REDUNDANCY * variance)
            pull = (cloud.mean(0) - known.position) @ axes
            if (error := float(np.linalg.norm(pull * variance / taken))) > _LEAST_ERROR:
                worst = max(worst, (float(np.linalg.norm(pull / np.sqrt(taken))), beacon_id, error))
    _, beacon_id, error = worst
    text = f"is about {error:.1f} m from where the survey has it. Mend the survey. It is mapped from its ranges."
    if not beacon_id:
        return None
    entry = complex(*view.sensors.listed[beacon_id].position or ())
    return Diagnosis(beacon_id, "survey", text, Repair("remap", 0, beacon_id, place=entry))


def oddly_offset(view: View, skipped: set[str]) -> Diagnosis | None:
    """A beacon that the robot only sees from one side can make up for a wrong entry by its offset."""
    if view.sensors.chain.length < _OFFSET_POSES:
        return None
    for beacon_id, mounting in view.sensors.chain.mountings.items():
        known, offset = view.sensors.listed.get(beacon_id), mounting.offset
        if known and known.position and beacon_id not in skipped and offset and offset in view.posterior.root.particles:
            metres = view.samples[offset]
            if abs(metres.mean()) > ODD_OFFSET and view.is_resolved(beacon_id):
                text = f"needs an offset of {metres.mean():.1f} m to fit. Check the survey, and its radio's calibration"
                repair = Repair("remap", 0, beacon_id, place=complex(*known.position))
                return Diagnosis(beacon_id, "survey", f"{text}. It is mapped from its ranges.", repair)
    return None
