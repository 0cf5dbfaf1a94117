"""Drivers that spoil their readings are named from the readings alone, and sound ones that resemble them are not."""

from dataclasses import replace

import numpy as np
import pytest
from frontend_support import BEACONS, START, feed, intake, odometry, ranges, settings, truth

from nfisam_ros.evaluation.simulator import WORLDS
from nfisam_ros.mapper import Mapper

SMALL_HALL = replace(WORLDS["hall"], columns=9, rows=5, poses=45, odometry_rate=5.0)


def told(*streams):
    return feed(intake(), *streams).report


def told_of(*flaws):
    log = replace(SMALL_HALL, flaws=flaws).log()
    return told(log.odometry, log.ranges)


def in_batches(readings, period, spread=0.0):
    stamps = np.ceil([each.stamp / period for each in readings]) * period
    places = np.arange(len(stamps)) - np.searchsorted(stamps, stamps)
    return [replace(each, stamp=stamp) for each, stamp in zip(readings, stamps + spread * places, strict=True)]


def parked(stamp):
    return np.zeros(3)


@pytest.mark.parametrize(("period", "spread"), [(1.0, 0.0), (0.7, 0.0), (2.0, 0.001)])
def test_batches_are_named_with_their_period(period, spread):
    report = told(odometry(30), in_batches(ranges(30), period, spread))
    assert list(report.faults) == ["batches"] and f"every {period:.1f} s" in report.faults["batches"]


def test_the_fault_ends_with_the_batches():
    report = told(odometry(25), in_batches(ranges(20), 1.0), ranges(25, 20))
    assert len(report.warnings) == 2 and not report.faults


@pytest.mark.parametrize(
    "readings",
    [
        in_batches(ranges(30), 0.5),
        in_batches(ranges(30), 0.5) * 2,
        [replace(each, beacon_id="a") if each.beacon_id == "b" else each for each in in_batches(ranges(30), 0.5)],
        [replace(each, tag=str(at // 3 % 2)) for at, each in enumerate(in_batches(ranges(30), 1.0))],
        in_batches(ranges(5, rate=120), 0.05),
        [*ranges(10), *in_batches(ranges(14, 10), 2.0), *ranges(30, 14)],
    ],
    ids=["a camera", "sent twice", "two beacons with one id", "two tags", "short batches", "a stall"],
)
def test_ranges_may_share_a_stamp(readings):
    assert "batches" not in " ".join(told(odometry(30), readings).warnings)


def test_a_driver_that_averages_is_named_with_its_lag():
    """Each beacon is heard every 0.6 s, and the average trails by seven readings."""
    report = told_of("smoothed")
    assert list(report.faults) == ["averaged"]
    assert float(report.faults["averaged"].split("about ")[1].split()[0]) == pytest.approx(4.2, rel=0.5)


def test_latency_and_errors_that_last_are_no_average():
    assert not told_of("late", "backlog", "patchy", "antenna", "lever", "wheels", "walls").warnings


def test_odometry_that_never_moves_is_named_until_it_does():
    front = feed(intake(), odometry(90, path=parked), ranges(90))
    assert list(front.report.faults) == ["standstill"]
    assert not feed(front, odometry(91, 90.1, path=lambda stamp: truth(stamp - 90))).report.faults


def carried(stamp):
    return truth(min(stamp, START + 20))


@pytest.mark.parametrize(
    "streams",
    [
        [odometry(60, path=parked), ranges(60, path=carried)],
        [odometry(60, path=lambda stamp: truth(min(stamp, START + 2))), ranges(60)],
        [
            odometry(60, path=parked),
            ranges(60, path=parked),
            ranges(60, rate=2, beacons={"on another robot": BEACONS["a"]}),
        ],
    ],
    ids=["carried to its start", "carried after a drive", "a beacon moves"],
)
def test_odometry_may_stand_still_while_ranges_change(streams):
    assert not told(*streams).warnings


def test_the_evidence_outlasts_a_checkpoint(tmp_path):
    batches = in_batches(ranges(16), 1.0)
    mapper = feed(Mapper(settings()), odometry(8), batches[:48])
    mapper.update()
    mapper.save(tmp_path / "run.npz")
    resumed = feed(Mapper.load(tmp_path / "run.npz"), odometry(16, 8.1), batches[48:])
    assert any("batches" in warning for warning in resumed.drain_warnings())
