"""nfisam_play, which the launch file starts for `bag:=`."""

import os
import subprocess
import sys
from pathlib import Path

import numpy as np
from geometry_msgs.msg import PoseWithCovarianceStamped
from rclpy.serialization import serialize_message
from rig import odometry_message, range_message
from ros_support import END, READINGS, ROOT, SPEED, START, error, transform
from rosbags import rosbag2
from rosgraph_msgs.msg import Clock
from tf2_msgs.msg import TFMessage

from nfisam_ros.frontend.measurements import OdometryReading
from nfisam_ros.io.bags.types import standard_types
from nfisam_ros.ros.sensors import STATIC_QOS

OWN_TF = "--ros-args", "-r", "/tf:=tf", "-r", "/tf_static:=tf_static"
ELSEWHERE = np.array([500.0, 0.0, 0.0])


def record(path, namespace):
    """With a clock, and with an earlier localiser's pose and transforms."""
    static = TFMessage(transforms=[transform("map", "odom", ELSEWHERE), transform("base_link", "mast", ELSEWHERE)])
    messages = [(START, f"{namespace}/tf_static", static)]
    for reading in READINGS:
        if isinstance(reading, OdometryReading):
            joints = ("map", "odom", ELSEWHERE), ("odom", "base_link", reading.pose)
            own = {"odom": odometry_message(reading), "nfisam/pose": PoseWithCovarianceStamped()}
            own["tf"] = TFMessage(transforms=[transform(*joint, reading.stamp) for joint in joints])
            messages += [(reading.stamp, "/clock", Clock())]
        else:
            own = {"range": range_message(reading)}
        messages += [(reading.stamp, f"{namespace}/{topic}", message) for topic, message in own.items()]
    with rosbag2.Writer(path, version=8) as writer:
        kinds = {
            topic: f"{type(each).__module__.split('.')[0]}/msg/{type(each).__name__}" for _, topic, each in messages
        }
        types = standard_types()
        connections = {topic: writer.add_connection(topic, kind, typestore=types) for topic, kind in kinds.items()}
        for stamp, topic, message in messages:
            writer.write(connections[topic], round(stamp * 1e9), serialize_message(message))


def test_the_bag_waits_for_the_node_and_nothing_in_it_competes(make_rig, tmp_path):
    rig, heard, static, clocks = make_rig(), [], [], []
    record(tmp_path / "bag", rig.namespace)
    rig.client.create_subscription(TFMessage, "tf", lambda message: heard.extend(message.transforms), 1000)
    rig.client.create_subscription(TFMessage, "tf_static", lambda each: static.extend(each.transforms), STATIC_QOS)
    rig.client.create_subscription(Clock, "/clock", clocks.append, 10)
    (tmp_path / "ros2").write_text(
        f'#!/bin/sh\nexec "{sys.executable}" "{Path(__file__).with_name("bag_player.py")}" "$@"'
    )
    (tmp_path / "ros2").chmod(0o755)
    command = [sys.executable, ROOT / "scripts/nfisam_play", "~/bag", "--rate", str(SPEED), *OWN_TF]
    environment = os.environ | {"HOME": str(tmp_path), "PATH": f"{tmp_path}{os.pathsep}{os.environ['PATH']}"}
    options = {"env": environment, "stderr": subprocess.PIPE, "text": True}
    with subprocess.Popen([*command, "-r", f"__ns:={rig.namespace}"], **options) as player:
        try:
            assert any("Waiting for" in line for line in player.stderr)
            rig.start((sys.executable, str(ROOT / "scripts/nfisam_node"), *OWN_TF))
            rig.wait_until_solved(END)
            rig.wait_for(lambda: player.poll() is not None, "the player to end")
        finally:
            player.terminate()
    assert player.returncode == 0 and rig.path()[0][0] == START and error(rig) < 0.3
    assert {each.child_frame_id for each in heard} == {"odom", "base_link"}
    assert max(each.transform.translation.x for each in heard) < 100
    assert [each.child_frame_id for each in static] == ["mast"] and not clocks
    assert all(each.header.frame_id == "map" for each in rig.messages("nfisam/pose"))
