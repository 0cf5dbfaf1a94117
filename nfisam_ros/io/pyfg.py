"""The planar records of .pyfg, the format of PyFactorGraph and CORA."""

import re
from functools import partial

import numpy as np

from nfisam_ros.graph.factors import Prior, RelativePose, RelativePosition
from nfisam_ros.graph.measurement import Factor
from nfisam_ros.graph.ranges import Range
from nfisam_ros.graph.variables import Array, Beacon, Pose, Variable
from nfisam_ros.io.graph_records import Declaration, GraphFormat, Record, checked_distance

_FIRST_VERTEX = re.compile(r"^[^\S\n]*VERTEX_(?:(SE3|XYZ)|SE2|XY)\b", re.IGNORECASE | re.MULTILINE)


def is_3d(text: str) -> bool:
    first = _FIRST_VERTEX.search(text)
    return bool(first and first[1])


def read_stamp(record: Record) -> float:
    return record.number("the stamp", 1e20)


def read_covariance(record: Record, dim: int) -> Array:
    """The file holds its upper triangle."""
    upper = np.zeros((dim, dim))
    upper[np.triu_indices(dim)] = record.numbers(dim * (dim + 1) // 2, "the covariance")
    return np.asarray(upper + np.triu(upper, 1).T)


def _gaussian(record: Record, dim: int) -> tuple[Array, Array]:
    return record.numbers(dim, "the measurement"), read_covariance(record, dim)


def _pose(record: Record) -> Declaration:
    stamp = read_stamp(record)
    return Declaration(Pose(record.word("the name")), record.numbers(3, "the pose"), stamp)


def _beacon(record: Record) -> Declaration:
    return Declaration(Beacon(record.word("the name")), record.numbers(2, "the position"))


def _prior(kind: type[Variable], record: Record) -> Prior:
    read_stamp(record)
    return Prior(record.variable(kind), *_gaussian(record, kind.dim))


def _relative_pose(record: Record) -> RelativePose:
    read_stamp(record)
    return RelativePose(record.variable(Pose), record.variable(Pose), *_gaussian(record, 3))


def _relative_position(record: Record) -> RelativePosition:
    read_stamp(record)
    return RelativePosition(record.variable(Pose), record.variable(Beacon), *_gaussian(record, 2))


def read_range(record: Record) -> Range:
    read_stamp(record)
    ends = [record.variable(Pose, Beacon), record.variable(Pose, Beacon)]
    observer, target = sorted(ends, key=lambda end: isinstance(end, Beacon))
    distance, sigma = record.number("the distance"), record.positive("the variance") ** 0.5
    return Range(observer, target, checked_distance(distance, sigma), sigma)


FORMAT: GraphFormat[Factor] = GraphFormat(
    declarations={"VERTEX_SE2": _pose, "VERTEX_XY": _beacon},
    factors={
        "VERTEX_SE2:PRIOR": partial(_prior, Pose),
        "VERTEX_XY:PRIOR": partial(_prior, Beacon),
        "EDGE_SE2": _relative_pose,
        "EDGE_SE2_XY": _relative_position,
        "EDGE_RANGE": read_range,
    },
    name_words={},
)
