"""The unknowns. A variable is its name, so `samples["X0"]` and `samples[Pose("X0")]` are the same."""

from collections.abc import Mapping
from dataclasses import dataclass
from string import digits
from typing import Any, ClassVar, TypeVar

from numpy.typing import NDArray

Array = NDArray[Any]
Timed = TypeVar("Timed", bound="PathVariable")


class Variable(str):
    __slots__ = ()
    dim: ClassVar[int]


class PathVariable(Variable):
    """One of a robot's variables at one time. Its name is the robot's, and then its number along the path."""

    __slots__ = ()

    @classmethod
    def of(cls: type[Timed], robot: str, number: int) -> Timed:
        return cls(f"{robot}{number}")

    @property
    def robot(self) -> str:
        return self.rstrip(digits)

    @property
    def number(self) -> int:
        """Zero for a name that ends in no digit."""
        return int(self.removeprefix(self.robot) or 0)


class Pose(PathVariable):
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


class PathScalar(Scalar, PathVariable):
    """A number that changes along the path. It comes and goes with its poses, where other scalars belong to the map."""

    __slots__ = ()


class Altitude(PathScalar):
    """The z of one pose."""

    __slots__ = ()


class SquaredHeight(Scalar):
    """The square of a beacon's height above a level drive. Ranges are linear in it, and cannot tell its root's sign."""

    __slots__ = ()


@dataclass(frozen=True)
class Mounting:
    """The variables of one beacon. One that is None is zero."""

    height: Scalar | None = None
    """Metres above the range's given height, or the square of that if it is a `SquaredHeight`."""
    offset: Scalar | None = None
    """Metres added to this beacon's readings."""

    @property
    def variables(self) -> tuple[Scalar, ...]:
        return tuple(filter(None, (self.height, self.offset)))


Samples = Mapping[Variable, Array]
"""One (count, dim) array per variable. Row k of every array is one joint sample."""
