"""Several robots in one map, through the library and `nfisam solve`."""

import json
import re
from dataclasses import replace
from functools import cache
from pathlib import Path

import numpy as np
import pytest
from fleet_faults import carried, ned
from walk import START, Walk, fleet_log

from nfisam_ros import Settings, Tracker
from nfisam_ros.cli.main import main
from nfisam_ros.errors import InputError
from nfisam_ros.evaluation.metrics import rmse, truth_at
from nfisam_ros.frontend.measurements import OdometryReading, RangeReading
from nfisam_ros.frontend.roster import KnownBeacon
from nfisam_ros.io.bags import read_bag, write_bag
from nfisam_ros.io.logs import read_log, write_log

WALK, WHEELS, BARE = Walk(seconds=30, rate=12), ("range", "odometry"), ("range",)


def three_robots():
    return fleet_log(WALK, dict.fromkeys(["R0", "R1", "R2"], WHEELS))


def solved(log, values=None, parts=1, tracker=None):
    tracker, pairs = (
        tracker or Tracker(Settings().with_values(values or {})),
        list(zip(*log.readings_by_robot(), strict=True)),
    )
    for part in np.array_split(np.arange(len(pairs)), parts):
        for index in part:
            tracker.add(*pairs[index][::-1])
        tracker.update(flush=True)
    return tracker


@cache
def mixed():
    log = fleet_log(WALK, {"R0": WHEELS, "R1": WHEELS, "tag": BARE})
    return log, solved(log)


def error(log, estimate, robots=None, align=True):
    ours, truth = {}, {}
    for robot in robots or log.robots:
        track = estimate.tracks[robot]
        stamps = {(robot, index): stamp for index, stamp in enumerate(track.stamps)}
        ours |= dict(zip(stamps, track.path[:, :2], strict=True))
        truth |= truth_at(stamps, log.robots[robot].truth)
    return rmse(ours, truth, align)


def test_robots_and_a_tag_share_one_map_and_a_checkpoint_keeps_it(tmp_path):
    log, tracker = mixed()
    assert [each.frame for each in tracker.estimate.tracks.values()] == [""] * 3 and not tracker.estimate.troubles
    assert error(log, tracker.estimate) < 0.2 and tracker.tag("tag").yaw is None
    survey = tracker.estimate.survey
    assert survey.sensors_of(tracker.estimate.tracks["R1"].number)["odometry.scale"] == pytest.approx(
        1 / 1.03, abs=0.03
    )
    tracker.save(tmp_path / "fleet.npz")
    again = Tracker.load(tmp_path / "fleet.npz")
    assert error(log, again.estimate) < 0.2 and again.counts("R1") == tracker.counts("R1")


def test_a_stored_checkpoint_of_a_fleet_opens_whole():
    """It was written from the first eight seconds of a robot and a tag in the surveyed room."""
    walk = replace(WALK, seconds=8)
    tracker = Tracker.load(Path(__file__).with_name("checkpoint_v3.npz"), Settings().with_values(walk.survey))
    assert tracker.counts().ranges_used == 192 and list(tracker.estimate.tracks) == ["R0", "tag"]
    assert tracker.tag("tag").position[:2] == pytest.approx([10.4, 6.9], abs=0.3)


def test_two_robots_join_by_their_ranges_with_no_beacon():
    log = fleet_log(replace(WALK, seconds=45), {"a": ("odometry", "robot_range"), "b": ("odometry",)})
    estimate = solved(log).estimate
    assert not estimate.tracks["b"].frame and not estimate.clouds and error(log, estimate) < 0.3


@pytest.mark.parametrize("shared", [0, 1])
def test_too_few_shared_beacons_leave_a_robot_in_its_own_frame_and_the_samples_show_the_turn(shared):
    log = fleet_log(replace(WALK, beacons=8, rate=24), {"a": WHEELS, "b": WHEELS})
    for own, ids in zip(log.robots.values(), ("0123", "4567" + "0" * shared), strict=True):
        own.ranges = [each for each in own.ranges if each.beacon_id[1] in ids]
    estimate = solved(log).estimate
    assert estimate.tracks["b"].frame == "b" and "frame of its own" in estimate.troubles[-1]
    assert error(log, estimate, ["b"]) < 0.2 and ("A5" in estimate.clouds) == bool(shared)
    if shared:
        arms = (estimate.clouds["A5"] - estimate.clouds["A0"].mean(0))[:, :2] @ [1, 1j]
        true = np.linalg.norm((WALK.places["A5"] - WALK.places["A0"])[:2])
        assert np.median(np.abs(arms)) == pytest.approx(true, rel=0.15) and abs(np.mean(arms / np.abs(arms))) < 0.6
        assert "A5" in estimate.unresolved and estimate.beacons["A5"].position is None


@pytest.mark.parametrize("robot", ["R0", "R2"])
def test_ned_odometry_is_named_and_bends_nothing(robot):
    log = three_robots()
    ned(log.robots[robot])
    estimate = solved(log).estimate
    assert list(estimate.survey.faults) == [robot] and "NED" in estimate.troubles[0] and error(log, estimate) < 0.2


def test_a_carried_robot_is_named_and_found_again():
    log = three_robots()
    carried(log.robots["R1"], 180, 40)
    tracker = solved(log, WALK.survey, parts=2)
    assert list(tracker.estimate.survey.faults) == ["R1"] and error(log, tracker.estimate, ["R0", "R2"], False) < 0.15
    assert tracker.tag("R1").position[:2] == pytest.approx(log.robots["R1"].truth[-1, 1:3], abs=0.5)


def test_a_backlog_is_used_and_a_wrong_clock_and_a_flood_stay_their_robots_own():
    walk = replace(WALK, seconds=40)
    log, tracker = fleet_log(walk, dict.fromkeys("abc", WHEELS)), Tracker(Settings().with_values(WALK.survey))
    late = []
    for robot, reading in zip(*log.readings_by_robot(), strict=True):
        reading = replace(reading, arrival=reading.stamp, stamp=reading.stamp + 500 * (robot == "b"))
        if robot == "a" and 10 < reading.stamp - START < 32:
            late.append(reading)
        else:
            tracker.add(reading, robot)
    for reading in sorted(late, key=lambda each: isinstance(each, OdometryReading)):
        tracker.add(replace(reading, arrival=START + 40), "a")
    tracker.add(replace(log.robots["a"].ranges[-1], arrival=START + 40), "a")
    for _ in range(5000):
        tracker.add(log.robots["c"].ranges[-1], "c")
    estimate = tracker.update(flush=True)
    assert not tracker.counts("a").dropped and tracker.counts("c").dropped["range_overload"] > 3000
    assert list(tracker.clock_troubles()) == ["b"] and error(log, estimate, "ac", False) < 0.15
    assert np.diff(estimate.tracks["a"].stamps).max() < 1 and not estimate.tracks["b"].frame


def test_a_robot_called_like_a_beacon_and_a_tag_that_ranges_only_robots_are_told_of():
    log = fleet_log(replace(WALK, seconds=10), {"lost": ("robot_range",), "A1": WHEELS, "b": BARE})
    log.robots["lost"].ranges = [each for each in log.robots["lost"].ranges if each.beacon_id == "b"]
    tracker = solved(log, WALK.survey)
    assert "both called 'A1'" in tracker.drain_warnings()[0] and "'lost' has no pose" in tracker.estimate.troubles[0]
    assert "A1" in tracker.estimate.clouds and error(log, tracker.estimate, ["A1", "b"], align=False) < 0.2


def test_a_followed_map_is_not_refined_and_its_spread_reaches_the_pose():
    tracker = Tracker(Settings().with_values({"input.map_topic": "map"}))
    log = fleet_log(WALK, {"": WHEELS})
    assert solved(log, tracker=tracker).estimate.track.frame
    tracker.use_map({name: KnownBeacon(tuple(at[:2]), 0.3, at[2], 0.0) for name, at in WALK.places.items()})
    estimate = tracker.update(flush=True)
    assert not estimate.track.frame and error(log, estimate, align=False) < 0.15
    np.testing.assert_allclose([cloud[:, :2].std(0) for cloud in estimate.clouds.values()], 0.3, rtol=0.25)
    assert np.sqrt(estimate.track.tag.covariance[:2, :2].trace()) > 0.3 / 6**0.5


def test_a_second_tag_on_a_robot_is_used_at_its_place():
    log, rng = fleet_log(WALK, {"": WHEELS}), np.random.default_rng(0)
    ranges = log.robots[""].ranges
    for index, each in list(enumerate(ranges))[::5]:
        arm = 0.8 * np.exp(1j * WALK.heading(each.stamp))
        metres = np.linalg.norm(WALK.path(each.stamp) + np.array([arm.real, arm.imag, 0]) - WALK.places[each.beacon_id])
        ranges[index] = RangeReading(each.stamp, each.beacon_id, rng.normal(metres, WALK.sigma), tag="front")
    tracker = solved(log, WALK.survey | {"tags.ids": ["front"], "tags.x": [0.8]})
    assert not tracker.counts().dropped and tracker.estimate.survey.fit > 0.95


def test_a_robot_column_and_a_bag_with_namespaces_give_the_same_robots(tmp_path):
    log = fleet_log(replace(WALK, seconds=2), {"R0": (*WHEELS, "robot_range"), "R1": ("odometry",), "tag": BARE})
    write_log(log, tmp_path / "log")
    write_bag(log, tmp_path / "bag")
    settings = Settings().with_values({"fleet.robots": "*", "fleet.tags": "tag"})
    for read in (read_log(tmp_path / "log"), read_bag(tmp_path / "bag", settings)):
        counts = [
            {name: (len(own.odometry), len(own.ranges)) for name, own in each.robots.items()} for each in (read, log)
        ]
        assert counts[0] == counts[1]
    with pytest.raises(InputError, match=r"fleet\.robots"):
        read_bag(tmp_path / "bag", Settings())
    (tmp_path / "log" / "ranges.csv").write_text("time,beacon,range\n1,A,2\n")
    with pytest.raises(InputError, match=r"ranges\.csv needs a robot column"):
        read_log(tmp_path / "log")
    (tmp_path / "log" / "ranges.csv").write_text("time,robot,beacon,range\n1,r0,A,2\n")
    assert "'R0' and 'r0' are taken for two robots" in read_log(tmp_path / "log").warnings[-1]
    (tmp_path / "log" / "ranges.csv").write_text("time,beacon,range\n1,A,2\n")
    (tmp_path / "log" / "odometry.csv").write_text("time,robot,x,y,yaw\n1,only,0,0,0\n")
    assert not read_log(tmp_path / "log").is_for_tracker
    with pytest.raises(InputError, match=r"fleet\.overrides: odometry\.axes"):
        Settings().with_values({"fleet.overrides": ["R1/odometry.axes=up"]})


def test_two_days_make_one_map_and_a_moved_beacon_is_named(tmp_path, capsys):
    days = fleet_log(replace(WALK, seconds=40), {"monday": WHEELS, "tuesday": WHEELS})
    later = replace(WALK, seconds=40, route=1)
    days.robots["tuesday"].ranges = [
        replace(r, distance=np.linalg.norm(later.path(r.stamp) - WALK.places["A2"] + [2, 2, 0]))
        if r.beacon_id == "A2"
        else r
        for r in days.robots["tuesday"].ranges
    ]
    for day, log in days.robots.items():
        write_log(log, tmp_path / day)
    run = tmp_path / "run"
    assert not main(["solve", *(str(tmp_path / day) for day in days.robots), "--out", str(run), "--samples", "50"])
    report = json.loads((run / "report.json").read_text())
    assert report["suspect_beacons"] == ["A2"] and "'A2'" in capsys.readouterr().out and report["aligned_rmse"] < 0.2
    old = np.array(re.findall(r"about \((.*), (.*)\) until .* now at \((.*), (.*)\)", report["verdict"][1])[0], float)
    assert np.hypot(*(old[:2] - old[2:])) == pytest.approx(8**0.5, abs=0.6)
    monday, tuesday = (np.loadtxt(run / f"trajectory_{day}.tum") for day in days.robots)
    np.testing.assert_array_equal(monday, np.loadtxt(run / "trajectory.tum"))
    assert tuesday[0, 0] == pytest.approx(START, abs=1)
