"""What a Gaussian root expects of new factors, and whether it will still be Gaussian with them."""

import numpy as np

from nfisam_ros.graph.variables import Array
from nfisam_ros.inference.gaussian.least_squares import Laplace, NotGaussian
from nfisam_ros.inference.gaussian.linearisation import Linearisation, Ranges
from nfisam_ros.inference.state.root import Root

_CONFLICT_SIGMAS = 7.0
_CLOUD_SIGMAS = 3.0
"""How far a thousand particles would reach, so that both kinds of root call the same ranges unexplained."""
_MOST_BEND = 0.5
"""In range sigmas: how far a ring may curve within the uncertainty of its two ends."""
_RIVAL_BELIEF = 0.01
_WIDEST_CHOICE = 10.0
"""In range sigmas. A prediction this wide would have one mode for a good range and another for an outlier."""
HEADING_POSES = 12
WIDEST_TURN = 0.35
"""Radians of uncertainty in the turn over those poses. Beyond it, a stretch of path is curved and no Gaussian."""


def check_heading(root: Root, gaussian: Laplace) -> None:
    yaws = [root.particles.rows[pose] + 2 for pose in root.poses[-HEADING_POSES:]]
    if yaws and gaussian.variances(np.array([[yaws[0], yaws[-1]]]), np.array([[1.0, -1.0]]))[0] > WIDEST_TURN**2:
        raise NotGaussian("the heading is too uncertain")


def predict(fresh: Linearisation, prior: Laplace, estimate: Array) -> tuple[Array, Array]:
    """The metres by which each range misses all that the prior allows, and the variance predicted for each target."""
    for table in fresh.gaussians:
        values, rows, slopes, _ = table(estimate)
        if (values**2 > _CONFLICT_SIGMAS**2 * (1 + prior.variances(rows, slopes))).any():
            raise NotGaussian("a measurement contradicts the estimate")
    return _predict_ranges(fresh.ranges, prior, estimate) if fresh.ranges else (np.zeros(0), np.zeros(0))


def _predict_ranges(ranges: Ranges, prior: Laplace, estimate: Array) -> tuple[Array, Array]:
    residual, span, direction, arm = ranges.geometry(estimate)
    sideways = ranges.slopes(1j * np.exp(1j * np.angle(direction)), arm) * ranges.IS_GEOMETRIC
    both = np.vstack([ranges.slopes(direction, arm), sideways])
    along, across = prior.variances(np.vstack([ranges.rows] * 2), both).reshape(2, -1)
    variance = ranges.noise.variance[0]
    belief = ranges.beliefs(ranges.noise.weigh(residual, along).log_likelihood)[0]
    is_likely = belief > _RIVAL_BELIEF
    if (is_likely & (np.minimum(across / (2 * span), np.sqrt(across)) > _MOST_BEND * np.sqrt(variance))).any():
        raise NotGaussian("a range is not linear across the uncertainty of its ends")
    has_rival = np.add.reduceat(is_likely.astype(int), ranges.starts)[ranges.owner] > 1
    if (is_likely & has_rival & (along > variance)).any():
        raise NotGaussian("a range's candidates would move the estimate apart")
    if len(ranges.noise.variance) > 1 and (is_likely & (along > _WIDEST_CHOICE**2 * variance)).any():
        raise NotGaussian("a range that may be an outlier would move the estimate far")
    misses = np.maximum(np.abs(residual) - _CLOUD_SIGMAS * np.sqrt(along), 0.0)
    return np.minimum.reduceat(misses, ranges.starts), along
