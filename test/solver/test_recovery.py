"""Measurements that no particle explains are reported and survived."""

import numpy as np
import pytest
from solver_support import ODOMETRY, START, circle, drive, make_solver, pose, run

from nfisam_ros import Beacon, Mixture, NullHypothesis, Prior, Range, RelativePose
from nfisam_ros.graph import se2

BEACONS = {"L0": (20, 5), "L1": (-8, 14), "L2": (3, -16)}
ROBUST = pytest.mark.parametrize("outliers", [(), (NullHypothesis(0.05, 30),)], ids=["gaussian", "robust"])


def position_error(solver, variable, place):
    return np.hypot(*(solver.posterior.marginal(variable).mean(0)[:2] - place[:2]))


def test_a_clean_run_reports_nothing():
    solver = make_solver()
    assert run(solver, drive(circle(60), BEACONS, seed=0)[0]) == []
    assert solver.posterior.range_fit > 0.97


def test_a_wild_range_is_reported_and_moves_nothing():
    steps, truth = drive(circle(40), BEACONS, seed=1)
    steps[30].append(Range(pose(30), Beacon("L0"), 4500, 0.3))
    solver = make_solver()
    (event,) = run(solver, steps)
    assert event.kind == "unexplained"
    assert "X30, L0" in event.message
    assert position_error(solver, "X40", truth[40]) < 0.3


def test_a_mode_that_has_lost_its_weight_explains_no_range():
    beacon, solver = Beacon("L0"), make_solver()
    places = Mixture([Prior(beacon, [x, 0], 0.01 * np.eye(2)) for x in (10, 30)], [0.9, 0.1])
    solver.update([START, places, Range(pose(0), beacon, 10, 1)])
    (event,) = solver.update([Range(pose(0), beacon, 30, 1)]).events
    assert "taken for an outlier" in event.message
    assert solver.posterior.marginal("L0")[:, 0].mean() == pytest.approx(10, abs=0.05)


def test_a_false_loop_closure_is_reported_and_left_out():
    steps, truth = drive(circle(30), BEACONS, seed=1)
    steps[28].append(RelativePose(pose(3), pose(28), [50, 50, 2], ODOMETRY))
    solver = make_solver()
    (event,) = run(solver, steps)
    assert "RelativePose on X3, X28" in event.message
    assert position_error(solver, "X30", truth[30]) < 0.3


@ROBUST
@pytest.mark.parametrize("poses_per_update", [1, 5])
def test_a_kidnapped_robot_finds_itself_again(outliers, poses_per_update):
    steps, truth = drive([*circle(40), [9, -7, 2.0], *circle(30)], BEACONS, seed=2, outliers=outliers)
    steps[41][0] = RelativePose(pose(40), pose(41), [2, 0, 0.25], ODOMETRY)
    solver = make_solver()
    kinds = [event.kind for event in run(solver, steps, poses_per_update)]
    assert kinds.count("relocalized") == 1
    assert "beacon_restarted" not in kinds
    assert np.abs(se2.between(truth[-1], solver.posterior.modes("X71")[0].mean)).max() < 0.4
    assert all(position_error(solver, name, place) < 0.4 for name, place in BEACONS.items())


@ROBUST
def test_a_moved_beacon_is_mapped_again(outliers):
    beacons = BEACONS | {"L3": lambda index: (12, 22) if index < 40 else (-25, -20)}
    steps, truth = drive(circle(90), beacons, seed=3, outliers=outliers)
    solver = make_solver()
    kinds = [event.kind for event in run(solver, steps)]
    assert kinds.count("beacon_restarted") == 1
    assert "relocalized" not in kinds
    # So far out, the whole map's honest swing is 0.4 m. The beacons that stayed take it out.
    places = {name: cloud.mean(0) for name, cloud in solver.posterior.sample(variables=beacons).items()}
    world_T_map = se2.rigid_alignment(np.array([places[name] for name in BEACONS]), np.array(list(BEACONS.values())))
    assert np.hypot(*(se2.to_world(world_T_map, places["L3"]) - (-25, -20))) < 0.5
    means = np.array([solver.posterior.marginal(pose(index)).mean(0) for index in (10, 35, 60, 90)])
    assert np.abs(means - truth[[10, 35, 60, 90]])[:, :2].max() < 0.3
    # A Gaussian's log-density varies by the root of half its dimensions.
    assert solver.posterior.log_density(solver.posterior.sample(200)).std() == pytest.approx(140**0.5, rel=0.3)


@pytest.mark.parametrize("poses", [12, 90], ids=["in the root", "in the tree"])
def test_the_density_without_a_retired_beacon_is_the_marginal_of_that_with_it(poses):
    beacons, solver = (
        {name: Prior(Beacon(name), place, 0.01 * np.eye(2)) for name, place in BEACONS.items()},
        make_solver(),
    )
    steps, _ = drive(circle(poses), BEACONS, seed=0)
    run(solver, [[*steps[0], *beacons.values()], *steps[1:]])
    before, samples = solver.posterior, solver.posterior.sample(3)
    solver.retire([Beacon("L1")])
    grid = 0.01 * np.stack(np.meshgrid(*[np.arange(-50, 50)] * 2), -1).reshape(-1, 2)
    sums = []
    for row in range(3):
        spread = {variable: values[[row] * len(grid)] for variable, values in samples.items()}
        sums.append(np.logaddexp.reduce(before.log_density(spread | {"L1": spread["L1"] + grid})) + 2 * np.log(0.01))
    del samples["L1"]
    np.testing.assert_allclose(solver.posterior.log_density(samples), sums, atol=0.05)


def test_ranges_of_pure_noise_leave_finite_samples():
    steps, _ = drive(circle(25), {})
    rng = np.random.default_rng(0)
    for index, step in enumerate(steps):
        step += [Range(pose(index), Beacon(name), rng.uniform(0, 100), 0.05) for name in ("L0", "L1")]
    solver = make_solver(particles=300)
    assert len(run(solver, steps)) > 20
    assert all(np.isfinite(values).all() for values in solver.posterior.sample().values())
    assert solver.posterior.range_fit < 0.5
