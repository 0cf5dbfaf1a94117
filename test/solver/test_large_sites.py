"""Beacons leave the root and come back, and the root changes its kind, with no change to the posterior."""

import gc
import weakref

import numpy as np
import pytest
from solver_support import ODOMETRY, Broken, circle, cliques, drive, excess_energy, make_solver, pose, run, within_reach

from nfisam_ros import Beacon, Mixture, Range, RelativePose
from nfisam_ros.graph import se2
from nfisam_ros.inference.state.beacons import BeaconState

HALL = {"L0": (20, 5), "L1": (-8, 14), "L2": (3, -16)}


def slalom(bends):
    """Each bend takes ten poses. The first is half as long, so that the drive keeps to the x axis."""
    return [[2, 0, 0.15]] * 5 + [[2, 0, 0.15 * (-1) ** bend] for bend in range(1, bends) for _ in range(10)]


def aisle(motions):
    """A beacon beside every fifth pose, on alternate sides, heard from 12 m."""
    path = drive(motions, {})[1]
    beacons = {f"L{n}": se2.to_world(at, np.array([0, 5.0 * (-1) ** n])) for n, at in enumerate(path[2:-2:5])}
    steps, truth = drive(motions, beacons, sigma=0.1)
    return within_reach(steps, 12), truth, beacons


def test_the_root_does_not_grow_with_the_site():
    steps, truth, beacons = aisle(slalom(40))
    solver = make_solver()
    sizes = [solver.update(step).report.root_dimensions for step in steps]
    assert max(sizes[200:]) <= 1.25 * max(sizes[:100])
    assert len(solver.posterior.root.beacons) < len(beacons) / 4
    samples = solver.posterior.sample(500)
    assert excess_energy(steps, samples) == pytest.approx(0.5, abs=0.05)
    for number, (name, place) in enumerate(beacons.items()):
        seen = se2.to_local(samples[pose(2 + 5 * number)], samples[name])
        assert np.median(seen, 0) == pytest.approx(se2.to_local(truth[2 + 5 * number], place), abs=0.05)


def test_a_beacon_that_has_left_comes_back_and_closes_the_loop():
    lap = [[2, 0, turn + 2 * np.pi / 160] for _ in range(8) for turn in [0.15] * 5 + [-0.15] * 10 + [0.15] * 5]
    steps, truth, _ = aisle(lap + lap[:2])
    solver = make_solver()
    run(solver, steps[:145])
    away = solver.posterior
    assert Beacon("L0") not in away.root.particles
    assert away.beacon_states[Beacon("L0")] is BeaconState.SETTLED
    reports = [solver.update(step).report for step in steps[145:]]
    assert Beacon("L0") in solver.posterior.root.particles
    assert max(report.root_poses for report in reports) < len(steps) / 2
    samples = solver.posterior.sample()
    assert samples["X140"][:, :2].std(0).max() < 0.5 * away.marginal("X140")[:, :2].std(0).max()
    assert samples["X160"].mean(0)[:2] == pytest.approx(truth[160, :2], abs=0.05)
    assert excess_energy(steps, samples) == pytest.approx(0.5, abs=0.05)


def test_two_sides_that_have_left_come_back_and_one_range_picks_one():
    out_and_back = [[2, 0, 0]] * 70 + [[0, 0, np.pi / 2], [4, 0, np.pi / 2]] + [[2, 0, 0]] * 40
    steps = drive(out_and_back, {"L0": (60, 7)}, sigma=0.1)[0]
    steps, solver = within_reach(steps, 10), make_solver(particles=2500)
    run(solver, steps[:100])
    assert Beacon("L0") not in solver.posterior.root.particles
    assert [mode.weight for mode in solver.posterior.modes("L0")] == pytest.approx([0.5, 0.5], abs=0.05)
    run(solver, steps[100:], 1)
    (mode,) = solver.posterior.modes("L0")
    assert mode.mean == pytest.approx([60, 7], abs=0.1)
    assert solver.posterior.is_resolved("L0")


def test_the_root_turns_to_particles_for_two_places_and_back_once_ranges_pick_one():
    steps, _ = drive(circle(70), HALL)
    solver = make_solver()
    run(solver, steps[:40])
    assert solver.posterior.root.is_gaussian
    assert solver.posterior.report.sampling is None

    # A turn on the spot leaves the ranges as they are, until the robot drives on.
    turn = RelativePose(pose(39), pose(40), [2, 0, 0.25], np.diag([4e-4, 1e-4, 1.0]))
    unsure = solver.update([turn, *steps[40][1:], steps[41][0]])
    assert not unsure.root.is_gaussian
    assert unsure.report.not_gaussian
    samples = unsure.sample(2000, ["X39", "X40", "X41"])
    assert se2.wrap(samples["X41"][:, 2] - samples["X39"][:, 2] - 0.5).std() > 0.1
    np.testing.assert_allclose(np.hypot(*(samples["X41"] - samples["X40"])[:, :2].T), 2, atol=0.1)

    run(solver, [steps[41][1:], *steps[42:]], 1)
    assert solver.posterior.root.is_gaussian
    assert solver.posterior.report.not_gaussian == ""
    steps[40][0] = turn
    assert excess_energy(steps, solver.posterior.sample()) == pytest.approx(0.5, abs=0.05)


def test_a_gaussian_root_hands_a_mixture_to_particles_with_its_weights():
    steps, solver = drive(circle(40), HALL)[0], make_solver(particles=4000)
    run(solver, steps)
    assert solver.posterior.root.is_gaussian
    options = [RelativePose(pose(40), pose(41), [ahead, 0, 0], ODOMETRY) for ahead in (5, 0)]
    posterior = solver.update([Mixture(options, [0.8, 0.2])])
    assert [mode.weight for mode in posterior.modes("X41")] == pytest.approx([0.8, 0.2], abs=0.03)
    assert "far from quadratic" in posterior.report.not_gaussian


def with_open_beacons():
    steps = aisle(slalom(14))[0]
    for index in range(20, len(steps), 25):
        steps[index].append(Range(pose(index), Beacon(f"ring{index}"), 9, 0.1))
    return steps


def everything_of(posterior):
    samples = posterior.sample(50)
    values = {**samples, "density": posterior.log_density(samples)}
    values |= {f"recent {name}": cloud for name, cloud in posterior.recent.items()}
    return posterior.beacon_states, {name: array.tobytes() for name, array in values.items()}


@pytest.mark.parametrize("lag", [0, 20])
def test_a_posterior_that_is_first_read_late_is_the_one_that_was_returned(lag):
    steps, prompt, late = with_open_beacons(), make_solver(lag_poses=lag), make_solver(lag_poses=lag)
    for solver in (prompt, late):
        run(solver, steps[:70])
    expected, old = everything_of(prompt.posterior), late.posterior
    run(late, steps[70:])
    assert everything_of(old) == expected


@pytest.mark.parametrize("lag", [0, 20])
def test_an_update_that_fails_after_poses_and_beacons_have_left_changes_nothing(lag):
    steps, failing, clean = with_open_beacons(), make_solver(lag_poses=lag), make_solver(lag_poses=lag)
    for solver in (failing, clean):
        run(solver, steps[:70])
    with pytest.raises(RuntimeError, match="broken"):
        failing.update([*(factor for step in steps[70:130] for factor in step), Broken(pose(129))])
    state = clean.state()
    assert all(np.array_equal(array, state[name]) for name, array in failing.state().items())
    assert everything_of(failing.posterior) == everything_of(clean.posterior)
    for solver in (failing, clean):
        run(solver, steps[70:])
    assert everything_of(failing.posterior) == everything_of(clean.posterior)


def test_a_copy_of_a_solver_is_saved_and_goes_on_as_if_the_original_had_not():
    steps, solver = with_open_beacons(), make_solver(lag_poses=20)
    run(solver, steps[:70])
    copy, state = solver.copy(), solver.state()
    run(solver, steps[70:])
    assert all(np.array_equal(array, state[name]) for name, array in copy.state().items())
    run(copy, steps[70:])
    assert everything_of(copy.posterior) == everything_of(solver.posterior)


def test_recent_samples_do_not_depend_on_the_order_of_reading():
    steps, solvers = with_open_beacons(), [make_solver(), make_solver()]
    for solver in solvers:
        run(solver, steps)
    forwards, backwards = (solver.posterior.recent for solver in solvers)
    clouds = {name: backwards[name] for name in reversed(list(backwards))}
    assert all(np.array_equal(forwards[name], clouds[name]) for name in forwards)


def test_a_fixed_lag_bounds_the_tree_round_one_hall():
    steps, solver, sizes = drive(circle(900), HALL, seed=0)[0], make_solver(lag_poses=50), []
    steps[30].append(Range(pose(30), Beacon("ring"), 9, 0.1))
    for start in range(0, 900, 100):
        run(solver, steps[start : start + 100])
        sizes.append(sum(len(clique.factors) for clique in cliques(solver.posterior)))
    assert max(sizes[5:]) < 1.5 * max(sizes[:3])
    assert {pose(index) for index in range(850, 900)} <= set(solver.posterior.variables)
    samples = solver.posterior.sample(variables=["X30", "ring"])
    assert np.hypot(*(samples["ring"] - samples["X30"][:, :2]).T).mean() == pytest.approx(9, abs=0.02)


@pytest.mark.parametrize("poses", [10, 70], ids=["particles", "gaussian"])
def test_a_posterior_is_freed_without_the_garbage_collector(poses):
    steps, solver = with_open_beacons(), make_solver(lag_poses=20)
    run(solver, steps[:poses])
    gc.disable()
    try:
        posterior = solver.posterior
        assert all(posterior.modes(beacon) for beacon in posterior.beacon_states)
        watched = [weakref.ref(each) for each in (posterior, posterior.recent, posterior.root)]
        del posterior
        solver.update(steps[poses])
        assert [reference() for reference in watched] == [None] * 3
    finally:
        gc.enable()
