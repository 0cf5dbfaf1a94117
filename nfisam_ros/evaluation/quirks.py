"""The errors that simulated sensors share with real ones, beyond a constant scale or offset.

They depend on the time, the place, the bearing or the readings before, so white noise is no model of them.
"""

import cmath
import math
from collections import deque
from collections.abc import Collection, Iterator
from dataclasses import dataclass, field, replace
from itertools import repeat

import numpy as np
from numpy.random import Generator

from nfisam_ros.frontend.measurements import RangeReading
from nfisam_ros.graph.variables import Array

QUIRKS = {
    "late": "ranges are stamped 0.2 to 0.4 s late",
    "backlog": "their latency grows by about 2 s in five minutes",
    "bursts": "they come once a second, with the stamp of their arrival",
    "lever": "the tag is 0.3 to 0.5 m off its place, and nobody says where it is",
    "antenna": "the tag reads 0.15 m long along one of its axes, and as much short across it",
    "patchy": "each beacon has a smooth error of 0.15 m that depends on the place",
    "exact": "odometry has a fiftieth of its noise, as a lidar's has",
    "wander": "the gyro's bias wanders",
    "tag_delays": "two tags take the ranges, each with an offset of its own",
    "smoothed": "the driver gives a moving average of each beacon's ranges",
}

_LATENCIES = 0.2, 0.4
"""Seconds, as over a serial line and a wireless link."""
_LATENCY_GROWTH, _FULL_BUFFER = 2 / 300, 3.0
"""Seconds a second, and the seconds at which the buffer can hold no more."""
_BATCH_SECONDS = 1.0
_LEVERS = 0.3, 0.5
"""Metres, from the axle to a mast at the robot's edge."""
_LOBE, _PATCH_SIGMA = 0.15, 0.15
"""Metres, as a UWB antenna's group delay and the reflections of a hall give."""
_PATCH_LENGTH, _PATCH_WAVES = 1.5, 24
"""The correlation length in metres, and enough plane waves for their sum to look like a Gaussian process."""
_EXACT_GAIN = 0.02
_BIAS_SIGMA, _BIAS_SECONDS = 0.004, 100.0
"""Radians a second and the correlation time, of a cheap gyro that warms and cools."""
_TAG_SIDES = {"left": 0.25, "right": -0.25}
"""Metres to the left."""
_TAG_OFFSETS = 0.1, 0.25
"""Metres. One tag reads so much long, and the other short."""
_NEWEST_SHARE = 1 / 8
"""Of the driver's average. It is that of a window of 15 readings."""


@dataclass(frozen=True, eq=False)
class Quirks:
    """Their true sizes. A quirk that a world does not have changes nothing."""

    latency: float
    latency_growth: float
    batch_seconds: float
    lever: complex
    """Ahead and to the left."""
    lobe: complex
    """Its length is the most that the antenna adds, and its angle twice the bearing at which it does."""
    waves: Array
    """For each beacon, the x and y of each wave vector and its phase. There are none unless the world is patchy."""
    odometry_gain: float
    bias_sigma: float
    tag_offsets: dict[str, float]
    """Each tag's distance less its reading. A lone tag has no name."""
    is_smoothed: bool

    @classmethod
    def drawn(cls, flaws: Collection[str], beacons: int, rng: Generator) -> "Quirks":
        """All sizes are drawn whether they are used or not, so that a quirk is the same in any mix."""
        latency, arm, offset = (rng.uniform(*limits) for limits in (_LATENCIES, _LEVERS, _TAG_OFFSETS))
        towards_tag, towards_lobe = np.exp(1j * rng.uniform(0, math.tau, 2)).tolist()
        vectors = rng.normal(0, 1 / _PATCH_LENGTH, (beacons, _PATCH_WAVES, 2))
        waves = np.dstack([vectors, rng.uniform(0, math.tau, (beacons, _PATCH_WAVES))])
        return cls(
            latency=latency if "late" in flaws else 0.0,
            latency_growth=_LATENCY_GROWTH if "backlog" in flaws else 0.0,
            batch_seconds=_BATCH_SECONDS if "bursts" in flaws else 0.0,
            lever=arm * towards_tag if "lever" in flaws else 0j,
            lobe=_LOBE * towards_lobe if "antenna" in flaws else 0j,
            waves=waves if "patchy" in flaws else waves[:, :0],
            odometry_gain=_EXACT_GAIN if "exact" in flaws else 1.0,
            bias_sigma=_BIAS_SIGMA if "wander" in flaws else 0.0,
            tag_offsets=dict(zip(_TAG_SIDES, (offset, -offset), strict=True)) if "tag_delays" in flaws else {"": 0.0},
            is_smoothed="smoothed" in flaws,
        )

    def tag_places(self, ahead: float, left: float, up: float) -> dict[str, tuple[float, float, float]]:
        """By name, where the tags truly are on a robot that is meant to have its tag here."""
        ahead, left = ahead + self.lever.real, left + self.lever.imag
        return {name: (ahead, left + _TAG_SIDES.get(name, 0.0), up) for name in self.tag_offsets}

    def excess(self, beacon: int, tag: str, place: Array, bearing: float) -> float:
        """The metres by which the tag always reads long from this place, with the beacon at this bearing."""
        metres = (self.lobe * cmath.rect(1, -2 * bearing)).real - self.tag_offsets[tag]
        if self.waves.size:
            phases = self.waves[beacon] @ (place[0], place[1], 1.0)
            metres += _PATCH_SIGMA * math.sqrt(2 / _PATCH_WAVES) * float(np.cos(phases).sum())
        return metres

    def delay(self, seconds: float) -> float:
        """Of the stamp of a range that is taken so long after the start."""
        delay = self.latency + min(self.latency_growth * seconds, _FULL_BUFFER)
        return delay + (-(seconds + delay) % self.batch_seconds if self.batch_seconds else 0.0)

    def gyro_biases(self, period: float, rng: Generator) -> Iterator[float]:
        """Radians a second at each reading, by an Ornstein-Uhlenbeck process."""
        if not self.bias_sigma:
            yield from repeat(0.0)
        kept, bias = math.exp(-period / _BIAS_SECONDS), rng.normal(0, self.bias_sigma)
        while True:
            yield bias
            bias = rng.normal(kept * bias, self.bias_sigma * math.sqrt(1 - kept**2))


@dataclass
class Driver:
    """Hands each range over once its stamp has come. What comes with a range is passed on with it."""

    quirks: Quirks
    start: float
    _waiting: deque[tuple[RangeReading, float]] = field(default_factory=deque)
    _averages: dict[tuple[str, str], float] = field(default_factory=dict)

    def take(self, reading: RangeReading, detour: float) -> None:
        if self.quirks.is_smoothed and reading.beacon_id:
            link = reading.beacon_id, reading.tag
            average = self._averages.get(link, reading.distance)
            self._averages[link] = average + _NEWEST_SHARE * (reading.distance - average)
            reading = replace(reading, distance=self._averages[link])
        if delay := self.quirks.delay(reading.stamp - self.start):
            # Rounding gives the ranges of a batch the very same stamp.
            reading = replace(reading, stamp=round(reading.stamp + delay, 6))
        self._waiting.append((reading, detour))

    def arrived(self, now: float) -> Iterator[tuple[RangeReading, float]]:
        while self._waiting and self._waiting[0][0].stamp <= now:
            yield self._waiting.popleft()
