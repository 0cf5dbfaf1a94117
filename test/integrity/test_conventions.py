"""Odometry in the wrong axes, units or scale gets one message, and the parameter that it names mends it."""

import math
import re
from dataclasses import replace

import numpy as np
import pytest
from drives import Drive
from integrity_support import DRIVE, SETTINGS, SHORT, solve
from mishaps import in_axes, scaled

from nfisam_ros.evaluation.simulator import WORLDS
from nfisam_ros.frontend.conventions import Heading, UpAxis, YawUnit, in_rep_103
from nfisam_ros.frontend.measurements import OdometryReading
from nfisam_ros.io.logs import read_log, write_log
from nfisam_ros.mapper import Mapper
from nfisam_ros.settings.frontend import OdometrySettings

FLIGHT = Drive(replace(WORLDS["flight"], poses=41))


def test_ned_and_camera_axes_are_converted_as_rep_103_defines_them():
    # Heading east with the nose up, 3 m north of the origin and 2 m above it.
    ned = OdometryReading(1.0, np.array([3.0, 0, math.pi / 2]), height=-2.0, tilt=(0.0, 0.1))
    enu = in_rep_103(ned, OdometrySettings(axes="ned"))
    assert (*enu.pose, enu.height, *enu.tilt) == pytest.approx((0, 3, 0, 2, 0, -0.1))
    # A camera that has gone 3 m ahead and 1 m to the right, and has turned to the right about its y axis.
    camera = OdometryReading(1.0, np.array([1.0, 0, 0]), height=3.0, tilt=(0.0, 0.5))
    enu = in_rep_103(camera, OdometrySettings(axes="optical"))
    assert (*enu.pose, enu.height, *enu.tilt) == pytest.approx((3, -1, -0.5, 0, 0, 0))


@pytest.mark.parametrize(("axes", "sign"), [("ned", "mirrored"), ("optical", "z axis is not up")])
def test_wrong_axes_get_one_message_and_a_wide_covariance(tmp_path, axes, sign):
    log = in_axes(SHORT, axes)
    outcome = solve(log, SHORT.survey if axes == "ned" else {}, SHORT)
    (warning,) = outcome.warnings
    assert sign in warning and f"odometry.axes to {axes}" in warning
    assert outcome.estimate.health.faults == (warning,) and not outcome.estimate.health.suspects
    assert np.diag(outcome.mapper.robot().covariance).min() > 1
    outcome.mapper.export_map(tmp_path / "map.csv")
    assert sign in (tmp_path / "map.csv").read_text()

    mended = solve(log, SHORT.survey | {"odometry.axes": axes}, SHORT)
    assert not mended.warnings
    assert mended.mapper.robot().pose == pytest.approx(SHORT.truth[-1, :3], abs=0.15)


@pytest.mark.parametrize("drive", [SHORT, FLIGHT], ids=["level", "flying"])
@pytest.mark.parametrize("axes", ["enu", "ned", "optical", "y_up"])
def test_the_axis_that_is_up_shows_in_the_first_turn(drive, axes):
    signs = UpAxis()
    verdict = next(filter(None, map(signs.add, in_axes(drive, axes).odometry)), "")
    assert verdict == ("" if axes in ("enu", "ned") else axes)


@pytest.mark.parametrize(("heading", "yaw"), [("counterclockwise", 30), ("clockwise", -30), ("compass", 60)])
def test_each_heading_is_converted(heading, yaw):
    read = OdometryReading(1.0, np.array([3.0, 4, yaw]))
    converted = in_rep_103(read, OdometrySettings(heading=heading, yaw_unit="degrees"))
    assert converted.pose == pytest.approx([3, 4, math.radians(30)])


def warnings_of(poses, values):
    mapper = Mapper(SETTINGS.with_values(values))
    for stamp, pose in enumerate(poses, 1):
        mapper.add_odometry(OdometryReading(stamp, pose))
    return mapper.drain_warnings()


def driven(*legs):
    """Each leg is metres, a course and a yaw, both in quarter turns."""
    steps = np.concatenate([np.tile([course, yaw], (4 * metres, 1)) for metres, course, yaw in legs]) * math.pi / 2
    places = 20 + np.cumsum(np.exp(1j * steps[:, 0])) / 4
    return np.column_stack([places.real, places.imag, steps[:, 1]])


@pytest.mark.parametrize("given", ["counterclockwise", "clockwise", "compass"])
@pytest.mark.parametrize(
    ("heading", "yaws"), [("counterclockwise", [0, 1, 2]), ("clockwise", [0, -1, -2]), ("compass", [1, 0, -1])]
)
def test_a_heading_that_does_not_follow_the_course_is_named_with_its_setting(given, heading, yaws):
    warnings = warnings_of(driven(*zip([16, 8, 16], range(3), yaws, strict=True)), {"odometry.heading": given})
    assert [each.rpartition(". ")[2] for each in warnings] == [f"Set odometry.heading to {heading}."] * (
        given != heading
    )


@pytest.mark.parametrize(
    "legs",
    [
        [(16, course, 0) for course in range(4)],
        [(40, 1, 0), (40, 3, 2)],
        [(16, course, course + 1) for course in range(4)],
        [(16, course, course + 2) for course in range(4)],
        [(16, 0, 0), (16, 1, -1)],
        [(3, course, yaw) for course in range(4) for yaw in range(4)],
    ],
    ids=["holonomic", "sideways in a tunnel", "mounted askew", "backwards", "into a bay", "a drone that looks about"],
)
def test_a_robot_need_not_go_where_it_points(legs):
    signs = Heading()
    for pose in driven(*legs):
        signs.add(pose, OdometrySettings())
        assert not signs.fitting


def test_a_log_in_degrees_is_read_so_with_a_warning(tmp_path):
    write_log(scaled(SHORT, yaw=180 / math.pi), tmp_path)
    log = read_log(tmp_path)
    np.testing.assert_allclose([each.pose for each in log.odometry], [each.pose for each in SHORT.odometry])
    (warning,) = log.warnings
    assert "degrees" in warning
    assert not read_log(tmp_path, "radians").warnings


def test_degrees_that_come_live_name_the_parameter():
    log = scaled(SHORT, yaw=180 / math.pi)
    log.ranges = log.ranges[:20]
    assert any("odometry.yaw_unit to degrees" in each for each in solve(log, drive=SHORT).estimate.health.faults)
    assert solve(scaled(SHORT, yaw=180 / math.pi), {"odometry.yaw_unit": "degrees"}, SHORT).path_error < 0.1


@pytest.mark.parametrize("is_degrees", [False, True])
@pytest.mark.parametrize("sideways", [False, True])
def test_radians_that_are_summed_without_wrapping_are_not_degrees(is_degrees, sideways):
    """The robot circles so slowly that no step is large. One that goes sideways spins along a straight line."""
    yaws = np.arange(0, 20, 0.02)
    places = np.column_stack([yaws, 0 * yaws]) if sideways else 5 * np.column_stack([np.sin(yaws), -np.cos(yaws)])
    poses = np.column_stack([places, np.degrees(yaws) if is_degrees else yaws])
    assert YawUnit.of(OdometryReading(0.0, pose) for pose in poses).is_degrees == (is_degrees and not sideways)


@pytest.mark.parametrize(
    ("ranges", "odometry", "given"),
    [
        (1.08, 1, {}),
        (1.08, 1, DRIVE.survey),
        (1, 1.08, {"odometry.scale": 1.0}),
        (2, 1, {}),
        (1, 1 / 0.3048, {}),
    ],
    ids=["8 %", "8 % against a survey", "8 % against a given scale", "twice", "feet"],
)
def test_scales_that_differ_get_their_ratio_and_both_remedies(ranges, odometry, given):
    health = solve(scaled(DRIVE, ranges, odometry), given).estimate.health
    (warning,) = health.faults
    found = re.search(r"about ([\d.]+) times.*range.scale to ([\d.]+)\..*odometry.scale to ([\d.]+)\.$", warning)
    ratio = ranges / odometry
    assert list(map(float, found.groups())) == pytest.approx(
        [ratio, 1 / ratio, ratio], rel=0.02 if 0.9 < ratio < 1.1 else 0.06
    )
    assert not health.suspects


@pytest.mark.parametrize(
    ("values", "count"), [({}, 0), ({"beacons.sigma": 0.5}, 1), ({"beacons.sigma": 0.5, "odometry.scale": 1}, 0)]
)
def test_two_learned_scales_under_a_coarse_survey_get_a_warning(values, count):
    mapper = Mapper(SETTINGS.with_values(DRIVE.survey | {"range.estimate_scale": True} | values))
    assert sum("too coarse" in warning for warning in mapper.drain_warnings()) == count
