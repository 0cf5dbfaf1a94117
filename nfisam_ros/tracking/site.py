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
from nfisam_ros.tracking.holdings import Holdings, Scope
from nfisam_ros.tracking.kinds import DIFFERENCE, FIX_X, FIX_Z, KINDS, RANGE
from nfisam_ros.tracking.noise import Errors, Noise
from nfisam_ros.tracking.readings import Readings
from nfisam_ros.tracking.state import YAW, Sensor, State

EXACT = 1e-3
"""The sigma of what is given."""
_USUAL_HEIGHT, _HEIGHT_SIGMA = 1.0, 1.5
"""Metres above the zero of a survey's heights, which is mostly the floor."""
_ON_THE_FLOOR = 0.3
"""Of both, for a robot with odometry. It begins on the floor, while a bare tag may be held or in flight."""
_GIVEN_HEIGHT_SIGMA = 0.01
_USUAL_RISE, _LEAST_RISE_SIGMA = 1.0, 2.0
"""Metres by which a beacon hangs above the tag."""
_COMMON_OFFSET_SIGMA, _OWN_OFFSET_SIGMA = 0.5, 0.2
_TAG_OFFSET_SIGMA, _OTHER_LEVEL_SIGMA = 0.1, 0.3
"""Metres by which a further robot's tag may read longer than the first's, and move higher."""
_USUAL_SHARE, _LEAST_SIGMA = 0.015, 0.01
"""A range's noise is usually this share of the typical range, and never under so many metres."""
_USUAL_WILD, _SHADOW_SIGMAS = 0.02, 10.0
_MOTION = {"acceleration": (0.5, 0.2), "vertical_acceleration": (0.2, 0.003)}
"""The usual and the least strength of these white noises, in m/s per root of a second. A tag that has stood for long
must still be able to walk off, which sets the least."""
_ODOMETRY_NOISES = "translation_noise", "rotation_noise", "height_noise"
_ODOMETRY_TERMS = {
    Sensor.SCALE: terms.ODOMETRY_SCALE,
    Sensor.TURN_PER_METRE: terms.TURN_PER_METRE,
    Sensor.TURN_PER_SECOND: terms.TURN_PER_SECOND,
    Sensor.AHEAD: terms.AHEAD,
    Sensor.LEFT: terms.LEFT,
    Sensor.LATENCY: terms.LATENCY,
}


@dataclass(frozen=True, eq=False)
class Site:
    settings: Settings
    scope: Scope
    listed: Mapping[str, KnownBeacon]
    typical_distance: float
    odometers: Array
    """Whether each robot has odometry."""
    spacings: Array
    """Two rows, with each robot's `Stream.spacings`."""
    has_fixes: bool
    has_fixed_heights: bool

    @classmethod
    def of(cls, settings: Settings, scope: Scope, listed: Mapping[str, KnownBeacon], held: Holdings) -> "Site":
        readings, spacings = held.readings(scope), np.transpose([held.streams[each].spacings for each in scope.robots])
        has_fixes = (bool((readings.rows["kind"] == kind).any()) for kind in (FIX_X, FIX_Z))
        listed = {each: own for each, own in listed.items() if each not in held.moved}
        odometers = np.array([len(each) > 0 for each in readings.odometry])
        return cls(settings, scope, listed, readings.typical_distance, odometers, spacings, *has_fixes)

    @property
    def robots(self) -> Sequence[str]:
        return self.scope.robots

    @property
    def ids(self) -> Sequence[str]:
        return self.scope.ids

    @property
    def is_anchored(self) -> bool:
        """Whether the survey or the fixes set all of the frame."""
        return self.has_fixes or self.is_surveyed.sum() + self.has_odometry > 2

    @property
    def is_held(self) -> bool:
        """Whether the survey is another node's map. That may hold these very readings, which must not count twice."""
        return bool(self.settings.input.map_topic)

    @property
    def has_odometry(self) -> bool:
        return bool(self.odometers.any())

    @property
    def width(self) -> int:
        """Of a control point."""
        return YAW + self.has_odometry

    @cached_property
    def own_settings(self) -> list[Settings]:
        return [self.settings.of_robot(robot) for robot in self.robots]

    def without_odometry(self) -> "Site":
        return replace(self, odometers=np.zeros_like(self.odometers))

    @cached_property
    def given(self) -> tuple[Array, Array]:
        """As `stated`, with the sigmas that the fit takes."""
        values, sigmas = self.stated
        return values, np.where(self.is_held, np.minimum(sigmas, EXACT), sigmas)

    @cached_property
    def stated(self) -> tuple[Array, Array]:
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
        means, sigmas = np.zeros((2, len(self.robots), len(Sensor)))
        for robot, settings in enumerate(self.own_settings):
            mean, sigma, z = means[robot], sigmas[robot], settings.sensor.z
            mean[Sensor.LEVEL] = z or _USUAL_HEIGHT * self.has_heights
            if self.has_heights or robot:
                sigma[Sensor.LEVEL] = _GIVEN_HEIGHT_SIGMA if z else self._level_sigma
            if self.odometers[robot] and self.has_floor and not (z or self.has_fixed_heights):
                mean[Sensor.LEVEL], sigma[Sensor.LEVEL] = (
                    _ON_THE_FLOOR * mean[Sensor.LEVEL],
                    _ON_THE_FLOOR * self._level_sigma,
                )
            if is_learned(settings.range.offset) or settings.range.estimate_offset:
                which, usual = (
                    (Sensor.TAG_OFFSET, _TAG_OFFSET_SIGMA) if robot else (Sensor.BEACON_OFFSET, _COMMON_OFFSET_SIGMA)
                )
                sigma[which], sigma[Sensor.PEER_OFFSET] = usual, _OWN_OFFSET_SIGMA
            for index, term in _ODOMETRY_TERMS.items():
                mean[index] = 0.0 if index is Sensor.LATENCY else term.given(settings)
                if self.odometers[robot] and term.is_learned(settings):
                    sigma[index] = term.slab_at(self.typical_distance)
                sigma[index] = max(sigma[index], term.spike)
        return means, np.where(sigmas, sigmas, EXACT)

    def usual_beacon(self, state: State) -> Array:
        """The prior mean of its four numbers, with the origin for a place."""
        return np.array([0.0, 0.0, state.level + _USUAL_RISE, state.scalars[0, Sensor.BEACON_OFFSET]])

    def first_noise(self, held: Readings) -> Noise:
        each, one = np.ones(len(self.robots)), np.ones(1)
        usual = max(_USUAL_SHARE * self.typical_distance, held.own_sigma() or 0.0) * each
        noise = {"prior": Errors.first(one, learns=False), "offset_spread": Errors.first(_OWN_OFFSET_SIGMA * one, 0.02)}
        noise |= {name: Errors.first(sigma * each, least) for name, (sigma, least) in _MOTION.items()}
        for number, kind in enumerate(KINDS):
            noise[kind.name] = Errors.first(usual, _LEAST_SIGMA, kind.blocked_signs, _USUAL_WILD)
            # A stated sigma may be too small, but is not taken to be too large.
            learns = [number not in (RANGE, DIFFERENCE) or is_learned(own.range.sigma) for own in self.own_settings]
            noise[f"stated {kind.name}"] = Errors.first(each, 1.0, kind.blocked_signs, _USUAL_WILD, learns)
        # Should these be good after all, their noise comes out as small as the others'.
        noise["shadowed range"] = Errors.first(_SHADOW_SIGMAS * usual, _LEAST_SIGMA, (1,), _USUAL_WILD)
        for name in _ODOMETRY_NOISES:
            given = [getattr(own.odometry, name) for own in self.own_settings]
            noise[name] = Errors.first(np.maximum(given, EXACT), EXACT, (), _USUAL_WILD, list(map(is_learned, given)))
        return noise

    @property
    def _level_sigma(self) -> float:
        """Among beacons that are far from z = 0, the zero is not the floor."""
        if not self.has_heights:
            return _OTHER_LEVEL_SIGMA
        heights = np.abs(self.given[0][:, 2])
        return 1e3 if self.has_fixed_heights else max(_HEIGHT_SIGMA, float(np.nanmin(heights)) / 2)
