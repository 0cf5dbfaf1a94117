"""What a run keeps for its report besides the posterior: how its readings miss, and how its clouds began."""

from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from nfisam_ros.graph.measurement import Factor
from nfisam_ros.graph.roles import Ranging
from nfisam_ros.graph.variables import Array, Beacon, Pose, Samples
from nfisam_ros.loading import working_time

_MOST_MISSES = 20_000
_FIRST_SHARE, _GROWTH = 0.004, 1.45
"""Of the input. Rings turn into points early, so the frames are closest there. That makes sixteen."""
_FRAME_SAMPLES = 250


class Misses(NamedTuple):
    """An entry for each reading, by the final estimate."""

    beacons: Array
    """Their variables' names."""
    stamps: Array
    places: Array
    """The x and y of the tag."""
    distances: Array
    metres: Array
    """By which it reads too long."""


class Frame(NamedTuple):
    stamp: float
    clouds: Mapping[str, Array]
    """Samples of each beacon's x and y, as they were known then."""


@dataclass
class History:
    frames: list[Frame] = field(default_factory=list)
    seconds: float = 0.0
    """Spent here, which is no part of solving."""
    _due: float = 0.0

    def note(self, done: float, stamp: float, samples: Callable[[], Mapping[str, Array]]) -> None:
        """`done` is the share of the input that the beacons' samples come from."""
        if self._due <= done < 1:
            began, self._due = working_time(), max(_GROWTH * done, _FIRST_SHARE)
            self.frames.append(Frame(stamp, {name: own[:_FRAME_SAMPLES, :2].copy() for name, own in samples().items()}))
            self.seconds += working_time() - began


def misses_of(ranges: Iterable[tuple[Factor, float]], values: Samples) -> Misses:
    """Of the factors that go from a pose to one beacon, each with its stamp. `values` has one row for each variable."""
    own = [
        (factor, stamp)
        for factor, stamp in ranges
        if isinstance(factor, Ranging) and factor.ranged_beacon and all(each in values for each in factor.variables)
    ]
    own = [own[index] for index in np.random.default_rng(0).permutation(len(own))[:_MOST_MISSES]]
    rows = [(at, *values[f.observer][0, :2], f.ring(values)[1].item(), f.excess(values).item()) for f, at in own]
    table, names = np.reshape(rows, (-1, 5)), np.array([factor.targets[0] for factor, _ in own], object)
    return Misses(names, table[:, 0], table[:, 1:3], table[:, 3], table[:, 4])


def likeliest(samples: Samples, path: Mapping[Pose, Array]) -> Samples:
    """One row for each variable. The mean of an open beacon is no place of it, so each gets its most central sample."""
    values = {name: np.median(own, 0, keepdims=True) for name, own in samples.items() if not isinstance(name, Pose)}
    for name, own in samples.items():
        if (
            isinstance(name, Beacon)
            and (apart := np.linalg.norm(own - values[name], axis=1)).min() > own.std(0).min() / 4
        ):
            values[name] = own[apart.argmin(), None]
    return values | {pose: at[None] for pose, at in path.items()}
