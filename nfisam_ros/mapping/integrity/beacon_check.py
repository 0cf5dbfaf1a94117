"""Whether one beacon's ranges have stopped fitting, and why."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from nfisam_ros.graph.variables import Array
from nfisam_ros.mapping.integrity.findings import Diagnosis
from nfisam_ros.mapping.integrity.fits import Place, Ranges, locate_beacon, remount_beacon
from nfisam_ros.mapping.integrity.pose_check import unexplained_change
from nfisam_ros.mapping.integrity.survey_check import ODD_OFFSET
from nfisam_ros.mapping.integrity.view import AttachedRange, View, tolerance
from nfisam_ros.mapping.journal import Remedy, Repair

NOT_AS_SURVEYED = "is not where the survey has it. It may have been moved: mend the survey. It is mapped anew."

_MISS_NATS, _FIT_NATS = math.log(0.6 / 0.1), math.log(0.4 / 0.9)
"""Page's CUSUM, for a share of misses that has risen from a tenth to six tenths."""
_ALARM_NATS, _MOST_NATS = 10.0, 20.0
_RANGES_BETWEEN_LOOKS = 8
_FROZEN_REPEATS = 5
_MOST_RANGES = 150
_SPOTS_A_RANGE = 40
"""A diagnosis takes two readings from each spot, so that a standstill does not outvote a drive."""
_LEAST_TELLING = 10
"""So many ranges must speak for a cause."""
_SHORT_WAY, _LONG_WAY, _ENDLESS_WAY = 0.3, 1.5, 4.0
"""In typical ranges. Short readings are no shadow, and need only a baseline. Long ones must go on further than a shadow
keeps one shape, and those that fit no place further than any shadow."""
_MOST, _NEARLY_ALL = 0.7, 0.9
_LEAST_SHARE = 0.25
"""Of the ranges, for each of two beacons with one id, and for short ones that fit no place."""
_SHORT_SECONDS = 5.0
_PLACE_COST = 2.0
"""Squared sigmas for each range. The path has bent to the ranges, so even the true place may fit so much worse."""


@dataclass
class BeaconWatch:
    """The cheap part, which sees every range of one beacon and says when a diagnosis is worth its cost."""

    latest: AttachedRange
    anchor: AttachedRange
    """The latest range that fitted."""
    onset: AttachedRange
    """The first since the evidence was last nil."""
    first_repeat: AttachedRange
    repeats: int = 0
    nats: float = 0.0
    fits_in_a_row: int = 0
    fitting_since: int = 0
    """The serial of the first of those."""
    _unseen: int = 0

    @classmethod
    def starting_at(cls, attached: AttachedRange) -> "BeaconWatch":
        return cls(attached, attached, attached, attached)

    def add(self, attached: AttachedRange, miss: float, sigma: float) -> None:
        if attached.observation.distance != self.latest.observation.distance:
            self.first_repeat, self.repeats = attached, 0
        # A beacon that is open may have a mode for each of two radios, but its ranges still jump between them.
        is_odd = miss or unexplained_change(self.latest, attached, sigma)
        self.onset = self.onset if self.nats else attached
        self.nats = min(max(self.nats + (_MISS_NATS if is_odd else _FIT_NATS), 0.0), _MOST_NATS)
        self.latest, self.repeats, self._unseen = attached, self.repeats + 1, self._unseen + 1
        self.fitting_since = self.fitting_since if self.fits_in_a_row else attached.observation.at.serial
        self.fits_in_a_row = 0 if is_odd else self.fits_in_a_row + 1
        self.anchor = self.anchor if miss else attached

    @property
    def is_repeating(self) -> bool:
        return self.repeats > 1

    def take_alarm(self) -> bool:
        is_due = self.nats >= _ALARM_NATS and self._unseen >= _RANGES_BETWEEN_LOOKS
        self._unseen = 0 if is_due else self._unseen
        return is_due

    def frozen(self, sigma: float) -> Diagnosis | None:
        """The readings repeat, and have come to miss as the tag moved."""
        first, latest = self.first_repeat.observation, self.latest.observation
        has_moved = math.dist(first.tag, latest.tag) > 2 * tolerance(sigma)
        if self.repeats < _FROZEN_REPEATS or not has_moved or self.nats < _ALARM_NATS / 2:
            return None
        (beacon_id,) = latest.beacon_ids
        text = f"repeats the reading {latest.distance:.2f} m while the robot moves. It may have frozen or lost power"
        repair = Repair("unfreeze", first.at.serial + 1, beacon_id, latest.distance)
        return Diagnosis(beacon_id, "frozen", f"{text}. The repeats are not used.", repair)


class Examination:
    """The costly part: each cause is tried on the beacon's latest ranges."""

    def __init__(self, view: View, beacon_id: str, history: Sequence[AttachedRange], onset: AttachedRange) -> None:
        self.view, self.beacon_id, self.history, self.onset = view, beacon_id, history, onset
        self.attached = _spread_out(history, view.typical_distance / _SPOTS_A_RANGE)
        self.metres, self.serials = np.array(
            [(h.observation.at.metres, h.observation.at.serial) for h in self.attached]
        ).T
        self.residuals, self.misses, _ = np.nan_to_num(view.residuals(self.attached))
        self.ranges = Ranges(*view.tags(self.attached), view.distances(self.attached), view.sigmas(self.attached))
        self.is_late = self.serials >= onset.observation.at.serial
        self.mapped_at, self.height = view.place_of(beacon_id)

    def diagnosis(self) -> Diagnosis | None:
        if self.is_late.sum() < _LEAST_TELLING:
            return self._short_from_one_spot()
        return self._swapped() or self._shared_id() or self._elsewhere() or self._nowhere()

    def first_misfit(self) -> Diagnosis | None:
        """On a site with no shadows, a stretch of misses is worth a look before its cause can be told."""
        late = self.misses[self.is_late]
        if len(late) < _LEAST_TELLING or (late != 0).mean() < _NEARLY_ALL or self._way(self.is_late) < 2 * _SHORT_WAY:
            return None
        text = f"has begun to read {np.median(np.abs(late)):.1f} m off. It may have been moved, or be newly blocked."
        return Diagnosis(self.beacon_id, "off", text)

    @cached_property
    def _surveyed_at(self) -> complex | None:
        known = self.view.sensors.listed.get(self.beacon_id)
        return complex(*known.position) if known and known.position else None

    def _way(self, chosen: Array) -> float:
        """How far the robot went while it took these ranges, in typical ranges."""
        steps = np.minimum(np.diff(self.metres, prepend=self.metres[0]), _SHORT_WAY * self.view.typical_distance)
        return float(steps[chosen].sum() / self.view.typical_distance)

    def _swapped(self) -> Diagnosis | None:
        if self._surveyed_at is None or self.misses.astype(bool).mean() < _MOST or self._way(self.is_late) < _SHORT_WAY:
            return None
        raw = np.array([each.observation.distance for each in self.attached])
        # The offset that was learned has been bent by the wrong place, so the noise makes room for the true one.
        ranges = self.ranges._replace(distances=raw, sigmas=np.hypot(self.ranges.sigmas, tolerance(0.0) / 2))
        for other_id, known in self.view.listed.items():
            if known.position and other_id != self.beacon_id:
                heights = {self.height, self.height if known.height is None else known.height}
                if max(Place(complex(*known.position), z).fits(ranges).mean() for z in heights) >= _NEARLY_ALL:
                    text = f"answers from where the survey has {other_id!r}. The two may be swapped: mend the survey"
                    return self._found("survey", f"{text}. It is mapped from its ranges.", "remap", 0)
        return None

    def _shared_id(self) -> Diagnosis | None:
        late = self.ranges.only(self.is_late)
        if self._way(self.is_late) < _LONG_WAY:
            return None
        first = locate_beacon(late, self.height)
        is_first = first.fits(late)
        if (~is_first).mean() < _LEAST_SHARE:
            return None
        second = locate_beacon(late.only(~is_first), self.height)
        is_second = second.fits(late) & ~is_first
        # Two radios that answer in turn make the readings leap all the time. A move or a shadow's edge does so once,
        # and one radio whose first path comes and goes only hops.
        leaps = (np.abs(np.diff(first.excess(late)[is_first | is_second])) > ODD_OFFSET).sum()
        if min(is_first.mean(), is_second.mean()) < _LEAST_SHARE or (is_first | is_second).mean() < _MOST:
            return None
        if leaps < max(_LEAST_TELLING, _LEAST_SHARE * len(is_first)):
            return None
        apart = abs(first.position - second.position)
        text = (
            f"answers from two places, {apart:.1f} m apart. Two beacons may share this id. It is left out of the map."
        )
        return self._found("shared", text, "forget", self.onset.observation.at.serial)

    def _elsewhere(self) -> Diagnosis | None:
        is_miss = self.misses != 0
        if (is_miss & self.is_late).sum() < _LEAST_TELLING:
            return None
        place = locate_beacon(self.ranges.only(is_miss & self.is_late), self.height)
        fits = place.fits(self.ranges)
        # The change is where the most ranges before it fit the old place, and the most after it the new.
        change = int(np.append(0, np.cumsum(~is_miss * 1 - fits)).argmax())
        is_after = np.arange(len(fits)) >= change
        telling = is_after & is_miss & fits
        if telling.sum() < _LEAST_TELLING:
            return None
        # A robot that has just woken up may be wrong itself, where shadows have made another place fit.
        was_sure = self._way(~is_after & ~is_miss) >= _LONG_WAY
        was_sure |= self._surveyed_at is not None and self._way(np.ones(len(fits), bool)) >= 2 * _LONG_WAY
        is_short = telling & (self.misses < 0)
        if was_sure and is_short.sum() >= _LEAST_TELLING / 2 and self._way(is_short) >= _SHORT_WAY:
            after = self.ranges.only(is_after)
            is_proven = after.are_explained(place.excess(after))
        else:
            # One shadow adds the same everywhere, where a move adds more from some bearings than from others.
            spread = np.ptp(np.quantile(self.residuals[telling], [0.1, 0.9]))
            way = _LONG_WAY if spread > 2 * np.median(tolerance(self.ranges.sigmas)) else _ENDLESS_WAY
            is_proven = self._way(telling) >= way and fits[is_after].mean() >= _NEARLY_ALL
        if not is_proven:
            return None
        if self._is_only_remounted(is_after, place):
            text = "reads otherwise than before, from the same place. Its height and offset are learned anew."
            is_told = self._way(is_after) >= _LONG_WAY
            return self._found("remounted", text, "remount", int(self.serials[change])) if is_told else None
        if self._surveyed_at is None:
            text = "answers from a new place. It may have been moved, or another has its id. It is mapped anew."
            return self._found("moved", text, "remap", int(self.serials[change]))
        # At first the robot's own place can make up for a wrong entry, so a short fit does not show that it was right.
        was_right = self._way(~is_after & ~is_miss & ~fits) >= _LONG_WAY
        return self._found("survey", NOT_AS_SURVEYED, "remap", int(self.serials[change]) * was_right)

    def _is_only_remounted(self, is_after: Array, elsewhere: Place) -> bool:
        """Whether another height and offset explain those ranges as well as another place, and can be learned."""
        if not self.view.sensors.chain.mountings[self.beacon_id].variables or is_after.all():
            return False
        after = self.ranges.only(is_after)
        here = remount_beacon(after, self.mapped_at, self.height)
        loss = after.cost(here.excess(after)) - after.cost(elsewhere.excess(after))
        return bool(abs(here.offset) < ODD_OFFSET and loss < _PLACE_COST * is_after.sum())

    def _nowhere(self) -> Diagnosis | None:
        late, way = self.misses[self.is_late], self._way(self.is_late)
        is_often_short = (late < 0).mean() >= _LEAST_SHARE and way >= _ENDLESS_WAY / 2
        if not (is_often_short or ((late != 0).mean() >= _NEARLY_ALL and way >= _ENDLESS_WAY)):
            return None
        text = "has ranges that fit no one place. It may be moving, or be faulty. They are not used until they fit."
        return self._found("nowhere", text, "silence", self.onset.observation.at.serial)

    def _short_from_one_spot(self) -> Diagnosis | None:
        """From one spot nothing can be mended, but a wall is still ruled out."""
        since = self.onset.observation.at
        late = [each for each in self.history if each.observation.at.serial >= since.serial]
        if len(late) < _LEAST_TELLING or late[-1].observation.at.stamp - since.stamp < _SHORT_SECONDS:
            return None
        misses, before = self.view.residuals(late).miss, self.misses[~self.is_late]
        if (misses < 0).mean() < _NEARLY_ALL or not len(before) or before[-1]:
            return None
        text = f"has begun to read {-np.nanmedian(misses):.1f} m short while the robot stands. It may have been moved."
        return Diagnosis(self.beacon_id, "short", text)

    def _found(self, kind: str, text: str, remedy: Remedy, since: int) -> Diagnosis:
        place = self._surveyed_at if self._surveyed_at is not None else self.mapped_at
        return Diagnosis(self.beacon_id, kind, text, Repair(remedy, since, self.beacon_id, place=place))


def _spread_out(history: Sequence[AttachedRange], spot: float) -> list[AttachedRange]:
    spots = np.floor(np.array([each.observation.at.metres for each in history]) / spot)
    kept = np.flatnonzero(np.append([True, True], spots[2:] != spots[:-2])[: len(history)])
    # Pairs stay together as the rest is thinned, so that two radios that answer in turn are both seen.
    kept = kept[np.arange(len(kept)) // 2 % (len(kept) // _MOST_RANGES + 1) == 0]
    return [history[index] for index in kept]
