"""Plays a recording into the real node over best-effort topics: its error, whether it keeps up, and its latency."""

import argparse
import tempfile
import time
from pathlib import Path

import psutil
from rig import Rig, loopback_ros

from nfisam_ros.evaluation.metrics import path_error
from nfisam_ros.evaluation.plaza import PLAZA_PARAMETERS, plaza_log
from nfisam_ros.io.logs import Log, read_log
from nfisam_ros.ros.diagnostics import LATE_SECONDS

_SETTLING_SECONDS = 3.0
"""The node takes 1.5 s to see that its input has ended, and then solves the last stretch."""


def measure(rig: Rig, log: Log, speed: float) -> None:
    assert rig.process
    node, readings, last = psutil.Process(rig.process.pid), log.readings(), log.odometry[-1].stamp
    began, cpu_before, behind = time.monotonic(), sum(node.cpu_times()[:2]), 0.0

    def send(reading: object) -> None:
        nonlocal behind
        if stamp := rig.stamp("nfisam/pose"):
            behind = max(behind, time.monotonic() - began - (stamp - log.odometry[0].stamp) / speed)
        rig.send(reading)

    rig.play(readings, speed, send)
    played, cpu = time.monotonic() - began, sum(node.cpu_times()[:2]) - cpu_before
    end = log.odometry[-1].pose
    moved_until = max(reading.stamp for reading in log.odometry if abs(reading.pose - end).max() > 0.05)
    rig.wait_for(lambda: rig.stamp("nfisam/path") >= moved_until, "the whole path")
    trailing = time.monotonic() - began - played
    rig.spin(_SETTLING_SECONDS)
    lost = len(readings) - int(rig.diagnostic("odometry_received")) - int(rig.diagnostic("ranges_received"))
    shed = int(rig.diagnostic("dropped.range_overload")) + int(rig.diagnostic("dropped.pose_overload"))
    used, late = int(rig.diagnostic("ranges_published")), int(rig.diagnostic("ranges_published_late"))
    stamps, poses = rig.path()
    print(f"played     {last - log.odometry[0].stamp:.0f} s in {played:.1f} s, with {cpu / played:.0%} of a core")
    kept_up = "no" if lost or shed or trailing > _SETTLING_SECONDS else "yes"
    print(f"kept up    {kept_up}: {lost} messages lost, {shed} shed, the whole path {trailing:.1f} s after the end")
    print(f"pose       at most {behind:.3f} s old, the odometry's own period included")
    print(f"latency    {1 - late / max(used, 1):.1%} of the {used} ranges used were published within {LATE_SECONDS} s")
    print(f"updates    {rig.diagnostic('updates')}, and {rig.diagnostic('failures')} failures")
    if log.truth is not None:
        print(f"~/path     {len(poses)} poses, aligned RMSE {path_error(stamps, poses, log.truth):.3f} m")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("log", nargs="?", default="plaza2", help="plaza1, plaza2 (the default) or a folder of CSV logs")
    parser.add_argument("--speed", type=float, default=5.0, help="times real time (default 5)")
    parser.add_argument("--set", action="append", default=[], metavar="NAME=VALUE", help="a parameter of the node")
    args = parser.parse_args()
    is_plaza = args.log in ("plaza1", "plaza2")
    log = plaza_log(int(args.log[-1])) if is_plaza else read_log(args.log)
    parameters = (PLAZA_PARAMETERS if is_plaza else {}) | dict(pair.split("=", 1) for pair in args.set)
    topics = ["nfisam/pose", "nfisam/path", "nfisam/samples"]
    with loopback_ros(), tempfile.TemporaryDirectory() as folder, Rig(Path(folder), parameters, topics) as rig:
        rig.start()
        measure(rig, log, args.speed)


if __name__ == "__main__":
    main()
