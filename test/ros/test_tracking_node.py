"""The real node with a tag that has no odometry, and with fixes."""

import numpy as np
import pytest
from nav_msgs.msg import Odometry
from rig import OUTPUTS, Rig
from sensor_msgs.msg import NavSatFix
from walk import Walk

from nfisam_ros.frontend.geodesy import Origin
from nfisam_ros.frontend.measurements import DifferenceReading, FixReading, planar_pose, seconds_of
from nfisam_ros.graph import se2
from nfisam_ros.msg import RangeDifference
from nfisam_ros.ros.messages import time_message

pytestmark = pytest.mark.usefixtures("ros")
WALK, ORIGIN = Walk(seconds=12, rate=20), Origin(45.0, 7.0)
TOPICS = [*OUTPUTS, "nfisam/odometry", "nfisam/fix"]


def play(rig, readings, publisher):
    for reading in readings:
        if isinstance(reading, DifferenceReading):
            message = RangeDifference(beacon_id=reading.beacon_id, reference_id=reading.reference_id)
            message.difference = float(reading.difference)
        elif isinstance(reading, FixReading):
            message = NavSatFix()
            message.latitude, message.longitude, _ = ORIGIN.to_globe(reading.x, reading.y, 0.0)
        else:
            rig.send(reading)
            rig.spin(0.003)
            continue
        message.header.stamp = time_message(reading.stamp)
        publisher.publish(message)
    rig.wait_for(lambda: abs(rig.stamp("nfisam/odometry") - readings[-1].stamp) < 0.11, "the last pose")
    rig.wait_for(lambda: rig.diagnostic("range_fit") != "0" and rig.diagnostic("backlog_ranges") == "0", "the map")


def test_a_bare_tag_is_published_drawn_saved_and_resumed(tmp_path):
    values = {"input.use_odometry": False, "input.tdoa_topic": "tdoa", "node.checkpoint": str(tmp_path / "run.npz")}
    readings = WALK.log("range", "tdoa").readings()
    with Rig(tmp_path, values | WALK.survey, TOPICS) as rig:
        rig.start()
        play(rig, readings, rig.publisher(RangeDifference, "tdoa"))
        message, (transform,) = rig.latest("nfisam/odometry"), rig.latest("/tf").transforms
        stamp, linear = seconds_of(message.header.stamp), message.twist.twist.linear
        assert isinstance(message, Odometry) and message.pose.covariance[35] > 1e3 > message.pose.covariance[0] > 0
        np.testing.assert_allclose(planar_pose(message.pose.pose)[:2], WALK.path(stamp)[:2], atol=0.6)
        np.testing.assert_allclose([linear.x, linear.y], WALK.path(stamp, 1)[:2], atol=1.0)
        assert (transform.header.frame_id, transform.child_frame_id) == ("map", "base_link")
        assert {"beacons", "labels", "robot"} <= {marker.ns for marker in rig.latest("nfisam/samples").markers}
        assert rig.diagnostic("failures") == rig.diagnostic("dropped.unreadable") == "0"
        assert rig.stop() == 0
        rig.start()
        assert "Resumed" in rig.log and len(rig.latest("nfisam/beacons").beacons) == 6
        assert rig.call("reset").success


def test_fixes_put_a_robot_with_odometry_on_the_globe(tmp_path):
    values = {"input.navsat_topic": "fix", "map.origin": [45.0, 7.0]} | WALK.survey
    log = WALK.log("range", "odometry", "fix")
    with Rig(tmp_path, values, TOPICS) as rig:
        rig.start()
        play(rig, log.readings(), rig.publisher(NavSatFix, "fix"))
        fix, (transform,) = rig.latest("nfisam/fix"), rig.latest("/tf").transforms
        true = WALK.path(stamp := seconds_of(fix.header.stamp))[:2]
        assert ORIGIN.to_map(fix.latitude, fix.longitude)[:2] == pytest.approx(true, abs=0.6)
        shift, turn = transform.transform.translation, transform.transform.rotation
        read = min(log.odometry, key=lambda each: abs(each.stamp - stamp)).pose
        pose = se2.compose(np.array([shift.x, shift.y, 2 * np.arctan2(turn.z, turn.w)]), read)
        assert transform.child_frame_id == "odom" and pose[:2] == pytest.approx(true, abs=0.6)
        assert rig.diagnostic("failures") == rig.diagnostic("dropped.unreadable") == "0"
