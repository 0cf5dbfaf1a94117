"""Fitting a pose's mixture to particles, by expectation maximisation."""

import numpy as np
from numpy.random import Generator

from nfisam_ros.graph.variables import Array
from nfisam_ros.inference.state.chart import Chart
from nfisam_ros.inference.state.pose_mixture import (
    FEATURES,
    FIRST,
    HEADING,
    ONE,
    POSITION,
    SECOND,
    PoseMixture,
    features_of,
    statistics_of,
)

_USUAL_COMPONENTS = 16
"""Schwarz's criterion would often take fewer, but their tails are too wide, and later ranges pull paths there."""
_SAMPLES_PER_COMPONENT = 50
"""With few particles there are fewer components, so that each has some four samples a parameter."""
_PARAMETERS_PER_COMPONENT = 12
"""It has a weight, two for its heading, and a mean, a gain and a covariance for its position."""
_MOST_ITERATIONS = 40
_CONVERGED_NATS = 1e-3
"""The fit stops at this gain a sample, which is a tenth of its sampling error."""
_PRIOR_SAMPLES = 1.0
"""Each component is smoothed as by this many average samples, so that none collapses onto a few."""
_GAIN_RIDGE = 0.1
"""This scatter of the heading's cosine and sine is added, since a narrow heading leaves them collinear."""


def fit_pose_mixture(chart: Chart, samples: Array, rng: Generator) -> PoseMixture:
    """Fit (count, 3) samples in the chart's frame, with twice the components if Schwarz's criterion (1978) asks."""
    origin = samples[:, :2].mean(0)
    features = features_of(samples.T, origin)
    statistics = statistics_of(features)
    fits: list[tuple[float, PoseMixture]] = []
    usual = min(_USUAL_COMPONENTS, len(samples) // _SAMPLES_PER_COMPONENT)
    for components in (usual, 2 * usual):
        shares, previous = _first_partition(features, components, rng), -np.inf
        for _ in range(_MOST_ITERATIONS):
            mixture = _maximised(chart, origin, shares @ statistics.T)
            log_density, shares = mixture.responsibilities(statistics)
            if log_density.mean() < previous + _CONVERGED_NATS:
                break
            previous = log_density.mean()
        score = log_density.sum() - 0.5 * _PARAMETERS_PER_COMPONENT * len(mixture.weights) * np.log(len(samples))
        fits.append((score, mixture))
    return max(fits, key=lambda fit: fit[0])[1]


def _first_partition(features: Array, components: int, rng: Generator) -> Array:
    """Seed as k-means++ does (Arthur and Vassilvitskii, 2007), which favours distant modes however light."""
    points = np.vstack([features[POSITION] / features[POSITION].std(), features[HEADING]])
    squares = [np.square(points - points[:, :1]).sum(0)]
    nearest = squares[0]
    for _ in range(components - 1):
        seed = np.searchsorted(np.cumsum(nearest), rng.random() * nearest.sum())
        squares.append(np.square(points - points[:, seed, None]).sum(0))
        nearest = np.minimum(nearest, squares[-1])
    return np.asarray(np.array(squares) == nearest, float)


def _maximised(chart: Chart, origin: Array, sums: Array) -> PoseMixture:
    """Return the likeliest mixture for each component's sums of the statistics, shape (components, 15)."""
    moments = np.empty((len(sums), FEATURES, FEATURES))
    moments[:, FIRST, SECOND] = moments[:, SECOND, FIRST] = sums
    counts = moments[:, ONE, ONE]
    average = moments[:, ONE] / counts[:, None]
    scatter = moments - moments[:, ONE, :, None] * average[:, None]
    cross = scatter[:, HEADING, POSITION]
    gains = np.linalg.solve(scatter[:, HEADING, HEADING] + _GAIN_RIDGE * np.eye(2), cross).transpose(0, 2, 1)
    means = average[:, POSITION] - (gains @ average[:, HEADING, None])[:, :, 0]
    unexplained = scatter[:, POSITION, POSITION] - gains @ cross
    smoothed = counts + _PRIOR_SAMPLES
    covariances = (unexplained + _PRIOR_SAMPLES * unexplained.sum(0) / counts.sum()) / smoothed[:, None, None]
    resultant = moments[:, ONE, HEADING] / smoothed[:, None]
    square = np.square(resultant).sum(1, keepdims=True)
    headings = resultant * (2 - square) / (1 - square)  # This is the estimate of Banerjee et al. (2005).
    return PoseMixture(chart, origin, counts / counts.sum(), headings, means, gains, covariances)
