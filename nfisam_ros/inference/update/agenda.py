"""The order in which factors enter: each either draws a new variable or closes a loop among known ones."""

import heapq
from collections import Counter, defaultdict
from collections.abc import Callable, Iterable, Iterator

from nfisam_ros.graph.measurement import Factor, Measurement
from nfisam_ros.graph.roles import Anchor, Motion, Ranging
from nfisam_ros.graph.variables import Beacon, PathScalar, Pose, Variable


class Agenda:
    """Yields each factor, with the variables that it is the first to mention, as soon as it can be used.

    The caller reports with `done` that the factor has entered and its variables exist.
    """

    def __init__(self, factors: Iterable[Factor], is_known: Callable[[Variable], bool]) -> None:
        self.is_known, self.left = is_known, dict(enumerate(factors))
        self.uses = Counter(variable for factor in self.left.values() for variable in factor.variables)
        ranges = (factor for factor in self.left.values() if isinstance(factor, Ranging))
        self._timed = {variable for factor in ranges for variable in factor.own_scalars}
        """These wait their turn among the poses, where other scalars come first."""
        self._timed.update(variable for variable in self.uses if isinstance(variable, PathScalar))
        self._waiting_for: dict[Variable, list[int]] = defaultdict(list)
        self._heap: list[tuple[int, int]] = []
        self._current: tuple[int, list[Variable]] = -1, []
        for index in self.left:
            for variable in self._missing(index):
                self._waiting_for[variable].append(index)
            self._offer(index)

    def __iter__(self) -> Iterator[tuple[Factor, list[Variable]]]:
        while self._heap:
            index = heapq.heappop(self._heap)[1]
            if index in self.left:
                self._current = index, self._missing(index)
                yield self.left[index], self._current[1]

    def done(self) -> None:
        index, born = self._current
        self.uses.subtract(self.left.pop(index).variables)
        for variable in born:
            for other in self._waiting_for.pop(variable):
                if other in self.left:
                    self._offer(other)

    def needs(self, variable: Variable) -> bool:
        return self.uses[variable] > 0

    def _missing(self, index: int) -> list[Variable]:
        return [variable for variable in self.left[index].variables if not self.is_known(variable)]

    def _offer(self, index: int) -> None:
        """Loops close before the next pose is drawn, and tight draws come before rings."""
        factor, missing = self.left[index], self._missing(index)
        if not missing:
            rank = 0
        elif starts_ambiguously(factor, missing):
            rank = 5
        elif len(missing) > 1:
            return
        elif isinstance(missing[0], Pose):
            rank = 4 if _leaves_heading_open(factor) else 3
        elif missing[0] in self._timed:
            rank = 3
        else:
            rank = 2 if isinstance(factor, Ranging) else 1
        heapq.heappush(self._heap, (rank, index))


def _leaves_heading_open(factor: Factor) -> bool:
    return isinstance(factor, Measurement) and not isinstance(factor, Motion | Anchor)


def starts_ambiguously(factor: Factor, missing: Iterable[Variable]) -> bool:
    return (
        isinstance(factor, Ranging)
        and len(factor.targets) > 1
        and all(isinstance(variable, Beacon) and variable in factor.targets for variable in missing)
    )
