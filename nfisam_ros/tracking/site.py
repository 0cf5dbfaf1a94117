"""What is known before any reading: the survey, the parameters, and the usual sizes of things."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from nfisam_ros.frontend import terms
from nfisam_ros.frontend.latents import given_mounting
from nfisam_ros.frontend.roster import KnownBeacon
from nfisam_ros.graph.variables import Array
from nfisam_ros.settings import Settings
from nfisam_ros.settings.schema import is_learned
from nfisam_ros.tracking.kinds import DIFFERENCE, FIX_X, FIX_Z, KINDS, RANGE
from nfisam_ros.tracking.noise import Errors, Noise
from nfisam_ros.tracking.readings import Readings
from nfisam_ros.tracking.state import Shared

EXACT = 1e-3
"""The sigma of what is given."""
_USUAL_HEIGHT, _HEIGHT_SIGMA = 1.0, 1.5
"""Metres above the zero of a survey's heights, which is mostly the floor."""
_GIVEN_HEIGHT_SIGMA = 0.01
_USUAL_RISE, _LEAST_RISE_SIGMA = 1.0, 2.0
"""Metres by which a beacon hangs above the tag."""
_COMMON_OFFSET_SIGMA, _OWN_OFFSET_SIGMA = 0.5, 0.2
_USUAL_SHARE, _LEAST_SIGMA = 0.015, 0.01
"""A range's noise is usually this share of the typical range, and never under so many metres."""
_USUAL_WILD, _SHADOW_SIGMAS = 0.02, 10.0
_MOTION = {
    "acceleration": Errors.learned(0.5, 0.2),
    "vertical_acceleration": Errors.learned(0.2, 0.003),
}
"""The accelerations are white noise, in m/s per root of a second. A tag that has stood for long must still be able
to walk off, which sets the least."""
_ODOMETRY_NOISES = "translation_noise", "rotation_noise", "height_noise"
_ODOMETRY_TERMS = {
    Shared.SCALE: terms.ODOMETRY_SCALE,
    Shared.TURN_PER_METRE: terms.TURN_PER_METRE,
    Shared.TURN_PER_SECOND: terms.TURN_PER_SECOND,
    Shared.AHEAD: terms.AHEAD,
    Shared.LEFT: terms.LEFT,
    Shared.LATENCY: terms.LATENCY,
}


@dataclass(frozen=True, eq=False)
class Site:
    settings: Settings
    ids: Sequence[str]
    """Of the beacons, by their number."""
    listed: Mapping[str, KnownBeacon]
    typical_distance: float
    has_odometry: bool
    has_fixes: bool
    has_fixed_heights: bool

    @classmethod
    def of(cls, settings: Settings, ids: Sequence[str], listed: Mapping[str, KnownBeacon], held: Readings) -> "Site":
        has_fixes, has_fixed_heights = (bool((held.rows["kind"] == kind).any()) for kind in (FIX_X, FIX_Z))
        return cls(settings, ids, listed, held.typical_distance, len(held.odometry) > 0, has_fixes, has_fixed_heights)

    @cached_property
    def given(self) -> tuple[Array, Array]:
        """For each beacon's four numbers, the value and its sigma. Both are NaN where nothing is given."""
        values, sigmas = np.full((2, len(self.ids), 4), np.nan)
        for number, beacon_id in enumerate(self.ids):
            known = self.listed.get(beacon_id, KnownBeacon())
            height, offset = given_mounting(self.settings, known)
            if known.position:
                values[number, :2], sigmas[number, :2] = known.position, known.sigma
            if (height := known.height if known.height_sigma else height) is not None:
                values[number, 2], sigmas[number, 2] = height, known.height_sigma
            if (offset := known.offset if known.offset_sigma else offset) is not None:
                values[number, 3], sigmas[number, 3] = offset, known.offset_sigma
        return values, np.maximum(sigmas, EXACT)

    @property
    def is_surveyed(self) -> Array:
        return np.asarray(np.isfinite(self.given[0][:, 0]))

    @property
    def has_heights(self) -> bool:
        """Whether anything says where z is zero. Otherwise the tag moves about `sensor.z`."""
        return self.has_fixed_heights or bool(np.isfinite(self.given[0][:, 2]).any())

    @property
    def has_floor(self) -> bool:
        """Heights that are all above zero are taken to count from the floor."""
        heights = self.given[0][:, 2]
        return bool(np.isfinite(heights).any() and np.nanmin(heights) > 0 and self.settings.sensor.z >= 0)

    @property
    def rise(self) -> tuple[float, float]:
        """The prior of a beacon's height above the tag."""
        return _USUAL_RISE, max(_LEAST_RISE_SIGMA, self.typical_distance / 3)

    @cached_property
    def scalar_priors(self) -> tuple[Array, Array]:
        """Means and sigmas."""
        settings, (means, sigmas) = self.settings, np.zeros((2, len(Shared)))
        means[Shared.LEVEL] = settings.sensor.z
        if self.has_heights:
            means[Shared.LEVEL] = settings.sensor.z or _USUAL_HEIGHT
            sigmas[Shared.LEVEL] = _GIVEN_HEIGHT_SIGMA if settings.sensor.z else self._level_sigma
        if is_learned(settings.range.offset) or settings.range.estimate_offset:
            sigmas[Shared.OFFSET] = _COMMON_OFFSET_SIGMA
        for index, term in _ODOMETRY_TERMS.items():
            means[index] = 0.0 if index is Shared.LATENCY else term.given(settings)
            if self.has_odometry and term.is_learned(settings):
                sigmas[index] = term.slab_at(self.typical_distance)
            sigmas[index] = max(sigmas[index], term.spike)
        return means, np.where(sigmas, sigmas, EXACT)

    def first_noise(self, held: Readings) -> Noise:
        settings, usual = self.settings, max(_USUAL_SHARE * self.typical_distance, held.own_sigma() or 0.0)
        noise = {"prior": Errors(1.0), "offset_spread": Errors.learned(_OWN_OFFSET_SIGMA, 0.02), **_MOTION}
        for number, kind in enumerate(KINDS):
            noise[kind.name] = Errors.learned(usual, _LEAST_SIGMA, kind.blocked_signs, _USUAL_WILD)
            # A stated sigma may be too small, but is not taken to be too large.
            noise[f"stated {kind.name}"] = Errors.learned(1.0, 1.0, kind.blocked_signs, _USUAL_WILD)
            if number in (RANGE, DIFFERENCE) and not is_learned(settings.range.sigma):
                noise[f"stated {kind.name}"] = replace(noise[f"stated {kind.name}"], usual=0.0)
        # Should these be good after all, their noise comes out as small as the others'.
        noise["shadowed range"] = Errors.learned(_SHADOW_SIGMAS * usual, _LEAST_SIGMA, (1,), _USUAL_WILD)
        for name in _ODOMETRY_NOISES:
            sigma = getattr(settings.odometry, name)
            noise[name] = Errors(max(sigma, EXACT), sigma * is_learned(sigma), EXACT, wild=_USUAL_WILD)
        return noise

    @property
    def _level_sigma(self) -> float:
        """Among beacons that are far from z = 0, the zero is not the floor."""
        heights = np.abs(self.given[0][:, 2])
        return 1e3 if self.has_fixed_heights else max(_HEIGHT_SIGMA, float(np.nanmin(heights)) / 2)
