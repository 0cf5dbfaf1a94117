"""However hard the input is, an update does a bounded amount of work, and what it leaves out only widens it."""

import numpy as np
from solver_support import circle, drive, make_solver, pose

from nfisam_ros import Beacon, Range
from nfisam_ros.inference.update import allowance


def test_ranges_that_fit_no_model_cost_no_more_than_the_updates_earn(monkeypatch):
    spent, spend = [], allowance.Allowance.spend
    monkeypatch.setattr(allowance.Allowance, "spend", lambda own, work: (spent[-1].append(work), spend(own, work)))
    (steps, _), rng, solver = drive(circle(39), {}), np.random.default_rng(0), make_solver(particles=200)
    for index, step in enumerate(steps):
        spent.append([])
        solver.update([*step, *(Range(pose(index), Beacon(f"L{k}"), rng.uniform(0, 100), 0.02) for k in range(6))])
    work = np.array([sum(each) for each in spent])
    assert work.max() < 1.5
    assert allowance.MOST_SAVED < work.sum() < allowance.MOST_SAVED + 0.1 * len(steps)


def test_an_update_with_no_allowance_is_wide_and_later_ones_refine_it():
    steps, _ = drive(circle(2), {"L0": (3, 8)}, sigma=0.05)
    solver = make_solver()
    solver.update(steps[0])
    solver._state.allowance.saved = -0.3
    ring = solver.update([*steps[1], *steps[2]]).marginal("L0")
    assert solver.is_refining
    assert not solver.waiting
    assert ring.std(0).min() > 5
    for _ in range(30):
        solver.update([])
    assert not solver.is_refining
    assert np.mean(np.hypot(*(solver.posterior.marginal("L0") - (3, 8)).T) < 1) > 0.2
