"""Which poses may leave the root as a Gaussian clique."""

from dataclasses import dataclass

import numpy as np
import pytest
from solver_support import circle, drive, make_solver, pose, run

from nfisam_ros import Factor, Pose
from nfisam_ros.flows.training import Trainer
from nfisam_ros.inference.elimination.splitting import split
from nfisam_ros.settings.solver import FlowSettings, SolverSettings


@dataclass(eq=False)
class Ripple(Factor):
    """Too shallow to show in samples, but its gradient is steep."""

    pose: Pose
    frequency: float

    @property
    def variables(self):
        return (self.pose,)

    def log_density(self, values):
        return 0.01 * np.sin(self.frequency * values[self.pose][:, 0])


@pytest.mark.parametrize(("frequency", "poses_left"), [(1.0, 6), (1e5, 14)])
@pytest.mark.usefixtures("particles_at_first")
def test_a_rough_gradient_makes_no_gaussian_clique(frequency, poses_left):
    solver = make_solver()
    run(solver, drive(circle(13), {})[0])
    root = solver.posterior.root.copy()
    root.factors.append(Ripple(pose(5), frequency))
    split(root, SolverSettings(clique_poses=8), Trainer(FlowSettings(), "cpu", np.random.default_rng(0)), ())
    assert len(root.poses) == poses_left
