"""Three robots, each in a network namespace of its own, and the node in a fourth. It needs root and iproute2.

In the broken run one robot is cut off for 30 s, and later the node is killed. The namespaces have no way out.
"""

import argparse
import os
import signal
import subprocess
import sys
import tempfile
import time
from collections import defaultdict
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

import numpy as np
import rclpy
from geometry_msgs.msg import PoseWithCovarianceStamped
from live_fleet import path_error
from markdown_table import print_head, print_row
from nav_msgs.msg import Odometry
from rig import Rig, odometry_message, range_message
from walk import START, Walk, fleet_log

from nfisam_ros.frontend.measurements import OdometryReading
from nfisam_ros.msg import BeaconRange

ROBOTS = "R0", "R1", "R2"
_SECONDS = 130
LOG = fleet_log(Walk(seconds=_SECONDS, rate=10, offsets=0.3), dict.fromkeys(ROBOTS, ("range", "odometry")))
_CUT, _MENDED, _KILLED = 25.0, 55.0, 80.0
_HEAD_START, _DEPTH = 10.0, 1000


def ip(*words: str) -> None:
    subprocess.run(["ip", *words], check=True)


@contextmanager
def network(prefix: str) -> Iterator[None]:
    hub, made = f"{prefix}hub", []
    try:
        for name in (hub, *(prefix + robot for robot in ROBOTS)):
            ip("netns", "add", name)
            made.append(name)
            ip("-n", name, "link", "set", "lo", "up")
        ip("-n", hub, "link", "add", "bridge0", "type", "bridge", "mcast_snooping", "0")
        for robot in ROBOTS:
            ip("-n", hub, "link", "add", robot, "type", "veth", "peer", "name", "wifi", "netns", prefix + robot)
            ip("-n", hub, "link", "set", robot, "master", "bridge0", "up")
        for number, (name, device) in enumerate(zip(made, ["bridge0", "wifi", "wifi", "wifi"], strict=True), 1):
            ip("-n", name, "address", "add", f"192.0.2.{number}/24", "dev", device)
            ip("-n", name, "link", "set", device, "up")
            ip("-n", name, "route", "add", "224.0.0.0/4", "dev", device)
        yield
    finally:
        for name in made:
            ip("netns", "delete", name)


def inside(name: str, *arguments: str) -> subprocess.Popen:
    """Shared memory would go round the cut."""
    environment = os.environ | {"ROS_AUTOMATIC_DISCOVERY_RANGE": "SUBNET", "FASTDDS_BUILTIN_TRANSPORTS": "UDPv4"}
    return subprocess.Popen(["ip", "netns", "exec", name, sys.executable, __file__, *arguments], env=environment)


def drive(robot: str, namespace: str, began: str) -> None:
    node = rclpy.create_node("driver", namespace=f"{namespace}/{robot}")
    odometry, ranges = (
        node.create_publisher(Odometry, "odom", _DEPTH),
        node.create_publisher(BeaconRange, "range", _DEPTH),
    )
    for reading in LOG.robots[robot].readings():
        time.sleep(max(float(began) + reading.stamp - START - time.time(), 0.0))
        if isinstance(reading, OdometryReading):
            odometry.publish(odometry_message(reading))
        else:
            ranges.publish(range_message(reading))


def watch(prefix: str, run: str) -> None:
    poses: dict[str, list[float]] = defaultdict(list)
    with tempfile.TemporaryDirectory() as folder:
        values = {"fleet.robots": ["*"], "node.checkpoint": f"{folder}/fleet.npz"}
        with Rig(Path(folder), values, ["nfisam/beacons", *(f"{robot}/nfisam/path" for robot in ROBOTS)]) as rig:
            rig.start()
            began = time.time() + _HEAD_START
            for robot in ROBOTS:
                topic, own = f"{robot}/nfisam/pose", poses[robot]
                rig.client.create_subscription(
                    PoseWithCovarianceStamped, topic, lambda _, own=own: own.append(time.time() - began), 100, raw=True
                )
            drivers = [inside(prefix + robot, "--role", "drive", robot, rig.namespace, str(began)) for robot in ROBOTS]
            resumed = ""
            try:
                if run == "broken":
                    for seconds, change in ((_CUT, ["nomaster"]), (_MENDED, ["master", "bridge0"])):
                        rig.spin(began + seconds - time.time())
                        ip("link", "set", "R1", *change)
                    rig.spin(began + _KILLED - time.time())
                    rig.stop(signal.SIGKILL)
                    rig.start()
                    resumed = str(sum(each.resolved for each in rig.latest("nfisam/beacons").beacons))
                rig.spin(began + _SECONDS + 1 - time.time())
            finally:
                for each in drivers:
                    each.kill()
            rig.spin(6.0)
            stamps = {robot: np.array(own) for robot, own in poses.items()}
            gap = max(np.diff(own[(own > _CUT) & (own < _KILLED)]).max() for own in (stamps["R0"], stamps["R2"]))
            back = [
                stamps["R1"][stamps["R1"] > _MENDED][0] - _MENDED,
                stamps["R0"][stamps["R0"] > _KILLED + 1][0] - _KILLED,
            ]
            waits = [f"{each:.1f}" if resumed else "" for each in back]
            used = f"{rig.diagnostic('ranges_used')} of {sum(len(own.ranges) for own in LOG.robots.values())}"
            print_row(run, f"{path_error(rig, LOG):.3f}", used, f"{gap:.2f}", *waits, resumed)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--role", nargs="+", help=argparse.SUPPRESS)
    if role := parser.parse_args().role:
        rclpy.init(args=[])
        {"drive": drive, "watch": watch}[role[0]](*role[1:])
        return
    waits = "The others' longest wait for a pose, s", "Found after the cut, s", "Poses after the kill, s"
    print_head("Run", "Path error, m", "Ranges used", *waits, "Beacons resumed")
    for run in ("unbroken", "broken"):
        with network(prefix := f"nfisam{os.getpid()}"):
            inside(f"{prefix}hub", "--role", "watch", prefix, run).wait()


if __name__ == "__main__":
    main()
