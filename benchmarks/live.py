"""Plays a recording into the real node over best-effort topics: its error, whether it keeps up, and its latency."""

import argparse
import math
import tempfile
import time
from dataclasses import replace
from pathlib import Path
from typing import Any

import demo
import numpy as np
import psutil
from drive_oracle import oracle_path
from drives import Drive
from mishaps import with_strays
from rig import OUTPUTS, Rig, loopback_ros

from nfisam_ros.errors import InputError
from nfisam_ros.evaluation.metrics import path_error, truth_at
from nfisam_ros.evaluation.plaza import PLAZA_PARAMETERS, plaza_log
from nfisam_ros.evaluation.simulator import SITES, WORLDS, World
from nfisam_ros.graph import se2
from nfisam_ros.io.logs import Log, read_log
from nfisam_ros.ros.diagnostics import LATE_SECONDS

_SETTLING_SECONDS = 3.0
"""The node takes 1.5 s to see that its input has ended, and then solves the last stretch."""
_PROMPT_SECONDS = 0.5
_EACH_UPDATE = "nfisam/particles"
"""The one topic that every update publishes."""


def prompt_share(times: list[float], began: float, ended: float) -> float:
    """The share of a stretch of time that lies in short gaps between updates. Its two ends close a gap too."""
    gaps = np.diff([began, *(at for at in times if began < at < ended), ended])
    return float(gaps[gaps <= _PROMPT_SECONDS].sum() / (ended - began))


def measure(rig: Rig, log: Log, speed: float, update_times: list[float]) -> None:
    assert rig.process
    node, readings, last = psutil.Process(rig.process.pid), log.readings(), log.odometry[-1].stamp
    began, cpu_before, behind = time.monotonic(), sum(node.cpu_times()[:2]), 0.0
    latencies: list[float] = []
    stamps_heard = {"nfisam/pose": set(), "/tf": set()}
    for topic, heard in stamps_heard.items():
        # The stamp follows the encapsulation, and in a TFMessage the length of its list.
        at = 8 if topic == "/tf" else 4
        rig.client.create_subscription(
            OUTPUTS[topic], topic, lambda data, heard=heard, at=at: heard.add(data[at : at + 8]), 1000, raw=True
        )

    def send(reading: object) -> None:
        nonlocal behind
        if stamp := rig.stamp("nfisam/pose"):
            behind = max(behind, time.monotonic() - began - (stamp - log.odometry[0].stamp) / speed)
        rig.send(reading)
        if rig.reports > len(latencies):
            latencies.append(float(rig.diagnostic("range_latency_median") or "nan"))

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
    counts = " and ".join(f"{len(heard)} on {topic}" for topic, heard in stamps_heard.items())
    print(f"stamps     {counts}, for {len(log.odometry)} of odometry")
    print(f"latency    {1 - late / max(used, 1):.1%} of the {used} ranges used were published within {LATE_SECONDS} s")
    whole, last_tenth = np.nanmedian(latencies), np.nanmedian(latencies[-len(latencies) // 10 - 1 :])
    print(f"median     latency {whole:.3f} s, and {last_tenth:.3f} s over the last tenth")
    print(f"updates    {rig.diagnostic('updates')}, and {rig.diagnostic('failures')} failures")
    prompt = prompt_share(update_times, began, began + played)
    print(f"cadence    updates came at most {_PROMPT_SECONDS} s apart for {prompt:.1%} of the time")
    if log.truth is not None:
        print(f"~/path     {len(poses)} poses, aligned RMSE {path_error(stamps, poses, log.truth):.3f} m")
    if log.truth is not None and log.beacons:
        true = np.array(list(truth_at(dict(enumerate(stamps)), log.truth).values()))
        frame, beacons = se2.rigid_alignment(poses[: len(true), :2], true), rig.latest("nfisam/beacons").beacons
        for state, is_resolved in (("resolved", True), ("open", False)):
            places = {b.id: b.modes[0].mean for b in beacons if b.resolved == is_resolved and b.id in log.beacons}
            misses = [
                math.dist(se2.to_world(frame, np.array([at.x, at.y])), log.beacons[n][:2]) for n, at in places.items()
            ]
            if misses:
                count = f"{len(places)} of {len(log.beacons)} {state}"
                print(f"~/beacons  {count}, heaviest modes at most {max(misses):.2f} m off")


def site(name: str, size: float, seed: int) -> World:
    return replace(SITES[name](size, for_log=True), seed=seed)


def log_and_parameters(name: str, size: float, seed: int) -> tuple[Log, dict[str, Any]]:
    """A plant or a tunnel comes with its true noise."""
    if name in ("plaza1", "plaza2"):
        return plaza_log(int(name[-1])), dict(PLAZA_PARAMETERS)
    if name == "demo":
        return demo.WORLD.log(), dict(demo.PARAMETERS)
    if name == "hall":
        return replace(WORLDS[name], poses=round(size * WORLDS[name].poses), seed=seed).log(), {}
    if name in SITES:
        world = site(name, size, seed)
        return world.log(), world.parameters()
    return read_log(name), {}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument(
        "log",
        nargs="?",
        default="plaza2",
        help="plaza1, plaza2 (the default), demo, hall, plant, tunnel or a folder of CSV logs",
    )
    parser.add_argument("--size", type=float, default=1.0, help="of a simulated site (default 1)")
    parser.add_argument("--seed", type=int, default=0, help="of a simulated site (default 0)")
    parser.add_argument("--speed", type=float, default=5.0, help="times real time (default 5)")
    parser.add_argument("--set", action="append", default=[], metavar="NAME=VALUE", help="a parameter of the node")
    parser.add_argument("--seconds", type=float, default=np.inf, help="play only so much of the recording")
    parser.add_argument("--strays", type=float, default=0.0, metavar="HZ", help="garbage ids a second, added to it")
    args = parser.parse_args()
    try:
        log, parameters = log_and_parameters(args.log, args.size, args.seed)
    except InputError as error:
        parser.exit(2, f"error: {error}\n")
    end = log.odometry[0].stamp + args.seconds
    log.odometry, log.ranges = [r for r in log.odometry if r.stamp < end], [r for r in log.ranges if r.stamp < end]
    log = with_strays(log, args.strays) if args.strays else log
    parameters |= dict(pair.split("=", 1) for pair in args.set)
    update_times: list[float] = []
    topics = ["nfisam/pose", "nfisam/path", "nfisam/samples", "nfisam/beacons"]
    with loopback_ros(), tempfile.TemporaryDirectory() as folder, Rig(Path(folder), parameters, topics) as rig:
        rig.client.create_subscription(
            OUTPUTS[_EACH_UPDATE], _EACH_UPDATE, lambda _: update_times.append(time.monotonic()), 100, raw=True
        )
        rig.start()
        measure(rig, log, args.speed, update_times)
    if args.log in SITES and args.seconds == np.inf:
        drive = Drive(site(args.log, args.size, args.seed))
        print(f"oracle     aligned RMSE {drive.path_error(drive.stamps, oracle_path(drive)):.3f} m")


if __name__ == "__main__":
    main()
