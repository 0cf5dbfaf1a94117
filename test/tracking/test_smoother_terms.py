"""The tracker's algebra, against finite differences and dense matrices."""

import numpy as np
from walk import Walk

from nfisam_ros.settings import Settings
from nfisam_ros.tracking.inbox import Inbox
from nfisam_ros.tracking.problem import Problem
from nfisam_ros.tracking.site import Site
from nfisam_ros.tracking.spline import Knots
from nfisam_ros.tracking.state import State


def problem_and_state():
    inbox, rng = Inbox(Settings(), {}), np.random.default_rng(0)
    for reading in Walk(seconds=3).log("range", "tdoa", "beacon_range", "odometry", "fix").readings():
        inbox.add(reading)
    held = inbox.take()[0]
    problem = Problem(site := Site.of(inbox.settings, inbox.ids, {}, held), held, 0.2)
    # With no latency, whose share of the path's slopes is left out.
    scalars = site.scalar_priors[0] + np.append(rng.normal(0, 0.1, 7), 0.0)
    return problem, State(problem.knots, rng.normal(size=(len(problem.knots), 4)), rng.normal(0, 5, (6, 4)), scalars)


def test_every_slope_is_that_of_its_residual():
    problem, state = problem_and_state()
    step = 1e-6 * np.random.default_rng(1).normal(size=state.path.size + len(state.shared))
    terms = zip(*(problem.terms(state.plus(sign * step)) for sign in (-1, 0, 1)), strict=True)
    for before, term, after in terms:
        predicted = (term.slopes * step[term.columns]).sum(1)
        np.testing.assert_allclose((before.residuals - after.residuals) / 2, predicted, rtol=1e-4, atol=1e-11)


def test_the_band_and_its_border_are_the_dense_matrix():
    problem, state = problem_and_state()
    jacobian, _, normal = problem.linear(problem.terms(state), state, problem.site.first_noise(problem.readings))
    units, size = np.eye(jacobian.shape[1]), state.path.size
    precision = (jacobian.T @ jacobian).toarray() + units
    np.testing.assert_allclose(precision @ normal.factor(units.diagonal()).solve(units), units, atol=1e-5)
    draws = normal.coloured(units)
    np.testing.assert_allclose(draws @ draws.T, np.linalg.inv(precision), atol=1e-7)
    covariance, slopes = normal.last_rows(12)
    given = np.linalg.inv(precision[:size, :size])
    np.testing.assert_allclose(covariance, given[-12:, -12:], atol=1e-9)
    np.testing.assert_allclose(slopes, -(given @ precision[:size, size:])[-12:], atol=1e-7)


def test_a_spline_follows_a_steady_motion_exactly_across_a_silence():
    stamps = np.array([10.03, 10.5, 11.9, 500.1, 501.0])
    knots = Knots.covering(stamps, 0.2)
    indices, _, rates = knots.basis(stamps)
    assert len(knots) < 25
    np.testing.assert_allclose(knots.at(3 * knots.centres, stamps), 3 * stamps)
    np.testing.assert_allclose((rates * 3 * knots.centres[indices]).sum(1), 3)
