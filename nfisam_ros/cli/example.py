"""Write a real recording as a CSV log or a ROS 2 bag: a lawn mower among four radio beacons.

Plaza 1 and 2 are by Djugash, Hamner and Roth (CMU, 2009), and come with gtsam.
"""

import argparse
import math
from dataclasses import replace
from pathlib import Path

from nfisam_ros.errors import InputError


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("name", choices=("plaza1", "plaza2"), help="of 32 minutes, and of 7")
    parser.add_argument("--out", type=Path, required=True, metavar="DIR", help="folder for the log or the bag")
    parser.add_argument("--format", choices=("csv", "bag"), default="csv", help="only a log has the ground truth")
    parser.add_argument("--start", type=float, default=0.0, metavar="S", help="seconds into the recording")
    parser.add_argument("--end", type=float, default=math.inf, metavar="S")


def run(args: argparse.Namespace) -> None:
    from nfisam_ros.evaluation.plaza import plaza_log
    from nfisam_ros.io.bags import write_bag
    from nfisam_ros.io.logs import write_log

    log = plaza_log(int(args.name[-1]))
    first, last = (log.odometry[0].stamp + seconds for seconds in (args.start, args.end))
    log = replace(log, odometry=[each for each in log.odometry if first <= each.stamp <= last])
    log.ranges = [each for each in log.ranges if first <= each.stamp <= last]
    if not (log.odometry and log.ranges):
        raise InputError(f"{args.name} has no readings from {args.start:g} to {args.end:g} s")
    (write_bag if args.format == "bag" else write_log)(log, args.out)
    print(f"Wrote {len(log.odometry)} odometry readings and {len(log.ranges)} ranges to {args.out}")
