"""A simulated robot drives past unknown beacons: rings turn into mirror pairs, and after its turn into points."""

import argparse
import subprocess
from collections.abc import Callable
from dataclasses import replace
from importlib.util import find_spec
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib import style
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from nfisam_ros.evaluation.metrics import path_error
from nfisam_ros.evaluation.simulator import WORLDS
from nfisam_ros.io.logs import write_log

WORLD = replace(WORLDS["demo"], range_rate=12.0)
PARAMETERS = WORLD.parameters() | {"beacons.z": [0.0], "beacons.offsets": [0.0]}
"""So short a drive cannot tell heights and offsets. If they were learned, the beacons would rightly end as arcs."""
_STRAIGHT_SECONDS = (WORLD.columns - 1) * WORLD.step / WORLD.speed
_SCENES = {"First ranges: rings": 1.0, "Straight on: mirror pairs": _STRAIGHT_SECONDS - 4, "After a turn: points": 1e9}
"""Each with the seconds into the drive at which it ends."""


def run_node(out: Path, speed: float) -> None:
    from rig import Rig, loopback_ros

    log, scenes = WORLD.log(), []
    ticks = list(WORLD.drive(WORLD.pose_count - 1))
    with loopback_ros(), Rig(out, PARAMETERS, ["nfisam/path", "nfisam/samples", "nfisam/beacons"]) as rig:
        print("Starting the node.", flush=True)
        rig.start()
        for title, seconds in _SCENES.items():
            leg = [tick for tick in ticks if tick.odometry.stamp <= log.odometry[0].stamp + seconds]
            ticks = ticks[len(leg) :]
            rig.play([reading for tick in leg for reading in (*tick.ranges, tick.odometry)], speed)
            rig.wait_until_solved(leg[-1].odometry.stamp)
            rig.next_report()
            scenes.append(rig.latest("nfisam/samples").markers)
            print(f"{title}. {rig.statuses['map'].message}", flush=True)
        print(f"Path error: {path_error(*rig.path(), log.truth):.3f} m, aligned RMSE")
        for beacon in rig.latest("nfisam/beacons").beacons:
            mean = beacon.modes[0].mean
            print(f"Beacon {beacon.id} error: {np.hypot(*(log.beacons[beacon.id] - (mean.x, mean.y))):.3f} m")
        rig.stop()
    draw_scenes(scenes, np.array(list(log.beacons.values())), out / "demo.png")
    print(f"The published markers: {out / 'demo.png'}")


def draw_scenes(scenes: list[Any], beacons: np.ndarray, path: Path) -> None:
    with style.context("dark_background"):
        figure = Figure(figsize=(13, 4.7), layout="compressed")
        reach = 1.15 * np.hypot(*beacons.T).max()
        for axes, title, markers in zip(figure.subplots(1, 3, sharex=True, sharey=True), _SCENES, scenes, strict=True):
            for marker in markers:
                draw_marker(axes, marker)
            truth = axes.scatter(*beacons.T, 160, facecolors="none", edgecolors="white", linewidths=0.8)
            axes.set(title=title, aspect="equal", xlabel="m", xlim=(-reach, reach), ylim=(-reach, reach))
        axes.legend([truth], ["true beacon"], loc="lower right")
        figure.savefig(path, dpi=100, bbox_inches="tight")


def draw_marker(axes: Axes, marker: Any) -> None:
    colour = marker.color.r, marker.color.g, marker.color.b, marker.color.a
    x, y = np.reshape([(point.x, point.y) for point in marker.points], (-1, 2)).T
    if marker.type == marker.POINTS:
        axes.scatter(x, y, 4, color=colour, linewidths=0)
    elif marker.type == marker.TEXT_VIEW_FACING:
        axes.text(marker.pose.position.x, marker.pose.position.y + 0.5, marker.text, color=colour, ha="center")
    elif len(x):
        axes.plot(x, y, color=colour, linewidth=1.5 if marker.type == marker.LINE_STRIP else 0.6)


def run_offline(out: Path) -> None:
    print("There is no ROS here, so the same drive is solved offline.", flush=True)
    write_log(WORLD.log(), out / "log")
    settings = [f"--set={name}={value}" for name, value in PARAMETERS.items()]
    subprocess.run(["nfisam", "solve", out / "log", "--out", out / "run", *settings], check=True)


def main(about: str, speed: float, live: Callable[[Path, float], None], offline: Callable[[Path], None]) -> None:
    parser = argparse.ArgumentParser(description=about)
    parser.add_argument("--out", type=Path, required=True, help="folder for the picture and the node's files")
    parser.add_argument("--speed", type=float, default=speed, help=f"times real time (default {speed:g})")
    args = parser.parse_args()
    if find_spec("rclpy"):
        live(args.out.absolute(), args.speed)
    else:
        offline(args.out)


if __name__ == "__main__":
    main(__doc__, 3.0, run_node, run_offline)
