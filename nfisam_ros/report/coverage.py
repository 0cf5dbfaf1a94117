"""The accuracy to expect across the floor, and where one more beacon would help most.

A place is taken to be fixed from one range to each beacon in reach. Its covariance is then the inverse of the sum of
u uᵀ / σ² over their directions u, as in a satellite receiver's dilution of precision.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from nfisam_ros.graph.variables import Array

POOR_SIGMAS = 5.0
"""An error of so many times a range's is as bad as no fix."""
RANGES_FOR_REACH = 2000
"""In the node, so many of a robot's latest tell how far beacons are heard."""
_CELLS, _CANDIDATES = 80, 16
"""Along the longer side."""
_MARGIN = 0.05
_REACH_QUANTILE, _REACH_MARGIN = 0.98, 1.1
_LEAST_HEARD = 3
"""Two beacons leave a mirror image."""


class Suggestion(NamedTuple):
    x: float
    y: float
    before: float
    after: float
    """The mean error over the floor, in metres."""


@dataclass(frozen=True, eq=False)
class Coverage:
    beacons: Array
    """A row for each that has one place: x, y, its height above the tag, and the standard deviation of its x or y."""
    path: Array
    """With the beacons, it spans the floor."""
    sigma: float
    """Of a range."""
    reach: float

    @cached_property
    def axes(self) -> tuple[Array, Array]:
        """The x and the y of the middles of square cells."""
        places = np.vstack([self.beacons[:, :2], self.path[:, :2]])
        size = max(float(np.ptp(places, axis=0).max()), 1.0)
        first, last = places.min(0) - _MARGIN * size, places.max(0) + _MARGIN * size
        x, y = (np.arange(low, high, (last - first).max() / _CELLS) for low, high in zip(first, last, strict=True))
        return x, y

    @property
    def errors(self) -> Array:
        """At each cell, shape (y, x)."""
        return self.errors_at(self._cells).reshape(len(self.axes[1]), -1)

    def errors_at(self, places: Array) -> Array:
        """The RMS error in plan, in metres. It is infinite where too few beacons are in reach."""
        return _errors(sum((self._information(places, each) for each in self.beacons), np.zeros((4, len(places)))))

    def suggestion(self) -> Suggestion:
        cells, poor = self._cells, POOR_SIGMAS * self.sigma
        known = sum((self._information(cells, each) for each in self.beacons), np.zeros((4, len(cells))))
        step, like = _CELLS // _CANDIDATES, np.median(self.beacons[:, 2:], 0)
        places = [(x, y) for x in self.axes[0][::step].tolist() for y in self.axes[1][::step].tolist()]
        means = [_errors(known + self._information(cells, np.append(at, like))).clip(max=poor).mean() for at in places]
        return Suggestion(
            *places[int(np.argmin(means))], float(_errors(known).clip(max=poor).mean()), float(min(means))
        )

    @cached_property
    def _cells(self) -> Array:
        return np.stack(np.meshgrid(*self.axes), -1).reshape(-1, 2)

    def _information(self, places: Array, beacon: Array) -> Array:
        """Rows of its xx, xy and yy, and of whether the beacon is heard."""
        x, y = (beacon[:2] - places).T
        squares = x * x + y * y + beacon[2] ** 2 + 1e-9
        is_heard = squares < self.reach**2
        weights = is_heard / squares / (self.sigma**2 + beacon[3] ** 2)
        return np.array([x * x * weights, x * y * weights, y * y * weights, is_heard])


def reach_of(distances: Array) -> float:
    """Beacons are taken to be heard a little further than nearly all ranges have been."""
    return _REACH_MARGIN * float(np.quantile(distances, _REACH_QUANTILE))


def _errors(information: Array) -> Array:
    xx, xy, yy, heard = information
    return np.where(heard >= _LEAST_HEARD, np.sqrt((xx + yy) / (xx * yy - xy * xy).clip(1e-12)), np.inf)
