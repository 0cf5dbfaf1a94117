"""Telling that the ranges or the survey are not in metres, by bounds that geometry sets."""

import math
from collections import deque
from collections.abc import Mapping
from dataclasses import dataclass, field

from nfisam_ros.frontend.roster import KnownBeacon
from nfisam_ros.frontend.thinning import Echo

_GROSS_FACTOR = 5.0
"""No error of a range or of an entry comes near this. Feet are below it, and inches and centimetres above."""
_LEAST_PAIRS, _LEAST_BEACONS = 10, 3
"""One wrong entry is too far from all the others, so it takes three that are all too far from each other."""
_MOUNTING_METRES = 2.0
"""Unknown heights and offsets may make two ranges from one place differ by so much."""
_PAIRS, _CLEARING_PAIRS = 40, 2000
"""Half of the first show a survey to be too small. It takes many to clear it, since in mid-site ranges are alike."""
_LEAST_CHANGES, _CHANGES, _TELLING_SHARE = 12, 200, 0.75
"""A unit holds from the first reading on, so it shows in most of them. A spell of reflections does not."""
_LEAST_MOTION = 0.1
"""Metres. Over less, the change of a range is its noise."""
_SHORTEST_CENTIMETRES, _SHORTEST_MILLIMETRES = 50, 500
"""Half a metre. A smaller number is no range in these units."""
_MOST_BEACONS = 100


@dataclass
class RangeUnit:
    """A range cannot change faster than the tag moves, and one in metres is seldom a large whole number."""

    _latest: dict[str, Echo] = field(default_factory=dict)
    _signs: deque[bool] = field(default_factory=lambda: deque(maxlen=_CHANGES))

    def add(self, beacon_id: str, echo: Echo) -> bool:
        """Returns whether this range shows the unit to be smaller than a metre."""
        earlier = self._latest[beacon_id] = self._latest.pop(beacon_id, echo)
        if len(self._latest) > _MOST_BEACONS:
            del self._latest[next(iter(self._latest))]
        is_whole = echo.distance > _SHORTEST_MILLIMETRES and float(echo.distance).is_integer()
        # The ranges of a robot that is being carried change too, while its odometry stands still.
        if not is_whole and math.dist(echo.tag, earlier.tag) < _LEAST_MOTION:
            return False
        self._latest[beacon_id] = echo
        is_too_fast = echo.distance > _SHORTEST_CENTIMETRES and not echo.agrees_with(earlier, _GROSS_FACTOR)
        self._signs.append(is_sign := is_whole or is_too_fast)
        return is_sign and sum(self._signs) >= _TELLING_SHARE * max(len(self._signs), _LEAST_CHANGES)


@dataclass
class SurveyUnits:
    """Two beacons are no further apart than their ranges and the tag's way between the two readings together."""

    is_cleared: bool = False
    _last: tuple[str, Echo] | None = None
    _beacons: set[str] = field(default_factory=set)
    _factors: deque[float] = field(default_factory=lambda: deque(maxlen=_LEAST_PAIRS))

    def add(self, beacon_id: str, echo: Echo, listed: Mapping[str, KnownBeacon]) -> float:
        """Returns the least factor by which the survey is too large, or zero while that is not shown."""
        if self.is_cleared:
            return 0.0
        if place := listed.get(beacon_id, KnownBeacon()).position:
            (other_id, other), self._last = self._last or (beacon_id, echo), (beacon_id, echo)
            if other_id != beacon_id:
                reach = echo.distance + other.distance + math.dist(echo.tag, other.tag) + echo.sigma
                reach += listed[beacon_id].sigma + listed[other_id].sigma
                self._factors.append(math.dist(place, listed[other_id].position or place) / max(reach, 1e-9))
                self._beacons |= {beacon_id, other_id}
                self.is_cleared = self._factors[-1] < _GROSS_FACTOR
        if self.is_cleared or len(self._factors) < _LEAST_PAIRS:
            return 0.0
        surveyed = sum(known.position is not None for known in listed.values())
        return max(self._factors) if len(self._beacons) >= min(_LEAST_BEACONS, surveyed) else 0.0


@dataclass
class SmallSurvey:
    """The ranges from one place to two beacons differ by no more than the beacons are apart."""

    _last: tuple[str, Echo] | None = None
    _width: float | None = None
    """Of the whole survey, in plan."""
    _are_beyond: deque[bool] = field(default_factory=lambda: deque(maxlen=_PAIRS))
    _pairs_to_clear: int = 0

    @property
    def is_shown(self) -> bool:
        return self._pairs_to_clear > 0

    def add(self, beacon_id: str, echo: Echo, listed: Mapping[str, KnownBeacon]) -> None:
        if not (known := listed.get(beacon_id, KnownBeacon())).position:
            return
        (other_id, other), self._last = self._last or (beacon_id, echo), (beacon_id, echo)
        if other_id == beacon_id or other_id not in listed:
            return
        if self._width is None:
            axes = zip(*(each.position for each in listed.values() if each.position), strict=True)
            self._width = math.hypot(*(max(axis) - min(axis) for axis in axes))
        second = listed[other_id]
        mounting = abs((known.height or 0.0) - (second.height or 0.0)) + _MOUNTING_METRES
        mounting += abs((known.offset or 0.0) - (second.offset or 0.0))
        apart = _GROSS_FACTOR * (self._width + known.sigma + second.sigma + echo.sigma) + mounting
        self._are_beyond.append(abs(echo.distance - other.distance) > apart + math.dist(echo.tag, other.tag))
        is_usual = sum(self._are_beyond) >= max(_LEAST_PAIRS, len(self._are_beyond) / 2)
        self._pairs_to_clear = _CLEARING_PAIRS if is_usual else max(self._pairs_to_clear - 1, 0)
