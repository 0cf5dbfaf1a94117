"""The records of .fg, the graph format of the NF-iSAM authors."""

from functools import partial

import numpy as np

from nfisam_ros.errors import InputError
from nfisam_ros.graph.factors import Prior, RelativePose, RelativePosition
from nfisam_ros.graph.measurement import Factor
from nfisam_ros.graph.ranges import NullHypothesis, Range
from nfisam_ros.graph.variables import Array, Beacon, Pose, Variable
from nfisam_ros.io.graph_records import Declaration, GraphFormat, Record, checked_distance
from nfisam_ros.io.text import quoted

Kinds = tuple[type[Variable], ...]

_VARIABLES: dict[type[Variable], str] = {Pose: "Variable Pose SE2", Beacon: "Variable Landmark R2"}
_GAUSSIANS: dict[tuple[type[Factor], Kinds], str] = {
    (Prior, (Pose,)): "UnarySE2ApproximateGaussianPriorFactor",
    (Prior, (Beacon,)): "UnaryR2GaussianPriorFactor",
    (RelativePose, (Pose, Pose)): "SE2RelativeGaussianLikelihoodFactor",
    (RelativePosition, (Beacon, Beacon)): "R2RelativeGaussianLikelihoodFactor",
}
_RANGES: dict[Kinds, str] = {
    (Pose, Beacon): "SE2R2RangeGaussianLikelihoodFactor",
    (Pose, Pose): "SE2SE2RangeGaussianLikelihoodFactor",
    (Beacon, Beacon): "R2RangeGaussianLikelihoodFactor",
}
_AMBIGUOUS = "AmbiguousDataAssociationFactor"
_WITH_NULL = "BinaryFactorWithNullHypo"


def _variable(kind: type[Variable], record: Record) -> Declaration:
    """A graph of real data may leave the ground truth out."""
    return Declaration(kind(record.word("the name")), record.numbers(kind.dim, "the true value") if record else None)


def _gaussian(factor_type: type[Factor], kinds: Kinds, record: Record) -> Factor:
    variables, dim = [record.variable(kind) for kind in kinds], kinds[0].dim
    mean = record.numbers(dim, "the measurement")
    form = record.keyword("covariance", "precision", "information")
    matrix = record.numbers(dim * dim, f"the {form}", 1e30).reshape(dim, dim)
    if form != "covariance":
        if np.linalg.eigvalsh(matrix)[0] <= 0:
            raise InputError(f"the {form} is not positive definite")
        matrix = np.linalg.pinv(matrix, 0.0)
    return factor_type(*variables, mean, matrix)  # type: ignore[call-arg]


def _range(record: Record) -> Range:
    """The three range records differ only in the kinds of their ends, which the declarations already give."""
    observer, target = record.variable(Pose, Beacon), record.variable(Pose, Beacon)
    distance, sigma = record.number("the distance"), record.positive("sigma")
    return Range(observer, target, checked_distance(distance, sigma), sigma)


def _mixture_fields(record: Record) -> tuple[Pose | Beacon, list[Pose | Beacon], list[float], float, float]:
    record.keyword("Observer")
    observer = record.variable(Pose, Beacon)
    record.keyword("Observed")
    targets, weights = [record.variable(Pose, Beacon)], []
    while record.is_before("Weights"):
        targets.append(record.variable(Pose, Beacon))
    record.keyword("Weights")
    while record.is_before("Binary"):
        weights.append(record.number("a weight"))
    record.keyword("Binary")
    record.keyword(*_RANGES.values())
    record.keyword("Observation")
    distance = record.number("the distance")
    record.keyword("Sigma")
    return observer, targets, weights, distance, record.positive("sigma")


def _ambiguous_range(record: Record) -> Range:
    observer, targets, weights, distance, sigma = _mixture_fields(record)
    return Range(observer, targets, checked_distance(distance, sigma), sigma, weights=weights)


def _range_with_null(record: Record) -> Range:
    observer, targets, weights, distance, sigma = _mixture_fields(record)
    record.keyword("NullSigmaScale")
    wide = sigma * record.positive("NullSigmaScale")
    if len(targets) != 1 or len(weights) != 2 or min(weights) < 0 or not sum(weights):
        raise InputError("it takes one observed variable and two weights, not negative and not both zero")
    null = NullHypothesis(weights[1] / sum(weights), wide)
    return Range(observer, targets, checked_distance(distance, max(sigma, wide)), sigma, outliers=[null])


FORMAT: GraphFormat[Factor] = GraphFormat(
    declarations={name: partial(_variable, kind) for kind, name in _VARIABLES.items()},
    factors={
        **{f"Factor {name}": partial(_gaussian, *key) for key, name in _GAUSSIANS.items()},
        **{f"Factor {name}": _range for name in _RANGES.values()},
        f"Factor {_AMBIGUOUS}": _ambiguous_range,
        f"Factor {_WITH_NULL}": _range_with_null,
    },
    name_words={"variable": 3, "factor": 2},
)


def variable_line(variable: Variable, truth: Array | None) -> str:
    if type(variable) not in _VARIABLES or variable.split() != [variable] or variable.startswith("#"):
        raise InputError(f".fg holds poses and beacons with names of one word, which {quoted(variable)} is not")
    return _line(_VARIABLES[type(variable)], variable, *(() if truth is None else truth))


def factor_line(factor: Factor) -> str:
    kinds = tuple(map(type, factor.variables))
    if isinstance(factor, Prior | RelativePose | RelativePosition) and (type(factor), kinds) in _GAUSSIANS:
        mean = factor.mean if isinstance(factor, Prior) else factor.measured
        name = _GAUSSIANS[type(factor), kinds]
        return _line("Factor", name, *factor.variables, *mean, "covariance", *factor.covariance.ravel())
    if isinstance(factor, Range) and (line := _range_line(factor)):
        return line
    raise InputError(f".fg has no record for this {type(factor).__name__} on {', '.join(factor.variables)}")


def _range_line(factor: Range) -> str | None:
    if factor.sensor_offset.any() or factor.heights.any() or factor.scale or factor.offset:
        return None
    name = _RANGES.get((type(factor.observer), type(factor.targets[0])), _RANGES[Pose, Beacon])
    ends = "Observer", factor.observer, "Observed", *factor.targets
    reading = "Binary", name, "Observation", factor.distance, "Sigma", factor.sigma
    match len(factor.targets), factor.outliers:
        case 1, ():
            return _line("Factor", name, *factor.variables, factor.distance, factor.sigma)
        case _, ():
            return _line("Factor", _AMBIGUOUS, *ends, "Weights", *factor.weights, *reading)
        case 1, (NullHypothesis(weight, sigma, 0),):
            scale = "NullSigmaScale", sigma / factor.sigma
            return _line("Factor", _WITH_NULL, *ends, "Weights", 1 - weight, weight, *reading, *scale)
    return None


def _line(*words: str | float) -> str:
    return " ".join(word if isinstance(word, str) else repr(float(word)) for word in words)
