"""Telling that odometry has never moved, although the robot goes about."""

import math
from dataclasses import dataclass, field

import numpy as np

from nfisam_ros.frontend.measurements import OdometryReading
from nfisam_ros.graph.variables import Array

_JITTER = 0.1
"""Metres. Neither odometry nor a range has moved if it changes by less."""
_SPACING, _BLOCK = 1.0, 9
"""Seconds and readings. A beacon's ranges are judged in blocks, by the medians of their thirds."""
_LONGEST_CARRY = 30.0
"""Seconds. A robot may be carried to its start for so long, and its odometry is right to stand still."""
_MOST_BEACONS = 32


@dataclass
class Standstill:
    has_moved: bool = False
    _first: tuple[float, ...] = ()
    _blocks: dict[str, list[tuple[float, float]]] = field(default_factory=dict)
    """Stamps and distances, of the beacons that were heard last."""
    _seconds: float = 0.0
    """For which ranges have changed, less those for which they have not, as a mean over the beacons."""

    @property
    def is_false(self) -> bool:
        return not self.has_moved and self._seconds > _LONGEST_CARRY

    def add_odometry(self, reading: OdometryReading) -> None:
        if not self.has_moved:
            place = (*reading.pose[:2].tolist(), reading.height)
            self._first = self._first or place
            if math.dist(place, self._first) > _JITTER:
                self.has_moved, self._blocks = True, {}

    def add_range(self, beacon_id: str, stamp: float, distance: float) -> None:
        if self.has_moved:
            return
        block = self._blocks[beacon_id] = self._blocks.pop(beacon_id, [])
        if not block or abs(stamp - block[-1][0]) >= _SPACING:
            block.append((stamp, distance))
        if len(block) == _BLOCK:
            stamps, distances = np.transpose(block)
            heard = sum(own[-1][0] >= stamps[0] for own in self._blocks.values())
            # A lone beacon may as well be the one that moves.
            sign = 1 if heard > 1 and _keeps_changing(distances) else -1
            self._seconds = max(self._seconds + sign * np.ptp(stamps) / max(heard, 1), 0.0)
            del block[:-1]
        if len(self._blocks) > _MOST_BEACONS:
            del self._blocks[next(iter(self._blocks))]


def _keeps_changing(distances: Array) -> bool:
    """Something that enters the line of sight makes one step, and motion two. Noise seldom makes two so large."""
    steps = np.diff(np.median(distances.reshape(3, -1), axis=1))
    return bool(np.abs(steps).min() > max(_JITTER, np.median(np.abs(np.diff(distances, 2)))))
