"""The Gauss-Newton tables, against numerical derivatives of the factors' own densities."""

import numpy as np
import pytest
from solver_support import circle, drive, make_solver, run

from nfisam_ros import Beacon, NullHypothesis, Pose, Prior, Range, RelativePose, RelativePosition, Scalar
from nfisam_ros.graph import se2
from nfisam_ros.graph.mounting import Mounting
from nfisam_ros.graph.odometry import Climb, Drift, DriftingOdometry, Travel
from nfisam_ros.graph.variables import Altitude, SquaredHeight
from nfisam_ros.inference.gaussian.linearisation import Linearisation, can_linearise
from nfisam_ros.inference.kernels.rows import FIRST_ROW
from nfisam_ros.inference.state.messages import GaussianMessage
from nfisam_ros.inference.state.particles import Particles

X0, X1, L0, L1, SCALE, OFFSET = Pose("X0"), Pose("X1"), Beacon("L0"), Beacon("L1"), Scalar("s"), Scalar("o")
TRUTH = {X0: [1, -2, 3.1], X1: [4, 2, -2.6], L0: [13, 3], L1: [-2, 9], SCALE: [1.0], OFFSET: [0.0]}
LOW, HIGH, HEIGHT, SQUARE, OWN = Altitude("Z0"), Altitude("Z1"), Scalar("h"), SquaredHeight("u"), Scalar("own")
TRUTH |= {LOW: [0.5], HIGH: [0.9], HEIGHT: [3.0], SQUARE: [6.25], OWN: [0.0]}
TRUTH = {variable: np.array(value, float) for variable, value in TRUTH.items()}
POINT = Particles.of({variable: value[None] for variable, value in TRUTH.items()}, 1)
NOISE = np.array([[0.04, 0.01, 0.002], [0.01, 0.09, -0.003], [0.002, -0.003, 0.01]])
LEVER = np.array([0.7, -0.3])
SLANT = np.linalg.norm([*(se2.to_world(TRUTH[X1], LEVER) - TRUTH[L0]), 2.5])


def apart(first, second):
    return np.linalg.norm(TRUTH[first][:2] - TRUTH[second][:2])


# These fit the truth exactly, where the Gauss-Newton matrix is the true Hessian.
GAUSSIAN = {
    "pose prior": Prior(X0, TRUTH[X0], NOISE),
    "beacon prior": Prior(L0, TRUTH[L0], NOISE[:2, :2]),
    "scalar prior": Prior(SCALE, [1.0], [[0.01]]),
    "odometry": RelativePose(X0, X1, se2.between(TRUTH[X0], TRUTH[X1]), NOISE),
    "position from a pose": RelativePosition(X1, L0, se2.to_local(TRUTH[X1], TRUTH[L0]), NOISE[:2, :2]),
    "position from a beacon": RelativePosition(L0, L1, TRUTH[L1] - TRUTH[L0], NOISE[:2, :2]),
    "range": Range(X0, L0, apart(X0, L0), 0.2),
    "range between poses": Range(X0, X1, apart(X0, X1), 0.2),
    "range between beacons": Range(L0, L1, apart(L0, L1), 0.2),
    "lever, height and offset": Range(X1, L0, SLANT, 0.2, sensor_offset=LEVER, heights=2.5, offset=OFFSET),
    "climb": Climb(LOW, HIGH, [0.4], [[0.01]]),
    "drift": DriftingOdometry(
        X0, X1, se2.between(TRUTH[X0], TRUTH[X1]), NOISE, Drift(SCALE, OFFSET, OWN), Travel(5, 9, 7)
    ),
    "signed height": Range(X1, L0, SLANT, 0.2, sensor_offset=LEVER, mountings=[Mounting(HEIGHT, OWN)], altitude=LOW),
    "squared height": Range(X1, L0, SLANT, 0.2, sensor_offset=LEVER, mountings=[Mounting(SQUARE, OWN)]),
}
OTHERS = {
    "a level beacon from a ramp": Range(X1, L0, SLANT, 0.2, mountings=[Mounting(SQUARE)], altitude=HIGH),
    "scale": Range(X0, L0, apart(X0, L0), 0.2, scale=SCALE, offset=OFFSET),
    "outliers": Range(X0, L0, apart(X0, L0) + 0.4, 0.2, outliers=[NullHypothesis(0.1, 1, 0.5), NullHypothesis(0.1, 9)]),
    "ambiguous": Range(X1, [L0, L1], 9.1, 0.3, weights=[0.3, 0.7], heights=[1, 0], outliers=[NullHypothesis(0.1, 5)]),
}


def cost(factors, point, columns):
    return -sum(factor.log_density(point.holding(columns)) for factor in factors)


def numerical_gradient(factors, point, at, step=1e-5):
    steps = step * np.eye(len(at))[:, FIRST_ROW:]
    return (cost(factors, point, at[:, None] + steps) - cost(factors, point, at[:, None] - steps)) / (2 * step)


def check_cost_and_gradient(factors, point, spread):
    linearisation, start = Linearisation(factors, point.rows), point.array[:, 0]
    moved = start + spread * np.random.default_rng(0).standard_normal(len(start)) * (np.arange(len(start)) >= FIRST_ROW)
    before, after = cost(factors, point, np.column_stack([start, moved]))
    assert linearisation(moved).cost - linearisation(start).cost == pytest.approx(after - before, rel=1e-5)
    exact = numerical_gradient(factors, point, moved)
    np.testing.assert_allclose(linearisation(moved).gradient[FIRST_ROW:], exact, atol=1e-3 * np.abs(exact).max())


@pytest.mark.parametrize("name", [*GAUSSIAN, *OTHERS])
def test_the_cost_and_the_gradient_are_the_densitys(name):
    check_cost_and_gradient([(GAUSSIAN | OTHERS)[name]], POINT, 0.05)


def test_factors_of_all_kinds_add_up():
    check_cost_and_gradient([*GAUSSIAN.values(), *OTHERS.values()], POINT, 0.05)


@pytest.mark.parametrize("name", GAUSSIAN)
def test_the_hessian_is_the_densitys_where_the_residual_is_zero(name):
    factors, at = [GAUSSIAN[name]], POINT.array[:, 0]
    exact = np.array(
        [
            (numerical_gradient(factors, POINT, at + step) - numerical_gradient(factors, POINT, at - step)) / 2e-4
            for step in 1e-4 * np.eye(len(at))[FIRST_ROW:]
        ]
    )
    hessian = Linearisation(factors, POINT.rows)(at).hessian[FIRST_ROW:, FIRST_ROW:]
    np.testing.assert_allclose(hessian, exact, atol=1e-4 * np.abs(exact).max())


def test_messages_are_linearised_through_their_charts():
    solver = make_solver()
    run(solver, drive(circle(50), {"L0": (20, 5), "L1": (-8, 14)}, seed=0)[0])
    root = solver.posterior.root
    messages = [factor for factor in root.factors if isinstance(factor, GaussianMessage)]
    assert root.is_gaussian
    assert messages
    check_cost_and_gradient(messages, root.particles, 0.01)


def test_a_subclass_may_have_another_density_and_is_not_linearised():
    class Skewed(Range):
        def log_density(self, values):
            return super().log_density(values) + values[self.observer][:, 0]

    assert not can_linearise(Skewed(X0, L0, 5, 1))
