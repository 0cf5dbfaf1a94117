"""The joint density of a tree, in which the former places of restarted beacons are integrated out."""

from collections.abc import Sequence

import numpy as np

from nfisam_ros.graph.measurement import LOG_SQRT_TWO_PI
from nfisam_ros.graph.tree import Clique
from nfisam_ros.graph.variables import Array, Samples, Variable
from nfisam_ros.inference.gaussian.expanding import stencil_of

_NEWTON_STEPS = 4
"""The flows are affine in their charts, which are nearly linear over a settled beacon's width."""
_UNIT = 0.03
"""Metres. The finite differences are a small share of this."""
_LEAST_CURVATURE = 1e-6


def joint_log_density(cliques: Sequence[Clique], values: Samples) -> Array:
    """Parents come first. The frontals that have no values are integrated out by Laplace's method."""
    # The conditional of a leaf integrates to one, whatever its shape.
    cliques = [each for each in cliques if each.children or not values.keys().isdisjoint(each.frontals)]
    count, hidden = len(next(iter(values.values()))), dict[Variable, Array]()
    for clique in cliques:
        if absent := [variable for variable in clique.frontals if variable not in values]:
            centre = clique.sample({**values, **hidden}, count, None)
            hidden |= {variable: centre[variable] for variable in absent}
    touching = [each for each in cliques if not hidden.keys().isdisjoint((*each.frontals, *each.separator))]
    total = _summed([each for each in cliques if each not in touching], values)
    return total + _integrated(touching, values, hidden) if hidden else total


def _summed(cliques: Sequence[Clique], values: Samples) -> Array:
    return np.asarray(sum(part.log_density(values) for clique in cliques for part in clique.conditionals))


def _integrated(cliques: Sequence[Clique], values: Samples, start: Samples) -> Array:
    point, edges = np.hstack(list(start.values())), np.cumsum([variable.dim for variable in start])[:-1]
    stencil, weights = stencil_of(size := point.shape[1])

    def log_density(hidden: Array) -> Array:
        return _summed(cliques, {**values, **dict(zip(start, np.split(hidden, edges, 1), strict=True))})

    for _ in range(_NEWTON_STEPS):
        near = np.column_stack([log_density(point + _UNIT * offset) for offset in stencil])
        derivatives = (near - near[:, :1]) @ weights
        curvatures, axes = np.linalg.eigh(-derivatives[:, size:].reshape(-1, size, size))
        curvatures = np.maximum(np.abs(curvatures), _LEAST_CURVATURE)
        along = np.einsum("ni,nij->nj", derivatives[:, :size], axes) / curvatures
        point = point + _UNIT * np.einsum("nij,nj->ni", axes, along)
    return np.asarray(log_density(point) + (LOG_SQRT_TWO_PI - np.log(curvatures / _UNIT**2) / 2).sum(1))
