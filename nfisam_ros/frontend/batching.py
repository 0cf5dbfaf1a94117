"""Telling that a driver holds its ranges back, and stamps each batch when it arrives.

A camera or a laser gives one stamp to the ranges of many beacons too, but never to two ranges of the same one.
"""

from collections import deque
from dataclasses import dataclass, field
from statistics import median

from nfisam_ros.frontend.measurements import RangeReading

_SAME_BATCH = 0.005
"""Seconds. Messages that are stamped one by one as a buffer is emptied lie closer than this."""
_LEAST_PERIOD = 0.2
"""Seconds. Batches that come more often put a range no further off than any driver's latency does."""
_WINDOW, _TELLING_BATCHES = 16, 12
"""So many of the latest batches must hold a beacon twice. A link that stalls now and then gives far fewer."""
_MOST_LINKS = 100


@dataclass(frozen=True)
class Batch:
    period: float
    heard: frozenset[str]
    repeated: frozenset[str]


@dataclass
class Batching:
    period: float = 0.0
    """Seconds between batches. Zero unless the ranges come so."""
    _stamp: float = 0.0
    _distances: dict[str, float] = field(default_factory=dict)
    _repeated: set[str] = field(default_factory=set)
    _batches: deque[Batch] = field(default_factory=lambda: deque(maxlen=_WINDOW))

    def add(self, reading: RangeReading) -> None:
        if (silence := abs(reading.stamp - self._stamp)) > _SAME_BATCH and self._distances:
            self._end_batch(silence)
        self._stamp, link = reading.stamp, f"{reading.beacon_id}|{reading.tag}"
        if len(self._distances) < _MOST_LINKS:
            self._distances.setdefault(link, reading.distance)
        # The same distance again is only a message that was sent twice.
        if self._distances.get(link, reading.distance) != reading.distance:
            self._repeated.add(link)

    def _end_batch(self, period: float) -> None:
        repeated = self._repeated if period >= _LEAST_PERIOD else ()
        self._batches.append(Batch(period, frozenset(self._distances), frozenset(repeated)))
        self._distances, self._repeated = {}, set()
        telling = [batch for batch in self._batches if batch.repeated]
        if not telling:
            self.period = 0.0
        elif len(telling) >= _TELLING_BATCHES:
            heard, twice = (set().union(*own) for own in zip(*((b.heard, b.repeated) for b in telling), strict=True))
            # Two beacons with one id repeat only that one.
            if 2 * len(twice) > len(heard):
                self.period = median(batch.period for batch in telling)
