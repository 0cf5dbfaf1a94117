"""A beacon's state, and that one with two sides is always open."""

import numpy as np
import pytest
from solver_support import START, drive, has_trained_message, make_solver, pose, run, vague_prior

from nfisam_ros import Beacon, Prior, Range
from nfisam_ros.inference.smc.resampling import resample
from nfisam_ros.inference.state.beacons import BeaconState, beacon_states

L0 = Beacon("L0")


def root_after(steps, **settings):
    solver = make_solver(**settings)
    run(solver, steps)
    return solver.posterior.root.copy()


@pytest.mark.parametrize(
    ("poses", "sigma", "state"),
    [(0, 0.1, BeaconState.OPEN), (6, 0.7, BeaconState.RESOLVED), (6, 0.05, BeaconState.SETTLED)],
)
@pytest.mark.usefixtures("particles_at_first")
def test_a_turn_resolves_a_beacon_and_sharp_ranges_settle_it(poses, sigma, state):
    root = root_after(drive([[4, 0, 0.6]] * poses, {"L0": (25, 20)}, sigma=sigma)[0])
    assert beacon_states(root) == {L0: state}


@pytest.mark.parametrize(("poses", "place"), [(2, (45, 0.5)), (12, (22, 0.5))])
@pytest.mark.usefixtures("particles_at_first")
def test_two_sides_that_overlap_are_open(poses, place):
    root = root_after(drive([[1.5, 0, 0]] * poses, {"L0": place}, sigma=0.1)[0])
    assert (root.particles[L0][:, 1] > 0).mean() == pytest.approx(0.5, abs=0.1)
    assert beacon_states(root) == {L0: BeaconState.OPEN}


@pytest.mark.usefixtures("particles_at_first")
def test_a_beacon_is_open_although_no_particle_is_on_its_other_side():
    root = root_after(drive([[2, 0, 0]] * 10, {"L0": (10, 8)}, sigma=0.2)[0])
    root.log_weights = np.where(root.particles[L0][:, 1] < 0, 0.0, -np.inf)
    assert beacon_states(resample(root, np.random.default_rng(0))) == {L0: BeaconState.OPEN}


@pytest.mark.parametrize("by_flow", [False, True], ids=["leaf", "flow"])
def test_two_sides_that_have_left_the_root_are_open_from_far_away(by_flow):
    """From 2 km on, the doubt in the heading is wider than the gap between the sides."""
    near, far = drive([[2, 0, 0]] * 6, {"L0": (6, 2)}, sigma=0.1)[0], drive([[2, 0, 0]] * 6 + [[200, 0, 0]] * 30, {})[0]
    near[0] += [vague_prior("L0", [6, 0])] * by_flow
    solver = make_solver(max_root_poses=6)
    run(solver, near + far[7:])
    posterior = solver.posterior
    assert has_trained_message(posterior) == by_flow
    assert pose(3) not in posterior.recent
    assert (posterior.recent[L0][:, 1] > 0).mean() == pytest.approx(0.5, abs=0.1)
    assert posterior.beacon_states == {L0: BeaconState.OPEN}


def test_a_surveyed_beacon_dead_ahead_has_one_side():
    root = root_after([[START, Prior(L0, [40, 0], 0.09 * np.eye(2)), Range(pose(0), L0, 40, 0.1)]])
    assert beacon_states(root) == {L0: BeaconState.SETTLED}
