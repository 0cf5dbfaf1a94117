"""Where an open beacon may be: a scan round the ring of one range, which seeds the components of its mixture.

Positions are x + iy. The scan takes the path as known but for independent errors, so it only proposes. It keeps
every dip of the cost, however high, since a path that bends a little can make a poor place a good one.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from nfisam_ros.graph.variables import Array
from nfisam_ros.inference.gaussian.sightings import Sightings, Tiers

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
_RIDGE_NATS = (1.5, 6.0)
"""A lower ridge between two dips is as good as flat, and a higher one holds no mass."""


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
    tier: Array
    own: Array
    """Where the beacon's own scalars start, shape (seeds, scalars)."""

    def only(self, chosen: Array) -> "Seeds":
        return Seeds(*(part[chosen] for part in self))

    @staticmethod
    def joined(groups: Sequence["Seeds"]) -> "Seeds":
        return Seeds(*map(np.concatenate, zip(*groups, strict=True)))


def search(sightings: Sightings) -> tuple[Seeds, Tiers]:
    variance = sightings.noise.variance[0]
    radii = np.sqrt(
        np.maximum(sightings.reading**2 - (0.0 if sightings.mounting.height else sightings.base**2), variance)
    )
    is_clear = radii**2 > _CLEAR_RADIUS_SIGMAS * np.sqrt(variance) * np.abs(sightings.reading)
    # The smallest ring that is clear of its centre tells the bearings apart best.
    order = np.lexsort([np.where(is_clear, radii, -radii), ~is_clear])
    tiers, unexplained, scanned, found = sightings.tiers(order[0]), np.ones(len(radii), bool), list[int](), []
    while unexplained.any() and len(scanned) < _MOST_RINGS:
        ring = order[unexplained[order]][0]
        scans = [_scan(sightings, tiers, tier, ring, scanned) for tier in range(len(tiers.mean))]
        found += [scan.seeds for scan in scans]
        scanned.append(ring)
        unexplained &= min(scans, key=lambda scan: scan.cost).misses
        unexplained[ring] = False
    return Seeds.joined(found), tiers


class _Scan(NamedTuple):
    seeds: Seeds
    cost: float
    misses: Array
    """The cost of the best place, and which ranges it leaves unexplained."""


def _scan(sightings: Sightings, tiers: Tiers, tier: int, ring: int, scanned: list[int]) -> _Scan:
    """Go round the ring of one range in one tier. Arrays are (bearings, ranges)."""
    centre, noise, own = sightings.sensor[ring], sightings.noise, tiers.mean[tier : tier + 1]
    slant = sightings.reading[ring] + (own[0, -1] if sightings.mounting.offset else 0.0)
    radius = np.sqrt(max(slant**2 - sightings.squared_rise(own)[0].reshape(-1)[ring], noise.variance[0, ring]))
    apart = radius + (centre - sightings.sensor) * np.exp(-1j * _STEP * np.arange(_BEARINGS))[:, None]
    residual, span, by_own, _ = sightings.misses(apart.real**2 + apart.imag**2 + noise.variance[0] / 100, own)
    by_bearing = radius * apart.imag / span
    doubt = sightings.doubt + (_STEP / 2 * by_bearing) ** 2
    # Each bearing first mends its radius and the beacon's own scalars, which shift many residuals alike.
    slopes = np.concatenate([(apart.real / span)[:, None], -by_own.transpose(0, 2, 1)], 1)
    stiffness = np.diag([1e-12, *tiers.sigma[tier] ** -2.0])

    def mend(changes: Array, precision: Array) -> tuple[Array, Array, Array]:
        """The shifts that best undo changes in the distances, what they leave of them, and their own squared size.

        All have an axis of changes after that of the bearings.
        """
        weighted = (slopes * precision[:, None]).transpose(0, 2, 1)
        shifts = changes @ weighted @ np.linalg.inv(slopes @ weighted + stiffness)
        return shifts, changes - shifts @ slopes, shifts**2 @ stiffness.diagonal()

    play = noise.variance[0] + np.square(slopes[:, 1:] * tiers.sigma[tier, :, None]).sum(1)
    _, precision, error = noise.weigh(residual, doubt + play)
    mended = mend(error[:, None], 1 / np.maximum(1 / precision - play, noise.variance[0]))
    shifts, rest, strain = (part[:, 0] for part in mended)
    residual = residual - error + rest
    log_likelihood, precision, _ = noise.weigh(residual, doubt)
    misses = residual**2 > EXPLAINED_SIGMAS**2 * (noise.variance[0] + doubt)
    cost = np.where(misses[:, scanned].all(1), strain / 2 - log_likelihood.sum(1), np.inf)

    curvature = (radius * (radius - apart.real) - by_bearing**2) / span
    _, rests, strains = mend(np.stack([curvature, by_bearing], 1), precision)
    bent, turned = np.sqrt((rests**2 @ precision[..., None])[..., 0] + strains + 1e-12).T
    window = np.minimum(bent**-0.5, _WIDEST_WINDOW)
    # Errors of the path are shared among the ranges, and so can mend many residuals at the price of one.
    slack = _TILED_NATS + (sightings.doubt / (sightings.doubt + noise.variance[0])).sum()
    chosen, windows, is_windowed = _choose(cost, slack, window, 1 / turned)
    shifts, count = shifts[np.rint(chosen).astype(int) % _BEARINGS], len(chosen)
    earlier = np.tile(np.isin(np.arange(len(sightings.reading)), scanned), (count, 1))
    polar = np.full(count, centre), _STEP * chosen, np.abs(radius + shifts[:, 0])
    seeds = Seeds(*polar, windows, is_windowed, earlier, np.full(count, tier), own + shifts[:, 1:])
    return _Scan(seeds, cost.min(), misses[cost.argmin()])


def _choose(cost: Array, slack: float, window: Array, spread: Array) -> tuple[Array, Array, Array]:
    """The seeds' bearings, in steps, with their windows and whether these apply."""
    dips = np.flatnonzero((cost < np.roll(cost, 1)) & (cost <= np.roll(cost, -1)))
    dips = dips[np.argsort(cost[dips])[:_MOST_DIPS]]
    is_sharp, tiled = spread[dips] < _SHARP_SHARE * window[dips], cost < cost.min() + slack
    steps = np.arange(_BEARINGS)
    for dip in dips[is_sharp]:
        away = np.abs((steps - dip + _BEARINGS // 2) % _BEARINGS - _BEARINGS // 2)
        tiled &= _STEP * (away - 1) > np.sqrt(3 * slack) * spread[dip]
    is_tiled_dip = np.isin(steps, dips) & tiled
    dips, is_sharp = dips[is_sharp | ~tiled[dips]], is_sharp[is_sharp | ~tiled[dips]]
    bearings, windows = [dips.astype(float)], [window[dips]]
    # Windows stand two standard deviations apart, where their sum ripples by about 1 %.
    density = np.where(tiled, _STEP / (2 * window), 0.0)
    density *= min(1.0, _MOST_WINDOWS / (density.sum() + 1e-12))
    order = np.roll(steps, -int(tiled.argmin()))
    for arc in np.split(order, np.flatnonzero(np.diff(tiled[order])) + 1):
        if tiled[arc[0]]:
            passed = np.append(0.0, np.cumsum(density[arc])) * _fineness(cost[arc], is_tiled_dip[arc])
            edges = np.linspace(0, passed[-1], 2 * int(np.ceil(passed[-1])) + 1)
            marks = arc[0] - 0.5 + np.interp(edges, passed, np.arange(len(passed)))
            bearings.append(marks[1::2])
            windows.append(_STEP * np.diff(marks[::2]) / 2)
    chosen = np.concatenate(bearings)
    return chosen, np.concatenate(windows), np.append(~is_sharp, np.ones(len(chosen) - len(dips), bool))


def _fineness(cost: Array, is_dip: Array) -> float:
    """Wide windows on a ridge slide into the dips on either side and leave it bare, so such an arc gets more."""
    if len(dips := np.flatnonzero(is_dip)) < 2:
        return 1.0
    lowest, highest = _RIDGE_NATS
    return 2.0 if lowest < cost[dips[0] : dips[-1]].max() - cost.min() < highest else 1.0
