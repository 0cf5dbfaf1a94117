"""Finding the slope and the curvature of a factor that has only a density, and whether they describe it."""

from collections import defaultdict
from collections.abc import Sequence
from functools import cache
from itertools import compress

import numpy as np

from nfisam_ros.graph.measurement import Factor
from nfisam_ros.graph.variables import Array, Pose
from nfisam_ros.inference.gaussian.least_squares import NotGaussian
from nfisam_ros.inference.state.expansion import Expansion, Shape, dims_of, expansion_tables, rows_of, shape_of
from nfisam_ros.inference.state.particles import Particles

CLOUD_SIZE = 64
"""So many samples reach out to about three standard deviations."""
_STEP = 0.03
"""Of the finite differences, in standard deviations of the cloud."""
_LEAST_SIGMA = 1e-4
"""Metres or radians. A coordinate in which the cloud is flat still gets a slope."""
_FAIR_NATS, _FAIR_SHARE = 1.0, 0.5
"""A quadratic is fair if at each sample it is off by less than so many nats, plus this share of what it charges there.
Then the density has no other mode, no heavy tail and no bent ridge within the cloud."""
_RETRIES = 2
_STALE_SIGMAS = 1.0
_SAME_NATS = 1e-6


def expand(factors: Sequence[Factor], estimate: Particles, cloud: Particles) -> dict[Factor, Expansion]:
    """About the estimate. Raises `NotGaussian` if one is far from quadratic across the samples in the cloud."""
    return _of_all(factors, expand_fair(factors, estimate, cloud))


def expand_fair(factors: Sequence[Factor], estimate: Particles, cloud: Particles) -> dict[Factor, Expansion]:
    """The same without those."""
    by_dims, expansions = defaultdict(list), dict[Factor, Expansion]()
    for factor in factors:
        by_dims[shape_of(dims_of(factor), False)].append(factor)
    for plain, alike in by_dims.items():
        world, samples = estimate.array[rows_of(alike, estimate.rows), 0], cloud.array[rows_of(alike, cloud.rows)]
        are_relative = _are_relative(alike, plain, np.concatenate([world[:, None], samples.swapaxes(1, 2)[:, :1]], 1))
        for is_relative in sorted(set(are_relative.tolist())):
            shape, chosen = shape_of(plain.dims, is_relative), np.flatnonzero(are_relative == is_relative)
            centres = shape.local(world[chosen])
            apart = shape.apart(shape.local(samples[chosen].swapaxes(1, 2)), centres[:, None])
            moments = apart.swapaxes(1, 2) @ apart / apart.shape[1] + _LEAST_SIGMA**2 * np.eye(apart.shape[2])
            spreads = np.linalg.cholesky(moments)
            white = apart @ np.linalg.inv(spreads).swapaxes(1, 2)
            own = [alike[index] for index in chosen.tolist()]
            expansions |= _expanded(own, shape, centres, spreads, white)
    return expansions


def refreshed(factors: Sequence[Factor], estimate: Particles) -> dict[Factor, Expansion]:
    """New expansions for those of the factors whose centre the estimate has left."""
    fresh: dict[Factor, Expansion] = {}
    for table in expansion_tables((factor for factor in factors if isinstance(factor, Expansion)), estimate.rows):
        shape, spreads = table.shape, np.array([each.spread for each in table.expansions])
        centres = shape.local(estimate.array[table.rows, 0])
        white = np.linalg.solve(spreads, shape.apart(centres, table.centres)[..., None])[..., 0]
        if len(stale := np.flatnonzero(np.linalg.norm(white, axis=1) > _STALE_SIGMAS)):
            old = [table.expansions[index] for index in stale.tolist()]
            own = [each.factor for each in old]
            new = _of_all(own, _expanded(own, shape, centres[stale], spreads[stale], white[stale, None] * 0))
            fresh |= {each: new[each.factor] for each in old}
    return fresh


def _are_relative(factors: Sequence[Factor], shape: Shape, points: Array) -> Array:
    """Whether each is the same at its points, (factors, points, columns), as with its first pose at the origin."""
    if Pose.dim not in shape.dims or len(shape.dims) < 2:
        return np.zeros(len(factors), bool)
    moved = shape_of(shape.dims, True).local(points)
    # The points may lie at the origin already, so they are tried far from it too.
    shifted = moved.copy()
    shifted[..., shape.places] += 100.0
    here, *others = np.split(_costs(factors, shape, np.concatenate([points, moved, shifted], 1)), 3, 1)
    return np.asarray((np.abs(np.subtract(others, here)) < _SAME_NATS * (1 + np.abs(here))).all((0, 2)))


def _expanded(
    factors: Sequence[Factor], shape: Shape, centres: Array, spreads: Array, white: Array, retries: int = _RETRIES
) -> dict[Factor, Expansion]:
    """Of those that are fair. `white` has each one's samples, in units of its spread."""
    stencil, weights = stencil_of(size := spreads.shape[1])
    offsets = np.concatenate([np.broadcast_to(stencil, (len(factors), *stencil.shape)), white], 1)
    points = centres[:, None].repeat(offsets.shape[1], 1)
    points[..., shape.free] += offsets @ spreads.swapaxes(1, 2)
    costs = _costs(factors, shape, points)
    costs -= costs[:, :1]
    is_fair = np.isfinite(costs.sum(1))
    costs[~is_fair] = 0.0
    derivatives = costs[:, : len(stencil)] @ weights
    # Least squares needs a cost that curves upwards, and a flat one is the wider guess.
    curvatures, axes = np.linalg.eigh(derivatives[:, size:].reshape(-1, size, size))
    gradients, hessians = derivatives[:, None, :size], axes * np.maximum(curvatures, 0.0)[:, None] @ axes.swapaxes(1, 2)
    charged = ((gradients + white @ hessians / 2) * white).sum(2)
    allowed = _FAIR_NATS + _FAIR_SHARE * (charged - charged.min(1, keepdims=True))
    # The level is set where the quadratic charges least, which is where the posterior will be.
    errors = costs[:, len(stencil) :] - charged
    errors -= np.take_along_axis(errors, charged.argmin(1)[:, None], 1)
    is_fair &= (np.abs(errors) <= allowed).all(1)
    whitening = np.linalg.inv(spreads)
    arrays = centres, spreads, (gradients @ whitening)[:, 0], whitening.swapaxes(1, 2) @ hessians @ whitening
    rows = compress(zip(factors, *arrays, strict=True), is_fair)
    fair: dict[Factor, Expansion] = {factor: Expansion(factor, shape.is_relative, *own) for factor, *own in rows}
    if is_fair.all() or not retries:
        return fair
    # A narrow factor's curvature is misleading some sigmas off its ridge, so the centre takes a Newton step there.
    steps, centres = -gradients @ np.linalg.inv(hessians + np.eye(size)), centres.copy()
    centres[:, shape.free] += (steps @ spreads.swapaxes(1, 2))[:, 0]
    centres, spreads, white = (each[~is_fair] for each in (centres, spreads, white - steps))
    return fair | _expanded(list(compress(factors, ~is_fair)), shape, centres, spreads, white, retries - 1)


def _costs(factors: Sequence[Factor], shape: Shape, points: Array) -> Array:
    points = points.copy()
    points[..., shape.yaws] = (points[..., shape.yaws] + np.pi) % (2 * np.pi) - np.pi
    blocks = zip(*np.split(points, shape.starts[1:], 2), strict=True)
    return -np.array(
        [f.log_density(dict(zip(f.variables, own, strict=True))) for f, own in zip(factors, blocks, strict=True)], float
    )


def _of_all(factors: Sequence[Factor], expansions: dict[Factor, Expansion]) -> dict[Factor, Expansion]:
    for factor in factors:
        if factor not in expansions:
            raise NotGaussian(f"a {type(factor).__name__} is far from quadratic across the estimate")
    return expansions


@cache
def stencil_of(size: int) -> tuple[Array, Array]:
    """Points about zero, and the weights that turn a function's values there into its gradient and its Hessian."""
    steps = [np.eye(size)[i] + np.eye(size)[j] * (i != j) for i, j in zip(*np.triu_indices(size), strict=True)]
    points = _STEP * np.array([np.zeros(size), *steps, *np.negative(steps)])
    squares = (points[:, :, None] * points[:, None] / 2).reshape(len(points), -1)
    return points, np.linalg.pinv(np.hstack([points, squares])).T
