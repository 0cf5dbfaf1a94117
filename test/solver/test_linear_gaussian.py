"""With small turns the graph is linear, and its posterior is the Gaussian of least squares."""

from functools import reduce

import numpy as np
import pytest
from scipy.stats import multivariate_normal
from solver_support import assert_standard_normal, cliques, gaussian_posterior, make_solver, pose, run, whitened

from nfisam_ros import Beacon, Prior, RelativePose, RelativePosition
from nfisam_ros.errors import InputError
from nfisam_ros.graph import se2
from nfisam_ros.graph.tree import paths_to

NOISE = np.array([[0.04, 0.01, 0], [0.01, 0.02, 0], [0, 0, 1e-6]])


class Graph:
    def __init__(self):
        self.rng = np.random.default_rng(1)
        self.truth = {pose(0): np.array([5.0, -3.0, 0.4])}
        self.steps = [[Prior(pose(0), self.truth[pose(0)], NOISE)]]

    def link(self, first, second):
        error = self.rng.multivariate_normal(np.zeros(3), NOISE)
        measured = se2.compose(se2.between(self.truth[first], self.truth[second]), se2.exp(error))
        return RelativePose(first, second, measured, NOISE)

    def extend(self, first, second, turn=0.03):
        self.truth[second] = se2.compose(self.truth[first], np.array([1.0, 0.1, turn]))
        self.steps.append([self.link(first, second)])

    def sight(self, observer, beacon, place):
        self.truth.setdefault(beacon, np.array(place, float))
        seen = se2.to_local(self.truth[observer], self.truth[beacon]) + self.rng.normal(0, 0.3, 2)
        self.steps[-1].append(RelativePosition(observer, beacon, seen, 0.09 * np.eye(2)))

    def exact(self):
        return gaussian_posterior([factor for step in self.steps for factor in step], self.truth)

    def check(self, posterior):
        assert_standard_normal(whitened(posterior.sample(2500), self.truth, *self.exact()))


def chain(length, loops=()):
    graph = Graph()
    for index in range(1, length):
        graph.extend(pose(index - 1), pose(index))
        graph.steps[-1] += [graph.link(pose(old), pose(index)) for old, new in loops if new == index]
    return graph


def two_branches():
    """Two robots, each with a prior of its own."""
    graph = chain(6)
    graph.truth[pose(0, "B")] = np.array([9.0, 4.0, 0.2])
    graph.steps.append([Prior(pose(0, "B"), graph.truth[pose(0, "B")], NOISE)])
    for index in range(1, 16):
        for robot, turn in (("A", 0.05), ("B", -0.05)):
            graph.extend(pose(index - 1, robot) if (index, robot) != (1, "A") else pose(5), pose(index, robot), turn)
    return graph


@pytest.mark.parametrize("poses_per_update", [1, 5, 100])
def test_loops_that_reach_into_old_cliques(poses_per_update):
    graph, solver = chain(36, loops=[(2, 20), (11, 29), (0, 35)]), make_solver(clique_poses=4)
    run(solver, graph.steps, poses_per_update)
    assert len(cliques(solver.posterior)) >= 6
    graph.check(solver.posterior)


def test_a_long_loop_is_closed_in_a_bounded_root():
    graph, solver = chain(60, loops=[(1, 59)]), make_solver(clique_poses=4, max_root_poses=16)
    run(solver, graph.steps)
    assert len(solver.posterior.root.poses) <= 16
    graph.check(solver.posterior)


def test_the_tree_branches_and_the_branches_can_meet_again():
    graph, solver = two_branches(), make_solver(clique_poses=3)
    run(solver, graph.steps, 2)
    posterior = solver.posterior
    assert max(len(node.children) for node in [posterior.root, *cliques(posterior)]) >= 2
    graph.check(posterior)
    graph.steps.append([graph.link(pose(7, "A"), pose(9, "B"))])
    graph.check(solver.update(graph.steps[-1]))


def test_a_path_that_forks():
    graph, solver = chain(6), make_solver(clique_poses=3)
    for robot in "AB":
        for index in range(12):
            graph.extend(pose(index - 1, robot) if index else pose(5), pose(index, robot), 0.04 * (robot == "A"))
    run(solver, graph.steps, 2)
    graph.check(solver.posterior)


def test_beacons_and_a_prior_that_arrives_late():
    graph, solver = Graph(), make_solver(clique_poses=4)
    for index in range(1, 40):
        graph.extend(pose(index - 1), pose(index))
        graph.sight(pose(index), Beacon(f"L{index % 3}"), [10 * (index % 3), 8 - 7 * (index % 3) ** 2])
    graph.steps[30].append(Prior(Beacon("L1"), [10.1, 0.9], 0.01 * np.eye(2)))
    graph.steps[33].append(RelativePosition(Beacon("L0"), Beacon("L2"), [20, -28], 0.01 * np.eye(2)))
    run(solver, graph.steps)
    graph.check(solver.posterior)


def test_factors_wait_for_a_prior():
    graph, solver = chain(8), make_solver()
    run(solver, graph.steps[1:])
    assert solver.posterior.variables == []
    assert len(solver.waiting) == 7
    graph.check(solver.update(graph.steps[0]))
    assert solver.waiting == ()


def test_the_joint_log_density_is_normalised():
    graph, solver = chain(20, loops=[(3, 12)]), make_solver(clique_poses=4)
    run(solver, graph.steps)
    samples = solver.posterior.sample(500)
    exact = multivariate_normal(*graph.exact()).logpdf(np.hstack([samples[variable] for variable in graph.truth]))
    error = solver.posterior.log_density(samples) - exact
    assert abs(error.mean()) < 0.2
    assert error.std() < 0.1 * exact.std()


def test_an_update_leaves_untouched_cliques_untouched():
    graph, solver = chain(40), make_solver(clique_poses=4)
    run(solver, graph.steps)
    before = cliques(solver.posterior)
    below = {clique: clique.conditionals[0].flow.mean.copy() for clique in before if not clique.is_provisional}
    graph.extend(pose(39), pose(40))
    assert set(below) <= set(cliques(solver.update(graph.steps[-1])))
    for clique in paths_to(solver.posterior.root.children, [pose(21)]):
        below.pop(clique, None)
    # A loop that bent the path would rightly have its cliques linearised anew, so this one agrees with odometry.
    reckoned = reduce(se2.compose, [step[0].measured for step in graph.steps[22:]])
    after = set(cliques(solver.update([RelativePose(pose(21), pose(40), reckoned, NOISE)])))
    assert len(below) >= 4
    assert set(below) <= after
    assert all(np.array_equal(clique.conditionals[0].flow.mean, mean) for clique, mean in below.items())
    assert not any(pose(21) in clique.frontals for clique in after.intersection(before))


def test_a_fixed_lag_drops_old_poses_and_changes_nothing_else():
    graph, whole, lagged = chain(60), make_solver(clique_poses=4), make_solver(clique_poses=4, lag_poses=15)
    run(whole, graph.steps)
    run(lagged, graph.steps)
    assert 15 <= len(lagged.posterior.variables) <= 15 + 4 + 5
    assert np.array_equal(whole.posterior.recent["X59"], lagged.posterior.recent["X59"])
    with pytest.raises(InputError, match=r"X2 .*lag_poses"):
        lagged.update([graph.link(pose(2), pose(59))])
