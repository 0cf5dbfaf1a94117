from dataclasses import replace

import numpy as np
from drives import Drive
from learning_support import FLAWED, SETTINGS, SIGMAS, learned

from nfisam_ros.evaluation.simulator import SITES

PLANT = replace(SITES["plant"](1, for_log=True), poses=290)


def test_beacons_that_differ_keep_their_own_priors():
    assert not learned(FLAWED).estimate.sensors.chain.likeness


def test_alike_beacons_are_pooled_and_stay_honest():
    outcome = learned(PLANT)
    likeness, samples = outcome.estimate.sensors.chain.likeness, outcome.samples
    heights = np.hstack([samples[variable] for variable in likeness["height"].pooled])
    # All are level with the tag. Alone, a squared height is known to a square metre or two.
    assert heights.shape[1] >= 8
    assert heights.std(0).max() < 0.6
    assert (np.abs(heights.mean(0)) < SIGMAS * heights.std(0)).all()


def test_pooling_keeps_the_path_beyond_the_lag():
    estimate = Drive(PLANT).solve(SETTINGS.with_values({"solver.lag_poses": 100})).estimate
    assert estimate.sensors.chain.likeness
    assert list(estimate.path[0]) == list(estimate.stamps.values())
