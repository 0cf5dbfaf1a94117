"""What the node says and does when the world is not as it was told."""

import math
from dataclasses import replace

import numpy as np
import pytest
from diagnostic_msgs.msg import DiagnosticStatus
from drives import Drive
from mishaps import OTHER, VICTIM, carried, in_axes, swapped_survey, with_strays
from rig import Rig
from ros_support import SPEED, drive, pose, set_parameter, wait_for_log

from nfisam_ros.evaluation.simulator import WORLDS
from nfisam_ros.frontend.attitude import rotation, yaw_and_tilt
from nfisam_ros.frontend.measurements import RangeReading
from nfisam_ros.graph import se2
from nfisam_ros.io.logs import Log
from nfisam_ros.mapper import Mapper
from nfisam_ros.ros.diagnostics import Diagnostics
from nfisam_ros.settings import Settings

DRIVE = Drive(replace(WORLDS["hall"], poses=41, stop_every=0, odometry_rate=5.0))
LOG = Log(DRIVE.odometry, DRIVE.ranges)


def plain(values):
    return {name: np.asarray(value).tolist() for name, value in values.items()}


def play(rig, log, first=0.0, last=np.inf):
    rig.play([each for each in log.readings() if first <= each.stamp - DRIVE.stamps[0] < last], SPEED)


def wait_for_map(rig, level, text=""):
    def is_there():
        status = rig.statuses.get("map")
        return status and status.level == level and text in status.message

    rig.wait_for(is_there, f"the map's status to say {text!r}")


def warning_markers(rig):
    return " ".join(marker.text for marker in rig.latest("nfisam/samples").markers if marker.ns == "warnings")


@pytest.fixture(scope="module")
def surveyed(ros, tmp_path_factory):
    with Rig(tmp_path_factory.mktemp("node"), plain(DRIVE.survey)) as rig:
        rig.start()
        yield rig


@pytest.fixture
def rig(surveyed):
    assert surveyed.call("reset").success
    wait_for_map(surveyed, DiagnosticStatus.WARN, "No estimate")
    return surveyed


def test_a_carried_robot_has_an_error_status_and_a_wide_covariance_until_it_is_found(rig):
    (log, place), lifted = carried(DRIVE, when=0.6, seconds=10), 0.6 * np.ptp(DRIVE.stamps)
    play(rig, log, last=lifted + 6)
    wait_for_map(rig, DiagnosticStatus.ERROR, "contradict the robot's pose")
    rig.wait_for(lambda: rig.latest("nfisam/pose").pose.covariance[0] > 1, "a wide covariance")
    rig.wait_for(lambda: "contradict" in warning_markers(rig), "a marker")
    rig.play([each for each in log.readings() if each.stamp - DRIVE.stamps[0] >= lifted + 6], SPEED / 6)
    wait_for_map(rig, DiagnosticStatus.WARN, "The robot's heading is unknown")
    rig.wait_for(lambda: np.hypot(*(pose(rig)[:2] - place)) < 0.3, "the place where it stands")
    assert "placed anew" in rig.log


def test_a_robot_that_wakes_at_rest_says_what_is_unknown_and_holds_its_transform_until_it_has_driven(rig):
    first, places = DRIVE.odometry[0], DRIVE.world.beacon_positions
    ranges = [RangeReading(0.0, each, math.dist(at, DRIVE.truth[0, :2])) for each, at in places.items()]

    def stand(began, heard):
        for tick, reading in enumerate(heard):
            stamp = first.stamp + began + tick / 10
            rig.play([replace(first, stamp=stamp), replace(reading, stamp=stamp)], SPEED)

    assert set_parameter(rig, "node.wait_for_pose", True).successful
    rig.received.clear()
    stand(-3.0, ranges[:1] * 5)
    wait_for_map(rig, DiagnosticStatus.WARN, "place and heading are unknown")
    stand(-2.5, ranges * 4)
    rig.wait_for(lambda: int(rig.diagnostic("ranges_used")) >= len(places), "a range to each beacon")
    status = rig.statuses["map"]
    assert status.level == DiagnosticStatus.WARN
    assert all(words in status.message for words in ("heading", "Drive", "TF is held back"))
    assert rig.received["nfisam/pose"] and not rig.received["/tf"]

    play(rig, LOG, last=10)
    wait_for_map(rig, DiagnosticStatus.OK)
    wait_for_log(rig, "The robot's pose is known")
    assert set_parameter(rig, "node.wait_for_pose", False).successful
    true = se2.compose(DRIVE.truth[0, :3], se2.inverse(first.pose))
    turns = [message.transforms[0].transform.rotation for message in rig.messages("/tf")]
    assert turns and max(abs(se2.wrap(2 * math.atan2(turn.z, turn.w) - true[2])) for turn in turns) < 0.9


def test_walls_are_no_cause_for_a_warning(rig):
    def behind_walls(reading):
        is_shadowed = ((reading.stamp - DRIVE.stamps[0]) // 4 + int(reading.beacon_id)) % 3 == 0
        return replace(reading, distance=reading.distance + is_shadowed * (1 + int(reading.beacon_id) / 3))

    assert set_parameter(rig, "range.sigma", 0.1).successful
    drive(rig, Log(DRIVE.odometry, list(map(behind_walls, DRIVE.ranges))).readings())
    assert set_parameter(rig, "range.sigma", "auto").successful
    rig.next_report()
    assert float(rig.diagnostic("range_fit")) < 0.75
    assert rig.statuses["map"].level == DiagnosticStatus.OK, rig.statuses["map"].message


def test_a_fit_that_walls_cannot_explain_gets_a_warning_with_a_remedy():
    """No input gives so poor a fit for sure without another check naming the cause, so the share is put in."""
    mapper = Mapper(Settings().with_values(DRIVE.survey))
    diagnostics = Diagnostics("/nfisam", mapper)
    *_, estimate = mapper.replay(DRIVE.odometry, DRIVE.ranges)
    estimate.posterior.range_fit = 0.3
    _, _, status, _ = diagnostics.statuses(mapper, "active", "", "", False)
    assert status.level == DiagnosticStatus.WARN and "Leave range.sigma" in status.message


def test_mirrored_odometry_gets_one_message(rig):
    before = len(rig.log)
    play(rig, in_axes(DRIVE, "ned"))
    wait_for_map(rig, DiagnosticStatus.ERROR, "odometry.axes to ned")
    wait_for_log(rig, "odometry.axes to ned")
    assert rig.log[before:].count("mirrored") == 1


def test_garbage_ids_show_as_rings_and_leave_nothing_behind(rig):
    play(rig, with_strays(LOG, 1.0), last=50)
    rig.send(RangeReading(DRIVE.stamps[0] + 49, "garbled", 5.0))
    rig.wait_for(lambda: "garbled" in {each.id for each in rig.latest("nfisam/beacons").beacons}, "a ring")
    play(rig, LOG, first=50)
    rig.wait_for(lambda: len(rig.latest("nfisam/beacons").beacons) == 6, "the rings to expire")
    rig.wait_for(lambda: int(rig.diagnostic("dropped.range_stray")) > 30, "their count")
    assert "and 6 beacons" in rig.call("save").message


def test_suspects_are_in_the_log_the_diagnostics_and_the_markers_and_ned_odometry_gets_its_transform(make_rig):
    rig = make_rig(plain(swapped_survey(DRIVE)) | {"odometry.axes": "ned", "range.sigma": "auto"})
    rig.start()
    log = in_axes(DRIVE, "ned")
    play(rig, log)
    rig.wait_until_solved(DRIVE.stamps[-1])
    wait_for_map(rig, DiagnosticStatus.WARN, "swapped")
    rig.wait_for(lambda: sorted(rig.diagnostic("suspect_beacons").split(", ")) == [VICTIM, OTHER], "both suspects")
    rig.wait_for(lambda: warning_markers(rig).count("swapped") == 2, "two markers")
    rig.wait_for(lambda: rig.log.count("may be swapped") == 2, "two warnings")

    transform = rig.latest("/tf").transforms[0].transform
    yaw, tilt = yaw_and_tilt(*(getattr(transform.rotation, axis) for axis in "xyzw"))
    place = rotation(yaw, *tilt) @ (*log.odometry[-1].pose[:2], 0.0) + (
        transform.translation.x,
        transform.translation.y,
        0,
    )
    assert place == pytest.approx((*DRIVE.truth[-1, :2], 0.0), abs=0.2)
