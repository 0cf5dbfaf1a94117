"""A simulated drive with all of its truth, and how well a run on it did."""

import time
from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from nfisam_ros.evaluation.metrics import credible_level
from nfisam_ros.evaluation.simulator import Tick, World
from nfisam_ros.frontend.measurements import OdometryReading, RangeReading
from nfisam_ros.graph import se2
from nfisam_ros.graph.variables import Array, Samples
from nfisam_ros.io.logs import Log
from nfisam_ros.mapper import Mapper
from nfisam_ros.mapping.estimate import Estimate
from nfisam_ros.settings import Settings


def radii_off(cloud: Array, true: Array) -> float:
    """The error of a cloud's mean over its RMS radius."""
    return float(np.linalg.norm(cloud.mean(0) - true) / np.sqrt(cloud.var(0).sum()))


@dataclass(frozen=True)
class Drive:
    world: World

    @cached_property
    def ticks(self) -> list[Tick]:
        return list(self.world.drive(self.world.pose_count - 1))

    @cached_property
    def odometry(self) -> list[OdometryReading]:
        return [tick.odometry for tick in self.ticks]

    @cached_property
    def ranges(self) -> list[RangeReading]:
        return [reading for tick in self.ticks for reading in tick.ranges]

    @cached_property
    def stamps(self) -> Array:
        return np.array([reading.stamp for reading in self.odometry])

    @cached_property
    def truth(self) -> Array:
        """The x, y, yaw and z at each of the `stamps`."""
        return np.array([[*tick.truth, tick.height] for tick in self.ticks])

    @property
    def survey(self) -> dict[str, Any]:
        """The settings that give each beacon's true place."""
        (x, y), heights = np.transpose(list(self.world.beacon_positions.values())), self.world.beacon_heights
        return {"beacons.ids": list(self.world.beacon_positions), "beacons.x": x, "beacons.y": y, "beacons.z": heights}

    def ticks_at(self, stamps: Array) -> Array:
        """The index of each keyframe's tick."""
        return np.searchsorted(self.stamps, stamps - 0.5 / self.world.odometry_rate)

    def path_error(self, stamps: Array, path: Array) -> float:
        """RMSE of rows of x, y, yaw and z, after a turn about the vertical and a shift."""
        true = self.truth[self.ticks_at(stamps)]
        misses = se2.to_world(se2.rigid_alignment(path[:, :2], true[:, :2]), path) - true[:, :2]
        return float(np.sqrt(np.square(misses).sum(1).mean() + np.var(path[:, 3] - true[:, 3])))

    def solve(self, settings: Settings, given: Mapping[str, Any] | None = None, log: Log | None = None) -> "Outcome":
        """The mapper is told where the tag is, and what is `given`. A `log` takes the place of the drive's readings."""
        odometry, ranges = (log or self).odometry, (log or self).ranges
        mapper = Mapper(settings.with_values({**self.world.tag_parameters(), **(given or {})}))
        began = time.process_time()
        for estimate in mapper.replay(odometry, ranges):
            last = estimate
        samples = last.posterior.sample(seed=settings.seed)
        return Outcome(self, mapper, last, samples, mapper.drain_warnings(), time.process_time() - began)


@dataclass(frozen=True)
class Outcome:
    drive: Drive
    mapper: Mapper
    estimate: Estimate
    samples: Samples
    """Joint, of all variables."""
    warnings: list[str]
    seconds: float
    """Of the CPU, for all updates and for drawing the `samples`."""

    @property
    def path_error(self) -> float:
        stamps, poses = self.estimate.path
        return self.drive.path_error(stamps, np.column_stack([poses, self.estimate.heights_and_tilts[:, 0]]))

    @property
    def missing_beacons(self) -> int:
        return len({reading.beacon_id for reading in self.drive.ranges} - set(self.estimate.beacons))

    @property
    def overconfidence(self) -> float:
        """The worst beacon's error in plan over its cloud's RMS radius, with each sample aligned by its own path."""
        return max(radii_off(cloud, true) for cloud, true in self._beacons(self._alignments))

    def credible_levels(self, aligned: bool) -> dict[str, list[float]]:
        """For each beacon in plan and for the last pose, the mass of the smallest region that holds the truth.

        Unless `aligned`, the regions are in the map's frame. The first pose fixes that, and it is the truth's too.
        """
        frames = self._alignments if aligned else np.zeros(3)
        last = se2.compose(frames, self.samples[self.estimate.pose])
        true_last = self.drive.truth[self.drive.ticks_at(np.array(self.estimate.stamp)), :3]
        return {
            "beacons": [credible_level(cloud, true) for cloud, true in self._beacons(frames)],
            "last pose": [credible_level(last, true_last)],
        }

    def _beacons(self, frames: Array) -> list[tuple[Array, Array]]:
        """Each cloud, with its samples moved by these poses, and its true place."""
        places, beacons = self.drive.world.beacon_positions, self.estimate.beacons
        return [
            (se2.to_world(frames, self.samples[beacon]), places[name])
            for name, beacon in beacons.items()
            if name in places
        ]

    @cached_property
    def _alignments(self) -> Array:
        """For each joint sample, the turn and shift that lay its path best on the true one."""
        stamps = {pose: stamp for pose, stamp in self.estimate.stamps.items() if pose in self.samples}
        true = self.drive.truth[self.drive.ticks_at(np.array(list(stamps.values()))), :2]
        paths = np.stack([self.samples[pose][:, :2] for pose in stamps], 1)
        return np.array([se2.rigid_alignment(path, true) for path in paths])
