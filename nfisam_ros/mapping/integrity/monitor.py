"""The checks in their order: odometry as a whole, then the pose, then each beacon."""

import math
from collections import deque
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field

from nfisam_ros.frontend.backlog import Observation
from nfisam_ros.frontend.report import Report
from nfisam_ros.frontend.roster import KnownBeacon, beacon_id_of
from nfisam_ros.inference.update.recovery import Event
from nfisam_ros.mapping.integrity.beacon_check import NOT_AS_SURVEYED
from nfisam_ros.mapping.integrity.findings import CONVENTIONS, MISLEADING, RUINOUS, Health
from nfisam_ros.mapping.integrity.history import KEPT_RANGES, History
from nfisam_ros.mapping.integrity.odometry_check import OdometryMonitor
from nfisam_ros.mapping.integrity.pose_check import PoseMonitor
from nfisam_ros.mapping.integrity.review import needless_repairs
from nfisam_ros.mapping.integrity.strays import StrayMonitor
from nfisam_ros.mapping.integrity.suspects import BeaconMonitor
from nfisam_ros.mapping.integrity.view import AttachedRange, View
from nfisam_ros.mapping.journal import NOW, Journal, Repair

_CHECK_SECONDS = 0.5
"""Of the recording, between two checks."""


@dataclass
class Monitor:
    report: Report = field(default_factory=Report)
    """Its warnings and faults. The intake's faults are copied in."""
    history: History = field(default_factory=History)
    odometry: OdometryMonitor = field(default_factory=OdometryMonitor)
    pose: PoseMonitor = field(default_factory=PoseMonitor)
    beacons: BeaconMonitor = field(default_factory=BeaconMonitor)
    strays: StrayMonitor = field(default_factory=StrayMonitor)
    _pending: deque[Observation] = field(default_factory=lambda: deque(maxlen=KEPT_RANGES))
    _events: deque[str] = field(default_factory=lambda: deque(maxlen=KEPT_RANGES))
    _input_faults: frozenset[str] = frozenset()
    _checked_at: float = -math.inf
    _typical_distance: float = 0.0

    @property
    def health(self) -> Health:
        check, is_misled = self.pose.latest, not MISLEADING.isdisjoint(self.report.faults)
        return Health(
            dict(self.beacons.suspects),
            frozenset(self.beacons.silenced),
            tuple(self.report.faults.values()),
            check.metres,
            max(check.pose_sigma, is_misled * self._typical_distance),
            self.history.fit,
            self.pose.start.sigmas if self.pose.start else (0.0, 0.0),
        )

    @property
    def is_lost(self) -> bool:
        return self.pose.latest.is_lost or "mirror" in self.report.faults

    def receive(self, observations: Iterable[Observation], faults: dict[str, str]) -> None:
        self._pending.extend(observations)
        own = {kind: text for kind, text in self.report.faults.items() if kind not in self._input_faults}
        self.report.faults, self._input_faults = faults | own, frozenset(faults)

    def note(self, events: Iterable[Event]) -> None:
        """What the solver could not explain is told at the next check, unless that shows it to be a symptom."""
        for event in events:
            message = event.message
            for beacon in event.beacons:
                message = message.replace(f", {beacon}", f", beacon {beacon_id_of(beacon)!r}", 1)
            self._events.append(f"{message}.")

    def recall(self, rejected_entries: Iterable[str], listed: Mapping[str, KnownBeacon]) -> None:
        """Tell what stands in a resumed run. Of its suspects, an older checkpoint knows only the rejected entries."""
        for beacon_id in sorted(each for each in rejected_entries if each in listed and listed[each].position):
            self.beacons.suspects.setdefault(beacon_id, NOT_AS_SURVEYED)
        for trouble in self.health.troubles:
            self.report.warn(trouble)

    def is_due(self, flush: bool) -> bool:
        if self._events or not self._pending:
            return bool(self._events)
        return flush or abs(self._pending[-1].at.stamp - self._checked_at) >= _CHECK_SECONDS

    def check(self, view: View, journal: Journal) -> list[Repair]:
        """Take in what was received. Returns the repairs that are called for, and the journal's that should go."""
        repairs = self._diagnose(view)
        held = [repair for repair in journal.repairs if repair.remedy == "hold" and repair.until == math.inf]
        if repairs and repairs[0].remedy == "relocalise":
            return repairs
        # From a wrong pose each range would only harm the map. If the pose turns out right, all are used after all.
        if self.is_lost != bool(held):
            return [*repairs, *(held or [Repair("hold", NOW)])]
        return repairs or list(needless_repairs(view, journal, self.beacons, self.report))

    def _diagnose(self, view: View) -> list[Repair]:
        report, history = self.report, self.history
        self._checked_at = self._pending[-1].at.stamp if self._pending else self._checked_at
        pending, self._pending = self._pending, deque(maxlen=KEPT_RANGES)
        events, self._events = self._events, deque(maxlen=KEPT_RANGES)
        fresh, self._typical_distance = view.attach(pending), view.typical_distance
        history.keep_within_lag(view)
        if fresh:
            self._observe(view, fresh)
        if history.ranges and report.faults.keys().isdisjoint(CONVENTIONS - {"mirror", "gross scale"}):
            self.odometry.check(view, history, report, is_urgent=bool(self.pose.latest.since))
        is_ruined = not RUINOUS.isdisjoint(report.faults)
        for event in () if is_ruined else events:
            report.warn(event)
        if self.pose.latest.since:
            if repair := self.pose.check(view, history, report, self._checked_at):
                history.ranges.clear()
                self.beacons.watches.clear()
            return [repair] if repair else []
        self.pose.excuse_odometry(view, report)
        self.pose.weigh_start(view)
        if is_ruined or not fresh:
            return []
        repairs = [] if self.odometry.scale.is_doubtful else list(self.beacons.check(view, history, fresh, report))
        return [*repairs, *map(self._expire, self.strays.check(view, fresh))]

    def _observe(self, view: View, fresh: list[AttachedRange]) -> None:
        residuals = view.residuals(fresh)
        for attached, median, miss, sigma in zip(fresh, *residuals[:2], view.sigmas(fresh).tolist(), strict=True):
            if math.isnan(miss):
                if attached.beacon_id in self.beacons.silenced:  # It is off the map, and may earn its way back.
                    self.beacons.watch(view, self.history, attached, 0.0, sigma)
                continue
            if beacon_id := attached.beacon_id:
                miss = self.beacons.watch(view, self.history, attached, miss, sigma)
            if not self.beacons.is_excluded(beacon_id):
                self.pose.latest.add(view, attached, miss, sigma)
            self.history.count(beacon_id, miss, median if beacon_id and view.is_resolved(beacon_id) else None)

    def _expire(self, beacon_id: str) -> Repair:
        self.beacons.forget(beacon_id, self.history)
        self.report.warn_once(
            "expired",
            f"Ids such as {beacon_id!r} were heard a few times and then no more, though they were within reach. They "
            "leave the map. The link to the ranging device may be garbling them.",
        )
        return Repair("retire", NOW, beacon_id)
