"""Paths that are far from Gaussian leave the root in stretches, and keep their posterior."""

import numpy as np
import pytest
from scipy.special import logsumexp, softmax
from solver_support import ODOMETRY, START, cliques, make_solver, pose, run

from nfisam_ros import Beacon, NullHypothesis, Prior, Range, RelativePose, RelativePosition, Solver
from nfisam_ros.graph import se2
from nfisam_ros.inference.elimination.mixture_fit import fit_pose_mixture
from nfisam_ros.inference.state.chart import WORLD, Chart
from nfisam_ros.inference.state.surveyed import SurveyedBeacon, SurveyedRange

X = pose(0)
IN_THE_WORLD = Chart((X,), (), {X: WORLD}, np.zeros(2), np.zeros((1, 1)))
WINDING = np.diag([0.1, 0.1, 0.3]) ** 2
STANDING = np.diag([0.02, 0.02, 0.01]) ** 2


def assert_gradient(message, poses):
    steps = 1e-6 * np.eye(3)[:, :, None]
    slopes = [(message.evaluate(poses + h, False)[0] - message.evaluate(poses - h, False)[0]) / 2e-6 for h in steps]
    np.testing.assert_allclose(message.evaluate(poses, True)[1], slopes, rtol=1e-4, atol=1e-4)


@pytest.mark.parametrize("outliers", [(), [NullHypothesis(0.2, 1.0, 0.5)]])
def test_a_surveyed_range_matches_quadrature_over_its_beacon(outliers):
    beacon, observer = Beacon("L"), np.array([[0.3, -0.2, 0.7]])
    prior = Prior(beacon, [6.0, 8.0], 0.25 * np.eye(2))
    factor = Range(X, beacon, 10.5, 0.1, outliers=outliers, sensor_offset=(0.4, 0.1))
    message = SurveyedRange(IN_THE_WORLD, prior, factor)
    grid = prior.mean + np.mgrid[-3:3:0.02, -3:3:0.02].reshape(2, -1).T
    values = {X: observer.repeat(len(grid), 0), beacon: grid}
    product = prior.log_density(values) + factor.log_density(values)
    evidence, weights = logsumexp(product) + 2 * np.log(0.02), softmax(product)

    assert message.log_density({X: observer})[0] == pytest.approx(evidence, abs=0.01)
    assert_gradient(message, observer.T)
    conditional = SurveyedBeacon(message)
    assert weights @ np.abs(conditional.log_density(values) - (product - evidence)) < 0.01
    drawn = conditional.sample(values, len(grid), np.random.default_rng(0))[beacon]
    np.testing.assert_allclose(drawn.mean(0), weights @ grid, atol=0.01)
    np.testing.assert_allclose(np.cov(drawn.T), np.cov(grid.T, aweights=weights), atol=0.005)


def test_a_pose_mixture_keeps_a_light_mode_and_draws_from_its_own_density():
    rng = np.random.default_rng(0)
    samples = rng.normal(0, [0.3, 0.3, 0.2], (2000, 3))
    samples[:40] += [9, 0, 0]
    samples[:40, 2] = rng.uniform(-np.pi, np.pi, 40)
    mixture = fit_pose_mixture(IN_THE_WORLD, samples, rng)
    drawn = mixture.draw({}, 100_000, rng)
    assert (drawn[:, 0] > 5).mean() == pytest.approx(0.02, abs=0.002)
    assert_gradient(mixture, drawn[:20].T)
    grid = np.mgrid[-2:11:0.1, -2:2:0.1, -np.pi : np.pi : np.pi / 40].reshape(3, -1).T
    masses = np.exp(mixture.log_density({X: grid})) * 0.1**2 * np.pi / 40
    assert masses.sum() == pytest.approx(1, abs=0.01)
    np.testing.assert_allclose(drawn.std(0), np.sqrt(np.cov(grid.T, aweights=masses).diagonal()), rtol=0.05)


def winding_survey():
    """Poor odometry, and one range to each of three beacons of a larger survey."""
    places = 15 * np.exp(2j * np.pi * np.arange(12) / 12) + 6
    survey = [Prior(Beacon(f"L{at}"), [z.real, z.imag], 0.8**2 * np.eye(2)) for at, z in enumerate(places)]
    steps = [[START, *survey], *([RelativePose(pose(at), pose(at + 1), [0.25, 0, 0], WINDING)] for at in range(69))]
    for at, heard in {20: 3, 45: 0, 65: 8}.items():
        steps[at].append(Range(pose(at), Beacon(f"L{heard}"), abs(places[heard] - 0.13 * at), 0.3))
    return steps


@pytest.fixture(scope="module")
def winding_posterior():
    solver = make_solver(particles=3000)
    run(solver, winding_survey())
    return solver.posterior


@pytest.fixture(scope="module")
def exact_winding():
    """Weighted samples from a plain particle filter, with so many particles that it needs no moves."""
    rng, count, values, log_weights = np.random.default_rng(1), 100_000, {}, 0.0
    for factor in (factor for step in winding_survey() for factor in step):
        if isinstance(factor, Range):
            weights = softmax(log_weights + factor.log_density(values))
            survivors, log_weights = rng.choice(count, count, p=weights), 0.0
            values = {variable: drawn[survivors] for variable, drawn in values.items()}
            continue
        values[factor.variables[-1]] = factor.sample(factor.variables[-1], values, count, rng)
        if isinstance(factor, RelativePose):
            log_weights += 2 * np.log(np.sinc(factor.residual(values)[:, 2] / (2 * np.pi)))
    return values, softmax(log_weights)


def test_a_winding_path_leaves_in_stretches_and_matches_exact_samples(winding_posterior, exact_winding):
    assert winding_posterior.root.made["stretch"] == 2 and winding_posterior.root.made["survey"] == 3
    assert "trained" not in winding_posterior.root.made and not winding_posterior.root.beacons
    samples, (values, weights) = winding_posterior.sample(1000), exact_winding
    for name in ["X10", "X20", "X35", "X45", "X69", "L0", "L3", "L5"]:
        exact = values[name][:, :2]
        spread = np.sqrt(np.cov(exact.T, aweights=weights).diagonal())
        assert (np.abs(samples[name][:, :2].mean(0) - weights @ exact) < 0.25 * spread).all(), name
        np.testing.assert_allclose(samples[name][:, :2].std(0), spread, rtol=0.15, err_msg=name)
    factors = [factor for step in winding_survey() for factor in step]
    energy = sum(factor.log_density(samples).mean() - weights @ factor.log_density(values) for factor in factors)
    assert abs(energy) < 0.02 * sum(variable.dim for variable in samples)


def test_a_stretch_has_a_normalised_density(winding_posterior):
    """Under the odometry alone, followed back from one end, the mean ratio of the densities is one."""
    stretch = next(part for clique in cliques(winding_posterior) if (part := clique.conditionals[0]).kind == "stretch")
    rng, count, log_ratios = np.random.default_rng(2), 20_000, 0.0
    values = {stretch.message.pose: stretch.message.draw({}, count, None)}
    for link in reversed(stretch.links):
        values[link.first] = link.sample(link.first, values, count, rng)
        log_ratios -= link.log_density(values) - 2 * np.log(np.sinc(link.residual(values)[:, 2] / (2 * np.pi)))
    assert abs(logsumexp(stretch.log_density(values) + log_ratios) - np.log(count)) < 0.5


def test_a_beacon_heard_again_returns_from_below_the_stretches():
    solver = make_solver()
    run(solver, winding_survey())
    factor = Range(pose(69), Beacon("L3"), 15.3, 0.3)
    samples = solver.update([factor]).sample(500, ["X69", "L3"])
    assert 0.5 < np.square(factor.excess(samples) / factor.sigma).mean() < 1.5


def two_robots():
    """X drives straight past Y, which stands at (10, 6) and is only ever ranged. Later X turns, and ranges it again."""
    beacons = {Beacon("L0"): np.array([0.0, -5.0]), Beacon("L1"): np.array([25.0, 8.0])}
    steps, truth, heard = [], np.zeros(3), 0
    for at in range(130):
        motion = np.array([0.5, 0, 0.15 * (85 <= at < 100)])
        truth = se2.compose(truth, motion) if at else truth
        step = [RelativePose(pose(at - 1), pose(at), motion, ODOMETRY) if at else START]
        step += [RelativePosition(pose(at), b, se2.to_local(truth, z), 0.01 * np.eye(2)) for b, z in beacons.items()]
        if at % 2 == 0 and (10 <= at < 34 or 110 <= at < 120):
            step += [RelativePose(pose(heard - 1, "Y"), pose(heard, "Y"), [0, 0, 0], STANDING)] * bool(heard)
            step.append(Range(pose(at), pose(heard, "Y"), np.hypot(*(truth[:2] - [10, 6])), 0.1))
            heard += 1
        steps.append(step)
    return steps


def test_a_lost_robot_keeps_both_sides_while_the_root_is_gaussian():
    """Each resampling shifts the weights of Y's sides: by 0.06 in all with 1,000 particles."""
    solver, steps = make_solver(particles=6000), two_robots()
    run(solver, steps[:85])
    assert solver.posterior.root.is_gaussian and "trained" not in solver.posterior.root.made
    samples = solver.posterior.sample(1000)
    for name in ["Y0", "Y11"]:
        assert (samples[name][:, 1] > 0).mean() == pytest.approx(0.5, abs=0.1)
        np.testing.assert_allclose(np.abs(samples[name][:, :2]).mean(0), [10, 6], atol=0.1)
        assert np.abs(np.exp(1j * samples[name][:, 2]).mean()) < 0.2
    assert ((samples["Y0"][:, 1] > 0) == (samples["Y11"][:, 1] > 0)).all()
    ranges = [factor for step in steps[:85] for factor in step if isinstance(factor, Range)]
    # The readings are exact, so only the posterior's own spread is left in the residuals.
    assert np.mean([np.square(factor.excess(samples) / factor.sigma) for factor in ranges]) < 1

    run(solver, steps[85:])
    assert (solver.posterior.marginal("Y0")[:, 1] > 0).all()


@pytest.mark.parametrize(("steps", "saved_at"), [(winding_survey(), 50), (two_robots()[:115], 85)])
def test_a_restored_solver_goes_on_as_the_first(steps, saved_at):
    solver = make_solver(particles=400)
    run(solver, steps[:saved_at])
    assert solver.posterior.root.made["stretch"]
    restored = Solver.restore(solver.settings, solver.state())
    for each in (solver, restored):
        run(each, steps[saved_at:])
    first, second = (each.posterior.sample(50) for each in (solver, restored))
    for variable in first:
        np.testing.assert_allclose(first[variable], second[variable], atol=1e-3)


def test_a_fixed_lag_forgets_old_stretches():
    steps = [[START], *([RelativePose(pose(at), pose(at + 1), [0.25, 0, 0], WINDING)] for at in range(149))]
    solver = make_solver(particles=400, lag_poses=40)
    run(solver, steps)
    samples = solver.posterior.sample(400)
    assert solver.posterior.root.made["stretch"] > 3 and 40 <= len(samples) < 100
    # The mean of exp(i yaw) shrinks by this factor in each step, so the mean position is a geometric series.
    shrink = np.exp(-WINDING[2, 2] / 2)
    assert samples["X149"][:, 0].mean() == pytest.approx(0.25 / (1 - shrink), abs=0.25 * samples["X149"][:, 0].std())
    links = [step[0] for step in steps[1:] if step[0].first in samples]
    assert np.mean([np.square(link.residual(samples) @ link.whitening.T) for link in links]) == pytest.approx(
        1, abs=0.1
    )
