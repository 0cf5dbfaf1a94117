"""An open beacon's leaf, against its density summed over a grid."""

import numpy as np
import pytest
from scipy.special import logsumexp
from solver_support import START, cliques, make_solver, pose, run

from nfisam_ros import Beacon, NullHypothesis, Range, RelativePose
from nfisam_ros.graph import se2
from nfisam_ros.inference.state.leaves import is_beacon_leaf

L0 = Beacon("L0")
CELL, FIRST = 0.02, 25
"""The grid's spacing in metres, and the first pose that hears the beacon."""

# Each has the motion of a step, the beacon's place from the first pose that hears it, and the ranges' options.
CASES = {
    "ring": ([], (3, 4), {}),
    "ring of a few sigmas": ([], (0.3, 0.3), {}),
    "two arcs": ([[0.5, 0, 0]] * 2, (3, 4), {}),
    "two sides": ([[1, 0, 0]] * 7, (3, 4), {}),
    "unequal sides": ([[1, 0, 0.015]] * 7, (3, 4), {}),
    "dead ahead": ([[0.5, 0, 0]] * 5, (6, 0), {}),
    "outliers": ([[1, 0, 0]] * 7, (3, 4), {"outliers": [NullHypothesis(0.1, 2.0)]}),
    "lever and height": ([[1, 0, 0]] * 7, (3, 4), {"sensor_offset": (0.4, 0.5), "heights": 2.0}),
}


class Case:
    """Odometry is so sure that the beacon's posterior is the product of its ranges on the true path."""

    def __init__(self, motions, place, options):
        self.truth, steps = {pose(0): np.zeros(3)}, [[START]]
        for index, motion in enumerate(np.array([[0.2, 0, 0]] * FIRST + motions), 1):
            self.truth[pose(index)] = se2.compose(self.truth[pose(index - 1)], motion)
            steps.append([RelativePose(pose(index - 1), pose(index), motion, np.diag([1e-6, 1e-6, 1e-8]))])
        start, self.ranges = self.truth[pose(FIRST)][:2], []
        for index in range(FIRST, len(steps)):
            sensor = se2.to_world(self.truth[pose(index)], np.array(options.get("sensor_offset", (0.0, 0.0))))
            distance = np.linalg.norm([*(start + place - sensor), options.get("heights", 0.0)])
            self.ranges.append(Range(pose(index), L0, distance, 0.15, **options))
            steps[index].append(self.ranges[-1])
        solver = make_solver()
        run(solver, steps[:FIRST])
        run(solver, steps[FIRST:], 1)
        self.posterior = solver.posterior
        axis = np.arange(-8, 8, CELL) + CELL / 2
        self.grid = start + np.stack(np.meshgrid(axis, axis), -1).reshape(-1, 2)
        log_likelihood = self.log_likelihood(self.grid)
        self.log_mass = logsumexp(log_likelihood) + 2 * np.log(CELL)
        self.weights = np.exp(log_likelihood - logsumexp(log_likelihood))

    def on_true_path(self, places):
        return {name: np.tile(value, (len(places), 1)) for name, value in self.truth.items()} | {L0: places}

    def log_likelihood(self, places):
        values = {name: value[None] for name, value in self.truth.items()} | {L0: places}
        return sum(factor.log_density(values) for factor in self.ranges)

    def exact_samples(self, count):
        rng = np.random.default_rng(0)
        return rng.choice(self.grid, count, p=self.weights) + rng.uniform(-CELL / 2, CELL / 2, (count, 2))


@pytest.fixture(scope="module", params=CASES)
def case(request):
    case = Case(*CASES[request.param])
    assert case.posterior.root.is_gaussian
    assert [clique.frontals for clique in cliques(case.posterior) if is_beacon_leaf(clique)] == [(L0,)]
    return case


def test_the_samples_follow_the_product_of_the_ranges(case):
    ours, exact = case.posterior.marginal(L0, 20_000), case.exact_samples(50_000)
    # A mode is one Gaussian and nearly exact. An arc is pieced together from several, and comes out a little wide.
    (leaf,) = (clique.conditionals[0] for clique in cliques(case.posterior) if is_beacon_leaf(clique))
    tolerance = 0.07 if leaf.kind == "mixture" and len(leaf.means) > 2 else 0.03
    for statistic in (lambda places: places[:, 0], lambda places: places[:, 1], case.log_likelihood):
        levels = np.linspace(0.05, 0.95, 19)
        below = statistic(ours)[:, None] < np.quantile(statistic(exact), levels)
        np.testing.assert_allclose(below.mean(0), levels, atol=tolerance)
    assert not case.posterior.is_resolved(L0)


def test_the_low_ridge_between_two_close_sides_keeps_its_mass():
    case = Case([[1, 0, 0]] * 3, (6, 2.5), {})
    ours, exact = case.posterior.marginal(L0, 20_000), case.exact_samples(20_000)
    assert np.mean(np.abs(ours[:, 1]) < 0.8) == pytest.approx(np.mean(np.abs(exact[:, 1]) < 0.8), rel=0.15)


def test_the_joint_density_is_normalised_over_the_beacon(case):
    """The path's own density is known too: each of its Gaussian factors is at its peak."""
    places = case.exact_samples(2000)
    path = -len(case.truth) * np.log((2 * np.pi) ** 1.5 * 1e-3 * 1e-3 * 1e-4)
    error = case.posterior.log_density(case.on_true_path(places)) - path - case.log_likelihood(places) + case.log_mass
    assert abs(np.median(error)) < 0.1
    assert -0.2 < error.mean() < 0.05
