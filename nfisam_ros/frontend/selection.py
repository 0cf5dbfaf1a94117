"""Which of the placed ranges reach the solver: past probation and the exclusions, averaged and thinned."""

import math
from collections import deque
from collections.abc import Iterator
from dataclasses import dataclass, field, replace

from nfisam_ros.frontend.averaging import Averaging, Sample
from nfisam_ros.frontend.backlog import Observation, PlacedRange
from nfisam_ros.frontend.input_checks import UNUSABLE, InputChecks
from nfisam_ros.frontend.noise import Noise
from nfisam_ros.frontend.probation import Probation
from nfisam_ros.frontend.report import Report
from nfisam_ros.frontend.roster import Roster
from nfisam_ros.frontend.thinning import Echo, Thinning
from nfisam_ros.settings import Settings

_MOST_UNCHECKED = 4000
_KEYFRAME_SHARE = 0.12
"""Of the typical range: over such a distance the beacons' bearings change enough to be news."""
_KEYFRAME_LIMITS = 0.2, 10.0


@dataclass
class Selection:
    report: Report
    roster: Roster
    checks: InputChecks
    probation: Probation
    thinning: Thinning
    averaging: Averaging = field(default_factory=Averaging)
    unchecked: deque[Observation] = field(default_factory=lambda: deque(maxlen=_MOST_UNCHECKED))
    """Every range to a known beacon, also those that thinning leaves out, until its fit has been checked."""
    noise: Noise = field(default_factory=Noise)
    silenced: frozenset[str] = frozenset()
    """These beacons' ranges go on only to be set aside, so they have no say in how noisy a reading is."""
    prone_to_freeze: dict[str, float] = field(default_factory=dict)
    """These have been seen to repeat a stale reading. Each has its latest, and a repeat of that is not used."""

    def add(self, observation: Observation, has_new_id: bool, settings: Settings) -> Iterator[PlacedRange]:
        self.thinning.note(observation.distance)
        for each in self._past_probation(observation, has_new_id, settings):
            if beacon_ids := self.roster.targets_of(each.beacon_ids, self.report):
                # An earlier range was shown as a ring when it came, so its wait is no latency.
                each = replace(each, beacon_ids=beacon_ids, arrival=each.arrival if each is observation else None)
                yield from filter(None, [self._select(each, settings)])

    def keyframe_distance(self, settings: Settings) -> float:
        (shortest, longest), typical = _KEYFRAME_LIMITS, self.thinning.typical_distance
        automatic = 1.0 if typical is None else min(max(_KEYFRAME_SHARE * typical, shortest), longest)
        return settings.keyframe.distance or automatic

    def range_sigma(self, settings: Settings) -> float:
        return self.noise.reading_sigma(settings, self.thinning.typical_distance or 0.0)

    def forget_positions(self) -> None:
        for memory in (self.thinning, self.averaging):
            memory.forget(lambda _: True)

    def forget_beacon(self, beacon_id: str) -> None:
        self.roster.remove(beacon_id, self.report)
        self.prone_to_freeze.pop(beacon_id, None)
        for memory in (self.thinning, self.averaging):
            memory.forget(lambda link: beacon_id in link[0])

    def _past_probation(self, observation: Observation, has_new_id: bool, settings: Settings) -> list[Observation]:
        """The ranges that may go on: none, or this one after the first of each id that it confirms."""
        named = observation.beacon_ids

        def agrees(first: Observation) -> bool:
            return self._echo(observation, settings).agrees_with(self._echo(first, settings))

        def is_vouched_for(first: Observation) -> bool:
            return first.beacon_ids[0] in named if named else agrees(first)

        if has_new_id:
            return self.probation.hear(observation, agrees)
        return [*self.probation.release(is_vouched_for), observation]

    def _select(self, each: Observation, settings: Settings) -> PlacedRange | None:
        echo, link, is_named = self._echo(each, settings), (each.beacon_ids, each.tag_place), len(each.beacon_ids) == 1
        self.probation.pass_time(each)
        self.unchecked.append(each)
        if is_named:
            self.checks.add_placed(each.beacon_ids[0], each.at.stamp, echo, self.roster.listed)
        if cause := self._exclusion(each):
            self.report.drop(cause)
            return None
        spacing = settings.range.spacing or self.keyframe_distance(settings)
        if may_average := is_named and not each.gap_sigma and each.beacon_ids[0] not in self.silenced:
            self.averaging.add(link, Sample(each.at, each.tag, each.distance, each.motion), spacing)
        if not self.thinning.wants(echo, link, spacing, drop_spikes=settings.range.outlier_probability > 0):
            return None
        typical = self.thinning.typical_distance or each.distance
        reading = each.at, each.beacon_ids, each.distance, each.sigma, typical, each.arrival, each.gap_sigma
        placed = PlacedRange(*reading, tag_place=each.tag_place, motion=each.motion, tag_name=each.tag_name)
        if may_average:
            placed = replace(placed, **vars(self.averaging.take(link, spacing)))
            self.report.counts.ranges_averaged += placed.count - 1
        return placed

    def _exclusion(self, observation: Observation) -> str:
        """Why the range is dropped. Empty if it is not."""
        if any(kind in self.report.faults for kind in UNUSABLE):
            return "range_unusable"
        beacon_id, *others = observation.beacon_ids
        if others or beacon_id not in self.prone_to_freeze:
            return ""
        before, self.prone_to_freeze[beacon_id] = self.prone_to_freeze[beacon_id], observation.distance
        return "range_frozen" if observation.distance == before else ""

    def _echo(self, observation: Observation, settings: Settings) -> Echo:
        sigma = math.hypot(observation.sigma or self.range_sigma(settings), observation.gap_sigma)
        return Echo(observation.tag, observation.distance, sigma)
