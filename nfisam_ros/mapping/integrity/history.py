"""The latest ranges, and how well all ranges have fitted."""

from collections import deque
from dataclasses import dataclass, field
from itertools import takewhile

import numpy as np

from nfisam_ros.mapping.integrity.findings import Fit
from nfisam_ros.mapping.integrity.view import AttachedRange, View

KEPT_RANGES = 4000
STRETCH = 1.3
"""In typical ranges. Raw odometry holds its shape so far, and the bearings change enough to tell a scale."""
_LATEST_MISSES = 1000
_PLAIN_RANGES, _PLAIN_SHARE = 3000, 0.002
"""A site has next to no shadows if under this share of so many ranges has missed."""


@dataclass
class History:
    ranges: deque[AttachedRange] = field(default_factory=lambda: deque(maxlen=KEPT_RANGES))
    _checked: int = 0
    _miss_counts: dict[str, int] = field(default_factory=dict)
    _residuals: deque[float] = field(default_factory=lambda: deque(maxlen=_LATEST_MISSES))

    @property
    def fit(self) -> Fit:
        share = 1 - sum(self._miss_counts.values()) / max(self._checked, 1)
        return Fit(self._checked, share, float(np.median(self._residuals or [0.0])))

    def count(self, beacon_id: str, miss: float, residual: float | None) -> None:
        """Only a resolved beacon's range has a residual that means anything."""
        self._checked += 1
        if miss:
            self._miss_counts[beacon_id] = self._miss_counts.get(beacon_id, 0) + 1
        if residual is not None:
            self._residuals.append(abs(residual))

    def is_in_plain_sight(self, beacon_id: str) -> bool:
        """Whether the other beacons have shown that this site has next to no shadows."""
        others = sum(self._miss_counts.values()) - self._miss_counts.get(beacon_id, 0)
        return self._checked >= _PLAIN_RANGES and others < _PLAIN_SHARE * self._checked

    def keep_within_lag(self, view: View) -> None:
        lag, length = view.sensors.settings.solver.lag_poses, view.sensors.chain.length
        while lag and self.ranges and self.ranges[0].pose.number < length - lag:
            self.ranges.popleft()

    def ranges_of(self, beacon_id: str) -> list[AttachedRange]:
        return [each for each in self.ranges if each.beacon_id == beacon_id]

    def forget(self, beacon_id: str) -> None:
        self.ranges = deque((each for each in self.ranges if each.beacon_id != beacon_id), KEPT_RANGES)

    def latest_stretch(self, view: View, length: float = STRETCH) -> list[AttachedRange]:
        """In typical ranges. It has one range of each beacon from each place, so a standstill outvotes no drive."""
        start = self.ranges[-1].observation.at.metres - length * view.typical_distance
        latest = list(takewhile(lambda each: each.observation.at.metres > start, reversed(self.ranges)))[::-1]
        return list({(each.observation.beacon_ids, each.observation.at.metres): each for each in latest}.values())
