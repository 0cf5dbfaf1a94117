"""What a posterior says of the update that made it."""

from collections import Counter

import numpy as np
import pytest
from solver_support import START, circle, cliques, drive, make_solver, pose, run, vague_prior

from nfisam_ros import Beacon, Prior, Range
from nfisam_ros.inference.smc.report import SamplingReport

L0 = Beacon("L0")


def test_the_report_gives_the_effective_size_of_a_mild_range():
    """Weighing N(0, 1) by N(0, 4) keeps sqrt(1 + 2 / 4) / (1 + 1 / 4) of the particles."""
    solver = make_solver(particles=4000)
    solver.update([START, Prior(L0, [1000, 0], np.diag([1, 1e-6]))])
    report = solver.update([Range(pose(0), L0, 1000, 2)]).report
    assert report.sampling == SamplingReport(pytest.approx(4000 * np.sqrt(1.5) / 1.25, rel=0.005), None, 1, 0)
    assert (report.root_poses, report.root_dimensions, report.cliques) == (1, 5, {})
    assert report.not_gaussian == "the run has only begun"


def test_the_report_counts_the_stages_and_moves_of_a_sharp_range():
    solver = make_solver()
    solver.update([START, Prior(L0, [1000, 0], np.diag([1, 1e-6]))])
    report = solver.update([Range(pose(0), L0, 1000, 0.01)]).report.sampling
    assert report.tempering_stages >= 3
    assert report.tempering_stages - 1 <= report.moves <= report.tempering_stages
    assert 400 <= report.least_effective_size < 560
    assert 0.6 < report.acceptance <= 1


def test_a_gaussian_root_reports_its_leaves_and_no_sampling():
    steps, solver = drive([[2, 0, 0]] * 31, {})[0], make_solver()
    run(solver, steps[:30])
    first = solver.update([*steps[30], Range(pose(30), L0, 10, 0.1)]).report
    second = solver.update([*steps[31], Range(pose(31), L0, 10, 0.1)]).report
    assert (first.cliques, second.cliques) == ({"ring": 1}, {"mixture": 1})
    assert (second.sampling, second.not_gaussian) == (None, "")
    assert second.root_dimensions == 3 * second.root_poses == 3 * len(solver.posterior.root.poses)


def test_gaussian_cliques_take_no_training_time():
    posterior = make_solver().update([factor for step in drive(circle(60), {})[0] for factor in step])
    assert posterior.report.cliques.keys() == {"affine"}
    assert posterior.report.cliques["affine"] >= len(cliques(posterior)) > 0
    assert posterior.seconds["training"] == 0 < posterior.seconds["sampling"]


def test_training_time_is_counted_in_just_the_updates_that_train():
    steps = drive([[2, 0, 0]] * 8, {"L0": (6, 8)})[0]
    steps[0].append(vague_prior("L0", [6, 0]))
    solver = make_solver(particles=300, max_root_poses=6, flow={"max_iterations": 50})
    posteriors = [solver.update(step) for step in steps]
    made = [Counter(posterior.report.cliques)["trained"] for posterior in posteriors]
    assert sum(made) == 1
    assert [posterior.seconds["training"] > 0 for posterior in posteriors] == [count > 0 for count in made]
