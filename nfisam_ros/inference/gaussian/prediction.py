"""What a Gaussian root expects of new factors, and whether it will still be Gaussian with them."""

from typing import NamedTuple

import numpy as np

from nfisam_ros.graph.model import owners
from nfisam_ros.graph.roles import Motion, odometry_ends
from nfisam_ros.graph.variables import Array, Pose
from nfisam_ros.inference.gaussian.least_squares import Laplace
from nfisam_ros.inference.kernels import quadratic_kernels
from nfisam_ros.inference.state.root import Root
from nfisam_ros.inference.tables import Rows, Table

CURVED = "a range is curved across the uncertainty of its ends"
RIVALS = "a range's candidates would move the estimate apart"
OUTLIER = "a range that may be an outlier would move the estimate far"

_CLOUD_SIGMAS = 3.0
"""How far a thousand particles would reach, so that both kinds of root call the same ranges unexplained."""
_MOST_BEND = 2.5
"""How far a ring may curve across the uncertainty of its ends, in range sigmas. A beacon may settle at two."""
_SECOND_CUT_SIGMAS = 4.0
"""A ring can cut a thin uncertainty in two places. The second must lie at least this far out."""
_RIVAL_BELIEF = 0.01
_WIDEST_CHOICE = 10.0
"""In range sigmas. A prediction this wide would have one mode for a good range and another for an outlier."""
_OUTVOTING_MEASUREMENTS = 4
"""So many ranges to one beacon outvote an outlier among them."""
_HEADING_POSES = 12
WIDEST_TURN = 0.35
"""Radians of uncertainty in the turn over those poses. Beyond it, a stretch of path is curved and no Gaussian."""


def recent_stretches(root: Root) -> list[tuple[Pose, Pose]]:
    """For each robot whose turn may be too uncertain, the pose some way back along its odometry, and its newest."""
    links = {ends[1]: (ends[0], factor) for factor in root.factors if (ends := odometry_ends(factor))}
    stretches = []
    for newest in sorted(links.keys() - {first for first, _ in links.values()}):
        first, variance = newest, 0.0
        for _ in range(_HEADING_POSES):
            if first in links:
                first, link = links[first]
                variance += link.covariance[2, 2] if isinstance(link, Motion) and link.is_rigid else np.inf
        if variance > WIDEST_TURN**2:
            stretches.append((first, newest))
    return stretches


def has_open_heading(stretches: list[tuple[Pose, Pose]], rows: Rows, gaussian: Laplace, widest: float) -> bool:
    yaws = np.array([[rows[pose] + 2 for pose in stretch] for stretch in stretches])
    return bool(stretches and (gaussian.covariances(yaws) @ [1, -1] @ [1, -1]).max() > widest**2)


class Prediction(NamedTuple):
    """Of the measurements of one table. Residuals are in standard deviations of their usual noise."""

    misses: Array
    """For each measurement, by how much it misses all that the prior allows."""
    widenings: Array
    """For each measurement, the further variance of noise that would answer its objection."""
    objections: list[str]
    """For each measurement, why it would leave the root other than Gaussian. Empty if it would not."""
    variances: Array
    """Of each whitened residual."""


def predict(table: Table, prior: Laplace, estimate: Array) -> Prediction:
    model, numbers, covariances = table.model, table.numbers, prior.covariances(table.rows)
    whitening, (starts, owner), (_, precisions, _) = model.whitening(numbers), owners(numbers), model.noise(numbers)
    standardising = whitening * np.sqrt(precisions[0])[:, None, None]
    standard = standardising @ table.at(estimate)
    along = (standard[..., 1:] @ covariances * standard[..., 1:]).sum(2)
    bends, widest = np.abs(standardising @ _bends(table, covariances, estimate)).min(2), along.max(1)
    causes = {CURVED: (bends**2 > _MOST_BEND**2 + along / _SECOND_CUT_SIGMAS**2).any(1)}
    variances = widest / precisions[0]
    if len(precisions) > 1 or len(starts) < len(owner):
        is_likely = table.reweighed(estimate, variances, np.zeros(1))[1][:, 0] > _RIVAL_BELIEF
        rivals = np.add.reduceat(is_likely.astype(int), starts)[owner] - 1
        targets = table.rows[:, min(model.dims[0], model.width - 1)]
        is_outvoted = np.bincount(targets, is_likely)[targets] >= _OUTVOTING_MEASUREMENTS
        causes[RIVALS] = (rivals > 0) & (widest > 1)
        causes[OUTLIER] = (widest > _WIDEST_CHOICE**2) & ~is_outvoted & (len(precisions) > 1)
        causes = {cause: applies & is_likely for cause, applies in causes.items()}
    objections = [""] * len(starts)
    for cause, applies in causes.items():
        for index in owner[applies].tolist():
            objections[index] = cause
    misses = np.maximum(np.abs(standard[..., 0]) - _CLOUD_SIGMAS * np.sqrt(along), 0.0).max(1)
    # A curve is the square of a normal, whose mean square is three times its squared mean. A choice among candidates
    # or noises no longer moves the estimate apart once the noise is as wide as the prediction.
    widenings = 3 * bends.max(1) ** 2 + widest * (causes.get(RIVALS, False) | causes.get(OUTLIER, False))
    return Prediction(
        np.minimum.reduceat(misses, starts), np.maximum.reduceat(widenings, starts), objections, variances
    )


def _bends(table: Table, covariances: Array, estimate: Array) -> Array:
    """What the spread of its places adds to each residual's mean, by sigma points, shape (residuals, dim, 2).

    A swing of the whole map moves the places across each other in the world, but not as the first variable sees them.
    So they are spread both ways.
    """
    count, width = table.rows.shape
    points = np.empty((count, width, 1 + 4 * width))
    quadratic_kernels.sigma_points(estimate[table.rows], covariances, table.model.axes, points)
    rows = np.arange(count * width).reshape(count, width)
    values = table.model.evaluate(points.reshape(count * width, -1), rows, table.numbers)[..., 0].swapaxes(1, 2)
    return np.asarray((values[..., 1:] - values[..., :1]).reshape(count, -1, 2, 2 * width).sum(3) / 2)
