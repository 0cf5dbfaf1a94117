"""The errors that real sensors have beyond noise are learned with nothing set, and the posterior stays honest."""

from dataclasses import replace

import numpy as np
import pytest
from drives import Drive
from learning_support import HALL, SETTINGS, SIGMAS, assert_holds, learned

from nfisam_ros.frontend.backlog import PlacedRange
from nfisam_ros.frontend.latents import tag_offset_of
from nfisam_ros.frontend.terms import AHEAD, LATENCY, LEFT, PATTERN_COS, PATTERN_SIN
from nfisam_ros.frontend.track import Waypoint
from nfisam_ros.io.beacon_map import read_beacon_map
from nfisam_ros.io.logs import Log
from nfisam_ros.mapping.learning.camera import are_depths, sightings_of


def quirky(*flaws):
    return Drive(replace(HALL, flaws=flaws))


def assert_is_as_good_as_without(outcome, aligned=True, times=2.0):
    assert not outcome.warnings
    assert outcome.drive.path_error(*outcome.path, aligned) < times * learned(HALL).path_error
    assert outcome.honesty(aligned).of_beacons(outcome.drive.world.beacon_positions) < SIGMAS
    assert outcome.honesty(aligned).of_path() < 2


def newest(outcome, term):
    return outcome.estimate.sensors.chain.latest(outcome.samples)[term.latent]


def test_errors_that_a_robot_lacks_are_held_near_zero():
    for term in (AHEAD, LEFT, LATENCY, PATTERN_COS, PATTERN_SIN):
        assert_holds(newest(learned(HALL), term), 0.0, widest=term.slab / 8)


@pytest.mark.parametrize(("quirk", "times"), [("late", 2.0), ("backlog", 4.0)])
def test_a_latency_is_learned_and_followed(quirk, times):
    drive = quirky(quirk)
    outcome = drive.solve(SETTINGS, drive.survey)
    # The latency has one value over a dozen poses, so the newest is that of some seconds ago.
    least, most = (drive.world.quirks.delay(np.ptp(drive.stamps) - ago) for ago in (30, 0))
    assert_holds(latency := newest(outcome, LATENCY), np.clip(latency.mean(), least, most), widest=0.1)
    assert_is_as_good_as_without(outcome, aligned=False, times=times)


def test_the_place_of_the_tag_is_learned():
    outcome = quirky("lever").solve(SETTINGS)
    lever = outcome.drive.world.quirks.lever
    assert_holds(newest(outcome, AHEAD), lever.real, widest=0.05)
    assert_holds(newest(outcome, LEFT), lever.imag, widest=0.05)
    assert_is_as_good_as_without(outcome)


def test_the_pattern_of_the_antenna_is_learned():
    outcome = quirky("antenna").solve(SETTINGS)
    lobe = outcome.drive.world.quirks.lobe
    assert_holds(newest(outcome, PATTERN_COS), lobe.real, widest=0.02)
    assert_holds(newest(outcome, PATTERN_SIN), lobe.imag, widest=0.02)
    assert_is_as_good_as_without(outcome)


def test_a_value_that_is_given_holds_though_it_is_wrong():
    calibration = quirky("lever").solve(SETTINGS, {"sensor.x": 0.0, "sensor.y": 0.0}).estimate.calibration
    assert calibration.keys().isdisjoint(["sensor.x", "sensor.y"])


def test_each_tag_has_an_offset_of_its_own():
    outcome = quirky("tag_delays").solve(SETTINGS)
    offsets, (left, right) = outcome.drive.world.quirks.tag_offsets, map(tag_offset_of, ("left", "right"))
    assert_holds(outcome.samples[left] - outcome.samples[right], offsets["left"] - offsets["right"], widest=0.03)
    assert_is_as_good_as_without(outcome)


def test_a_gyro_whose_bias_wanders_is_followed():
    assert_is_as_good_as_without(quirky("wander").solve(SETTINGS))


def test_errors_of_places_do_not_bend_a_good_path_nor_narrow_the_beacons():
    """A reading is 17 cm off, and odometry a millimetre."""
    outcome = quirky("patchy", "exact").solve(SETTINGS)
    assert outcome.estimate.calibration["range.correlation"] > 0.5
    assert_is_as_good_as_without(outcome, times=2.5)


def test_a_camera_that_reads_depths_is_not_taken_for_a_carried_robot():
    drive = Drive(replace(HALL, beacons=12, range_sigma=0.03))
    places, seen = drive.world.beacon_positions, []
    for reading in drive.ranges:
        x, y, yaw, _ = drive.truth[min(drive.ticks_at(np.array(reading.stamp)), len(drive.ticks) - 1)]
        bearing = np.angle((complex(*places[reading.beacon_id]) - complex(x, y)) * np.exp(-1j * yaw))
        seen += [replace(reading, distance=reading.distance * np.cos(bearing))] * bool(abs(bearing) < 0.6)
    outcome = drive.solve(SETTINGS, drive.survey, Log(drive.odometry, seen))
    assert outcome.estimate.calibration["range.foreshortening"] == pytest.approx(1.1, abs=0.2)
    assert not any("placed anew" in each or "Beacon" in each for each in outcome.warnings)
    assert np.ptp(outcome.path[0]) == pytest.approx(np.ptp(drive.stamps), abs=1)
    assert outcome.path_error < 0.3


@pytest.mark.parametrize(("share", "view", "expected"), [(1.0, 0.6, True), (0.0, 0.6, False), (0.0, 4.0, False)])
def test_raw_odometry_tells_depths_from_distances(share, view, expected):
    """The robot weaves towards a row of beacons, and none of them has been placed."""
    rng, ranges, place = np.random.default_rng(0), [], 0j
    for serial in range(60):
        yaw = 0.5 * np.sin(0.7 * serial)
        place += 0.1 * np.exp(1j * yaw)
        at = Waypoint(serial, serial, np.array([place.real, place.imag, yaw]), metres=0.1 * serial)
        for name, beacon in {"a": 8 + 1j, "b": 9 - 2j, "c": 10 + 3j}.items():
            if abs(np.angle(seen := (beacon - place) * np.exp(-1j * yaw))) < view:
                reading = share * seen.real + (1 - share) * abs(seen) + rng.normal(0, 0.03)
                ranges.append(PlacedRange(at, (name,), reading, 0.0, 5.0, None))
    assert are_depths(sightings_of(ranges)) is expected


def test_an_exported_map_carries_the_spread_of_its_heights_and_offsets(tmp_path):
    outcome = learned(replace(HALL, flaws=("wheels", "gyro", "delays", "heights")))
    outcome.mapper.export_map(path := tmp_path / "map.csv")
    saved, short = read_beacon_map(path, 0.0), Drive(replace(outcome.drive.world, poses=11))
    woken = short.solve(SETTINGS, {"beacons.file": str(path)}).estimate
    for beacon_id, known in saved.items():
        assert known.height_sigma == pytest.approx(np.std(outcome.estimate.beacon_height(beacon_id)), abs=1e-3)
        assert known.offset_sigma > 0.005
        assert 0.3 * known.height_sigma < np.std(woken.beacon_height(beacon_id)) < 2 * known.height_sigma
