"""Which ranges are worth a factor.

Readings from one spot may share their errors, so a beacon's range is used once each time the tag has moved a spacing.
The choice is made on arrival: a used range never waits for a later one.
"""

import math
from collections import deque
from collections.abc import Callable
from dataclasses import dataclass, field
from statistics import median

from nfisam_ros.frontend.averaging import Link, Point
from nfisam_ros.frontend.report import Report

_AGREEING_SIGMAS = 5.0
_MOST_ANONYMOUS = 16


@dataclass(frozen=True)
class Echo:
    """A distance, and where on the track the tag was."""

    tag: Point
    distance: float
    sigma: float

    def agrees_with(self, other: "Echo", stretch: float = 1.2) -> bool:
        """A range cannot change by more than the tag has moved."""
        reach = stretch * math.dist(self.tag, other.tag) + _AGREEING_SIGMAS * max(self.sigma, other.sigma)
        return abs(self.distance - other.distance) <= reach


@dataclass
class Heard:
    latest: list[Echo]
    used: Echo
    corrected: bool = False


@dataclass
class Thinning:
    report: Report
    _links: dict[Link, Heard] = field(default_factory=dict)
    _anonymous: dict[Point | None, list[Echo]] = field(default_factory=dict)
    _distances: deque[float] = field(default_factory=lambda: deque(maxlen=63))

    @property
    def typical_distance(self) -> float | None:
        return median(self._distances) if self._distances else None

    def forget(self, is_gone: Callable[[Link], bool]) -> None:
        self._links, self._anonymous = {link: own for link, own in self._links.items() if not is_gone(link)}, {}

    def note(self, distance: float) -> None:
        self._distances.append(distance)

    def wants(self, echo: Echo, link: Link, spacing: float, drop_spikes: bool) -> bool:
        if len(link[0]) > 1:
            cause = self._against_anonymous(echo, link, spacing)
        else:
            cause = self._against(echo, link, spacing, drop_spikes)
        if cause:
            self.report.drop(cause)
        return not cause

    def _against(self, echo: Echo, link: Link, spacing: float, drop_spikes: bool) -> str:
        heard = self._links.get(link)
        if heard is None:
            self._links[link] = Heard([echo], echo)
            return ""
        earlier, heard.latest = heard.latest, [heard.latest[-1], echo]
        if math.dist(echo.tag, heard.used.tag) < spacing:
            # Two readings that agree against the used one get one hearing, or a standing robot would keep an outlier.
            if heard.corrected or echo.agrees_with(heard.used) or not echo.agrees_with(earlier[-1]):
                return "range_thinned"
            heard.used, heard.corrected = echo, True
            return ""
        steady = len(earlier) == 2 and earlier[0].agrees_with(earlier[1])
        if drop_spikes and steady and not any(map(echo.agrees_with, earlier)):
            return "range_spike"
        heard.used, heard.corrected = echo, False
        return ""

    def _against_anonymous(self, echo: Echo, link: Link, spacing: float) -> str:
        """With no id, a reading repeats a used one if their distances are alike."""
        candidates, place = link
        near = [used for used in self._anonymous.get(place, []) if math.dist(echo.tag, used.tag) < spacing]
        self._anonymous[place] = near
        if len(near) >= min(len(candidates), _MOST_ANONYMOUS) or any(echo.agrees_with(used, 0.5) for used in near):
            return "range_thinned"
        near.append(echo)
        return ""
