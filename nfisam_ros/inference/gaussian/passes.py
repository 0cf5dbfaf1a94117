"""Starts for the modes in which the path, and not the beacon, has changed sides.

A straight pass cannot tell which side of it a beacon is on. If odometry leaves two passes free to lie some metres
apart, each of them may have gone by on either side. A scan that takes the path as known sees only one such choice.
"""

import numpy as np

from nfisam_ros.graph.variables import Array
from nfisam_ros.inference.gaussian.components import Components
from nfisam_ros.inference.kernels.leaf_kernels import NEGLIGIBLE_NATS
from nfisam_ros.inference.state.particles import mirrored

_LEAST_SIGHTINGS = 3
"""Fewer make no line. They are mirrored along their widest uncertainty, where that cuts their ring again."""
_BREAK_SHARE = 0.1
"""A step that is uncertain by this share of the range begins a new pass."""
_MOST_ORIGINS = 8
"""The heaviest components stand for all, whose images would mostly end in the same few places."""


def mirrored_passes(sensor: Array, sensor_by_knots: Array, components: Components) -> tuple[Array, Array]:
    """Move one pass at a time across the beacon, wherever the cavity allows it.

    Return which component each start comes from, shape (starts,), and the starts, shaped like `components.mean`.
    """
    knots, beacon = components.mean[:, components.knots], components.position
    sensors = sensor + knots @ sensor_by_knots.T
    spans = np.abs(sensors[0] - beacon[0])
    passes = _passes(spans, sensor_by_knots)
    nearest = [own[spans[own].argmin()] for own in passes]
    origins, starts = [np.zeros(0, int)], [components.mean[:0]]
    for own, closest in zip(passes, nearest, strict=True) if len(passes) > 1 else ():
        # The beacon stays with the nearest of the other passes.
        anchor = min((other for other in nearest if other != closest), key=spans.__getitem__)
        by_knots = sensor_by_knots[closest] - sensor_by_knots[anchor]
        line = sensors[:, own].T
        if len(own) < _LEAST_SIGHTINGS:
            line = sensors[:, closest] + np.array([[1j], [-1j]]) * np.sqrt(by_knots @ by_knots)
        shift = beacon - mirrored(beacon, line)
        slopes = (np.exp(-1j * np.angle(shift))[:, None] * by_knots).real
        step = slopes * (np.abs(shift) / (np.square(slopes).sum(1) + 1e-12))[:, None]
        extra_nats = 0.5 * (np.square(knots + step) - np.square(knots)).sum(1)
        chosen = np.flatnonzero(components.log_mass - extra_nats > components.log_mass[0] - NEGLIGIBLE_NATS)
        chosen = chosen[:_MOST_ORIGINS]
        arm = (beacon + step @ sensor_by_knots[anchor] - components.seeds.centre) * np.exp(-1j * components.mean[:, 0])
        origins.append(chosen)
        start = components.mean.copy()
        start[:, 0], start[:, 1], start[:, components.knots] = start[:, 0] + np.angle(arm), np.abs(arm), knots + step
        starts.append(start[chosen])
    return np.concatenate(origins), np.concatenate(starts)


def _passes(spans: Array, sensor_by_knots: Array) -> list[Array]:
    """The sightings' indices, split where the robot turns back towards the beacon or loses track of its place."""
    is_break = np.linalg.norm(np.diff(sensor_by_knots, axis=0), axis=1) > _BREAK_SHARE * np.minimum(
        spans[1:], spans[:-1]
    )
    is_break[1:] |= (spans[1:-1] > spans[:-2]) & (spans[1:-1] >= spans[2:])
    return np.split(np.arange(len(spans)), np.flatnonzero(is_break) + 1)
