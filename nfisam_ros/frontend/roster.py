"""The beacons that exist, by id: those that the user listed and those that were heard."""

import reprlib
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field

from nfisam_ros.frontend.report import Report
from nfisam_ros.graph.variables import Beacon
from nfisam_ros.inference import MAX_BEACONS
from nfisam_ros.inference.state.serialization import UNSAVED

_LONGEST_ID = 200
_TELLING_ANONYMOUS = 50
"""By the time that so many ranges have come without an id, a beacon whose ranges mostly have one has been named."""


@dataclass(frozen=True)
class KnownBeacon:
    """Metres. Without a position it is to be mapped. A height or offset that it lacks is the common one, or learned."""

    position: tuple[float, float] | None = None
    sigma: float = 0.0
    height: float | None = None
    offset: float | None = None
    height_sigma: float = 0.0
    offset_sigma: float = 0.0
    """With one of these, the value is not given, but where learning goes on from."""


def any_surveyed(listed: Mapping[str, KnownBeacon]) -> bool:
    return any(beacon.position for beacon in listed.values())


def beacon_variable(beacon_id: str) -> Beacon:
    return Beacon(f"L{beacon_id}")


def beacon_id_of(beacon: Beacon) -> str:
    return beacon[1:]


@dataclass
class Roster:
    listed: Mapping[str, KnownBeacon] = field(metadata=UNSAVED)
    map_unlisted: bool = field(metadata=UNSAVED)
    heard: list[str] = field(default_factory=list)
    _named: set[str] = field(default_factory=set)
    """Those of the heard that some range has named."""
    _anonymous: int = 0
    """So many ranges have named none."""

    @property
    def ambiguity(self) -> str:
        """A sentence, if nothing tells some of the listed beacons apart."""
        if self._anonymous < _TELLING_ANONYMOUS:
            return ""
        alike = [each for each, known in self.listed.items() if not known.position and each not in self._named]
        text = (
            f"The ranges have no ids, and {reprlib.repr(alike)} have no survey. Which of these ids the map gives to "
            "which beacon is arbitrary, however small its spread. Survey them, or give the ranges their ids."
        )
        return text if len(alike) > 1 else ""

    def remove(self, beacon_id: str, report: Report) -> None:
        self.heard = [each for each in self.heard if each != beacon_id]
        self._named.discard(beacon_id)
        report.forget_subject(f"id {beacon_id}")

    def is_new(self, beacon_id: str) -> bool:
        """Whether the id is one that must earn its place."""
        return 0 < len(beacon_id) <= _LONGEST_ID and beacon_id not in self.listed and beacon_id not in self.heard

    def targets_of(self, named: Sequence[str], report: Report) -> tuple[str, ...]:
        """Those of the named beacons, or of all if none is, that a range may be from. With none, it is dropped."""
        wanted = dict.fromkeys(named or [*self.listed, *self.heard])
        if targets := tuple(beacon_id for beacon_id in wanted if self._admits(beacon_id, report)):
            self._named.update(targets if named else ())
            self._anonymous += not named
            if not named and self._anonymous == _TELLING_ANONYMOUS and self.ambiguity:
                report.warn(self.ambiguity)
            return targets
        warning = "" if named else "A range has no id and no beacon is known yet. List the beacons in beacons.ids."
        report.drop("range_unknown_beacon" if named else "range_without_candidates", warning)
        return ()

    def _admits(self, beacon_id: str, report: Report) -> bool:
        if beacon_id in self.heard:
            return True
        if len(beacon_id) > _LONGEST_ID:
            report.warn_once("long id", f"The id {reprlib.repr(beacon_id)} is over {_LONGEST_ID} characters long.")
            return False
        if beacon_id not in self.listed:
            if self.listed:
                outcome = "It is mapped as a new one." if self.map_unlisted else "Its ranges are dropped."
                known = reprlib.repr(list(self.listed))
                report.warn_once(f"id {beacon_id}", f"Beacon {beacon_id!r} is none of the known {known}. {outcome}")
            if not self.map_unlisted:
                return False
        if len(self.heard) >= MAX_BEACONS or len({*self.heard, *self.listed, beacon_id}) > MAX_BEACONS:
            report.warn_once(
                "full", f"Beacon {beacon_id!r} and later ones are past the limit of {MAX_BEACONS} beacons."
            )
            return False
        self.heard.append(beacon_id)
        return True
