"""Feeding a recording in the order that a live node would get it."""

import math
from collections import deque
from collections.abc import Callable, Iterator, Sequence
from contextlib import AbstractContextManager
from itertools import pairwise

from nfisam_ros.errors import InputError
from nfisam_ros.frontend.backlog import MOST_KEYFRAMES, MOST_RANGES
from nfisam_ros.frontend.continuity import CLOCK_JUMP
from nfisam_ros.frontend.input_checks import UNUSABLE
from nfisam_ros.frontend.intake import Intake
from nfisam_ros.frontend.measurements import OdometryReading, RangeReading

_STANDING_SECONDS = 1.0
"""An update is due this often while the robot stands, so that its ranges are checked."""


def feed(
    intake: Intake,
    lock: AbstractContextManager[object],
    odometry: Sequence[OdometryReading],
    ranges: Sequence[RangeReading],
    poses_per_update: int,
) -> Iterator[None]:
    """Yields whenever an update is due. A node would wait for usable input, but a recording without is refused."""

    def reached() -> float:
        return intake.now.stamp - intake.settings.range.time_offset if intake.now else -math.inf

    most_poses = min(poses_per_update, MOST_KEYFRAMES * 9 // 10)
    stood_with, quiet_since = (-1.0, 0.0), -math.inf
    for readings in interleave(odometry, ranges, reached):
        for reading in readings:
            with lock:
                if isinstance(reading, OdometryReading):
                    intake.add_odometry(reading)
                else:
                    intake.add_range(reading)
            if len(intake.backlog.ranges) >= MOST_RANGES * 9 // 10:
                yield
        for fault in filter(None, map(intake.report.faults.get, UNUSABLE)):
            raise InputError(fault)
        now, is_standing = intake.now, False
        if now and intake.selection.unchecked:
            if (now.metres, now.yaw_variance) != stood_with:
                stood_with, quiet_since = (now.metres, now.yaw_variance), now.stamp
            is_standing = now.stamp - quiet_since >= _STANDING_SECONDS
        is_first_stamp_confirmed = intake.report.counts.odometry > 2
        if (len(intake.backlog.keyframes) >= most_poses or is_standing) and is_first_stamp_confirmed:
            quiet_since = now.stamp if now else quiet_since
            yield


def why_no_estimate(intake: Intake) -> str:
    if intake.odometer is None:
        return "there is no usable odometry"
    heard, listed = (", ".join(ids) or "none" for ids in (intake.roster.heard, intake.roster.listed))
    return f"no range ties the robot to a surveyed beacon ({listed}); the ids in use are: {heard}"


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
        before = reached()
        yield [*due(time_of(reading)), reading] if by_arrival else [reading]
        if not by_arrival:
            # The ranges that are left from before a clock was set back would hold up all that follow them.
            has_gone_back, stale = reached() < before - CLOCK_JUMP, list[OdometryReading | RangeReading]()
            while has_gone_back and left and time_of(left[0]) >= before:
                stale.append(left.popleft())
            yield [*stale, *due(reached())]
    yield list(left)
