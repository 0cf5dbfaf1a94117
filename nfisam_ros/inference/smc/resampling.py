"""The effective sample size of weighted particles, and resampling them."""

from dataclasses import replace

import numpy as np
from numpy.random import Generator

from nfisam_ros.graph.variables import Array
from nfisam_ros.inference.state.beacons import settled_in_messages
from nfisam_ros.inference.state.pose_mixture import mixtures_in
from nfisam_ros.inference.state.root import Root

MULTIMODAL_THRESHOLD = 0.4
"""The share of the effective sample size below which the root is resampled, while modes are at stake."""
_UNIMODAL_THRESHOLD = 0.15
"""The same for a single mode, which one move restores."""
_SPARE_SHARE = 0.2
"""With this much above the threshold, resampling without a move is good enough to publish."""
_ROUNDING_MARGIN = 1e-12
"""This keeps the last point of the resampling grid below the sum of the weights."""


def effective_share(log_weights: Array) -> float:
    """Return Kish's effective sample size of (count,) log-weights, as a share of the count."""
    weights = np.exp(log_weights - log_weights.max())
    return float(weights.sum() ** 2 / (weights @ weights) / len(weights))


def effective_size(log_weights: Array) -> float:
    return effective_share(log_weights) * len(log_weights)


def resampling_threshold(root: Root) -> float:
    """Return the effective share below which this root must be resampled and moved."""
    settled = settled_in_messages(root)
    is_unimodal = settled and len(settled) >= len(root.beacons) and not (root.adrift or mixtures_in(root.factors))
    return _UNIMODAL_THRESHOLD if is_unimodal else MULTIMODAL_THRESHOLD


def has_spare_samples(root: Root) -> bool:
    """Tell whether the weights are even enough to publish the root without a move."""
    return effective_share(root.log_weights) > resampling_threshold(root) + _SPARE_SHARE


def resample(root: Root, rng: Generator, count: int = 0) -> Root:
    """Return the same posterior with equal weights, by systematic resampling (Kitagawa, 1996).

    By default it has as many particles as before.
    """
    count = count or root.particles.count
    if count == root.particles.count and not root.log_weights.any():
        return root
    cumulative = np.cumsum(np.exp(root.log_weights - root.log_weights.max()))
    grid = (rng.random() + np.arange(count)) * (cumulative[-1] / count) * (1 - _ROUNDING_MARGIN)
    return replace(root, particles=root.particles.pick(np.searchsorted(cumulative, grid)), log_weights=np.zeros(count))
