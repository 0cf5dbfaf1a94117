"""The readings that the smoother holds, as arrays: each robot's by itself, and several robots' together."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace

import numpy as np

from nfisam_ros.graph.variables import Array
from nfisam_ros.tracking.kinds import BEACON_RANGE, DIFFERENCE, FIX_X, RANGE, ROBOT_RANGE

NO_BEACON = NO_ROBOT = -1
TIMELESS = -(2.0**32)
"""The stamp of a range between beacons, which holds at any time."""
ROW = np.dtype(
    [
        *(("stamp", "f8"), ("kind", "i8"), ("first", "i8"), ("second", "i8"), ("value", "f8"), ("sigma", "f8")),
        *(("ahead", "f8"), ("left", "f8"), ("up", "f8"), ("tag", "i8"), ("robot", "i8"), ("peer", "i8")),
    ]
)
"""`first` and `second` are beacons, and `robot` and `peer` robots, by their number. A sigma of zero is left to be
learned. `ahead`, `left` and `up` lead from where `sensor` has the robot's tag to the `tag` that took the reading."""

_SHORTEST_SPACING = 0.2
"""Seconds between knots. A spline with these follows a running person to about a centimetre."""
_ODOMETRY_SPACING = 0.8
"""Odometry gives the shape of the path between its knots, so it needs fewer."""
_READINGS_A_KNOT = 2
_LEAST_MERGED = 3
"""The median of fewer readings would be spoilt by one outlier."""


@dataclass(frozen=True, eq=False)
class Stream:
    """One robot's readings. Both arrays are in the order of their stamps."""

    rows: Array = field(default_factory=lambda: np.empty(0, ROW))
    odometry: Array = field(default_factory=lambda: np.empty((0, 5)))
    """Rows of stamp, x, y, z and the yaw, on a track that goes on across odometry's resets."""

    def __len__(self) -> int:
        return len(self.rows) + len(self.odometry)

    def __add__(self, later: "Stream") -> "Stream":
        rows, odometry = joined([self.rows, later.rows]), np.concatenate([self.odometry, later.odometry])
        if (np.diff(rows["stamp"][max(len(self.rows) - 1, 0) :]) < 0).any():
            rows = rows.take(np.argsort(rows["stamp"], kind="stable"))
        if (np.diff(odometry[max(len(self.odometry) - 1, 0) :, 0]) <= 0).any():
            odometry = odometry[np.unique(odometry[:, 0], return_index=True)[1]]
        return Stream(rows, odometry)

    @property
    def latest(self) -> float:
        return float(max([*self.rows["stamp"][-1:], *self.odometry[-1:, 0]], default=-np.inf))

    @property
    def spacings(self) -> tuple[float, float]:
        """The seconds within which a link's readings are merged, and those between the knots of a path through them."""
        periods = np.diff(np.unique(self.rows["stamp"]))
        wanted = _READINGS_A_KNOT * np.median(periods) if len(periods) else 0.0
        fine = float(_SHORTEST_SPACING * 2 ** round(np.log2(max(wanted / _SHORTEST_SPACING, 1.0))))
        return fine, max(fine, _ODOMETRY_SPACING * bool(len(self.odometry)))

    def between(self, first: float, last: float = np.inf) -> "Stream":
        """With both ends."""
        rows, odometry = (
            slice(at.searchsorted(first), at.searchsorted(last, "right"))
            for at in (self.rows["stamp"], self.odometry[:, 0])
        )
        return Stream(self.rows[rows], self.odometry[odometry])

    def stamps_after(self, first: float, seconds: float) -> list[float]:
        """The last stamp in each run of so many seconds from the first on, and in any case the latest."""
        if self.latest < first + 2 * seconds:
            return [self.latest]
        later = self.between(first + seconds)
        stamps = np.sort(np.concatenate([later.rows["stamp"], later.odometry[:, 0]]))
        return [*stamps[:-1][np.diff((stamps - first) // seconds) > 0][:-1].tolist(), self.latest]


@dataclass(frozen=True, eq=False)
class Readings:
    """Those of the robots that share a map, with its own numbers for them and for the beacons."""

    rows: Array
    odometry: Sequence[Array]
    """By robot."""

    @property
    def has_path(self) -> bool:
        return bool(any(map(len, self.odometry)) or (self.rows["kind"] != BEACON_RANGE).any())

    @property
    def typical_distance(self) -> float:
        kinds = self.rows["kind"]
        # The difference of two ranges is about half of either.
        metres = (np.abs(self.rows["value"]) * (1 + (kinds == DIFFERENCE)))[(kinds < FIX_X) | (kinds == ROBOT_RANGE)]
        return max(float(np.median(metres)), 1.0) if len(metres) else 1.0

    def only(self, is_kept: Array) -> "Readings":
        return replace(self, rows=self.rows.compress(is_kept))

    def of_robots(self, is_kept: Array) -> "Readings":
        """Their ranges to the others are left out."""
        rows, odometry = (
            self.rows,
            [own[: None if kept else 0] for own, kept in zip(self.odometry, is_kept, strict=True)],
        )
        is_own = is_kept[rows["robot"]] & np.append(is_kept, True)[rows["peer"]] & (rows["kind"] != BEACON_RANGE)
        return Readings(rows.compress(is_own), odometry)

    def since(self, firsts: Array) -> "Readings":
        """From a stamp for each robot on."""
        odometry = [own[own[:, 0].searchsorted(first) :] for own, first in zip(self.odometry, firsts, strict=True)]
        return Readings(self.rows.compress(self.rows["stamp"] >= firsts[self.rows["robot"]]), odometry)

    def among(self, is_placed: Array) -> "Readings":
        """Without the rows that name a beacon which has no place."""
        known = np.append(is_placed, True)
        return self.only(known[self.rows["first"]] & known[self.rows["second"]])

    def merged(self, seconds: Array) -> Array:
        """The rows, link by link. A link's readings within their robot's seconds give way to their median, if several.

        All ranges between two beacons give one row, since their errors do not change.
        """
        rows, links = self.rows, links_of(self.rows)
        keys = np.stack([links, np.floor(rows["stamp"] / seconds[rows["robot"]]).astype(int)])
        order = np.lexsort((rows["value"], *keys[::-1]))
        rows, starts = rows.take(order), np.flatnonzero(np.diff(keys[:, order], prepend=-1).any(0))
        counts = np.diff(starts, append=len(rows))
        is_merged = (counts >= _LEAST_MERGED) | (rows["kind"][starts] == BEACON_RANGE)
        medians = rows.take(starts + counts // 2)
        medians["value"] = (medians["value"] + rows["value"][starts + (counts - 1) // 2]) / 2
        medians["stamp"] = np.add.reduceat(rows["stamp"], starts) / counts if len(rows) else 0.0
        rows = joined([medians.compress(is_merged), rows.compress(np.repeat(~is_merged, counts))])
        return np.asarray(rows.take(np.lexsort((rows["stamp"], links_of(rows)))))

    def own_sigma(self) -> float | None:
        """Of one reading, from how far each lies off the line through its neighbours. None if there are too few."""
        rows = self.rows.compress(np.isin(self.rows["kind"], (RANGE, DIFFERENCE, ROBOT_RANGE)))
        order = np.argsort(links := links_of(rows), kind="stable")
        bends = np.diff(rows["value"][order], 2)[links[order][2:] == links[order][:-2]]
        # A normal variable's median size is 0.675 sigma, and a second difference has six times its variance.
        return float(np.median(np.abs(bends)) / 0.675 / 6**0.5) if len(bends) > 10 else None


def joined(parts: Sequence[Array]) -> Array:
    """As bytes, since NumPy would compare the types field by field."""
    return np.concatenate([np.ascontiguousarray(each).view(np.uint8) for each in parts]).view(ROW)


def links_of(rows: Array) -> Array:
    """A number that rows share if they are of one kind and between the same radios. It grows with the kind."""
    links = rows["kind"].copy()
    for name in ("robot", "tag", "peer", "first", "second"):
        links = links * 2**10 + rows[name] + 1
    return np.asarray(links)
