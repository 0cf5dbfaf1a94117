"""The joint posterior of an open beacon and the path that heard it, as a mixture of Gaussians.

The path is summed up by a few of its poses, the knots. Its Gaussian without this beacon's ranges is the cavity, as
in expectation propagation (Minka, 2001). The knots are written as standard normals under the cavity, so that every
component's weight is a normalising constant, with no sampling error.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from nfisam_ros.graph import se2
from nfisam_ros.graph.variables import Array
from nfisam_ros.inference.gaussian.ring_search import Seeds, Sightings, search

_ITERATIONS = 8
_CONVERGED_NATS = 0.1
_NEGLIGIBLE_NATS = 20.0
"""A component this far below the heaviest is left out. The next fit looks for it afresh."""
_HOPELESS_NATS = 100.0
"""No further iteration would bring a component back from this far below the heaviest."""
_SAME_MODE_SIGMAS = 2.0


@dataclass(frozen=True, eq=False)
class Cavity:
    """How the sightings depend on the whitened knots, and what the knots leave open."""

    sightings: Sightings
    sensor_by_knots: Array
    """Shape (ranges, knots' dimensions), as x + iy."""
    reading_by_knots: Array
    between_knots: Array
    """The sensors' covariance given the knots, shape (2, ranges, 2, ranges)."""


@dataclass(frozen=True, eq=False)
class Components:
    """Each is a Gaussian in the bearing, the radius and the whitened knots, in that order."""

    centre: Array
    mean: Array
    precision: Array
    log_mass: Array
    is_windowed: Array
    residual: Array
    """Of each range at each mean, in metres."""

    def only(self, chosen: Array) -> "Components":
        parts = self.centre, self.mean, self.precision, self.log_mass, self.is_windowed, self.residual
        return Components(*(part[chosen] for part in parts))

    @cached_property
    def covariance(self) -> Array:
        return np.linalg.inv(self.precision)

    @property
    def position(self) -> Array:
        return np.asarray(self.centre + self.mean[:, 1] * np.exp(1j * self.mean[:, 0]))

    @property
    def weights(self) -> Array:
        weights = np.exp(self.log_mass - self.log_mass.max())
        return np.asarray(weights / weights.sum())


def fit_components(cavity: Cavity) -> Components:
    """Heaviest first. Every seed is refined by Gauss-Newton, all of them at once."""
    seeds = search(cavity.sightings)
    mean = np.zeros((len(seeds.centre), 2 + cavity.sensor_by_knots.shape[1]))
    mean[:, 0], mean[:, 1] = seeds.bearing, seeds.radius
    for iteration in range(_ITERATIONS):
        components, gain = _refine(cavity, seeds, mean, cavity.sightings.doubt / 4**iteration * (iteration < 2))
        matters = components.log_mass > components.log_mass.max() - _HOPELESS_NATS * (1 if iteration else np.inf)
        if (
            iteration
            and not (
                gain[components.log_mass > components.log_mass.max() - 2 * _NEGLIGIBLE_NATS] > _CONVERGED_NATS
            ).any()
        ):
            break
        seeds, mean = Seeds(*(part[matters] for part in seeds)), components.mean[matters]
    components, _ = _refine(
        cavity, seeds, mean if len(mean) != len(components.mean) else components.mean, 0.0, is_final=True
    )
    order = np.argsort(-components.log_mass)
    return _distinct(
        components.only(order[components.log_mass[order] > components.log_mass[order[0]] - _NEGLIGIBLE_NATS])
    )


def _refine(
    cavity: Cavity, seeds: Seeds, mean: Array, doubt: Array | float, is_final: bool = False
) -> tuple[Components, Array]:
    """One step from the means, and what it gains. Only the final step treats the errors between knots as shared."""
    sightings, knots, radius = cavity.sightings, mean[:, 2:], mean[:, 1]
    outward = np.exp(1j * mean[:, :1])
    apart = seeds.centre[:, None] + radius[:, None] * outward - sightings.sensor - knots @ cavity.sensor_by_knots.T
    span = np.hypot(np.abs(apart), sightings.height) + 1e-9
    residual, direction = sightings.reading + knots @ cavity.reading_by_knots.T - span, apart / span
    x, y, between = direction.real, direction.imag, cavity.between_knots
    blur = (
        x * x * between[0, :, 0].diagonal()
        + 2 * x * y * between[0, :, 1].diagonal()
        + y * y * between[1, :, 1].diagonal()
    )
    log_likelihood, precision, error = sightings.noise.weigh(residual, blur + doubt)
    variance = 1 / precision - doubt

    # The last column is the error, and the others are its slopes.
    table, polar = np.empty((*span.shape, mean.shape[1] + 1)), direction * outward.conjugate()
    table[..., 0], table[..., 1], table[..., -1] = -radius[:, None] * polar.imag, -polar.real, error
    table[..., 2:-1] = (
        cavity.reading_by_knots
        + x[..., None] * cavity.sensor_by_knots.real
        + y[..., None] * cavity.sensor_by_knots.imag
    )
    # What the mixture of noises has beyond the Gaussian that stands in for it.
    log_mass = (log_likelihood + 0.5 * precision * error**2 - 0.5 * np.log(precision * variance)).sum(1)
    if is_final:
        across = x[:, :, None] * between[0, :, 1] * y[:, None]
        shared = x[:, :, None] * between[0, :, 0] * x[:, None] + y[:, :, None] * between[1, :, 1] * y[:, None]
        shared += across + across.transpose(0, 2, 1)
        np.einsum("kii->ki", shared)[:] = variance
        weighted = np.linalg.solve(shared, table)
        log_mass += 0.5 * (np.log(variance).sum(1) - np.linalg.slogdet(shared)[1])
    else:
        weighted = table / variance[..., None]
    gram = table.transpose(0, 2, 1) @ weighted

    # The priors: the window on the bearing, the polar Jacobian on the radius, and the cavity on the knots.
    off_centre = se2.wrap(mean[:, 0] - seeds.bearing) * seeds.is_windowed
    # A sharp mode has a faint window where it stands, which keeps it proper.
    window = np.where(seeds.is_windowed, seeds.window, 1.0)
    hessian, gradient = gram[:, :-1, :-1], gram[:, :-1, -1]
    np.einsum("kii->ki", hessian)[:] += np.column_stack([window**-2, radius**-2, np.ones_like(knots)])
    gradient += np.column_stack([off_centre / window**2, -1 / radius, knots])
    step = -np.linalg.solve(hessian, gradient[..., None])[..., 0]
    gain = -0.5 * (gradient * step).sum(1)
    log_mass += np.log(radius) + seeds.is_windowed * np.log(2 / np.sqrt(2 * np.pi)) + gain
    log_mass -= 0.5 * (gram[:, -1, -1] + (off_centre / window) ** 2 + (knots**2).sum(1) + np.linalg.slogdet(hessian)[1])
    # Far from its mode a step is not to be trusted beyond a few windows, nor through the centre.
    reach = np.minimum(4 * seeds.window / (np.abs(step[:, 0]) + 1e-12), 0.5 * radius / np.maximum(-step[:, 1], 1e-12))
    share = np.minimum(reach, 1.0)
    log_mass = np.nan_to_num(log_mass - (1 - share) ** 2 * gain, nan=-np.inf)
    return Components(seeds.centre, mean + share[:, None] * step, hessian, log_mass, seeds.is_windowed, residual), gain


def _distinct(components: Components) -> Components:
    """Two sharp seeds can end in one mode, which must count once."""
    kept, position = np.ones(len(components.mean), bool), components.position
    sharp = np.flatnonzero(~components.is_windowed)
    for rank, first in enumerate(sharp):
        for second in sharp[rank + 1 :]:
            arm = (position[second] - components.centre[first]) * np.exp(-1j * components.mean[first, 0])
            apart = np.array([np.angle(arm), abs(arm) - components.mean[first, 1]])
            if (
                kept[first]
                and apart @ np.linalg.solve(components.covariance[first, :2, :2], apart) < _SAME_MODE_SIGMAS**2
            ):
                kept[second] = False
    return components if kept.all() else components.only(kept)
