"""The state of an open beacon, as the components of its mixture show it."""

from typing import NamedTuple

import numpy as np

from nfisam_ros.graph.variables import Array
from nfisam_ros.inference.gaussian.beacon_fit import Cavity
from nfisam_ros.inference.gaussian.components import Components, mixture_moments
from nfisam_ros.inference.gaussian.sightings import Sightings

_STRAY_WEIGHT = 1e-3
"""A resolved beacon has less than this outside its one mode, as if no particle in a thousand were there."""
_NEIGHBOUR_SIGMAS = 3.5
"""Windows and tiers cut one mode into components that lie closer together than this."""
_LEAST_RANGES = 6
"""With fewer, all of them together could be outliers. Each of the beacon's own scalars takes one more."""
_PLENTY_OF_RANGES = 30
"""With this many, waiting will hardly narrow the beacon further."""
_LEAST_BREADTH = 0.5
"""The path must be this share of a wide mode's width broad. From a narrower one, the mode may hide two sides."""
_BREADTH_SIGMAS = 3.0
"""Odometry's errors make a straight drive look curved, and its way back look like another lane."""
_LEVEL_RANGES, _TIE_NATS = 48, 3.0
"""If so many ranges cannot tell above from below by this much, the drive is level, and the beacon taken to be above."""
_FLAT_ARCS = (_LEVEL_RANGES, 2.0), (_PLENTY_OF_RANGES, 1.0), (0, 0.1)
"""With so many ranges, their rings may bend by so many sigmas across a mode. Waiting gains ever less."""


class Verdict(NamedTuple):
    is_resolved: bool
    settled_at: int | None
    """The component that least squares can go on from. None while the beacon needs its mixture."""


def judge(components: Components, cavity: Cavity) -> Verdict:
    sightings = cavity.sightings
    count, sigma = len(sightings.reading), np.sqrt(sightings.variance.min())
    means, covariances = _cartesian(components)
    in_plane = _peaks(means[:, :2], covariances[:, :2, :2], components.shares_path) == 0
    if components.weights @ in_plane < 1 - _STRAY_WEIGHT:
        return Verdict(False, None)

    peaks = _peaks(means, covariances, components.shares_path)
    best = 0
    if peaks.any() and sightings.mounting.height:
        is_tied = (peaks == np.arange(len(peaks))) & (components.log_mass > components.log_mass[0] - _TIE_NATS)
        best = int(np.where(is_tied, means[:, 2], -np.inf).argmax())
    whole = _merged(means, covariances, components.weights * in_plane)
    widest = np.linalg.eigvalsh(whole[:2, :2])[-1]
    # A squared height has no above and below to choose from, so settling gives up none of its peaks.
    kept = whole if sightings.is_squared else _merged(means, covariances, components.weights * (peaks == best))
    bend = _bend(means[best], kept, sightings)
    is_flat = bend < next(sigmas for least, sigmas in _FLAT_ARCS if count >= least) * sigma

    is_sharp = not components.is_windowed[in_plane].any()
    if not (is_sharp or (is_flat and _sure_breadth(cavity) > _LEAST_BREADTH * np.sqrt(widest))):
        return Verdict(False, None)
    is_alone = in_plane.all() and (not peaks.any() or count >= _LEVEL_RANGES)
    is_done = is_flat or (count >= _PLENTY_OF_RANGES and not sightings.mounting.height)
    has_enough = count >= _LEAST_RANGES + len(sightings.mounting.variables)
    return Verdict(True, best if is_alone and is_done and has_enough else None)


def _sure_breadth(cavity: Cavity) -> float:
    """The RMS metres by which the path departs from a line, less what its own errors could account for."""
    arms = cavity.sightings.sensor - cavity.sightings.sensor.mean()
    to_line = np.exp(-0.5j * np.angle(arms @ arms))
    across = (to_line * arms).imag
    if not (breadth := np.sqrt(np.mean(across**2))):
        return 0.0
    by_knots = across @ (to_line * cavity.sensor_by_knots).imag / (len(across) * breadth)
    return float(breadth - _BREADTH_SIGMAS * np.linalg.norm(by_knots))


def _bend(mean: Array, covariance: Array, sightings: Sightings) -> float:
    """The most metres by which a range's ring curves across a mode's width."""
    apart = complex(*mean[:2]) - sightings.sensor
    lines = [apart.real, apart.imag]
    if sightings.mounting.height and not sightings.is_squared:
        lines.append(sightings.base + mean[2])
    spread, sights = covariance[: len(lines), : len(lines)], np.array(lines)
    spans = np.maximum(np.sqrt(np.square(sights).sum(0) + sightings.variance), sightings.reading)
    across = spread.trace() - (sights * (spread @ sights)).sum(0) / spans**2
    return float((across / (2 * spans)).max())


def _cartesian(components: Components) -> tuple[Array, Array]:
    """Each component's mean and covariance in x, y and the beacon's scalars."""
    own, (bearing, radius) = components.beacon, components.mean[:, :2].T
    jacobian, means = np.tile(np.eye(own.stop), (len(radius), 1, 1)), components.mean[:, own].copy()
    sin, cos = np.sin(bearing), np.cos(bearing)
    jacobian[:, :2, :2] = np.array([[-radius * sin, cos], [radius * cos, sin]]).transpose(2, 0, 1)
    means[:, 0], means[:, 1] = components.position.real, components.position.imag
    return means, jacobian @ components.covariance[:, own, own] @ jacobian.transpose(0, 2, 1)


def _peaks(means: Array, covariances: Array, shares_path: Array) -> Array:
    """For each component, the one that it reaches by going on to a heavier neighbour while there is one."""
    apart = means - means[:, None]
    is_near = (apart @ np.linalg.inv(covariances) * apart).sum(2) < _NEIGHBOUR_SIGMAS**2
    peaks = ((is_near | is_near.T) & (shares_path == shares_path[:, None])).argmax(1)
    while (peaks != peaks[peaks]).any():
        peaks = peaks[peaks]
    return np.asarray(peaks)


def _merged(means: Array, covariances: Array, weights: Array) -> Array:
    """The covariance of the mixture with those weights."""
    return mixture_moments(means, covariances, weights / weights.sum())[1]
