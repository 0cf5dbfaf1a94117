"""Ids that are heard once, or only a few times."""

from dataclasses import replace

import numpy as np
import pytest
from frontend.frontend_support import BEACONS, START, SURVEY, feed, intake, odometry, ranges, settings, solved
from integrity_support import PLACES, SHORT, exported, solve
from mishaps import with_strays

from nfisam_ros.frontend.measurements import RangeReading
from nfisam_ros.frontend.roster import KnownBeacon
from nfisam_ros.graph import se2
from nfisam_ros.inference import MAX_BEACONS
from nfisam_ros.io.beacon_map import read_beacon_map, write_beacon_map
from nfisam_ros.io.logs import Log, read_log, write_log
from nfisam_ros.mapper import Mapper


def test_a_new_id_is_a_ring_at_once_and_goes_again(tmp_path):
    mapper = feed(Mapper(settings()), odometry(6), ranges(6))
    cliques = mapper.update().posterior.root.made
    mapper.add_range(RangeReading(START + 6, "new", 7.0))
    assert mapper.has_work
    estimate = mapper.update()
    ring = estimate.posterior.recent[estimate.beacons["new"]] - estimate.posterior.recent[estimate.pose][:, :2]
    assert np.median(np.hypot(*ring.T)) == pytest.approx(7.0, abs=1.0) and np.ptp(ring, axis=0).min() > 13
    assert estimate.posterior.root.made == cliques
    assert "new" not in exported(mapper, tmp_path)
    assert "new" not in feed(mapper, odometry(13, 6.1), ranges(13, 6)).update().beacons
    assert mapper.counts().dropped["range_stray"] == 1


def test_strays_leave_the_run_as_it_is_without_them(tmp_path):
    clean, spoiled = solve(drive=SHORT), solve(with_strays(Log(SHORT.odometry, SHORT.ranges), 2.0), drive=SHORT)
    assert exported(spoiled.mapper, tmp_path).keys() == PLACES.keys()
    assert (
        spoiled.mapper._smoother.current.solver.posterior.root.mapped.keys()
        == clean.estimate.posterior.root.mapped.keys()
    )
    assert spoiled.path_error < 1.3 * clean.path_error
    (warning,) = spoiled.warnings
    assert "heard once" in warning


def test_no_number_of_strays_crowds_out_a_real_beacon(tmp_path):
    strays = [RangeReading(START + index / 1000, f"x{index}", 5.0) for index in range(2 * MAX_BEACONS)]
    write_log(Log(odometry(4), [*strays, *ranges(4, 2)]), tmp_path)
    log = read_log(tmp_path)
    assert feed(intake(), log.odometry, log.ranges).roster.heard == ["a", "b", "c"]


def test_a_beacon_that_answers_seldom_gets_in_at_its_third_range():
    seldom = [RangeReading(START + second, "seldom", 9.0) for second in (1, 11, 21)]
    assert "seldom" not in feed(intake(), odometry(30), ranges(30), seldom[:2]).roster.heard
    assert "seldom" in feed(intake(), odometry(30), ranges(30), seldom).roster.heard


def test_a_second_range_that_the_first_rules_out_confirms_nothing():
    first = RangeReading(START + 1, "twice", 9.0)
    assert feed(intake(), odometry(2), [first, replace(first, stamp=START + 1.1, distance=3.0)]).roster.heard == []


def test_a_garbled_id_that_repeats_expires_and_a_beacon_that_falls_silent_stays(tmp_path):
    heard = ranges(100, rate=24)
    garbled = [replace(each, beacon_id="garbled") for each in heard[30:37:3]]
    silent = ranges(12, beacons={"silent": (3.0, 3.0)}, rate=2)
    mapper = solved(odometry(100), [*heard, *garbled, *silent], SURVEY)
    assert list(mapper.estimate.beacons) == mapper._intake.roster.heard
    assert mapper.estimate.beacons.keys() == exported(mapper, tmp_path).keys() == {*BEACONS, "silent"}
    assert "Lgarbled" not in mapper.estimate.posterior.recent
    assert sum("'garbled' were heard a few times" in warning for warning in mapper.drain_warnings()) == 1
    assert (
        "garbled" in feed(mapper, odometry(102, 100.1), ranges(102, 100, beacons={"garbled": (5, 5)})).update().beacons
    )


def test_a_beacon_that_is_out_of_reach_never_expires():
    def out_and_stand(stamp):
        return se2.exp(min(stamp - START, 10) * np.array([1.0, 0.0, 0.25]))

    glimpse = ranges(1.5, path=out_and_stand, beacons={"far": (0.0, -14.0)}, rate=2)
    mapper = solved(odometry(200, path=out_and_stand), [*ranges(200, path=out_and_stand), *glimpse], SURVEY)
    assert "far" in mapper.estimate.unresolved


def test_any_id_reads_back_from_the_exported_map(tmp_path):
    ids = [
        "a\nb",
        "a b",
        "a\rb",
        "a\n",
        " a",
        "a",
        "\0",
        "\ufffd",
        "e\u0301",
        "\xe9",
        "_x000A_",
        "#1",
        "=1",
        "\u2028",
        "'=1",
    ]
    beacons = {beacon_id: KnownBeacon((float(index), 0.0), 0.1) for index, beacon_id in enumerate(ids)}
    write_beacon_map(beacons, tmp_path / "map.csv")
    assert read_beacon_map(tmp_path / "map.csv", 0.0) == beacons
