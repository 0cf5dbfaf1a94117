"""A measurement is defined once, and every engine takes it: built in, as a user's model, or as a bare density."""

import math
from dataclasses import dataclass

import numpy as np
import pytest
from solver_support import circle, drive, make_solver, pose

from nfisam_ros import Beacon, Bearing, Factor, NullHypothesis, Pose, Prior, Range, RelativePose, Scalar, Solver
from nfisam_ros.errors import InputError
from nfisam_ros.graph import se2
from nfisam_ros.graph.mounting import Mounting
from nfisam_ros.graph.variables import SquaredHeight

X, Y, L, M, SCALE, SQUARE = Pose("X"), Pose("Y"), Beacon("L"), Beacon("M"), Scalar("s"), SquaredHeight("u")
VALUES = {X: [1, 2, math.pi / 2], Y: [1, 5, math.pi / 2], L: [4, 7], M: [1, -4], SCALE: [1.1], SQUARE: [144]}
SURVEY = {"L0": (20, 5), "L1": (-18, 14), "L2": (3, -16)}
SIGMA = 0.02


def normal(error, sigma):
    return math.exp(-0.5 * (error / sigma) ** 2) / (sigma * math.sqrt(2 * math.pi))


@pytest.mark.parametrize(
    ("factor", "density"),
    [
        # One metre ahead of X is (1, 3), which is 3 and 4 from L. With a height of 12 that makes 13.
        (Range(X, L, 5.2, 0.1, sensor_offset=[1, 0]), normal(0.2, 0.1)),
        (Range(X, L, 13.3, 0.2, sensor_offset=[1, 0], heights=12), normal(0.3, 0.2)),
        (Range(X, L, 13.3, 0.2, sensor_offset=[1, 0], mountings=[Mounting(SQUARE)]), normal(0.3, 0.2)),
        (Range(X, M, 5, 0.5, scale=SCALE), 1.1 * normal(-0.5, 0.5)),
        (Range(X, M, 8, 1, outliers=[NullHypothesis(0.2, 3, 1.5)]), 0.8 * normal(2, 1) + 0.2 * normal(0.5, 3)),
        (Range(X, [Y, M], 4, 1, weights=[1, 3]), 0.25 * normal(1, 1) + 0.75 * normal(-2, 1)),
        (RelativePose(X, Y, [2.5, 0.1, 0], 0.25 * np.eye(3)), normal(0.5, 0.5) * normal(0.1, 0.5) * normal(0, 0.5)),
        (Bearing(X, Y, 0.1, 0.2), normal(0.1, 0.2)),
        (Bearing(X, M, -3.1, 0.1), normal(math.pi - 3.1, 0.1)),
    ],
)
def test_densities_that_were_worked_out_on_paper(factor, density):
    values = {variable: np.array([value], float) for variable, value in VALUES.items()}
    assert factor.log_density(values) == pytest.approx(math.log(density))


@pytest.mark.parametrize("arguments", [(X, X, 0, 1), (L, X, 0, 1), (X, L, math.nan, 1), (X, L, 0, 0)])
def test_a_bad_bearing_is_refused(arguments):
    with pytest.raises(InputError):
        Bearing(*arguments)


@dataclass(eq=False)
class BareBearing(Factor):
    observer: Pose
    target: Beacon
    angle: float
    sigma: float

    @property
    def variables(self):
        return self.observer, self.target

    def log_density(self, values):
        seen = se2.to_local(values[self.observer], values[self.target])
        return -0.5 * (se2.wrap(np.arctan2(seen[:, 1], seen[:, 0]) - self.angle) / self.sigma) ** 2


def steps_with(kind, poses):
    (steps, truth), rng = drive(circle(poses), {}, seed=0), np.random.default_rng(1)
    steps[0] += [Prior(Beacon(name), place, 0.01 * np.eye(2)) for name, place in SURVEY.items()]
    for index, step in enumerate(steps):
        for name, place in SURVEY.items():
            angle = np.angle(se2.to_local(truth[index], np.array(place)) @ [1, 1j]) + SIGMA * rng.standard_normal()
            step.append(kind(pose(index), Beacon(name), angle, SIGMA))
    return [[factor for step in steps[at : at + 5] for factor in step] for at in range(0, len(steps), 5)], truth


def test_a_bearing_keeps_the_gaussian_root_with_a_model_and_without():
    ends = []
    for kind in (Bearing, BareBearing):
        (updates, truth), solver = steps_with(kind, 79), make_solver()
        assert np.mean([solver.update(factors).report.sampling is None for factors in updates]) >= 15 / 16
        ends.append(Solver.restore(solver.settings, solver.state()).posterior.marginal("X79", 4000)[:, :2])
    modelled, bare = ends
    assert (np.abs(modelled.mean(0) - truth[-1, :2]) < 4 * modelled.std(0)).all()
    assert (modelled.std(0) < 0.15).all()
    np.testing.assert_allclose(bare.mean(0), modelled.mean(0), atol=0.01)
    np.testing.assert_allclose(bare.std(0), modelled.std(0), rtol=0.1)


def test_a_bare_density_with_two_modes_goes_to_particles():
    @dataclass(eq=False)
    class EitherSide(Factor):
        variables = (Beacon("L9"),)

        def log_density(self, values):
            return -0.5 * ((np.abs(values["L9"][:, 0]) - 1) / 0.1) ** 2

    solver = make_solver()
    for factors in steps_with(Bearing, 19)[0]:
        solver.update(factors)
    assert solver.update([Prior(Beacon("L9"), [0, 0], np.eye(2))]).root.is_gaussian
    x = solver.update([EitherSide()]).marginal("L9")[:, 0]
    assert (x > 0).mean() == pytest.approx(0.5, abs=0.15)
    assert np.abs(x).std() == pytest.approx(0.1, rel=0.25)


def test_preset_paper_takes_a_bearing():
    solver = make_solver(preset="paper")
    solver.update([Prior(X, [0, 0, 0], 1e-6 * np.eye(3)), Range(X, L, 10, 0.1), Bearing(X, L, 1.0, 0.2)])
    angles = np.angle(solver.posterior.marginal("L") @ [1, 1j])
    assert np.median(angles) == pytest.approx(1.0, abs=0.1)
    assert np.ptp(np.quantile(angles, [0.16, 0.84])) / 2 == pytest.approx(0.2, rel=0.4)
