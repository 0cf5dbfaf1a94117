"""How a simulated drone rises, sinks and leans along its route, and where that puts its tag."""

import math

import numpy as np
from numpy.random import Generator

from nfisam_ros.graph.variables import Array

_WAVELENGTH = 35.0
"""Metres from one lowest point to the next. No lap is a multiple of it, so a place is passed at several heights."""
_LEAN = 0.3
"""Radians, as in a brisk indoor flight."""
_ROLL_PERIOD, _PITCH_PERIOD = 7.0, 11.0
"""Seconds. They share no factor, so that all attitudes occur."""
_BEYOND = 1.0
"""Metres by which the lowest beacon lies below the flight, and the highest above it."""


def height_after(metres: float, climb: float) -> float:
    """It takes off at zero."""
    return climb * math.sin(math.pi * metres / _WAVELENGTH) ** 2


def tilt_after(seconds: float) -> tuple[float, float]:
    """Roll and pitch."""
    return _LEAN * math.sin(math.tau * seconds / _ROLL_PERIOD), _LEAN * math.sin(math.tau * seconds / _PITCH_PERIOD)


def beacon_heights(count: int, climb: float, rng: Generator) -> Array:
    return rng.permutation(np.linspace(-_BEYOND, climb + _BEYOND, count))


def tag_place(pose: Array, height: float, tilt: tuple[float, float], tag: tuple[float, float, float]) -> Array:
    """The x, y and z of a point of the body. It is rolled, then pitched and then yawed, about the world's axes."""
    (ahead, left, up), (x, y, yaw) = tag, pose.tolist()
    left, up = _turned(left, up, tilt[0])
    up, ahead = _turned(up, ahead, tilt[1])
    ahead, left = _turned(ahead, left, yaw)
    return np.array([x + ahead, y + left, height + up])


def _turned(first: float, second: float, angle: float) -> tuple[float, float]:
    cos, sin = math.cos(angle), math.sin(angle)
    return cos * first - sin * second, sin * first + cos * second
