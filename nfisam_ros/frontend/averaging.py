"""Folding the readings that thinning passes over into the next one that it uses."""

import math
from collections import deque
from collections.abc import Callable
from dataclasses import dataclass, field
from statistics import median

import numpy as np

from nfisam_ros.frontend.track import Waypoint
from nfisam_ros.graph.tag import TagMotion
from nfisam_ros.graph.variables import Array

Point = tuple[float, float, float]
Link = tuple[tuple[str, ...], Point | None]
"""The two ends of a range: its beacons' ids and its tag's place. Each link is averaged and thinned apart."""

_MOST_READINGS = 64
"""More than these from one stretch would average out no more than the errors that they share."""
_LONGEST_RUN = 1.5
"""In spacings. Odometry must hold the readings of one average together."""
_KINKS_KEPT, _LEAST_KINKS = 1023, 15
_MEDIAN_SQUARE = 0.455
"""Of a standard normal."""
_BREAK_SIGMAS = 3.3
"""One clean reading in a thousand makes so sharp a kink, which only shortens an average."""


@dataclass(frozen=True, eq=False)
class Sample:
    at: Waypoint
    tag: Point
    distance: float
    motion: TagMotion | None = None


@dataclass(frozen=True, eq=False)
class Average:
    distance: float
    """From the mean of the tag's places."""
    count: int
    shift: Array
    """From the newest of those places to their mean."""
    middle: Waypoint
    motion: TagMotion | None


@dataclass
class LinkSamples:
    """One link's latest readings, of which the last `waiting` are in no average yet and have no kink between them."""

    samples: deque[Sample] = field(default_factory=lambda: deque(maxlen=_MOST_READINGS))
    waiting: int = 0


@dataclass
class Averaging:
    """A smooth path gives smooth ranges, so how far a reading lies off its neighbours' line is its own error alone."""

    white_variance: float = 0.0
    """Of one reading. It is zero until enough readings have come close together."""
    _runs: dict[Link, LinkSamples] = field(default_factory=dict)
    _squared_kinks: deque[float] = field(default_factory=lambda: deque(maxlen=_KINKS_KEPT))

    def forget(self, is_gone: Callable[[Link], bool]) -> None:
        self._runs = {link: run for link, run in self._runs.items() if not is_gone(link)}

    def add(self, link: Link, sample: Sample, spacing: float) -> None:
        run = self._runs.setdefault(link, LinkSamples())
        run.samples.append(sample)
        run.waiting += 1
        while len(run.samples) > max(run.waiting, 3):  # A kink takes three, and a checkpoint should hold no more.
            run.samples.popleft()
        if len(run.samples) < 3 or math.dist(run.samples[-3].tag, sample.tag) > _LONGEST_RUN * spacing:
            run.waiting = 1
            return
        square = _squared_kink(run.samples[-3], run.samples[-2], sample)
        self._squared_kinks.append(square)
        if square > _BREAK_SIGMAS**2 * self.white_variance:
            run.waiting = 1

    def take(self, link: Link, spacing: float) -> Average:
        """Average the waiting readings, the newest of which is to be used."""
        if len(self._squared_kinks) >= _LEAST_KINKS:
            self.white_variance = median(self._squared_kinks) / _MEDIAN_SQUARE
        run = self._runs[link]
        newest = run.samples[-1]
        samples = [
            each
            for each in list(run.samples)[-run.waiting :]
            if math.dist(each.tag, newest.tag) <= _LONGEST_RUN * spacing
        ]
        run.waiting = 0
        if len(samples) == 1:
            return Average(newest.distance, 1, np.zeros(3), newest.at, newest.motion)
        # The mean squared distance is that from the mean place, plus the spread of the places and of the noise.
        shifts, distances = (
            np.subtract([each.tag for each in samples], newest.tag),
            np.array([each.distance for each in samples]),
        )
        square = (
            distances @ distances / len(samples) - shifts.var(0).sum() - self.white_variance * (1 - 1 / len(samples))
        )
        distance = math.copysign(math.sqrt(max(square, 0.0)), distances.mean())
        motion = TagMotion.mean_of([each.motion for each in samples if each.motion]) if newest.motion else None
        return Average(distance, len(samples), shifts.mean(0), samples[len(samples) // 2].at, motion)


def _squared_kink(first: Sample, middle: Sample, last: Sample) -> float:
    """How far the middle reading is from what the others predict on a straight path, scaled to one reading's error."""
    before, after = math.dist(first.tag, middle.tag), math.dist(middle.tag, last.tag)
    share = (before + 1e-9) / (before + after + 2e-9)
    square = (1 - share) * first.distance**2 + share * last.distance**2 - before * after
    return (abs(middle.distance) - math.sqrt(max(square, 0.0))) ** 2 / (1 + share**2 + (1 - share) ** 2)
