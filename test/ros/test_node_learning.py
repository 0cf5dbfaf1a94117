"""A node that is told only where its tag is, on a robot that flies."""

import numpy as np
import pytest
from flight_support import BEACONS, OFFSETS, RANGE_SIGMA, TAG, flight, true_pose
from rcl_interfaces.srv import GetParameters
from rclpy.parameter import parameter_value_to_python
from rig import Rig
from ros_support import drive, set_parameter
from scipy.spatial.transform import Rotation

from nfisam_ros.frontend.measurements import seconds_of
from nfisam_ros.settings import Settings

LOG = flight()


@pytest.fixture(scope="module")
def rig(ros, tmp_path_factory):
    with Rig(tmp_path_factory.mktemp("node"), TAG | {"range.sigma": "auto", "odometry.scale": "auto"}) as rig:
        rig.start()
        drive(rig, LOG.readings())
        yield rig


def place(point):
    return np.array([point.x, point.y, point.z])


def turn(quaternion):
    return Rotation.from_quat([quaternion.x, quaternion.y, quaternion.z, quaternion.w])


def parameters(rig, names):
    values = rig.call("get_parameters", GetParameters.Request(names=names), GetParameters).values
    return dict(zip(names, map(parameter_value_to_python, values), strict=True))


def test_poses_carry_height_and_attitude(rig):
    last, path = rig.latest("nfisam/pose"), rig.latest("nfisam/path").poses
    for stamp, pose in [(last.header.stamp, last.pose.pose), *((each.header.stamp, each.pose) for each in path[5:])]:
        position, attitude = true_pose(seconds_of(stamp))
        assert place(pose.position) == pytest.approx(position, abs=0.25)
        assert (attitude.inv() * turn(pose.orientation)).magnitude() < 0.05
    particles = rig.latest("nfisam/particles").poses
    heights = np.array([each.position.z for each in particles])
    assert heights.mean() == pytest.approx(last.pose.pose.position.z, abs=0.02)
    assert 0 < heights.var() == pytest.approx(last.pose.covariance[14], rel=0.4)
    assert (turn(particles[0].orientation).inv() * turn(last.pose.pose.orientation)).magnitude() < 0.1


def test_the_transform_takes_odometrys_pose_to_the_published_one(rig):
    transform, pose = rig.latest("/tf").transforms[0].transform, rig.latest("nfisam/pose").pose.pose
    reading, about_z = LOG.odometry[-1], turn(transform.rotation)
    assert (transform.rotation.x, transform.rotation.y) == (0, 0) and transform.translation.z != 0
    moved = about_z.apply([*reading.pose[:2], reading.height]) + place(transform.translation)
    assert moved == pytest.approx(place(pose.position))
    attitude = about_z * Rotation.from_euler("xyz", [*reading.tilt, reading.pose[2]])
    assert (attitude.inv() * turn(pose.orientation)).magnitude() < 1e-6


def test_beacons_and_rays_are_drawn_at_their_heights(rig):
    markers = rig.latest("nfisam/samples").markers
    clouds, labels, rays = ([each for each in markers if each.ns == name] for name in ("beacons", "labels", "ranges"))
    means = {each.id: place(each.modes[0].mean) for each in rig.latest("nfisam/beacons").beacons}
    assert means.keys() == BEACONS.keys() and rays
    for cloud, label in zip(clouds, labels, strict=True):
        assert means[label.text] == pytest.approx(BEACONS[label.text], abs=0.35)
        assert np.mean([place(point) for point in cloud.points], 0) == pytest.approx(means[label.text], abs=0.05)
        assert label.pose.position.z == pytest.approx(means[label.text][2], abs=0.05)
    for ray in rays:
        assert min(np.linalg.norm(place(ray.points[1]) - mean) for mean in means.values()) < 0.15
    (trajectory,) = (each for each in markers if each.ns == "trajectory")
    assert max(point.z for point in trajectory.points) == pytest.approx(LOG.truth[:, 3].max(), abs=0.2)


def test_diagnostics_show_what_was_learned(rig):
    rig.next_report()
    assert float(rig.diagnostic("range.sigma")) == pytest.approx(RANGE_SIGMA, rel=0.4)
    assert float(rig.diagnostic("beacon.c.height")) == pytest.approx(BEACONS["c"][2], abs=0.35)
    assert 0 < float(rig.diagnostic("beacon.c.height_sigma")) < 0.2
    offset = float(rig.diagnostic("range.offset")) + float(rig.diagnostic("beacon.a.offset"))
    assert offset == pytest.approx(OFFSETS["a"], abs=0.2)


def test_setting_one_parameter_pins_no_other_and_auto_takes_it_back(rig):
    def learned_in_a_new_run():
        assert rig.call("reset").success
        drive(rig, flight(seconds=20).readings())
        rig.next_report()
        return {pair.key for pair in rig.statuses["map"].values}

    names = [name for name in Settings().learned if not name.startswith("sensor.")]
    assert parameters(rig, names) == dict.fromkeys(names, "auto")
    assert set_parameter(rig, "range.sigma", 0.05).successful
    assert parameters(rig, names) == dict.fromkeys(names, "auto") | {"range.sigma": 0.05}
    assert set(names) - learned_in_a_new_run() == {"range.sigma"}
    assert set_parameter(rig, "range.sigma", "auto").successful
    assert not set_parameter(rig, "range.maximum", "auto").successful
    assert set(names) <= learned_in_a_new_run()
