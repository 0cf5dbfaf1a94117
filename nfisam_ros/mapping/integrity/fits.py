"""Small robust fits that owe nothing to the solver: a second opinion on a beacon, on the robot, or on the scale.

Positions in the plane are x + iy.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from nfisam_ros.graph.variables import Array

_FITTING_SIGMAS = 3.0
_LEAST_IN_SIGHT, _LEAST_POSSIBLE = 0.45, 0.9
_WIDTHS = np.geomspace(30.0, 2.0, 12)
"""Of Cauchy's loss in each iteration, in sigmas. It begins wide, so that a poor start is not stuck."""
_BEARINGS, _HEADINGS = 8, 12
_HEIGHT_SIGMA, _OFFSET_SIGMA = 1.5, 0.3
"""Metres by which a beacon's height and offset may differ from the estimate's, which a fault has bent."""
_BEND_SIGMA, _STRETCH_SIGMA = 0.05, 0.01
"""Radians over a whole track, and a share of its length. Many ranges pull it several times as far."""
_FREE, _HELD = 1e3, 1e-3

Model = Callable[[Array], tuple[Array, Array]]
"""From (starts, unknowns) to the distances less the readings, (starts, ranges), and their slopes in the unknowns."""


class Ranges(NamedTuple):
    """Arrays have an entry for each range."""

    tags: Array
    heights: Array
    distances: Array
    sigmas: Array

    def fit(self, excess: Array) -> Array:
        return np.asarray(np.abs(excess) < _FITTING_SIGMAS * self.sigmas)

    def are_explained(self, excess: Array) -> bool:
        """Walls may make a good part of the ranges long, but none short."""
        is_possible = excess > -_FITTING_SIGMAS * self.sigmas
        return bool(self.fit(excess).mean() >= _LEAST_IN_SIGHT and is_possible.mean() >= _LEAST_POSSIBLE)

    def cost(self, excess: Array) -> Array:
        """Along the last axis. A reading that is too short costs more than a long one, which a wall explains."""
        return np.asarray(np.minimum(np.square(excess / self.sigmas), _FITTING_SIGMAS**2 * (1 + (excess < 0))).sum(-1))

    def only(self, chosen: Array) -> "Ranges":
        return Ranges(*(part[chosen] for part in self))


class Place(NamedTuple):
    position: complex
    height: float
    offset: float = 0.0

    def excess(self, ranges: Ranges) -> Array:
        spans = np.hypot(np.abs(self.position - ranges.tags), self.height - ranges.heights)
        return np.asarray(ranges.distances + self.offset - spans)

    def fits(self, ranges: Ranges) -> Array:
        return ranges.fit(self.excess(ranges))


def locate_beacon(ranges: Ranges, height: float) -> Place:
    """The place that explains the most ranges. The starts lie on the rings of three of them."""
    rings = ranges.only(np.linspace(0, len(ranges.tags) - 1, 3, dtype=int))
    places = (rings.tags[:, None] + rings.distances[:, None] * _circle(_BEARINGS)).ravel()
    return _fitted_place(ranges, places, height, _FREE)


def remount_beacon(ranges: Ranges, position: complex, height: float) -> Place:
    """The height and the offset that explain the most ranges, for a beacon that stays where it is in plan."""
    return _fitted_place(ranges, np.array(position), height + _HEIGHT_SIGMA * np.arange(-3, 4), _HELD)


def _fitted_place(ranges: Ranges, places: Array, heights: Array | float, place_sigma: float) -> Place:
    def model(unknowns: Array) -> tuple[Array, Array]:
        x, y, z, offset = unknowns.T[..., None]
        apart, rise = x + 1j * y - ranges.tags, z - ranges.heights
        spans = np.hypot(np.abs(apart), rise) + 1e-9
        slopes = np.stack([apart.real, apart.imag, rise, -spans], 2) / spans[..., None]
        return spans - ranges.distances - offset, slopes

    starts = np.column_stack(np.broadcast_arrays(places.real, places.imag, heights, 0.0))
    prior_sigmas = np.array([place_sigma, place_sigma, _HEIGHT_SIGMA, _OFFSET_SIGMA])
    (x, y, z, offset), _ = _best(model, starts, prior_sigmas, ranges)
    return Place(complex(x, y), z, offset)


def place_track(ranges: Ranges, beacons: Array) -> Array:
    """Turn and shift the tags among known beacons, to explain the most ranges. Returns how long each reads then.

    The ranges come in the order of the drive, which may bend and stretch a little, as odometry does.
    `beacons` has the position of each range's beacon, and the ranges' `heights` count from that beacon's.
    """
    steps = np.diff(ranges.tags, prepend=ranges.tags[0])
    along = np.cumsum(np.abs(steps))
    along -= along.mean()

    def model(unknowns: Array) -> tuple[Array, Array]:
        x, y, yaw, bend, stretch = unknowns.T[..., None]
        turned = steps * np.exp(1j * (yaw + bend * along))
        arms, by_bend = (part - part.mean(1, keepdims=True) for part in np.cumsum([turned, turned * along], 2))
        apart = x + 1j * y + (1 + stretch) * arms - beacons
        spans = np.hypot(np.abs(apart), ranges.heights) + 1e-9
        moves = np.stack(np.broadcast_arrays(1.0, 1j, 1j * arms, 1j * by_bend, arms), 2)
        return spans - ranges.distances, (apart.conjugate()[..., None] * moves).real / spans[..., None]

    middle = len(steps) // 2
    places, yaws = np.meshgrid(beacons[middle] + ranges.distances[middle] * _circle(4), np.angle(_circle(_HEADINGS)))
    starts = np.column_stack(np.broadcast_arrays(places.real.ravel(), places.imag.ravel(), yaws.ravel(), 0.0, 0.0))
    prior_sigmas = np.array([_FREE, _FREE, np.pi, _BEND_SIGMA / (np.ptp(along) + 1.0), _STRETCH_SIGMA])
    return -_best(model, starts, prior_sigmas, ranges)[1]


def squared_scale(ranges: Ranges) -> tuple[float, float]:
    """The square of the ranges' unit over the tags', and its standard error, from the ranges to one beacon.

    Wherever the beacon is, the squared range is that times the tag's squared position, plus terms linear in it.
    """
    plan, up = ranges.tags - ranges.tags.mean(), ranges.heights - ranges.heights.mean()
    design = np.column_stack([np.abs(plan) ** 2 + up**2, plan.real, plan.imag, up, np.ones(len(up))])
    design, target = design / (2 * np.abs(ranges.distances[:, None]) + 1e-9), np.abs(ranges.distances) / 2
    weights = np.ones(len(target))
    for _ in range(4):
        covariance = np.linalg.pinv(design.T * weights @ design, hermitian=True)
        coefficients = covariance @ (design.T * weights @ target)
        errors = target - design @ coefficients
        sigma = max(float(np.sqrt(weights @ errors**2 / weights.sum())), float(ranges.sigmas.min()))
        weights = 1 / (1 + (errors / (2 * sigma)) ** 2)
    # On a circle the squared position is itself linear, and says nothing.
    unexplained = np.linalg.lstsq(design[:, 1:], design[:, 0], rcond=None)[0] @ design[:, 1:].T - design[:, 0]
    return float(coefficients[0]), sigma / (float(np.linalg.norm(unexplained)) + 1e-9)


def _circle(count: int) -> Array:
    return np.exp(2j * np.pi * np.arange(count) / count)


def _best(model: Model, starts: Array, prior_sigmas: Array, ranges: Ranges) -> tuple[Array, Array]:
    """Reweighted Gauss-Newton from all starts at once, each with a prior of `prior_sigmas` about it."""
    unknowns = starts.copy()
    for width in _WIDTHS:
        residuals, slopes = model(unknowns)
        weighted = (slopes / (ranges.sigmas**2 + (residuals / width) ** 2)[..., None]).transpose(0, 2, 1)
        gradient = weighted @ residuals[..., None] + ((unknowns - starts) / prior_sigmas**2)[..., None]
        unknowns -= np.linalg.solve(weighted @ slopes + np.diag(prior_sigmas**-2.0), gradient)[..., 0]
    residuals = model(unknowns)[0]
    best = ranges.cost(-residuals).argmin()
    return unknowns[best], residuals[best]
