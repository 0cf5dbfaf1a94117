"""A point estimate of the path, kept up to date at a bounded cost."""

from collections.abc import Iterator
from itertools import islice

import numpy as np

from nfisam_ros.graph.tree import Clique, descend
from nfisam_ros.graph.variables import Altitude, Array, Pose, Samples, Scalar, Variable
from nfisam_ros.inference.posterior import Posterior
from nfisam_ros.inference.state.leaves import is_beacon_leaf
from nfisam_ros.inference.state.particles import direction


class Trajectory:
    """`poses` holds the last estimate of every pose, also of those that have left the fixed lag."""

    def __init__(self) -> None:
        self.poses: dict[Pose, Array] = {}
        self.altitudes: dict[Altitude, float] = {}
        self._sweep: Iterator[Samples] = iter(())

    def refresh(self, posterior: Posterior, rows: Array | None = None, budget: int | None = 40) -> None:
        """Update the root's poses, any new ones, and `budget` older cliques. `rows` pick a mode of the root."""
        root = posterior.root
        children = root.children
        centre = (
            root.particles.export() if root.is_gaussian else _centre(posterior, slice(None) if rows is None else rows)
        )

        def is_new(clique: Clique) -> bool:
            """A subtree's newest pose is in its separator, unless its robot has stopped."""
            poses = (variable for variable in (*clique.separator, *clique.frontals) if isinstance(variable, Pose))
            return not is_beacon_leaf(clique) and any(pose not in self.poses for pose in poses)

        continued = [] if budget is None else list(islice(self._sweep, budget))
        if budget is None or len(continued) < budget:
            self._sweep = descend(children, centre, 1, None, lambda clique: not is_beacon_leaf(clique))
            continued += islice(self._sweep, None if budget is None else budget - len(continued))
        for values in [*continued, *descend(children, centre, 1, None, is_new), centre]:
            self.poses |= {pose: value[0] for pose, value in values.items() if isinstance(pose, Pose)}
            self.altitudes |= {name: float(value[0, 0]) for name, value in values.items() if isinstance(name, Altitude)}


def point_estimate(posterior: Posterior) -> dict[Variable, Array]:
    """One joint value of all variables, each of shape (1, dim), which lies in one mode."""
    point = posterior.root.particles.pick(np.zeros(1, int)).export()
    for frontals in descend(posterior.root.children, dict(point), 1, None):
        point |= frontals
    return point


def _centre(posterior: Posterior, rows: Array | slice) -> dict[Variable, Array]:
    """The mean, once each particle is turned to match the others: a plain mean of a swinging map is too small."""
    particles, pivot = posterior.root.particles, complex(*posterior.root.pivot)
    particles = particles.holding(particles.array[:, rows])
    placed = [variable for variable in particles if not isinstance(variable, Scalar)]
    poses = [variable for variable in placed if isinstance(variable, Pose)]
    arms = particles.positions(placed) - pivot
    # Headings count as arms of one metre: a robot that has not moved has no other.
    headings = direction(particles.array[[particles.rows[pose] + 2 for pose in poses]])
    steady = np.vstack([headings, arms[[isinstance(v, Pose) or posterior.is_resolved(v) for v in placed]]])
    turn_back = np.exp(-1j * np.angle(steady.mean(1).conjugate() @ steady)) / particles.count
    means = particles.holding(particles.array.mean(1, keepdims=True))
    for variable, place in zip(placed, pivot + arms @ turn_back, strict=True):
        means[variable][0, :2] = place.real, place.imag
    for pose, yaw in zip(poses, np.angle(headings @ turn_back), strict=True):
        means[pose][0, 2] = yaw
    return dict(means)
