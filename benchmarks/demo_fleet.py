"""Two simulated robots and a bare tag begin apart, with no survey, and the real node joins their maps."""

import subprocess
import time
from pathlib import Path

from demo import draw_marker, main
from matplotlib import style
from matplotlib.figure import Figure
from walk import START, Walk, fleet_log

from nfisam_ros.io.logs import write_log

LOG = fleet_log(
    Walk(60, 12, offsets=0.3), {"amy": ("range", "odometry"), "bob": ("range", "odometry"), "tag": ("range",)}
)


def run_node(out: Path, speed: float) -> None:
    from live_fleet import path_error
    from rig import Rig, loopback_ros

    values = {"fleet.robots": ["*"], "fleet.tags": ["tag"], "node.checkpoint": str(checkpoint := out / "fleet.npz")}
    checkpoint.unlink(missing_ok=True)
    with loopback_ros(), Rig(out, values, ["nfisam/samples", *(f"{robot}/nfisam/path" for robot in LOG.robots)]) as rig:
        print("Starting the node.", flush=True)
        for robot in LOG.robots:
            rig.add_robot(robot)
        rig.start()
        rig.wait_for_robots()
        began, told = time.monotonic(), {}
        for robot, reading in zip(*LOG.readings_by_robot(), strict=True):
            rig.spin(began + (reading.stamp - START) / speed - time.monotonic())
            rig.send(reading, robot)
            if told.get(robot) != (message := rig.statuses[f"robot {robot}"].message):
                told[robot] = message
                print(f"{reading.stamp - START:3.0f} s, {robot}: {message}", flush=True)
        rig.spin(5.0)
        print(f"All paths under one alignment are {path_error(rig, LOG):.3f} m off.")
        markers = rig.latest("nfisam/samples").markers
    with style.context("dark_background"):
        axes = (figure := Figure(figsize=(8, 6), layout="constrained")).subplots()
        for marker in markers:
            draw_marker(axes, marker)
        axes.set(aspect="equal", xlabel="m")
        figure.savefig(out / "fleet.png", dpi=100)
    print(f"The published markers: {out / 'fleet.png'}", flush=True)
    subprocess.run(["nfisam", "report", checkpoint], check=True)


def run_offline(out: Path) -> None:
    print("There is no ROS here, so the same drives are solved offline.", flush=True)
    write_log(LOG, out / "log")
    subprocess.run(["nfisam", "solve", out / "log", "--out", out / "run"], check=True)


if __name__ == "__main__":
    main(__doc__, 1.5, run_node, run_offline)
