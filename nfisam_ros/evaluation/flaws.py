"""The systematic errors of simulated sensors, in the terms of the settings that would correct them."""

from collections.abc import Collection
from dataclasses import dataclass
from functools import lru_cache

import numpy as np
from numpy.random import Generator

from nfisam_ros.evaluation.quirks import QUIRKS
from nfisam_ros.graph.variables import Array

STEADY_FLAWS = {
    "wheels": "odometry reads 3 to 6 % long or short, and pulls to one side",
    "gyro": "the heading drifts in time, also while the robot stands",
    "delays": "each beacon's ranges have an offset of their own",
    "heights": "beacons hang 1.5 to 5 m above the tag",
    "walls": "from a fifth of the floor, a beacon reads 0.5 to 3 m long",
    "noisy": "ranges are eight times as noisy",
    "slippery": "odometry is five times as noisy",
}
FLAWS = STEADY_FLAWS | QUIRKS
SHADOWED_SHARE = 0.2

_NOISY, _SLIPPERY = 8.0, 5.0
_DRIFT_SIZES = (0.03, 0.01, 0.003), (0.06, 0.02, 0.006)
"""The least and the most: of the scale's error, of radians a metre and of radians a second. They are those of worn or
unequal wheels, and of a cheap gyro."""
_LARGEST_OFFSET = 0.5
"""Metres, as from the antenna delay of an uncalibrated UWB radio."""
_HEIGHTS = 1.5, 5.0
"""Metres, from a shelf to a hall's ceiling."""
_DETOURS = 0.5, 3.0
"""Metres that the way round a wall adds."""
_SHADOW_SIDE = 4.0
"""Metres. The floor is cut into squares of a room's size, and each is in a beacon's shadow or not."""


@dataclass(frozen=True, eq=False)
class SensorErrors:
    """The true sizes of a world's flaws. A flaw that it does not have changes nothing."""

    scale: float
    """Distance travelled = scale * distance read."""
    turn_per_metre: float
    turn_per_second: float
    offsets: Array
    """Each beacon's distance less its reading."""
    heights: Array
    """Of each beacon, above the tag of a robot on the floor."""
    shadow_seed: int | None
    """None if there are no walls."""
    range_gain: float
    odometry_gain: float
    """The noises are so many times the world's own."""

    @classmethod
    def drawn(cls, flaws: Collection[str], beacons: int, rng: Generator) -> "SensorErrors":
        """All sizes are drawn whether they are used or not, so that a flaw is the same in any mix."""
        stretch, pull, drift = (rng.uniform(*_DRIFT_SIZES) * rng.choice([-1, 1], 3)).tolist()
        offsets, heights = rng.uniform(-_LARGEST_OFFSET, _LARGEST_OFFSET, beacons), rng.uniform(*_HEIGHTS, beacons)
        return cls(
            scale=1 + stretch if "wheels" in flaws else 1.0,
            turn_per_metre=pull if "wheels" in flaws else 0.0,
            turn_per_second=drift if "gyro" in flaws else 0.0,
            offsets=offsets if "delays" in flaws else np.zeros(beacons),
            heights=heights if "heights" in flaws else np.zeros(beacons),
            shadow_seed=int(rng.integers(2**32)) if "walls" in flaws else None,
            range_gain=_NOISY if "noisy" in flaws else 1.0,
            odometry_gain=_SLIPPERY if "slippery" in flaws else 1.0,
        )

    def misread(self, motion: tuple[float, float, float], seconds: float) -> tuple[float, float, float]:
        """What odometry makes of a short motion forwards, sideways and in yaw."""
        forward, sideways, turn = motion[0] / self.scale, motion[1] / self.scale, motion[2]
        return forward, sideways, turn + self.turn_per_metre * forward + self.turn_per_second * seconds

    def detour(self, beacon: int, place: Array) -> float:
        """The metres by which the beacon always reads long from this place."""
        if self.shadow_seed is None:
            return 0.0
        # A route along the squares' edges would flicker between them.
        column, row = (round(along / _SHADOW_SIDE + 0.2) % 2**32 for along in place[:2].tolist())
        return _detour(self.shadow_seed, beacon, column, row)


@lru_cache(maxsize=256)
def _detour(*square: int) -> float:
    rng = np.random.default_rng(square)
    return float(rng.uniform(*_DETOURS)) if rng.random() < SHADOWED_SHARE else 0.0
