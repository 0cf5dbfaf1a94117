"""GTSAM as a reference: iSAM2 with max-mixtures (Olson and Agarwal, 2013) and samples of its Laplace approximation."""

from collections.abc import Iterable, Mapping
from typing import Any

import gtsam
import numpy as np
from scipy.sparse import coo_matrix
from scipy.sparse.linalg import splu

from nfisam_ros.errors import InputError, cause_of
from nfisam_ros.evaluation.patient import GUESS_SIGMA
from nfisam_ros.evaluation.placement import Place, as_array, as_place, placements
from nfisam_ros.graph import se2
from nfisam_ros.graph.factors import Mixture, Prior, RelativePose, RelativePosition
from nfisam_ros.graph.measurement import LOG_SQRT_TWO_PI, Factor
from nfisam_ros.graph.ranges import Range
from nfisam_ros.graph.variables import Array, Beacon, Pose, Samples, Variable
from nfisam_ros.io.graphs import Graph

Keys = Mapping[Variable, int]
Component = tuple[float, Any]
"""The log of a Gaussian component's weighted peak, and its GTSAM factor."""


class Isam2:
    """Blind, as on a robot: a beacon starts at a random point of its first ring."""

    def __init__(self, seed: int = 0, relinearize_every: int = 1, factorization: str = "CHOLESKY") -> None:
        """GTSAM's own default, every 10 updates, is faster but leaves short runs far from converged."""
        parameters = gtsam.ISAM2Params()
        parameters.relinearizeSkip = relinearize_every
        parameters.setFactorization(factorization)
        self._isam, self._estimate = gtsam.ISAM2(parameters), gtsam.Values()
        self._rng = np.random.default_rng(seed)
        self._keys: dict[Variable, int] = {}
        self._waiting: list[Factor] = []

    def update(self, factors: Iterable[Factor]) -> None:
        pending, graph, guesses = [*self._waiting, *factors], gtsam.NonlinearFactorGraph(), gtsam.Values()
        known = {variable for factor in pending for variable in factor.variables if variable in self._keys}
        places: dict[Variable, Place] = {v: as_place(_value(self._estimate, v, self._keys[v])) for v in known}
        for placement in placements(pending, known):
            variable, cube = placement.variable, [0.5] * placement.size
            for angle in placement.angles:
                cube[angle] = self._rng.random()
            places[variable] = placement.place(places, cube)
            self._keys[variable], guess = len(self._keys), as_array(variable, places[variable])
            guesses.insert(self._keys[variable], _native(guess))
            if placement.angles:
                graph.add(_gaussian(Prior(variable, guess, GUESS_SIGMA**2 * np.eye(variable.dim)), self._keys))
        self._waiting = []
        for factor in pending:
            if all(variable in self._keys for variable in factor.variables):
                graph.add(_max_mixture(factor, self._keys))
            else:
                self._waiting.append(factor)
        try:
            self._isam.update(graph, guesses)
            self._estimate = self._isam.calculateEstimate()
        except RuntimeError as error:
            raise InputError(f"iSAM2 failed on this graph: {cause_of(error)}") from None

    def value(self, variable: Variable) -> Array | None:
        return _value(self._estimate, variable, self._keys[variable]) if variable in self._keys else None

    def estimate(self) -> dict[Variable, Array]:
        return {variable: _value(self._estimate, variable, key) for variable, key in self._keys.items()}

    def sample(self, count: int) -> dict[Variable, Array]:
        """Joint samples of the Gaussian that the factors give when linearised at the estimate."""
        if not self._keys:
            return {}
        rows, columns, entries = self._isam.getFactorsUnsafe().linearize(self._estimate).sparseJacobian_()
        size = sum(variable.dim for variable in self._keys)
        # The indices start at 1, the columns go by key, and the last column is the residual.
        jacobian = coo_matrix((entries, (rows.astype(int) - 1, columns.astype(int) - 1))).tocsc()[:, :size]
        noise = jacobian.T @ self._rng.standard_normal((jacobian.shape[0], count))
        steps = splu((jacobian.T @ jacobian).tocsc()).solve(noise).T
        by_variable = np.split(steps, np.cumsum([variable.dim for variable in self._keys])[:-1], axis=1)
        return {
            variable: se2.compose(mean, se2.exp(step)) if isinstance(variable, Pose) else mean + step
            for (variable, mean), step in zip(self.estimate().items(), by_variable, strict=True)
        }


def oracle(graph: Graph) -> Samples:
    """The optimum nearest to the truth, with each mixture's component the one that best fits the truth.

    No solver can know these, so its error is the yardstick for theirs.
    """
    if missing := [variable for variable in graph.variables if variable not in graph.truth]:
        raise InputError(f"the oracle starts at the ground truth, and {missing[0]} has none")
    keys = {variable: key for key, variable in enumerate(graph.variables)}
    factors, truth = gtsam.NonlinearFactorGraph(), gtsam.Values()
    for variable, key in keys.items():
        truth.insert(key, _native(graph.truth[variable]))
    for factor in [*graph.gauge_priors, *graph.factors]:
        factors.add(_best(_components(factor, keys), truth)[1])
    optimum = gtsam.LevenbergMarquardtOptimizer(factors, truth).optimize()
    return {variable: _value(optimum, variable, key) for variable, key in keys.items()}


def _components(factor: Factor, keys: Keys) -> list[Component]:
    if isinstance(factor, Mixture):
        parts = zip(factor.weights, factor.components, strict=True)
        return [(np.log(share) + peak, own) for share, part in parts if share for peak, own in _components(part, keys)]
    if isinstance(factor, Prior | RelativePose | RelativePosition):
        return [(factor.log_peak, _gaussian(factor, keys))]
    if not isinstance(factor, Range) or factor.sensor_offset.any() or factor.heights.any():
        raise InputError(f"iSAM2 takes the factors of graph files, and not this {type(factor).__name__}")
    return [
        (np.log(share * weight / sigma) - LOG_SQRT_TWO_PI, _range(factor, target, bias, sigma, keys))
        for target, share in zip(factor.targets, factor.weights, strict=True)
        for weight, sigma, bias in factor.noise
        if share * weight > 0
    ]


def _range(factor: Range, target: Variable, bias: float, sigma: float, keys: Keys) -> Any:
    ends = (target, factor.observer) if isinstance(factor.observer, Beacon) else (factor.observer, target)
    kind = (gtsam.RangeFactor2, gtsam.RangeFactor2D, gtsam.RangeFactorPose2)[sum(isinstance(v, Pose) for v in ends)]
    return kind(keys[ends[0]], keys[ends[1]], factor.distance - bias, gtsam.noiseModel.Isotropic.Sigma(1, sigma))


def _gaussian(factor: Prior | RelativePose | RelativePosition, keys: Keys) -> Any:
    noise, own = gtsam.noiseModel.Gaussian.Covariance(factor.covariance), [keys[v] for v in factor.variables]
    if isinstance(factor, Prior):
        kind = gtsam.PriorFactorPose2 if isinstance(factor.variable, Pose) else gtsam.PriorFactorPoint2
        return kind(own[0], _native(factor.mean), noise)
    if isinstance(factor, RelativePose):
        return gtsam.BetweenFactorPose2(own[0], own[1], _native(factor.measured), noise)
    if isinstance(factor.first, Beacon):
        return gtsam.BetweenFactorPoint2(own[0], own[1], factor.measured, noise)

    def residual(_: Any, values: Any, jacobians: list[Array] | None) -> Array:
        pose = values.atPose2(own[0])
        x, y = seen = pose.transformTo(values.atPoint2(own[1]))
        if jacobians is not None:
            jacobians[0], jacobians[1] = np.array([[-1, 0, y], [0, -1, -x]]), pose.rotation().matrix().T
        return np.asarray(seen - factor.measured)

    return gtsam.CustomFactor(noise, own, residual)


def _best(components: list[Component], values: Any) -> Component:
    return max(components, key=lambda component: component[0] - component[1].error(values))


def _max_mixture(factor: Factor, keys: Keys) -> Any:
    """A factor that is, wherever it is linearised, the component that is most likely there."""
    components = _components(factor, keys)
    if len(components) == 1:
        return components[0][1]
    dims = {keys[variable]: variable.dim for variable in factor.variables}
    size, top = max(part.dim() for _, part in components) + 1, max(peak for peak, _ in components)

    def residual(_: Any, values: Any, jacobians: list[Array] | None) -> Array:
        peak, part = _best(components, values)
        matrix, misfit = part.linearize(values).jacobian()
        if jacobians is not None:
            blocks, start = {key: np.zeros((size, dim)) for key, dim in dims.items()}, 0
            for key in list(part.keys()):
                blocks[key][: len(matrix)] = matrix[:, start : start + dims[key]]
                start += dims[key]
            for index, block in enumerate(blocks.values()):
                jacobians[index] = block
        # The last row is the price of choosing a component with a lower peak.
        return np.concatenate([-misfit, np.zeros(size - 1 - len(misfit)), [np.sqrt(2 * (top - peak))]])

    return gtsam.CustomFactor(gtsam.noiseModel.Unit.Create(size), list(dims), residual)


def _native(value: Array) -> Any:
    return gtsam.Pose2(*value) if len(value) == 3 else value


def _value(values: Any, variable: Variable, key: int) -> Array:
    if isinstance(variable, Beacon):
        return np.asarray(values.atPoint2(key))
    pose = values.atPose2(key)
    return np.array([pose.x(), pose.y(), pose.theta()])
