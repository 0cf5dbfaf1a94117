"""The unknowns. A variable is its name, so `samples["X0"]` and `samples[Pose("X0")]` are the same."""

from collections.abc import Mapping
from typing import Any, ClassVar

from numpy.typing import NDArray

Array = NDArray[Any]


class Variable(str):
    __slots__ = ()
    dim: ClassVar[int]


class Pose(Variable):
    """x, y and yaw."""

    __slots__ = ()
    dim = 3


class Beacon(Variable):
    """x and y."""

    __slots__ = ()
    dim = 2


class Scalar(Variable):
    """One number, such as the scale of the ranges."""

    __slots__ = ()
    dim = 1


class Altitude(Scalar):
    """The z of one pose. It comes and goes with its pose, where other scalars belong to the map."""

    __slots__ = ()


class SquaredHeight(Scalar):
    """The square of a beacon's height above a level drive. Ranges are linear in it, and cannot tell its root's sign."""

    __slots__ = ()


Samples = Mapping[Variable, Array]
"""One (count, dim) array per variable. Row k of every array is one joint sample."""
