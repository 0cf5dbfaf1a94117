"""Every pose that is shown, also those that the solver has forgotten."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace

import numpy as np

from nfisam_ros.frontend.chain import FactorBuilder
from nfisam_ros.frontend.latents import altitude_of
from nfisam_ros.graph import se2
from nfisam_ros.graph.variables import Altitude, Array, Pose
from nfisam_ros.inference.posterior import Posterior
from nfisam_ros.inference.state.serialization import UNSAVED
from nfisam_ros.inference.trajectory import Trajectory
from nfisam_ros.settings import Settings


@dataclass(frozen=True, eq=False)
class Path:
    """Its mappings are never written to, so estimates and checkpoints share them."""

    stamps: Mapping[Pose, float] = field(default_factory=dict)
    """Oldest first."""
    tilts: Mapping[Pose, tuple[float, float]] = field(default_factory=dict)
    poses: Mapping[Pose, Array] = field(default_factory=dict)
    altitudes: Mapping[Altitude, float] = field(default_factory=dict)
    _trajectory: Trajectory = field(default_factory=Trajectory, metadata=UNSAVED)
    """It knows which of the old poses are to be refreshed next."""

    def plus(self, builder: FactorBuilder) -> "Path":
        if not builder.stamps:
            return self
        return replace(self, stamps={**self.stamps, **builder.stamps}, tilts={**self.tilts, **builder.tilts})

    def refreshed(self, posterior: Posterior, rows: Array | None, old_cliques: int | None) -> "Path":
        """With the newest poses and so many older cliques, or all, as the posterior has them. `rows` pick a mode."""
        trajectory = self._trajectory
        trajectory.poses, trajectory.altitudes = dict(self.poses), dict(self.altitudes)
        trajectory.refresh(posterior, rows, old_cliques)
        return replace(self, poses=trajectory.poses, altitudes=trajectory.altitudes)

    def only(self, poses: Sequence[Pose]) -> "Path":
        tilts = {pose: self.tilts[pose] for pose in poses if pose in self.tilts}
        places = {pose: self.poses[pose] for pose in poses if pose in self.poses}
        altitudes = {z: self.altitudes[z] for z in map(altitude_of, tilts) if z in self.altitudes}
        return Path({pose: self.stamps[pose] for pose in poses}, tilts, places, altitudes)

    def moved(self, new_T_old: Array) -> "Path":
        return replace(self, poses={pose: se2.compose(new_T_old, at) for pose, at in self.poses.items()})

    def thinned(self, settings: Settings) -> "Path":
        """Poses that have left the lag keep their last estimate, until there are more than `keyframe.history`."""
        solver, history = settings.solver, settings.keyframe.history
        in_solver = solver.lag_poses + solver.max_root_poses + solver.clique_poses
        if not solver.lag_poses or len(self.stamps) - in_solver <= 1.05 * history:
            return self
        old = list(self.stamps)[:-in_solver]
        numbers = np.array([pose.number for pose in old])
        gaps_if_dropped = numbers[2::2] - numbers[:-2:2]
        dropped = {old[index] for index in 1 + 2 * np.argsort(gaps_if_dropped, kind="stable")[: len(old) - history]}
        return self.only([pose for pose in self.stamps if pose not in dropped])
