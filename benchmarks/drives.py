"""A simulated drive with all of its truth, and how well a run on it did."""

import time
from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from honesty import Honesty

from nfisam_ros.evaluation.metrics import credible_level
from nfisam_ros.evaluation.simulator import Tick, World
from nfisam_ros.frontend.measurements import OdometryReading, RangeReading
from nfisam_ros.graph import se2
from nfisam_ros.graph.variables import Array, Samples
from nfisam_ros.io.logs import Log
from nfisam_ros.mapper import Mapper
from nfisam_ros.mapping.estimate import Estimate
from nfisam_ros.settings import Settings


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

    def path_error(self, stamps: Array, path: Array, aligned: bool = True) -> float:
        """RMSE of rows of x, y, yaw and z, as they are or after a turn about the vertical and a shift."""
        true = self.truth[self.ticks_at(stamps)]
        if not aligned:
            return float(np.sqrt(np.square(path - true)[:, [0, 1, 3]].sum(1).mean()))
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
    def path(self) -> tuple[Array, Array]:
        """The stamps, and the x, y, yaw and z at each."""
        stamps, poses = self.estimate.path
        return stamps, np.column_stack([poses, self.estimate.heights_and_tilts[:, 0]])

    @property
    def path_error(self) -> float:
        return self.drive.path_error(*self.path)

    @property
    def missing_beacons(self) -> int:
        return len({reading.beacon_id for reading in self.drive.ranges} - set(self.estimate.beacons))

    @property
    def overconfidence(self) -> float:
        return self.honesty().of_beacons(self.drive.world.beacon_positions)

    def honesty(self, aligned: bool = True) -> Honesty:
        track = np.column_stack([self.drive.stamps, self.drive.truth[:, :2]])
        return Honesty(self.samples, self.estimate.stamps, track, aligned)

    def credible_levels(self, aligned: bool) -> dict[str, list[float]]:
        """For each beacon in plan and for the last pose, the mass of the smallest region that holds the truth.

        Unless `aligned`, the regions are in the map's frame. The first pose fixes that, and it is the truth's too.
        """
        honesty = self.honesty(aligned)
        last = se2.compose(honesty.frames, self.samples[self.estimate.pose])
        true_last = self.drive.truth[self.drive.ticks_at(np.array(self.estimate.stamp)), :3]
        return {
            "beacons": [credible_level(*each) for each in honesty.beacons(self.drive.world.beacon_positions)],
            "last pose": [credible_level(last, true_last)],
        }
