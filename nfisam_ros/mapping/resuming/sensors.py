"""Today's values of the sensors, against those that a saved run was given or has learned."""

from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np

from nfisam_ros.frontend.latents import OFFSET, SCALE, given_mounting
from nfisam_ros.frontend.roster import KnownBeacon
from nfisam_ros.frontend.tags import listed_place
from nfisam_ros.frontend.terms import LATENCY, TERMS
from nfisam_ros.graph.factors import Prior
from nfisam_ros.graph.variables import Samples, Scalar, SquaredHeight
from nfisam_ros.mapping.learning.sensors import Sensors
from nfisam_ros.mapping.learning.summary import Summary
from nfisam_ros.mapping.resuming.refusal import Refusal
from nfisam_ros.settings import Settings
from nfisam_ros.settings.schema import Learned, is_learned

_FIXED = "preset", "sensor.z", "odometry.axes", "odometry.heading", "tags.offsets"
"""These are worked into every factor of a run."""
_LATENTS = {"range.scale": SCALE, "range.offset": OFFSET} | {term.parameter: term.latent for term in TERMS.values()}
_PINS = {"range.scale": 1e-4, "range.offset": 2e-3} | {term.parameter: term.spike for term in TERMS.values()}
"""A variable that is now given is held to this standard deviation."""
_MOUNTING_PIN = 0.01
_AGREEING_SIGMAS = 5.0
_HEIGHT_SLACK, _OFFSET_SLACK = 0.3, 0.05
"""Metres. A learned value is biased by about so much, and a given one rounded by far less."""


def as_saved(settings: Settings, saved: Settings, recent: Samples) -> tuple[Settings, list[Prior]]:
    """The settings to go on with, and the priors that hold what was learned to values that are now given.

    The run's variables count from the values that it began with, so those stay in force.
    """
    now, then = settings.held(), saved.held()
    for name in _FIXED:
        if now[name] != then[name]:
            raise Refusal(f"{name} is {now[name]}, but the run was made with {then[name]}")
    _compare_tags(settings, saved)
    kept: dict[str, Any] = {}
    pins = []
    for name, latent in _LATENTS.items():
        value, start = now[name], then[name]
        if latent == LATENCY.latent and not (is_learned(value) and is_learned(start)):
            continue  # A clock may have been set since, so the offset holds for the readings to come.
        is_free = settings.range.estimate_scale if name == "range.scale" else is_learned(value)
        is_free |= name == "range.offset" and settings.range.estimate_offset
        if latent not in recent:
            if not is_learned(value) and not np.isclose(value, start, rtol=1e-9, atol=1e-12):
                raise Refusal(f"{name} is {value:g}, but the run was made with {start:g}")
            kept[name] = Learned(start) if is_learned(value) else start
            continue
        kept[name] = start if name == "range.scale" else Learned(start)
        kept |= {"range.estimate_scale": True} if name == "range.scale" else {}
        if is_learned(value) or (is_free and value == start):
            continue
        # The parameter is `zero + slope * variable`.
        sign, samples = TERMS[latent].sign if latent in TERMS else 1, recent[latent]
        zero, slope = (0.0, start) if latent == SCALE else (start, sign) if sign else (0.0, 1.0)
        wanted = (value - zero) / slope
        if abs(wanted - samples.mean()) > _AGREEING_SIGMAS * samples.std() + 10 * _PINS[name]:
            raise Refusal(f"{name} is {value:g}, but the run has learned {zero + slope * samples.mean():.4g}")
        pins += [] if is_free else _pin(latent, wanted, _PINS[name], recent)
    return settings.with_values(kept), pins


def mounting_pins(
    sensors: Sensors, settings: Settings, beacons: Mapping[str, KnownBeacon], recent: Samples
) -> Iterator[Prior]:
    """For the heights and offsets that these mapped beacons are given today."""
    summary = Summary(sensors, recent)
    for beacon_id, known in beacons.items():
        (height, offset), mounting = given_mounting(settings, known), sensors.chain.mountings[beacon_id]
        if height is not None:
            _compare("beacons.z", beacon_id, height, *summary.height(beacon_id), _HEIGHT_SLACK)
            if isinstance(mounting.height, SquaredHeight):
                rise = height - sensors.chain.level(settings)
                yield from _pin(mounting.height, rise**2, 2 * _MOUNTING_PIN * (abs(rise) + 1), recent)
            elif mounting.height:
                yield from _pin(mounting.height, height, _MOUNTING_PIN, recent)
        if offset is not None and mounting.offset:
            value, sigma = summary.offset(beacon_id)
            _compare("beacons.offsets", beacon_id, offset, value, sigma, _OFFSET_SLACK)
            yield from _pin(mounting.offset, recent[mounting.offset].mean() + offset - value, _MOUNTING_PIN, recent)
        elif offset is not None:
            _compare("beacons.offsets", beacon_id, offset, sensors.given(beacon_id)[1] or 0.0, None, 0.0)


def _compare_tags(settings: Settings, saved: Settings) -> None:
    """A tag may be added or left off, but one that the run has used cannot have been elsewhere."""
    for tag in saved.tags.ids:
        now, then = listed_place(tag, settings), listed_place(tag, saved)
        if now and then and now != then:
            raise Refusal(f"tags.x, y and z put {tag!r} at {now}, but the run was made with {then}", "them")


def _compare(name: str, beacon_id: str, given: float, value: float, sigma: float | None, slack: float) -> None:
    """A sigma of None means that the value was given."""
    if abs(given - value) > (_MOUNTING_PIN if sigma is None else _AGREEING_SIGMAS * sigma + slack):
        then = f"was made with {value:g} m" if sigma is None else f"has learned {value:.2f} +- {sigma:.2f} m"
        raise Refusal(f"{name}, or its column in beacons.file, gives {beacon_id!r} {given:g} m, but the run {then}")


def _pin(variable: Scalar, value: float, sigma: float, recent: Samples) -> list[Prior]:
    """Nothing for a variable that an earlier resumption has pinned."""
    return [Prior(variable, np.array([value]), np.array([[sigma**2]]))] if recent[variable].std() > 2 * sigma else []
