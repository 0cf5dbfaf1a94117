"""The coordinates and the mass matrix in which Hamiltonian Monte Carlo moves the root."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy.linalg import lapack

from nfisam_ros.graph.measurement import Factor
from nfisam_ros.graph.roles import Motion, odometry_ends
from nfisam_ros.graph.variables import Array, Beacon, Pose, Variable
from nfisam_ros.inference.kernels.rows import FIRST_ROW
from nfisam_ros.inference.state.beacons import held_by_prior, settled_in_messages
from nfisam_ros.inference.state.chart import FRAME, WORLD, Chart, Parent
from nfisam_ros.inference.state.messages import Message
from nfisam_ros.inference.state.root import Root, ranges_by_beacon

_MASS_FLOOR = 0.05
"""A coordinate's mass is at least this over its variance, so that it does not fly off where the density is flat."""
_RIDGE = 1e-5
"""Raising the diagonal by this share keeps a matrix that was summed in single precision positive definite."""
_LEAST_VARIANCE = 1e-20
"""This keeps a coordinate in which all particles agree from being divided by."""


def moving_chart(root: Root) -> tuple[Chart, list[Motion]]:
    """Return the chart to move in, and the Gaussian odometry that it follows forwards.

    Poses hang from each other along the odometry, and unsettled beacons from the middle of their observers.
    """
    held, settled, heard = held_by_prior(root), settled_in_messages(root), ranges_by_beacon(root.factors)
    messages = [factor for factor in root.factors if isinstance(factor, Message)]
    poses, base = root.poses, max(messages, key=lambda message: len(message.variables)).chart.base if messages else ()
    if not messages and poses and poses[0] not in held and sum(isinstance(v, Beacon) for v in held) < 2:
        base = (poses[0],)
    frame = FRAME if base else WORLD
    links: dict[Pose, tuple[Pose, Factor]] = {}
    for factor in root.factors:
        if ends := odometry_ends(factor):
            older, newer = sorted(ends, key=root.serials.__getitem__)
            links.setdefault(newer, (older, factor))

    parents: dict[Variable, Parent] = {}
    followed = []
    for pose in poses:
        if pose in base:
            continue
        if pose in links and pose not in root.adrift:
            older, link = links[pose]
            parents[pose] = FRAME if older in base else older
            if isinstance(link, Motion) and link.is_rigid and link.second == pose:
                followed.append(link)
        else:
            parents[pose] = WORLD if pose in held else frame
    for variable in root.particles:
        if variable not in parents and variable not in base:
            observers = [factor.observer for factor in heard[variable] if isinstance(factor.observer, Pose)]
            if variable in held:
                parents[variable] = WORLD
            elif observers and variable not in settled and observers[len(observers) // 2] not in base:
                parents[variable] = observers[len(observers) // 2]
            else:
                parents[variable] = frame
    return Chart.around(root.particles, base, parents, root.pivot), followed


class Curvature:
    """The mean Hessian over some particles, which is the covariance of their gradients.

    Odometry's share is known exactly, and taking it out leaves a part of low rank that few particles can estimate.
    """

    def __init__(self, chart: Chart, followed: Sequence[Motion], local: Array, gradient: Array) -> None:
        moving, count = local[FIRST_ROW:], local.shape[1]
        centred = (moving - moving.mean(1, keepdims=True)).astype(np.float32)
        rest = np.where(np.isfinite(gradient), gradient, np.float32(0))
        rows = np.array([chart.rows[link.second] - FIRST_ROW for link in followed], int)[:, None] + np.arange(3)
        blocks = np.array([link.precision_in_first for link in followed], np.float32).reshape(-1, 3, 3)
        rest[rows] += blocks @ centred[rows]
        rest -= rest.mean(1, keepdims=True)
        self.hessian = (rest @ rest.T).astype(float) / count
        self.hessian[rows[:, :, None], rows[:, None, :]] += blocks
        self.variances = np.einsum("in,in->i", centred, centred) / count


@dataclass(frozen=True, eq=False)
class Metric:
    """A mass matrix, as its lower Cholesky factor and its inverse. Both are (dim, dim) in single precision."""

    mass_root: Array
    inverse_mass: Array

    @classmethod
    def of(cls, shards: Sequence[Curvature]) -> "Metric":
        hessians, variances = zip(*((shard.hessian, shard.variances) for shard in shards), strict=True)
        return cls.of_mass(np.mean(hessians, axis=0), np.mean(variances, axis=0))

    @classmethod
    def of_mass(cls, mass: Array, variances: Array) -> "Metric":
        """Overwrites the mass. `variances` are those of the particles, shape (dim,)."""
        floor = _MASS_FLOOR / (variances + _LEAST_VARIANCE)
        mass[np.diag_indices_from(mass)] = mass.diagonal() * (1 + _RIDGE) + floor
        scale = mass.diagonal() ** -0.5
        lower = np.linalg.cholesky(mass * scale * scale[:, None])
        inverse_lower = (lapack.dtrtri(lower, lower=True)[0] * scale).astype(np.float32)
        return cls((lower / scale[:, None]).astype(np.float32), inverse_lower.T @ inverse_lower)
