"""The checks in their order: odometry as a whole, then the pose, then each beacon."""

import math
from collections import Counter, deque
from collections.abc import Iterable, Iterator, Mapping, Sequence
from itertools import takewhile

import numpy as np

from nfisam_ros.frontend.backlog import Observation
from nfisam_ros.frontend.report import Report
from nfisam_ros.frontend.roster import KnownBeacon, any_surveyed, beacon_id_of, beacon_variable
from nfisam_ros.inference.update.recovery import Event
from nfisam_ros.mapping.integrity.beacon_check import NOT_AS_SURVEYED, BeaconWatch, Examination
from nfisam_ros.mapping.integrity.findings import Diagnosis, Fit, Health, Remedy, Repair
from nfisam_ros.mapping.integrity.odometry_check import MirrorCheck, ScaleCheck
from nfisam_ros.mapping.integrity.pose_check import PoseCheck, unexplained_change
from nfisam_ros.mapping.integrity.survey_check import fits_most_entries, most_pulled, oddly_offset
from nfisam_ros.mapping.integrity.view import AttachedRange, View

_CHECK_SECONDS = 0.5
"""Of the recording, between two checks."""
_KEPT_RANGES, _KEPT_SECONDS = 4000, 0.25
"""The history holds so many ranges, and those of one beacon at least so far apart unless they jump."""
_LATEST_MISSES = 1000
_STRETCH = 1.3
"""In typical ranges. Raw odometry holds its shape so far, and the bearings change enough to tell a scale."""
_LONG_STRETCH = 5.0
"""Odometry that reads in feet must go so much further for that."""
_LOOKS_A_STRETCH = 4
_BACKING_OFF, _LONGEST_WAIT = 0.1, 10.0
"""A convention holds for a whole run. So a look waits for this share of the way so far, up to so many stretches."""
_STANDING = 0.1
"""Metres that odometry may read while the robot counts as standing."""
_PATIENCE_SECONDS = 5.0
_QUIET_SECONDS = 30.0
"""A contradiction that comes and goes is told once in so long, and a repair that has not helped is tried as seldom."""
_MOST_RELOCALISATIONS, _RELOCALISATION_WAY = 3, 6.0
"""So many within so many typical ranges of driving are no accident."""
_TRUSTED_SHARE, _REFERENCE_RANGES = 0.6, 200
"""A beacon is only blamed if this share of so many of the others' latest ranges fitted meanwhile."""
_READMITTING_FITS = 50
"""In a row. A beacon that moves about passes through its old place in fewer."""
_PLAIN_RANGES, _PLAIN_SHARE = 3000, 0.002
_LEAST_SURVEYED = 2
"""So many beacons must keep their survey, to hold the map's frame."""
_CONVENTIONS = frozenset(["axes", "degrees", "mirror", "gross scale"])
"""Under these faults it is of no use to place the robot anew."""
_RUINOUS = _CONVENTIONS | {"odometry"}
"""Under these faults every other complaint would only be a symptom."""
_MISLEADING = frozenset(["axes", "degrees", "mirror"])
"""Under these the pose may be anywhere, even while the ranges seem to fit."""


class Monitor:
    def __init__(self) -> None:
        self.report = Report()
        """Its warnings and faults. The intake's faults are copied in."""
        self._suspects: dict[str, str] = {}
        self._silenced: set[str] = set()
        self._prone_to_freeze: set[str] = set()
        self._pending: list[Observation] = []
        self._history: deque[AttachedRange] = deque(maxlen=_KEPT_RANGES)
        self._watches: dict[str, BeaconWatch] = {}
        self._pose, self._mirror, self._scale = PoseCheck(), MirrorCheck(), ScaleCheck()
        self._checked, self._miss_counts = 0, Counter[str]()
        self._misses: deque[float] = deque(maxlen=_LATEST_MISSES)
        self._checked_at = self._told_at = self._relocalised_at = -math.inf
        self._began_at = math.inf
        self._looked_at = self._looked_closely_at = self._typical_distance = 0.0
        self._relocalisations: list[float] = []
        """The metres along the track of each."""

    @property
    def health(self) -> Health:
        pose_sigma = max(self._pose.pose_sigma, self._is_misled * self._typical_distance)
        fit = Fit(
            self._checked,
            1 - self._miss_counts.total() / max(self._checked, 1),
            float(np.median(self._misses or [0.0])),
        )
        return Health(
            dict(self._suspects),
            frozenset(self._silenced),
            tuple(self.report.faults.values()),
            self._pose.metres,
            pose_sigma,
            fit,
        )

    @property
    def is_lost(self) -> bool:
        return self._pose.is_lost or "mirror" in self.report.faults

    def receive(self, observations: Iterable[Observation], faults: dict[str, str]) -> None:
        self._pending = [*self._pending, *observations][-_KEPT_RANGES:]
        self.report.faults = faults | self.report.faults

    def recall(self, rejected_entries: Iterable[str], listed: Mapping[str, KnownBeacon]) -> None:
        """A resumed run's survey still has the entries that its ranges disowned."""
        for beacon_id in sorted(each for each in rejected_entries if each in listed and listed[each].position):
            self._suspect(beacon_id, "survey", NOT_AS_SURVEYED)

    def is_due(self, flush: bool) -> bool:
        return bool(self._pending) and (flush or abs(self._pending[-1].at.stamp - self._checked_at) >= _CHECK_SECONDS)

    def check(self, view: View, events: Sequence[Event]) -> list[Repair]:
        """Take in what was received, and what the solver did about it. Returns the repairs that are called for."""
        self._checked_at = self._pending[-1].at.stamp if self._pending else self._checked_at
        fresh, self._pending, self._typical_distance = view.attach(self._pending), [], view.typical_distance
        lag, length = view.sensors.settings.solver.lag_poses, view.sensors.chain.length
        while lag and self._history and self._history[0].pose.number < length - lag:
            self._history.popleft()
        if fresh:
            self._observe(view, fresh)
        if self._history and self.report.faults.keys().isdisjoint(_CONVENTIONS - {"mirror"}):
            self._check_odometry(view)
        self._tell(events)
        if self._pose.since:
            return self._check_pose(view)
        if self._is_ruined or self._scale.is_doubtful or not fresh:
            return []
        return [repair for diagnosis in self._diagnoses(view, fresh) if (repair := self._name(diagnosis, view))]

    def _name(self, diagnosis: Diagnosis, view: View) -> Repair | None:
        """Make a beacon a suspect. Returns its repair, if it has one that the survey can afford."""
        beacon_id, kind, text, repair = diagnosis
        if repair and repair.remedy in (Remedy.REMAP, Remedy.FORGET) and not self._can_spare(beacon_id, view):
            text, repair = "does not fit the survey, which has too few beacons to do without it. Mend the survey.", None
        if kind:
            self._suspect(beacon_id, kind, text)
        if repair and repair.remedy is not Remedy.SILENCE:
            self._watches.pop(beacon_id, None)
            kept = (each for each in self._history if each.observation.beacon_ids != (beacon_id,))
            self._history = deque(kept, _KEPT_RANGES)
        if repair:
            is_silenced = repair.remedy in (Remedy.SILENCE, Remedy.FORGET)
            self._silenced = self._silenced | {beacon_id} if is_silenced else self._silenced - {beacon_id}
        return repair

    def _suspect(self, beacon_id: str, kind: str, text: str) -> None:
        self._suspects[beacon_id] = text
        self.report.warn_once(f"{kind} {beacon_id}", f"Beacon {beacon_id!r} {text}")

    @property
    def _is_misled(self) -> bool:
        return not _MISLEADING.isdisjoint(self.report.faults)

    @property
    def _is_ruined(self) -> bool:
        return not _RUINOUS.isdisjoint(self.report.faults)

    def _observe(self, view: View, fresh: list[AttachedRange]) -> None:
        residuals = view.residuals(fresh)
        for attached, median, miss, sigma in zip(fresh, *residuals[:2], view.sigmas(fresh).tolist(), strict=True):
            if math.isnan(miss):
                continue
            beacon_id, *others = attached.observation.beacon_ids
            if not others:
                miss = self._watch(view, beacon_id, attached, miss, sigma)
            if others or not self._is_excluded(beacon_id):
                self._pose.add(view, attached, miss, sigma)
            self._checked += 1
            self._miss_counts[attached.beacon_id] += bool(miss)
            if not others and view.is_resolved(beacon_id):
                self._misses.append(abs(median))

    def _watch(self, view: View, beacon_id: str, attached: AttachedRange, miss: float, sigma: float) -> float:
        """Returns the miss. An open beacon bends to suit its ranges, so its own earlier ones judge it too."""
        is_first = beacon_id not in self._watches
        watch = self._watches.setdefault(beacon_id, BeaconWatch.starting_at(attached))
        if not view.is_resolved(beacon_id):
            miss = miss or unexplained_change(watch.anchor, attached, sigma)
        seconds = abs(attached.observation.at.stamp - watch.latest.observation.at.stamp)
        if is_first or seconds >= _KEPT_SECONDS or unexplained_change(watch.latest, attached, sigma):
            watch.add(attached, miss, sigma)
            self._history.append(attached)
        return miss

    def _is_excluded(self, beacon_id: str) -> bool:
        """Whether the beacon's latest range was kept from the solver. It then has no say on the pose either."""
        is_repeat = beacon_id in self._prone_to_freeze and self._watches[beacon_id].is_repeating
        return is_repeat or beacon_id in self._silenced

    def _check_odometry(self, view: View) -> None:
        metres, length = self._history[-1].observation.at.metres, _STRETCH * view.typical_distance
        self._began_at = min(self._began_at, metres)
        wait = min(max(length / _LOOKS_A_STRETCH, _BACKING_OFF * (metres - self._began_at)), _LONGEST_WAIT * length)
        is_due = metres - self._looked_at >= wait
        if not (is_due or self._pose.since):
            return
        stretch = self._latest_stretch(view)
        if "mirror" in self.report.faults:
            # No range is used under this fault, so a false alarm must be able to end.
            self._looked_at = metres if is_due else self._looked_at
            if is_due and not self._mirror.is_mirrored(view, stretch) and self._mirror.is_cleared:
                self.report.faults = {kind: text for kind, text in self.report.faults.items() if kind != "mirror"}
                self.report.warn("The odometry fits the survey again, and the ranges are used again.")
            return
        ratio = None
        if is_due:
            self._looked_at, ratio = (
                metres,
                self._scale.gross_ratio(view, stretch, self._latest_stretch(view, _LONG_STRETCH)),
            )
        if ratio:
            self.report.fault("gross scale", _scale_warning(ratio, view, is_learned=False))
        elif any_surveyed(view.sensors.listed) and self._mirror.is_mirrored(view, stretch):
            axes = "ned" if view.sensors.settings.odometry.axes != "ned" else "enu"
            self.report.fault(
                "mirror",
                "The odometry looks mirrored against the survey, as north-east-down (NED) odometry is. No range is "
                f"used. Set odometry.axes to {axes}, or see whether the survey has x and y the wrong way round.",
            )
        elif is_due and metres - self._looked_closely_at >= length / 2:
            self._looked_closely_at = metres
            if ratio := self._scale.fine_ratio(view, _in_motion(self._history)):
                self.report.fault("scale", _scale_warning(ratio, view, is_learned=True))

    def _tell(self, events: Sequence[Event]) -> None:
        for event in () if self._is_ruined else events:
            message = event.message
            for beacon in event.beacons:
                message = message.replace(f", {beacon}", f", beacon {beacon_id_of(beacon)!r}", 1)
            self.report.warn(f"{message}.")

    def _count_relocalisation(self, view: View) -> None:
        metres = view.sensors.chain.ends[-1][1].metres
        recent = [at for at in self._relocalisations if at > metres - _RELOCALISATION_WAY * view.typical_distance]
        # A robot that is carried in several stages has not been misled by its odometry.
        self._relocalisations = [*(at for at in recent if at < metres - _STANDING), metres]
        self._history.clear()
        self._watches.clear()
        if len(self._relocalisations) >= _MOST_RELOCALISATIONS and not self._is_ruined:
            self.report.fault(
                "odometry",
                "The odometry keeps contradicting the ranges. Check its noise, axes and scale, the tag's place on the "
                "robot, the clocks, and any survey.",
            )

    def _check_pose(self, view: View) -> list[Repair]:
        pose, now = self._pose, self._checked_at
        assert pose.since
        is_standing, is_elsewhere = pose.is_standing, pose.is_elsewhere
        # While the robot drives, the next metres may show a fault of odometry, which is the better thing to tell.
        if not self._is_ruined and (is_standing or is_elsewhere or pose.seconds > _PATIENCE_SECONDS):
            if abs(now - self._told_at) > _QUIET_SECONDS:
                self.report.warn(
                    f"The ranges contradict the robot's pose by {pose.metres:.1f} m. It may have been carried, or its "
                    "wheels have slipped. Its covariance is widened until they agree."
                )
            self._told_at = now
        pose.is_elsewhere = False
        is_futile = self._is_ruined and (not is_standing or abs(now - self._relocalised_at) < _QUIET_SECONDS)
        if not is_elsewhere or is_futile or not _CONVENTIONS.isdisjoint(self.report.faults):
            return []
        repair = Repair(Remedy.RELOCALISE, _before_onset(self._history, pose.since.attached), metres=pose.metres)
        self._pose, self._relocalised_at = PoseCheck(lost_by=pose.metres), now
        self._count_relocalisation(view)
        if not self._is_ruined:
            self.report.warn("The robot has moved without its odometry, and is placed anew from the ranges.")
        return [repair]

    def _diagnoses(self, view: View, fresh: list[AttachedRange]) -> Iterator[Diagnosis]:
        """A wrong entry of the survey is looked for last, as the other faults pull at the beacons too."""
        is_alarmed = False
        for beacon_id in dict.fromkeys(each.observation.beacon_ids[0] for each in fresh):
            if (watch := self._watches.get(beacon_id)) is None:
                continue
            if beacon_id in self._silenced:
                if watch.fits_in_a_row >= _READMITTING_FITS:
                    yield Diagnosis(beacon_id, "", "", Repair(Remedy.READMIT, 0, beacon_id))
                elif watch.take_alarm() and (diagnosis := self._examine(view, beacon_id, watch.onset)):
                    yield from [diagnosis] * (diagnosis.kind in ("moved", "survey"))
            elif self._is_excluded(beacon_id):
                watch.nats = 0.0
            elif diagnosis := watch.frozen(float(view.sigmas([watch.latest])[0])):
                is_alarmed = True
                self._prone_to_freeze.add(beacon_id)
                yield diagnosis
            elif watch.take_alarm() and (diagnosis := self._examine(view, beacon_id, watch.onset)):
                is_alarmed = True
                yield diagnosis
        if not is_alarmed and "scale" not in self.report.faults:
            named = set(self._suspects)
            yield from filter(None, [most_pulled(view, named) or oddly_offset(view, named)])

    def _ranges_of(self, beacon_id: str) -> list[AttachedRange]:
        return [each for each in self._history if each.observation.beacon_ids == (beacon_id,)]

    def _examine(self, view: View, beacon_id: str, onset: AttachedRange) -> Diagnosis | None:
        since, blamed = onset.observation.at.serial, {beacon_id, *self._silenced}
        late = (each for each in self._history if each.observation.at.serial >= since)
        others = [each for each in late if each.observation.beacon_ids[0] not in blamed][-_REFERENCE_RANGES:]
        if not others or np.mean(view.residuals(others).miss == 0) < _TRUSTED_SHARE:
            return None
        examination = Examination(view, beacon_id, self._ranges_of(beacon_id), onset)
        diagnosis = examination.diagnosis()
        if not diagnosis and beacon_id not in self._suspects and self._is_in_plain_sight(beacon_id):
            return examination.first_misfit()
        is_of_survey = diagnosis and diagnosis.kind == "survey" and diagnosis.repair and not diagnosis.repair.since
        return None if is_of_survey and fits_most_entries(view, beacon_id, self._latest_stretch(view)) else diagnosis

    def _is_in_plain_sight(self, beacon_id: str) -> bool:
        """Whether the other beacons have shown that this site has next to no shadows."""
        others = self._miss_counts.total() - self._miss_counts[beacon_id]
        return self._checked >= _PLAIN_RANGES and others < _PLAIN_SHARE * self._checked

    def _latest_stretch(self, view: View, length: float = _STRETCH) -> list[AttachedRange]:
        start = self._history[-1].observation.at.metres - length * view.typical_distance
        return _in_motion(
            list(takewhile(lambda each: each.observation.at.metres > start, reversed(self._history)))[::-1]
        )

    def _can_spare(self, beacon_id: str, view: View) -> bool:
        chain, listed = view.sensors.chain, view.sensors.listed
        surveyed = {
            each for each, known in listed.items() if known.position and beacon_variable(each) in chain.with_prior
        }
        sound = surveyed - self._suspects.keys() - {beacon_id}
        return beacon_id not in surveyed or len(sound) >= max(_LEAST_SURVEYED, len(chain.rejected_entries) + 1)


def _in_motion(history: Sequence[AttachedRange]) -> list[AttachedRange]:
    """One range of each beacon from each place, so that a standstill does not outvote a drive."""
    return list({(each.observation.beacon_ids, each.observation.at.metres): each for each in history}.values())


def _before_onset(history: Sequence[AttachedRange], first_miss: AttachedRange) -> int:
    """The serial of a second earlier, as the ranges were off before they were clearly so."""
    at = first_miss.observation.at
    earlier = (each.observation.at for each in history if 0 <= at.stamp - each.observation.at.stamp <= 1.0)
    return min((each.serial for each in earlier), default=at.serial)


def _scale_warning(ratio: float, view: View, is_learned: bool) -> str:
    settings = view.sensors.settings
    outcome = "The map takes the ranges' scale, or a survey's" if is_learned else "The map may be wrong"
    return (
        f"The scales of the ranges and of odometry differ: the ranges make the drive about {ratio:.3g} times as long. "
        f"{outcome}. If odometry is right, set range.scale to {settings.range.scale / ratio:.3g}. "
        f"If the ranges are, set odometry.scale to {settings.odometry.scale * ratio:.3g}."
    )
