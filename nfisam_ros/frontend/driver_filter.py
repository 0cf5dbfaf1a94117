"""Telling that a driver gives a moving average of each beacon's ranges, which trails the robot.

Over a short stretch odometry is good, and a squared range is linear in 1, the tag's place and its square. Two models of
a stretch's readings d, with true ranges r and white noise e, are weighed by their errors of prediction:

    averaged    d[t] - k d[t-1] = (1 - k) r[t] + e[t]
    plain       d[t] - k d[t-1] = r[t] - k r[t-1] + e[t]

The second has errors that last, as those of real sensors do, and may be stamped late. The two differ where the robot
turns or stops.
"""

import math
from dataclasses import dataclass, field

import numpy as np

from nfisam_ros.frontend.thinning import Echo
from nfisam_ros.graph.variables import Array

_SPACING = 0.25
"""Least seconds between the readings that are looked at. An average over less is no worse than a usual latency."""
_STRETCH = 48
"""Readings. They are many beside the five unknowns of a fit, and few enough for odometry to hold."""
_KEPT_SHARES = np.array([0.5, 0.65, 0.75, 0.82, 0.87, 0.91, 0.94, 0.97])
"""The values of k that are tried: averages over 3 to 65 readings."""
_LATENCIES = 0.0, 0.3, 1.0, 2.0
"""Seconds, that the plain model is tried with."""
_MOST_NATS, _TELLING_NATS = 6.0, 30.0
"""Neither model is quite true of a real sensor, so no stretch counts for more, and it takes five to decide."""
_LEAST_TRAVEL = 1.0
"""Metres. A robot that stands shows no lag."""
_MOST_BEACONS = 32


@dataclass
class DriverFilter:
    lag: float = 0.0
    """Seconds by which the averages trail. Zero unless the ranges are shown to be averages."""
    _nats: float = 0.0
    _stretches: dict[str, list[tuple[float, ...]]] = field(default_factory=dict)
    """Rows of a stamp, a distance and the tag's x, y and z, for the beacons that were heard last."""

    def add(self, beacon_id: str, stamp: float, echo: Echo) -> None:
        rows = self._stretches.pop(beacon_id, [])
        if not rows or abs(stamp - rows[-1][0]) >= _SPACING:
            rows.append((stamp, echo.distance, *echo.tag))
        if len(rows) < _STRETCH:
            self._stretches[beacon_id] = rows
        elif np.ptp(stretch := np.array(rows), axis=0)[2:].max() >= _LEAST_TRAVEL:
            nats, lag = _evidence(stretch[:, 0], stretch[:, 1], stretch[:, 2:] - stretch[:, 2:].mean(0))
            self._nats = min(max(self._nats + min(max(nats, -_MOST_NATS), _MOST_NATS), 0.0), _TELLING_NATS)
            self.lag = lag if self._nats == _TELLING_NATS else self.lag * (self._nats > 0)
        if len(self._stretches) > _MOST_BEACONS:
            del self._stretches[next(iter(self._stretches))]


def _evidence(stamps: Array, distances: Array, tags: Array) -> tuple[float, float]:
    """The log-likelihood ratio of the best averaged to the best plain model, and the lag of the first."""
    kept = _KEPT_SHARES[:, None]
    unaveraged = (distances[1:] - kept * distances[:-1]) / (1 - kept)
    averaged = (1 - _KEPT_SHARES) ** 2 * _squared_misses(_equations(unaveraged, tags[1:]))
    delayed = [[np.interp(stamps - latency, stamps, axis) for axis in tags.T] for latency in _LATENCIES]
    equations, lasting = _equations(distances, np.swapaxes(delayed, 1, 2)), np.append(0.0, kept)[:, None, None, None]
    plain = _squared_misses(equations[:, 1:] - lasting * equations[:, :-1])
    best = _KEPT_SHARES[averaged.argmin()]
    lag = best / (1 - best) * float(np.median(np.abs(np.diff(stamps))))
    return (len(stamps) - 1) / 2 * math.log(plain.min() / averaged.min()), lag


def _equations(distances: Array, tags: Array) -> Array:
    """Rows of five regressors and a squared range, shape (..., n, 6), scaled so that a miss is in metres."""
    x, y, z = np.moveaxis(tags, -1, 0)
    columns = np.broadcast_arrays(1.0, x, y, z, x * x + y * y + z * z, distances**2)
    return np.asarray(np.stack(columns, -1) / (2 * np.maximum(np.abs(distances), 0.1))[..., None])


def _squared_misses(equations: Array) -> Array:
    """What least squares leaves of the last column. It is never zero, so that ratios exist."""
    regressors, targets = equations[..., :-1], equations[..., -1:]
    return np.asarray(np.square(targets - regressors @ (np.linalg.pinv(regressors) @ targets)).sum((-2, -1)) + 1e-12)
