"""Whether the beacons' heights or offsets are wrong all together. Each alone would then look as if it had moved."""

from collections import defaultdict
from collections.abc import Sequence

import numpy as np

from nfisam_ros.mapping.integrity.findings import Diagnosis
from nfisam_ros.mapping.integrity.fits import Ranges, locate_beacon, remount_beacon
from nfisam_ros.mapping.integrity.history import History
from nfisam_ros.mapping.integrity.view import MOST_RANGES, AttachedRange, View, evenly
from nfisam_ros.mapping.journal import Repair

_LEAST_RANGES, _LEAST_BEACONS = 20, 3
_LEAST_LATE = 6
_IN_SIGHT = 0.25
"""This quantile of a beacon's residuals stays where it is while walls make most of the ranges long."""
_CLEAR_SIGMAS = 2.0
"""A change so far beyond a reading's own noise is no chance."""
_LEAST_WAY = 1.0
"""In typical ranges. Over less, a wrong pose would look the same."""
_WRONG_METRES = 1.0
"""A height that is off by less hardly changes a range."""
_CLEAR_GAIN = 0.4
"""Of the cost of a beacon's ranges, so much must go at another height."""
_TELLING_SHARE = 0.3
"""Of the beacons. Only those that the robot passes closely show their heights."""
_MOST = 0.5


def common_change(view: View, history: History, onset: int, own: Diagnosis | None = None) -> Diagnosis | None:
    """What takes the place of one beacon's `own` diagnosis, if others have changed with it. That may be none yet."""
    since = own.repair.since if own and own.repair else onset
    alike, compared = _changed_alike(view, history, since)
    # A beacon that has only been remounted needs less company to speak for all.
    if alike < (2 if own and own.kind in ("short", "remounted") else max(_LEAST_BEACONS, _MOST * compared)):
        return own
    metres = [each.observation.at.metres for each in history.ranges if each.observation.at.serial >= since]
    if np.ptp(metres) < _LEAST_WAY * view.typical_distance:
        return None
    text = (
        "The ranges to several beacons have changed together, as after a ride in a lift or a change in the radios' "
        "schedule. No beacon is taken to have moved. Their heights and offsets are learned anew, unless they are given."
    )
    return Diagnosis("", "common", text, Repair("remount", since))


def _changed_alike(view: View, history: History, since: int) -> tuple[int, int]:
    """How many beacons' ranges have changed in the same sense from that serial on, and how many were compared.

    A pose that is off makes some ranges longer and others shorter.
    """
    late = _by_beacon(view, [each for each in history.ranges if each.observation.at.serial >= since], _LEAST_LATE)
    early = _by_beacon(view, [each for each in history.ranges if each.observation.at.serial < since])
    changes = []
    for beacon_id in late.keys() & early.keys():
        before, after = (np.quantile(view.residuals(own[beacon_id]).median, _IN_SIGHT) for own in (early, late))
        changes.append((after - before) / np.median(view.sigmas(late[beacon_id])))
    return max(sum(change * sign > _CLEAR_SIGMAS for change in changes) for sign in (-1, 1)), len(changes)


def wrong_heights(view: View, history: History) -> str:
    """A warning, if several of the heights that were given fit the ranges far worse than others do."""
    stretch = history.latest_stretch(view, np.inf)
    given = [own for each, own in _by_beacon(view, stretch).items() if view.sensors.given(each)[0] is not None]
    gains = [_is_at_another_height(view, own) for own in given]
    if sum(gains) < max(2, _TELLING_SHARE * len(gains)) and not (gains and _is_upside_down(view, stretch)):
        return ""
    return (
        "The survey's heights do not fit the ranges, and the path may be wrong. They must count upwards, from the same "
        "level as the robot's z and sensor.z. Mend them, or leave them out to have them learned."
    )


def _is_at_another_height(view: View, own: Sequence[AttachedRange]) -> bool:
    """Whether that explains a beacon's ranges far better, and about as well as another place in plan would."""
    ranges = Ranges(*view.tags(own), view.distances(own), view.sigmas(own))
    position, height = view.place_of(own[0].beacon_id)
    best = remount_beacon(ranges, position, height)
    cost = ranges.cost(best.excess(ranges))
    if abs(best.height - height) < _WRONG_METRES or cost > (1 - _CLEAR_GAIN) * ranges.cost(view.residuals(own).median):
        return False
    return bool(ranges.cost(locate_beacon(ranges, best.height).excess(ranges)) > (1 - _CLEAR_GAIN) * cost)


def _is_upside_down(view: View, ranges: Sequence[AttachedRange]) -> bool:
    """Among beacons whose heights count downwards, a path that sinks whenever odometry climbs fits every range."""
    read = np.array([each.observation.at.height for each in ranges])
    return bool(np.ptp(read) > _WRONG_METRES and np.cov(read, view.tags(ranges)[1])[0, 1] < -_MOST * read.var())


def _by_beacon(
    view: View, ranges: Sequence[AttachedRange], least: int = _LEAST_RANGES
) -> dict[str, list[AttachedRange]]:
    """Of the resolved beacons that have enough."""
    by_beacon = defaultdict(list)
    for each in ranges:
        by_beacon[each.beacon_id].append(each)
    enough = {each: own for each, own in by_beacon.items() if len(own) >= least and view.is_resolved(each)}
    return {beacon_id: evenly(own, MOST_RANGES) for beacon_id, own in enough.items()}
