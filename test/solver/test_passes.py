"""Two straight passes by one beacon, with a sideways slip between them."""

import numpy as np
import pytest
from solver_support import make_solver

from nfisam_ros import Beacon, Pose, Prior, Range, RelativePose

BEACON_AT, SIDE = 27, 2.0


def there_and_back(slip):
    rng, poses = np.random.default_rng(0), [Pose(f"X{index}") for index in range(82)]
    yield [Prior(poses[0], np.zeros(3), 1e-8 * np.eye(3))]
    for index in range(1, len(poses)):
        sigmas = [0.01, slip if index == 51 else 0.01, 0.0005]
        factors = [RelativePose(poses[index - 1], poses[index], [1, 0, np.pi * (index == 50)], np.diag(sigmas) ** 2)]
        if abs(ahead := min(index, 100 - index) - BEACON_AT) < 8:
            factors.append(Range(poses[index], Beacon("L"), np.hypot(ahead, SIDE) + rng.normal(0, 0.05), 0.05))
        yield factors


@pytest.mark.parametrize("slip", [0.3, 1.0, 4.0])
def test_the_return_may_go_by_the_beacons_other_side(slip):
    solver = make_solver(particles=4000)
    for factors in there_and_back(slip):
        posterior = solver.update(factors)
    samples = posterior.sample(4000)
    offset = np.abs(samples["X73"][:, 1] - samples["X27"][:, 1])
    # The ranges fit an offset of zero and of twice the beacon's distance alike, so the slip alone weighs them.
    odds = np.exp(-0.5 * (2 * SIDE / slip) ** 2)
    assert np.mean(offset > SIDE) == pytest.approx(odds / (1 + odds), abs=0.08)
    assert np.mean(np.minimum(offset, np.abs(offset - 2 * SIDE)) < 0.5) > 0.99
    assert np.mean(samples["L"][:, 1] > 0) == pytest.approx(0.5, abs=0.06)
    assert not posterior.is_resolved("L")
