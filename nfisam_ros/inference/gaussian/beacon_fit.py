"""The joint posterior of an open beacon and the path that heard it, as a mixture of Gaussians.

The path is summed up by a few of its poses, the knots. Its Gaussian without this beacon's ranges is the cavity, as
in expectation propagation (Minka, 2001). The knots are written as standard normals under the cavity, so that every
component's weight is a normalising constant, with no sampling error.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy.special import log_ndtr

from nfisam_ros.graph import se2
from nfisam_ros.graph.variables import Array
from nfisam_ros.inference.gaussian.components import NEGLIGIBLE_NATS, Components
from nfisam_ros.inference.gaussian.passes import mirrored_passes
from nfisam_ros.inference.gaussian.ring_search import EXPLAINED_SIGMAS, Seeds, search
from nfisam_ros.inference.gaussian.sightings import Sightings, Tiers

_MOST_ITERATIONS = 25
_CONVERGED_NATS = 0.2
_HOPELESS_NATS = 1.5 * NEGLIGIBLE_NATS
"""So much more cost is not made up for by a component's width."""
_TRUSTED_NATS = 2.0
"""The last step is not checked, so it is cut to one that promises no more than this."""
_TRUSTED_WINDOWS = 4.0
"""A step turns the bearing by at most so many windows, beyond which the ranges are far from linear."""
_SAME_MODE_SIGMAS = 2.0
"""A component this close to a sharp one is the same mode."""


@dataclass(frozen=True, eq=False)
class Cavity:
    """How the sightings depend on the whitened knots, and what the knots leave open."""

    sightings: Sightings
    sensor_by_knots: Array
    """Shape (ranges, knots' dimensions), as x + iy."""
    reading_by_knots: Array
    base_by_knots: Array
    between_knots: Array
    """The sensors' covariance given the knots, shape (2, ranges, 2, ranges)."""

    @cached_property
    def by_knots(self) -> Array:
        """The slopes of each sensor's x and y, its reading and its base, shape (ranges, 4, knots' dimensions)."""
        return np.stack(
            [self.sensor_by_knots.real, self.sensor_by_knots.imag, self.reading_by_knots, self.base_by_knots], 1
        )


class _Expansion(NamedTuple):
    """The cost of each component to second order, about some value of its mean."""

    cost: Array
    hessian: Array
    step: Array
    """To the least cost."""
    gain: Array
    residual: Array


def fit_components(cavity: Cavity) -> Components:
    """Heaviest first."""
    seeds, tiers = search(cavity.sightings)
    knots = np.zeros((len(seeds.centre), cavity.sensor_by_knots.shape[1]))
    start = np.column_stack([seeds.bearing, seeds.radius, seeds.own, knots])
    # Before the path has been fitted, a range must not be taken for an outlier on the path's account.
    components = _heavy(_fitted(cavity, tiers, seeds, start, cavity.sightings.doubt))
    origins, start = mirrored_passes(cavity.sightings.sensor, cavity.sensor_by_knots, components)
    if len(origins):
        images = _fitted(cavity, tiers, components.seeds.only(origins), start, 0.0)
        both = components + images
        apart = both.mean - both.mean[:, None]
        repeats = np.triu((apart @ both.precision * apart).sum(2) < _SAME_MODE_SIGMAS**2, 1).any(0)
        repeats[: len(components.mean)] = False
        components = _heavy(both.only(~repeats))
    kept = _counted_once(components, cavity.sightings)
    return components if kept.all() or not kept.any() else components.only(kept)


def _fitted(cavity: Cavity, tiers: Tiers, seeds: Seeds, start: Array, doubt: Array | float) -> Components:
    mean, could_matter = _descend(cavity, tiers, seeds, start, doubt)
    seeds, mean = seeds.only(could_matter), mean[could_matter]
    last = _expand(cavity, tiers, seeds, mean, shares_errors=True)
    # A component that has not converged is judged by where it is, and not by what its step promises.
    share = np.sqrt(_TRUSTED_NATS / np.maximum(last.gain, _TRUSTED_NATS))
    log_mass = share * (2 - share) * last.gain - last.cost - 0.5 * np.linalg.slogdet(last.hessian)[1]
    # Windows that stand two standard deviations apart sum to one at this height.
    log_mass += seeds.is_windowed * np.log(2 / np.sqrt(2 * np.pi))
    mean, log_share = mean + share[:, None] * last.step, np.zeros(len(mean))
    if cavity.sightings.is_squared:
        wall = cavity.sightings.wall
        log_share = log_ndtr((mean[:, 2] + wall) / np.sqrt(np.linalg.inv(last.hessian)[:, 2, 2] + wall**2))
    log_mass = np.nan_to_num(log_mass + log_share, nan=-np.inf)
    return Components(seeds, mean, last.hessian, log_mass, log_share, last.residual)


def _heavy(components: Components) -> Components:
    order = np.argsort(-components.log_mass)
    return components.only(order[components.log_mass[order] >= components.log_mass[order[0]] - NEGLIGIBLE_NATS])


def _descend(cavity: Cavity, tiers: Tiers, seeds: Seeds, mean: Array, doubt: Array | float) -> tuple[Array, Array]:
    """Run Gauss-Newton from every seed at once. A step that raises a component's cost is halved.

    Returns the means, and which of them may have weight.
    """
    first = _expand(cavity, tiers, seeds, mean, doubt)
    step, gain, cost = first.step, first.gain, np.full(len(mean), np.inf)
    share, active = _trusted_share(seeds, mean, step), np.arange(len(mean))
    for _ in range(_MOST_ITERATIONS):
        own, trial = seeds.only(active), mean[active] + share[active, None] * step[active]
        there = _expand(cavity, tiers, own, trial)
        better = there.cost < cost[active]
        share[active] = np.where(better, _trusted_share(own, trial, there.step), share[active] / 2)
        moved = active[better]
        mean[moved], cost[moved], step[moved], gain[moved] = (
            part[better] for part in (trial, there.cost, there.step, there.gain)
        )
        above = cost - gain - cost.min()
        # The lighter a component is, the less its exact place matters.
        is_converged = share * gain <= _CONVERGED_NATS * (1 + np.maximum(above, 0.0) / 2)
        if not len(active := np.flatnonzero((above < _HOPELESS_NATS) & ~is_converged)):
            break
    return mean, ~(above > _HOPELESS_NATS)


def _trusted_share(seeds: Seeds, mean: Array, step: Array) -> Array:
    """The share of each step to take: it turns by a few windows at most, and goes at most half way to the centre."""
    limits = np.column_stack([_TRUSTED_WINDOWS * seeds.window, mean[:, 1] / 2])
    return np.asarray(1 / np.maximum((np.abs(step[:, :2]) / limits).max(1), 1.0))


def _expand(
    cavity: Cavity, tiers: Tiers, seeds: Seeds, mean: Array, doubt: Array | float = 0.0, shares_errors: bool = False
) -> _Expansion:
    """Nearby poses share their errors between knots. That is costly to heed, and hardly moves the means."""
    sightings, first_knot = cavity.sightings, 2 + seeds.own.shape[1]
    radius, own, knots = mean[:, 1], mean[:, 2:first_knot], mean[:, first_knot:]
    outward = np.exp(1j * mean[:, :1])
    apart = seeds.centre[:, None] + radius[:, None] * outward - sightings.sensor - knots @ cavity.sensor_by_knots.T
    residual, span, by_own, by_base = sightings.misses(
        apart.real**2 + apart.imag**2, own, knots @ cavity.base_by_knots.T
    )
    residual, direction = residual + knots @ cavity.reading_by_knots.T, apart / span
    x, y, ((xx, xy), (yx, yy)) = direction.real, direction.imag, cavity.between_knots.transpose(0, 2, 1, 3)
    blur = x * x * xx.diagonal() + 2 * x * y * xy.diagonal() + y * y * yy.diagonal()
    log_likelihood, precision, error = sightings.noise.weigh(residual, blur + doubt)
    variance, cost = 1 / precision - doubt, -log_likelihood.sum(1)

    # The last column is the error, and the others are its slopes.
    table, polar = np.empty((*span.shape, mean.shape[1] + 1)), direction * outward.conjugate()
    table[..., 0], table[..., 1], table[..., -1] = -radius[:, None] * polar.imag, -polar.real, error
    table[..., 2:first_knot], by_knots = by_own, table[..., first_knot:-1]
    shares = np.stack(np.broadcast_arrays(x, y, 1.0, by_base), 2).transpose(1, 0, 2)
    by_knots[:] = (shares @ cavity.by_knots).transpose(1, 0, 2)
    if shares_errors:
        shared = x[..., None] * (xx * x[:, None] + xy * y[:, None]) + y[..., None] * (yx * x[:, None] + yy * y[:, None])
        _diagonals(shared)[:] = variance
        gram = table.transpose(0, 2, 1) @ np.linalg.solve(shared, table)
        cost += 0.5 * (gram[:, -1, -1] + np.linalg.slogdet(shared)[1] - (error**2 / variance + np.log(variance)).sum(1))
    else:
        gram = table.transpose(0, 2, 1) @ (table / variance[..., None])

    # The priors are the window on the bearing, the polar Jacobian on the radius, the tier on the scalars and the
    # cavity on the knots. A sharp mode has a faint window where it stands, which keeps it proper.
    window = np.where(seeds.is_windowed, seeds.window, np.pi)
    off_centre = se2.wrap(mean[:, 0] - seeds.bearing) * seeds.is_windowed / window
    spread = tiers.sigma[seeds.tier]
    off_tier = (own - tiers.mean[seeds.tier]) / spread
    cost += 0.5 * (off_centre**2 + (off_tier**2).sum(1) + (knots**2).sum(1)) - np.log(radius)
    cost += np.log(spread).sum(1) - tiers.log_weight[seeds.tier]
    hessian, gradient = gram[:, :-1, :-1], gram[:, :-1, -1]
    gradient += np.column_stack([off_centre / window, -1 / radius, off_tier / spread, knots])
    _diagonals(hessian)[:] += np.column_stack([window**-2, radius**-2, spread**-2, np.ones_like(knots)])
    step = -np.linalg.solve(hessian, gradient[..., None])[..., 0]
    return _Expansion(cost, hessian, step, -0.5 * (gradient * step).sum(1), residual)


def _diagonals(matrices: Array) -> Array:
    """A view that can be written to."""
    return np.asarray(np.einsum("kii->ki", matrices))


def _counted_once(components: Components, sightings: Sightings) -> Array:
    """Which components to keep, of those sorted by mass. Seeds that began apart can end in one place."""
    seeds, is_windowed = components.seeds, components.is_windowed
    is_explained = components.residual**2 < EXPLAINED_SIGMAS**2 * sightings.noise.variance[0]
    # The windows of the ring that was scanned first already cover all of it.
    kept = ~(is_windowed & (is_explained & seeds.earlier_rings).any(1))
    for sharp in np.flatnonzero(~is_windowed).tolist():
        if kept[sharp]:
            same = kept & (seeds.tier == seeds.tier[sharp])
            same &= components.squared_sigmas_from(sharp, components.beacon) < _SAME_MODE_SIGMAS**2
            same &= components.squared_sigmas_from(sharp, components.knots) < 2 * NEGLIGIBLE_NATS
            is_broad = components.covariance[sharp, 0, 0] > seeds.window[sharp] ** 2 and (same & is_windowed).any()
            kept &= is_windowed | ~same if is_broad else ~same
            kept[sharp] = not is_broad
    return np.asarray(kept)
