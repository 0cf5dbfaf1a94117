"""Whitening, and how far whitened samples are from normal."""

import numpy as np
from scipy.linalg import solve_triangular

from nfisam_ros.graph.variables import Array

NORMAL_ENOUGH = 0.04
"""In nats: a skewness of 0.7 or an excess kurtosis of 1.4. Two equal, separate modes score 0.08."""


def whiten(samples: Array) -> tuple[Array, Array, Array]:
    """Mean, lower Cholesky factor of the covariance, and the whitened samples, of (dim, count) samples."""
    mean = samples.mean(1)
    centred = samples - mean[:, None]
    spread = centred.std(1) + 1e-14
    centred /= spread[:, None]
    lower = np.linalg.cholesky(centred @ centred.T / centred.shape[1] + 1e-12 * np.eye(len(mean)))
    inverse = solve_triangular(lower, np.eye(len(mean)), lower=True, check_finite=False)
    return mean, spread[:, None] * lower, inverse @ centred


def negentropy(standardized: Array) -> Array:
    """Of each row, from its skewness and kurtosis (Jones and Sibson, 1987). Zero for a normal."""
    squares = standardized * standardized
    skewness, kurtosis = (squares * standardized).mean(1), (squares * squares).mean(1) - 3
    return np.asarray(skewness**2 / 12 + kurtosis**2 / 48)
