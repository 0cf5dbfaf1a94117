"""Solves a whole graph or log, as `nfisam solve` does."""

from collections import Counter
from collections.abc import Callable, Hashable, Iterable, Iterator, Mapping
from dataclasses import asdict, dataclass, field, replace
from functools import partial
from itertools import chain, takewhile
from pathlib import Path
from typing import Any

import numpy as np

from nfisam_ros.errors import InputError
from nfisam_ros.frontend.latents import mounting_of
from nfisam_ros.frontend.measurements import OdometryReading, RangeReading
from nfisam_ros.frontend.roster import KnownBeacon, any_surveyed, beacon_variable
from nfisam_ros.graph.factors import Prior
from nfisam_ros.graph.measurement import Factor
from nfisam_ros.graph.ranges import Range
from nfisam_ros.graph.tree import walk
from nfisam_ros.graph.variables import Array, Beacon, Pose, Samples, SquaredHeight
from nfisam_ros.inference.posterior import Posterior
from nfisam_ros.inference.solver import Solver
from nfisam_ros.inference.trajectory import Trajectory
from nfisam_ros.inference.update.report import UpdateReport
from nfisam_ros.io.beacon_map import write_beacon_map
from nfisam_ros.io.evidence import History, likeliest, misses_of
from nfisam_ros.io.graphs import Graph
from nfisam_ros.io.logs import Log
from nfisam_ros.io.results import Association, Run
from nfisam_ros.loading import working_time
from nfisam_ros.mapping.checkpoint import TRACKER_PREFIX, read_arrays
from nfisam_ros.mapping.estimate import Estimate
from nfisam_ros.mapping.learning.summary import Spread, Summary
from nfisam_ros.mapping.mapper import Mapper
from nfisam_ros.settings import Settings

POSES_PER_UPDATE = 5
_REPORTED_WARNINGS = 200
_MOST_REFINING_UPDATES = 200
"""After a graph's last factor. They earn the work of ten hard updates."""


@dataclass(frozen=True)
class Step:
    index: int
    done: float
    """The share of the input that is solved, from 0 to 1."""
    posterior: Posterior
    warnings: list[str]
    samples: Samples | None = None
    """Only if `solve` was asked to sample every step."""


def solve(
    source: Graph | Log,
    settings: Settings,
    poses_per_update: int = POSES_PER_UPDATE,
    on_step: Callable[[Step], None] | None = None,
    *,
    sample_count: int = 1000,
    sample_steps: bool = False,
    map_file: Path | None = None,
    on_progress: Callable[[float], None] | None = None,
    for_report: bool = False,
) -> Run:
    """Ground truth is never read. `on_step` is called after each update, and a `map_file` gets the beacon map.

    A log that is for the tracker has no steps. It calls `on_progress` with the share that is done instead.
    `for_report` also keeps the run's `misses` and its `history`.
    """
    if min(poses_per_update, sample_count) < 1:
        raise InputError("the poses in an update and the number of samples must both be at least 1")
    if isinstance(source, Log) and source.is_for_tracker:
        from nfisam_ros.tracking.offline import track  # Other inputs need not wait for its imports.

        return track(source, settings, on_progress, sample_count=sample_count, map_file=map_file, for_report=for_report)
    feed = _GraphFeed(source, settings) if isinstance(source, Graph) else _LogFeed(source, Mapper(settings))
    tally, samples, history = _Tally(), None, History()
    began = resumed = working_time()
    for index, (posterior, done) in enumerate(_explained(feed.updates(poses_per_update))):
        tally.add_update(posterior, working_time() - resumed)
        warnings = tally.add_warnings(feed.drain_warnings())
        samples = tally.sample(posterior, sample_count, settings.seed) if sample_steps else None
        if on_step:
            on_step(Step(index, done, posterior, warnings, samples and feed.in_metres(samples)))
        if for_report and feed.stamps:
            history.note(done, feed.stamp, partial(_beacons_in, posterior))
        resumed = working_time()
    # The last estimate may differ from the last update's by the rings that have expired.
    if not samples or posterior is not feed.posterior:
        samples = tally.sample(posterior := feed.posterior, sample_count, settings.seed)
    solve_seconds = working_time() - began - history.seconds
    if not samples:
        raise InputError("no variable could be placed: nothing that is connected to a prior determines one")
    tally.add_warnings(feed.drain_warnings())
    if map_file:
        feed.export_map(map_file)
    run = _run_of(feed, samples, settings, for_report)
    run.report = {"solve_seconds": solve_seconds, **tally.report(), **run.report, "poses_per_update": poses_per_update}
    return replace(run, history=history.frames)


def resumed(checkpoint: Path, sample_count: int) -> Run:
    """What a node knew when it saved, under its settings. Its misses are of the ranges that it still held."""
    if any(name.startswith(TRACKER_PREFIX) for name in read_arrays(checkpoint)):
        from nfisam_ros.tracking.offline import run_of
        from nfisam_ros.tracking.tracker import Tracker

        if (tracker := Tracker.load(checkpoint)).estimate:
            return run_of(tracker, sample_count, for_report=True)
    elif (mapper := Mapper.load(checkpoint)).estimate:
        feed = _LogFeed.after(mapper)
        return _run_of(feed, feed.posterior.sample(sample_count), mapper.settings, for_report=True)
    raise InputError(f"the checkpoint {checkpoint} has no estimate yet")


def _run_of(feed: "_GraphFeed | _LogFeed", samples: Samples, settings: Settings, for_report: bool) -> Run:
    posterior, report = feed.posterior, feed.report()
    report["unresolved_beacons"] = [each for each in _beacons_among(posterior) if not posterior.is_resolved(each)]
    report |= {"range_fit": posterior.range_fit, "settings": settings.as_written()}
    older = {pose: estimate for pose, estimate in feed.path().items() if pose not in samples}
    associations = _associations(posterior, feed.factors, samples)
    run = Run(feed.in_metres(samples), feed.stamps, report, associations, older, feed.heights_and_tilts(samples))
    if for_report:
        run.misses, run.given_heights = (
            misses_of(feed.stamped, likeliest(samples, run.path())),
            feed.given_heights(samples),
        )
    return run


def _beacons_among(posterior: Posterior) -> list[Beacon]:
    return [variable for variable in posterior.recent if isinstance(variable, Beacon)]


def _beacons_in(posterior: Posterior) -> dict[str, Array]:
    return {beacon: posterior.recent[beacon] for beacon in _beacons_among(posterior)}


def _explained(updates: Iterable[tuple[Posterior, float]]) -> Iterator[tuple[Posterior, float]]:
    done = 0.0
    try:
        for posterior, done in updates:
            yield posterior, done
    except (FloatingPointError, np.linalg.LinAlgError) as error:
        raise InputError(
            f"the solver failed {done:.0%} into the input ({error}); look there for extreme distances or noise"
        ) from error


def _associations(posterior: Posterior, factors: Iterable[Factor], samples: Samples) -> list[Association]:
    ranges = [factor for factor in factors if isinstance(factor, Range) and len(factor.targets) > 1]
    ranges = [factor for factor in ranges if all(variable in samples for variable in factor.variables)]
    return list(map(Association.of, ranges, posterior.associations(ranges)))


def _at_observers(factors: Iterable[Factor], stamps: Mapping[Any, float]) -> Iterator[tuple[Factor, float]]:
    return ((each, stamps[each.observer]) for each in factors if isinstance(each, Range) and each.observer in stamps)


@dataclass
class _Tally:
    seconds: dict[str, list[float]] = field(default_factory=lambda: {"update": [], "sampling": [], "training": []})
    posterior_seconds: float = 0.0
    events: Counter[str] = field(default_factory=Counter)
    warnings: list[str] = field(default_factory=list)
    updates: list[UpdateReport] = field(default_factory=list)
    _last_report: UpdateReport | None = None

    def add_update(self, posterior: Posterior, seconds: float) -> None:
        if (report := posterior.report) and report is self._last_report:
            # This update only took a replay further, and left the posterior as it was.
            posterior = replace(
                posterior, events=(), seconds=dict.fromkeys(posterior.seconds, 0.0), report=replace(report, cliques={})
            )
        self._last_report = report
        for part, spent in {"update": seconds, **posterior.seconds}.items():
            self.seconds[part].append(spent)
        self.events.update(event.kind for event in posterior.events)
        if posterior.report:
            self.updates.append(posterior.report)

    def add_warnings(self, warnings: list[str]) -> list[str]:
        self.warnings += warnings
        return warnings

    def sample(self, posterior: Posterior, count: int, seed: int) -> Samples:
        began = working_time()
        samples = posterior.sample(count, seed=seed) if posterior.recent else {}
        self.posterior_seconds += working_time() - began
        return samples

    def report(self) -> dict[str, Any]:
        updates = self.updates
        return {
            **{f"{part}_seconds": spent for part, spent in self.seconds.items()},
            "posterior_seconds": self.posterior_seconds,
            "root_poses": [update.root_poses for update in updates],
            "root_dimensions": [update.root_dimensions for update in updates],
            "effective_sample_size": [update.sampling and update.sampling.least_effective_size for update in updates],
            "acceptance": [update.sampling and update.sampling.acceptance for update in updates],
            "cliques": dict(sum((Counter(update.cliques) for update in updates), Counter[str]())),
            "not_gaussian": dict(Counter(update.not_gaussian for update in updates if update.not_gaussian)),
            "events": dict(self.events),
            "warning_count": len(self.warnings),
            "warnings": self.warnings[:_REPORTED_WARNINGS],
        }


class _GraphFeed:
    """A graph's factors go straight to the solver."""

    def __init__(self, graph: Graph, settings: Settings) -> None:
        self.graph, self.factors, self.solver = graph, graph.factors, Solver(settings)
        self.stamps = {pose: graph.stamps.get(pose, float(at)) for at, pose in enumerate(graph.poses)}
        self._trajectory, self._warnings = Trajectory(), list(self._first_warnings())
        self._restarted: dict[Beacon, None] = {}

    @property
    def stamp(self) -> float:
        """Of the newest pose that is solved."""
        return max((self.stamps[each] for each in self.posterior.recent if isinstance(each, Pose)), default=0.0)

    @property
    def stamped(self) -> Iterator[tuple[Factor, float]]:
        return _at_observers(self.factors, self.stamps)

    def given_heights(self, samples: Samples) -> dict[str, float]:
        heights = self.graph.heights.items()
        return {name: float(np.median(samples[own])) for name, own in heights if own in samples}

    def updates(self, poses_per_update: int) -> Iterator[tuple[Posterior, float]]:
        steps = list(self.graph.steps(poses_per_update))
        refining = takewhile(lambda _: self.solver.is_refining, [list[Factor]()] * _MOST_REFINING_UPDATES)
        for count, factors in enumerate(chain(steps, refining), 1):
            posterior = self.solver.update(factors)
            self._warnings += [event.message for event in posterior.events]
            self._restarted |= {
                event.beacons[0]: None for event in posterior.events if event.kind == "beacon_restarted"
            }
            if self.solver.settings.solver.lag_poses and posterior.recent:
                self._trajectory.refresh(posterior)
            yield posterior, min(count / len(steps), 1.0)
        if self.solver.is_refining:
            self._warnings.append("some of the last factors were too costly to take in, so the posterior is wider")
        if waiting := self.solver.waiting:
            first = ", ".join(waiting[0].variables)
            self._warnings.append(f"factors that could not be placed: {len(waiting)} in all, the first on {first}")

    def drain_warnings(self) -> list[str]:
        warnings, self._warnings = self._warnings, []
        return warnings

    @property
    def posterior(self) -> Posterior:
        return self.solver.posterior

    def path(self) -> dict[Pose, Array]:
        return self._trajectory.poses

    def heights_and_tilts(self, samples: Samples) -> dict[Pose, Array]:
        heights: dict[str, float] = {str(name): z for name, z in self._trajectory.altitudes.items()}
        heights |= {name: float(samples[name].mean()) for name in self.graph.heights.values() if name in samples}
        poses = (pose for pose in self.stamps if self.graph.heights.get(pose) in heights)
        return {pose: np.array([heights[self.graph.heights[pose]], *self.graph.tilts[pose]]) for pose in poses}

    def in_metres(self, samples: Samples) -> Samples:
        return samples

    def export_map(self, path: Path) -> None:
        """A log's beacon is named L and its id, so the L comes off."""
        posterior = self.solver.posterior
        names = _beacons_among(posterior)
        prefix = "L" if all(name.startswith("L") and name != "L" for name in names) else ""
        beacons = {name.removeprefix(prefix): KnownBeacon() for name in names}
        for name in filter(posterior.is_resolved, names):
            cloud, own = posterior.recent[name], self.graph.heights.get(name)
            height = Spread.of(posterior.recent[own]).value if own else None
            beacons[name.removeprefix(prefix)] = KnownBeacon(tuple(cloud.mean(0)), np.sqrt(cloud.var(0).mean()), height)
        write_beacon_map(beacons, path)

    def report(self) -> dict[str, Any]:
        unplaced = len(self.solver.waiting)
        return {
            "device": self.solver.device,
            "counts": {"factors": len(self.factors), "factors_used": len(self.factors) - unplaced},
            "dropped": {"unplaced_factor": unplaced} if unplaced else {},
            "suspect_beacons": list(self._restarted),
            "troubles": [f"{beacon} has answered from a new place, and is mapped anew." for beacon in self._restarted],
            "frame": "start"
            if sum(isinstance(f, Prior) and f.variable.dim > 1 for f in self.factors) == 1
            else "survey",
        }

    def _first_warnings(self) -> Iterator[str]:
        graph = self.graph
        yield from graph.assumptions
        for prior in graph.gauge_priors:
            if len(graph.gauge_priors) == 1 and not graph.placing_priors:
                yield f"the graph has no prior, so {prior.variable} is put at the origin"
            else:
                yield f"nothing ties {prior.variable} to a prior, so its part of the graph has a frame of its own"
        if unused := sorted(graph.truth.keys() - {*graph.variables, *graph.heights.values()}):
            yield f"variables in no factor get no samples: {len(unused)} in all, such as {unused[0]}"


class _LogFeed:
    """A log's readings go through the node's own front end."""

    def __init__(self, log: Log, mapper: Mapper) -> None:
        self.log, self.mapper = log, mapper
        self._factors: dict[Hashable, tuple[Factor, float]] = {}
        self.stamps: dict[Pose, float] = {}
        self._warnings = list(log.warnings)

    @classmethod
    def after(cls, mapper: Mapper) -> "_LogFeed":
        """With the factors that its tree holds."""
        feed = cls(Log([], []), mapper)
        feed.stamps, root = dict(feed._estimate.stamps), feed.posterior.root
        factors = dict.fromkeys(chain(root.factors, *(each.factors for each in walk(root.children))))
        feed._factors = dict(enumerate(_at_observers(factors, feed.stamps)))
        return feed

    @property
    def factors(self) -> Iterable[Factor]:
        return (factor for factor, _ in self.stamped)

    @property
    def stamped(self) -> Iterable[tuple[Factor, float]]:
        return self._factors.values()

    @property
    def stamp(self) -> float:
        return self._estimate.stamp

    def given_heights(self, samples: Samples) -> dict[str, float]:
        given = {beacon_id: self._estimate.sensors.given(beacon_id)[0] for beacon_id in self._estimate.beacons}
        return {beacon_id: height for beacon_id, height in given.items() if height is not None}

    def updates(self, poses_per_update: int) -> Iterator[tuple[Posterior, float]]:
        readings = self.log.readings()
        odometry = [reading for reading in readings if isinstance(reading, OdometryReading)]
        ranges = [reading for reading in readings if isinstance(reading, RangeReading)]
        latest: object = self
        for estimate in self.mapper.replay(odometry, ranges, poses_per_update):
            # A repair gives earlier ranges new factors.
            self._factors |= {
                (used.stamp, used.beacon_ids, used.factor.distance): (used.factor, used.stamp)
                for used in estimate.ranges
            }
            self.stamps = dict(estimate.stamps)
            if estimate.posterior.report is not latest or estimate.is_provisional:
                latest = estimate.posterior.report
                yield estimate.posterior, self.mapper.counts().odometry / len(odometry)

    @property
    def posterior(self) -> Posterior:
        return self._estimate.posterior

    def drain_warnings(self) -> list[str]:
        warnings, self._warnings = self._warnings, []
        return warnings + self.mapper.drain_warnings()

    def path(self) -> dict[Pose, Array]:
        return self._by_pose(self._estimate.path[1])

    def heights_and_tilts(self, samples: Samples) -> dict[Pose, Array]:
        """As for x and y, the height is the mean of the samples that are written."""
        altitude_of = self._estimate.sensors.chain.altitude
        rows = {} if not altitude_of(self._estimate.pose) else self._by_pose(self._estimate.heights_and_tilts.copy())
        for pose, row in rows.items():
            if (altitude := altitude_of(pose)) and altitude in samples:
                row[0] = samples[altitude].mean()
        return rows

    def in_metres(self, samples: Samples) -> Samples:
        """Each squared height gives way to the beacon's z, under the name that it has when the robot flies."""
        sensors = self._estimate.sensors
        plain = {variable: values for variable, values in samples.items() if not isinstance(variable, SquaredHeight)}
        for beacon_id, mounting in sensors.chain.mountings.items():
            if isinstance(mounting.height, SquaredHeight) and mounting.height in samples:
                (name,) = mounting_of(beacon_id, has_height=False, has_offset=True, flies=True).variables
                plain[name] = np.reshape(sensors.height(beacon_id, samples), (-1, 1))
        return plain

    def export_map(self, path: Path) -> None:
        self.mapper.export_map(path)

    def report(self) -> dict[str, Any]:
        counts, estimate = asdict(self.mapper.counts()), self._estimate
        dropped = self.log.dropped | counts.pop("dropped")
        if (unread := len(self.log.odometry) + len(self.log.ranges) - counts["odometry"] - counts["ranges"]) > 0:
            dropped["after_clock_went_back"] = unread
        return {
            "device": self.mapper.device,
            "topics": self.log.topics,
            "tags": self.mapper.tag_places(),
            "counts": counts,
            "dropped": dropped,
            "suspect_beacons": list(estimate.health.suspects),
            "troubles": estimate.health.troubles,
            "beacon_prefix": beacon_variable(""),
            "frame": "survey" if any_surveyed(estimate.sensors.listed) else "start",
            "fit": estimate.health.fit._asdict(),
            "calibration": Summary(estimate.sensors, estimate.posterior.recent).values(estimate.beacons),
        }

    @property
    def _estimate(self) -> Estimate:
        assert self.mapper.estimate, "a replay gives an estimate or raises"
        return self.mapper.estimate

    def _by_pose(self, rows: Array) -> dict[Pose, Array]:
        at_stamp = dict(zip(self._estimate.path[0], rows, strict=True))
        return {pose: at_stamp[stamp] for pose, stamp in self.stamps.items() if stamp in at_stamp}
