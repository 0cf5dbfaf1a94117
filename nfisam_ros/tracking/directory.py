"""The names that all robots' readings share."""

import reprlib
from collections.abc import Mapping
from dataclasses import dataclass, field

from nfisam_ros.frontend.geodesy import Origin
from nfisam_ros.frontend.odometer import LONGEST_DELAY
from nfisam_ros.frontend.roster import KnownBeacon
from nfisam_ros.inference.state.serialization import UNSAVED
from nfisam_ros.settings import Settings

MOST_BEACONS = 200
"""The map is one dense block, whose cost grows with the cube of its size."""
_LONGEST_ID, _MOST_SHIFTS = 200, 20


@dataclass(eq=False)
class Directory:
    listed: Mapping[str, KnownBeacon] = field(metadata=UNSAVED)
    origin: Origin | None = None
    numbers: dict[str, int] = field(default_factory=dict)
    """Of the beacons and robots that readings have named, by id."""
    robots: set[str] = field(default_factory=set)
    """The names that mean a robot."""
    shifts: list[float] = field(default_factory=list)
    """Those that clocks have got by going back."""

    def shift_near(self, seconds: float) -> float:
        """Clocks that go back together, as when a bag loops, stay in step."""
        if not (near := [each for each in self.shifts if abs(each - seconds) < LONGEST_DELAY]):
            self.shifts = [*self.shifts[-_MOST_SHIFTS:], seconds]
        return near[0] if near else seconds

    def expects(self, name: str) -> bool:
        return name in self.listed or name in self.robots

    def refusal(self, name: str, settings: Settings) -> str:
        """Why it cannot get a number. Empty if it can."""
        if name in self.robots:
            return ""
        if name not in self.listed and (len(name) > _LONGEST_ID or not settings.beacons.map_unlisted):
            cause = "is not listed"
        elif len(self.numbers.keys() - self.robots) >= MOST_BEACONS:
            cause = f"is past the limit of {MOST_BEACONS} beacons"
        else:
            return ""
        return f"Beacon {reprlib.repr(name)} {cause}. Its readings are dropped."
