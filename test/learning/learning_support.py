"""Simulated drives that are solved once, however many tests look at them."""

from dataclasses import replace
from functools import cache

import numpy as np
from drives import Drive

from nfisam_ros.evaluation.simulator import WORLDS
from nfisam_ros.settings import Settings

SETTINGS = Settings().with_values({"device": "cpu", "solver.particles": 400})
SIGMAS = 3.5
"""An honest spread misses by this much once in 2,000, and these tests compare about a hundred values."""

HALL = replace(WORLDS["hall"], poses=121, stop_every=70)
FLAWED = replace(HALL, flaws=("wheels", "gyro", "delays", "heights"))
SHADOWED = replace(HALL, flaws=("walls",))
FLIGHT = replace(WORLDS["flight"], poses=121, stop_every=70, flaws=("gyro", "delays"))


@cache
def learned(world):
    return Drive(world).solve(SETTINGS)


def assert_holds(samples, true, widest):
    """The truth lies within the stated spread, and that is narrow enough to show that something was learned."""
    assert abs(np.mean(samples) - true) < SIGMAS * np.std(samples)
    assert np.std(samples) < widest


def assert_noise(outcome, name, degrees_of_freedom):
    """A sigma from so many residuals has a relative error of 1 / sqrt(2 n). It is stated one such error too high."""
    ratio = outcome.estimate.calibration[name] / outcome.drive.world.parameters()[name]
    assert abs(np.log(ratio) * np.sqrt(2 * degrees_of_freedom) - 1) < SIGMAS, f"{ratio:.2f} times the true {name}"
