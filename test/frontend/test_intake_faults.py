"""Faults that the front end settles before the solver sees anything."""

from dataclasses import replace
from types import SimpleNamespace

import numpy as np
import pytest
from frontend_support import BEACONS, START, feed, feed_in_order, intake, odometry, ranges, restarted, settings, truth

from nfisam_ros.frontend.backlog import MOST_KEYFRAMES, MOST_RANGES
from nfisam_ros.frontend.intake import MOST_EARLY_RANGES
from nfisam_ros.frontend.measurements import OdometryReading, RangeReading, planar_pose
from nfisam_ros.frontend.track import carried
from nfisam_ros.graph import se2
from nfisam_ros.inference import MAX_BEACONS
from nfisam_ros.mapper import Mapper


def straight(stamp):
    return np.array([stamp - START, 0.0, 0.0])


def total_covariance(front):
    """Of the last keyframe, seen from the first."""
    front.flush()
    end = front.backlog.keyframes[-1].at.pose
    return sum(carried(each.covariance, se2.between(each.at.pose, end)) for each in front.backlog.keyframes)


def track_error(front):
    now = front.odometer.track.now
    return np.abs(se2.between(truth(now.stamp), now.pose)).max()


def set_back(readings, after, seconds):
    """In the order of their arrival, with a clock that is set back so long after the start."""
    readings = sorted(readings, key=lambda each: each.stamp)
    return [replace(each, stamp=each.stamp - seconds * (each.stamp > START + after)) for each in readings]


def warnings(front):
    return " | ".join(front.report.warnings)


@pytest.mark.parametrize("every", [1, 20])
def test_drift_is_that_of_a_random_walk_at_any_odometry_rate(every):
    length, translation, rotation = 20.0, 0.02**2, 0.01**2
    sideways, shared = translation * length + rotation * length**3 / 3, rotation * length**2 / 2
    expected = [[translation * length, 0, 0], [0, sideways, shared], [0, shared, rotation * length]]
    front = feed(intake(), odometry(length, path=straight)[::every])
    np.testing.assert_allclose(total_covariance(front), expected, atol=1e-9)


@pytest.mark.parametrize("variance", [0.0, 1.8e308, np.nan, -1.0, 1e6])
def test_useless_twist_covariance_leaves_the_noise_parameters(variance):
    readings = [replace(each, twist_covariance=np.full((3, 3), variance)) for each in odometry(5)]
    front = feed(intake({"odometry.use_twist_covariance": True}), readings)
    np.testing.assert_allclose(total_covariance(front), total_covariance(feed(intake(), odometry(5))))


def test_twist_covariance_sets_the_noise_by_choice_and_by_axis():
    readings = [replace(each, twist_covariance=np.diag([0.04, 0.0, 0.0])) for each in odometry(5, path=straight)]
    chosen = total_covariance(feed(intake({"odometry.use_twist_covariance": True}), readings))
    assert np.diag(chosen)[[0, 2]] == pytest.approx([50 * 0.04 * 0.1**2, 5 * 0.01**2])
    assert total_covariance(feed(intake(), readings))[0, 0] == pytest.approx(5 * 0.02**2)


def message_pose(z, w):
    return SimpleNamespace(position=SimpleNamespace(x=1.0, y=2.0), orientation=SimpleNamespace(x=0, y=0, z=z, w=w))


def test_a_quaternion_need_not_be_normalised():
    assert planar_pose(message_pose(2.0, 2.0)) == pytest.approx([1, 2, np.pi / 2])


@pytest.mark.parametrize("at", [1, 30])
@pytest.mark.parametrize(
    ("change", "cause"),
    [
        ({"pose": np.array([np.nan, 0, 0])}, "odometry_invalid"),
        ({"pose": np.array([0, 1e256, 0])}, "odometry_invalid"),
        ({"pose": planar_pose(message_pose(0.0, 0.0))}, "odometry_invalid"),
        ({"pose": planar_pose(message_pose(1e256, 1.0))}, "odometry_invalid"),
        ({"stamp": np.nan}, "odometry_invalid"),
        ({"pose": np.array([5000.0, 0, 0])}, "odometry_glitch"),
        ({"pose": np.array([-3.0, -3.0, 0])}, "odometry_glitch"),
        ({"stamp": START - 40}, "odometry_glitch"),
        ({"stamp": START + 4000}, "odometry_glitch"),
    ],
)
def test_one_bad_odometry_message_is_dropped_and_counted(change, cause, at):
    readings = odometry(6)
    readings[at] = replace(readings[at], **change)
    front = feed_in_order(intake(), readings)
    assert front.report.counts.dropped == {cause: 1}
    assert not front.clock_went_back
    assert front.odometer.track.now.stamp == readings[-1].stamp
    assert track_error(front) < 1e-9


def test_repeated_and_reordered_odometry_loses_no_motion():
    readings = odometry(6)
    front = feed_in_order(intake(), [*readings[:30], readings[29], readings[31], readings[30], *readings[32:]])
    assert front.report.counts.dropped == {"odometry_out_of_order": 2}
    assert track_error(front) < 1e-9


@pytest.mark.parametrize(
    ("after", "tolerance"),
    [
        (restarted(odometry(20, 10.1)), 1e-6),
        (restarted(odometry(20, 10.1))[1:], 0.5),
        ([replace(each, pose=se2.compose(np.array([50, -7, 2.0]), each.pose)) for each in odometry(20, 10.1)], 1e-6),
        (restarted(odometry(20, 13)), 6.0),
    ],
    ids=["to zero", "first message lost", "to anywhere", "after a silence"],
)
def test_a_jump_of_odometry_is_a_reset_and_its_doubt_is_stated(after, tolerance):
    front = feed(intake(), odometry(10), after)
    assert warnings(front).count("reset") == 1
    error = se2.log(se2.between(front.odometer.track.now.pose, truth(START + 20)))
    assert track_error(front) < tolerance
    assert error @ np.linalg.solve(total_covariance(front), error) < 9


@pytest.mark.parametrize(
    "readings",
    [
        odometry(60),
        odometry(60)[::25],
        odometry(5) + odometry(30, 14),
        odometry(5, path=lambda stamp: np.array([25 * max(stamp - START - 1, 0), 0, 0])),
        [replace(each, stamp=START + index // 5 / 2 + index % 5 / 1e4) for index, each in enumerate(odometry(30))],
    ],
    ids=["through the origin", "slow", "dropout", "sudden speed", "in bursts"],
)
def test_real_motion_is_never_taken_for_a_fault(readings):
    front = feed(intake(), readings)
    front.flush()
    assert not front.report.warnings
    np.testing.assert_allclose(front.odometer.track.now.pose, readings[-1].pose, atol=1e-9)


def test_a_clock_that_goes_back_ends_the_run():
    front = feed_in_order(intake(), [*odometry(40), *odometry(5), *ranges(5)])
    assert front.clock_went_back
    assert "went back 40.0 s" in warnings(front)
    assert front.odometer.track.now.stamp == START + 40
    assert not front.backlog.ranges


@pytest.mark.parametrize("seconds", [3.0, 30.0, 3600.0])
@pytest.mark.parametrize("at", [10.02, 10.09])
def test_a_clock_that_is_set_back_keeps_the_track_and_places_ranges_on_the_new_clock(seconds, at):
    front = feed_in_order(intake(listed=BEACONS), set_back([*odometry(20), *ranges(20, rate=30)], at, seconds))
    assert not front.clock_went_back and "The map and the robot's pose in it hold" in warnings(front)
    assert len(front.report.warnings) == 1 and front.now.stamp == START + 20 - seconds
    np.testing.assert_allclose(front.now.pose, truth(START + 20), atol=1e-9)
    misses = [
        abs(np.hypot(*each.at.pose[:2] - BEACONS[each.beacon_ids[0]]) - each.distance)
        for each in front.selection.unchecked
    ]
    # Nothing shows the step until odometry's next reading, and three ranges come in that time.
    assert len(misses) > 580 and np.count_nonzero(np.greater(misses, 0.3)) <= 3


def test_the_map_stays_in_use_after_the_clock_is_set_back():
    mapper = Mapper(settings())
    for index, reading in enumerate(set_back([*odometry(30), *ranges(30)], 20.05, 3.0)):
        feed_in_order(mapper, [reading])
        if index % 40 == 0:
            mapper.update()
    estimate, robot = mapper.update(flush=True), mapper.robot()
    assert estimate.path[0][0] == START and not estimate.unresolved and not estimate.health.troubles
    assert robot.stamp == START + 27 and np.hypot(*(robot.pose - truth(START + 30))[:2]) < 0.5


def test_a_recording_that_loops_ends_the_run_even_if_its_robot_ends_where_it_began():
    parked = odometry(20, path=lambda stamp: np.array([5.0, 2.0, 1.0]))
    assert feed_in_order(intake(), parked + parked).clock_went_back


def test_a_recording_that_was_joined_late_ends_the_run_when_it_loops():
    assert feed_in_order(intake(), odometry(40, 20) + odometry(5)).clock_went_back


@pytest.mark.parametrize("lead", [-0.2, 0.2, -3.0, 3.0])
def test_a_range_is_placed_at_its_own_stamp(lead):
    stamp, readings = START + 4.03, odometry(8)
    arrives = round(10 * (4.03 - lead))
    front = feed_in_order(intake(listed="a"), [*readings[:arrives], RangeReading(stamp, "a", 5.0), *readings[arrives:]])
    (placed,) = front.backlog.ranges
    np.testing.assert_allclose(placed.at.pose, truth(stamp), atol=1e-9)
    assert not front.report.warnings


@pytest.mark.parametrize("odometry_clock", [None, 0.0, -4e6])
def test_without_a_stamp_the_arrival_time_is_used_with_one_warning(odometry_clock):
    wall, front = 1e9, intake(listed=BEACONS)
    for reading in sorted([*odometry(6), *ranges(6)], key=lambda each: each.stamp):
        stamped = isinstance(reading, OdometryReading) and odometry_clock is not None
        stamp = reading.stamp + wall + odometry_clock if stamped else 0.0
        feed_in_order(front, [replace(reading, stamp=stamp, arrival=reading.stamp + wall)])
    assert warnings(front).count("range messages have no stamp") == 1
    assert len(front.backlog.ranges) > 6
    for placed in front.backlog.ranges:
        np.testing.assert_allclose(placed.at.pose, truth(placed.arrival - wall), atol=1e-5)


def test_odometry_may_begin_at_time_zero():
    readings = [replace(each, stamp=each.stamp - START, arrival=each.stamp + 1e9) for each in odometry(6)]
    front = feed_in_order(intake(), readings)
    assert not front.clock_went_back
    assert front.odometer.track.now.stamp == pytest.approx(6)
    np.testing.assert_allclose(front.odometer.track.now.pose, readings[-1].pose, atol=1e-9)


@pytest.mark.parametrize("offset", [-37.0, 3600.0, 5.0])
def test_another_clock_is_named_by_its_offset_and_can_be_set(offset):
    def run(values):
        readings = sorted([*odometry(6), *ranges(6)], key=lambda each: each.stamp)
        shifted = [replace(r, stamp=r.stamp + offset) if isinstance(r, RangeReading) else r for r in readings]
        return feed_in_order(intake(values), shifted)

    (warning,) = run({}).report.warnings
    assert float(warning.split("add ")[1].split()[0]) == pytest.approx(-offset, abs=0.15)
    mended = run({"range.time_offset": -offset})
    assert len(mended.backlog.ranges) > 6
    assert not mended.report.warnings


def test_ranges_that_outlast_the_odometry_wait_in_a_bounded_queue():
    front = feed(intake(), odometry(1), [RangeReading(START + i / 100, "a", 5.0) for i in range(2 * MOST_EARLY_RANGES)])
    assert len(front.early) == MOST_EARLY_RANGES
    assert "clock" not in warnings(front)


def test_ranges_deep_in_a_gap_of_odometry_are_not_guessed():
    front = feed(intake(), odometry(3), odometry(12, 9), ranges(12))
    assert not [placed for placed in front.backlog.ranges if 4 < placed.at.stamp - START < 8]
    assert front.report.counts.dropped["range_without_odometry"] > 20


@pytest.mark.parametrize("distance", [0, -4500, np.nan, np.inf, -np.inf])
def test_an_impossible_range_is_dropped_and_counted(distance):
    front = feed(intake({"range.offset": 1.0}), odometry(1), [RangeReading(START + 0.5, "a", distance)])
    assert front.report.counts.dropped == {"range_invalid": 1}
    assert not front.backlog.ranges


@pytest.mark.parametrize(("sigma", "used"), [(0.7, 0.7), (0.0, 0.1), (-1.0, 0.1), (np.nan, 0.1), (1.8e308, 0.1)])
def test_a_message_s_sigma_counts_if_it_is_usable(sigma, used):
    front = feed(intake(listed="a"), odometry(1), [RangeReading(START + 0.5, "a", 3.0, sigma)])
    assert front.backlog.ranges[0].sigma == used


@pytest.mark.parametrize("path", [truth, lambda stamp: np.zeros(3)], ids=["moving", "standing"])
@pytest.mark.parametrize("per_metre", [100, 1000, 1e6])
def test_another_unit_draws_a_warning_that_suggests_the_scale(per_metre, path):
    readings = [replace(each, distance=round(each.distance * per_metre)) for each in ranges(10, path=path)]
    assert "range.scale" in warnings(feed(intake(), odometry(10, path=path), readings))
    assert not warnings(feed(intake({"range.scale": 1 / per_metre}), odometry(10, path=path), readings))


@pytest.mark.parametrize("farther", [0.0, 100.0])
def test_a_spell_of_wild_ranges_is_no_other_unit(farther):
    rng, beacons = np.random.default_rng(0), {name: (x + farther, y) for name, (x, y) in BEACONS.items()}
    readings = ranges(40, beacons=beacons)
    readings[150:190] = [replace(each, distance=each.distance + rng.uniform(0, 40)) for each in readings[150:190]]
    assert not warnings(feed(intake(), odometry(40), readings))


def test_a_spike_gives_its_turn_to_the_next_reading():
    readings = [replace(r, distance=r.distance + 20 * (i % 10 == 9)) for i, r in enumerate(ranges(20, rate=30))]
    front = feed(intake(), odometry(20), readings)
    assert front.report.counts.dropped["range_spike"] > 0
    assert max(placed.distance for placed in front.backlog.ranges) < 20


def test_cost_follows_motion_and_not_the_rate():
    beacons = {str(i): (9 * np.cos(i), 4 + 9 * np.sin(i)) for i in range(8)}
    slow, fast = (feed(intake(), odometry(10), ranges(10, rate=8 * rate, beacons=beacons)) for rate in (5, 50))
    assert fast.report.counts.ranges == pytest.approx(4000, abs=20)
    assert 60 < len(slow.backlog.ranges) <= len(fast.backlog.ranges) < 90


@pytest.mark.parametrize("size", [0.3, 10.0])
def test_keyframes_suit_the_size_of_the_world(size):
    front = feed(
        intake({"range.sigma": 0.1 * size}),
        [replace(each, pose=each.pose * [size, size, 1]) for each in odometry(25)],
        [replace(each, distance=size * each.distance) for each in ranges(25)],
    )
    assert 18 < len(front.backlog.keyframes) < 36


def test_overload_thins_ranges_and_keeps_all_motion():
    values, seconds = {"keyframe.distance": 0.15, "range.spacing": 0.01}, 60
    front = feed(intake(values), odometry(seconds), ranges(seconds, rate=30))
    counts = front.report.counts
    assert (
        len(front.backlog.keyframes) <= MOST_KEYFRAMES < len(front.backlog.keyframes) + counts.dropped["pose_overload"]
    )
    assert len(front.backlog.ranges) <= MOST_RANGES < len(front.backlog.ranges) + counts.dropped["range_overload"]
    assert {placed.beacon_ids for placed in front.backlog.ranges[:3]} == {("a",), ("b",), ("c",)}
    assert "behind" in warnings(front)
    unhurried = feed(intake({"keyframe.distance": 2.0}), odometry(seconds))
    np.testing.assert_allclose(total_covariance(front), total_covariance(unhurried), atol=1e-9)


def test_beacons_past_the_limit_are_dropped_with_one_warning():
    readings = [RangeReading(START + 0.5, str(i), 5.0) for i in range(MAX_BEACONS + 50) for _ in range(2)]
    front = feed(intake(), odometry(1), readings)
    assert len(front.backlog.ranges) == MAX_BEACONS
    assert front.report.counts.dropped == {"range_unknown_beacon": 100, "range_thinned": MAX_BEACONS}
    assert warnings(front).count(f"limit of {MAX_BEACONS}") == 1


def test_a_range_with_no_id_is_from_its_candidates_or_any_known_beacon():
    readings = [("", 1.0, ()), *[("a", 3.0, ())] * 2, *[("b", 5.0, ())] * 2, ("", 7.0, ()), ("", 9.0, ("b", "c", "b"))]
    front = feed(intake(), odometry(1), [RangeReading(START + 0.5, i, d, 0.0, c) for i, d, c in readings])
    assert [placed.beacon_ids for placed in front.backlog.ranges] == [("a",), ("b",), ("a", "b"), ("b", "c")]
    assert "beacons.ids" in warnings(front)
