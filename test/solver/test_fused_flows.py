"""The fused log-density of a flow and its gradient, against PyTorch and autograd."""

import numpy as np
import pytest
from solver_support import cliques, drive, make_solver, run, uncompiled

from nfisam_ros import Beacon, Pose
from nfisam_ros.flows.triangular import TriangularFlow
from nfisam_ros.flows.warps import MarginalWarp, PlaneWarp
from nfisam_ros.flows.weights import identity_weights
from nfisam_ros.inference.kernels.flow_draws import from_noise
from nfisam_ros.inference.state.chart import FRAME, Chart
from nfisam_ros.inference.state.messages import FlowMessage

DIM = 7
L, M, X = Beacon("L"), Beacon("M"), Pose("X")
CHART = Chart((L, M, X), (L, M), {X: FRAME}, np.zeros(2), np.zeros((2, 1)))


def random_flow(rng, warped, bins, plain, shift_and_scale):
    """Its weights are large enough to reach the splines' tails and the limits of the scale."""
    warps, weights = (), ()
    if warped:
        modes = rng.normal(np.where(rng.random((500, DIM)) < 0.3, -0.5, 0.5), 0.1)
        planes = PlaneWarp(0, np.array([1.0, -2.0]), 0.7, True), PlaneWarp(4, np.array([0.5, 0.2]), -2.0, False)
        warps = (*planes, MarginalWarp.fit(modes, 0), MarginalWarp.fit(modes, 6))
    if bins:
        shapes = identity_weights(DIM - len(plain), len(plain), bins, 8, shift_and_scale, rng)
        weights = tuple(rng.normal(0, 0.8, weight.shape).astype(np.float32) for weight in shapes)
    scale = np.tril(rng.normal(0, 0.3, (DIM, DIM)), -1) + np.diag(rng.uniform(0.5, 2, DIM))
    return TriangularFlow(
        rng.normal(size=DIM), scale, np.zeros(0), np.ones(0), np.zeros((DIM, 0)), warps, weights, plain
    )


@pytest.mark.parametrize(
    ("warped", "bins", "plain", "shift_and_scale"),
    [
        (False, 0, (), False),
        (True, 0, (1, 4), True),
        (False, 2, (), False),
        (False, 9, (), True),
        (True, 9, (1, 4), True),
    ],
)
def test_a_message_is_the_same_fused_and_in_pytorch(warped, bins, plain, shift_and_scale):
    rng = np.random.default_rng(0)
    message, local = (
        FlowMessage(CHART, random_flow(rng, warped, bins, plain, shift_and_scale)),
        rng.normal(0, 2, (DIM, 501)),
    )
    local[3] = np.abs(local[3])
    with uncompiled():
        expected, expected_gradient = message.evaluate(local, True)
    value, gradient = message.evaluate(local, True)
    np.testing.assert_allclose(value, expected, rtol=1e-6, atol=1e-6)
    np.testing.assert_allclose(gradient, expected_gradient, rtol=1e-4, atol=1e-4)
    np.testing.assert_array_equal(message.evaluate(local, False)[0], value)


@pytest.mark.parametrize("bins", [2, 9])
def test_draws_are_the_same_fused_and_in_pytorch(bins):
    rng = np.random.default_rng(0)
    flow, noise = random_flow(rng, False, bins, (), False), rng.normal(0, 2.5, (2501, DIM))
    np.testing.assert_allclose(from_noise(flow, noise, noise[:, :0]), flow.from_noise(noise, noise[:, :0]), atol=1e-4)


@pytest.mark.usefixtures("particles_at_first")
def test_a_whole_run_through_a_trained_flow_is_the_same_fused_and_in_pytorch():
    def folded_mirror_images():
        solver = make_solver(max_root_poses=6)
        run(solver, drive([[2, 0, 0]] * 10, {"L0": (9, 8)})[0], 8)
        assert any(isinstance(clique.message, FlowMessage) for clique in cliques(solver.posterior))
        cloud = solver.posterior.marginal("L0")
        assert (cloud[:, 1] > 0).mean() == pytest.approx(0.5, abs=0.06)
        return np.abs(cloud)

    fused = folded_mirror_images()
    with uncompiled():
        expected = folded_mirror_images()
    assert (np.abs(fused.mean(0) - expected.mean(0)) < 0.2 * expected.std(0)).all()
    np.testing.assert_allclose(fused.std(0), expected.std(0), rtol=0.15)
