"""Plays a tag with no odometry into the real node, and prints its load, its latency and its memory."""

import argparse
import tempfile
import time
from pathlib import Path

import numpy as np
import psutil
from rig import Rig, loopback_ros
from walk import START, Walk

from nfisam_ros.frontend.measurements import seconds_of

_TIMELY_SECONDS, _PARTS = 0.1, 4


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seconds", type=float, default=600.0, help="of the walk (default 600)")
    parser.add_argument("--rate", type=float, default=200.0, help="ranges a second (default 200)")
    parser.add_argument("--speed", type=float, default=1.0, help="times real time (default 1)")
    args = parser.parse_args()
    ranges = Walk(args.seconds, args.rate, offsets=0.4).log("range").ranges
    print("up to, s  a core's load  poses a range  within 0.1 s  95 % in the estimate after, s  memory, MB")
    parameters = {"input.use_odometry": False}
    with loopback_ros(), tempfile.TemporaryDirectory() as folder, Rig(Path(folder), parameters, ["nfisam/pose"]) as rig:
        rig.start()
        node, began = psutil.Process(rig.process.pid), time.monotonic()
        for part in np.array_split(np.arange(len(ranges)), _PARTS):
            since, worked, ages, solved, poses = time.monotonic(), sum(node.cpu_times()[:2]), [], {}, set()
            for index in part:
                rig.spin(max(began + (ranges[index].stamp - START) / args.speed - time.monotonic(), 1e-4))
                rig.send(ranges[index])
                poses.add(stamp := rig.stamp("nfisam/pose"))
                ages.append((ranges[index].stamp - stamp) / args.speed)
                solved[rig.reports] = float(rig.diagnostic("range_latency_p95") or "nan")
            load = (sum(node.cpu_times()[:2]) - worked) / (time.monotonic() - since)
            shares = f"{load:14.0%} {len(poses) / len(part):14.2f} {np.mean(np.less(ages, _TIMELY_SECONDS)):13.1%}"
            rest = f"{np.nanmedian([*solved.values()]):30.3f} {node.memory_info().rss / 1e6:11.0f}"
            print(f"{seconds_of(rig.latest('nfisam/pose').header.stamp) - START:8.0f} {shares} {rest}", flush=True)
        print(rig.statuses["map"].message)


if __name__ == "__main__":
    main()
