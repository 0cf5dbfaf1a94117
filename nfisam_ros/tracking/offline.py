"""Solves a whole log with the tracker, as `nfisam solve` does."""

from collections.abc import Callable
from dataclasses import asdict
from pathlib import Path

import numpy as np

from nfisam_ros.frontend.latents import altitude_of
from nfisam_ros.frontend.roster import beacon_variable
from nfisam_ros.graph import se2
from nfisam_ros.graph.variables import Array, Pose, Samples, Scalar, Variable
from nfisam_ros.io.logs import Log
from nfisam_ros.io.results import Run
from nfisam_ros.loading import working_time
from nfisam_ros.settings import Settings
from nfisam_ros.tracking.estimate import Estimate
from nfisam_ros.tracking.frame import rule_of
from nfisam_ros.tracking.state import YAW
from nfisam_ros.tracking.tracker import Tracker

_SAMPLED_POSES = 400
"""At most so many poses have samples. The path has them all."""


def track(
    log: Log,
    settings: Settings,
    on_progress: Callable[[float], None] | None = None,
    *,
    sample_count: int = 1000,
    map_file: Path | None = None,
) -> Run:
    """Ground truth is never read. `on_progress` gets the share of the input that is done."""
    tracker, readings, seconds = Tracker(settings), log.readings(), []
    began = resumed = working_time()
    for _ in tracker.replay(readings):
        seconds.append(working_time() - resumed)
        if on_progress:
            on_progress(sum(tracker.received.values()) / len(readings))
        resumed = working_time()
    estimate, counts = tracker.estimate, asdict(tracker.counts())
    assert estimate, "a replay gives an estimate or raises"
    poses = [Pose.of("X", number) for number in range(len(estimate.stamps))]
    samples, survey = _samples(tracker, estimate, poses, sample_count), estimate.survey
    warnings = [*log.warnings, *tracker.drain_warnings()]
    report = {
        "solve_seconds": working_time() - began,
        "update_seconds": seconds,
        "warning_count": len(warnings),
        "warnings": warnings,
        "device": tracker.device,
        "topics": log.topics,
        "dropped": log.dropped | counts.pop("dropped"),
        "counts": counts,
        "received": tracker.received,
        "events": {},
        "suspect_beacons": list(survey.suspects),
        "troubles": survey.troubles,
        "beacon_prefix": beacon_variable(""),
        "frame": rule_of(survey.site),
        "frame_rule": survey.frame,
        "origin": estimate.origin and list(asdict(estimate.origin).values()),
        "range_fit": survey.fit,
        "calibration": survey.calibration,
        "unresolved_beacons": list(map(beacon_variable, survey.unresolved)),
        "settings": settings.as_written(),
    }
    if map_file:
        tracker.export_map(map_file)
    path = dict(zip(poses, _planar(estimate.path), strict=True))
    heights = {pose: np.array([z, 0.0, 0.0]) for pose, z in zip(poses, estimate.path[:, 2], strict=True)}
    return Run(samples, dict(zip(poses, estimate.stamps.tolist(), strict=True)), report, [], path, heights)


def _samples(tracker: Tracker, estimate: Estimate, poses: list[Pose], count: int) -> Samples:
    chosen = np.unique(np.linspace(0, len(poses) - 1, min(len(poses), _SAMPLED_POSES)).astype(int))
    paths, beacons, _ = tracker.sample(estimate.stamps[chosen], count, tracker.settings.seed)
    samples: dict[Variable, Array] = {}
    for index, own in zip(chosen, paths.swapaxes(0, 1), strict=True):
        samples |= {poses[index]: _planar(own), altitude_of(poses[index]): own[:, 2:3]}
    for beacon_id, own in zip(estimate.survey.site.ids, beacons.swapaxes(0, 1), strict=True):
        samples[beacon_variable(beacon_id)] = own[:, :2]
        samples |= {Scalar(f"height_{beacon_id}"): own[:, 2:3], Scalar(f"offset_{beacon_id}"): own[:, 3:]}
    return samples


def _planar(places: Array) -> Array:
    return np.column_stack([places[:, :2], se2.wrap(places[:, YAW:].sum(1))])
