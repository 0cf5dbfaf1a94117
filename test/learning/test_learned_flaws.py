from dataclasses import replace

import numpy as np
import pytest
from drive_oracle import oracle_path
from learning_support import FLAWED, FLIGHT, HALL, SHADOWED, SIGMAS, assert_holds, learned

from nfisam_ros.frontend.latents import altitude_of
from nfisam_ros.frontend.terms import DRIFT

STANDING = replace(HALL, flaws=("gyro",), poses=71, stop_every=40, stop_seconds=300.0)
STRAIGHT = replace(HALL, flaws=("heights",), columns=25, poses=25, open_loop=True)


@pytest.mark.parametrize("world", [FLAWED, SHADOWED, FLIGHT], ids=["flawed", "without drift", "flight"])
def test_odometrys_scale_pull_and_drift_in_time_are_learned(world):
    samples, errors = learned(world).samples, world.errors
    # Each spread must be under half of the smallest flaw that the simulator draws.
    assert_holds(samples[DRIFT.scale], errors.scale, 0.015)
    assert_holds(samples[DRIFT.turn_per_metre], errors.turn_per_metre, 0.005)
    assert_holds(samples[DRIFT.turn_per_second], errors.turn_per_second, 0.0015)


def test_the_reported_drift_is_the_mean_of_its_samples():
    outcome = learned(FLAWED)
    for name, latent in zip(("scale", "turn_per_metre", "turn_per_second"), DRIFT.latents, strict=True):
        samples = outcome.samples[latent]
        assert abs(outcome.estimate.calibration[f"odometry.{name}"] - samples.mean()) < 0.3 * samples.std()


def test_a_heading_that_drifts_through_a_long_stand_is_recovered():
    outcome, drift = learned(STANDING), STANDING.errors.turn_per_second
    assert abs(drift) * STANDING.stop_seconds > 0.9
    assert_holds(outcome.samples[DRIFT.turn_per_second], drift, abs(drift) / 10)
    assert_holds(outcome.samples[DRIFT.turn_per_metre], 0.0, 0.005)
    assert outcome.overconfidence < SIGMAS


@pytest.mark.parametrize("world", [FLAWED, FLIGHT], ids=["hall", "flight"])
def test_each_beacons_offset_is_learned(world):
    outcome = learned(world)
    for beacon_id, offset in zip(world.beacon_positions, world.errors.offsets, strict=True):
        # The offsets' own spread is 0.29 m.
        assert_holds(outcome.estimate.sensors.offset(beacon_id, outcome.samples), offset, 0.2)


def test_each_beacons_height_is_learned():
    estimate = learned(FLAWED).estimate
    for beacon_id, height in zip(FLAWED.beacon_positions, FLAWED.beacon_heights, strict=True):
        # The heights' own spread is 1 m.
        assert_holds(estimate.beacon_height(beacon_id), height, 0.5)


def test_level_beacons_may_be_level_and_their_places_hold():
    """A height of zero is at the edge of what is possible, so the mean lies above it. Its square is nearly normal."""
    world = replace(FLAWED, flaws=("wheels", "gyro", "delays"))
    outcome = learned(world)
    for beacon_id in world.beacon_positions:
        assert_holds(outcome.estimate.beacon_height(beacon_id) ** 2, 0.0, 1.0)
    assert outcome.overconfidence < SIGMAS


def test_a_planar_drive_stays_planar():
    assert not learned(FLAWED).estimate.heights_and_tilts.any()


def test_a_flight_tells_the_beacons_below_it_from_those_above():
    estimate = learned(FLIGHT).estimate
    assert FLIGHT.beacon_heights.min() < 0 and FLIGHT.beacon_heights.max() > FLIGHT.climb
    for beacon_id, height in zip(FLIGHT.beacon_positions, FLIGHT.beacon_heights, strict=True):
        assert_holds(estimate.beacon_height(beacon_id), height, 0.5)


def test_a_flights_altitudes_are_estimated_and_its_tilts_kept():
    outcome = learned(FLIGHT)
    drive, estimate = outcome.drive, outcome.estimate
    ticks = drive.ticks_at(estimate.path[0])
    misses = np.hstack([outcome.samples[altitude_of(pose)] for pose in estimate.stamps]) - drive.truth[ticks, 3]
    assert (np.abs(misses.mean(0)) < SIGMAS * misses.std(0)).all()
    # By the end, odometry alone is unsure of its height by this much.
    assert misses.std(0).max() < FLIGHT.parameters()["odometry.height_noise"] * np.sqrt(FLIGHT.poses * FLIGHT.step)
    np.testing.assert_allclose(estimate.heights_and_tilts[:, 1:], [drive.odometry[tick].tilt for tick in ticks])


@pytest.mark.parametrize("world", [FLAWED, SHADOWED, FLIGHT], ids=["flawed", "shadowed", "flight"])
def test_the_untuned_path_is_nearly_as_good_as_the_oracles(world):
    outcome = learned(world)
    assert outcome.path_error < 2.5 * outcome.drive.path_error(outcome.drive.stamps, oracle_path(outcome.drive))
    assert outcome.missing_beacons == 0


def test_a_straight_drive_leaves_heights_and_sides_open():
    """It tells only how far each beacon is from its line, so the beacon may be anywhere on an arc over that line."""
    outcome = learned(STRAIGHT)
    estimate = outcome.estimate
    for (beacon_id, place), height in zip(STRAIGHT.beacon_positions.items(), STRAIGHT.beacon_heights, strict=True):
        across = outcome.samples[estimate.beacons[beacon_id]][:, 1]
        heights = estimate.sensors.height(beacon_id, outcome.samples)
        assert 0.2 < np.mean(across > 0) < 0.8
        assert heights.std() > 0.4
        assert heights.min() < height < heights.max()
        assert np.abs(across).min() < abs(place[1]) < np.abs(across).max()
    assert sorted(estimate.unresolved) == list(STRAIGHT.beacon_positions)
