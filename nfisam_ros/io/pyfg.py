"""The planar records of .pyfg, the format of PyFactorGraph and CORA."""

from functools import partial

import numpy as np

from nfisam_ros.graph.factors import Prior, RelativePose, RelativePosition
from nfisam_ros.graph.ranges import Range
from nfisam_ros.graph.variables import Array, Beacon, Pose, Variable
from nfisam_ros.io.graph_records import Declaration, GraphFormat, Record, checked_distance


def _stamp(record: Record) -> float:
    return record.number("the stamp", 1e20)


def _gaussian(record: Record, dim: int) -> tuple[Array, Array]:
    """A mean, then the upper triangle of its covariance."""
    mean, upper = record.numbers(dim, "the measurement"), np.zeros((dim, dim))
    upper[np.triu_indices(dim)] = record.numbers(dim * (dim + 1) // 2, "the covariance")
    return mean, upper + np.triu(upper, 1).T


def _pose(record: Record) -> Declaration:
    stamp = _stamp(record)
    return Declaration(Pose(record.word("the name")), record.numbers(3, "the pose"), stamp)


def _beacon(record: Record) -> Declaration:
    return Declaration(Beacon(record.word("the name")), record.numbers(2, "the position"))


def _prior(kind: type[Variable], record: Record) -> Prior:
    _stamp(record)
    return Prior(record.variable(kind), *_gaussian(record, kind.dim))


def _relative_pose(record: Record) -> RelativePose:
    _stamp(record)
    return RelativePose(record.variable(Pose), record.variable(Pose), *_gaussian(record, 3))


def _relative_position(record: Record) -> RelativePosition:
    _stamp(record)
    return RelativePosition(record.variable(Pose), record.variable(Beacon), *_gaussian(record, 2))


def _range(record: Record) -> Range:
    _stamp(record)
    ends = [record.variable(Pose, Beacon), record.variable(Pose, Beacon)]
    observer, target = sorted(ends, key=lambda end: isinstance(end, Beacon))
    distance, sigma = record.number("the distance"), record.positive("the variance") ** 0.5
    return Range(observer, target, checked_distance(distance, sigma), sigma)


FORMAT = GraphFormat(
    declarations={"VERTEX_SE2": _pose, "VERTEX_XY": _beacon},
    factors={
        "VERTEX_SE2:PRIOR": partial(_prior, Pose),
        "VERTEX_XY:PRIOR": partial(_prior, Beacon),
        "EDGE_SE2": _relative_pose,
        "EDGE_SE2_XY": _relative_position,
        "EDGE_RANGE": _range,
    },
    name_words={},
)
