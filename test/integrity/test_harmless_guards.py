"""What looks like a fault and is none costs no beacon, and one fault does not hide the next."""

from dataclasses import replace

import numpy as np
import pytest
from drives import Drive
from integrity_support import DRIVE, PLACES, SETTINGS, WORLD, exported, shape_error, solve
from mishaps import VICTIM, moved
from waking import MOST_SURE_AND_WRONG, wakings

from nfisam_ros.evaluation.simulator import WORLDS
from nfisam_ros.graph import se2
from nfisam_ros.io.logs import Log
from nfisam_ros.mapping.journal import Repair

LONG = Drive(replace(WORLD, poses=201))
HUNG = Drive(replace(LONG.world, flaws=("heights",)))
FLAWED = Drive(replace(WORLD, flaws=("wheels", "gyro", "delays", "heights", "walls")))


def share_of(drive, reading):
    return (reading.stamp - drive.stamps[0]) / np.ptp(drive.stamps)


def changed(drive, extra):
    return Log(drive.odometry, [replace(each, distance=each.distance + extra(each)) for each in drive.ranges])


def span(drive, reading, rise=0.0):
    x, y, _, z = drive.truth[min(drive.ticks_at(np.array(reading.stamp)), len(drive.ticks) - 1)]
    height = drive.world.beacon_heights[int(reading.beacon_id)]
    return np.linalg.norm([*(drive.world.beacon_positions[reading.beacon_id] - (x, y)), height - z - rise])


def assert_blames_no_beacon(outcome):
    assert not outcome.estimate.health.suspects
    assert not [each for each in outcome.warnings if each.startswith("Beacon")]


def test_a_minute_of_silence_makes_no_suspect(tmp_path):
    heard = [each for each in FLAWED.ranges if not 60 < each.stamp - FLAWED.stamps[0] < 120]
    outcome = solve(Log(FLAWED.odometry, heard), drive=FLAWED)
    assert_blames_no_beacon(outcome)
    assert all(known.position for known in exported(outcome.mapper, tmp_path).values())


def test_a_radio_that_hops_between_two_readings_is_one_beacon():
    hops = iter(np.random.default_rng(0).integers(2, size=len(DRIVE.ranges)))
    outcome = solve(changed(DRIVE, lambda each: 0.6 * next(hops) * (each.beacon_id == VICTIM)))
    assert not outcome.estimate.health.silenced
    assert VICTIM in outcome.estimate.beacons


def test_a_new_schedule_of_the_radios_moves_no_beacon():
    outcome = solve(changed(LONG, lambda each: -0.15 * int(each.beacon_id) * (share_of(LONG, each) > 0.5)), drive=LONG)
    assert_blames_no_beacon(outcome)
    assert outcome.overconfidence < 3.5


def test_a_ride_in_a_lift_is_named_as_common_to_all_beacons():
    def lifted(each):
        return span(HUNG, each, 3.5 * np.clip(30 * (share_of(HUNG, each) - 0.5), 0, 1)) - span(HUNG, each)

    outcome = solve(changed(HUNG, lifted), drive=HUNG)
    assert_blames_no_beacon(outcome)
    assert sum("changed together" in each for each in outcome.warnings) == 1
    assert outcome.path_error < 0.1


@pytest.mark.parametrize(
    ("drive", "factor"), [(HUNG, 0.0), (Drive(replace(WORLDS["flight"], poses=81)), -1.0)], ids=["flat", "downwards"]
)
def test_wrong_heights_in_a_survey_are_named(drive, factor):
    wrong = drive.survey | {"beacons.z": factor * drive.world.beacon_heights}
    assert any("heights do not fit" in each for each in solve(given=wrong, drive=drive).estimate.health.faults)


def test_after_three_slips_a_moved_beacon_is_still_named(tmp_path):
    drive = Drive(replace(WORLD, poses=301))
    log, odometry = moved(drive, when=0.7), list(drive.odometry)
    for share in (0.25, 0.32, 0.39):
        first = round(share * len(odometry))
        # The wheels spin for 3 m in two seconds.
        spin = se2.rotate(odometry[first].pose[2], np.array([3.0, 0.0]))
        for index in range(first, len(odometry)):
            pose = odometry[index].pose + np.append(spin * min((index - first) / 20, 1.0), 0.0)
            odometry[index] = replace(odometry[index], pose=pose)
    outcome = solve(Log(odometry, log.ranges), drive=drive)
    assert list(outcome.estimate.health.suspects) == [VICTIM]
    assert not outcome.estimate.health.faults
    assert shape_error(exported(outcome.mapper, tmp_path), PLACES | {VICTIM: PLACES[VICTIM] + (2.0, -1.5)}) < 0.5


@pytest.mark.parametrize("remedy", ["remap", "relocalise"])
def test_a_needless_repair_is_undone_by_later_ranges(remedy):
    half = len(DRIVE.ticks) // 2
    early = [each for each in DRIVE.ranges if each.stamp <= DRIVE.stamps[half]]
    mapper = solve(Log(DRIVE.odometry[: half + 1], early), DRIVE.survey).mapper
    since = mapper._smoother.journal.reached - 50
    if remedy == "remap":
        repair = Repair(remedy, since, VICTIM, place=complex(*PLACES[VICTIM]))
    else:
        repair = Repair(remedy, since, metres=3.0, until=mapper._intake.begin_stretch())
    mapper._smoother = mapper._smoother.repaired([repair])
    list(mapper.replay(DRIVE.odometry[half + 1 :], DRIVE.ranges[len(early) :]))
    assert ["after all" in each for each in mapper.drain_warnings()] == [True]
    assert not mapper._smoother.journal.repairs
    assert "range_while_lost" not in mapper.counts().dropped


def test_a_robot_that_wakes_in_its_map_is_wide_until_it_is_right():
    for _, waking in wakings(FLAWED, starts=3, seconds=12, settings=SETTINGS):
        assert waking.sure_and_wrong <= MOST_SURE_AND_WRONG
        assert waking.found_after < 12 and not waking.blamed
