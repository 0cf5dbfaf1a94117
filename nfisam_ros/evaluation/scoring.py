"""The scores of a finished run, as `nfisam evaluate` prints them."""

from collections import defaultdict
from collections.abc import Collection, Iterable, Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from nfisam_ros.errors import InputError
from nfisam_ros.evaluation import metrics
from nfisam_ros.evaluation.metrics import Named
from nfisam_ros.graph import se2
from nfisam_ros.io.graphs import Graph, read_graph
from nfisam_ros.io.logs import Log, read_log
from nfisam_ros.io.results import Association, Run, read_samples, step_files


def ground_truth(
    source: Graph | Log, stamps: Mapping[Any, float], robots: Mapping[str, Sequence[Any]] | None = None
) -> dict[Any, Any]:
    """By the names that a run with these poses gives its variables."""
    if isinstance(source, Graph):
        return source.truth
    beacons = {f"L{beacon_id}": position[:2] for beacon_id, position in source.beacons.items()}
    return beacons | _true_poses(source, stamps, robots or {}, [0, 1, 2])


def _true_poses(
    log: Log, stamps: Mapping[Any, float], robots: Mapping[str, Sequence[Any]], columns: list[int]
) -> dict[Any, Any]:
    """Of these columns of the truth, where it has them."""
    poses: dict[Any, Any] = {}
    for name, own in (log.robots or {"": log}).items():
        if own.truth is not None and own.truth.shape[1] > max(columns):
            own_stamps = {pose: stamps[pose] for pose in robots.get(name, ())} if log.robots else stamps
            poses |= metrics.truth_at(own_stamps, own.truth[:, columns])
    return poses


def errors(source: Graph | Log, run: Run) -> dict[str, float]:
    """A graph is scored on its poses and resolved beacons, and a log on its path. Empty without ground truth.

    The mean of a ring or of a mirror pair is no estimate, so those are scored by their nearest samples.
    """
    truth, ambiguous = ground_truth(source, run.stamps, run.robots), run.report.get("unresolved_beacons", ())
    estimate: dict[Any, Any] = {**run.samples, **run.path()} if isinstance(source, Graph) else run.path()
    clouds = {name: estimate.pop(name) for name in ambiguous if name in estimate}
    if estimate.keys().isdisjoint(truth):
        return {}
    if isinstance(source, Log):
        return _path_errors(source, run, estimate, truth)
    frame = se2.rigid_alignment(*metrics.paired_positions(estimate, truth))
    misses = [np.linalg.norm(se2.to_world(frame, clouds[n]) - truth[n][:2], axis=1).min() for n in clouds if n in truth]
    return _mean_errors(source, run, estimate, truth) | ({"ambiguous_miss": float(max(misses))} if misses else {})


def _path_errors(log: Log, run: Run, path: Named, truth: Named) -> dict[str, float]:
    """A lone pose can be aligned with any truth, so it has no aligned error."""
    scores, unscored = _mean_errors(log, run, path, truth), len(path.keys() - truth.keys())
    if not log.has_odometry and run.report.get("frame") == "beacons":  # Its mirror image is as good a map.
        mirrored = _mean_errors(log, run, {pose: at * [1, -1, -1] for pose, at in path.items()}, truth)
        scores["aligned_rmse"] = min(scores["aligned_rmse"], mirrored["aligned_rmse"])
    if len(path) - unscored < 2:
        del scores["aligned_rmse"]
    return scores | ({"poses_without_truth": unscored} if unscored else {})


def _mean_errors(source: Graph | Log, run: Run, estimate: Named, truth: Named) -> dict[str, float]:
    if heights := _paired_heights(source, run, estimate.keys() & truth.keys()):
        planar = metrics.paired_positions(estimate, {name: truth[name] for name in heights})
        ours, true = (np.column_stack(each) for each in zip(planar, np.transpose(list(heights.values())), strict=True))
        # Odometry knows which way is up, but a graph without priors begins at a pose that is only assumed level.
        aligned = metrics.spatial_rmse(
            ours, true, may_tilt=bool(source.gauge_priors) if isinstance(source, Graph) else not source.has_odometry
        )
        return {"rmse": float(np.sqrt(np.square(ours - true).sum(1).mean())), "aligned_rmse": aligned}
    return {"rmse": metrics.rmse(estimate, truth, align=False), "aligned_rmse": metrics.rmse(estimate, truth)}


def _paired_heights(source: Graph | Log, run: Run, names: Collection[Any]) -> dict[Any, tuple[float, float]]:
    """The estimated and the true z of those named. Empty unless both the run and its truth have heights."""
    ours: dict[Any, float] = {pose: row[0] for pose, row in run.heights_and_tilts.items()}
    if isinstance(source, Graph):
        ours |= {name: run.samples[own].mean() for name, own in source.heights.items() if own in run.samples}
        true: dict[Any, float] = {name: source.truth[own][0] for name, own in source.heights.items()}
    else:
        true = {pose: z for pose, (z, _) in _true_poses(source, run.stamps, run.robots, [0, 3, 3]).items()}
    return {name: (z, true[name]) for name, z in ours.items() if name in names and name in true}


def read_truth(path: Path, run: Run) -> tuple[Graph | Log, Named]:
    """The graph or log that the run solved, and its ground truth."""
    source = read_log(path) if path.is_dir() else read_graph(path)
    truth = ground_truth(source, run.stamps, run.robots)
    if run.samples.keys().isdisjoint(truth):
        raise InputError(f"{path} has no ground truth for any variable of the run")
    return source, truth


def read_steps(path: Path) -> Iterator[Named]:
    """Of a run's folder, or of one .npz file whose arrays are named `<step>/<variable>`."""
    if path.is_dir():
        yield from map(read_samples, step_files(path) or [path / "posterior.npz"])
        return
    steps: dict[int, dict[str, Any]] = defaultdict(dict)
    for key, values in read_samples(path).items():
        step, slash, name = key.partition("/")
        is_step = slash and step.isdecimal()
        steps[int(step) if is_step else 0][name if is_step else key] = values
    yield from (steps[step] for step in sorted(steps))


def distances(steps: Iterable[Named], reference: Iterable[Named], graph: Graph | None = None) -> dict[str, float]:
    """The mean and the worst over the steps that hold the same poses as one of the reference's."""
    by_poses = {_poses(samples): samples for samples in reference}
    scores = defaultdict(list)
    for samples in steps:
        if theirs := by_poses.get(_poses(samples)):
            scores["marginal_mmd"].append(metrics.marginal_mmd(samples, theirs))
            scores["joint_mmd"].append(metrics.joint_mmd(samples, theirs))
            if graph:
                scores["energy_gap"].append(metrics.energy_gap(graph.factors, samples, theirs))
    if not scores:
        raise InputError("no step of the run has the same poses as a step of the reference: solve with --save-steps")
    means = {name: float(np.mean(values)) for name, values in scores.items()}
    return {"steps": len(scores["joint_mmd"]), **means, **{f"worst_{name}": max(v) for name, v in scores.items()}}


def association_scores(ours: list[Association], truth: Named, reference: list[Association]) -> dict[str, float]:
    """Files do not record which beacon answered, so the one that best fits the true positions stands for it."""
    theirs = {(entry.observer, entry.distance): entry.beliefs for entry in reference}
    scores = defaultdict(list)
    for entry in ours:
        scores["top_belief"].append(max(entry.beliefs.values()))
        if truth.keys() >= {entry.observer, *entry.beliefs}:
            spans = {name: np.hypot(*(truth[name][:2] - truth[entry.observer][:2])) for name in entry.beliefs}
            best = min(spans, key=lambda name: abs(spans[name] - entry.distance))
            scores["belief_in_best_fit"].append(entry.beliefs[best])
        if other := theirs.get((entry.observer, entry.distance)):
            shared = sum(min(belief, other.get(name, 0.0)) for name, belief in entry.beliefs.items())
            scores["total_variation"].append(1 - shared)
    return {"ranges": len(ours), **{name: float(np.mean(values)) for name, values in scores.items()}}


def seconds_an_update(report: Mapping[str, Any]) -> dict[str, float]:
    """Posterior draws are made between updates, so they are not part of `update`."""
    try:
        updates = report["update_seconds"]
        parts = (part for part in ("update", "sampling", "training", "posterior") if f"{part}_seconds" in report)
        means = {part: float(np.sum(report[f"{part}_seconds"])) / len(updates) for part in parts}
        return {**means, "slowest_update": float(max(updates))}
    except (TypeError, ValueError, ZeroDivisionError):
        raise InputError("the times in report.json are not lists of seconds") from None


def _poses(samples: Named) -> frozenset[str]:
    return frozenset(metrics.named_by_dim(samples, 3))
