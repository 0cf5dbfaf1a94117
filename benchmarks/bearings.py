"""One drive among three surveyed beacons, measured by ranges, by bearings, or by a user's bare density of a bearing."""

from dataclasses import dataclass, replace

import numpy as np

from nfisam_ros import Beacon, Bearing, Factor, Pose, Prior, Range
from nfisam_ros.evaluation.simulator import WORLDS
from nfisam_ros.graph import se2
from nfisam_ros.graph.variables import Array, Samples, Variable
from nfisam_ros.io.graphs import Graph

_SIGMA = 0.02


@dataclass(eq=False)
class BareBearing(Factor):
    observer: Pose
    target: Beacon
    angle: float
    sigma: float

    @property
    def variables(self) -> tuple[Variable, ...]:
        return self.observer, self.target

    def log_density(self, values: Samples) -> Array:
        pose, apart = values[self.observer], values[self.target] - values[self.observer][:, :2]
        return -0.5 * (se2.wrap(np.arctan2(apart[:, 1], apart[:, 0]) - pose[:, 2] - self.angle) / self.sigma) ** 2


def surveyed_drive(kind: type[Range | Bearing | BareBearing], seed: int) -> Graph:
    graph = replace(WORLDS["warehouse"], poses=160, beacons=3, reach=np.inf, ranges_per_pose=3, seed=seed).graph()
    rng, truth = np.random.default_rng(seed), graph.truth

    def measured(factor: Factor) -> Factor:
        if kind is Range or not isinstance(factor, Range):
            return factor
        angle = np.angle(se2.to_local(truth[factor.observer], truth[factor.targets[0]]) @ [1, 1j])
        return kind(factor.observer, factor.targets[0], angle + _SIGMA * rng.standard_normal(), _SIGMA)

    survey = [Prior(each, truth[each], 0.01 * np.eye(2)) for each in graph.variables if isinstance(each, Beacon)]
    return Graph([*survey, *map(measured, graph.factors)], truth)
