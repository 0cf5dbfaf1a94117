"""Small worlds whose answers are known, for the solver's tests."""

from contextlib import contextmanager
from dataclasses import dataclass

import numpy as np

from nfisam_ros import Beacon, Factor, Pose, Prior, Range, RelativePose, Settings, Solver, jit
from nfisam_ros.graph import se2
from nfisam_ros.graph.tree import walk
from nfisam_ros.inference.state.messages import FlowMessage
from nfisam_ros.settings.solver import FlowSettings, SolverSettings

START = Prior(Pose("X0"), [0, 0, 0], np.diag([1e-6, 1e-6, 1e-8]))
ODOMETRY = np.diag([4e-4, 1e-4, 4e-6])


@dataclass(eq=False)
class Broken(Factor):
    pose: Pose

    @property
    def variables(self):
        return (self.pose,)

    def log_density(self, values):
        raise RuntimeError("broken")


@contextmanager
def uncompiled():
    jit.use_numpy.set()
    try:
        yield
    finally:
        jit.use_numpy.clear()


def make_solver(seed=0, preset="default", flow=None, **solver):
    settings = Settings(
        preset=preset, device="cpu", seed=seed, solver=SolverSettings(**solver), flow=FlowSettings(**(flow or {}))
    )
    return Solver(settings)


def pose(index, robot="X"):
    return Pose(f"{robot}{index}")


def cliques(posterior):
    return list(walk(posterior.root.children))


def has_trained_message(posterior):
    return any(isinstance(clique.message, FlowMessage) for clique in cliques(posterior))


def vague_prior(name, place):
    """A leaf holds only ranges, so an open beacon with a prior stays among particles and leaves by trained flows."""
    return Prior(Beacon(name), place, 400 * np.eye(2))


def drive(motions, beacons, sigma=0.3, seed=None, **range_options):
    """One list of factors per pose, and the true poses. With no seed the measurements are exact."""
    rng, noise = np.random.default_rng(seed), seed is not None
    truth, steps = [np.zeros(3)], [[START]]
    for index, motion in enumerate(np.array(motions, float), 1):
        truth.append(se2.compose(truth[-1], motion))
        measured = se2.compose(motion, se2.exp(noise * np.sqrt(np.diag(ODOMETRY)) * rng.standard_normal(3)))
        steps.append([RelativePose(pose(index - 1), pose(index), measured, ODOMETRY)])
    for index, step in enumerate(steps):
        for name, place in beacons.items():
            place = place(index) if callable(place) else place
            distance = np.hypot(*(place - truth[index][:2])) + noise * sigma * rng.standard_normal()
            step.append(Range(pose(index), Beacon(name), distance, sigma, **range_options))
    return steps, np.array(truth)


def within_reach(steps, metres):
    return [[factor for factor in step if not isinstance(factor, Range) or factor.distance < metres] for step in steps]


def excess_energy(steps, samples):
    """The mean of half the squared whitened residuals, for each number in a sample. The factors must be Gaussian."""
    total = 0.0
    for factor in (factor for step in steps for factor in step):
        if isinstance(factor, Range):
            total += np.square(factor.excess(samples) / factor.sigma).mean() / 2
        else:
            total += (factor.log_peak - factor.log_density(samples)).mean()
    return total / sum(values.shape[1] for values in samples.values())


def circle(count):
    return [[2.0, 0.0, 0.25]] * count


def run(solver, steps, poses_per_update=5):
    """Returns the events of all updates."""
    events = []
    for start in range(0, len(steps), poses_per_update):
        events += solver.update([f for step in steps[start : start + poses_per_update] for f in step]).events
    return events


def gaussian_posterior(factors, linearization):
    """Mean and covariance by Gauss-Newton on the factors' residuals, in the order of `linearization`."""
    variables, mean = list(linearization), np.concatenate(list(linearization.values()))
    edges = np.cumsum([variable.dim for variable in variables])[:-1]

    def residuals(points):
        values = dict(zip(variables, np.split(points, edges, axis=1), strict=True))
        return np.hstack([factor.residual(values) @ factor.whitening.T for factor in factors])

    for _ in range(5):
        steps = 1e-6 * np.eye(len(mean))
        jacobian = (residuals(mean + steps) - residuals(mean - steps)).T / 2e-6
        covariance = np.linalg.inv(jacobian.T @ jacobian)
        mean = mean - covariance @ jacobian.T @ residuals(mean[None])[0]
    return mean, covariance


def whitened(samples, variables, mean, covariance):
    joint = np.hstack([samples[variable] for variable in variables])
    return np.linalg.solve(np.linalg.cholesky(covariance), (joint - mean).T)


def assert_standard_normal(white):
    """Each entry is within five standard errors of 1,000 samples. Among thousands of entries, that takes more."""
    error = 5 / np.sqrt(1000)
    assert np.abs(white.mean(1)).max() < error
    assert np.abs((np.cov(white) - np.eye(len(white))) / np.sqrt(1 + np.eye(len(white)))).max() < error
