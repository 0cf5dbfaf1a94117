"""iSAM2, as lean as a user would write it. Blind and at GTSAM's default settings, it is the yardstick for our time."""

import time
from typing import NamedTuple

import gtsam
import numpy as np

from nfisam_ros.errors import InputError
from nfisam_ros.evaluation.isam2 import Isam2
from nfisam_ros.evaluation.metrics import Named, rmse
from nfisam_ros.evaluation.patient import FACTORIZATION, GUESS_SIGMA, Patient
from nfisam_ros.graph.factors import Prior, RelativePose
from nfisam_ros.graph.measurement import Factor
from nfisam_ros.graph.ranges import Range
from nfisam_ros.graph.variables import Array, Beacon, Pose, Variable
from nfisam_ros.io.graphs import Graph


class Peer(NamedTuple):
    error: float
    """Aligned RMSE over what it has placed. It is infinite if the solver gave up."""
    seconds: float
    """Of the CPU, for the whole loop: making the factors, updating and reading the estimate."""
    missing_beacons: int = 0


def blind_isam2(graph: Graph, step: int, seed: int) -> Peer:
    return _run(graph, step, seed, is_patient=False)


def patient_isam2(graph: Graph, step: int) -> Peer:
    return _run(graph, step, 0, is_patient=True)


def _run(graph: Graph, step: int, seed: int, is_patient: bool) -> Peer:
    """A graph that the lean loop cannot take goes to the reference solver, whose own Python then counts too."""
    steps, factorization = list(graph.steps(step)), FACTORIZATION if is_patient else "CHOLESKY"
    backend = LeanIsam2(seed, factorization) if _is_lean(steps) else Isam2(seed, 10, factorization)
    solver, began = Patient(backend) if is_patient else backend, time.process_time()
    try:
        for factors in steps:
            solver.update(factors)
    except (InputError, RuntimeError):
        return Peer(np.inf, np.nan)
    seconds, estimate = time.process_time() - began, backend.estimate()
    missing = sum(isinstance(variable, Beacon) and variable not in estimate for variable in graph.variables)
    return Peer(rmse(estimate, graph.truth), seconds, missing)


class LeanIsam2:
    """A beacon starts at a random point of its first ring, and an ambiguous range goes to the one that fits best."""

    def __init__(self, seed: int, factorization: str) -> None:
        parameters = gtsam.ISAM2Params()
        parameters.setFactorization(factorization)
        self._isam, self._values, self._rng = gtsam.ISAM2(parameters), gtsam.Values(), np.random.default_rng(seed)
        self._keys: dict[Variable, int] = {}

    def update(self, factors: list[Factor]) -> None:
        self._graph, self._guesses = gtsam.NonlinearFactorGraph(), gtsam.Values()
        for factor in factors:
            if isinstance(factor, Range):
                self._add_range(factor)
            else:
                self._add_motion(factor)
        self._isam.update(self._graph, self._guesses)
        self._values = self._isam.calculateEstimate()

    def value(self, variable: Variable) -> Array | None:
        if variable not in self._keys:
            return None
        if isinstance(variable, Pose):
            pose = self._pose(variable)
            return np.array([pose.x(), pose.y(), pose.theta()])
        return self._position(variable)

    def estimate(self) -> Named:
        return {variable: self._position(variable) for variable in self._keys}

    def _add_motion(self, factor: Prior | RelativePose) -> None:
        noise = gtsam.noiseModel.Gaussian.Covariance(factor.covariance)
        if isinstance(factor, Prior):
            is_pose = isinstance(factor.variable, Pose)
            mean = gtsam.Pose2(*factor.mean) if is_pose else factor.mean
            kind = gtsam.PriorFactorPose2 if is_pose else gtsam.PriorFactorPoint2
            self._graph.add(kind(self._started(factor.variable, mean), mean, noise))
            return
        motion = gtsam.Pose2(*factor.measured)
        second = self._started(factor.second, self._pose(factor.first).compose(motion))
        self._graph.add(gtsam.BetweenFactorPose2(self._keys[factor.first], second, motion, noise))

    def _add_range(self, factor: Range) -> None:
        here, beacon = self._pose(factor.observer).translation(), factor.targets[0]
        if known := [target for target in factor.targets if target in self._keys]:
            beacon = min(known, key=lambda each: abs(np.linalg.norm(self._position(each) - here) - factor.distance))
        else:
            bearing = self._rng.uniform(0, 2 * np.pi)
            guess = here + factor.distance * np.array([np.cos(bearing), np.sin(bearing)])
            weak = gtsam.noiseModel.Isotropic.Sigma(2, GUESS_SIGMA)
            self._graph.add(gtsam.PriorFactorPoint2(self._started(beacon, guess), guess, weak))
        noise = gtsam.noiseModel.Isotropic.Sigma(1, factor.sigma)
        self._graph.add(gtsam.RangeFactor2D(self._keys[factor.observer], self._keys[beacon], factor.distance, noise))

    def _started(self, variable: Variable, guess: object) -> int:
        """The variable's key. A new one begins at the guess."""
        if variable not in self._keys:
            self._keys[variable] = len(self._keys)
            self._guesses.insert(self._keys[variable], guess)
        return self._keys[variable]

    def _holding(self, key: int) -> gtsam.Values:
        return self._values if self._values.exists(key) else self._guesses

    def _pose(self, pose: Variable) -> gtsam.Pose2:
        return self._holding(key := self._keys[pose]).atPose2(key)

    def _position(self, variable: Variable) -> Array:
        if isinstance(variable, Pose):
            return self._pose(variable).translation()
        return self._holding(key := self._keys[variable]).atPoint2(key)


def _is_lean(steps: list[list[Factor]]) -> bool:
    """Whether there are only poses' priors, odometry and plain ranges to beacons, each after the pose that it needs."""
    poses: set[Variable] = set()
    for factor in (factor for factors in steps for factor in factors):
        if isinstance(factor, Prior) and isinstance(factor.variable, Pose):
            poses.add(factor.variable)
        elif isinstance(factor, RelativePose) and factor.first in poses:
            poses.add(factor.second)
        elif not (
            isinstance(factor, Range)
            and factor.observer in poses
            and len(factor.noise) == 1
            and all(isinstance(target, Beacon) for target in factor.targets)
        ):
            return False
    return True
