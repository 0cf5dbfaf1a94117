"""When the root's particles move, and that the moves even out what resampling has skewed."""

import numpy as np
import pytest
from scipy.stats import kstest
from solver_support import START, circle, drive, make_solver, pose, run

from nfisam_ros import Beacon, Prior, Range, RelativePose
from nfisam_ros.inference.smc.moves import rejuvenate
from nfisam_ros.inference.smc.resampling import resample
from nfisam_ros.inference.update import handover

L0, L1 = Beacon("L0"), Beacon("L1")


def with_only_the_lower_image(solver):
    root = solver.posterior.root.copy()
    root.log_weights = np.where(root.particles[L0][:, 1] < 0, 0.0, -np.inf)
    return resample(root, np.random.default_rng(0))


def move(root):
    rng = np.random.default_rng(0)
    with np.errstate(all="ignore"):
        for _ in range(3):
            rejuvenate(root, rng)


def test_a_mild_range_is_published_by_weights_alone_and_is_exact():
    """Far away, a range is linear: x ~ N(0, 1) and a reading of 0.5 with sigma 2 give N(0.1, 0.8)."""
    solver = make_solver(particles=4000)
    before = solver.update([START, Prior(L0, [1000, 0], np.diag([1, 1e-6]))]).recent[L0][:, 0]
    after = solver.update([Range(pose(0), L0, 1000.5, 2)]).recent[L0][:, 0]
    assert np.isin(after, before).all()
    assert kstest(after, "norm", (1000.1, np.sqrt(0.8))).statistic < 0.03
    assert after.mean() - before.mean() == pytest.approx(0.1, abs=0.03)


def test_many_mild_ranges_add_up_and_are_moved_in_time():
    solver = make_solver()
    solver.update([START, Prior(L0, [1000, 0], np.diag([1, 1e-6]))])
    for _ in range(96):
        cloud = solver.update([Range(pose(0), L0, 1001, 2)]).recent[L0][:, 0]
        assert len(np.unique(cloud)) > 450
    assert kstest(cloud, "norm", (1000.96, 0.2)).statistic < 0.08


def test_poses_leave_the_root_although_the_weights_stay_even(monkeypatch):
    steps, _ = drive(circle(60), {"L0": (20, 5)}, sigma=50)
    steps[0].insert(1, Prior(L0, [20, 5], 0.01 * np.eye(2)))
    solver = make_solver()
    monkeypatch.setattr(handover, "FIRST_POSES", len(steps))
    posteriors = [solver.update(step) for step in steps]
    assert not any(posterior.root.is_gaussian for posterior in posteriors)
    assert max(len(posterior.root.poses) for posterior in posteriors) < 20


@pytest.mark.parametrize("upper_weight", [0.5, 0.8])
def test_mirror_images_that_the_path_ties_together_are_evened_out(upper_weight):
    """The path curves by more than odometry shows, so one beacon alone fits no better on its other side."""
    steps, _ = drive([[2, 0, 0.006]] * 30, {"L0": (15, 12), "L1": (45, -10)}, sigma=0.05)
    for index, step in enumerate(steps[1:], 1):
        step[0] = RelativePose(pose(index - 1), pose(index), [2, 0, 0], np.diag([1e-5, 1e-5, 4e-5]))
    steps[0].append(Prior(L0, [15, np.log(upper_weight / (1 - upper_weight)) * 400 / 24], 400 * np.eye(2)))
    solver = make_solver(particles=2000)
    run(solver, steps)
    root = with_only_the_lower_image(solver)
    move(root)
    assert (root.particles[L0][:, 1] > 0).mean() == pytest.approx(upper_weight, abs=0.05)
    assert (root.particles[L0][:, 1] * root.particles[L1][:, 1] < 0).mean() > 0.95


def test_a_roughly_surveyed_beacon_finds_a_mirror_image_that_no_particle_is_in():
    """The path is so sure that each image is a cloud as tight as a survey's."""
    steps, _ = drive([[4, 0, 0]] * 6, {"L0": (12, 9)}, sigma=0.3)
    steps[0].append(Prior(L0, [12, 0], 400 * np.eye(2)))
    solver = make_solver(particles=2000)
    run(solver, steps)
    root = with_only_the_lower_image(solver)
    assert root.particles.position(L0).std() < 0.6
    move(root)
    assert (root.particles[L0][:, 1] > 0).mean() == pytest.approx(0.5, abs=0.05)
