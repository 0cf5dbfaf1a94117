"""What the checks conclude."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import NamedTuple

from nfisam_ros.frontend.input_checks import MISREAD, UNUSABLE
from nfisam_ros.mapping.journal import Repair

POOR_FIT = 0.45
"""Of the ranges. Walls may make half of them long, which the model expects."""
MISLEADING = frozenset([*MISREAD, "mirror", *UNUSABLE])
"""Under these faults the pose may be anywhere, even while the ranges seem to fit."""
CONVENTIONS = MISLEADING | {"gross scale"}
"""Under these it is of no use to place the robot anew."""
RUINOUS = CONVENTIONS | {"odometry"}
"""Under these every other complaint would only be a symptom."""


class Diagnosis(NamedTuple):
    beacon_id: str
    kind: str
    """Each kind is told once a beacon."""
    text: str
    repair: Repair | None = None


class Fit(NamedTuple):
    """How well the ranges agree with the estimate, those that thinning leaves out too."""

    checked: int = 0
    share: float = 1.0
    """Of those, the ones within their tolerance."""
    median_miss: float = 0.0
    """In metres, over the latest."""


@dataclass(frozen=True)
class Health:
    suspects: Mapping[str, str] = field(default_factory=dict)
    """By id, the beacons whose ranges or survey do not fit, each with its likely cause."""
    silenced: frozenset[str] = frozenset()
    """Those of the suspects whose ranges are not used, and whose places are not to be trusted."""
    faults: tuple[str, ...] = ()
    """What is wrong with the input as a whole."""
    contradiction: float = 0.0
    """The metres by which the ranges contradict the pose now. Zero if they do not."""
    pose_sigma: float = 0.0
    """Metres by which the pose may be off, beyond what the posterior knows."""
    fit: Fit = field(default=Fit(), compare=False)
    start_sigmas: tuple[float, float] = (0.0, 0.0)
    """Metres and radians by which shadows may have misled a robot that has only just been placed."""

    @property
    def troubles(self) -> list[str]:
        """Sentences, the gravest first. Empty if all is well."""
        pose = [f"The ranges contradict the robot's pose by {self.contradiction:.1f} m."] if self.contradiction else []
        return [*self.faults, *pose, *(f"Beacon {beacon_id!r} {text}" for beacon_id, text in self.suspects.items())]
