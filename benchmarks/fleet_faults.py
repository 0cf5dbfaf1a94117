"""Three robots map a room with nothing set, and one of them has a fault. It prints what that costs the other two."""

import argparse
from collections.abc import Callable
from dataclasses import replace

import numpy as np
from markdown_table import print_head, print_row
from walk import Walk, fleet_log

from nfisam_ros import Settings
from nfisam_ros.evaluation.metrics import rmse, truth_at
from nfisam_ros.graph import se2
from nfisam_ros.io.logs import Log
from nfisam_ros.tracking.offline import track

_CARRIED_READINGS = 60


def ned(log: Log) -> None:
    log.odometry = [
        replace(each, pose=np.array([*each.pose[1::-1], np.pi / 2 - each.pose[2]])) for each in log.odometry
    ]


def carried(log: Log, first: int | None = None, count: int = _CARRIED_READINGS) -> None:
    """Its wheels stand for a while, from half time on."""
    first = first or len(log.odometry) // 2
    lifted, put_down = log.odometry[first].pose, log.odometry[first + count].pose
    log.odometry[first:] = [
        replace(each, pose=se2.compose(lifted, se2.between(put_down, each.pose)) if index >= count else lifted)
        for index, each in enumerate(log.odometry[first:])
    ]


def in_feet(log: Log) -> None:
    log.ranges = [replace(each, distance=each.distance / 0.3048) for each in log.ranges]


FAULTS: dict[str, Callable[[Log], None]] = {
    "none": lambda _: None,
    "NED": ned,
    "carried": carried,
    "ranges in feet": in_feet,
}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seeds", type=int, nargs="+", default=[0, 1, 2], help="each also picks the robot")
    print_head("Seed", "Fault", "The others' error, m", "Its own, m", "Named")
    for seed in parser.parse_args().seeds:
        for name, spoil in FAULTS.items():
            log = fleet_log(
                Walk(80, 10, offsets=0.3, seed=seed), dict.fromkeys(("R0", "R1", "R2"), ("range", "odometry"))
            )
            spoil(log.robots[victim := f"R{seed % 3}"])
            run, truths = track(log, Settings(), sample_count=10), [{}, {}]
            for robot, poses in run.robots.items():
                truths[robot == victim] |= truth_at({pose: run.stamps[pose] for pose in poses}, log.robots[robot].truth)
            apart = [f"{robot} apart" for robot, own in run.report["robots"].items() if own["frame"]]
            errors = (f"{rmse(run.path(), truth):.3f}" for truth in truths)
            print_row(f"{seed}, {victim}", name, *errors, ", ".join([*run.report["suspect_robots"], *apart]))


if __name__ == "__main__":
    main()
