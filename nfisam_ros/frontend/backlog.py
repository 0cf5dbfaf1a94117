"""What waits for the solver, and what gives way when the solver falls behind."""

from collections import Counter
from dataclasses import dataclass, field, replace

import numpy as np

from nfisam_ros.frontend.averaging import Point
from nfisam_ros.frontend.report import Report
from nfisam_ros.frontend.track import Waypoint, carried
from nfisam_ros.graph import se2
from nfisam_ros.graph.tag import TagMotion
from nfisam_ros.graph.variables import Array

MOST_KEYFRAMES = 200
MOST_RANGES = 1000


@dataclass(frozen=True, eq=False)
class PoseHint:
    """Where the user says that the robot is. The covariance is in the robot's own frame."""

    pose: Array
    covariance: Array


@dataclass(frozen=True, eq=False)
class Keyframe:
    at: Waypoint
    covariance: Array
    """Of the motion from the keyframe before."""
    hint: PoseHint | None = None
    translation_variance: float | None = None
    """What the translation noise adds to each of x and y in that. None if odometry did not see all of the motion."""
    has_climbed: bool = False
    """Whether the robot has ever left the level that it began on."""
    is_detached: bool = False
    """Whether its hint contradicted the estimate. It then begins a new stretch of path, with no odometry to the old."""


@dataclass(frozen=True, eq=False)
class Observation:
    """A range that has been placed on the track, whether or not it is used."""

    at: Waypoint
    beacon_ids: tuple[str, ...]
    distance: float
    sigma: float
    """As stated. It is zero if it is left to be learned."""
    tag: Point
    """In the track's frame."""
    arrival: float | None
    gap_sigma: float
    tag_place: Point | None = None
    """On the robot. None for the one that `sensor` describes."""
    motion: TagMotion | None = None
    """In the track's frame. None in an old checkpoint."""
    tag_name: str = ""
    """Only of a tag with a place of its own."""


@dataclass(frozen=True, eq=False)
class PlacedRange:
    at: Waypoint
    beacon_ids: tuple[str, ...]
    distance: float
    sigma: float
    """Of one reading, as stated. It is zero if it is left to be learned."""
    typical_distance: float
    arrival: float | None
    gap_sigma: float = 0.0
    """Metres by which `at` may be off, in a gap of the odometry."""
    count: int = 1
    """`distance` is the average of so many readings, and `at` is the place of the newest."""
    shift: Array = field(default_factory=lambda: np.zeros(3))
    """From the tag's place there to the mean of its places: x, y and z in the track's frame."""
    middle: Waypoint | None = None
    tag_place: Point | None = None
    motion: TagMotion | None = None
    tag_name: str = ""

    @property
    def stamp(self) -> float:
        """As it came."""
        return self.at.stamp + (self.motion.applied_latency if self.motion else 0.0)


@dataclass
class Backlog:
    keyframes: list[Keyframe] = field(default_factory=list)
    ranges: list[PlacedRange] = field(default_factory=list)

    def __add__(self, later: "Backlog") -> "Backlog":
        return Backlog([*self.keyframes, *later.keyframes], [*self.ranges, *later.ranges])

    def __bool__(self) -> bool:
        return bool(self.keyframes or self.ranges)

    @property
    def newest_serial(self) -> int:
        waypoints = *(each.at for each in self.keyframes), *(each.at for each in self.ranges)
        return max((at.serial for at in waypoints), default=-1)

    def split(self, serial: float) -> tuple["Backlog", "Backlog"]:
        """What came before the serial, and the rest."""
        before, after = Backlog(), Backlog()
        for keyframe in self.keyframes:
            (before if keyframe.at.serial < serial else after).keyframes.append(keyframe)
        for placed in self.ranges:
            (before if placed.at.serial < serial else after).ranges.append(placed)
        return before, after

    def shed(self, report: Report) -> None:
        """The overload rule. A full queue of ranges loses every second range of each beacon, the newest kept.

        A full queue of keyframes joins them in pairs, so the motion and its uncertainty stay whole.
        """
        warning = "The solver is behind its input: ranges are thinned and poses are joined until it catches up."
        if len(self.ranges) > MOST_RANGES:
            kept = _every_second(self.ranges)[-MOST_RANGES * 3 // 4 :]
            report.drop("range_overload", warning, len(self.ranges) - len(kept))
            self.ranges = kept
        if len(self.keyframes) > MOST_KEYFRAMES:
            joined = _joined_in_pairs(self.keyframes)
            report.drop("pose_overload", warning, len(self.keyframes) - len(joined))
            self.keyframes = joined


def _every_second(ranges: list[PlacedRange]) -> list[PlacedRange]:
    to_come, kept = Counter(placed.beacon_ids for placed in ranges), []
    for placed in ranges:
        to_come[placed.beacon_ids] -= 1
        if to_come[placed.beacon_ids] % 2 == 0:
            kept.append(placed)
    return kept


def _joined_in_pairs(keyframes: list[Keyframe]) -> list[Keyframe]:
    """The first stays, since it may begin the run, and so does the last."""
    joined = keyframes[:1]
    for first, second in zip(keyframes[1::2], keyframes[2::2], strict=False):
        if first.hint and not second.hint:
            joined += first, second
        else:
            earlier = carried(first.covariance, se2.between(first.at.pose, second.at.pose))
            variances = first.translation_variance, second.translation_variance
            summed = None if None in variances else sum(filter(None, variances))
            joined.append(replace(second, covariance=earlier + second.covariance, translation_variance=summed))
    return joined if len(keyframes) % 2 else [*joined, keyframes[-1]]
