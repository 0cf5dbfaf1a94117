"""New ids wait here until they are heard again, so that one which a bad link made up costs nothing lasting."""

from collections.abc import Callable
from dataclasses import dataclass, field

import numpy as np

from nfisam_ros.frontend.backlog import Observation
from nfisam_ros.frontend.chain import Chain, UsedRange
from nfisam_ros.frontend.latents import given_mounting
from nfisam_ros.frontend.report import Report
from nfisam_ros.frontend.roster import KnownBeacon, beacon_variable
from nfisam_ros.frontend.tags import lever_at
from nfisam_ros.graph import se2
from nfisam_ros.graph.ranges import Range
from nfisam_ros.inference import MAX_BEACONS
from nfisam_ros.settings import Settings

_ROUNDS, _SECONDS = 3, 5.0
"""An id expires once the known beacons have answered so many times over, and its ring has been shown so long."""
_SURE_HEARINGS = 3
"""So many make an id real however far apart they are, as with a beacon that answers seldom."""
_TELLING_STRAYS = 5
"""So many ids have expired and not come back."""


@dataclass(frozen=True, eq=False)
class Candidate:
    first: Observation
    round: int


def ring_of(observation: Observation, chain: Chain, settings: Settings, sigma: float) -> UsedRange:
    """A new id's range on the newest pose, for showing. It is level, as the beacon has no variable for its height."""
    (pose, keyframe), (beacon_id,) = chain.ends[-1], observation.beacon_ids
    tag = se2.to_local(keyframe.pose, np.array(observation.tag))
    height = given_mounting(settings, KnownBeacon())[0]
    rise = (
        0.0
        if height is None or chain.altitude(pose)
        else height - lever_at(observation.at, observation.tag_place, settings, False)[2]
    )
    beacon, sigma = beacon_variable(beacon_id), observation.sigma or sigma
    factor = Range(pose, beacon, observation.distance, sigma, sensor_offset=tag, heights=rise)
    return UsedRange(observation.at.stamp, observation.arrival, observation.beacon_ids, factor)


@dataclass
class Probation:
    report: Report
    _waiting: dict[str, Candidate] = field(default_factory=dict)
    _hearings: dict[str, int] = field(default_factory=dict)
    """Of the latest ids that were not admitted."""
    _round: int = 0
    _answered: set[str] = field(default_factory=set)

    @property
    def observations(self) -> list[Observation]:
        """The one range of each id that waits, oldest first."""
        return [waiting.first for waiting in self._waiting.values()]

    def hear(self, observation: Observation, agrees: Callable[[Observation], bool]) -> list[Observation]:
        """Take a range with a new id. Returns the id's ranges if it has now earned its place."""
        (beacon_id,) = observation.beacon_ids
        hearings = self._hearings.pop(beacon_id, 0) + 1
        if beacon_id in self._waiting and (hearings >= _SURE_HEARINGS or agrees(self._waiting[beacon_id].first)):
            return [self._waiting.pop(beacon_id).first, observation]
        self._expire([beacon_id] if beacon_id in self._waiting else [])
        if hearings >= _SURE_HEARINGS:
            return [observation]
        self._hearings[beacon_id], self._waiting[beacon_id] = hearings, Candidate(observation, self._round)
        if len(self._hearings) > MAX_BEACONS:
            oldest = next(iter(self._hearings))
            del self._hearings[oldest]
            self._expire([oldest] if oldest in self._waiting else [])
        return []

    def release(self, is_vouched_for: Callable[[Observation], bool]) -> list[Observation]:
        """Admit the ids that a range with no id of its own speaks for."""
        chosen = [beacon_id for beacon_id, waiting in self._waiting.items() if is_vouched_for(waiting.first)]
        for beacon_id in chosen:
            del self._hearings[beacon_id]
        return [self._waiting.pop(beacon_id).first for beacon_id in chosen]

    def pass_time(self, observation: Observation) -> None:
        """Take note of a range to a known beacon."""
        if not self._answered.isdisjoint(observation.beacon_ids):
            self._round, self._answered = self._round + 1, set()
            self.expire_overdue(observation.at.stamp)
        self._answered.update(observation.beacon_ids)

    def expire_overdue(self, now: float) -> None:
        shown = {
            beacon_id: each for beacon_id, each in self._waiting.items() if abs(now - each.first.at.stamp) > _SECONDS
        }
        self._expire([beacon_id for beacon_id, each in shown.items() if each.round + _ROUNDS < self._round])

    def _expire(self, beacon_ids: list[str]) -> None:
        for beacon_id in beacon_ids:
            del self._waiting[beacon_id]
            self.report.drop("range_stray")
            if len(self._hearings) - len(self._waiting) >= _TELLING_STRAYS:
                self.report.warn_once(
                    "strays",
                    f"Several ids, such as {beacon_id!r}, were heard once and never again. They are left out of the "
                    "map. The link to the ranging device may be garbling them.",
                )
