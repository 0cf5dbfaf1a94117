"""A point estimate of the path, kept up to date at a bounded cost."""

from collections.abc import Iterator
from itertools import islice

import numpy as np

from nfisam_ros.graph import se2
from nfisam_ros.graph.tree import Clique, descend
from nfisam_ros.graph.variables import Array, Pose, Samples, Scalar, Variable
from nfisam_ros.inference.posterior import Posterior


class Trajectory:
    """`poses` holds the last estimate of every pose, also of those that have left the fixed lag."""

    def __init__(self) -> None:
        self.poses: dict[Pose, Array] = {}
        self._sweep: Iterator[Samples] = iter(())

    def refresh(self, posterior: Posterior, rows: Array | None = None, budget: int | None = 40) -> None:
        """Update the root's poses, any new ones, and `budget` older cliques. `rows` pick a mode of the root."""
        children, centre = posterior.root.children, _centre(posterior, slice(None) if rows is None else rows)

        def is_new(clique: Clique) -> bool:
            return clique.superseded or any(variable not in self.poses for variable in clique.frontals)

        continued = [] if budget is None else list(islice(self._sweep, budget))
        if budget is None or len(continued) < budget:
            self._sweep = descend(children, centre, 1, None)
            continued += islice(self._sweep, None if budget is None else budget - len(continued))
        for values in [*continued, *descend(children, centre, 1, None, is_new), centre]:
            self.poses |= {pose: value[0] for pose, value in values.items() if isinstance(pose, Pose)}


def _centre(posterior: Posterior, rows: Array | slice) -> dict[Variable, Array]:
    """The mean, once each particle is turned to match the others: a plain mean of a swinging map is too small."""
    samples = {variable: values[rows] for variable, values in posterior.recent.items()}
    pivot = posterior.root.pivot
    arms = {v: (values[:, :2] - pivot) @ [1, 1j] for v, values in samples.items() if not isinstance(v, Scalar)}
    # Headings count as arms of one metre: a robot that has not moved has no other.
    headings = [np.exp(1j * values[:, 2]) for variable, values in samples.items() if isinstance(variable, Pose)]
    steady = np.array([*headings, *(a for v, a in arms.items() if isinstance(v, Pose) or posterior.is_resolved(v))])
    swing = np.angle(steady.mean(1).conjugate() @ steady) if len(steady) else np.zeros(1)
    turn_back, centre = np.exp(-1j * swing), {}
    for variable, values in samples.items():
        mean = values.mean(0, keepdims=True)
        if variable in arms:
            arm = (arms[variable] * turn_back).mean()
            mean[0, :2] = pivot[0] + arm.real, pivot[1] + arm.imag
        if isinstance(variable, Pose):
            mean[0, 2] = se2.mean_angle(values[:, 2] - swing)
        centre[variable] = mean
    return centre
