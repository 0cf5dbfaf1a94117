"""Plays a shift through the real node as fast as it takes it, with outliers, dropouts, standstills and kill -9s.

It passes if, from the second hour to the last, memory and latency grow by under 10 %, no hour's error is more than
twice the first hour's, and the beacons' spreads stay honest. The kills fall in the first hour and late in the last, so
that no restart hides a leak.
"""

import argparse
import math
import signal
import sys
import tempfile
import time
from collections import deque
from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from itertools import islice
from pathlib import Path

import numpy as np
import psutil
from honesty import Honesty
from rig import Rig, loopback_ros

from nfisam_ros.evaluation.flaws import FLAWS
from nfisam_ros.evaluation.metrics import path_error
from nfisam_ros.evaluation.simulator import WORLDS, Tick, World
from nfisam_ros.frontend.measurements import planar_pose, seconds_of
from nfisam_ros.graph import se2
from nfisam_ros.graph.variables import Array
from nfisam_ros.mapper import Mapper

YARD = replace(
    WORLDS["demo"],
    path="plaza",
    columns=41,
    rows=31,
    beacons=6,
    clearance=0.0,
    outliers=0.05,
    odometry_rate=4.0,
    range_rate=2.0,
    stop_every=450,
    stop_seconds=60.0,
)
SITES = {"yard": YARD, "hall": WORLDS["hall"]}
OVERCONFIDENCE = 3.5
_CHECKPOINT = "shift.npz"
_RANGE_DROPOUT, _ODOMETRY_DROPOUT = (420.0, 30.0), (330.0, 2.0)
"""Every so many seconds, for so many."""
_LEAD_TICKS, _LEAD_METRES = 20, 40.0
"""How far the player may run ahead of the published pose, and of the solved path."""
_LOST_SECONDS = 30.0
"""A crash loses up to one checkpoint period. That timer runs on the wall clock, so here a save stands in for it."""


@dataclass
class Hour:
    error: float = math.nan
    pose_error: float = math.nan
    """Of the poses as they were published during the hour, after one turn and shift."""
    overconfidence: float = math.nan
    """Of the worst beacon, at the hour's end."""
    megabytes: float = 0.0
    latencies: list[float] = field(default_factory=list)
    """The node's own median, once a second, of the time from a range's arrival to the published estimate."""
    path_bytes: int = 0
    kills: int = 0
    wall_seconds: float = 0.0

    @property
    def latency(self) -> float:
        return float(np.median(self.latencies)) if self.latencies else math.nan


class Shift:
    def __init__(self, rig: Rig, world: World) -> None:
        self.rig, self.world, self._ticks = rig, world, world.drive()
        self._truth = np.empty((0, 3))
        """The time, x and y of the hours that are over."""
        self._odometry_origin = np.zeros(3)
        self._unsolved: deque[float] = deque()
        """The stamp of each tick in motion that the path has not reached."""
        self._unanswered: deque[float] = deque(maxlen=_LEAD_TICKS)
        self._last: Tick | None = None
        self._reports = self._kills = 0

    def play_hour(self, ticks: int, kills_at: set[int]) -> Hour:
        hour, truth, began = Hour(kills=len(kills_at)), [], time.monotonic()
        rate, published = round(self.world.odometry_rate), {}
        for index, tick in enumerate(islice(self._ticks, ticks)):
            if index + round(_LOST_SECONDS * rate) in kills_at:
                self.rig.call("save")
            if index in kills_at:
                self._crash(tick)
            self._send(tick)
            truth.append([tick.odometry.stamp, *tick.truth[:2]])
            if index % rate == 0 and self.rig.received["nfisam/pose"]:
                message = self.rig.latest("nfisam/pose")
                published[seconds_of(message.header.stamp)] = planar_pose(message.pose.pose)
            if self.rig.reports > self._reports:
                self._take_note(hour)
        self._await_path()
        self.rig.next_report()
        self._take_note(hour)
        hour.error = path_error(*self.rig.path(), np.array(truth))
        hour.path_bytes, hour.wall_seconds = len(self.rig.received["nfisam/path"][-1]), time.monotonic() - began
        hour.pose_error = path_error(published, published.values(), np.array(truth))
        self._truth = np.vstack([self._truth, truth])
        hour.overconfidence = self._overconfidence(self._truth)
        return hour

    def _overconfidence(self, truth: Array) -> float:
        """The topics have no joint samples of the path and the beacons, but a checkpoint does."""
        self.rig.call("save")
        estimate = Mapper.load(self.rig.folder / _CHECKPOINT).estimate
        return Honesty(estimate.posterior.sample(), estimate.stamps, truth).of_beacons(self.world.beacon_positions)

    def _send(self, tick: Tick) -> None:
        rig, stamp = self.rig, tick.odometry.stamp
        if not _is_out(stamp, *_RANGE_DROPOUT):
            for reading in tick.ranges:
                rig.send(reading)
        if not _is_out(stamp, *_ODOMETRY_DROPOUT):
            rig.send(replace(tick.odometry, pose=se2.between(self._odometry_origin, tick.odometry.pose)))
            self._unanswered.append(stamp)
        if self._last and (tick.truth[:2] != self._last.truth[:2]).any():
            self._unsolved.append(stamp)
        self._last = tick
        rig.wait_for(self._is_keeping_up, "the node to catch up")

    def _is_keeping_up(self) -> bool:
        while self._unsolved and self._unsolved[0] <= self.rig.stamp("nfisam/path"):
            self._unsolved.popleft()
        answered = len(self._unanswered) < _LEAD_TICKS or self.rig.stamp("nfisam/pose") >= self._unanswered[0] - 1e-3
        return answered and len(self._unsolved) * self.world.speed / self.world.odometry_rate < _LEAD_METRES

    def _await_path(self) -> None:
        """An hour is scored once its input is solved. Just after a crash, the newest pose is still a guess."""
        if self._unsolved and self._unanswered:
            end = min(self._unsolved[-1], self._unanswered[-1]) - 1.0
            self.rig.wait_for(lambda: self.rig.stamp("nfisam/path") >= end, "the whole path")

    def _crash(self, tick: Tick) -> None:
        """What came after the last checkpoint is lost. Every second time the odometry restarts at zero as well."""
        self.rig.stop(signal.SIGKILL)
        self.rig.start()
        self._await_connection(tick)
        self._kills += 1
        if self._kills % 2 == 0:
            self._odometry_origin = tick.odometry.pose
        self._unanswered.clear()
        self._unsolved.clear()

    def _await_connection(self, tick: Tick) -> None:
        """Best-effort input is lost until both sides have matched, so send a pose that the node only counts."""
        rig, probe = self.rig, replace(tick.odometry, pose=np.array([math.nan, 0.0, 0.0]))
        before = rig.diagnostic("odometry_received")

        def has_arrived() -> bool:
            rig.send(probe)
            rig.spin(0.1)
            return rig.diagnostic("odometry_received") != before

        rig.wait_for(has_arrived, "the node to hear odometry")

    def _take_note(self, hour: Hour) -> None:
        assert self.rig.process
        self._reports = self.rig.reports
        hour.megabytes = max(hour.megabytes, psutil.Process(self.rig.process.pid).memory_info().rss / 1e6)
        if latency := self.rig.diagnostic("range_latency_median"):
            hour.latencies.append(float(latency))


def _is_out(stamp: float, period: float, seconds: float) -> bool:
    return stamp % period < seconds


def soak(folder: Path, hours: int, hour_seconds: float, kills: int, world: World = YARD) -> Iterator[Hour]:
    """The noise is given only in a world without flaws, since in the others it is not the whole error."""
    parameters = world.tag_parameters() if world.flaws else world.parameters()
    parameters |= {"node.checkpoint": str(folder / _CHECKPOINT)}
    ticks, rng = round(hour_seconds * world.odometry_rate), np.random.default_rng(0)
    counts = {0: kills - kills // 2, hours - 1: kills // 2}
    with Rig(folder, parameters, ["nfisam/pose", "nfisam/path", "nfisam/samples"]) as rig:
        rig.start()
        shift = Shift(rig, world)
        for index in range(hours):
            moments = rng.choice(np.arange(ticks // 2, ticks * 9 // 10), counts.get(index, 0), replace=False)
            yield shift.play_hour(ticks, set(moments))


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--hours", type=int, default=8, choices=range(3, 1000), metavar="N", help="default 8")
    parser.add_argument("--hour-seconds", type=float, default=3600.0, help="shortens an hour, for a trial")
    parser.add_argument("--kills", type=int, default=5, help="default 5")
    parser.add_argument("--out", type=Path, help="keep the node's log and checkpoint in this new folder")
    parser.add_argument("--world", choices=SITES, default="yard", help="default yard")
    parser.add_argument("--flaws", nargs="+", choices=FLAWS, default=(), metavar="FLAW", help=", ".join(FLAWS))
    args, hours = parser.parse_args(), []
    world = replace(SITES[args.world], flaws=tuple(args.flaws))
    print("hour  kills  error, m  live pose, m  overconfidence  peak memory, MB  latency, s  ~/path, kB  wall, s")
    with loopback_ros(), tempfile.TemporaryDirectory() as folder:
        for hour in soak(Path(args.out or folder).absolute(), args.hours, args.hour_seconds, args.kills, world):
            hours.append(hour)
            errors = f"{hour.error:9.3f} {hour.pose_error:13.3f} {hour.overconfidence:15.2f}"
            figures = f"{errors} {hour.megabytes:16.0f} {hour.latency:11.3f} {hour.path_bytes / 1e3:11.0f}"
            print(f"{len(hours):4} {hour.kills:6} {figures} {hour.wall_seconds:8.0f}", flush=True)
    ratios = {
        "memory, last hour over second": (hours[-1].megabytes / hours[1].megabytes, 1.1),
        "latency, last hour over second": (hours[-1].latency / hours[1].latency, 1.1),
        "error, worst hour over first": (max(hour.error for hour in hours) / hours[0].error, 2.0),
        "live pose, worst hour over first": (max(hour.pose_error for hour in hours) / hours[0].pose_error, 2.0),
        "overconfidence, worst hour": (max(hour.overconfidence for hour in hours), OVERCONFIDENCE),
    }
    for name, (ratio, limit) in ratios.items():
        print(f"{name}: {ratio:.2f} ({'within' if ratio < limit else 'BEYOND'} {limit})")
    return int(not all(ratio < limit for ratio, limit in ratios.values()))


if __name__ == "__main__":
    sys.exit(main())
