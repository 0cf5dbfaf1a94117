"""The joint posterior of an open beacon and the path that heard it, as a mixture of Gaussians.

The path is summed up by a few of its poses, the knots. Its Gaussian without this beacon's ranges is the cavity, as
in expectation propagation (Minka, 2001). The knots are written as standard normals under the cavity, so that every
component's weight is a normalising constant, with no sampling error.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.special import log_ndtr

from nfisam_ros.graph.variables import Array
from nfisam_ros.inference.gaussian.components import Components
from nfisam_ros.inference.gaussian.least_squares import NotGaussian
from nfisam_ros.inference.gaussian.passes import mirrored_passes
from nfisam_ros.inference.gaussian.ring_search import Seeds, search
from nfisam_ros.inference.gaussian.sightings import Sightings
from nfisam_ros.inference.kernels import leaf_kernels
from nfisam_ros.inference.kernels.leaf_kernels import EXPLAINED_SIGMAS, NEGLIGIBLE_NATS

_LOG_WINDOW_HEIGHT = np.log(2 / np.sqrt(2 * np.pi))
"""Windows that stand two standard deviations apart sum to one at this height."""
_SAME_MODE_SIGMAS = 2.0
"""A component this close to a sharp one is the same mode."""


@dataclass(frozen=True, eq=False)
class Cavity:
    """How the sightings depend on the whitened knots, and what the knots leave open."""

    sightings: Sightings
    by_knots: Array
    """The slopes of the sensors' x and y, and perhaps of the readings and the bases, shape (2 to 4, knots, ranges)."""
    between_knots: Array
    """The sensors' covariance given the knots, shape (2, ranges, 2, ranges)."""

    @cached_property
    def sensor_by_knots(self) -> Array:
        """Shape (ranges, knots' dimensions), as x + iy."""
        return np.asarray(self.by_knots[0] + 1j * self.by_knots[1]).T


def fit_components(cavity: Cavity) -> Components:
    """Heaviest first."""
    seeds, starts, rings = search(cavity.sightings)
    starts = np.hstack([starts, np.zeros((len(starts), cavity.by_knots.shape[1]))])
    # Before the path has been fitted, a range must not be taken for an outlier on the path's account.
    components = _heavy(_fitted(cavity, seeds, starts, distrust=1.0))
    origins, starts = mirrored_passes(cavity.sightings.sensor, cavity.sensor_by_knots, components)
    if len(origins):
        both = components + _fitted(cavity, components.seeds.only(origins), starts, distrust=0.0)
        apart = both.mean - both.mean[:, None]
        repeats = np.triu((apart @ both.precision * apart).sum(2) < _SAME_MODE_SIGMAS**2, 1).any(0)
        repeats[: len(components.mean)] = False
        components = _heavy(both.only(~repeats))
    kept = _counted_once(components, cavity.sightings, rings)
    return components if kept.all() or not kept.any() else components.only(kept)


def _fitted(cavity: Cavity, seeds: Seeds, starts: Array, distrust: float) -> Components:
    sightings, (count, size), means = cavity.sightings, starts.shape, starts.copy()
    hessians, residuals = np.empty((count, size, size)), np.empty((count, len(sightings.reading)))
    log_mass, log_share = np.full(count, -np.inf), np.zeros(count)
    arrays = cavity.by_knots, cavity.between_knots, seeds.table, distrust, means, hessians, residuals, log_mass
    leaf_kernels.fit(*sightings.arguments, *arrays)
    components = Components(
        seeds, means, hessians, log_mass + _LOG_WINDOW_HEIGHT * seeds.is_windowed, log_share, residuals
    )
    if not (has_mass := np.isfinite(log_mass)).all():
        components = components.only(has_mass)
    if sightings.is_squared:
        spread = np.sqrt(components.covariance[:, 2, 2] + sightings.wall**2)
        components.log_share[:] = log_ndtr((components.mean[:, 2] + sightings.wall) / spread)
        components.log_mass[:] += components.log_share
    return components


def _heavy(components: Components) -> Components:
    if not len(order := np.argsort(-components.log_mass)):
        raise NotGaussian("an open beacon fits nowhere")
    return components.only(order[components.log_mass[order] >= components.log_mass[order[0]] - NEGLIGIBLE_NATS])


def _counted_once(components: Components, sightings: Sightings, rings: list[int]) -> Array:
    """Which components to keep, of those sorted by mass. Seeds that began apart can end in one place."""
    seeds, is_windowed = components.seeds, components.is_windowed
    kept = np.ones(len(is_windowed), bool)
    # The windows of the ring that was scanned first already cover all of it.
    for index, ring in enumerate(rings[:-1]):
        is_explained = components.residual[:, ring] ** 2 < EXPLAINED_SIGMAS**2 * sightings.variance[ring]
        kept &= ~(is_windowed & is_explained & (seeds.rings_before > index))
    is_near = components.beacons_apart() < _SAME_MODE_SIGMAS**2
    for sharp in np.flatnonzero(~is_windowed & (is_near.sum(1) > 1)).tolist():
        if kept[sharp]:
            same = kept & (seeds.tier == seeds.tier[sharp]) & is_near[sharp]
            same &= components.knots_from(sharp) < 2 * NEGLIGIBLE_NATS
            is_broad = components.covariance[sharp, 0, 0] > seeds.window[sharp] ** 2 and (same & is_windowed).any()
            kept &= is_windowed | ~same if is_broad else ~same
            kept[sharp] = not is_broad
    return np.asarray(kept)
