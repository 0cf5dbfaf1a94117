"""Hamiltonian Monte Carlo on all of the root at once, with a metric taken from the particles."""

from collections.abc import Callable

import numpy as np
from numpy.random import Generator
from scipy.linalg import lapack

from nfisam_ros.graph.factors import Factor, RelativePose, odometry_ends
from nfisam_ros.graph.variables import Array, Beacon, Pose, Variable
from nfisam_ros.inference.chart import FRAME, WORLD, Chart, Parent
from nfisam_ros.inference.messages import Message
from nfisam_ros.inference.particles import FIRST_ROW
from nfisam_ros.inference.root import Root, ranges_by_beacon
from nfisam_ros.inference.shapes import committed_beacons, pinned_variables

Target = Callable[[Array, Array], Array]
"""World particles to their log-density; the gradient is added to the second argument."""

_TRAVEL = 1.35
"""Nearly a quarter period, after which a Gaussian has forgotten where it started."""
_MOST_STEPS = 10
_WANTED_ACCEPTANCE = 0.75


def moving_chart(root: Root) -> tuple[Chart, list[RelativePose]]:
    """Poses hang from each other along the odometry, and open beacons from the middle of their observers.

    Also returns the Gaussian odometry that the chart follows forwards.
    """
    pinned, committed, heard = pinned_variables(root), committed_beacons(root), ranges_by_beacon(root.factors)
    messages = [factor for factor in root.factors if isinstance(factor, Message)]
    poses, base = root.poses, max(messages, key=lambda message: len(message.variables)).chart.base if messages else ()
    if not messages and poses and poses[0] not in pinned and sum(isinstance(v, Beacon) for v in pinned) < 2:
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
            if type(link) is RelativePose and link.second == pose:
                followed.append(link)
        else:
            parents[pose] = WORLD if pose in pinned else frame
    for variable in root.particles:
        if variable not in parents and variable not in base:
            observers = [factor.observer for factor in heard[variable] if isinstance(factor.observer, Pose)]
            if variable in pinned:
                parents[variable] = WORLD
            elif observers and variable not in committed and observers[len(observers) // 2] not in base:
                parents[variable] = observers[len(observers) // 2]
            else:
                parents[variable] = frame
    return Chart.around(root.particles, base, parents, root.pivot), followed


class Hamiltonian:
    """One metric, used for any number of moves."""

    def __init__(self, root: Root, target: Target, rng: Generator) -> None:
        self.root, self.target, self.rng = root, target, rng
        self.chart, followed = moving_chart(root)
        self.refresh()
        self.scale, self.mass_root, self.inverse_mass = self._metric(followed)

    def refresh(self) -> None:
        """Read the root's particles anew."""
        self.local = self.chart.to_local(self.root.particles.array)
        self.log_density, self.gradient = self._evaluate(self.local)

    def move(self) -> Array:
        """One trajectory for each particle. Returns which were accepted."""
        dim, count = self.gradient.shape
        steps = min(int(np.ceil(_TRAVEL / self.root.step_size)), _MOST_STEPS)
        # Some short steps let particles move where the curvature is above the average.
        jitter = np.where(self.rng.random(count) < 0.1, 0.3, 1.0) * self.rng.uniform(0.75, 1.25, count)
        kick = (self.scale * (jitter * min(self.root.step_size, _TRAVEL / steps))).astype(np.float32)
        noise = self.rng.standard_normal((dim, count), np.float32)
        momentum = self.mass_root @ noise
        local = self.local.copy()
        momentum += np.float32(0.5) * kick * self.gradient
        for step in range(steps):
            velocity = self.inverse_mass @ momentum
            velocity *= kick
            local[FIRST_ROW:] += velocity
            log_density, gradient = self._evaluate(local)
            momentum += kick * gradient if step < steps - 1 else np.float32(0.5) * kick * gradient
        kinetic = np.einsum("in,in->n", momentum, self.inverse_mass @ momentum) - np.einsum("in,in->n", noise, noise)
        accepted = log_density - self.log_density - 0.5 * kinetic > -self.rng.standard_exponential(count)
        if self.chart.baseline_row is not None:
            accepted &= local[self.chart.baseline_row] > 0
        rejected = np.flatnonzero(~accepted)
        local[:, rejected], gradient[:, rejected] = self.local[:, rejected], self.gradient[:, rejected]
        self.local, self.gradient = local, gradient
        self.log_density = np.where(accepted, log_density, self.log_density)
        adapted = self.root.step_size * np.exp(accepted.mean() - _WANTED_ACCEPTANCE)
        self.root.step_size = float(np.clip(adapted, 0.01, 0.8))
        return np.asarray(accepted)

    def recentre(self) -> None:
        """Cancel the Monte Carlo error of the mean: the exact mean of the gradient is zero.

        The shift is skipped if it is larger than that error can be, as when the posterior is not Gaussian.
        """
        moving = self.local[FIRST_ROW:]
        dim, count = moving.shape
        centred, slope = moving - moving.mean(1, keepdims=True), self.gradient.mean(1, dtype=float)
        shift = centred @ (slope @ centred) / count
        if shift @ slope < 4 * dim / count:
            moving += shift[:, None]

    def store(self) -> None:
        self.root.particles = self.root.particles.holding(self.chart.to_world(self.local))

    def _evaluate(self, local: Array) -> tuple[Array, Array]:
        world = self.chart.to_world(local)
        gradient = np.zeros_like(world)
        log_density = self.target(world, gradient) + self.chart.log_volume(local)
        in_chart = self.chart.gradient_to_local(world, gradient)
        if (row := self.chart.baseline_row) is not None:
            in_chart[row - FIRST_ROW] += 1 / local[row]
        return log_density, in_chart.astype(np.float32)

    def _metric(self, followed: list[RelativePose]) -> tuple[Array, Array, Array]:
        """The mean Hessian, which is the covariance of the gradient.

        Odometry's share is known exactly, and taking it out leaves a part of low rank that few particles can estimate.
        """
        moving = self.local[FIRST_ROW:]
        centred = (moving - moving.mean(1, keepdims=True)).astype(np.float32)
        rest = np.nan_to_num(self.gradient, nan=0.0, posinf=0.0, neginf=0.0)
        rows = np.array([self.chart.rows[link.second] - FIRST_ROW for link in followed], int)[:, None] + np.arange(3)
        blocks = np.array([link.precision_in_first for link in followed], np.float32).reshape(-1, 3, 3)
        rest[rows] += blocks @ centred[rows]
        rest -= rest.mean(1, keepdims=True)
        mass = (rest @ rest.T).astype(float) / moving.shape[1]
        mass[rows[:, :, None], rows[:, None, :]] += blocks
        floor = 0.05 / (np.einsum("in,in->i", centred, centred) / moving.shape[1] + 1e-20)
        mass[np.diag_indices_from(mass)] = mass.diagonal() * (1 + 1e-5) + floor
        scale = mass.diagonal()[:, None] ** -0.5
        lower = np.linalg.cholesky(mass * scale * scale.T)
        inverse_lower = lapack.dtrtri(lower, lower=True)[0].astype(np.float32)
        return scale, lower.astype(np.float32), inverse_lower.T @ inverse_lower
