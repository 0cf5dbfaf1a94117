from dataclasses import replace

import numpy as np
import pytest
from drives import Drive, Outcome
from learning_support import FLAWED, FLIGHT, SETTINGS, SIGMAS, assert_holds

from nfisam_ros.frontend.terms import DRIFT
from nfisam_ros.graph.variables import Scalar
from nfisam_ros.mapper import Mapper

SHORT = replace(FLAWED, poses=45)


def test_with_every_value_given_nothing_is_learned_and_the_map_is_right():
    """The truth fits only if each setting is applied with the sign and the unit that it is described with."""
    outcome = Drive(SHORT).solve(SETTINGS, SHORT.parameters() | SHORT.flaw_parameters())
    assert outcome.estimate.calibration == {}
    assert not [variable for variable in outcome.samples if isinstance(variable, Scalar)]
    assert outcome.overconfidence < SIGMAS
    assert outcome.path_error < SHORT.range_sigma


def test_a_given_value_holds_against_the_evidence_while_the_rest_is_learned():
    # Each is wrong. The last three are also the defaults, which are learned only while they are not set.
    given = {"beacons.z": [3.0], "beacons.offsets": [0.1]}
    given |= {"range.sigma": 0.5, "odometry.translation_noise": 0.05, "odometry.turn_per_second": 0.0}
    outcome = Drive(SHORT).solve(SETTINGS, given | {"range.correlation": 1.0})
    estimate = outcome.estimate
    assert estimate.calibration.keys().isdisjoint(given)
    assert DRIFT.turn_per_second not in outcome.samples
    assert min(used.factor.sigma for used in estimate.latest_ranges) >= 0.5
    assert estimate.sensors.noise.odometry_factors(estimate.sensors.settings)[0] == 1
    for beacon_id in SHORT.beacon_positions:
        assert estimate.beacon_height(beacon_id) == 3.0
        assert estimate.sensors.offset(beacon_id, outcome.samples) == 0.1
    assert {"odometry.scale", "odometry.turn_per_metre", "odometry.rotation_noise"} <= estimate.calibration.keys()


@pytest.mark.parametrize("world", [replace(FLAWED, poses=81), replace(FLIGHT, poses=81)], ids=["hall", "flight"])
def test_what_was_learned_survives_a_checkpoint_and_learning_goes_on(world, tmp_path):
    drive, settings = Drive(world), SETTINGS.with_values(world.tag_parameters())
    half, mapper = len(drive.ticks) * 3 // 5, Mapper(settings)
    play(mapper, drive.ticks[:half])
    mapper.save(tmp_path / "map.npz")
    resumed = Mapper.load(tmp_path / "map.npz", settings)
    before, after = mapper.estimate, resumed.estimate

    noises = [name for name in before.calibration if name.endswith(("noise", "sigma", "correlation", "probability"))]
    assert before.calibration["range.sigma"] < 2 * world.range_sigma
    assert after.calibration.keys() == before.calibration.keys()
    assert [after.calibration[name] for name in noises] == [before.calibration[name] for name in noises]
    for old, new in zip(scalars(before), scalars(after), strict=True):
        # The samples may be drawn afresh. With 400 of each, a quarter of a sigma is 3.5 standard errors.
        assert new.mean() == pytest.approx(old.mean(), abs=old.std() / 4)
        assert new.std() == pytest.approx(old.std(), rel=0.25)
    np.testing.assert_allclose(after.heights_and_tilts[:, 1:], before.heights_and_tilts[:, 1:])

    play(resumed, drive.ticks[half:])
    samples = resumed.estimate.posterior.sample()
    assert_holds(samples[DRIFT.scale], world.errors.scale, before.posterior.recent[DRIFT.scale].std())
    assert Outcome(drive, resumed, resumed.estimate, samples, [], 0.0).overconfidence < SIGMAS


def play(mapper, ticks):
    for tick in ticks:
        mapper.add_odometry(tick.odometry)
        for reading in tick.ranges:
            mapper.add_range(reading)
        if mapper.waiting_poses >= 5:
            mapper.update()
    mapper.update()


def scalars(estimate):
    recent, ids = estimate.posterior.recent, sorted(estimate.beacons)
    offsets = (estimate.sensors.offset(beacon_id, recent) for beacon_id in ids)
    return [*(recent[latent] for latent in DRIFT.latents), *map(estimate.beacon_height, ids), *offsets]
