"""iSAM2 as a practitioner would run it: it does not guess where a beacon is, nor which one answered."""

from collections import defaultdict
from collections.abc import Iterable
from typing import Protocol

import numpy as np

from nfisam_ros.graph import se2
from nfisam_ros.graph.factors import Prior, RelativePose
from nfisam_ros.graph.measurement import Factor
from nfisam_ros.graph.ranges import Range
from nfisam_ros.graph.variables import Array, Beacon, Pose, Samples, Variable

GUESS_SIGMA = 100.0
"""A ring leaves a direction free, which iSAM2 cannot bear, so a weak prior holds each guess."""
FACTORIZATION = "QR"
"""Of its backend. Cholesky, GTSAM's default, squares the condition number, which a long tunnel does not survive."""
_BEARINGS = np.exp(2j * np.pi * np.arange(720) / 720)
_ELSEWHERE = 0.15
"""Of the range. A place so far from the best one is another answer, and not a small error."""
_CLEAR_NATS = 30.0
"""Every other answer must cost twice the best one, and so much more. With 10, or with a share of 0.3 above, it picks
wrong sides in corridors and plants."""
_GATE_SIGMAS = 5.0


class Backend(Protocol):
    def update(self, factors: list[Factor]) -> None: ...

    def value(self, variable: Variable) -> Array | None: ...

    def sample(self, count: int) -> Samples: ...


class Patient:
    """A beacon's ranges wait until they give one clear place. An ambiguous range needs one clear candidate."""

    def __init__(self, backend: Backend) -> None:
        self.backend, self._held = backend, defaultdict[Variable, list[Range]](list)
        self._new: dict[Variable, Array] = {}

    def update(self, factors: Iterable[Factor]) -> None:
        ready: list[Factor] = []
        heard, self._new = dict[Variable, None](), {}
        for factor in factors:
            self._reckon(factor)
            if not (isinstance(factor, Range) and isinstance(factor.observer, Pose)):
                ready.append(factor)
            elif len(factor.targets) > 1:
                ready += self._unambiguous(factor)
            elif isinstance(target := factor.targets[0], Beacon) and self._value(target) is None:
                heard[target] = None
                self._held[target].append(factor)
            else:
                ready.append(factor)
        for beacon in heard:
            if self._value(beacon) is not None:
                ready += self._held.pop(beacon)
            elif (place := self._trilaterated(self._held[beacon])) is not None:
                ready += [Prior(beacon, place, GUESS_SIGMA**2 * np.eye(2)), *self._held.pop(beacon)]
        self.backend.update(ready)

    def sample(self, count: int) -> Samples:
        return self.backend.sample(count)

    def _value(self, variable: Variable) -> Array | None:
        return self._new[variable] if variable in self._new else self.backend.value(variable)

    def _reckon(self, factor: Factor) -> None:
        if isinstance(factor, Prior) and self._value(factor.variable) is None:
            self._new[factor.variable] = factor.mean
        elif isinstance(factor, RelativePose):
            first, second = map(self._value, (factor.first, factor.second))
            if first is not None and second is None:
                self._new[factor.second] = se2.compose(first, factor.measured)

    def _unambiguous(self, factor: Range) -> list[Range]:
        places = [self._value(variable) for variable in (factor.observer, *factor.targets)]
        here, *others = points = [complex(*place[:2]) for place in places if place is not None] or [0j]
        if len(points) < len(places):
            return []
        misses = np.abs(np.abs(np.subtract(others, here)) - factor.distance)
        fitting = np.flatnonzero(misses < _GATE_SIGMAS * factor.sigma)
        if len(fitting) != 1:
            return []
        return [Range(factor.observer, factor.targets[fitting[0]], factor.distance, factor.sigma)]

    def _trilaterated(self, ranges: list[Range]) -> Array | None:
        """The best point of the newest ring, unless another far from it fits nearly as well."""
        seen = [(each, place) for each in ranges if (place := self._value(each.observer)) is not None]
        if not seen:
            return None
        origins = np.array([complex(*place[:2]) for _, place in seen])
        distances, sigmas = np.array([(each.distance, each.sigma) for each, _ in seen]).T
        ring = origins[-1] + distances[-1] * _BEARINGS
        costs = 0.5 * np.square((np.abs(ring[:, None] - origins) - distances) / sigmas).sum(1)
        best = ring[costs.argmin()]
        rival = costs[np.abs(ring - best) > _ELSEWHERE * abs(distances[-1])].min(initial=np.inf)
        return np.array([best.real, best.imag]) if rival > 2 * costs.min() + _CLEAR_NATS else None
