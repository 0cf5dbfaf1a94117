"""What the node publishes, and what it makes of faulty input. One process serves all, reset between tests."""

import math
from dataclasses import replace

import numpy as np
import pytest
from diagnostic_msgs.msg import DiagnosticStatus
from nav_msgs.msg import Odometry
from rcl_interfaces.srv import DescribeParameters, GetParameters
from rclpy.qos import DurabilityPolicy, QoSProfile
from rig import OUTPUTS, Rig, odometry_message
from ros_support import (
    END,
    FAULTY_NODE,
    LOG,
    PARAMETERS,
    READINGS,
    ROOT,
    SPEED,
    START,
    beacon_errors,
    between,
    drive,
    error,
    last_odometry,
    pose,
    set_parameter,
    wait_for_diagnostic,
    wait_for_log,
    with_odometry_from_zero,
)
from visualization_msgs.msg import Marker

from nfisam_ros.frontend.measurements import OdometryReading, RangeReading, seconds_of
from nfisam_ros.graph import se2
from nfisam_ros.mapper import Mapper
from nfisam_ros.settings import Settings


@pytest.fixture(scope="module")
def running(ros, tmp_path_factory):
    # Small cliques let poses leave a Gaussian root within so short a drive.
    with Rig(tmp_path_factory.mktemp("node"), PARAMETERS | {"solver.clique_poses": 6}) as rig:
        rig.start(FAULTY_NODE)
        yield rig


@pytest.fixture
def rig(running):
    for name in ("stall", "stalled"):
        (running.folder / name).unlink(missing_ok=True)
    assert running.call("reset").success
    running.wait_for(lambda: not running.latest("nfisam/path").poses, "an empty path")
    running.spin(0.2)
    running.received.clear()
    running.statuses.clear()
    return running


def markers_in(rig, namespace):
    return [marker for marker in rig.latest("nfisam/samples").markers if marker.ns == namespace]


def points_of(marker):
    return np.array([(point.x, point.y) for point in marker.points])


def map_T_odom(rig):
    (transform,) = rig.latest("/tf").transforms
    shift, turn = transform.transform.translation, transform.transform.rotation
    assert (transform.header.frame_id, transform.child_frame_id) == ("map", "odom")
    return np.array([shift.x, shift.y, 2 * math.atan2(turn.z, turn.w)])


def stall(rig, readings):
    (rig.folder / "stall").touch()
    rig.play(readings, SPEED)
    rig.wait_for((rig.folder / "stalled").exists, "the solver to stall")


def test_without_input_there_is_a_warning_and_no_transform(running):
    wait_for_log(running, f"No messages on {running.namespace}/odom or {running.namespace}/range")
    assert "Compiling" not in running.log
    assert running.statuses["input"].level == DiagnosticStatus.WARN
    assert not running.received["/tf"]
    assert not running.call("save").success


def test_the_map_is_not_ok_without_ranges_and_each_topic_that_falls_silent_is_logged(rig):
    def wait_for_map(level, text):
        rig.wait_for(lambda: "map" in rig.statuses and text in rig.statuses["map"].message, text)
        assert rig.statuses["map"].level == level

    rig.play(between(0, 2, LOG.odometry), SPEED)
    wait_for_map(DiagnosticStatus.WARN, "No range has been used yet")
    drive(rig, between(2, 5))
    wait_for_map(DiagnosticStatus.OK, "beacons resolved")
    before, last = len(rig.log), last_odometry(between(2, 5))
    rig.play([replace(last, stamp=last.stamp + tick / 2) for tick in range(1, 70)], SPEED)
    wait_for_map(DiagnosticStatus.WARN, "No range has been used for over 30 s")
    for topic in ("range", "odom"):
        rig.wait_for(lambda topic=topic: f"{rig.namespace}/{topic}" in rig.log[before:], f"a word on {topic}")


def test_rings_become_mirror_pairs_and_then_points(rig):
    first = LOG.ranges[0]
    drive(rig, [first, *between(0, 0.5, LOG.odometry)])
    (ring,) = markers_in(rig, "beacons")
    arms = points_of(ring) @ [1, 1j]
    assert np.median(np.abs(arms)) == pytest.approx(first.distance, abs=0.3)
    assert np.histogram(np.angle(arms), 8, (-np.pi, np.pi))[0].min() > len(arms) / 20
    rig.next_report()
    assert rig.diagnostic("not_gaussian") == "the run has only begun"
    assert float(rig.diagnostic("effective_sample_size_min")) > 0

    drive(rig, between(0.5, 22))
    for beacon in rig.latest("nfisam/beacons").beacons:
        assert not beacon.resolved
        assert beacon.modes[0].mean.y * beacon.modes[1].mean.y < 0
        assert sum(mode.weight for mode in beacon.modes) == pytest.approx(1)

    drive(rig, between(22, math.inf))
    assert all(beacon.resolved for beacon in rig.latest("nfisam/beacons").beacons)
    assert max(beacon_errors(rig)) < 0.6
    assert error(rig) < 0.25
    stamps, _ = rig.path()
    assert (stamps[0], stamps[-1]) == pytest.approx((START, END))
    assert (np.diff(stamps) > 0).all()

    labels = markers_in(rig, "labels")
    assert sorted(label.text for label in labels) == sorted(LOG.beacons)
    colours = {label.text: (label.color.r, label.color.g, label.color.b) for label in labels}
    assert len(set(colours.values())) == len(colours)
    assert colours[first.beacon_id] == (ring.color.r, ring.color.g, ring.color.b)
    markers = rig.latest("nfisam/samples").markers
    assert markers[0].action == Marker.DELETEALL
    assert {marker.header.frame_id for marker in markers} == {"map"}
    assert len({(marker.ns, marker.id) for marker in markers}) == len(markers)
    assert {marker.ns for marker in markers[1:]} == {"beacons", "labels", "poses", "robot", "trajectory", "ranges"}

    assert se2.compose(map_T_odom(rig), LOG.odometry[-1].pose) == pytest.approx(pose(rig))
    particles = np.array([(each.position.x, each.position.y) for each in rig.latest("nfisam/particles").poses])
    covariance = rig.latest("nfisam/pose").pose.covariance.reshape(6, 6)
    assert particles.mean(0) == pytest.approx(pose(rig)[:2], abs=0.2)
    poses = [*rig.latest("nfisam/particles").poses, *(each.pose for each in rig.latest("nfisam/path").poses)]
    poses.append(rig.latest("nfisam/pose").pose.pose)
    assert {(each.position.z, each.orientation.x, each.orientation.y) for each in poses} == {(0, 0, 0)}
    assert not covariance[2:5].any() and rig.latest("/tf").transforms[0].transform.translation.z == 0
    assert particles.var(0) == pytest.approx(np.diag(covariance)[:2], rel=0.4)

    rig.next_report()
    assert rig.statuses["map"].message == "3 of 3 beacons resolved."
    assert rig.diagnostic("device") in ("cpu", "cuda", "cuda:0")
    assert float(rig.diagnostic("range_fit")) > 0.8
    assert 0 < int(rig.diagnostic("ranges_used")) < int(rig.diagnostic("ranges_received"))
    assert 0 < 3 * int(rig.diagnostic("root_poses")) <= int(rig.diagnostic("root_dimensions")) < 3 * len(stamps)
    assert int(rig.diagnostic("cliques.affine")) > 0


@pytest.mark.parametrize("durability", [DurabilityPolicy.VOLATILE, DurabilityPolicy.TRANSIENT_LOCAL])
def test_a_late_subscriber_gets_the_latest(rig, durability):
    readings = between(0, 2)
    drive(rig, readings)
    rig.next_report()
    late, topics = {}, ["nfisam/pose", "nfisam/path", "nfisam/samples"]
    for topic in topics:
        qos = QoSProfile(depth=1, durability=durability)
        rig.client.create_subscription(OUTPUTS[topic], topic, lambda got, topic=topic: late.update({topic: got}), qos)
    rig.wait_for(lambda: len(late) == len(topics), "the latest messages")
    assert late == {topic: rig.latest(topic) for topic in topics}


def test_bad_messages_are_dropped_and_counted(rig):
    odometry = rig.publisher(Odometry, "odom", 1000)
    bad_poses = {20: math.nan, 40: 1e256, 60: 0.0}
    bad_ranges = {30: 0.0, 50: -4500.0, 70: math.nan, 90: math.inf}

    def send(reading):
        if isinstance(reading, RangeReading):
            rig.send(replace(reading, distance=bad_ranges.get(LOG.ranges.index(reading), reading.distance)))
            return
        message, index = odometry_message(reading), LOG.odometry.index(reading)
        message.pose.covariance = message.twist.covariance = np.full(36, (0.0, 1.7e308, math.nan)[index % 3])
        if bad_poses.get(index) == 0:
            message.pose.pose.orientation.z = message.pose.pose.orientation.w = 0.0
        elif index in bad_poses:
            message.pose.pose.position.x = bad_poses[index]
        odometry.publish(message)

    assert set_parameter(rig, "odometry.use_twist_covariance", True).successful
    drive(rig, send=send)
    assert set_parameter(rig, "odometry.use_twist_covariance", False).successful
    wait_for_diagnostic(rig, "dropped.odometry_invalid", len(bad_poses))
    wait_for_diagnostic(rig, "dropped.range_invalid", len(bad_ranges))
    assert error(rig) < 0.25
    assert all(np.isfinite(each.pose.covariance).all() for each in rig.messages("nfisam/pose"))


def test_the_map_and_the_pose_hold_when_odometry_jumps_to_zero(rig):
    after = with_odometry_from_zero(between(30, math.inf))
    drive(rig, [*between(0, 30), *after])
    assert error(rig) < 0.25
    assert pose(rig)[:2] == pytest.approx(LOG.truth[-1, 1:], abs=1.5)
    assert se2.compose(map_T_odom(rig), last_odometry(after).pose) == pytest.approx(pose(rig))
    wait_for_log(rig, "taken as a reset")


def test_a_looping_bag_starts_afresh_and_the_old_run_is_saved(rig):
    again = between(0, 5)
    drive(rig, [*READINGS, *again])
    assert rig.path()[0].max() == pytest.approx(last_odometry(again).stamp)
    assert "the clock went back" in rig.log
    saved = rig.log.rpartition("The old run: Saved to ")[2].partition(",")[0]
    assert Mapper.load(saved).update(flush=True).stamp == pytest.approx(END)


def test_ranges_that_come_late_or_early_are_used_at_their_stamps(rig):
    def sent_at(reading):
        return reading.stamp + (
            0.0 if isinstance(reading, OdometryReading) else (-0.6, 0.6)[int(reading.beacon_id) % 2]
        )

    drive(rig, sorted(READINGS, key=sent_at))
    assert max(beacon_errors(rig)) < 0.6
    assert rig.path()[0][0] == START
    rig.next_report()
    assert rig.diagnostic("dropped.range_late") == "0"


def test_ranges_on_another_clock_give_a_warning_that_names_the_offset(rig):
    rig.play([replace(r, stamp=r.stamp + 500) if isinstance(r, RangeReading) else r for r in between(0, 4)], SPEED)
    wait_for_log(rig, "The ranges are stamped 500.")


def test_millimetres_give_a_warning_that_suggests_the_scale(rig):
    near = [replace(r, distance=round(r.distance * 300)) if isinstance(r, RangeReading) else r for r in between(0, 4)]
    rig.play(near, SPEED)
    wait_for_log(rig, "Set range.scale: 0.001")


def test_ranges_without_an_id_get_beliefs(rig):
    anonymous = [replace(r, beacon_id="") if isinstance(r, RangeReading) else r for r in between(32, math.inf)]
    drive(rig, [*between(0, 32), *anonymous])
    associations = [each for message in rig.messages("nfisam/associations") for each in message.associations]
    true_ids = {round(reading.stamp, 3): reading.beacon_id for reading in LOG.ranges}
    right = [
        each.beliefs[each.candidate_ids.index(true_ids[round(seconds_of(each.stamp), 3)])] for each in associations
    ]
    assert len(right) >= 3
    assert np.mean(right) > 0.75
    assert all(sum(each.beliefs) == pytest.approx(1) for each in associations)

    # Half way between two beacons' distances, and vague: either may have sent it.
    near, middle, _ = np.sort([np.hypot(*(place - LOG.truth[-1, 1:])) for place in LOG.beacons.values()])
    ahead = OdometryReading(END + 0.2, se2.compose(LOG.odometry[-1].pose, np.array([0.2, 0, 0])))
    assert set_parameter(rig, "range.spacing", 0.01).successful
    drive(rig, [RangeReading(END + 0.2, "", (near + middle) / 2, 10.0), ahead])
    assert set_parameter(rig, "range.spacing", 0).successful
    assert sum(0.2 < ray.color.a < 0.8 for ray in markers_in(rig, "ranges")) >= 2


def test_the_transform_stays_fresh_and_no_motion_is_lost_while_the_solver_stalls(rig):
    drive(rig, between(0, 2))
    assert set_parameter(rig, "keyframe.distance", 0.1).successful
    onward = [OdometryReading(START + index / 5, np.array([index / 5, 0, 0])) for index in range(10, 260)]
    stall(rig, onward)
    rig.wait_for(lambda: rig.stamp("nfisam/pose") == pytest.approx(onward[-1].stamp, abs=1e-3), "the newest pose")
    rig.wait_for(lambda: seconds_of(rig.latest("/tf").transforms[0].header.stamp) > onward[-1].stamp, "a fresh TF")
    assert rig.stamp("nfisam/path") < START + 3
    rig.wait_for(lambda: int(rig.diagnostic("dropped.pose_overload")), "a report of the overload")
    assert int(rig.diagnostic("backlog_poses")) <= 200

    (rig.folder / "stall").unlink()
    assert set_parameter(rig, "keyframe.distance", 0).successful
    rig.wait_until_solved(onward[-1].stamp)
    assert rig.path()[1][-1, 0] == pytest.approx(onward[-1].pose[0], rel=0.05)


def test_a_reset_during_an_update_leaves_nothing_of_the_old_run(rig):
    drive(rig, [replace(r, beacon_id="old") if isinstance(r, RangeReading) else r for r in between(0, 0.5)])
    stall(rig, between(0.5, 8))
    assert rig.call("reset").success
    rig.wait_for(lambda: len(rig.latest("nfisam/samples").markers) == 1, "the markers to be erased")
    (erase,) = rig.latest("nfisam/samples").markers
    assert (erase.action, erase.header.frame_id) == (Marker.DELETEALL, "map")

    rig.received["nfisam/samples"].clear()
    (rig.folder / "stall").unlink()
    drive(rig)
    assert "old" not in {marker.text for message in rig.messages("nfisam/samples") for marker in message.markers}
    assert max(beacon_errors(rig)) < 0.6


def test_the_node_goes_on_after_an_exception_in_the_worker(rig):
    rig.play(between(0, 10), SPEED)
    (rig.folder / "fail").touch()
    rig.play(between(10, 20), SPEED)
    rig.wait_for(lambda: rig.statuses and rig.statuses["solver"].level == DiagnosticStatus.ERROR, "an error status")
    assert "CUDA error" in rig.statuses["solver"].message
    drive(rig, between(20, math.inf))
    assert error(rig) < 0.25
    assert "goes on from its last good state on cpu" in rig.log


def test_parameters_are_described_and_only_live_ones_change(rig):
    names = list(Settings.describe())
    descriptors = rig.call("describe_parameters", DescribeParameters.Request(names=names), DescribeParameters)
    for descriptor, description in zip(descriptors.descriptors, Settings.describe().values(), strict=True):
        assert (descriptor.description, descriptor.read_only) == (description.text, not description.live)
        bounds = [*descriptor.integer_range, *descriptor.floating_point_range]
        assert [each.from_value for each in bounds] == [description.minimum][: description.minimum is not None]

    assert "read-only" in set_parameter(rig, "solver.particles", 500).reason
    assert "range.sigma" in set_parameter(rig, "range.sigam", 0.5).reason
    for bad in (-1, -1.0, math.nan, "wide"):
        assert not set_parameter(rig, "range.sigma", bad).successful
    lag, sigma = rig.call(
        "get_parameters", GetParameters.Request(names=["solver.lag_poses", "range.sigma"]), GetParameters
    ).values
    assert lag.integer_value > 0
    assert sigma.double_value == PARAMETERS["range.sigma"]

    assert set_parameter(rig, "node.cloud_points", 7.0).successful
    drive(rig, between(0, 1))
    assert set_parameter(rig, "node.cloud_points", 500).successful
    assert {len(marker.points) for marker in markers_in(rig, "beacons")} == {7}


def test_the_reference_lists_the_topics_and_services_of_the_running_node(running):
    client, namespace, page = running.client, running.namespace, (ROOT / "docs" / "ros.md").read_text()
    rows = [[cell.strip(" `") for cell in line.split("|")[1:-1]] for line in page.splitlines()]
    documented = {tuple(row[:4]) for row in rows if row and row[0] in ("in", "out", "service")}

    def short(name):
        return name.replace(f"{namespace}/nfisam", "~").removeprefix(f"{namespace}/")

    found = set()
    for direction, listing, endpoints in (
        ("in", client.get_subscriber_names_and_types_by_node, client.get_subscriptions_info_by_topic),
        ("out", client.get_publisher_names_and_types_by_node, client.get_publishers_info_by_topic),
    ):
        for topic, (kind,) in listing("nfisam", namespace):
            if not kind.startswith(("rcl_interfaces", "lifecycle_msgs")):
                qos = next(each.qos_profile for each in endpoints(topic) if each.node_name == "nfisam")
                latched = ", latched" if qos.durability == DurabilityPolicy.TRANSIENT_LOCAL else ""
                reliability = qos.reliability.name.lower().replace("_", " ")
                found.add((direction, short(topic), kind.replace("/msg", ""), reliability + latched))
    for service, (kind,) in client.get_service_names_and_types_by_node("nfisam", namespace):
        if "_interfaces/" not in kind and "lifecycle_msgs" not in kind:
            found.add(("service", short(service), kind.replace("/srv", ""), "reliable"))
    assert documented == found
