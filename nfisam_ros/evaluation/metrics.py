"""Scores of an estimate: against the truth, against reference samples, and against the factors."""

from collections.abc import Iterable, Mapping
from itertools import compress
from typing import Any

import numpy as np
from scipy.spatial import cKDTree
from scipy.spatial.distance import cdist

from nfisam_ros.errors import InputError
from nfisam_ros.graph import se2
from nfisam_ros.graph.measurement import Factor
from nfisam_ros.graph.se2 import rigid_alignment
from nfisam_ros.graph.variables import Array
from nfisam_ros.inference.modes import find_modes

Named = Mapping[Any, Array]
"""Samples or single values by name. Three columns are a pose, two a beacon and one a scalar."""

_MMD_SAMPLES = 1000
_KERNEL_WIDTHS = (1.0, 1 / 3, 1 / 10)
_GAP_PERIODS, _GAP_SECONDS = 5, 1.0
"""A truth has a gap where its rows are further apart than both. A straight line across one is no truth."""


def named_by_dim(samples: Named, dim: int) -> list[str]:
    """The poses (3) or beacons (2), in the order given."""
    return [name for name in samples if np.shape(samples[name])[-1] == dim]


def mean_position(values: Array) -> Array:
    return np.asarray(np.atleast_2d(values)[:, :2].mean(0))


def paired_positions(estimate: Named, truth: Named) -> tuple[Array, Array]:
    """The mean and the true positions of the poses and beacons that both name."""
    names = [name for name in truth if name in estimate and np.shape(estimate[name])[-1] > 1]
    if not names:
        raise InputError("the estimate and the ground truth have no pose or beacon in common")
    return np.array([mean_position(estimate[name]) for name in names]), np.array([truth[name][:2] for name in names])


def rmse(estimate: Named, truth: Named, align: bool = True) -> float:
    """Position error of the sample means in metres, with or without the best rigid alignment."""
    ours, true = paired_positions(estimate, truth)
    if align:
        ours = se2.to_world(rigid_alignment(ours, true), ours)
    return float(np.sqrt(np.square(ours - true).sum(1).mean()))


def spatial_rmse(ours: Array, true: Array, may_tilt: bool) -> float:
    """Between (n, 3) points after the best shift and turn. Unless the frame `may_tilt`, the turn is about z."""
    ours, true = ours - ours.mean(0), true - true.mean(0)
    if may_tilt:
        left, _, right = np.linalg.svd(ours.T @ true)
        ours = ours @ (left * [1, 1, np.linalg.det(left @ right)]) @ right
    else:
        ours[:, :2] = se2.to_world(rigid_alignment(ours[:, :2], true[:, :2]), ours)
    return float(np.sqrt(np.square(ours - true).sum(1).mean()))


def has_truth(stamps: Array, times: Array) -> Array:
    """Which stamps lie within the sorted times of a truth, and in no gap of it."""
    before, after = np.searchsorted(times, stamps, "right") - 1, np.searchsorted(times, stamps)
    periods = np.diff(np.unique(times))
    longest = max(_GAP_PERIODS * np.median(periods), _GAP_SECONDS) if len(periods) else 0.0
    ends = np.concatenate([[-np.inf], times, [np.inf]])
    return np.asarray(ends[after + 1] - ends[before + 1] <= longest)


def truth_at(stamps: Mapping[Any, float], track: Array) -> dict[Any, Array]:
    """The true x and y at each stamp that a log's (time, x, y) truth spans, except in its gaps."""
    time, x, y = track[np.argsort(track[:, 0], kind="stable")].T[:3]
    spanned = dict(compress(stamps.items(), has_truth(np.array(list(stamps.values())), time)))
    at = np.array(list(spanned.values()))
    return dict(zip(spanned, np.column_stack([np.interp(at, time, x), np.interp(at, time, y)]), strict=True))


def path_error(stamps: Iterable[float], poses: Iterable[Array], track: Array, align: bool = True) -> float:
    """RMSE of a stamped path against a log's (time, x, y) truth."""
    return rmse(dict(enumerate(poses)), truth_at(dict(enumerate(stamps)), track), align)


def mmd(samples: Array, reference: Array) -> float:
    """Maximum mean discrepancy by the unbiased estimate (Gretton et al., 2012). 0 is no difference.

    The kernel is the mean of Gaussians at 1, 1/3 and 1/10 of the reference's median pairwise distance.
    """
    ours, theirs = samples[:_MMD_SAMPLES], reference[:_MMD_SAMPLES]
    if min(len(ours), len(theirs)) < 2:
        raise InputError("MMD needs at least two samples on each side")
    within_ours, within_theirs = (cdist(a, a, "sqeuclidean")[np.triu_indices(len(a), 1)] for a in (ours, theirs))
    unit = max(float(np.median(within_theirs)), 1e-24)

    def similarity(squares: Array) -> float:
        exponents = (squares / (-2 * unit)).astype(np.float32)
        return float(np.mean([np.exp(exponents / width**2).mean() for width in _KERNEL_WIDTHS]))

    square = similarity(within_ours) + similarity(within_theirs) - 2 * similarity(cdist(ours, theirs, "sqeuclidean"))
    return max(square, 0.0) ** 0.5


def marginal_mmd(samples: Named, reference: Named) -> float:
    """The mean over variables of the MMD of their positions."""
    return float(np.mean([mmd(samples[name][:, :2], reference[name][:, :2]) for name in _placed(samples, reference)]))


def joint_mmd(samples: Named, reference: Named) -> float:
    """The MMD of all positions together, which also sees their correlations."""
    names = _placed(samples, reference)
    return mmd(*(np.hstack([side[name][:, :2] for name in names]) for side in (samples, reference)))


def energy(factors: Iterable[Factor], samples: Named) -> float:
    """The median negative log-likelihood of joint samples, in nats, over the factors whose variables they hold."""
    values = {name: np.atleast_2d(value).astype(float, copy=False) for name, value in samples.items()}
    held = [factor for factor in factors if all(variable in values for variable in factor.variables)]
    if any(values[variable].shape[1] != variable.dim for factor in held for variable in factor.variables):
        raise InputError("the samples are not this graph's: a pose of one is a beacon of the other")
    return -float(np.median(sum(factor.log_density(values) for factor in held)))


def energy_gap(factors: list[Factor], samples: Named, reference: Named) -> float:
    """The difference in energy a dimension. Blurred clouds lie above the reference, and collapsed ones below."""
    names = _shared(samples, reference)
    ours, theirs = (energy(factors, {name: side[name] for name in names}) for side in (samples, reference))
    return abs(ours - theirs) / sum(reference[name].shape[1] for name in names)


def credible_level(samples: Array, value: Array) -> float:
    """The mass of the smallest highest-density region of a cloud that holds the value. A third column is a yaw.

    Density is ranked by the distance to the k-th nearest sample, so the region may be a ring or have several
    parts. The level of a draw from the cloud's own distribution is uniform on 0 to 1.
    """
    points = np.vstack([samples, value])
    if points.shape[1] == 3:
        points[:, 2] = se2.wrap(points[:, 2] - se2.mean_angle(samples[:, 2]))
    # Within the modes: the whole cloud's covariance would hide errors along the line between two of them.
    variances, axes = np.linalg.eigh(np.sum([mode.weight * mode.covariance for mode in find_modes(samples)], axis=0))
    white = (points - points[0]) @ axes / np.sqrt(np.maximum(variances, 1e-24))
    sparseness = cKDTree(white).query(white, [int(np.sqrt(len(samples))) // 2 + 2])[0][:, 0]
    return float((sparseness[:-1] < sparseness[-1]).mean())


def _placed(samples: Named, reference: Named) -> list[Any]:
    """The poses and beacons that both have. Scalars have units of their own, and would dilute a distance."""
    return _shared(samples, {name: values for name, values in reference.items() if values.shape[1] > 1})


def _shared(samples: Named, reference: Named) -> list[Any]:
    if names := [name for name in reference if name in samples]:
        return names
    raise InputError("the samples and the reference have no variable in common")
