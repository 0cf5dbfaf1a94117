"""The readings that the smoother holds, as arrays."""

from dataclasses import dataclass, field

import numpy as np

from nfisam_ros.graph.variables import Array
from nfisam_ros.tracking.kinds import BEACON_RANGE, DIFFERENCE, FIX_X, RANGE

NO_BEACON = -1
TIMELESS = -(2.0**32)
"""The stamp of a range between beacons, which holds at any time."""
ROW = np.dtype([("stamp", "f8"), ("kind", "i8"), ("first", "i8"), ("second", "i8"), ("value", "f8"), ("sigma", "f8")])
"""`first` and `second` are beacons, by their number. A sigma of zero is left to be learned."""

_SHORTEST_SPACING = 0.2
"""Seconds between knots. A spline with these follows a running person to about a centimetre."""
_READINGS_A_KNOT = 2
_LEAST_MERGED = 3
"""The median of fewer readings would be spoilt by one outlier."""


@dataclass(frozen=True, eq=False)
class Readings:
    """Both arrays are in the order of their stamps."""

    rows: Array = field(default_factory=lambda: np.empty(0, ROW))
    odometry: Array = field(default_factory=lambda: np.empty((0, 5)))
    """Rows of stamp, x, y, z and an unwrapped yaw, on a track that goes on across odometry's resets."""

    def __add__(self, later: "Readings") -> "Readings":
        rows = np.concatenate([self.rows, later.rows])
        if (np.diff(rows["stamp"][max(len(self.rows) - 1, 0) :]) < 0).any():
            rows = rows[np.argsort(rows["stamp"], kind="stable")]
        newer = later.odometry[later.odometry[:, 0] > self.odometry[-1:, 0].max(initial=-np.inf)]
        return Readings(rows, np.concatenate([self.odometry, newer]))

    @property
    def of_path(self) -> Array:
        return np.asarray(self.rows[self.rows["kind"] != BEACON_RANGE])

    @property
    def count(self) -> int:
        """Of the readings that the rows came from. A fix gives several."""
        return int((self.rows["kind"] <= FIX_X).sum())

    @property
    def has_path(self) -> bool:
        return bool(len(self.odometry) or (self.rows["kind"] != BEACON_RANGE).any())

    @property
    def latest(self) -> float:
        return float(max([*self.rows["stamp"][-1:], *self.odometry[-1:, 0]], default=-np.inf))

    @property
    def spacing(self) -> float:
        """Seconds between the knots of a path through these: a power of two times the shortest."""
        periods = np.diff(np.unique(self.of_path["stamp"]))
        wanted = _READINGS_A_KNOT * np.median(periods) if len(periods) else 0.0
        return float(_SHORTEST_SPACING * 2 ** round(np.log2(max(wanted / _SHORTEST_SPACING, 1.0))))

    @property
    def typical_distance(self) -> float:
        rows = self.rows[self.rows["kind"] <= BEACON_RANGE]
        # The difference of two ranges is about half of either.
        metres = np.abs(rows["value"]) * (1 + (rows["kind"] == DIFFERENCE))
        return max(float(np.median(metres)), 1.0) if len(rows) else 1.0

    def between(self, first: float, last: float = np.inf) -> "Readings":
        rows, odometry = (
            slice(*np.searchsorted(at, [first, last])) for at in (self.rows["stamp"], self.odometry[:, 0])
        )
        return Readings(self.rows[rows], self.odometry[odometry])

    def stamps_after(self, first: float, seconds: float) -> list[float]:
        """The last stamp in each run of so many seconds from the first on, and in any case the latest."""
        later = self.between(first + seconds)
        stamps = np.sort(np.concatenate([later.of_path["stamp"], later.odometry[:, 0]]))
        return [*stamps[:-1][np.diff((stamps - first) // seconds) > 0][:-1].tolist(), self.latest]

    def only(self, is_kept: Array) -> "Readings":
        return Readings(self.rows[is_kept], self.odometry)

    def among(self, is_placed: Array) -> "Readings":
        """Without the rows that name a beacon which has no place."""
        known = np.zeros(max(len(is_placed), *(self.rows[end].max(initial=0) + 1 for end in ("first", "second"))) + 1)
        known[: len(is_placed)], known[NO_BEACON] = is_placed, True
        return self.only(known[self.rows["first"]] * known[self.rows["second"]] > 0)

    def merged(self, spacing: float) -> Array:
        """The rows, link by link. A link's readings between two knots give way to their median, if they are several.

        All ranges between two beacons give one row, since their errors do not change.
        """
        rows = self.rows
        knots = np.where(rows["kind"] == BEACON_RANGE, 0, rows["stamp"] // spacing)
        keys = np.stack([rows["value"], knots, links_of(rows)])
        order = np.lexsort(keys)
        rows, starts = rows[order], np.flatnonzero(np.diff(keys[1:, order], prepend=np.nan).any(0))
        counts = np.diff(starts, append=len(rows))
        is_merged = (counts >= _LEAST_MERGED) | (rows["kind"][starts] == BEACON_RANGE)
        medians = rows[starts + counts // 2]
        medians["value"] = (medians["value"] + rows["value"][starts + (counts - 1) // 2]) / 2
        medians["stamp"] = np.add.reduceat(rows["stamp"], starts) / counts if len(rows) else 0.0
        rows = np.concatenate([medians[is_merged], rows[np.repeat(~is_merged, counts)]])
        return np.asarray(rows[np.lexsort((rows["stamp"], links_of(rows)))])

    def own_sigma(self) -> float | None:
        """Of one reading, from how far each lies off the line through its neighbours. None if there are too few."""
        rows = self.rows[np.isin(self.rows["kind"], (RANGE, DIFFERENCE))]
        rows = rows[np.argsort(links_of(rows), kind="stable")]
        links = links_of(rows)
        bends = np.diff(rows["value"], 2)[links[2:] == links[:-2]]
        # A normal variable's median size is 0.675 sigma, and a second difference has six times its variance.
        return float(np.median(np.abs(bends)) / 0.675 / 6**0.5) if len(bends) > 10 else None


def links_of(rows: Array) -> Array:
    """A number that rows share if they are of one kind and name the same beacons. It grows with the kind."""
    return np.asarray((rows["kind"] * 2**16 + rows["first"] + 1) * 2**16 + rows["second"] + 1)
