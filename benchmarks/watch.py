"""Looks at the beacons after each update of a solve, for mirror images out of balance and true modes that are lost."""

from collections.abc import Iterable, Mapping
from contextlib import suppress
from itertools import takewhile

import numpy as np

from nfisam_ros.errors import InputError
from nfisam_ros.graph import se2
from nfisam_ros.graph.factors import Prior, RelativePose
from nfisam_ros.graph.measurement import Factor
from nfisam_ros.graph.ranges import Range
from nfisam_ros.graph.variables import Beacon, Pose, Samples, Variable
from nfisam_ros.io.graphs import Graph
from nfisam_ros.loading import working_time
from nfisam_ros.offline import Step

_LOST_SIGMAS = 5
_RING_SPACINGS = 7
"""Samples on a whole ring leave a point this many mean spacings from the nearest once in exp(14) looks."""


class Watch:
    def __init__(self, graph: Graph, poses_per_update: int) -> None:
        self.mirror_weights: list[float] = []
        """The share of each beacon's samples left of the path, for as long as odometry reads exactly straight."""
        self.lost: set[str] = set()
        """The beacons that had no sample near the truth, in an update that heard them or at the end.

        Each is seen from the latest pose that heard it, since a large site as a whole may rightly be metres off.
        """
        self.seconds = 0.0
        """Spent here, which includes drawing any samples that the solver would not have needed."""
        steps = list(graph.steps(poses_per_update))
        self._truth, self._heard = graph.truth, [_latest_ranges(factors) for factors in steps]
        self._last_heard = {beacon: factor for heard in self._heard for beacon, factor in heard.items()}
        self._start = next(factor.mean for factor in steps[0] if isinstance(factor, Prior))
        self._straight_steps = len(list(takewhile(_is_straight, steps))) if len(self._start) == 3 else 0

    def __call__(self, step: Step) -> None:
        began, posterior, heard = working_time(), step.posterior, self._heard[step.index]
        recent = posterior.recent
        if step.index < self._straight_steps:
            self._weigh_sides(recent)
        needed = dict.fromkeys(variable for factor in heard.values() for variable in factor.variables)
        # A range that still waits for its pose has no samples to look at.
        with suppress(InputError):
            self._find_lost(heard, recent if all(v in recent for v in needed) else posterior.sample(variables=needed))
        self.seconds += working_time() - began

    def finish(self, samples: Samples) -> None:
        """Look at the final joint samples, which also show what became of the beacons that are long out of reach."""
        if self._straight_steps == len(self._heard):
            self._weigh_sides(samples)
        self._find_lost(self._last_heard, samples)

    def _weigh_sides(self, samples: Samples) -> None:
        for beacon in (variable for variable in samples if isinstance(variable, Beacon)):
            self.mirror_weights.append(float(np.mean(se2.to_local(self._start, samples[beacon])[:, 1] > 0)))

    def _find_lost(self, ranges: Mapping[Variable, Range], samples: Samples) -> None:
        for beacon, factor in ranges.items():
            if beacon in samples and factor.observer in samples:
                seen = se2.to_local(samples[factor.observer], samples[beacon])
                true = se2.to_local(self._truth[factor.observer], self._truth[beacon])
                spacing = 2 * np.pi * np.hypot(*true) / len(seen)
                if np.hypot(*(seen - true).T).min() > _LOST_SIGMAS * factor.sigma + _RING_SPACINGS * spacing:
                    self.lost.add(beacon)


def _latest_ranges(factors: Iterable[Factor]) -> dict[Variable, Range]:
    """The last from a pose to each beacon. An ambiguous range is no sign that any one beacon was heard."""
    ranges = (factor for factor in factors if isinstance(factor, Range) and isinstance(factor.observer, Pose))
    return {each.targets[0]: each for each in ranges if len(each.targets) == 1 and isinstance(each.targets[0], Beacon)}


def _is_straight(factors: Iterable[Factor]) -> bool:
    return not any(factor.measured[1:].any() for factor in factors if isinstance(factor, RelativePose))
