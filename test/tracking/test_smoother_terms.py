"""The tracker's algebra, against finite differences and dense matrices."""

import numpy as np
import pytest
from walk import Walk, fleet_log

from nfisam_ros.jit import use_numpy
from nfisam_ros.settings import Settings
from nfisam_ros.tracking.directory import Directory
from nfisam_ros.tracking.holdings import Holdings, Scope
from nfisam_ros.tracking.inbox import Inbox
from nfisam_ros.tracking.motions import Motions
from nfisam_ros.tracking.problem import Problem, jacobian_of, weigh
from nfisam_ros.tracking.site import Site
from nfisam_ros.tracking.spline import Knots
from nfisam_ros.tracking.state import Sensor, State

KINDS = {
    "a": ("range", "tdoa", "beacon_range", "odometry", "fix", "robot_range"),
    "camera": ("range", "odometry", "robot_range"),
    "tag": ("range",),
}


def problem_and_state():
    directory, rng, fresh = Directory({}, robots=set(KINDS)), np.random.default_rng(0), {}
    for robot, log in fleet_log(Walk(seconds=3), KINDS).robots.items():
        inbox = Inbox(Settings(), directory)
        for reading in log.readings():
            inbox.add(reading)
        fresh[robot] = inbox.take()[0]
    held = Holdings(peers=dict.fromkeys(KINDS, 0.0)).with_fresh(list(directory.numbers), fresh)
    scope = held.completed(Scope(tuple(KINDS), is_main=True, cameras=frozenset(["camera"])))
    problem = Problem(site := Site.of(Settings(), scope, {}, held), held.readings(scope))
    scalars = site.scalar_priors[0] + rng.normal(0, 0.1, (3, len(Sensor)))
    scalars[:, Sensor.LATENCY] = 0.0  # Its share of the path's slopes is left out.
    return problem, State(problem.knots, rng.normal(size=(len(problem.knots), 4)), rng.normal(0, 5, (6, 4)), scalars)


def test_every_slope_is_that_of_its_residual():
    problem, state = problem_and_state()
    step = 1e-6 * np.random.default_rng(1).normal(size=state.path.size + len(state.shared))
    terms = zip(*(problem.terms(state.plus(sign * step)) for sign in (-1, 0, 1)), strict=True)
    for before, term, after in terms:
        predicted = (term.slopes * step[term.columns]).sum(1)
        np.testing.assert_allclose((before.residuals - after.residuals) / 2, predicted, rtol=1e-4, atol=1e-11)


@pytest.mark.parametrize("is_compiled", [True, False])
def test_the_band_and_its_border_are_the_dense_matrix(is_compiled, monkeypatch):
    monkeypatch.setattr(use_numpy, "is_set", lambda: not is_compiled)
    problem, state = problem_and_state()
    weighed = weigh(problem.terms(state), problem.site.first_noise(problem.readings))
    jacobian, normal = jacobian_of(weighed, state.path.size + len(state.shared)), problem.normal(weighed, state)
    units, size = np.eye(jacobian.shape[1]), state.path.size
    precision = (jacobian.T @ jacobian).toarray() + units
    np.testing.assert_allclose(precision @ normal.factor(units.diagonal()).solve(units), units, atol=1e-5)
    draws = normal.coloured(units)
    np.testing.assert_allclose(draws @ draws.T, np.linalg.inv(precision), atol=1e-7)
    covariance, slopes = normal.conditional(np.eye(size)[:, -12:])
    given = np.linalg.inv(precision[:size, :size])
    np.testing.assert_allclose(covariance, given[-12:, -12:], atol=1e-9)
    np.testing.assert_allclose(slopes, -(given @ precision[:size, size:])[-12:], atol=1e-7)


def test_a_spline_follows_a_steady_motion_exactly_across_a_silence():
    stamps = np.array([10.03, 10.5, 11.9, 500.1, 501.0])
    stamps, robots = np.tile(stamps, 2), np.repeat([0, 1], 5)
    knots = Knots.covering(stamps, robots, np.array([0.2, 0.8]))
    (indices, _, rates), controls = knots.basis(stamps, robots), 3 * knots.centres + knots.robots
    assert len(knots) < 35
    np.testing.assert_allclose(knots.at(controls, stamps, robots), 3 * stamps + robots)
    np.testing.assert_allclose((rates * controls[indices]).sum(1), 3)


def test_motions_with_mirrors_compose_and_invert():
    rng = np.random.default_rng(0)
    one, other = (Motions(rng.random(9) < 0.5, np.exp(6j * rng.random(9)), rng.random((9, 2)) @ [1, 1j]) for _ in "ab")
    points = rng.random((1, 4, 2)) @ [1, 1j]
    np.testing.assert_allclose(one.after(other)(points), one(other(points)))
    np.testing.assert_allclose(one.inverse()(one(points)) - points, 0, atol=1e-12)
