"""Plays tags or robots into the real node in real time, and prints its load, its latency, its memory and its error."""

import argparse
import os
import tempfile
import time
from collections import defaultdict
from functools import partial
from pathlib import Path

import numpy as np
import psutil
from geometry_msgs.msg import PoseWithCovarianceStamped
from markdown_table import print_head, print_row
from rclpy.serialization import serialize_message
from rig import BEST_EFFORT, Rig, loopback_ros, odometry_message, range_message
from walk import START, Patrol, Walk, fleet_log

from nfisam_ros.evaluation.metrics import rmse, truth_at
from nfisam_ros.frontend.measurements import OdometryReading, planar_pose, seconds_of
from nfisam_ros.io.logs import Log

_PARTS, _PERIOD = 4, 0.1


def scene(args: argparse.Namespace) -> tuple[Log, dict]:
    """And the node's parameters. One robot is alone under the node's own names, unless it is asked for as a fleet."""
    names = [f"R{index}" for index in range(args.count)] if args.count > 1 or args.as_fleet else [""]
    if args.case == "plant":
        log = fleet_log(Patrol(args.seconds), dict.fromkeys(names, ("range", "odometry")))
        return log, {"fleet.robots": ["*"]} if names[0] else {}
    walk = Walk(args.seconds, args.rate, offsets=0.4)
    parameters = {"fleet.tags": ["*"]} if names[0] else {"input.use_odometry": False}
    return fleet_log(walk, dict.fromkeys(names, ("range",))), parameters | (walk.survey if args.case == "hall" else {})


def path_error(rig: Rig, log: Log) -> float:
    """Of the published paths under one alignment, which may mirror those of tags. Infinite if one is not in the map."""
    ours, truth = {}, {}
    for robot, own in log.robots.items():
        if (path := rig.latest(f"{robot}/nfisam/path".lstrip("/"))).header.frame_id != "map":
            return np.inf
        stamps = {(robot, index): seconds_of(each.header.stamp) for index, each in enumerate(path.poses)}
        ours |= dict(zip(stamps, (planar_pose(each.pose) for each in path.poses), strict=True))
        truth |= truth_at(stamps, own.truth)
    images = [ours, {key: pose * [1, -1, -1] for key, pose in ours.items()}][: 1 if log.has_odometry else 2]
    return min(rmse(each, truth) for each in images)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("case", choices=("walk", "hall", "plant"), help="tags, tags with a survey, or robots")
    parser.add_argument("--count", type=int, default=1, help="of tags or robots (default 1)")
    parser.add_argument("--seconds", type=float, default=240.0, help="(default 240)")
    parser.add_argument("--rate", type=float, default=40.0, help="each tag's ranges a second (default 40)")
    parser.add_argument("--speed", type=float, default=1.0, help="times real time (default 1)")
    parser.add_argument("--as-fleet", action="store_true", help="also if there is only one")
    parser.add_argument("--one-core", action="store_true", help="hold the node to one core, and the rest to another")
    args = parser.parse_args()
    log, parameters = scene(args)
    # Real robots do not all send at the same instant.
    phases = dict(zip(log.robots, np.linspace(0, _PERIOD, args.count, endpoint=False).tolist(), strict=True))
    pairs = sorted(zip(*log.readings_by_robot(), strict=True), key=lambda pair: pair[1].stamp + phases[pair[0]])
    print_head("Up to, s", "Load", "Range in the estimate, s", "Time to a pose, ms: median, 95 %", "Memory, MB")
    with loopback_ros(), tempfile.TemporaryDirectory() as folder, Rig(Path(folder), parameters, []) as rig:
        sent, delays, publishers = defaultdict(list), [], {}

        def on_pose(robot: str, data: bytes) -> None:
            """A pose answers each reading up to its stamp."""
            stamp, now = np.frombuffer(data, "<i4", 2, offset=4) @ [1, 1e-9] + 1e-5, time.monotonic()
            delays.extend(now - at for own, at in sent[robot] if own <= stamp)
            sent[robot] = [each for each in sent[robot] if each[0] > stamp]

        for robot in log.robots:
            if robot:
                rig.add_robot(robot)
            publishers[robot] = rig.publishers(robot)
            topic = f"{robot}/nfisam/pose".lstrip("/")
            rig.client.create_subscription(
                PoseWithCovarianceStamped, topic, partial(on_pose, robot), BEST_EFFORT, raw=True
            )
        rig.start()
        rig.wait_for_robots()
        node, began = psutil.Process(rig.process.pid), time.monotonic()
        if args.one_core:
            for thread in node.threads():
                os.sched_setaffinity(thread.id, {0})
            os.sched_setaffinity(0, {1})
        for part in np.array_split(np.arange(len(pairs)), _PARTS):
            since, worked, solved = time.monotonic(), sum(node.cpu_times()[:2]), {}
            for index in part:
                robot, reading = pairs[index]
                if (wait := began + (reading.stamp + phases[robot] - START) / args.speed - time.monotonic()) > 0:
                    rig.spin(wait)
                is_odometry = isinstance(reading, OdometryReading)
                data = serialize_message((odometry_message if is_odometry else range_message)(reading))
                if is_odometry == log.has_odometry:
                    sent[robot].append((reading.stamp, time.monotonic()))
                publishers[robot][not is_odometry].publish(data)
                if rig.reports not in solved:
                    solved[rig.reports] = float(rig.diagnostic("range_latency_p95") or "nan")
            load = (sum(node.cpu_times()[:2]) - worked) / (time.monotonic() - since)
            late = "{:.3f}, at worst {:.3f}".format(*np.nanpercentile([*solved.values()], [50, 100]))
            times = ", ".join(f"{1e3 * each:.1f}" for each in np.percentile(delays or [np.nan], [50, 95]))
            print_row(f"{reading.stamp - START:.0f}", f"{load:.0%}", late, times, f"{node.memory_info().rss / 1e6:.0f}")
            delays.clear()
        for robot in log.robots:
            rig.listen(f"{robot}/nfisam/path".lstrip("/"))
        rig.spin(3.0)
        count = sum(len(own.ranges) for own in log.robots.values())
        came, late, failed = map(rig.diagnostic, ("ranges_received", "ranges_published_late", "failures"))
        print(f"The paths are {path_error(rig, log):.3f} m off. Of {count} ranges, {came} came.")
        print(f"{late} took over 0.25 s, and {failed} updates failed.")
        print(rig.statuses["map"].message)


if __name__ == "__main__":
    main()
