"""Input that no model fits is named from the readings alone, and input that only resembles it is not."""

from dataclasses import replace

import numpy as np
import pytest
from frontend_support import BEACONS, START, SURVEY, feed, odometry, ranges, robot_error, settings, solved, truth

from nfisam_ros.errors import InputError
from nfisam_ros.graph import se2
from nfisam_ros.mapper import Mapper


def scaled_survey(factors):
    return SURVEY | {name: np.multiply(SURVEY[name], factors) for name in ("beacons.x", "beacons.y")}


def elsewhere(stamp):
    """A second robot, which drives straight on at the other end of the site."""
    return se2.compose(np.array([8.0, 14.0, 0.0]), np.array([stamp - START, 0.0, 0.0]))


def later(readings, seconds):
    return [replace(each, stamp=each.stamp + seconds) for each in readings]


def faults_of(values, *streams):
    return list(feed(Mapper(settings(values)), *streams)._intake.report.faults)


@pytest.mark.parametrize("factor", [100, 1000])
def test_a_survey_in_other_units_is_refused_before_anything_is_solved(factor):
    mapper = Mapper(settings(scaled_survey(factor)))
    with pytest.raises(InputError, match="survey is not in the ranges' units"):
        list(mapper.replay(odometry(20), ranges(20)))
    assert mapper.estimate is None


@pytest.mark.parametrize("factor", [1e-3, 1 / 111_000], ids=["kilometres", "degrees"])
def test_a_survey_in_larger_units_is_refused_too(factor):
    mapper = Mapper(settings(scaled_survey(factor)))
    with pytest.raises(InputError, match="not in degrees of longitude and latitude, or in kilometres"):
        list(mapper.replay(odometry(20), ranges(20), poses_per_update=100))


def test_beacons_on_one_mast_are_no_survey_in_degrees():
    heights = dict(zip(BEACONS, [1.0, 10.0, 20.0], strict=True))
    mast = [ranges(20, height=z, rate=2, beacons={name: (0.0, 0.0)}) for name, z in heights.items()]
    assert not faults_of(scaled_survey(0) | {"beacons.z": list(heights.values())}, odometry(20), *mast)


def test_a_node_with_such_a_survey_says_that_its_pose_is_unknown():
    mapper = feed(Mapper(settings(scaled_survey(1000) | {"start.pose": [0, 0, 0]})), odometry(0.3))
    mapper.update()
    health = feed(mapper, odometry(5, 0.4), ranges(5, 0.4)).update().health
    assert "units" in health.faults[0] and health.pose_sigma > 1
    assert mapper.counts().dropped["range_unusable"] > 10


@pytest.mark.parametrize(
    "factors", [1, 1 / 0.3048, 0.3, [1000, 1, 1], [1, 1, 1000]], ids=["right", "feet", "small", "first", "last"]
)
def test_one_wrong_entry_or_a_small_factor_is_left_to_the_other_checks(factors):
    assert not faults_of(scaled_survey(factors), odometry(10), ranges(10))


@pytest.mark.parametrize("stagger", [0.0, 0.04])
def test_two_robots_in_one_log_are_refused_before_anything_is_solved(stagger):
    streams = (
        (odometry(30), later(odometry(30, path=elsewhere), stagger)),
        (ranges(30), later(ranges(30, path=elsewhere), stagger)),
    )
    mapper = Mapper(settings())
    with pytest.raises(InputError, match="several robots"):
        list(mapper.replay(*(sorted([*first, *second], key=lambda each: each.stamp) for first, second in streams)))
    assert mapper.estimate is None


def test_a_second_robot_that_leaves_the_topics_again_ends_the_fault():
    mapper = feed(Mapper(settings()), odometry(8), odometry(8, path=elsewhere), ranges(8), ranges(8, path=elsewhere))
    assert "several robots" in mapper.update().health.faults[0]
    assert not feed(mapper, odometry(14, 8.1), ranges(14, 8)).update().health.faults


def test_two_sources_of_odometry_on_one_robot_or_two_beacons_with_one_id_are_no_second_robot():
    drifting = odometry(20, path=lambda stamp: truth(stamp) * [1.5, 1.5, 1.0])
    mapper = solved(sorted([*odometry(20), *drifting], key=lambda each: each.stamp), ranges(20), SURVEY)
    assert mapper.robot().stamp == START + 20 and robot_error(mapper) < 0.25
    assert not faults_of({}, odometry(20), [replace(each, beacon_id="a") for each in ranges(20)])


@pytest.mark.parametrize(
    ("values", "named", "is_arbitrary"),
    [({"beacons.ids": list(BEACONS)}, 0, True), ({"beacons.ids": list(BEACONS)}, 6, False), (SURVEY, 0, False)],
    ids=["listed", "some named", "surveyed"],
)
def test_ids_that_nothing_tells_apart_are_said_to_be_arbitrary(values, named, is_arbitrary):
    anonymous = [each if index < named else replace(each, beacon_id="") for index, each in enumerate(ranges(15))]
    mapper = feed(Mapper(settings(values)), odometry(15), anonymous)
    warnings = mapper.drain_warnings()
    assert sum("arbitrary" in warning for warning in warnings) == is_arbitrary
    assert mapper.update(flush=True).beacons.keys() == BEACONS.keys()
