"""Stands in for `ros2 bag play`, which has no wheel. It takes the same options, and plays over DDS."""

import argparse
import time
from importlib import import_module
from pathlib import Path

import rclpy
from rosbags.rosbag2 import Reader

from nfisam_ros.ros.sensors import STATIC_QOS

parser = argparse.ArgumentParser()
parser.add_argument("command", nargs=2)
parser.add_argument("bag", type=Path)
for option in ("--rate", "--delay", "--clock"):
    parser.add_argument(option, type=float)
for option in ("--topics", "--remap"):
    parser.add_argument(option, nargs="+", default=[])
args = parser.parse_args()

rclpy.init(args=["--ros-args", *(word for rule in args.remap for word in ("-r", rule))])
node, publishers = rclpy.create_node("player"), {}
with Reader(args.bag) as reader:
    connections = [each for each in reader.connections if each.topic in args.topics]
    for each in connections:
        package, _, name = each.msgtype.split("/")
        kind = getattr(import_module(f"{package}.msg"), name)
        publishers[each.topic] = node.create_publisher(kind, each.topic, STATIC_QOS if "static" in each.topic else 1000)
    time.sleep(args.delay)
    began = time.monotonic()
    for each, recorded, data in reader.messages(connections):
        time.sleep(max(began + (recorded - reader.start_time) / 1e9 / args.rate - time.monotonic(), 0))
        publishers[each.topic].publish(bytes(data))
time.sleep(1)
