"""The compiled kernels, their NumPy form and the factors' own densities agree."""

from contextlib import nullcontext

import numpy as np
import pytest
from solver_support import uncompiled

from nfisam_ros import (
    Beacon,
    Bearing,
    Mixture,
    NullHypothesis,
    Pose,
    Prior,
    Range,
    RelativePose,
    RelativePosition,
    Scalar,
)
from nfisam_ros.graph.mounting import HalfNormalPrior, Mounting
from nfisam_ros.graph.odometry import Climb, Drift, DriftingOdometry, Travel
from nfisam_ros.graph.tag import TagErrors, TagMotion
from nfisam_ros.graph.variables import Altitude, SquaredHeight
from nfisam_ros.inference.kernels.rows import FIRST_ROW
from nfisam_ros.inference.smc.density import Density
from nfisam_ros.inference.state.chart import FRAME, WORLD, Chart
from nfisam_ros.inference.state.messages import GaussianMessage
from nfisam_ros.inference.state.particles import Particles

A, B, C, L, M, N = Pose("A"), Pose("B"), Pose("C"), Beacon("L"), Beacon("M"), Beacon("N")
SCALE, OFFSET = Scalar("scale"), Scalar("offset")
LOW, HIGH, HEIGHT, SQUARE, OWN = Altitude("Z0"), Altitude("Z1"), Scalar("h"), SquaredHeight("u"), Scalar("own")
SHARE = Scalar("share")
SCALARS = SHARE, OFFSET, LOW, HIGH, HEIGHT, SQUARE, OWN
COVARIANCE = np.array([[2, 0.3, 0.1], [0.3, 1, -0.2], [0.1, -0.2, 0.5]])
NULLS = [NullHypothesis(0.1, 9), NullHypothesis(0.2, 2, 1.5)]
FACTORS = [
    Prior(A, [1, 2, 0.5], COVARIANCE),
    Prior(L, [1, 2], COVARIANCE[:2, :2]),
    Prior(SCALE, [1], [[0.1]]),
    RelativePose(A, B, [1, -2, 0.3], COVARIANCE),
    RelativePosition(B, L, [3, 1], COVARIANCE[:2, :2]),
    RelativePosition(M, L, [3, 1], COVARIANCE[:2, :2]),
    Range(A, L, 5, 0.7),
    Range(A, B, 5, 0.7, offset=OFFSET),
    Range(M, L, 500, 0.5, outliers=NULLS),
    Range(
        B, [L, M, C], 4, 0.7, weights=[1, 2, 3], outliers=NULLS, sensor_offset=[0.5, -1], heights=[1, 0, 2], scale=SCALE
    ),
    Mixture([RelativePose(A, C, [0, 0, 0], COVARIANCE), Range(A, N, 3, 1)], [0.3, 0.7]),
    DriftingOdometry(A, B, [1, -2, 0.3], COVARIANCE, Drift(SCALE, OFFSET, OWN), Travel(0.2, 0.3, 0.1)),
    DriftingOdometry(A, B, [1, -2, 0.3], COVARIANCE, Drift(turn_per_second=OWN), Travel(0.2, 0.3, 0.1)),
    Climb(LOW, HIGH, [0.4], [[0.3]]),
    Range(
        A,
        [L, M],
        5,
        0.7,
        heights=3,
        sensor_offset=[0.5, -1],
        altitude=LOW,
        scale=SCALE,
        tag_errors=TagErrors(HIGH, OFFSET, HEIGHT, OWN, SQUARE, SHARE),
        tag_motion=TagMotion(0.6 + 0.7j, -0.2 + 0.8j, 0.5 - 0.3j, 0.4, 0.2),
    ),
    Bearing(A, L, 0.3, 0.5),
    Bearing(A, B, -3, 0.5),
    HalfNormalPrior(SQUARE, [0], [[16]]),
    Range(A, L, 5, 0.7, heights=1, altitude=LOW),
    Range(A, [L, M], 5, 0.7, heights=3, mountings=[Mounting(SQUARE), Mounting(HEIGHT, OWN)], altitude=LOW),
]
CHARTS = {
    "world": ((), {A: WORLD, B: A, C: B, L: B, M: WORLD, N: C}),
    "pose": ((B,), {A: FRAME, C: A, L: FRAME, M: WORLD, N: C}),
    "beacons": ((M, L), {A: FRAME, B: A, C: WORLD, N: B}),
}


@pytest.fixture(params=["compiled", "numpy"], autouse=True)
def backend(request):
    with uncompiled() if request.param == "numpy" else nullcontext():
        yield


@pytest.fixture
def particles():
    rng = np.random.default_rng(0)
    values = {
        variable: rng.normal(0, [4, 4, 0.5][: variable.dim], (37, variable.dim)) for variable in (A, B, C, L, M, N)
    }
    values[A][:, 2] += 20 * np.pi
    return Particles.of(
        values | {SCALE: rng.uniform(0.8, 1.2, (37, 1)), **{v: rng.normal(0, 1, (37, 1)) for v in SCALARS}}, 37
    )


def numerical_gradient(function, array):
    steps = 1e-5 * np.eye(len(array))[FIRST_ROW:, :, None]
    return np.array([function(array + step) - function(array - step) for step in steps]) / 2e-5


def chart_of(name, particles):
    base, parents = CHARTS[name]
    return Chart.around(particles, base, parents | dict.fromkeys([SCALE, *SCALARS], WORLD), np.array([3.0, -7.0]))


def assert_matches_its_own_density(factor, particles):
    gradient, weight = np.zeros_like(particles.array), np.linspace(0.5, 2, particles.count)
    total = Density([factor], particles.rows)(particles.array, gradient, weight)
    np.testing.assert_allclose(total, factor.log_density(particles), rtol=1e-8, atol=1e-8)
    expected = numerical_gradient(lambda array: factor.log_density(particles.holding(array)), particles.array)
    np.testing.assert_allclose(gradient[FIRST_ROW:], weight * expected, rtol=1e-3, atol=1e-3)


@pytest.mark.parametrize("factor", FACTORS, ids=lambda factor: type(factor).__name__)
def test_density_and_gradient(factor, particles):
    assert_matches_its_own_density(factor, particles)


def test_many_mixtures_do_not_overflow(particles):
    alike = [NullHypothesis(0.25, 100)] * 3
    factors = [Range(A, L, 5, 100, outliers=alike) for _ in range(1200)] + [Range(A, M, 5, 0.7)]
    expected = 1200 * factors[0].log_density(particles) + factors[-1].log_density(particles)
    np.testing.assert_allclose(Density(factors, particles.rows)(particles.array), expected, rtol=1e-8)


@pytest.mark.parametrize("name", CHARTS)
def test_a_message_has_the_gradient_of_its_density(name, particles):
    size, rng = len(particles.array) - FIRST_ROW, np.random.default_rng(1)
    root = rng.normal(size=(size, size))
    message = GaussianMessage(chart_of(name, particles), rng.normal(size=size), rng.normal(size=size), root @ root.T)
    assert_matches_its_own_density(message, particles)


@pytest.mark.parametrize("name", CHARTS)
def test_charts_invert_and_carry_gradients_and_volume(name, particles):
    chart, density = chart_of(name, particles), Density(FACTORS, particles.rows)
    local = chart.to_local(particles.array)
    world, gradient = chart.to_world(local), np.zeros_like(local)
    for variable, values in particles.holding(world).export().items():
        np.testing.assert_allclose(values, particles.export()[variable], atol=1e-9)
    density(world, gradient)
    expected = numerical_gradient(lambda array: density(chart.to_world(array)), local)
    np.testing.assert_allclose(chart.gradient_to_local(world, gradient), expected, rtol=1e-3, atol=1e-2)
    jacobians = numerical_gradient(lambda array: chart.to_world(array)[FIRST_ROW:], local).transpose(2, 0, 1)
    np.testing.assert_allclose(np.linalg.slogdet(jacobians)[1] - chart.log_volume(local), 0, atol=1e-5)
