"""Where an open beacon may be: a scan round the ring of one range, which seeds the components of its mixture.

Positions are x + iy. The scan takes the path as known but for independent errors, so it only proposes. It keeps
every dip of the cost, however high, since a path that bends a little can make a poor place a good one.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from nfisam_ros.graph.variables import Array
from nfisam_ros.inference.gaussian.noise import RangeNoise

_BEARINGS = 240
_STEP = 2 * np.pi / _BEARINGS
_MOST_RINGS = 3
"""If the first ring is an outlier's, the others come from ranges that it leaves unexplained."""
_MOST_DIPS = 6
EXPLAINED_SIGMAS = 4.0
_CLEAR_RADIUS_SIGMAS = 10.0
"""A ring is clear of its centre if its radius is this many times its blur."""
_WIDEST_WINDOW = 0.2
"""Radians. Sixteen windows then make a ring."""
_SHARP_SHARE = 0.4
"""A dip whose standard deviation is under this share of a window's is one Gaussian, and needs no window."""
_TILED_NATS = 12.0
"""Windows cover the bearings whose cost is within this of the least."""
_MOST_WINDOWS = 40


@dataclass(frozen=True, eq=False)
class Sightings:
    """The ranges to one beacon. Arrays have an entry for each."""

    sensor: Array
    reading: Array
    height: Array
    noise: RangeNoise
    doubt: Array
    """The variance of the sensor's position and of the reading's calibration."""


class Seeds(NamedTuple):
    """Components in polar coordinates, each about a centre of its own.

    Along an arc, the flat prior on the bearing is split into Gaussian windows that sum to one. Each is so narrow
    that the ranges are linear within it.
    """

    centre: Array
    bearing: Array
    radius: Array
    window: Array
    """The standard deviation of the component's window, which is centred on its bearing."""
    is_windowed: Array
    """False for a sharp mode, whose window only says how far the ranges are linear."""
    earlier_rings: Array
    """Shape (seeds, ranges): whether that range's ring was scanned before this seed's."""

    def only(self, chosen: Array) -> "Seeds":
        return Seeds(*(part[chosen] for part in self))

    @staticmethod
    def joined(groups: Sequence["Seeds"]) -> "Seeds":
        return Seeds(*map(np.concatenate, zip(*groups, strict=True)))


def search(sightings: Sightings) -> Seeds:
    variance = sightings.noise.variance[0]
    radii = np.sqrt(np.maximum(sightings.reading**2 - sightings.height**2, variance))
    is_clear = radii**2 > _CLEAR_RADIUS_SIGMAS * np.sqrt(variance) * np.abs(sightings.reading)
    # The smallest ring that is clear of its centre tells the bearings apart best.
    order = np.lexsort([np.where(is_clear, radii, -radii), ~is_clear])
    unexplained, scanned, found = np.ones(len(radii), bool), list[int](), []
    while unexplained.any() and len(scanned) < _MOST_RINGS:
        ring = order[unexplained[order]][0]
        seeds, misses = _scan(sightings, sightings.sensor[ring], radii[ring], scanned)
        found.append(seeds)
        scanned.append(ring)
        unexplained &= misses
        unexplained[ring] = False
    return Seeds.joined(found)


def _scan(sightings: Sightings, centre: complex, radius: float, scanned: list[int]) -> tuple[Seeds, Array]:
    """The seeds on one ring, and which ranges its best place leaves unexplained. Arrays are (bearings, ranges)."""
    bearings = _STEP * np.arange(_BEARINGS)
    outward, noise = np.exp(1j * bearings)[:, None], sightings.noise
    apart = radius + (centre - sightings.sensor) * outward.conjugate()
    span = np.sqrt(apart.real**2 + apart.imag**2 + (sightings.height**2 + noise.variance[0] / 100))
    by_radius, by_bearing = apart.real / span, radius * apart.imag / span
    doubt = sightings.doubt + (_STEP / 2 * by_bearing) ** 2
    # The ring's own noise shifts every residual alike, so each bearing first mends its radius.
    _, precision, error = noise.weigh(sightings.reading - span, doubt + noise.variance[0])
    shift = (precision * error * by_radius).sum(1) / ((precision * by_radius**2).sum(1) + 1e-12)
    residual = sightings.reading - span - shift[:, None] * by_radius
    log_likelihood, precision, _ = noise.weigh(residual, doubt)
    misses = residual**2 > EXPLAINED_SIGMAS**2 * (noise.variance[0] + doubt)
    cost = np.where(misses[:, scanned].all(1), -log_likelihood.sum(1), np.inf)

    def beyond_radius(change: Array) -> Array:
        """The whitened size of a change in the distances that no change of radius can undo."""
        along = (precision * change * by_radius).sum(1) ** 2 / ((precision * by_radius**2).sum(1) + 1e-12)
        return np.asarray(np.sqrt(np.maximum((precision * change**2).sum(1) - along, 1e-12)))

    curvature = (radius * (radius - apart.real) - by_bearing**2) / span
    window = np.minimum(beyond_radius(curvature) ** -0.5, _WIDEST_WINDOW)
    spread = 1 / beyond_radius(by_bearing)
    # Errors of the path are shared among the ranges, and so can mend many residuals at the price of one.
    slack = _TILED_NATS + (sightings.doubt / (sightings.doubt + noise.variance[0])).sum()
    chosen, windows, is_windowed = _choose(cost, slack, window, spread)
    radii = np.abs(radius + shift[np.rint(chosen).astype(int) % _BEARINGS])
    earlier = np.tile(np.isin(np.arange(len(sightings.reading)), scanned), (len(chosen), 1))
    seeds = Seeds(np.full(len(chosen), centre), _STEP * chosen, radii, windows, is_windowed, earlier)
    return seeds, misses[cost.argmin()]


def _choose(cost: Array, slack: float, window: Array, spread: Array) -> tuple[Array, Array, Array]:
    """The seeds' bearings, in steps, with their windows and whether these apply."""
    dips = np.flatnonzero((cost < np.roll(cost, 1)) & (cost <= np.roll(cost, -1)))
    dips = dips[np.argsort(cost[dips])[:_MOST_DIPS]]
    is_sharp, tiled = spread[dips] < _SHARP_SHARE * window[dips], cost < cost.min() + slack
    steps = np.arange(_BEARINGS)
    for dip in dips[is_sharp]:
        away = np.abs((steps - dip + _BEARINGS // 2) % _BEARINGS - _BEARINGS // 2)
        tiled &= _STEP * (away - 1) > np.sqrt(3 * slack) * spread[dip]
    dips, is_sharp = dips[is_sharp | ~tiled[dips]], is_sharp[is_sharp | ~tiled[dips]]
    bearings, windows = [dips.astype(float)], [window[dips]]
    # Windows stand two standard deviations apart, where their sum ripples by about 1 %.
    density = np.where(tiled, _STEP / (2 * window), 0.0)
    density *= min(1.0, _MOST_WINDOWS / (density.sum() + 1e-12))
    order = np.roll(steps, -int(tiled.argmin()))
    for arc in np.split(order, np.flatnonzero(np.diff(tiled[order])) + 1):
        if tiled[arc[0]]:
            passed = np.append(0.0, np.cumsum(density[arc]))
            edges = np.linspace(0, passed[-1], 2 * int(np.ceil(passed[-1])) + 1)
            marks = arc[0] - 0.5 + np.interp(edges, passed, np.arange(len(passed)))
            bearings.append(marks[1::2])
            windows.append(_STEP * np.diff(marks[::2]) / 2)
    chosen = np.concatenate(bearings)
    return chosen, np.concatenate(windows), np.append(~is_sharp, np.ones(len(chosen) - len(dips), bool))
