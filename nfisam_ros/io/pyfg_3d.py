"""The 3D records of .pyfg, and the graph of x, y, z and yaw that they stand for.

Roll and pitch are not estimated. They are chained along the relative poses, and turn each measurement level.
"""

from collections import defaultdict, deque
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import partial

import numpy as np
from scipy.spatial.transform import Rotation

from nfisam_ros.errors import InputError
from nfisam_ros.frontend.attitude import yaw_and_tilt
from nfisam_ros.frontend.measurements import planar_covariance
from nfisam_ros.graph.factors import Prior, RelativePose
from nfisam_ros.graph.measurement import Factor
from nfisam_ros.graph.mounting import Mounting
from nfisam_ros.graph.odometry import Climb
from nfisam_ros.graph.ranges import Range
from nfisam_ros.graph.variables import Altitude, Array, Beacon, Pose, Scalar, Variable
from nfisam_ros.io import pyfg
from nfisam_ros.io.graph_records import GAUGE_SIGMA, Declaration, GraphFormat, Record

_LEAST_HEIGHT_SIGMA = 1.0
"""Metres. A height that nothing gives is as unsure as the typical range is long, and at least this."""


@dataclass(frozen=True, eq=False)
class Measurement:
    """A prior on one variable, or the second of two poses in the frame of the first."""

    variables: tuple[Variable, ...]
    position: Array
    turn: Rotation
    covariance: Array


def height_of(variable: Variable) -> Scalar:
    return (Altitude if isinstance(variable, Pose) else Scalar)(f"height_{variable}")


def _turn(record: Record) -> Rotation:
    parts = record.numbers(4, "the quaternion")
    if np.isnan(yaw_and_tilt(*parts)[0]):
        raise InputError("the quaternion is not a rotation")
    return Rotation.from_quat(parts)


def _pose(record: Record) -> Declaration:
    stamp, pose = pyfg.read_stamp(record), Pose(record.word("the name"))
    x, y, z = record.numbers(3, "the position")
    return Declaration(pose, np.array([x, y, yaw_and_tilt(*_turn(record).as_quat())[0]]), stamp, z)


def _beacon(record: Record) -> Declaration:
    beacon, position = Beacon(record.word("the name")), record.numbers(3, "the position")
    return Declaration(beacon, position[:2], height=position[2])


def _measurement(kinds: Sequence[type[Variable]], record: Record) -> Measurement:
    pyfg.read_stamp(record)
    variables, position = tuple(record.variable(kind) for kind in kinds), record.numbers(3, "the measurement")
    turn = _turn(record) if Pose in kinds else Rotation.identity()
    covariance = pyfg.read_covariance(record, 6 if Pose in kinds else 3)
    if len(set(variables)) < len(variables):
        raise InputError("it joins a variable to itself")
    if np.linalg.eigvalsh(covariance)[0] <= 0:
        raise InputError("the covariance is not positive definite")
    return Measurement(variables, position, turn, covariance)


def _range(record: Record) -> Range:
    flat = pyfg.read_range(record)
    if not isinstance(altitude := height_of(flat.observer), Altitude):
        raise InputError("a range between two beacons can be solved only in a planar graph")
    mountings = [Mounting(height_of(flat.targets[0]))]
    return Range(flat.observer, flat.targets, flat.distance, flat.sigma, mountings=mountings, altitude=altitude)


def _relative_position(_: Record) -> Measurement:
    raise InputError("a beacon's position as seen from a pose can be solved only in a planar graph")


FORMAT: GraphFormat[Measurement | Range] = GraphFormat(
    declarations={"VERTEX_SE3:QUAT": _pose, "VERTEX_XYZ": _beacon},
    factors={
        "VERTEX_SE3:QUAT:PRIOR": partial(_measurement, [Pose]),
        "VERTEX_XYZ:PRIOR": partial(_measurement, [Beacon]),
        "EDGE_SE3:QUAT": partial(_measurement, [Pose, Pose]),
        "EDGE_SE3_XYZ": _relative_position,
        "EDGE_RANGE": _range,
    },
    name_words={},
    is_3d=True,
)


class Levelled:
    """The factors of a 3D file, the roll and pitch of its poses, and what had to be assumed."""

    def __init__(self, records: Sequence[Measurement | Range], poses: Sequence[Pose]) -> None:
        """The poses are in time order."""
        self.tilts: dict[Variable, tuple[float, float]] = {}
        self._measurements = [each for each in records if isinstance(each, Measurement)]
        self._ranges = [each for each in records if isinstance(each, Range)]
        used = {variable for each in records for variable in each.variables}
        starts = self._chain_tilts([pose for pose in poses if pose in used])
        self.assumptions = ["the graph is 3D: x, y, z and yaw are estimated, and roll and pitch follow its odometry"]
        if starts:
            self.assumptions.append(f"no prior gives the attitude of {', '.join(starts[:5])}, which is taken as level")
        self.factors = list(self._height_priors(starts))
        for each in records:
            self.factors += [each] if isinstance(each, Range) else self._factors_of(each)

    def _chain_tilts(self, poses: Sequence[Pose]) -> list[Pose]:
        """Spreads the tilts from the priors, and then from the poses that it returns, which are taken as level."""
        neighbours: dict[Variable, list[tuple[Variable, Rotation]]] = defaultdict(list)
        for each in self._measurements:
            first, *others = each.variables
            for second in others:
                neighbours[first].append((second, each.turn))
                neighbours[second].append((first, each.turn.inv()))
            if isinstance(first, Pose) and not others:
                self.tilts.setdefault(first, yaw_and_tilt(*each.turn.as_quat())[1])
        self._spread(deque(self.tilts), neighbours)
        starts = []
        for pose in poses:
            if pose not in self.tilts:
                starts.append(pose)
                self.tilts[pose] = 0.0, 0.0
                self._spread(deque([pose]), neighbours)
        return starts

    def _spread(self, pending: deque[Variable], neighbours: Mapping[Variable, list[tuple[Variable, Rotation]]]) -> None:
        while pending:
            pose = pending.popleft()
            for other, turn in neighbours[pose]:
                if other not in self.tilts:
                    self.tilts[other] = yaw_and_tilt(*(self._tilt(pose) * turn).as_quat())[1]
                    pending.append(other)

    def _tilt(self, pose: Variable) -> Rotation:
        return Rotation.from_euler("xy", self.tilts[pose])

    def _height_priors(self, starts: Sequence[Pose]) -> Iterator[Factor]:
        """A range cannot place a height, so each that no record gives has a wide prior."""
        given = {each.variables[0]: each.position[2] for each in self._measurements if len(each.variables) == 1}
        heard = (target for each in self._ranges for target in each.targets if isinstance(target, Beacon))
        free = [each for each in dict.fromkeys([*starts, *heard]) if each not in given]
        if free and not given:
            yield Prior(height_of(free.pop(0)), np.zeros(1), np.array([[GAUGE_SIGMA**2]]))
        if free:
            mean = float(np.mean(list(given.values()) or [0.0]))
            sigma = max(float(np.median([each.distance for each in self._ranges] or [0.0])), _LEAST_HEIGHT_SIGMA)
            self.assumptions.append(f"heights with no prior, such as {free[0]}'s, begin at {mean:.3g} +- {sigma:.3g} m")
            yield from (Prior(height_of(each), np.array([mean]), np.array([[sigma**2]])) for each in free)

    def _factors_of(self, measurement: Measurement) -> list[Factor]:
        first, last = measurement.variables[0], measurement.variables[-1]
        position, turn, covariance = measurement.position, measurement.turn, measurement.covariance
        if isinstance(first, Beacon):
            return [
                Prior(first, position[:2], covariance[:2, :2]),
                Prior(height_of(first), position[2:], covariance[2:, 2:]),
            ]
        if first != last:
            position, turn = self._tilt(first).apply(position), self._tilt(first) * turn
        # The noise of the shift and of the turn are both in the frame of the last pose.
        level = np.kron(np.eye(2), self._tilt(last).as_matrix())
        covariance = level @ covariance @ level.T
        planar = np.append(position[:2], yaw_and_tilt(*turn.as_quat())[0]), planar_covariance(covariance)
        vertical = position[2:], covariance[2:3, 2:3]
        if first == last:
            return [Prior(first, *planar), Prior(height_of(first), *vertical)]
        ends = Altitude(height_of(first)), Altitude(height_of(last))
        return [RelativePose(Pose(first), Pose(last), *planar), Climb(*ends, *vertical)]
