"""The published algorithm, with short training, and the cases that its publication leaves open."""

import numpy as np
import pytest
from solver_support import cliques, gaussian_posterior, make_solver, pose, whitened

from nfisam_ros import Beacon, Prior, Range, RelativePose, RelativePosition
from nfisam_ros.inference.state.messages import Quotient

NOISE = np.diag([0.25, 0.25, 1e-4])
ORIGIN = Prior(pose(0), [0, 0, 0], NOISE)


def paper_solver(samples=1000):
    return make_solver(preset="paper", flow={"training_samples": samples, "max_iterations": 100, "bins": 5})


def step(first, second, ahead=1.0):
    return RelativePose(first, second, [ahead, 0, 0], NOISE)


def assert_close_to_least_squares(posterior, factors):
    start = {variable: np.zeros(3) for variable in posterior.variables}
    white = whitened(posterior.sample(2000), start, *gaussian_posterior(factors, start))
    assert np.abs(white.mean(1)).max() < 0.35
    assert np.abs(np.cov(white) - np.eye(len(white))).max() < 0.5


def test_a_simulated_measurement_closes_a_loop_and_old_cliques_are_reused():
    factors = [ORIGIN, step(pose(0), pose(1)), step(pose(1), pose(2)), step(pose(0), pose(1), 2.5)]
    solver = paper_solver(samples=3000)  # The measurement is two sigmas out, where samples are scarce.
    (leaf,) = cliques(solver.update(factors))
    factors.append(step(pose(2), pose(3)))
    assert leaf in cliques(solver.update(factors[-1:]))
    assert_close_to_least_squares(solver.posterior, factors)
    samples = solver.posterior.sample(500)
    covariance = gaussian_posterior(factors, {variable: np.zeros(3) for variable in samples})[1]
    entropy = 0.5 * np.linalg.slogdet(2 * np.pi * np.e * covariance)[1]
    assert -solver.posterior.log_density(samples).mean() == pytest.approx(entropy, abs=1.0)


def test_two_children_that_share_a_variable():
    """X0 and B0 each have a prior, and both lead to X1."""
    factors = [ORIGIN, Prior(pose(0, "B"), [1, 0, 0], NOISE), step(pose(0), pose(1)), step(pose(0, "B"), pose(1), 0.5)]
    factors += [step(pose(1), pose(2)), step(pose(2), pose(3))]
    posterior = paper_solver().update(factors)
    assert max(len(clique.children) for clique in cliques(posterior)) == 2
    assert_close_to_least_squares(posterior, factors)


def test_a_clique_of_relative_factors_sends_a_likelihood():
    """X0 is placed by its sight of a surveyed beacon, whose prior is in the root."""
    beacon = Beacon("L0")
    factors = [Prior(beacon, [3, 4], np.eye(2)), RelativePosition(pose(0), beacon, [0, 0], np.eye(2))]
    factors += [step(pose(0), pose(1)), step(pose(1), pose(2))]
    posterior = paper_solver().update(factors)
    assert any(isinstance(clique.message, Quotient) for clique in cliques(posterior))
    samples = posterior.sample(2000)
    np.testing.assert_allclose(samples["L0"].mean(0), [3, 4], atol=0.3)
    np.testing.assert_allclose(samples["L0"].std(0), 1, atol=0.2)
    np.testing.assert_allclose(samples["X0"][:, :2].std(0), np.sqrt(2), atol=0.3)


def test_a_beacon_starts_from_an_ambiguous_range():
    known, new = Beacon("L0"), Beacon("L1")
    ambiguous = Range(pose(0), [known, new], 10, 1.0)
    posterior = paper_solver().update([ORIGIN, Prior(known, [30, 0], np.eye(2)), ambiguous])
    assert posterior.associations([ambiguous])[0][1] > 0.95
    assert np.median(np.hypot(*posterior.marginal(new).T)) == pytest.approx(10, abs=2)
