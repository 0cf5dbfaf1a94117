"""A table's times in seconds, from whichever columns and in whichever form it has them."""

import re
from collections.abc import Callable
from datetime import datetime, timedelta, timezone
from itertools import pairwise
from statistics import median

from nfisam_ros.errors import InputError
from nfisam_ros.io.tables import cells, units
from nfisam_ros.io.tables.choice import two_columns, unit_count
from nfisam_ros.io.tables.headings import Heading
from nfisam_ros.io.tables.sheet import Sheet
from nfisam_ros.io.text import line_error, quoted

_CLOCK = re.compile(
    r"(?:(\d{4})[-/.](\d\d?)[-/.](\d\d?)[T _/]|(\d+) days?,? )?(\d\d?):(\d\d):(\d\d)(?:[.,](\d+))?"
    r" ?(?:Z|UTC|([+-])(\d\d):?(\d\d)?)?",
    re.IGNORECASE,
)
_DAY_OR_MONTH_FIRST = re.compile(r"\d\d?[-/.]\d\d?[-/.]\d{2,4}\b")
_DAY = 86_400
_EPOCH_LIMITS = 9e8, 2.0**32
"""Seconds: from 1998 to the last that a ROS stamp holds."""
_LONGEST_STEP = 600.0
"""Seconds. Rows are not usually further apart, so a unit that would make them so is the wrong one."""
_SAMPLED_ROWS = 1000


class Stamps:
    """Call it with each row in turn."""

    def __init__(self, sheet: Sheet, marks: str) -> None:
        self._sheet, self._marks, self._headings = sheet, marks, sheet.headings
        times = [at for at, each in enumerate(sheet.headings) if each.meaning == "time"]
        times.sort(key=lambda at: (sheet.headings[at].rank, units.TIME.get(sheet.headings[at].unit, 1.0)))
        # A driver that does not stamp its messages leaves zeros, and then the time of their arrival serves.
        self.main = next((at for at in times if not self._is_zero(at, times)), times[0])
        heading = sheet.headings[self.main]
        if twin := next((at for at in times if at != self.main and _are_twins(sheet.headings[at], heading)), None):
            raise line_error(sheet.path, sheet.header_line, two_columns(heading, sheet.headings[twin]))
        self._fraction = next((at for at in times if self._is_fraction(at)), None)
        if self._fraction is not None and not heading.unit and self._stated(self._fraction) < units.TIME["ns"]:
            sheet.warn(
                sheet.header_line, f"the column {quoted(sheet.headings[self._fraction].text)} is added to the time"
            )
        self._date = next((at for at, each in enumerate(sheet.headings) if each.meaning == "date"), None)
        self._count, self._days, self._previous = self._per_second(), 0, 0.0
        self.used = {
            self.main,
            self._fraction,
            self._date,
            *(times if heading.words[-2:] == ["header", "stamp"] else ()),
        }
        """The columns that are read, or that stand for the same instant."""

    def __call__(self, cell_at: Callable[[int], str]) -> float:
        cell = cell_at(self.main)
        if ":" in cell:
            seconds = self._from_clock(cell if self._date is None else f"{cell_at(self._date)} {cell}")
        else:
            seconds = cells.quantity(cell, self._marks, self._count, units.TIME)
        if self._fraction is None:
            return seconds
        return seconds + cells.number(cell_at(self._fraction), self._marks) / self._stated(self._fraction)

    def _sample(self, at: int) -> list[float]:
        found = (row[at] for row in self._sheet.rows[:_SAMPLED_ROWS] if at < len(row))
        return [float(cell.replace(",", ".")) for cell in found if re.fullmatch(r"\d+([.,]\d*)?([eE]\+?\d\d?)?", cell)]

    def _is_zero(self, at: int, times: list[int]) -> bool:
        parts = [self._sample(each) for each in times if self._headings[each].stem == self._headings[at].stem]
        return any(parts) and not any(map(any, parts))

    def _stated(self, at: int) -> float:
        return unit_count(self._sheet, self._headings[at])

    def _is_fraction(self, at: int) -> bool:
        """As nanosec is beside sec."""
        own, main = self._headings[at], self._headings[self.main]
        if at == self.main or units.TIME.get(own.unit, 1.0) <= 1 or units.TIME.get(main.unit, 1.0) != 1:
            return False
        if not (own.stem == main.stem or not own.stem):
            return False
        wholes, parts = self._sample(self.main), self._sample(at)
        # Milliseconds since the start may stand beside seconds since the start.
        repeats = wholes == [part // self._stated(at) for part in parts] and any(wholes)
        return bool(parts) and all(map(float.is_integer, wholes)) and median(parts) < self._stated(at) and not repeats

    def _per_second(self) -> float:
        heading, stamps = self._headings[self.main], self._sample(self.main)
        if not stamps:
            return 1.0
        is_rostopic = any(each.text.startswith("field.") for each in self._headings)
        is_rostopic &= all(map(float.is_integer, stamps))
        if heading.unit or (is_rostopic and (heading.text == "%time" or heading.text.endswith(".stamp"))):
            counts = [self._stated(self.main) if heading.unit else 1e9]
        else:
            step = median([later - earlier for earlier, later in pairwise(sorted(set(stamps)))] or [0.0])
            epochs = (count for count in (1e3, 1e6, 1e9) if median(stamps) / count > _EPOCH_LIMITS[0])
            counts = [1.0, *(count for count in epochs if step / count < _LONGEST_STEP)]
        if count := next((count for count in counts if median(stamps) / count < _EPOCH_LIMITS[1]), None):
            return count
        cause = f"column {heading.text}: stamps near {median(stamps):.3g} are too large for {heading.unit or 'seconds'}"
        raise line_error(self._sheet.path, self._sheet.lines[0], f"{cause}; state their unit, as in 'time (ns)'")

    def _from_clock(self, cell: str) -> float:
        """A date with no zone is in UTC. A time with no date counts from the first midnight."""
        if _DAY_OR_MONTH_FIRST.match(cell):
            raise InputError(f"{quoted(cell)} may have the day or the month first; write it as 2024-05-01 10:00:00")
        if not (found := _CLOCK.fullmatch(cell)):
            raise cells.BadCell(f"{quoted(cell)} is not a time such as 2024-05-01 10:00:00.1")
        year, month, day, days, hour, minute, second, fraction, sign, zone_hours, zone_minutes = found.groups("")
        seconds = 3600 * int(hour) + 60 * int(minute) + int(second) + float(f"0.{fraction}")
        if year:
            try:
                ahead = timedelta(hours=int(sign + zone_hours or 0), minutes=int(sign + (zone_minutes or "0")))
                return datetime(int(year), int(month), int(day), tzinfo=timezone(ahead)).timestamp() + seconds
            except ValueError as error:
                raise cells.BadCell(f"{quoted(cell)} is not a date: {error}") from None
        if days:
            return int(days) * _DAY + seconds
        self._days += round((self._previous - seconds) / _DAY) if self._previous else 0
        self._previous = seconds
        return self._days * _DAY + seconds


def _are_twins(first: Heading, second: Heading) -> bool:
    return (first.rank, units.TIME.get(first.unit, 1.0)) == (second.rank, units.TIME.get(second.unit, 1.0))
