"""The poses of a stretch of path given its end, however far from Gaussian they are.

Each sample starts from the stored particle whose end lies nearest, which picks its mode. It is shifted to the given
end by regression, as in Beaumont, Zhang and Balding (2002), and then moved on the stretch's exact factors.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import ClassVar

import numpy as np
from numpy.random import Generator

from nfisam_ros.graph import se2
from nfisam_ros.graph.measurement import Factor
from nfisam_ros.graph.roles import Motion
from nfisam_ros.graph.variables import Array, Pose, Samples, Variable
from nfisam_ros.inference.smc.windows import WINDING, move_poses
from nfisam_ros.inference.state.chart import Chart
from nfisam_ros.inference.state.particles import Particles
from nfisam_ros.inference.state.pose_mixture import POSITION, PoseMixture, features_of

_NEIGHBOURS = 4
"""A sample starts from one of so many stored particles, so that one end can have several pasts."""
_EVIDENCE_SAMPLES = 20_000
"""Paths for the normaliser of the density. Its error is one over the root of the number that fit."""


@dataclass(eq=False)
class Stretch:
    """The chart lists the message's variables, then the poses before the end, then the anchors.

    Anchors are the well-placed variables that the stretch measured. Each stored particle has its own values of them.
    """

    chart: Chart
    stored: Array
    """Particles in the chart, shape (rows, count)."""
    links: tuple[Motion, ...]
    """The odometry up to the end, oldest first."""
    others: tuple[Factor, ...]
    message: PoseMixture
    kind: ClassVar[str] = "stretch"

    @property
    def poses(self) -> list[Variable]:
        return [link.first for link in self.links]

    def sample(self, values: Samples, count: int, rng: Generator | None) -> dict[Variable, Array]:
        """With no generator, take the nearest stored particle and do not move it."""
        if rng is None:
            return self._nearest(values, count, None).only(self.poses).export()
        started = self._nearest(values, count, rng)
        return move_poses(
            self.poses, [*self.links, *self.others], started, self.chart.base, self.chart.pivot, WINDING, rng
        )

    def log_density(self, values: Samples) -> Array:
        """The product of the factors over their integral, which the message gives up to a constant."""
        product = sum(factor.log_density(values) for factor in [*self.links, *self.others])
        return np.asarray(product - self.message.log_density(values) - self._log_evidence)

    def _nearest(self, values: Samples, count: int, rng: Generator | None) -> Particles:
        given = self.message.chart.to_local(Particles.of(values, count, self.message.variables).array)
        wanted, own = (
            features_of(local[len(given) - Pose.dim : len(given)], self.message.origin)
            for local in (given, self.stored)
        )
        scale = np.ones((len(own), 1))
        scale[POSITION] = own[POSITION].std()
        squares = np.square(own / scale).sum(0) - 2 * (wanted / scale).T @ (own / scale)
        chosen = squares.argmin(1)
        if rng is not None:
            chosen = squares.argpartition(_NEIGHBOURS, 1)[np.arange(count), rng.integers(_NEIGHBOURS, size=count)]
        local = self.stored.take(chosen, axis=1)
        rows = np.array([self.chart.rows[pose] for pose in self.poses])
        places = np.append(rows, rows + 1)
        local[places] += np.linalg.lstsq(own.T, self.stored[places].T)[0].T @ (wanted - own[:, chosen])
        # Headings are regressed as points on the unit circle, since they may lie all round it.
        headings = np.exp(1j * self.stored[np.append(rows + 2, len(given) - 1)])
        headings -= headings.mean(1, keepdims=True)
        covariances = np.abs(headings @ headings[-1].conjugate())[:, None]
        local[rows + 2] += covariances[:-1] / covariances[-1] * se2.wrap(given[-1] - local[len(given) - 1])
        local[: len(given)] = given
        return Particles(self.chart.rows, self.chart.to_world(local))

    @cached_property
    def _log_evidence(self) -> float:
        """Integrate the factors by importance sampling: ends from the message, and paths back along the odometry."""
        rng, count, end = np.random.default_rng(0), _EVIDENCE_SAMPLES, self.message.pose
        stored = Particles(self.chart.rows, self.chart.to_world(self.stored))
        values = dict(stored.pick(np.arange(count) % stored.count))
        values[end] = self.message.draw(values, count, rng)
        log_weights = -self.message.log_density(values)
        for link in reversed(self.links):
            values[link.first] = np.asarray(link.sample(link.first, values, count, rng))
            # The exponential map has a Jacobian, which a draw of the noise has and the factor's density has not.
            log_weights += 2 * np.log(np.sinc(link.residual(values)[:, 2] / (2 * np.pi)))
        log_weights += sum(factor.log_density(values) for factor in self.others)
        return float(np.logaddexp.reduce(log_weights) - np.log(count))
