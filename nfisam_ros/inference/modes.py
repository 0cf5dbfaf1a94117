"""The separate peaks of a cloud of samples."""

from dataclasses import dataclass

import numpy as np
from scipy.sparse import coo_matrix
from scipy.sparse.csgraph import connected_components
from scipy.spatial import cKDTree

from nfisam_ros.graph import se2
from nfisam_ros.graph.variables import Array

_NEIGHBOURS = 12
_PROBES = 300
_WIDEST_GAP = 4.0
"""In standard deviations of the whole cloud."""


@dataclass(frozen=True, eq=False)
class Mode:
    weight: float
    mean: Array
    covariance: Array
    rows: Array
    """The samples that belong to it."""


def find_modes(samples: Array) -> list[Mode]:
    """The parts of a (count, dim) cloud that empty space separates, heaviest first. A ring is one part.

    A third column is a yaw.
    """
    centred = samples - _mean(samples)
    if samples.shape[1] == 3:
        centred[:, 2] = se2.wrap(centred[:, 2])
    metres = np.sqrt(centred[:, :2].var(0).mean()) + 1e-12
    features = centred[:, :2] / metres
    if samples.shape[1] == 3:
        heading = np.column_stack([np.cos(centred[:, 2]), np.sin(centred[:, 2])])
        features = np.hstack([features, 1.5 * heading / max(centred[:, 2].std(), 0.1)])
    labels = _link_neighbours(features)
    modes = [mode_of(samples, np.flatnonzero(labels == label)) for label in np.unique(labels)]
    return sorted(modes, key=lambda mode: -mode.weight)


def mode_of(samples: Array, rows: Array) -> Mode:
    mean = _mean(samples[rows])
    apart = samples[rows] - mean
    apart[:, 2:] = se2.wrap(apart[:, 2:])
    return Mode(len(rows) / len(samples), mean, apart.T @ apart / len(rows), rows)


def _mean(samples: Array) -> Array:
    mean = samples.mean(0)
    if len(mean) == 3:
        mean[2] = se2.mean_angle(samples[:, 2])
    return np.asarray(mean)


def _link_neighbours(features: Array) -> Array:
    """Label the components of a nearest-neighbour graph, without the links that span a very wide gap."""
    probes = features[np.random.default_rng(0).permutation(len(features))[:_PROBES]]
    tree, count = cKDTree(probes), len(probes)
    distances, neighbours = tree.query(probes, list(range(1, min(_NEIGHBOURS, count) + 1)))
    starts, ends = np.nonzero(distances < _WIDEST_GAP)
    links = coo_matrix((np.ones(len(starts)), (starts, neighbours[starts, ends])), shape=(count, count))
    return np.asarray(connected_components(links, directed=False)[1][tree.query(features)[1]])
