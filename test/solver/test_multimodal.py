"""Rings, mirror images, associations and mixtures, against closed forms."""

from itertools import product

import numpy as np
import pytest
from scipy.stats import kstest, norm
from solver_support import (
    ODOMETRY,
    START,
    circle,
    cliques,
    drive,
    excess_energy,
    has_trained_message,
    make_solver,
    pose,
    run,
    vague_prior,
    within_reach,
)

from nfisam_ros import Beacon, Mixture, NullHypothesis, Prior, Range, RelativePose, Scalar
from nfisam_ros.graph import se2
from nfisam_ros.inference.modes import find_modes
from nfisam_ros.inference.state.messages import FlowMessage
from nfisam_ros.inference.trajectory import Trajectory

L0, L1 = Beacon("L0"), Beacon("L1")
TIGHT = 1e-6 * np.eye(2)


def assert_ring(samples, distance, sigma):
    """The radius has the density r N(r; distance, sigma), with the polar Jacobian."""

    def mass_below(r):
        z = (r - distance) / sigma
        return distance * norm.cdf(z) - sigma * norm.pdf(z)

    def cdf(r):
        return (mass_below(r) - mass_below(0)) / (distance - mass_below(0))

    assert kstest(np.hypot(*samples.T), cdf).pvalue > 0.001
    assert kstest(np.arctan2(*samples.T), "uniform", (-np.pi, 2 * np.pi)).pvalue > 0.001


@pytest.mark.parametrize(("distance", "sigma"), [(30, 0.5), (2, 1.5)])
def test_one_range_gives_a_ring(distance, sigma):
    posterior = make_solver().update([START, Range(pose(0), L0, distance, sigma)])
    assert_ring(posterior.marginal("L0"), distance, sigma)
    assert not posterior.is_resolved("L0")


def test_moves_keep_a_ring_exact():
    """Two equal ranges are one with sigma / sqrt(2), but the second arrives by weighing and moving."""
    posterior = make_solver().update([START, Range(pose(0), L0, 2, 2), Range(pose(0), L0, 2, 2)])
    assert_ring(posterior.sample(3000)["L0"][:1000], 2, np.sqrt(2))


def test_a_ring_outlives_many_cliques_without_holding_the_root():
    steps, _ = drive(circle(80), {"L1": (10, 4), "L2": (-6, 20)}, seed=0)
    steps[0].append(Range(pose(0), L0, 15, 0.3))
    solver = make_solver()
    run(solver, steps)
    assert len(solver.posterior.root.poses) < 20
    assert_ring(solver.posterior.marginal("L0"), 15, 0.3)


@pytest.mark.usefixtures("particles_at_first")
def test_a_ring_that_only_a_flow_carries_is_still_a_ring():
    steps, _ = drive([[0.1, 0, 0]] * 5, {})
    for index, step in enumerate(steps):
        step.append(Range(pose(index), L0, 60, 8))
    posterior = make_solver(max_root_poses=4).update([factor for step in steps for factor in step])
    assert len(posterior.root.poses) == 1
    assert not posterior.is_resolved("L0")
    assert kstest(np.arctan2(*posterior.marginal("L0").T), "uniform", (-np.pi, 2 * np.pi)).statistic < 0.08


def test_a_straight_drive_gives_two_equal_mirror_modes_and_a_turn_picks_one():
    steps, _ = drive([[2, 0, 0]] * 12 + circle(8), {"L0": (10, 8)})
    solver = make_solver()
    run(solver, steps[:13])
    modes = sorted(solver.posterior.modes("L0"), key=lambda mode: mode.mean[1])
    np.testing.assert_allclose([mode.mean for mode in modes], [[10, -8], [10, 8]], atol=0.05)
    np.testing.assert_allclose([mode.weight for mode in modes], 0.5, atol=0.06)
    assert not solver.posterior.is_resolved("L0")
    run(solver, steps[13:])
    (mode,) = solver.posterior.modes("L0")
    np.testing.assert_allclose(mode.mean, [10, 8], atol=0.05)
    assert solver.posterior.is_resolved("L0")


def test_a_tunnel_keeps_both_walls_at_their_weights_and_at_the_true_energy():
    """Exact readings fit every choice of walls, so each wall has half the weight and the energy is 1/2 a number."""
    beacons = {f"L{index}": (6 + 9 * index, 2.5 * (-1) ** (index // 2)) for index in range(11)}
    steps = within_reach(drive([[1.5, 0, 0]] * 68, beacons, sigma=0.1)[0], 12)
    solver = make_solver()
    run(solver, steps)
    samples = solver.posterior.sample(2000)
    # Far down the tunnel the path itself swings, so each side is taken from the nearest pose.
    seen = [se2.to_local(samples[pose(round(x / 1.5))], samples[name]) for name, (x, _) in beacons.items()]
    sides = np.sign(seen)[:, :, 1]
    np.testing.assert_allclose((sides > 0).mean(1), 0.5, atol=0.05)
    np.testing.assert_allclose(np.abs(seen).mean(1)[:, 1], 2.5, atol=0.05)
    assert not any(map(solver.posterior.is_resolved, beacons))
    assert excess_energy(steps, samples) == pytest.approx(0.5, abs=0.05)


def through_flows(poses, **settings):
    """A capped root and one that holds every pose. A prior tilts the mirror images of L0 to 3 : 1."""
    steps, _ = drive([[2, 0, 0]] * 7 + [[0.5, 0, 0]] * (poses - 8), {"L0": (6, 8), "L1": (9, -12)})
    steps[0].append(vague_prior("L0", [6, np.log(3) * 400 / 16]))
    capped, held = make_solver(max_root_poses=6, **settings), make_solver(particles=4000)
    run(capped, steps, 7)
    run(held, steps, poses)
    assert not has_trained_message(held.posterior)
    return capped.posterior, held.posterior


def each_mode(*posteriors):
    drawn = [posterior.sample(4000, [L0, L1]) for posterior in posteriors]
    for beacon, side in product((L0, L1), (1, -1)):
        yield [samples[beacon][side * samples[beacon][:, 1] > 0] for samples in drawn]


def test_a_trained_flow_keeps_the_width_of_each_mode():
    capped, held = through_flows(8)
    assert has_trained_message(capped)
    for mode, true_mode in each_mode(capped, held):
        np.testing.assert_allclose(np.subtract(*np.percentile(mode, [84.1, 15.9], 0)) / 2, true_mode.std(0), rtol=0.25)


def test_modes_keep_their_weights_and_places_across_several_trained_flows():
    """Each flow hands its sampling error to the next, so four flows get four times the usual samples."""
    capped, held = through_flows(29, particles=4000, flow={"training_samples": 8000, "learning_rate": 0.04})
    trained = [clique for clique in cliques(capped) if isinstance(clique.message, FlowMessage)]
    assert len(trained) >= 4
    assert all(clique.message.flow.warps for clique in trained)
    for beacon, upper_weight in ((L0, 0.75), (L1, 0.5)):
        assert (capped.marginal(beacon, 4000)[:, 1] > 0).mean() == pytest.approx(upper_weight, abs=0.08)
    for mode, true_mode in each_mode(capped, held):
        assert (np.abs(np.median(mode, 0) - true_mode.mean(0)) < 0.5 * true_mode.std(0)).all()


@pytest.mark.parametrize("by_flow", [False, True], ids=["leaves", "flows"])
def test_mirror_modes_that_left_the_root_resolve_as_if_they_had_not(by_flow):
    steps, truth = drive([[2, 0, 0]] * 24 + circle(20), {"L0": (20, 9), "L1": (35, -7)}, seed=3)
    steps[0] += [vague_prior("L0", [20, 0])] * by_flow
    capped, held = make_solver(max_root_poses=12), make_solver()
    run(capped, steps[:25])
    assert has_trained_message(capped.posterior) == by_flow
    assert not capped.posterior.is_resolved("L0")
    run(capped, steps[25:])
    run(held, steps)
    for variable in ("L0", "L1", "X44", "X15"):
        ours, theirs = capped.posterior.marginal(variable)[:, :2], held.posterior.marginal(variable)[:, :2]
        assert (np.abs(ours.mean(0) - theirs.mean(0)) < 0.7 * theirs.std(0)).all()
    assert np.hypot(*(capped.posterior.marginal("X44").mean(0) - truth[-1])[:2]) < 1.0


def test_association_beliefs_follow_bayes_rule():
    ambiguous = Range(pose(0), [L0, L1], 10.4, 0.5, weights=[0.3, 0.7])
    posterior = make_solver().update([START, Prior(L0, [10, 0], TIGHT), Prior(L1, [0, 11], TIGHT), ambiguous])
    odds = np.array([0.3, 0.7]) * norm.pdf(10.4, [10, 11], 0.5)
    np.testing.assert_allclose(posterior.associations([ambiguous])[0], odds / odds.sum(), atol=0.002)


def test_association_beliefs_integrate_over_uncertain_beacons():
    ambiguous = Range(pose(0), [L0, L1], 101, 0.5)
    priors = [Prior(L0, [100, 0], np.diag([4, 1e-6])), Prior(L1, [0, 100], np.diag([1e-6, 0.25]))]
    odds = norm.pdf(101, 100, np.sqrt([4.25, 0.5]))
    beliefs = make_solver(particles=4000).update([START, *priors, ambiguous]).associations([ambiguous])
    np.testing.assert_allclose(beliefs[0], odds / odds.sum(), atol=0.02)


def test_a_beacon_can_start_from_an_ambiguous_range():
    ambiguous = Range(pose(0), [L0, L1], 10, 0.2)
    posterior = make_solver().update([START, Prior(L0, [30, 0], TIGHT), ambiguous])
    assert posterior.associations([ambiguous])[0][1] > 0.999
    assert_ring(posterior.marginal("L1"), 10, 0.2)


def test_the_null_hypothesis_takes_a_wild_first_range():
    steps, _ = drive(circle(14), {"L0": (1, 1)}, sigma=0.1, outliers=[NullHypothesis(0.05, 30)])
    steps[0][1] = Range(pose(0), L0, 33.7, 0.1, outliers=[NullHypothesis(0.05, 30)])
    solver = make_solver()
    run(solver, steps, 1)
    np.testing.assert_allclose(solver.posterior.marginal("L0").mean(0), [1, 1], atol=0.05)


def test_slip_or_grip_odometry():
    options = [RelativePose(pose(0), pose(1), [ahead, 0, 0], np.diag([0.01, 1e-6, 1e-8])) for ahead in (2, 0)]
    mixture, solver = Mixture(options, [0.8, 0.2]), make_solver(particles=4000)
    before = solver.update([START, Prior(L0, [10, 0], TIGHT), mixture])
    np.testing.assert_allclose([mode.weight for mode in before.modes("X1")], [0.8, 0.2], atol=0.03)
    odds = np.array([0.8, 0.2]) * norm.pdf(9.8, [8, 10], np.sqrt(1.01))
    beliefs = solver.update([Range(pose(1), L0, 9.8, 1.0)]).associations([mixture])[0]
    np.testing.assert_allclose(beliefs, odds / odds.sum(), atol=0.03)


def test_a_range_between_poses_starts_a_second_robot_on_a_ring():
    posterior = make_solver().update([START, Range(pose(0), pose(0, "B"), 8, 0.3)])
    assert_ring(posterior.marginal("B0")[:, :2], 8, 0.3)
    assert abs(np.exp(1j * posterior.marginal("B0")[:, 2]).mean()) < 0.1


def test_surveyed_beacons_localise_an_unknown_start():
    beacons = {"L0": (20, 5), "L1": (-8, 14), "L2": (3, -16)}
    steps, truth = drive(circle(40), beacons, seed=2)
    steps[0][0:1] = [Prior(Beacon(name), place, 1e-4 * np.eye(2)) for name, place in beacons.items()]
    solver = make_solver()
    run(solver, steps[:1])
    assert abs(np.exp(1j * solver.posterior.marginal("X0")[:, 2]).mean()) < 0.15
    run(solver, steps[1:])
    trajectory = Trajectory()
    trajectory.refresh(solver.posterior)
    assert cliques(solver.posterior)
    assert np.abs([se2.between(truth[index], trajectory.poses[pose(index)]) for index in range(41)]).max() < 0.3


def test_scale_height_and_lever_arm_are_modelled():
    scale, lever, places = Scalar("scale"), np.array([0.75, 0.2]), {L0: (12, 5, 2.5), L1: (-8, 14, 4.0)}
    steps, truth = drive(circle(12) + [[2, 0, -0.3]] * 25, {})
    steps[0].append(Prior(scale, [1.0], [[0.1**2]]))
    for index, step in enumerate(steps):
        for beacon, (x, y, height) in places.items():
            distance = np.linalg.norm([*(se2.to_world(truth[index], lever) - [x, y]), height])
            step.append(
                Range(pose(index), beacon, distance / 0.93, 0.1, sensor_offset=lever, heights=height, scale=scale)
            )
    solver = make_solver()
    run(solver, steps)
    assert solver.posterior.marginal("scale").mean() == pytest.approx(0.93, abs=0.002)
    for beacon, place in places.items():
        np.testing.assert_allclose(solver.posterior.marginal(beacon).mean(0), place[:2], atol=0.05)


def test_the_path_estimate_does_not_shrink_when_the_map_swings():
    """The mean of a heading that is uncertain by 0.3 rad is 4 % short."""
    steps = [[Prior(pose(0), [0, 0, 0], np.diag([1e-6, 1e-6, 0.09]))]]
    steps += [[RelativePose(pose(index), pose(index + 1), [2, 0, 0], ODOMETRY)] for index in range(50)]
    solver, trajectory = make_solver(), Trajectory()
    for step in steps:
        trajectory.refresh(solver.update(step), budget=1)
    np.testing.assert_allclose(
        [np.hypot(*trajectory.poses[pose(i)][:2]) for i in range(51)], 2 * np.arange(51), atol=0.1
    )


@pytest.mark.parametrize("seed", range(20))
def test_modes_are_the_parts_that_empty_space_separates(seed):
    rng = np.random.default_rng(seed)
    blob = rng.normal([5, 5, 3.1], [3, 0.2, 0.1], (1000, 3))
    blob[:, 2] = se2.wrap(blob[:, 2])
    (mode,) = find_modes(blob)
    np.testing.assert_allclose(se2.between(mode.mean, np.array([5, 5, 3.1])), 0, atol=0.4)
    blob[:40, 2] -= 3
    assert [mode.weight for mode in find_modes(blob)] == [0.96, 0.04]
    ring = (20 + rng.normal(0, 0.1, 1000)) * np.exp(2j * np.pi * rng.random(1000))
    assert len(find_modes(np.column_stack([ring.real, ring.imag]))) == 1
    pair = rng.normal(0, 0.1, (1000, 2)) + np.outer(np.arange(1000) < 10, [0, 30])
    assert [mode.weight for mode in find_modes(pair)] == [0.99, 0.01]
