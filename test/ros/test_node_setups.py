"""Nodes with parameters of their own: drivers, surveyed beacons, namespaces and simulated time."""

import math
import signal
from contextlib import suppress
from dataclasses import replace

import numpy as np
import psutil
import pytest
from geometry_msgs.msg import PoseWithCovarianceStamped
from rcl_interfaces.srv import GetParameters
from rclpy.parameter import parameter_value_to_python
from rig import NODE
from ros_support import (
    LOG,
    READINGS,
    ROOT,
    SPEED,
    START,
    SURVEY,
    beacon_errors,
    between,
    drive,
    error,
    last_odometry,
    pose,
    wait_for_diagnostic,
    wait_for_log,
)
from rosgraph_msgs.msg import Clock
from sensor_msgs.msg import Range
from std_msgs.msg import Float64, Header

from nfisam_ros.frontend.measurements import OdometryReading, RangeReading, seconds_of
from nfisam_ros.io.parameter_files import read_parameter_file
from nfisam_ros.jit import KERNELS
from nfisam_ros.msg import BeaconRange
from nfisam_ros.ros.messages import set_pose, time_message


def test_two_nodes_with_different_drivers_work_side_by_side(make_rig):
    topics = {beacon_id: f"anchor_{beacon_id}/distance" for beacon_id in LOG.beacons}
    by_topic = {"input.topics": list(topics.values()), "input.id_source": "topic", "input.id_patterns": ["anchor_{id}"]}
    stamped = make_rig(by_topic | {"input.message_type": "sensor_msgs/Range", "node.map_frame": "first_map"})
    bare = {"input.message_type": "std_msgs/Float64", "input.range_field": "data", "input.metres_per_unit": 0.001}
    headerless = make_rig(by_topic | bare | {"use_sim_time": True})
    stamped.start()
    headerless.start()
    ranges = {beacon_id: stamped.client.create_publisher(Range, topic, 100) for beacon_id, topic in topics.items()}
    numbers = {
        beacon_id: headerless.client.create_publisher(Float64, topic, 100) for beacon_id, topic in topics.items()
    }
    clock = headerless.publisher(Clock, "/clock")
    clock.publish(Clock(clock=time_message(START)))
    stamped.next_report()

    def send(reading):
        if isinstance(reading, OdometryReading):
            stamped.send(reading)
            headerless.send(reading)
        else:
            header = Header(stamp=time_message(reading.stamp))
            ranges[reading.beacon_id].publish(Range(header=header, range=float(reading.distance)))
            numbers[reading.beacon_id].publish(Float64(data=1000 * float(reading.distance)))

    # Simulated time stands still, so a range without a header is taken to be as new as the last odometry.
    drive(stamped, send=send)
    headerless.wait_until_solved(last_odometry(READINGS).stamp)
    for rig, frame in ((stamped, "first_map"), (headerless, "map")):
        assert rig.latest("nfisam/path").header.frame_id == frame
        assert max(beacon_errors(rig)) < 0.8
    wait_for_log(headerless, "arrival time is used")
    assert headerless.log.count("arrival time is used") == 1
    assert "arrival time" not in stamped.log


def test_a_cold_start_says_that_it_compiles_finds_a_drivers_topics_and_leaves_no_compiler_behind(make_rig, monkeypatch):
    """The topics are dwm1001_ros's. Its message is not installed here, so ours stands in."""
    rig = make_rig({"input.topics": read_parameter_file(ROOT / "config/drivers/dwm1001_ros.yaml")["input.topics"]})
    monkeypatch.setenv("NUMBA_CACHE_DIR", str(rig.folder / "cold"))
    rig.client.create_publisher(Float64, "ID_0E01/distances", 1)
    rig.start()
    wait_for_log(rig, "Compiling the solver's kernels")
    wrong_type = "ID_0E01/distances carries std_msgs/msg/Float64"
    rig.wait_for(lambda: wrong_type in rig.statuses["input"].message, "a word on the type")
    assert f"{rig.namespace}/range" in rig.statuses["input"].message.partition("input.topics could be")[2]
    rig.publisher(BeaconRange, "ID_5722/distances").publish(BeaconRange(beacon_id="a", range=2.0))
    wait_for_diagnostic(rig, "ranges_received", 1)

    (compiler,) = psutil.Process(rig.process.pid).children()
    rig.stop(signal.SIGKILL)
    with suppress(psutil.NoSuchProcess):
        rig.wait_for(lambda: compiler.status() == psutil.STATUS_ZOMBIE, "the compiler to end")
    assert len(list(rig.folder.glob("cold/*/*.nbi"))) < len(KERNELS)


def test_a_mapping_that_does_not_fit_the_message_is_reported(make_rig):
    rig = make_rig({"input.range_field": "rnage"})
    rig.start()
    readings = between(0, 2)
    drive(rig, readings)
    wait_for_diagnostic(rig, "dropped.unreadable", sum(isinstance(reading, RangeReading) for reading in readings))
    assert rig.log.count("Did you mean 'range'?") == 1


def test_an_unknown_start_shows_its_ambiguity_until_initialpose_settles_it(make_rig):
    """Two surveyed beacons cannot tell a straight drive from its mirror image."""
    two = {name: values[1:] for name, values in SURVEY.items()}
    rig = make_rig(two | {"beacons.map_unlisted": False})
    rig.start()
    hints = rig.publisher(PoseWithCovarianceStamped, "initialpose", 1)
    drive(rig, between(0, 14))
    wait_for_log(rig, "Beacon '0' is none of the known")

    first, second = (LOG.beacons[beacon_id] @ [1, 1j] for beacon_id in two["beacons.ids"])
    true = complex(last_odometry(between(0, 14)).stamp - START)
    mirrored = first + (second - first) * np.conj((true - first) / (second - first))
    particles = np.array([complex(each.position.x, each.position.y) for each in rig.latest("nfisam/particles").poses])
    assert min(np.mean(np.abs(particles - place) < 3) for place in (true, mirrored)) > 0.2
    settled = [m.pose.pose.position for m in rig.messages("nfisam/pose") if m.header.stamp.sec >= START + 13]
    sides = {np.argmin([abs(complex(at.x, at.y) - place) for place in (true, mirrored)]) for at in settled[-3:]}
    assert len(sides) == 1
    assert min(abs(pose(rig)[:2] @ [1, 1j] - place) for place in (true, mirrored)) < 1.5

    hint = PoseWithCovarianceStamped(header=Header(frame_id="odom"))
    set_pose(hint.pose.pose, np.array([true.real + 0.3, -0.3, 0.05]))
    hint.pose.covariance = np.diag([0.25, 0.25, 0, 0, 0, 0.07]).ravel()
    hints.publish(hint)
    wait_for_log(rig, "it is in frame odom, not map")
    hint.header.frame_id = "map"
    hints.publish(hint)
    rig.wait_for(lambda: all(abs(each.position.y) < 4 for each in rig.latest("nfisam/particles").poses), "one mode")
    drive(rig, between(14, 20))
    assert pose(rig)[:2] == pytest.approx([last_odometry(between(0, 20)).stamp - START, 0], abs=1.0)


def test_a_saved_map_localises_the_next_run(make_rig):
    mapping = make_rig()
    mapping.start()
    drive(mapping)
    saved = mapping.call("save")
    assert saved.success
    localising = make_rig({"beacons.file": saved.message.rpartition("3 beacons to ")[2].removesuffix(".")})
    localising.start()
    elsewhere = np.array([100.0, -50.0, 0.0])
    later = between(10, math.inf)
    drive(localising, [replace(r, pose=r.pose + elsewhere) if isinstance(r, OdometryReading) else r for r in later])
    assert pose(localising)[:2] == pytest.approx(pose(mapping)[:2], abs=0.7)
    assert error(localising) < 0.3


def test_parameters_are_taken_as_people_write_them(make_rig):
    rig = make_rig()
    text = """
/**:
  ros__parameters:
    use_sim_time: false
    range: {sigma: 1, sigam: 2}
    sensor: {}
    start.pose: []
    beacons:
      ids: [010, 7, Süd]
      x: [0, 0]
      y: [0, 1.5]
/another_node:
  ros__parameters:
    range.sigma: 5
"""
    rig.parameter_file.write_text(text, "utf-8-sig", newline="\r\n")
    (others := rig.folder / "others.yaml").write_text("amcl: {ros__parameters: {alpha1: 0.2}}")
    rig.start((*NODE, "--ros-args", "--params-file", str(others)))
    expected = {"range.sigma": 1.0, "start.pose": [], "beacons.ids": ["010", "7", "Süd"], "beacons.y": [0.0, 1.5]}
    values = rig.call("get_parameters", GetParameters.Request(names=list(expected)), GetParameters).values
    found = [parameter_value_to_python(value) for value in values]
    assert [value if isinstance(value, float) else list(value) for value in found] == list(expected.values())
    assert "unknown parameter 'range.sigam'; the nearest is range.sigma" in rig.log

    rig.play(between(0, 2), SPEED)
    wait_for_log(rig, "is none of the known ['010', '7', 'Süd']")
    assert not rig.received["/tf"]


@pytest.mark.parametrize(
    ("parameters", "cause"),
    [
        ({"range.sigma": -1}, "range.sigma must be at least"),
        ({"input.message_type": "absent_msgs/Range"}, "absent_msgs/msg/Range is not installed"),
        ({"input.topics": ["two words"]}, "'two words' is not a valid name"),
    ],
)
def test_a_bad_parameter_ends_the_node_with_its_cause(make_rig, parameters, cause):
    rig = make_rig(parameters)
    rig.launch()
    assert rig.process.wait(120) == 2
    assert cause in rig.log
    assert "Traceback" not in rig.log


def test_the_published_algorithm_maps_the_drive_while_the_pose_keeps_odometrys_rate(make_rig):
    rig = make_rig({"preset": "paper", "keyframe.distance": 3.0})
    rig.start()
    drive(rig, between(0, 1))
    rig.received.clear()
    drive(rig, later := between(1, math.inf))
    odometry = {round(reading.stamp, 3) for reading in later if isinstance(reading, OdometryReading)}
    assert odometry <= {round(seconds_of(each.header.stamp), 3) for each in rig.messages("nfisam/pose")}
    assert error(rig) < 0.4 and max(beacon_errors(rig)) < 1.0
    rig.next_report()
    assert int(rig.diagnostic("cliques.trained")) > 5 and rig.diagnostic("cliques.affine") == "0"
