"""How far off a robot may be that has only just been placed among shadows.

The solver takes each range to be blocked on its own, so ten from one shadow seem ten times as unlikely as one. A pose
that makes them fit then wins over the true one. Here each beacon has one vote, until the robot has left those shadows.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from nfisam_ros.frontend.noise import Outliers
from nfisam_ros.frontend.track import LEAST_STEP
from nfisam_ros.graph.variables import Array
from nfisam_ros.mapping.integrity.view import AttachedRange, View, tolerance

_SHADOW_LENGTH = 0.5
"""In typical ranges. After twice so much driving, other beacons have been blocked, and only the true pose fits."""
_GRID = np.linspace(-1.0, 1.0, 61)
_SHIFTS = (_GRID + 1j * _GRID[:, None]).ravel()
_LATEST_READINGS = 3


@dataclass
class ShadowedStart:
    placed_at: float
    """Metres along the track."""
    sigmas: tuple[float, float] = (0.0, 0.0)
    """To add to each of x and y, and to yaw. They are coarse, since each change is published."""
    _at_start: float = 0.0
    """The widest spread so far, traced back to the start. A wrong pose may fit every range for a while."""

    def weigh(self, view: View, ranges: Sequence[AttachedRange]) -> None:
        length = _SHADOW_LENGTH * view.typical_distance
        if (way := ranges[-1].observation.at.metres - self.placed_at) > 2 * length:
            self.sigmas = 0.0, 0.0
            return
        fading = math.exp(-way / length)
        sigma = max(fading * self._at_start, _spread(view, ranges))
        if way > LEAST_STEP:  # From one spot the ranges do not change, and the latest look has all that they tell.
            self._at_start = sigma / fading
        self.sigmas = round(sigma, 1), round(sigma / max(way, length), 1)


def _spread(view: View, ranges: Sequence[AttachedRange]) -> float:
    """Of x and of y about the estimate, by each beacon's latest readings. Zero if all of those fit."""
    ids = [each for each in dict.fromkeys(own.beacon_id for own in ranges) if view.is_resolved(each)]
    latest = [[own for own in ranges if own.beacon_id == each][-_LATEST_READINGS:] for each in ids]
    if not latest:
        return 0.0
    excess, newest = np.array([np.median(view.residuals(own).median) for own in latest]), [own[-1] for own in latest]
    tolerances = tolerance(view.sigmas(newest))
    if (np.abs(excess) < tolerances).all():
        return 0.0
    (tags, tag_heights), places = view.tags(newest), np.array([view.place_of(each.beacon_id) for each in newest])
    shifts = np.append(0.0, 2 * np.abs(excess).max() * _SHIFTS)
    spans = np.hypot(np.abs(places[:, 0] - tags - shifts[:, None]), places[:, 1].real - tag_heights)
    # The map's own errors count, and the grid must not step over a peak.
    excess, sigmas = excess + spans[0] - spans, np.hypot(tolerances / 2, np.ptp(shifts.real) / len(_GRID))
    outliers = view.sensors.noise.outliers or Outliers.assumed(view.sensors.settings, float(sigmas.mean()))
    blocked, wild = outliers.blocked, outliers.wild_weight / view.typical_distance / len(latest)
    in_shadow = blocked.weight * _normal(excess - blocked.bias, blocked.sigma) * (excess > 0)
    log_weights = np.log(_normal(excess, sigmas) + in_shadow + wild + 1e-300).sum(1)
    weights = np.exp(log_weights - log_weights.max())
    return math.sqrt(weights @ np.abs(shifts) ** 2 / weights.sum() / 2)


def _normal(excess: Array, sigma: Array | float) -> Array:
    return np.asarray(np.exp(-0.5 * (excess / sigma) ** 2) / (math.sqrt(math.tau) * sigma))
