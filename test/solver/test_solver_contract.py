"""Seeds, saved state, failed updates and bad input."""

import io
import pickle
import subprocess
import sys
import threading
from dataclasses import dataclass

import numba
import numpy as np
import pytest
from solver_support import ODOMETRY, START, Broken, circle, drive, make_solver, pose, run

from nfisam_ros import (
    Beacon,
    Factor,
    Mixture,
    NullHypothesis,
    Pose,
    Prior,
    Range,
    RelativePose,
    Scalar,
    Settings,
    Solver,
)
from nfisam_ros.errors import InputError
from nfisam_ros.graph.tag import TagErrors
from nfisam_ros.inference import MAX_BEACONS

STEPS = drive(circle(40), {"L0": (20, 5), "L1": (-8, 14)}, seed=0, outliers=[NullHypothesis(0.05, 20)])[0]


@dataclass(eq=False)
class Witness(Factor):
    pose: Pose
    threads: set

    @property
    def variables(self):
        return (self.pose,)

    def log_density(self, values):
        self.threads.add(threading.get_ident())
        return np.zeros(len(values[self.pose]))


def same(first, second):
    ours, theirs = first.posterior.sample(), second.posterior.sample()
    return ours.keys() == theirs.keys() and all(np.array_equal(ours[name], theirs[name]) for name in ours)


def saved_and_restored(solver):
    file = io.BytesIO()
    np.savez(file, **solver.state())
    file.seek(0)
    return Solver.restore(solver.settings, dict(np.load(file, allow_pickle=False)))


@pytest.mark.usefixtures("particles_at_first")
def test_a_seed_makes_a_run_repeatable():
    solvers = [make_solver(seed, particles=300) for seed in (7, 7, 8)]
    for solver in solvers:
        run(solver, STEPS)
    assert same(solvers[0], solvers[1])
    assert not same(solvers[0], solvers[2])


def test_the_number_of_threads_does_not_change_the_result(monkeypatch):
    for module in ("handover", "default_update"):  # Only particles use threads, and only in a root this large.
        monkeypatch.setattr(f"nfisam_ros.inference.update.{module}.FIRST_POSES", 30)
    threads_seen, samples = [], []
    for threads in (1, 2):
        monkeypatch.setattr(numba.config, "NUMBA_NUM_THREADS", threads)
        witness = Witness(pose(25), set())
        straight = drive([[2, 0, 0]] * 25, {"L0": (20, 9)}, seed=0)[0]
        samples.append(make_solver().update([*(factor for step in straight for factor in step), witness]).sample())
        threads_seen.append(len(witness.threads) > 1)
    assert threads_seen == [False, True]
    assert all(np.array_equal(samples[0][name], samples[1][name]) for name in samples[0])


@pytest.mark.parametrize("cap", [200, 3], ids=["gaussian cliques", "trained cliques"])
def test_a_restored_solver_goes_on_as_the_original(cap):
    solver, stop = make_solver(particles=300, max_root_poses=cap, flow={"max_iterations": 50}), 30 if cap > 3 else 5
    run(solver, STEPS[:stop])
    assert solver.posterior.root.children
    restored = saved_and_restored(solver)
    assert same(solver, restored)
    for each in (solver, restored):
        run(each, STEPS[stop : stop + 5])
    np.testing.assert_allclose(restored.posterior.marginal("L0"), solver.posterior.marginal("L0"), atol=1e-3)


def test_factors_can_go_to_another_process_after_they_were_solved():
    first, second = make_solver(), make_solver()
    run(first, STEPS)
    run(second, pickle.loads(pickle.dumps(STEPS)))
    assert same(first, second)


def test_a_restored_solver_keeps_the_weights_of_its_particles():
    solver, beacon = make_solver(), Beacon("L0")
    solver.update([START, Prior(beacon, [1000, 0], np.diag([1, 1e-6])), Range(pose(0), beacon, 1001, 2)])
    restored = saved_and_restored(solver)
    assert same(solver, restored)
    assert len(np.unique(restored.posterior.recent[beacon], axis=0)) < solver.settings.solver.particles
    assert restored.update([]).recent[beacon][:, 0].mean() == pytest.approx(1000.2, abs=0.08)


def test_parallel_work_is_still_done_after_the_main_thread_has_returned():
    program = """
import atexit, numba
from nfisam_ros.inference.kernels.threads import in_parallel
numba.config.NUMBA_NUM_THREADS = 2
atexit.register(lambda: print(in_parallel(abs, [-1, -2, -3])))
"""
    assert subprocess.check_output([sys.executable, "-c", program], text=True) == "[1, 2, 3]\n"


@pytest.mark.parametrize("damage", [{"objects": np.zeros(3, np.uint8)}, {"numbers": np.zeros(2)}])
def test_a_damaged_state_is_refused(damage):
    solver = make_solver()
    solver.update(STEPS[0])
    with pytest.raises(InputError, match="damaged"):
        Solver.restore(solver.settings, solver.state() | damage)


def test_a_failed_update_leaves_the_solver_as_it_was():
    failing, clean = make_solver(particles=300), make_solver(particles=300)
    for solver in (failing, clean):
        run(solver, STEPS[:10])
    with pytest.raises(RuntimeError, match="broken"):
        failing.update([*(factor for step in STEPS[10:35] for factor in step), Broken(pose(34))])
    for solver in (failing, clean):
        run(solver, STEPS[10:])
    assert same(failing, clean)


def test_a_posterior_is_a_snapshot():
    solver = make_solver(particles=300)
    run(solver, STEPS[:25])
    old, before = solver.posterior, solver.posterior.sample()
    run(solver, STEPS[25:])
    assert all(np.array_equal(values, before[name]) for name, values in old.sample().items())


def test_more_samples_than_particles_are_not_copies():
    solver = make_solver(particles=300)
    run(solver, STEPS[:25])
    assert len(np.unique(solver.posterior.marginal("L0", 1500)[:, 0])) > 1200


@pytest.mark.parametrize(
    ("make", "cause"),
    [
        (lambda: Prior(pose(0), [0, 0], np.eye(3)), "needs 3 numbers"),
        (lambda: Prior(pose(0), [0, 0, np.nan], np.eye(3)), "not finite"),
        (lambda: Prior(pose(0), [0, 0, 0], np.zeros((3, 3))), "positive definite"),
        (lambda: Prior("X0", [0, 0, 0], np.eye(3)), "X0 is a str"),
        (lambda: RelativePose(pose(0), pose(0), [0, 0, 0], ODOMETRY), "to itself"),
        (lambda: Range(pose(0), Beacon("L"), 5, 0), "sigma must be positive"),
        (lambda: Range(pose(0), [Beacon("A"), Beacon("B")], 5, 1, weights=[1]), "expected 2 weights"),
        (lambda: Mixture([START, START], [1, -1]), "none negative"),
        (lambda: make_solver().update([START, Prior(Beacon("X0"), [0, 0], np.eye(2))]), "X0 is a Beacon"),
        (lambda: make_solver().update([START]).marginal("L9"), "L9 is not in the posterior"),
        (lambda: make_solver().update(Range(pose(0), Beacon(i), 5, 1) for i in range(MAX_BEACONS + 1)), "1001 beacons"),
        (lambda: Solver(Settings(device="cuda:99")), "CUDA devices"),
    ],
)
def test_bad_input_names_its_cause(make, cause):
    with pytest.raises(InputError, match=cause):
        make()


def test_an_open_beacon_takes_ranges_with_and_without_the_tags_errors():
    """As one from an older checkpoint does. The errors are held at zero, so the leaf must be that of plain ranges."""
    ahead, clouds = Scalar("ahead"), []
    steps = drive([[2, 0, 0]] * 12, {"L0": (12, 9)}, seed=0)[0]
    for errors in (None, TagErrors(ahead)):
        solver = make_solver()
        solver.update([Prior(ahead, np.zeros(1), 1e-10 * np.eye(1)), *(each for step in steps[:8] for each in step)])
        later = (each for step in steps[8:] for each in step)
        solver.update([each.changed(tag_errors=errors) if isinstance(each, Range) else each for each in later])
        assert solver.posterior.root.is_gaussian
        clouds.append(np.abs(solver.posterior.marginal("L0")))
    np.testing.assert_allclose(*(np.median(cloud, axis=0) for cloud in clouds), atol=0.2)
