"""What a robot under Nav2 has and expects: odometry on TF, described tags, the lifecycle and a namespace."""

import math
from dataclasses import replace

import numpy as np
import pytest
import yaml
from geometry_msgs.msg import PoseStamped, PoseWithCovarianceStamped
from lifecycle_msgs.msg import Transition
from lifecycle_msgs.srv import ChangeState, GetState
from rcl_interfaces.msg import ParameterType
from rcl_interfaces.srv import DescribeParameters, GetParameters
from rclpy.qos import ReliabilityPolicy
from rig import NODE, odometry_message
from ros_support import (
    LOG,
    READINGS,
    SPEED,
    START,
    SURVEY,
    beacon_errors,
    between,
    drive,
    error,
    pose,
    set_parameter,
    transform,
    wait_for_diagnostic,
    wait_for_log,
)
from std_srvs.srv import Empty
from tf2_msgs.msg import TFMessage

from nfisam_ros.frontend.measurements import OdometryReading, RangeReading, seconds_of
from nfisam_ros.graph import se2
from nfisam_ros.msg import BeaconRange
from nfisam_ros.ros.sensors import STATIC_QOS, in_order

OWN_TF = *NODE, "--ros-args", "-r", "/tf:=tf", "-r", "/tf_static:=tf_static"


def sender(rig, send_odometry):
    return lambda reading: (send_odometry if isinstance(reading, OdometryReading) else rig.send)(reading)


def change(rig, transition):
    return rig.call("change_state", ChangeState.Request(transition=Transition(id=transition)), ChangeState).success


def state(rig):
    return rig.call("get_state", GetState.Request(), GetState).current_state.label


@pytest.mark.parametrize("kind", [PoseStamped, PoseWithCovarianceStamped])
def test_odometry_may_be_a_pose(make_rig, kind):
    rig = make_rig({"input.odometry_topic": "vio"})
    rig.start()
    poses = rig.client.create_publisher(kind, "vio", 1000)
    rig.wait_for(poses.get_subscription_count, "a subscriber")
    rig.next_report()

    def send(reading):
        message = odometry_message(reading)
        poses.publish(kind(header=message.header, pose=message.pose.pose if kind is PoseStamped else message.pose))

    drive(rig, send=sender(rig, send))
    assert error(rig) < 0.3 and max(beacon_errors(rig)) < 0.8


def test_odometry_and_two_tags_from_tf_in_a_namespace(make_rig):
    rig, places = make_rig({"input.odometry_topic": "/tf"}), {"front": [1.5, 0, 0], "rear": [-1.5, 0.5, 0]}
    heard, description = [], rig.client.create_publisher(TFMessage, "tf_static", STATIC_QOS)
    description.publish(TFMessage(transforms=[transform("base_link", tag, at) for tag, at in places.items()]))
    rig.client.create_subscription(TFMessage, "tf", lambda message: heard.extend(message.transforms), 100)
    rig.start(OWN_TF)
    tf = rig.publisher(TFMessage, "tf", 1000)

    def send(reading):
        joints = ("odom", "base_link", reading.pose), ("base_link", "wheel", [0, 0, reading.stamp])
        tf.publish(TFMessage(transforms=[transform(*joint, reading.stamp) for joint in joints]))

    def from_tag(index, reading):
        if isinstance(reading, OdometryReading):
            return reading
        tag, beacon = list(places)[index // 3 % 2], LOG.beacons[reading.beacon_id]
        path = LOG.truth[:, 1:3] @ [1, 1j]
        body, ahead = (np.interp(reading.stamp + later, LOG.truth[:, 0], path) for later in (0, 1e-3))
        true = np.array([body.real, body.imag, np.angle(ahead - body)])
        moved = math.dist(se2.to_world(true, np.array(places[tag][:2])), beacon) - math.dist(true[:2], beacon)
        return replace(reading, tag=tag, distance=reading.distance + moved) if ahead != body else None

    drive(rig, list(filter(None, map(from_tag, range(len(READINGS)), READINGS))), sender(rig, send))
    assert error(rig) < 0.3 and max(beacon_errors(rig)) < 0.8
    wait_for_diagnostic(rig, "tag.rear", "-1.500 0.500 0.000")
    assert ("map", "odom") in {(each.header.frame_id, each.child_frame_id) for each in heard}
    assert "several tags" not in rig.log


def test_a_managed_node_works_only_while_it_is_active_and_keeps_its_map(make_rig):
    rig = make_rig()
    # The launch file passes its arguments as a later file, under the node's full name.
    own, (common,) = f"{rig.namespace}/nfisam", yaml.safe_load(rig.parameter_file.read_text()).values()
    common["ros__parameters"]["node.autostart"] = True
    (first := rig.folder / "robot.yaml").write_text(
        yaml.safe_dump({own: {"ros__parameters": {"seed": 0}}, "/**": common}, sort_keys=False)
    )
    rig.parameter_file.write_text(yaml.safe_dump({own: {"ros__parameters": {"node.autostart": False}}}))
    rig.start((*NODE, "--ros-args", "--params-file", str(first)))
    rig.play(between(0, 2), SPEED)
    assert not change(rig, Transition.TRANSITION_ACTIVATE) and state(rig) == "unconfigured"
    rig.next_report()
    assert "unconfigured" in rig.statuses["input"].message and not rig.received["nfisam/pose"]
    assert change(rig, Transition.TRANSITION_CONFIGURE) and change(rig, Transition.TRANSITION_ACTIVATE)
    drive(rig, between(2, 20))

    assert change(rig, Transition.TRANSITION_DEACTIVATE) and change(rig, Transition.TRANSITION_CLEANUP)
    rig.wait_for(lambda: list(rig.folder.glob("nfisam/*.npz")), "a checkpoint")
    rig.received.clear()
    rig.play(between(20, 22), SPEED)
    rig.next_report()
    assert not rig.received["nfisam/pose"]

    assert change(rig, Transition.TRANSITION_CONFIGURE) and change(rig, Transition.TRANSITION_ACTIVATE)
    drive(rig, between(22, math.inf))
    assert rig.path()[0][0] < between(3, 4)[0].stamp and error(rig) < 0.3
    assert change(rig, Transition.TRANSITION_ACTIVE_SHUTDOWN) and state(rig) == "finalized"
    assert rig.stop() == 0


def test_global_localisation_spreads_the_pose_and_keeps_the_map(make_rig):
    rig = make_rig(SURVEY | {"node.wait_for_pose": True})
    rig.start()
    assert state(rig) == "active"
    drive(rig, between(0, 20))
    client = rig.client.create_client(Empty, "reinitialize_global_localization")
    rig.wait_for(client.service_is_ready, "the service")
    rig.wait_for(client.call_async(Empty.Request()).done, "a reply")
    rig.wait_for(lambda: np.std([p.position.y for p in rig.latest("nfisam/particles").poses]) > 10, "a wide cloud")
    rig.wait_for(lambda: "TF is held back" in rig.statuses["map"].message, "a status that says so")
    rig.received["/tf"].clear()
    drive(rig, between(20, math.inf))
    assert seconds_of(rig.messages("/tf")[0].transforms[0].header.stamp) > START + 20.5
    assert pose(rig)[:2] == pytest.approx(LOG.truth[-1, 1:3], abs=0.7) and max(beacon_errors(rig)) < 0.3


def test_remappings_overrides_and_sections_apply_or_say_that_they_do_not(make_rig):
    rig = make_rig()
    rig.parameter_file.write_text(f"""
/**:
  ros__parameters:
    input.topics: [the_drivers_own]
    node.cloud_points: 1
    qos_overrides:
      {rig.namespace}/odom: {{subscription: {{reliability: reliable, depth: 50}}}}
      /absent: {{publisher: {{depth: 1}}}}
/**/nfisam:
  ros__parameters:
    node.cloud_points: 2
nfisam_node:
  ros__parameters:
    range.sigma: 5
amcl:
  ros__parameters:
    alpha1: 0.2
""")
    rig.start((*NODE, "--ros-args", "-r", "range:=uwb"))
    request = GetParameters.Request(names=["node.cloud_points"])
    assert rig.call("get_parameters", request, GetParameters).values[0].integer_value == 2
    rig.publisher(BeaconRange, "uwb").publish(BeaconRange(beacon_id="a", range=2.0))
    wait_for_diagnostic(rig, "ranges_received", 1)
    (odometry,) = rig.client.get_subscriptions_info_by_topic(f"{rig.namespace}/odom")
    assert odometry.qos_profile.reliability == ReliabilityPolicy.RELIABLE
    assert "do nothing: qos_overrides./absent.publisher.depth" in rig.log
    assert "the section nfisam_node is skipped" in rig.log and "amcl" not in rig.log

    names, kinds = (
        ["beacons.ids", "beacons.x"],
        [ParameterType.PARAMETER_STRING_ARRAY, ParameterType.PARAMETER_DOUBLE_ARRAY],
    )
    assert [
        v.type for v in rig.call("get_parameters", GetParameters.Request(names=names), GetParameters).values
    ] == kinds
    described = rig.call("describe_parameters", DescribeParameters.Request(names=names), DescribeParameters).descriptors
    assert [each.type for each in described] == kinds and not set_parameter(rig, "beacons.x", [1.0]).successful

    rig.client.create_publisher(PoseStamped, "vio", 1)
    wait_for_log(rig, f"{rig.namespace}/vio")


@pytest.mark.parametrize("received", [lambda sent, taken: taken, lambda sent, taken: 0])
def test_a_backlog_is_put_in_order_where_dds_stamps_a_message_as_it_is_taken(received):
    began = 10**6
    sent = [(at, reading) for at, reading in enumerate(READINGS, 1)]
    queues = [
        [
            ({"source_timestamp": at, "received_timestamp": received(at, began * (1 + index) + at)}, None, reading)
            for at, reading in sent
            if isinstance(reading, kind)
        ]
        for index, kind in enumerate((OdometryReading, RangeReading))
    ]
    assert [reading for _, _, reading in in_order(queues, began)] == READINGS
