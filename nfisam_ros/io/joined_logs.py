"""Several recordings of one site as one log, in which each recording's robots are robots of their own."""

from collections import Counter
from collections.abc import Mapping
from dataclasses import replace

from nfisam_ros.frontend.measurements import BeaconRangeReading
from nfisam_ros.io.logs import Log

_PAUSE = 10.0
"""Seconds that are put between recordings whose clocks each began anew."""


def joined_logs(logs: Mapping[str, Log]) -> Log:
    """By the recordings' names, which a robot with no name takes. One that is in several is called ROBOT@RECORDING.

    Recordings whose stamps overlap count as made one after the other, unless their robots range each other.
    """
    counts, whole, end = (
        Counter(robot for name, log in logs.items() for robot in log.robots or [name]),
        Log([], []),
        -float("inf"),
    )
    names = {robot for name, log in logs.items() for robot in log.robots or [name]}
    meet = any(
        each.beacon_id in names - set(log.robots or [name])
        for name, log in logs.items()
        for own in (log, *log.robots.values())
        for each in own.ranges
    )
    spans = {name: _span(log) for name, log in logs.items()}
    # Clocks that count from a start of their own say nothing of the order, so the one that is given holds.
    overlap = any(a != b and spans[a][0] <= spans[b][0] <= spans[a][1] for a in logs for b in logs)
    for name, log in logs.items():
        first, last = spans[name]
        shift = max(end + _PAUSE - first, 0.0) if overlap and not meet else 0.0
        renamed, end = {robot: f"{robot}@{name}" for robot in log.robots if counts[robot] > 1}, last + shift
        for robot, own in (log.robots or {name: log}).items():
            ranges = [replace(r, beacon_id=renamed[r.beacon_id]) if r.beacon_id in renamed else r for r in own.ranges]
            whole.robots[renamed.get(robot, robot)] = replace(own, ranges=ranges, shift=shift)
        whole.beacons |= log.beacons
        whole.dropped = dict(Counter(whole.dropped) + Counter(log.dropped))
        whole.warnings, whole.topics = whole.warnings + log.warnings, list(dict.fromkeys(whole.topics + log.topics))
    return replace(whole, robots=dict(sorted(whole.robots.items())))


def _span(log: Log) -> tuple[float, float]:
    stamps = [each.stamp for each in log.readings_by_robot()[1] if not isinstance(each, BeaconRangeReading)]
    return min(stamps, default=0.0), max(stamps, default=0.0)
