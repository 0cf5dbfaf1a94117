"""The node's health, as /diagnostics shows it."""

import time
from collections import Counter, deque
from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np
from diagnostic_msgs.msg import DiagnosticStatus, KeyValue

from nfisam_ros.mapping.estimate import Estimate
from nfisam_ros.mapping.integrity.findings import POOR_FIT
from nfisam_ros.mapping.learning.summary import Summary
from nfisam_ros.mapping.mapper import Mapper
from nfisam_ros.ros.engines import Engine
from nfisam_ros.ros.reception import Reception
from nfisam_ros.tracking.estimate import Estimate as TrackEstimate
from nfisam_ros.tracking.survey import robot_called
from nfisam_ros.tracking.tracker import Tracker

LATE_SECONDS = 0.25
"""A range that takes longer from its arrival to the published estimate is counted as late."""
_WINDOW_SECONDS = 5.0
_TELLING_RANGES = 100
"""The share that fit is of so many, and fewer say little."""
_MOST_TROUBLES = 5
_MOST_BEACONS = 50
"""Only so many beacons, the newest, have their own values shown, since the message is built every second."""
HELD_BACK = " TF is held back until the pose is known."
_NO_ROBOTS = "No robot yet. Each needs its topics in a namespace that fits fleet.robots or fleet.tags."
_NO_ESTIMATE = "No estimate yet. It needs odometry and, among surveyed beacons, a range to one of them."
_FITS_POORLY = (
    "Under half of the latest ranges fit the estimate, which is more than walls explain. Leave range.sigma and "
    "odometry's noise at auto, and check the tag's place, range.time_offset and any survey."
)

Values = Mapping[str, object]


class RobotReport(NamedTuple):
    """The node's complaints of a robot's topics and of its pose."""

    silence: str
    pose_advice: str
    holds_transform: bool


class _Window:
    """The numbers of the last few seconds. One thread may add while another reads."""

    def __init__(self) -> None:
        self._entries: deque[tuple[float, float]] = deque(maxlen=5000)

    def add(self, value: float) -> None:
        self._entries.append((time.monotonic(), value))

    def values(self) -> list[float]:
        since = time.monotonic() - _WINDOW_SECONDS
        return [value for at, value in self._entries.copy() if at > since]

    def percentile(self, percent: float) -> float | str:
        return float(np.percentile(values, percent)) if (values := self.values()) else ""


class Diagnostics:
    """Rates and times are over the last five seconds, by the wall clock."""

    def __init__(self, node_name: str, mapper: Engine) -> None:
        self.messages: Counter[str] = Counter()
        """Since the node started: of "odometry", of "range", and those "unreadable"."""
        self.last_save = True, "Not saved yet."
        self._node_name, self._reception = node_name, Reception(mapper)
        self._history = deque([(time.monotonic(), self.messages.copy())], maxlen=round(_WINDOW_SECONDS))
        self._update_seconds, self._display_seconds, self._latencies = _Window(), _Window(), _Window()
        self._effective_sizes, self._acceptances = _Window(), _Window()
        self._failures, self._last_failure = _Window(), ""
        self._totals = {"updates": 0, "failures": 0, "ranges_published": 0, "ranges_published_late": 0}
        self._overload_drops = 0
        self._calibration: tuple[Engine | None, Values] = None, {}

    def record_update(self, seconds: float, latencies: Sequence[float], estimate: Estimate | TrackEstimate) -> None:
        self._update_seconds.add(seconds)
        report = estimate.posterior.report if isinstance(estimate, Estimate) else None
        if report and report.sampling:
            self._effective_sizes.add(report.sampling.least_effective_size)
            if report.sampling.acceptance is not None:
                self._acceptances.add(report.sampling.acceptance)
        for latency in latencies:
            self._latencies.add(latency)
        self._totals["updates"] += 1
        self._totals["ranges_published"] += len(latencies)
        self._totals["ranges_published_late"] += sum(latency > LATE_SECONDS for latency in latencies)

    def record_display(self, seconds: float) -> None:
        self._display_seconds.add(seconds)

    def record_calibration(self, mapper: Engine, estimate: Estimate | TrackEstimate) -> None:
        """This draws samples of every beacon, so it is for the display's thread and not for the executor."""
        if isinstance(estimate, TrackEstimate):
            self._calibration = mapper, estimate.survey.calibration
            return
        summary = Summary(estimate.sensors, estimate.posterior.recent)
        self._calibration = mapper, summary.values(list(estimate.beacons)[-_MOST_BEACONS:])

    def record_failure(self, cause: str) -> None:
        self._failures.add(1.0)
        self._totals["failures"] += 1
        self._last_failure = cause

    def statuses(
        self, mapper: Engine, state: str, silence: str, pose_advice: str, holds_transform: bool
    ) -> list[DiagnosticStatus]:
        """To be called once a second, with the node's lifecycle state and its complaints of the topics and the pose."""
        saved, message = self.last_save
        checkpoint = self._status("checkpoint", DiagnosticStatus.OK if saved else DiagnosticStatus.ERROR, message, {})
        if isinstance(mapper, Tracker):
            map_status = self._tracked_map(mapper, pose_advice, holds_transform)
        else:
            map_status = self._map(mapper, pose_advice, holds_transform)
        statuses = [self._input(mapper, state, silence), self._solver(mapper), map_status, checkpoint]
        self._history.append((time.monotonic(), self.messages.copy()))
        return statuses

    def fleet_statuses(
        self, tracker: Tracker, state: str, robots: Mapping[str, RobotReport], refused: Mapping[str, str]
    ) -> list[DiagnosticStatus]:
        """As `statuses`, with one more for each robot."""
        silence = " ".join(refused.values()) or _NO_ROBOTS * (not robots)
        statuses, estimate, clocks = (
            self.statuses(tracker, state, silence, "", False),
            tracker.estimate,
            tracker.clock_troubles(),
        )
        for robot, report in robots.items():
            track, counts = estimate.tracks.get(robot) if estimate else None, tracker.counts(robot)
            values: dict[str, object] = {"odometry_received": counts.odometry, "ranges_received": counts.ranges}
            values |= {f"dropped.{cause}": count for cause, count in sorted(counts.dropped.items())}
            troubles = [report.silence, clocks.get(robot), report.pose_advice + HELD_BACK * report.holds_transform]
            if track:
                values |= {"in_map": not track.frame, "range_fit": float(track.survey.fits[track.number])}
                values |= track.survey.sensors_of(track.number)
                troubles += (
                    [f"{robot_called(robot)} {track.survey.faults[robot]}"] if robot in track.survey.faults else []
                )
            message = " ".join(filter(None, troubles)) or "It has no pose yet." * (not track)
            level = DiagnosticStatus.WARN if message else DiagnosticStatus.OK
            statuses.append(self._status(f"robot {robot}", level, message or "In the map.", values))
        return statuses

    def _input(self, mapper: Engine, state: str, silence: str) -> DiagnosticStatus:
        tags = mapper.tag_places() if isinstance(mapper, Mapper) else {}
        counts, (since, before) = mapper.counts(), self._history[0]
        values = {
            **{
                f"{each}_hz": (self.messages[each] - before[each]) / (time.monotonic() - since)
                for each in ("odometry", "range")
            },
            "odometry_received": counts.odometry,
            "ranges_received": counts.ranges,
            "ranges_used": counts.ranges_used,
            "dropped.unreadable": self.messages["unreadable"],
            **{f"dropped.{cause}": count for cause, count in sorted(counts.dropped.items())},
            **{f"tag.{name}": " ".join(f"{metres:.3f}" for metres in at) for name, at in tags.items()},
        }
        if state != "active":
            return self._status("input", DiagnosticStatus.WARN, f"The node is {state}, and takes no input.", values)
        if silence:
            return self._status("input", DiagnosticStatus.WARN, silence, values)
        if self.messages["unreadable"] > before["unreadable"]:
            return self._status("input", DiagnosticStatus.WARN, "Some messages cannot be read: see the log.", values)
        return self._status("input", DiagnosticStatus.OK, "Receiving.", values)

    def _solver(self, mapper: Engine) -> DiagnosticStatus:
        values = {
            "device": mapper.device,
            "backlog_poses": mapper.waiting_poses,
            "backlog_ranges": mapper.waiting_ranges,
            "update_seconds_median": self._update_seconds.percentile(50),
            "update_seconds_max": self._update_seconds.percentile(100),
            "display_seconds_median": self._display_seconds.percentile(50),
            "range_latency_median": self._latencies.percentile(50),
            "range_latency_p95": self._latencies.percentile(95),
            "effective_sample_size_min": self._effective_sizes.percentile(0),
            "acceptance_median": self._acceptances.percentile(50),
            **_tree_values(mapper.estimate),
            **self._totals,
        }
        shed = sum(count for cause, count in mapper.counts().dropped.items() if cause.endswith("overload"))
        shed_before, self._overload_drops = self._overload_drops, shed
        if self._failures.values():
            return self._status("solver", DiagnosticStatus.ERROR, self._last_failure, values)
        if shed > shed_before:
            return self._status("solver", DiagnosticStatus.WARN, "Overloaded: the input is being thinned.", values)
        return self._status("solver", DiagnosticStatus.OK, "Running.", values)

    def _tracked_map(self, tracker: Tracker, pose_advice: str, holds_transform: bool) -> DiagnosticStatus:
        if (estimate := tracker.estimate) is None:
            return self._status("map", DiagnosticStatus.WARN, "No estimate yet. It needs readings of beacons.", {})
        survey, (calibrated, calibration) = estimate.survey, self._calibration
        values = {
            "beacons": len(estimate.sources),
            "unresolved_beacons": ", ".join(estimate.unresolved),
            "range_fit": survey.fit,
            "suspect_beacons": ", ".join(estimate.suspects),
            **(calibration if calibrated is tracker else {}),
        }
        troubles = [*estimate.troubles[:_MOST_TROUBLES], self._reception.complaint(tracker), pose_advice]
        if message := " ".join(filter(None, dict.fromkeys(troubles))):
            return self._status("map", DiagnosticStatus.WARN, message + HELD_BACK * holds_transform, values)
        return self._status("map", DiagnosticStatus.OK, f"All beacons are resolved. {survey.frame}", values)

    def _map(self, mapper: Mapper, pose_advice: str, holds_transform: bool) -> DiagnosticStatus:
        if (estimate := mapper.estimate) is None:
            return self._status("map", DiagnosticStatus.WARN, _NO_ESTIMATE, {})
        unresolved, fit = estimate.unresolved, estimate.posterior.range_fit
        health, (calibrated, calibration) = estimate.health, self._calibration
        values = {
            "poses": len(estimate.stamps),
            "beacons": len(estimate.beacons),
            "unresolved_beacons": ", ".join(unresolved),
            "pose_mode_weight": estimate.mode.weight,
            "range_fit": fit,
            "median_miss": health.fit.median_miss,
            "pose_contradiction": health.contradiction,
            "suspect_beacons": ", ".join(health.suspects),
            **(calibration if calibrated is mapper else {}),
        }
        troubles, no_ranges = health.troubles[:_MOST_TROUBLES], self._reception.complaint(mapper)
        # A fault that spoils the pose has a remedy of its own, and driving on is not it.
        if not (is_spoilt := health.pose_sigma and troubles):
            troubles += filter(None, [no_ranges, pose_advice])
        if not troubles and fit < POOR_FIT and mapper.counts().ranges_used >= _TELLING_RANGES:
            troubles.append(_FITS_POORLY)
        if troubles:
            level = DiagnosticStatus.ERROR if is_spoilt else DiagnosticStatus.WARN
            return self._status("map", level, " ".join(troubles) + HELD_BACK * holds_transform, values)
        message = f"{len(estimate.beacons) - len(unresolved)} of {len(estimate.beacons)} beacons resolved."
        return self._status("map", DiagnosticStatus.OK, message, values)

    def _status(self, aspect: str, level: bytes, message: str, values: Values) -> DiagnosticStatus:
        texts = {key: f"{value:.4g}" if isinstance(value, float) else str(value) for key, value in values.items()}
        return DiagnosticStatus(
            level=level,
            name=f"{self._node_name.lstrip('/')}: {aspect}",
            hardware_id=self._node_name,
            message=message,
            values=[KeyValue(key=key, value=text) for key, text in texts.items()],
        )


def _tree_values(estimate: Estimate | TrackEstimate | None) -> Values:
    if not isinstance(estimate, Estimate) or (report := estimate.posterior.report) is None:
        return {}
    return {
        "root_poses": report.root_poses,
        "root_dimensions": report.root_dimensions,
        "not_gaussian": report.not_gaussian,
        **{f"cliques.{kind}": count for kind, count in sorted(estimate.posterior.root.made.items())},
    }
