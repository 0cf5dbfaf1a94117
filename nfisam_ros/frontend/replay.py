"""Feeding a recording in the order that a live node would get it."""

from collections import deque
from collections.abc import Callable, Iterator, Sequence
from itertools import pairwise

from nfisam_ros.frontend.continuity import CLOCK_JUMP
from nfisam_ros.frontend.measurements import OdometryReading, RangeReading


def interleave(
    odometry: Sequence[OdometryReading], ranges: Sequence[RangeReading], reached: Callable[[], float]
) -> Iterator[list[OdometryReading | RangeReading]]:
    """Each odometry reading, and then the ranges that are due: by arrival if all have one, and else by stamp.

    `reached` gives the latest stamp that was believed, so that one wild stamp does not release every range.
    """
    by_arrival = all(reading.arrival is not None for readings in (odometry, ranges) for reading in readings)
    loops = any(later.stamp < earlier.stamp - CLOCK_JUMP for earlier, later in pairwise(odometry))

    def time_of(reading: OdometryReading | RangeReading) -> float:
        time = reading.arrival if by_arrival and reading.arrival is not None else reading.stamp
        return time if abs(time) < float("inf") else -float("inf")

    left = deque(ranges if loops and not by_arrival else sorted(ranges, key=time_of))

    def due(time: float) -> list[OdometryReading | RangeReading]:
        readings: list[OdometryReading | RangeReading] = []
        while left and time_of(left[0]) <= time:
            readings.append(left.popleft())
        return readings

    for reading in odometry:
        yield [*due(time_of(reading)), reading] if by_arrival else [reading]
        if not by_arrival:
            yield due(reached())
    yield list(left)
