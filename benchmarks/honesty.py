"""Errors over the spread that a posterior states. An honest posterior has them near 1, and its worst beacon under 3."""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from nfisam_ros.evaluation.metrics import Named, truth_at
from nfisam_ros.frontend.roster import beacon_variable
from nfisam_ros.graph import se2
from nfisam_ros.graph.variables import Array


def radii_off(cloud: Array, true: Array) -> float:
    """The error of a cloud's mean over its RMS radius."""
    return float(np.linalg.norm(cloud.mean(0) - true) / np.sqrt(cloud.var(0).sum()))


@dataclass(frozen=True)
class Honesty:
    """All is in plan."""

    samples: Named
    """Joint, of the poses and the beacons."""
    stamps: Mapping[Any, float]
    truth: Array
    """Rows of time, x and y."""
    aligned: bool = True
    """Each sample is turned and shifted so that its own path lies best on the true one."""

    def of_beacons(self, places: Mapping[str, Array]) -> float:
        """The worst beacon's error over its cloud's RMS radius."""
        return max(radii_off(cloud, true) for cloud, true in self.beacons(places))

    def of_path(self) -> float:
        """The poses' RMS error over their RMS spread."""
        paths, true = self._paths
        misses = se2.to_world(self.frames[:, None], paths) - true
        return float(np.sqrt(np.square(misses.mean(0)).sum() / misses.var(0).sum()))

    def beacons(self, places: Mapping[str, Array]) -> list[tuple[Array, Array]]:
        """The cloud and the true place of each beacon that is in the map."""
        pairs = ((self.samples.get(beacon_variable(name)), at[:2]) for name, at in places.items())
        return [(se2.to_world(self.frames, cloud), true) for cloud, true in pairs if cloud is not None]

    @cached_property
    def frames(self) -> Array:
        """For each sample, the pose of its frame in the truth's."""
        paths, true = self._paths
        return np.array([se2.rigid_alignment(path, true) if self.aligned else np.zeros(3) for path in paths])

    @cached_property
    def _paths(self) -> tuple[Array, Array]:
        true = truth_at({pose: stamp for pose, stamp in self.stamps.items() if pose in self.samples}, self.truth)
        return np.stack([self.samples[pose][:, :2] for pose in true], 1), np.array(list(true.values()))
