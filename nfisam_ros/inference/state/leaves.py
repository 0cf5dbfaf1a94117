"""The conditionals of open beacons, which hang from the poses that heard them as leaves of the tree."""

from collections.abc import Iterable
from dataclasses import dataclass
from typing import ClassVar

import numpy as np
from numpy.random import Generator
from scipy.special import log_ndtr, ndtri_exp

from nfisam_ros.graph import se2
from nfisam_ros.graph.measurement import LOG_SQRT_TWO_PI
from nfisam_ros.graph.roles import Ranging
from nfisam_ros.graph.tree import Clique
from nfisam_ros.graph.variables import Array, Beacon, Samples, Scalar, Variable
from nfisam_ros.inference.kernels.rows import FIRST_ROW
from nfisam_ros.inference.state.beacons import BeaconState
from nfisam_ros.inference.state.chart import Chart
from nfisam_ros.inference.state.particles import Particles


@dataclass(eq=False)
class Ring:
    """A beacon given the pose of its only range. It is exact."""

    factor: Ranging
    kind: ClassVar[str] = "ring"
    state: ClassVar[BeaconState] = BeaconState.OPEN

    @property
    def beacon(self) -> Variable:
        return self.factor.targets[0]

    def sample(self, values: Samples, count: int, rng: Generator | None) -> dict[Variable, Array]:
        """With no generator, any one point of the ring."""
        return {
            self.beacon: np.asarray(self.factor.sample(self.beacon, values, count, rng or np.random.default_rng(0)))
        }

    def log_density(self, values: Samples) -> Array:
        return self.factor.log_density(values) - self.factor.log_ring_mass(values)


@dataclass(eq=False)
class BeaconMixture:
    """A beacon given its knots: a mixture of affine flows in polar coordinates, in the frame of the first knot.

    The other knots enter as `whitening @ (local - centre)`. Both the components' means and their weights depend on
    them. The remaining arrays have one entry for each component.
    """

    beacon: Beacon
    chart: Chart
    centre: Array
    whitening: Array
    origins: Array
    """Of each component's polar coordinates, as x and y."""
    means: Array
    """Bearing, radius and the `scalars`, where the whitened knots are zero."""
    gains: Array
    scales: Array
    """Lower triangular."""
    log_weights: Array
    weight_slopes: Array
    weight_curvatures: Array
    """With the two before, a quadratic in the whitened knots: the component's log-likelihood."""
    is_resolved: bool
    coupling: float = 0.0
    """In nats: how much more the beacon would tell about the path if its place were known.

    It is infinite if the path has separate modes.
    """
    scalars: tuple[Scalar, ...] = ()
    """The beacon's own height and offset, if they are variables."""
    floor: float | None = None
    """The first of them is cut off below this."""
    kind: ClassVar[str] = "mixture"

    @property
    def state(self) -> BeaconState:
        return BeaconState.RESOLVED if self.is_resolved else BeaconState.OPEN

    def sample(self, values: Samples, count: int, rng: Generator | None) -> dict[Variable, Array]:
        """With no generator, the mean of the likeliest component."""
        log_weights, means = self._given(values, count)
        log_shares = self._log_shares(means)
        log_weights = log_weights + log_shares
        chosen = (log_weights if rng is None else log_weights + rng.gumbel(size=log_weights.shape)).argmax(0)
        polar, scales = means[chosen, :, np.arange(count)], self.scales[chosen]
        noise = np.zeros(polar.shape) if rng is None else rng.standard_normal(polar.shape)
        if self.floor is not None:
            # Along the height's own direction the noise is drawn anew, from the part of its tail above the floor.
            along = scales[:, 2] / np.linalg.norm(scales[:, 2], axis=1, keepdims=True)
            log_tail = -np.log(2) if rng is None else -rng.standard_exponential(count)
            upward = -ndtri_exp(log_shares[chosen, np.arange(count)] + log_tail)
            noise += along * (upward - (noise * along).sum(1))[:, None]
        polar += np.einsum("nij,nj->ni", scales, noise)
        local = self.origins[chosen] + polar[:, 1:2] * np.column_stack([np.cos(polar[:, 0]), np.sin(polar[:, 0])])
        own: dict[Variable, Array] = {scalar: polar[:, [column]] for column, scalar in enumerate(self.scalars, 2)}
        return {self.beacon: se2.to_world(values[self.chart.base[0]], local), **own}

    def log_density(self, values: Samples) -> Array:
        log_weights, means = self._given(values, len(values[self.beacon]))
        arms = (se2.to_local(values[self.chart.base[0]], values[self.beacon]) - self.origins[:, None]) @ [1, 1j]
        own = (values[scalar][:, 0] - means[:, column] for column, scalar in enumerate(self.scalars, 2))
        apart = np.stack([se2.wrap(np.angle(arms) - means[:, 0]), np.abs(arms) - means[:, 1], *own], 1)
        log_volume = (np.log(self.scales.diagonal(0, 1, 2)) + LOG_SQRT_TWO_PI).sum(1)[:, None] + np.log(np.abs(arms))
        terms = log_weights - 0.5 * np.square(np.linalg.solve(self.scales, apart)).sum(1) - log_volume
        log_density = np.logaddexp.reduce(terms) - np.logaddexp.reduce(log_weights + self._log_shares(means))
        is_cut_off = self.floor is not None and values[self.scalars[0]][:, 0] < self.floor
        return np.where(is_cut_off, -np.inf, log_density)

    def _log_shares(self, means: Array) -> Array:
        """How much of each component lies above the floor, shape (components, count)."""
        if self.floor is None:
            return np.zeros_like(means[:, 0])
        return np.asarray(log_ndtr((means[:, 2] - self.floor) / np.linalg.norm(self.scales[:, 2], axis=1)[:, None]))

    def _given(self, values: Samples, count: int) -> tuple[Array, Array]:
        """The components' log-weights, shape (components, count), and means, shape (components, dim, count)."""
        local = self.chart.to_local(Particles.of(values, count, self.chart.variables).array)
        knots = self.whitening @ (local[FIRST_ROW:] - self.centre[:, None])
        slopes = self.weight_slopes[..., None] - 0.5 * self.weight_curvatures @ knots
        return self.log_weights[:, None] + (slopes * knots).sum(1), self.means[..., None] + self.gains @ knots


def coupling_of(leaves: Iterable[Clique]) -> float:
    """The largest of the leaves."""
    parts = (leaf.conditionals[0] for leaf in leaves)
    return max((part.coupling for part in parts if isinstance(part, BeaconMixture)), default=0.0)


def is_beacon_leaf(clique: Clique) -> bool:
    """Its factors are its scalars' priors and then all its beacon's ranges, also from poses outside its separator."""
    return isinstance(clique.conditionals[0], Ring | BeaconMixture)
