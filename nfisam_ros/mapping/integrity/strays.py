"""Finding the ids that a bad link made up often enough for them to be mapped.

Silence alone is no sign, as a real beacon is silent while it is out of reach. So it counts only while the robot is
sure to be nearer to the beacon than it is to others that it hears.
"""

from collections import Counter
from dataclasses import dataclass, field

import numpy as np

from nfisam_ros.mapping.integrity.view import AttachedRange, View

_SURE_HEARINGS = 20
"""An id that is heard so often stays for good. A real beacon gets there in seconds."""
_ROUNDS_A_HEARING = 50
"""An id expires after so many rounds of silence within reach, for each time that it was heard."""
_SAME_PLACE = 0.05
"""Of a range. A beacon is within reach from so near to where it was heard, however far it was."""
_SAME_BEACON = 1.0
"""Metres. A garbled id brings another beacon's ranges, so if it is resolved at all it is as near to that."""


@dataclass
class Newcomer:
    """An id that is not listed, and has been heard only a few times."""

    hearings: int = 0
    place: complex = 0j
    distance: float = 0.0
    """Of the tag in the map, and of the range, when it was last heard."""
    silent_rounds: int = 0


@dataclass
class StrayMonitor:
    _newcomers: dict[str, Newcomer] = field(default_factory=dict)
    _established: set[str] = field(default_factory=set)
    _rounds: int = 0
    """Since the last look. Taking beacons off the map rewrites the tree, so they are gathered."""

    def check(self, view: View, fresh: list[AttachedRange]) -> list[str]:
        """Returns the ids that have expired. A range with no id speaks for all of its candidates."""
        known = self._established.union(view.listed)
        if not self._newcomers and all(known.issuperset(each.observation.beacon_ids) for each in fresh):
            return []
        places, answers = view.tags(fresh)[0].tolist(), [each for each in fresh if each.beacon_id in known]
        rounds = max(Counter(each.beacon_id for each in answers).values(), default=0)
        reach = _reach(view, answers) if self._newcomers and answers else 0.0
        for each in self._newcomers.values():
            if abs(places[-1] - each.place) <= max(reach - each.distance, _SAME_PLACE * each.distance):
                each.silent_rounds += rounds
        for attached, place in zip(fresh, places, strict=True):
            for beacon_id in (each for each in attached.observation.beacon_ids if each not in known):
                hearings = self._newcomers.pop(beacon_id, Newcomer()).hearings + 1
                if hearings < _SURE_HEARINGS:
                    self._newcomers[beacon_id] = Newcomer(hearings, place, attached.observation.distance)
                else:
                    self._established.add(beacon_id)
                    known.add(beacon_id)
        self._rounds += rounds
        if self._rounds < _ROUNDS_A_HEARING:
            return []
        self._rounds = 0
        overdue = [
            name for name, each in self._newcomers.items() if each.silent_rounds > _ROUNDS_A_HEARING * each.hearings
        ]
        expired = [each for each in overdue if not _has_own_place(view, each, known)]
        self._newcomers = {name: each for name, each in self._newcomers.items() if name not in expired}
        return expired


def _reach(view: View, answers: list[AttachedRange]) -> float:
    """How far the furthest beacon is that was heard. A range that reads long shows no reach, so the map decides."""
    return float(np.nan_to_num(view.residuals(answers).span).max())


def _has_own_place(view: View, beacon_id: str, others: set[str]) -> bool:
    place = view.place_of(beacon_id)[0]
    apart = (abs(view.place_of(each)[0] - place) for each in others if view.is_resolved(each))
    return view.is_resolved(beacon_id) and min(apart, default=np.inf) > _SAME_BEACON
