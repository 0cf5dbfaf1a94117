"""The latest readings as they came, snapshots of the solution along them, and the repairs that were decided.

A solution is what comes of taking a snapshot through the readings after it, under the repairs. So a repair changes
no reading, and withdrawing it gives back all that it set aside.
"""

import math
from collections import Counter
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field, replace
from typing import Literal

import numpy as np

from nfisam_ros.frontend.backlog import Backlog, Keyframe, PlacedRange
from nfisam_ros.frontend.track import Waypoint
from nfisam_ros.inference.update.recovery import LOST_TURN
from nfisam_ros.mapping.solution import Solution

NOW = 2**62
"""As the serial from which a repair holds, it is later than all readings so far."""
POSES_A_STEP = 5
"""In longer steps, the heading would often be too uncertain for least squares before the ranges come in."""
_LOST_REACH = 1.5
"""A lost robot's place is uncertain by so many times the most that a range has missed."""
_SECTION_POSES, _SECTION_RANGES = 32, 2000
"""A section ends at so many of either. A replay begins at the start of one."""
_LEAST_SECTIONS, _MOST_SECTIONS = 2, 8
"""The most hold the longest window of learning twice over. Under a lag, just enough are kept to cover that."""

Remedy = Literal["remap", "retire", "forget", "silence", "readmit", "unfreeze", "hold", "relocalise", "remount"]
"""
remap: the beacon begins anew, wherever its ranges put it, and without its entry in the survey.
retire: the beacon leaves the map, and begins anew if it is heard.
forget: the beacon leaves the map, and its ranges are set aside.
silence: the beacon keeps its place, and its ranges are set aside.
readmit: a silence is withdrawn.
unfreeze: the beacon's repeated readings are set aside.
hold: all ranges are set aside, as long as they contradict the pose.
remount: the beacon keeps its place, and its height and offset are learned anew. With no id, all beacons' are.
relocalise: all readings are set aside while the robot was lost, and it is placed anew in the same map.
"""
_CAUSES: dict[Remedy, str] = {
    "forget": "range_suspect",
    "silence": "range_suspect",
    "unfreeze": "range_frozen",
    "hold": "range_while_lost",
    "relocalise": "range_while_lost",
}
"""These set ranges aside, which are counted so."""
_LASTING: tuple[Remedy, ...] = "forget", "silence", "hold"
"""These hold for the readings to come too."""


@dataclass(frozen=True, eq=False)
class Repair:
    remedy: Remedy
    since: int
    """The serial of the waypoint from which it holds."""
    beacon_id: str = ""
    metres: float = 0.0
    """The frozen reading, or by how much the ranges have missed."""
    until: float = math.inf
    """The first serial for which it no longer holds."""
    place: complex | None = None
    """Where the beacon was before."""

    def sets_aside(self, placed: PlacedRange) -> bool:
        is_own = self.remedy in ("hold", "relocalise") or placed.beacon_ids == (self.beacon_id,)
        return self.remedy in _CAUSES and is_own and self.since <= placed.at.serial < self.until

    def bridged(self, keyframe: Keyframe) -> Keyframe | None:
        """A lost robot's keyframes are left out, and the one after them may be anywhere within reach."""
        if keyframe.at.serial == self.until:
            unseen = np.diag([_LOST_REACH * self.metres, _LOST_REACH * self.metres, LOST_TURN]) ** 2
            return replace(keyframe, covariance=keyframe.covariance + unseen, translation_variance=None)
        return None if self.since <= keyframe.at.serial < self.until and not keyframe.hint else keyframe

    def applied_to(self, solution: Solution) -> Solution:
        """What it does to the map, at the point from which it holds."""
        if self.remedy == "remount":
            return solution.remounted([self.beacon_id] if self.beacon_id else list(solution.chain.mountings))
        if self.remedy not in ("remap", "retire", "forget"):
            return solution
        changed = solution.without([self.beacon_id])
        if self.remedy == "retire":
            return changed
        # The window's ranges would be taken for the new beacon's, so it ends here.
        changed = solution if changed is solution else changed.with_new_window()
        rejected = changed.chain.rejected_entries | {self.beacon_id}
        return replace(changed, chain=replace(changed.chain, rejected_entries=rejected))


@dataclass(frozen=True)
class Section:
    after: int
    """The serial of the newest reading before it."""
    snapshot: Solution | None
    """The solution before it. None while a replay has yet to get here."""
    readings: Backlog = field(default_factory=Backlog)


Step = Backlog | Repair | int
"""Of a replay: readings to solve, a repair that begins, or the index of a section that begins."""


@dataclass(frozen=True)
class Journal:
    sections: tuple[Section, ...]
    repairs: tuple[Repair, ...] = ()
    reached: int = -1
    """The serial of the newest reading."""

    @classmethod
    def starting_at(cls, solution: Solution, repairs: Sequence[Repair] = ()) -> "Journal":
        """Of the repairs, those are kept that hold for the readings to come."""
        lasting = tuple(repair for repair in repairs if repair.until == math.inf)
        return cls((Section(solution.reached, solution),), lasting, solution.reached)

    @property
    def first_snapshot(self) -> tuple[int, Solution]:
        """With the index of its section."""
        return next((index, each.snapshot) for index, each in enumerate(self.sections) if each.snapshot)

    @property
    def last_snapshot(self) -> tuple[int, Solution]:
        return [(index, each.snapshot) for index, each in enumerate(self.sections) if each.snapshot][-1]

    @property
    def is_whole(self) -> bool:
        """Whether the run can be solved again from its first pose."""
        return not self.first_snapshot[1].chain.length

    @property
    def is_section_full(self) -> bool:
        readings = self.sections[-1].readings
        return len(readings.keyframes) >= _SECTION_POSES or len(readings.ranges) >= _SECTION_RANGES

    def plus(self, batch: Backlog) -> "Journal":
        *earlier, last = self.sections
        sections = *earlier, replace(last, readings=last.readings + batch)
        return replace(self, sections=sections, reached=max(self.reached, batch.newest_serial))

    def with_section(self) -> "Journal":
        return replace(self, sections=(*self.sections, Section(self.reached, None)))

    def with_snapshot(self, index: int, solution: Solution) -> "Journal":
        """A section that has one keeps it: a repair must be able to go back to before what was learned."""
        sections = list(self.sections)
        if sections[index].snapshot is None:
            sections[index] = replace(sections[index], snapshot=replace(solution, solver=solution.solver.copy()))
        return replace(self, sections=tuple(sections))

    def trimmed(self, lag_poses: int) -> "Journal":
        count = min(_LEAST_SECTIONS + lag_poses // _SECTION_POSES, _MOST_SECTIONS) if lag_poses else _MOST_SECTIONS
        sections = self.sections[-count:]
        repairs = tuple(repair for repair in self.repairs if repair.until > sections[0].after)
        return replace(self, sections=sections, repairs=repairs)

    def amended(self, repair: Repair) -> "Journal":
        """With the repair, as far back as the journal reaches. The snapshots that it outdates are gone."""
        journal = self
        if repair.remedy in ("readmit", "remap", "retire", "relocalise"):
            for earlier in self.repairs:
                if earlier.beacon_id == repair.beacon_id and earlier.until == math.inf:
                    journal = journal.withdrawn(earlier, min(repair.since, self.reached + 1))
        if repair.remedy == "readmit":
            return journal
        since = min(max(repair.since, self.sections[self.first_snapshot[0]].after + 1), self.reached + 1)
        is_open = repair.remedy in _LASTING or repair.until < math.inf
        entry = replace(repair, since=since, until=repair.until if is_open else self.reached + 1)
        return journal._outdated(since, (*journal.repairs, entry))

    def withdrawn(self, repair: Repair, since: int = 0) -> "Journal":
        """Without one of its `repairs`, or without it from that serial on."""
        shortened = [replace(repair, until=min(since, repair.until))] if since > repair.since else []
        repairs = *(each for each in self.repairs if each is not repair), *shortened
        return self._outdated(max(since, repair.since), repairs)

    def from_the_start(self, repair: Repair) -> "Journal":
        """With one of its `repairs` holding from its first reading."""
        return self._outdated(0, tuple(replace(each, since=0) if each is repair else each for each in self.repairs))

    def sifted(self, batch: Backlog) -> tuple[Backlog, Counter[str]]:
        """What the repairs leave of the readings, and how many ranges they set aside, by the cause."""
        kept, causes = Backlog(batch.keyframes), Counter[str]()
        for repair in self.repairs:
            if repair.remedy == "relocalise":
                kept.keyframes = list(filter(None, map(repair.bridged, kept.keyframes)))
        for placed in batch.ranges:
            if cause := next((_CAUSES[each.remedy] for each in self.repairs if each.sets_aside(placed)), ""):
                causes[cause] += 1
            else:
                kept.ranges.append(placed)
        return kept, causes

    def ends_of(self, repair: Repair) -> tuple[Waypoint, Waypoint] | None:
        """The keyframes on both sides of a relocalisation, if the journal holds them and odometry joins them."""
        keyframes = [keyframe for section in self.sections for keyframe in section.readings.keyframes]
        before = [each.at for each in keyframes if each.at.serial < repair.since]
        across = [each for each in keyframes if repair.since <= each.at.serial <= repair.until]
        if before and across and across[-1].at.serial == repair.until and not any(each.hint for each in across):
            return before[-1], across[-1].at
        return None

    def window_of(self, solution: Solution) -> Backlog | None:
        """The readings of its window that it has taken. None if the journal no longer holds them."""
        (index, snapshot), window = self.first_snapshot, solution.window
        kept = [self.sifted(each.readings)[0] for each in self.sections]
        first_pose = snapshot.chain.length - sum(len(each.keyframes) for each in kept[:index])
        if window.start.length < first_pose:
            return None
        whole = sum(kept, Backlog())
        keyframes = whole.keyframes[window.start.length - first_pose : solution.chain.length - first_pose]
        return Backlog(keyframes, [each for each in whole.ranges if window.after < each.at.serial <= solution.reached])

    def steps_from(self, first: int) -> Iterator[Step]:
        """From the start of that section to the end."""
        ends = [*(each.after for each in self.sections[1:]), math.inf]
        for index, (section, end) in list(enumerate(zip(self.sections, ends, strict=True)))[first:]:
            yield index
            rest = section.readings
            for repair in sorted(self.repairs, key=lambda each: each.since):
                if section.after < repair.since <= end:
                    before, rest = rest.split(repair.since)
                    yield from _in_steps(before)
                    yield repair
            yield from _in_steps(rest)

    def _outdated(self, since: int, repairs: tuple[Repair, ...]) -> "Journal":
        first = self.first_snapshot[0]
        sections = (
            replace(each, snapshot=None) if index > first and each.after >= since else each
            for index, each in enumerate(self.sections)
        )
        return replace(self, sections=tuple(sections), repairs=repairs)


def _in_steps(batch: Backlog) -> Iterator[Backlog]:
    while len(batch.keyframes) > POSES_A_STEP:
        before, after = Backlog(ranges=batch.ranges).split(batch.keyframes[POSES_A_STEP].at.serial)
        yield Backlog(batch.keyframes[:POSES_A_STEP]) + before
        batch = Backlog(batch.keyframes[POSES_A_STEP:]) + after
    yield from filter(None, [batch])
