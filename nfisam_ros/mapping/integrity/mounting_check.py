"""Whether the beacons' heights or offsets are wrong all together. Each alone would then look as if it had moved."""

from collections import defaultdict
from collections.abc import Sequence

import numpy as np

from nfisam_ros.graph.variables import Array
from nfisam_ros.mapping.integrity.findings import Diagnosis
from nfisam_ros.mapping.integrity.fits import Ranges, locate_beacon
from nfisam_ros.mapping.integrity.history import History
from nfisam_ros.mapping.integrity.view import MOST_RANGES, AttachedRange, View, evenly
from nfisam_ros.mapping.journal import Repair

_LEAST_RANGES, _LEAST_BEACONS = 20, 3
_CLEAR_SIGMAS = 1.0
"""A median residual beyond a reading's own noise is no chance, and shadows do not move it."""
_LEAST_WAY = 1.0
"""In typical ranges. Over less, a wrong pose would look the same."""
_WRONG_METRES = 1.0
"""A height that is off by less hardly changes a range."""
_CLEAR_GAIN = 0.15
"""Of a beacon's ranges, so many more must fit at another height."""
_MOST = 0.5


def common_change(view: View, history: History, since: int) -> Diagnosis | None:
    """Whether most beacons' ranges have changed from that serial on, and none of them says so of the pose."""
    late = [each for each in history.ranges if each.observation.at.serial >= since]
    early = _by_beacon(view, [each for each in history.ranges if each.observation.at.serial < since])
    if not late or late[-1].observation.at.metres - late[0].observation.at.metres < _LEAST_WAY * view.typical_distance:
        return None
    changes = []
    for beacon_id, own in _by_beacon(view, late).items():
        if beacon_id in early:
            before, after = (view.residuals(each).median for each in (early[beacon_id], own))
            changes.append((np.median(after) - np.median(before)) / _scatter(before))
    # A pose that is off makes some ranges longer and others shorter.
    alike = max(sum(change * sign > _CLEAR_SIGMAS for change in changes) for sign in (-1, 1))
    if alike < max(_LEAST_BEACONS, _MOST * len(changes)):
        return None
    text = (
        "The ranges to most beacons have changed together, as after a ride in a lift or a change in the radios' "
        "schedule. No beacon is taken to have moved. Their heights and offsets are learned anew, unless they are given."
    )
    return Diagnosis("", "common", text, Repair("remount", since))


def wrong_heights(view: View, history: History) -> str:
    """A warning, if most of the heights that were given fit the ranges far worse than others do."""
    gains = []
    for beacon_id, own in _by_beacon(view, history.latest_stretch(view, np.inf)).items():
        if view.sensors.given(beacon_id)[0] is not None:
            ranges = Ranges(*view.tags(own), view.distances(own), view.sigmas(own))
            given, residuals = view.place_of(beacon_id)[1], view.residuals(own).median
            level = float(np.median(ranges.heights))
            starts = given, level + view.typical_distance / 4, level - view.typical_distance / 4
            best = min(
                (locate_beacon(ranges, start) for start in starts), key=lambda each: _scatter(each.excess(ranges))
            )
            is_elsewhere = abs(best.height - given) > _WRONG_METRES
            gains.append(is_elsewhere and _scatter(best.excess(ranges)) < (1 - _CLEAR_GAIN) * _scatter(residuals))
    if sum(gains) < max(_LEAST_BEACONS, _MOST * len(gains)):
        return ""
    return (
        "The survey's heights do not fit the ranges, and the path may be wrong. They must count upwards, from the same "
        "level as the robot's z and sensor.z. Mend them, or leave them out to have them learned."
    )


def _by_beacon(view: View, ranges: Sequence[AttachedRange]) -> dict[str, list[AttachedRange]]:
    """Of the resolved beacons that have enough."""
    by_beacon = defaultdict(list)
    for each in ranges:
        by_beacon[each.beacon_id].append(each)
    enough = {each: own for each, own in by_beacon.items() if len(own) >= _LEAST_RANGES and view.is_resolved(each)}
    return {beacon_id: evenly(own, MOST_RANGES) for beacon_id, own in enough.items()}


def _scatter(residuals: Array) -> float:
    """A standard deviation that outliers do not change."""
    return float(1.48 * np.median(np.abs(residuals - np.median(residuals)))) + 1e-3
