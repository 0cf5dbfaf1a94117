"""Solves a whole log with the tracker, as `nfisam solve` does."""

from collections.abc import Callable, Iterator
from dataclasses import asdict, replace
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from nfisam_ros.frontend.roster import beacon_variable
from nfisam_ros.graph import se2
from nfisam_ros.graph.variables import Altitude, Array, Pose, Samples, Scalar, Variable
from nfisam_ros.io.beacon_map import write_beacon_map
from nfisam_ros.io.evidence import History, Misses, misses_of
from nfisam_ros.io.logs import Log
from nfisam_ros.io.results import Run, file_name
from nfisam_ros.loading import working_time
from nfisam_ros.settings import Settings
from nfisam_ros.tracking.belief import joint_samples
from nfisam_ros.tracking.estimate import Estimate
from nfisam_ros.tracking.frame import rule_of
from nfisam_ros.tracking.kinds import DIFFERENCE
from nfisam_ros.tracking.motions import Motions
from nfisam_ros.tracking.problem import Problem
from nfisam_ros.tracking.state import YAW
from nfisam_ros.tracking.tracker import Tracker

_SAMPLED_POSES = 400
"""At most so many poses of all robots have samples. The paths have them all."""


def track(
    log: Log,
    settings: Settings,
    on_progress: Callable[[float], None] | None = None,
    *,
    sample_count: int = 1000,
    map_file: Path | None = None,
    for_report: bool = False,
) -> Run:
    """Ground truth is never read. `on_progress` gets the share of the input that is done."""
    tracker, (robots, readings), seconds = Tracker(settings), log.readings_by_robot(), []
    for robot, recording in log.robots.items():
        tracker.enrol(robot, recording.shift)
    history = History()
    began = resumed = working_time()
    for estimate in tracker.replay(readings, robots):
        seconds.append(working_time() - resumed)
        done = sum(tracker.received.values()) / len(readings)
        if on_progress:
            on_progress(done)
        if for_report:
            history.note(done, estimate.stamp, partial(_clouds, estimate))
        resumed = working_time()
    run = run_of(tracker, sample_count, for_report)
    run.history, began = history.frames, began + history.seconds
    warnings = [*log.warnings, *tracker.drain_warnings()]
    run.report |= {"solve_seconds": working_time() - began, "update_seconds": seconds, "topics": log.topics}
    run.report |= {"warning_count": len(warnings), "warnings": warnings, "dropped": log.dropped | run.report["dropped"]}
    if map_file:
        tracker.export_map(map_file)
        for own in (estimate.tracks[each.name] for each in estimate.submaps if estimate.tracks[each.name].frame):
            path = map_file.with_stem(f"{map_file.stem}_{file_name(own.frame)}")
            write_beacon_map(own.survey.beacons, path, {}, [own.why_apart])
    return run


def run_of(tracker: Tracker, sample_count: int, for_report: bool = False) -> Run:
    """What the tracker knows now."""
    estimate, counts = tracker.estimate, asdict(tracker.counts())
    assert estimate, "there is no run before the first estimate"
    poses = {
        name: [Pose.of(f"X{index}_" if index else "X", number) for number in range(len(own.stamps))]
        for index, (name, own) in enumerate(estimate.tracks.items())
    }
    survey, clocks = estimate.survey, tracker.clock_troubles()
    report: dict[str, Any] = {
        "device": tracker.device,
        "dropped": counts.pop("dropped"),
        "counts": counts,
        "received": tracker.received,
        "events": {},
        "suspect_beacons": list(estimate.suspects),
        "troubles": [*estimate.troubles, *clocks.values()],
        "beacon_prefix": beacon_variable(""),
        "frame": rule_of(survey.site),
        "frame_rule": survey.frame,
        "origin": estimate.origin and list(asdict(estimate.origin).values()),
        "range_fit": survey.fit,
        "calibration": survey.calibration,
        "unresolved_beacons": list(map(beacon_variable, estimate.unresolved)),
        "settings": tracker.settings.as_written(),
    }
    if len(poses) > 1:
        report["suspect_robots"] = sorted({*clocks, *(robot for each in estimate.surveys for robot in each.faults)})
        report["robots"] = {
            name: {
                "frame": each.frame,
                "range_fit": each.survey.fits[each.number],
                "calibration": each.survey.sensors_of(each.number),
            }
            for name, each in estimate.tracks.items()
        }
    every, tracks = [pose for own in poses.values() for pose in own], estimate.tracks.values()
    path, stamps = np.vstack([each.path for each in tracks]), np.concatenate([each.stamps for each in tracks]).tolist()
    heights = {pose: np.array([z, 0.0, 0.0]) for pose, z in zip(every, path[:, 2], strict=True)}
    samples: Samples = dict(_samples(estimate, poses, sample_count, np.random.default_rng(tracker.settings.seed)))
    means, robots = dict(zip(every, _planar(path), strict=True)), poses if len(poses) > 1 else {}
    run = Run(samples, dict(zip(every, stamps, strict=True)), report, [], means, heights, robots)
    run.misses = _misses(estimate) if for_report else run.misses
    return run


def _clouds(estimate: Estimate) -> dict[str, Array]:
    return {beacon_variable(beacon_id): cloud for beacon_id, cloud in estimate.clouds.items()}


def _misses(estimate: Estimate) -> Misses:
    """Also of the readings from before a beacon was moved. A TDoA reading counts for its first beacon.

    The stamps are on the tracker's clock, on which recordings follow each other.
    """
    parts = [misses_of([], {})]
    for submap, survey in zip(estimate.submaps, estimate.surveys, strict=True):
        if estimate.tracks[submap.name].frame:
            continue
        problem = Problem(
            survey.site, replace(estimate.held, moved={}).readings(submap.scope).among(survey.state.is_placed)
        )
        state, names = (
            submap.states[0].on(problem.knots),
            np.array(list(map(beacon_variable, submap.scope.ids)), object),
        )
        for group, term, tags in zip(problem.groups, problem.measured(state), problem.tags(state), strict=True):
            if (rows := group.rows)["kind"][0] <= DIFFERENCE:
                distances = np.linalg.norm(tags[:, :3] - state.beacons[rows["first"], :3], axis=1)
                parts.append(
                    Misses(names[rows["first"]], rows["stamp"], tags[:, :2], distances, term.residuals * group.sigmas)
                )
    return Misses(*map(np.concatenate, zip(*parts, strict=True)))


def _samples(
    estimate: Estimate, poses: dict[str, list[Pose]], count: int, rng: np.random.Generator
) -> Iterator[tuple[Variable, Array]]:
    """In the map's frame. A robot that nothing ties to it stays in its own, and its beacons are left out."""
    most = max(_SAMPLED_POSES // len(poses), 2)
    for submap, survey in zip(estimate.submaps, estimate.surveys, strict=True):
        tracks, motions = [estimate.tracks[each] for each in submap.scope.robots], estimate.into_map.get(submap.name)
        chosen = [
            (track, index)
            for track in tracks
            for index in np.unique(np.linspace(0, len(track.stamps) - 1, min(len(track.stamps), most)).astype(int))
        ]
        stamps = np.array([track.stamps[index] + track.shift for track, index in chosen])
        problem = Problem(survey.site, estimate.held.readings(submap.scope).among(survey.state.is_placed))
        belief, robots = survey.belief.with_states(submap.states), np.array([track.number for track, _ in chosen], int)
        paths, beacons = joint_samples(problem, belief, survey.noise, stamps, robots, count, rng)
        for (track, index), own in zip(chosen, paths.swapaxes(0, 1), strict=True):
            has_yaw, pose = bool(survey.site.odometers[track.number]), poses[track.name][index]
            own = (motions or Motions.none()).of_samples(own[:, : YAW + has_yaw], has_yaw)
            yield from ((pose, _planar(own)), (Altitude(f"Z{pose[1:]}"), own[:, 2:3]))
        for beacon_id, own in zip(submap.scope.ids, beacons.swapaxes(0, 1), strict=True):
            if motions and estimate.sources.get(beacon_id) is submap:
                yield beacon_variable(beacon_id), motions.of_samples(own[:, :2])
                yield from ((Scalar(f"height_{beacon_id}"), own[:, 2:3]), (Scalar(f"offset_{beacon_id}"), own[:, 3:]))


def _planar(places: Array) -> Array:
    return np.column_stack([places[:, :2], se2.wrap(places[:, YAW:].sum(1))])
