from dataclasses import replace

import numpy as np
import pytest
from drives import Drive
from learning_support import FLAWED, FLIGHT, HALL, SETTINGS, SHADOWED, SIGMAS, assert_noise, learned
from scipy.ndimage import gaussian_filter1d

from nfisam_ros.evaluation.flaws import SHADOWED_SHARE
from nfisam_ros.evaluation.simulator import WORLDS

SLIPPERY = replace(HALL, flaws=("slippery",))


@pytest.mark.parametrize(
    ("world", "degrees_of_freedom"),
    [
        # Close readings give their noise by the median of 1,023 overlapping kinks, which is worth a quarter as many.
        (replace(HALL, range_sigma=0.02, poses=81), 250),
        (FLAWED, 250),
        (replace(HALL, range_sigma=0.64, poses=81), 250),
        # The last round sees some 150 pings, and the path and the map take a third of them.
        (replace(WORLDS["harbour"], poses=60), 100),
    ],
    ids=["2 cm", "8 cm", "64 cm", "2 m"],
)
def test_the_noise_of_ranges_is_learned_from_centimetres_to_metres(world, degrees_of_freedom):
    assert_noise(learned(world), "range.sigma", degrees_of_freedom)


# The degrees of freedom are half the redundancy of the last round, as a random walk seen through white noise has.
@pytest.mark.parametrize(
    ("world", "name", "degrees_of_freedom"),
    [
        (FLAWED, "translation_noise", 17),
        (SHADOWED, "translation_noise", 17),
        (SLIPPERY, "translation_noise", 50),
        (FLAWED, "rotation_noise", 5),
        (SLIPPERY, "rotation_noise", 8),
        (FLIGHT, "height_noise", 5),
    ],
    ids=["slip", "slip among walls", "much slip", "swerve", "much swerve", "climb"],
)
def test_the_noises_of_odometry_are_learned(world, name, degrees_of_freedom):
    assert_noise(learned(world), f"odometry.{name}", degrees_of_freedom)


def test_the_share_of_shadows_is_learned_and_they_do_not_pass_for_noise():
    outcome = learned(SHADOWED)
    # Each of six beacons is shadowed or not in each of the 15 squares that the route crosses.
    error = np.sqrt(SHADOWED_SHARE * (1 - SHADOWED_SHARE) / (6 * 15))
    share = np.mean([detour > 0 for tick in outcome.drive.ticks for detour in tick.detours])
    assert outcome.estimate.calibration["range.outlier_probability"] == pytest.approx(share, abs=error)
    assert learned(FLAWED).estimate.calibration["range.outlier_probability"] < error
    assert_noise(outcome, "range.sigma", 250)
    assert outcome.overconfidence < SIGMAS


def test_independent_errors_are_averaged_and_correlated_ones_are_not():
    """Both have a sigma of 8 cm. Nine tenths of the variance of the second lasts for some 3.5 s, or 2 m."""
    sigma, shared = HALL.range_sigma, 0.9
    drive = Drive(replace(FLAWED, range_sigma=sigma * np.sqrt(1 - shared)))
    white = np.random.default_rng(0).standard_normal((FLAWED.beacons, len(drive.ticks)))
    lasting = gaussian_filter1d(white, FLAWED.odometry_rate)
    lasting *= sigma * np.sqrt(shared) / lasting.std()
    for index, tick in enumerate(drive.ticks):
        tick.ranges[:] = (
            replace(each, distance=each.distance + lasting[int(each.beacon_id), index]) for each in tick.ranges
        )
    correlated, independent = drive.solve(SETTINGS), learned(FLAWED)

    def sigmas(outcome):
        """Of a typical factor: what its own stretch leaves, and with the errors that last beyond that."""
        noise, ranges = outcome.estimate.sensors.noise, outcome.mapper._smoother.journal.sections[-2].readings.ranges
        variance = np.median([noise.range_variance(SETTINGS, placed) for placed in ranges])
        return np.sqrt([variance - noise.lasting_variance, variance])

    assert independent.estimate.calibration["range.correlation"] < 0.2
    assert correlated.estimate.calibration["range.correlation"] > 0.7
    # Some four readings go into each factor. Their mean is no better than the error that they share.
    assert sigmas(independent)[0] < 0.7 * sigma
    assert sigmas(independent)[1] < sigma
    assert sigmas(correlated)[1] > 0.9 * sigma * np.sqrt(shared)
    assert correlated.overconfidence < SIGMAS
