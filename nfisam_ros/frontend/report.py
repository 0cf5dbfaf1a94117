"""What the front end counts, and what it has to tell the user."""

import traceback
from collections import Counter
from collections.abc import Mapping
from dataclasses import dataclass, field, replace

from nfisam_ros.inference.state.serialization import UNSAVED

_MOST_WARNINGS = 200
_MOST_SUBJECTS = 500


@dataclass
class Counts:
    """Readings received, ranges that reached the estimate, and what was dropped, by cause."""

    odometry: int = 0
    ranges: int = 0
    ranges_used: int = 0
    dropped: dict[str, int] = field(default_factory=dict)
    ranges_averaged: int = 0
    """Those of the thinned ranges that went into the average of a used one."""

    def plus(self, ranges: Mapping[str, int]) -> "Counts":
        """With so many more ranges "used", and the others dropped by their cause."""
        dropped = Counter(self.dropped) + Counter(ranges)
        return replace(self, ranges_used=self.ranges_used + dropped.pop("used", 0), dropped=dict(dropped))


@dataclass
class Report:
    counts: Counts = field(default_factory=Counts)
    warnings: list[str] = field(default_factory=list, metadata=UNSAVED)
    faults: dict[str, str] = field(default_factory=dict)
    """By kind, what is wrong with the input as a whole. The dictionary is replaced and never written to."""
    _subjects: set[str] = field(default_factory=set, metadata=UNSAVED)
    """What has been told. A resumed run has a new log, and tells it again."""

    def drop(self, cause: str, warning: str = "", count: int = 1) -> None:
        """The warning is given the first time only."""
        if count:
            self.counts.dropped[cause] = self.counts.dropped.get(cause, 0) + count
            if warning and cause not in self._subjects:
                self._subjects.add(cause)
                self.warn(warning)

    def warn_once(self, subject: str, warning: str) -> None:
        if subject not in self._subjects and len(self._subjects) < _MOST_SUBJECTS:
            self._subjects.add(subject)
            self.warn(warning)

    def fault(self, kind: str, warning: str) -> None:
        if kind not in self.faults:
            self.faults = {**self.faults, kind: warning}
            self.warn(warning)

    def clear_fault(self, kind: str, warning: str) -> None:
        if kind in self.faults:
            self.faults = {other: text for other, text in self.faults.items() if other != kind}
            self.warn(warning)

    def failure(self, warning: str, error: Exception) -> None:
        """Tell of a fault in the program that the run can go on without, once for each kind of error."""
        trace = "".join(traceback.format_exception(error)).rstrip()
        self.warn_once(f"{warning} {type(error).__name__}", f"{warning}: {error!r}.\n{trace}")

    def forget_subject(self, subject: str) -> None:
        self._subjects.discard(subject)

    def adopt(self, other: "Report") -> None:
        """Take over its warnings."""
        for warning in other.warnings:
            self.warn(warning)
        other.warnings = []

    def warn(self, warning: str) -> None:
        if len(self.warnings) < _MOST_WARNINGS:
            self.warnings.append(warning)
