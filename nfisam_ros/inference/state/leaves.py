"""The conditionals of open beacons, which hang from the poses that heard them as leaves of the tree."""

from collections.abc import Iterable
from dataclasses import dataclass
from typing import ClassVar

import numpy as np
from numpy.random import Generator

from nfisam_ros.graph import se2
from nfisam_ros.graph.factors import LOG_SQRT_TWO_PI
from nfisam_ros.graph.ranges import Range
from nfisam_ros.graph.tree import Clique
from nfisam_ros.graph.variables import Array, Beacon, Samples, Variable
from nfisam_ros.inference.kernels.rows import FIRST_ROW
from nfisam_ros.inference.state.beacons import BeaconState
from nfisam_ros.inference.state.chart import Chart
from nfisam_ros.inference.state.particles import Particles


@dataclass(eq=False)
class Ring:
    """A beacon given the pose of its only range. It is exact."""

    factor: Range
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
    """Bearing and radius, where the whitened knots are zero."""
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
    kind: ClassVar[str] = "mixture"

    @property
    def state(self) -> BeaconState:
        return BeaconState.RESOLVED if self.is_resolved else BeaconState.OPEN

    def sample(self, values: Samples, count: int, rng: Generator | None) -> dict[Variable, Array]:
        """With no generator, the mean of the likeliest component."""
        log_weights, means = self._given(values, count)
        chosen = (log_weights if rng is None else log_weights + rng.gumbel(size=log_weights.shape)).argmax(0)
        polar = means[chosen, :, np.arange(count)]
        if rng is not None:
            polar += np.einsum("nij,nj->ni", self.scales[chosen], rng.standard_normal((count, 2)))
        local = self.origins[chosen] + polar[:, 1:] * np.column_stack([np.cos(polar[:, 0]), np.sin(polar[:, 0])])
        return {self.beacon: se2.to_world(values[self.chart.base[0]], local)}

    def log_density(self, values: Samples) -> Array:
        log_weights, means = self._given(values, len(values[self.beacon]))
        arms = (se2.to_local(values[self.chart.base[0]], values[self.beacon]) - self.origins[:, None]) @ [1, 1j]
        apart = np.stack([se2.wrap(np.angle(arms) - means[:, 0]), np.abs(arms) - means[:, 1]], 1)
        log_volume = np.log(self.scales[:, 0, :1] * self.scales[:, 1, 1:] * np.abs(arms)) + 2 * LOG_SQRT_TWO_PI
        terms = log_weights - 0.5 * np.square(np.linalg.solve(self.scales, apart)).sum(1) - log_volume
        return np.asarray(np.logaddexp.reduce(terms) - np.logaddexp.reduce(log_weights))

    def _given(self, values: Samples, count: int) -> tuple[Array, Array]:
        """The components' log-weights, shape (components, count), and means, shape (components, 2, count)."""
        local = self.chart.to_local(Particles.of(values, count, self.chart.variables).array)
        knots = self.whitening @ (local[FIRST_ROW:] - self.centre[:, None])
        slopes = self.weight_slopes[..., None] - 0.5 * self.weight_curvatures @ knots
        return self.log_weights[:, None] + (slopes * knots).sum(1), self.means[..., None] + self.gains @ knots


def coupling_of(leaves: Iterable[Clique]) -> float:
    """The largest of the leaves."""
    parts = (leaf.conditionals[0] for leaf in leaves)
    return max((part.coupling for part in parts if isinstance(part, BeaconMixture)), default=0.0)


def is_beacon_leaf(clique: Clique) -> bool:
    """Such a clique's factors are all its beacon's ranges, also those from poses outside its separator."""
    return isinstance(clique.conditionals[0], Ring | BeaconMixture)
