"""Watching each beacon, and naming those at fault."""

from collections.abc import Collection, Iterator
from dataclasses import dataclass, field

import numpy as np

from nfisam_ros.frontend.report import Report
from nfisam_ros.frontend.roster import beacon_variable
from nfisam_ros.mapping.integrity.beacon_check import BeaconWatch, Examination
from nfisam_ros.mapping.integrity.findings import Diagnosis
from nfisam_ros.mapping.integrity.history import History
from nfisam_ros.mapping.integrity.mounting_check import common_change, wrong_heights
from nfisam_ros.mapping.integrity.pose_check import unexplained_change
from nfisam_ros.mapping.integrity.survey_check import fits_most_entries, most_pulled, oddly_offset
from nfisam_ros.mapping.integrity.view import AttachedRange, View
from nfisam_ros.mapping.journal import Repair

_KEPT_SECONDS = 0.25
"""The history holds the ranges of one beacon at least so far apart, unless they jump."""
_TRUSTED_SHARE, _REFERENCE_RANGES = 0.6, 200
"""A beacon is only blamed if this share of so many of the others' latest ranges fitted meanwhile."""
_READMITTING_FITS = 50
"""In a row. A beacon that moves about passes through its old place in fewer."""
_HEIGHTS_POSES = 32
"""The survey's heights are checked after so many, and whenever the run has doubled."""
_LEAST_SURVEYED = 2
"""So many beacons must keep their survey, to hold the map's frame."""


@dataclass
class BeaconMonitor:
    suspects: dict[str, str] = field(default_factory=dict)
    silenced: set[str] = field(default_factory=set)
    prone_to_freeze: set[str] = field(default_factory=set)
    watches: dict[str, BeaconWatch] = field(default_factory=dict)
    unexplained: set[str] = field(default_factory=set)
    """Those of the suspects for which no cause was found yet."""
    cleared: set[str] = field(default_factory=set)
    """These were mapped anew, and came out where they had been. The solver's pull alone does not accuse them again."""
    _heights_checked_at: int = 0

    def repaired_only(self, rejected_entries: Collection[str], mended: set[str]) -> "BeaconMonitor":
        """A fresh one, which knows only of the suspects that a repair holds for and that were not mended."""
        kept = {*self.silenced, *self.prone_to_freeze, *rejected_entries} - mended
        suspects = {beacon_id: text for beacon_id, text in self.suspects.items() if beacon_id in kept}
        return BeaconMonitor(suspects, self.silenced & kept, self.prone_to_freeze & kept)

    def forget(self, beacon_id: str, history: History) -> None:
        self.suspects.pop(beacon_id, None)
        self.watches.pop(beacon_id, None)
        self.silenced.discard(beacon_id)
        self.prone_to_freeze.discard(beacon_id)
        history.forget(beacon_id)

    def watch(self, view: View, history: History, attached: AttachedRange, miss: float, sigma: float) -> float:
        """Returns the miss. An open beacon bends to suit its ranges, so its own earlier ones judge it too."""
        is_first = attached.beacon_id not in self.watches
        watch = self.watches.setdefault(attached.beacon_id, BeaconWatch.starting_at(attached))
        if not view.is_resolved(attached.beacon_id):
            miss = miss or unexplained_change(watch.anchor, attached, sigma)
        seconds = abs(attached.observation.at.stamp - watch.latest.observation.at.stamp)
        if is_first or seconds >= _KEPT_SECONDS or unexplained_change(watch.latest, attached, sigma):
            watch.add(attached, miss, sigma)
            history.ranges.append(attached)
        return miss

    def is_excluded(self, beacon_id: str) -> bool:
        """Whether the beacon's latest range was kept from the solver. It then has no say on the pose either."""
        return beacon_id in self.silenced or (
            beacon_id in self.prone_to_freeze and self.watches[beacon_id].is_repeating
        )

    def check(self, view: View, history: History, fresh: list[AttachedRange], report: Report) -> Iterator[Repair]:
        """Make suspects. Yields the repairs that they call for, and that the survey can afford."""
        if (length := view.sensors.chain.length) >= max(2 * self._heights_checked_at, _HEIGHTS_POSES):
            self._heights_checked_at = length
            if warning := wrong_heights(view, history):
                report.fault("heights", warning)
        for beacon_id, kind, text, repair in self._diagnoses(view, history, fresh, report.faults):
            if not beacon_id:
                report.warn(text)
                self.suspects = {each: own for each, own in self.suspects.items() if each not in self.unexplained}
                self.watches.clear()
                history.ranges.clear()
                yield from filter(None, [repair])
                return
            (self.unexplained.discard if repair else self.unexplained.add)(beacon_id)
            if repair and repair.remedy in ("remap", "forget") and not self._can_spare(beacon_id, view):
                text = "does not fit the survey, which has too few beacons to do without it. Mend the survey."
                repair = None
            if kind:
                # An offset that was first learned in a shadow is mended so too, and the beacon is sound.
                if kind != "remounted":
                    self.suspects[beacon_id] = text
                report.warn_once(f"{kind} {beacon_id}", f"Beacon {beacon_id!r} {text}")
            if not repair:
                continue
            if kind == "survey":  # A wrong entry bends the path, and can make heights look wrong.
                self._heights_checked_at = 0
                report.clear_fault("heights", "That entry may be why the survey's heights did not fit.")
            if repair.remedy != "silence":
                self.watches.pop(beacon_id, None)
                history.forget(beacon_id)
            (self.silenced.add if repair.remedy in ("silence", "forget") else self.silenced.discard)(beacon_id)
            yield repair

    def _diagnoses(
        self, view: View, history: History, fresh: list[AttachedRange], faults: Collection[str]
    ) -> Iterator[Diagnosis]:
        """A wrong entry of the survey is looked for last, as the other faults pull at the beacons too."""
        is_alarmed = False
        for beacon_id in dict.fromkeys(each.observation.beacon_ids[0] for each in fresh):
            if (watch := self.watches.get(beacon_id)) is None:
                continue
            if beacon_id in self.silenced:
                if watch.fits_in_a_row >= _READMITTING_FITS:
                    yield Diagnosis(beacon_id, "", "", Repair("readmit", watch.fitting_since, beacon_id))
                elif watch.take_alarm() and (diagnosis := self._examine(view, history, beacon_id, watch.onset)):
                    yield from [diagnosis] * (diagnosis.kind in ("moved", "survey"))
            elif self.is_excluded(beacon_id):
                watch.nats = 0.0
            elif diagnosis := watch.frozen(float(view.sigmas([watch.latest])[0])):
                is_alarmed = True
                self.prone_to_freeze.add(beacon_id)
                yield diagnosis
            elif watch.take_alarm() and (diagnosis := self._examine(view, history, beacon_id, watch.onset)):
                is_alarmed = True
                yield diagnosis
        if not is_alarmed and "scale" not in faults:
            named = {*self.suspects, *self.cleared}
            pulled = None if "heights" in faults else most_pulled(view, named)
            yield from filter(None, [pulled or oddly_offset(view, named)])

    def _examine(self, view: View, history: History, beacon_id: str, onset: AttachedRange) -> Diagnosis | None:
        since, blamed = onset.observation.at.serial, {beacon_id, *self.silenced}
        late = (each for each in history.ranges if each.observation.at.serial >= since)
        others = [each for each in late if each.beacon_id not in blamed][-_REFERENCE_RANGES:]
        if not others or np.mean(view.residuals(others).miss == 0) < _TRUSTED_SHARE:
            return common_change(view, history, since)
        examination = Examination(view, beacon_id, history.ranges_of(beacon_id), onset)
        diagnosis = examination.diagnosis()
        if not diagnosis and beacon_id not in self.suspects and history.is_in_plain_sight(beacon_id):
            diagnosis = examination.first_misfit()
        diagnosis = diagnosis and common_change(view, history, since, diagnosis)
        is_of_survey = diagnosis and diagnosis.kind == "survey" and diagnosis.repair and not diagnosis.repair.since
        return None if is_of_survey and fits_most_entries(view, beacon_id, history.latest_stretch(view)) else diagnosis

    def _can_spare(self, beacon_id: str, view: View) -> bool:
        chain, listed = view.sensors.chain, view.sensors.listed
        surveyed = {
            each for each, known in listed.items() if known.position and beacon_variable(each) in chain.with_prior
        }
        sound = surveyed - self.suspects.keys() - {beacon_id}
        return beacon_id not in surveyed or len(sound) >= max(_LEAST_SURVEYED, len(chain.rejected_entries) + 1)
