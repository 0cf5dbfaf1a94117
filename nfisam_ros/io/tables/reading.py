"""A sheet's columns by their meaning, as numbers in SI units or as text."""

import math
from collections import Counter
from collections.abc import Callable, Collection, Mapping, Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

from nfisam_ros.errors import InputError
from nfisam_ros.io.tables import cells, units, wide
from nfisam_ros.io.tables.choice import choose_columns, unit_count
from nfisam_ros.io.tables.headings import Heading
from nfisam_ros.io.tables.sheet import NoHeader, Sheet, read_sheet
from nfisam_ros.io.tables.stamps import Stamps
from nfisam_ros.io.text import NOT_UTF8, UNDECODED, line_error, quoted

_MOST_NAMED = 8
_NO_NUMBER = cells.MISSING - {"nan", "-nan"}
"""NaN is left for the front end to count, as it would be live."""
_LEAST_REPEATS = 3
"""Noise on a serial line does not spell the same id so often. A legacy code page does."""


@dataclass
class Table:
    path: Path
    lines: list[int]
    """The line of the file that each row is on."""
    columns: dict[str, list[Any]] = field(default_factory=dict)
    units: dict[str, str] = field(default_factory=dict)
    """Those that the header states."""
    warnings: list[str] = field(default_factory=list)
    dropped: int = 0

    def __getitem__(self, name: str) -> list[Any]:
        return self.columns[name]

    def part(self, rows: Sequence[int], is_first: bool) -> "Table":
        """Only the first part of a table tells what was dropped from the whole."""
        columns = {name: [column[row] for row in rows] for name, column in self.columns.items()}
        part = Table(self.path, [self.lines[row] for row in rows], columns, self.units)
        return replace(part, warnings=self.warnings, dropped=self.dropped) if is_first else part

    def error(self, row: int, cause: str) -> InputError:
        return line_error(self.path, self.lines[row], cause)

    def no_rows(self, cause: str) -> InputError:
        return InputError("; ".join([f"{self.path}: {cause}", *self.warnings]))

    def has(self, name: str) -> bool:
        """Whether an optional column whose default is None has any value."""
        return any(cell is not None for cell in self[name])

    def require_finite(self, *names: str) -> None:
        for name in names:
            for row, value in enumerate(self[name]):
                if not math.isfinite(value):
                    raise self.error(row, f"{name} must be a finite number, not {value}")

    def drop(self, causes: Mapping[int, str], may_be_most: bool = False) -> None:
        """Leave these rows out, with a warning. If they are half of all, the file is at fault and not the rows."""
        if not causes:
            return
        first = min(causes)
        if len(causes) >= len(self.lines) * (1.0 if may_be_most else 0.5):
            raise self.error(first, causes[first])
        rows = "This row is" if len(causes) == 1 else f"This row and {len(causes) - 1} more are"
        self.warnings.append(f"{self.error(first, causes[first])}. {rows} left out.")
        self.dropped += len(causes)
        for column in (self.lines, *self.columns.values()):
            column[:] = [cell for row, cell in enumerate(column) if row not in causes]


def read_table(
    path: Path | str,
    columns: Sequence[str],
    optional: Mapping[str, Any] | None = None,
    text: Collection[str] = (),
    is_log: bool = False,
) -> Table:
    """Columns are found by their meaning and hold floats, but for those in `text`.

    `optional` gives further columns, each with the value that stands for it where it is absent or empty.
    A log was written by a program that may have died or stuttered, so a bad row of it is dropped and is no error.
    """
    sheet, cut = _read(Path(path), columns, is_log)
    defaults, table = optional or {}, Table(sheet.path, list(sheet.lines), warnings=sheet.warnings, dropped=cut)
    reader = _Reader(sheet, [*columns, *defaults], columns, text, is_log)
    for name in [*columns, *defaults]:
        table.columns[name] = reader.values(name, defaults)
    table.units = {name: sheet.headings[at].unit for name, at in reader.places.items()}
    reader.warn_of_doubts()
    if not is_log and (faults := reader.spoilt | reader.empty):
        raise table.error(min(faults), faults[min(faults)])
    # A merged table has empty cells in most rows, those of the other topics.
    table.drop(reader.empty | reader.spoilt, may_be_most=2 * len(reader.spoilt) < len(table.lines))
    return table


def has_columns(path: Path, columns: Sequence[str]) -> bool:
    try:
        _read(path, columns, is_log=True)
    except NoHeader:
        return False
    return True


def _read(path: Path, columns: Sequence[str], is_log: bool) -> tuple[Sheet, int]:
    """Also returns how many rows were cut off."""

    def missing(headings: Sequence[Heading]) -> list[str]:
        return [name for name in columns if all(each.meaning != name for each in headings)]

    def missing_if_wide(headings: Sequence[Heading]) -> list[str]:
        return [] if "time" not in missing(headings) and wide.beacon_columns(headings) else list(columns)

    try:
        sheet = read_sheet(path, missing, is_log)
    except NoHeader as error:
        try:
            sheet = read_sheet(path, missing_if_wide if "range" in columns else missing, is_log)
        except NoHeader:
            raise error from None
        cut = sheet.drop_cut_row()
        return wide.lengthened(sheet), cut
    return sheet, sheet.drop_cut_row() if is_log else 0


class _Reader:
    def __init__(
        self, sheet: Sheet, names: Sequence[str], required: Sequence[str], text: Collection[str], is_log: bool
    ) -> None:
        self._sheet, self._text, self._is_log = sheet, text, is_log
        self.places = choose_columns(sheet, required, names, is_log)
        numeric = {name: sheet.column(at) for name, at in self.places.items() if name not in text}
        others = (at for at in range(len(sheet.headings)) if at not in self.places.values())
        unread = (cell for at in others for cell in sheet.column(at))
        has_millimetres = any(each.unit == "mm" for each in sheet.headings)
        self._marks = cells.decimal_marks(numeric, unread, sheet.delimiter, has_millimetres)
        self._stamps = Stamps(sheet, self._marks.get("time", "")) if "time" in names else None
        self._unit_column = self._find_unit_column()
        self.empty: dict[int, str] = {}
        self.spoilt: dict[int, str] = {}
        """Each gives the cause, by row."""
        width = len(sheet.headings)
        for row, found in enumerate(sheet.rows):
            if any(found[width:]):
                hint = "; with decimal commas, separate the cells by semicolons" if sheet.delimiter == "," else ""
                self.spoilt[row] = f"the row has {len(found)} cells and the header {width}{hint}"
            elif absent := [name for name in required if self.places[name] >= len(found)]:
                self.spoilt[row] = f"the row has {len(found)} of {width} cells, and no {absent[0]}"
            elif is_log and len(found) < width and sheet.is_cut(row):
                self.spoilt[row] = f"the row has {len(found)} of {width} cells, and its last looks cut off"

    def values(self, name: str, defaults: Mapping[str, Any]) -> list[Any]:
        sheet, values = self._sheet, list[Any]()
        if name not in self.places:
            return [defaults[name]] * len(sheet.rows)
        column = sheet.column(self.places[name])
        if name in self._text:
            column = self._ids(name, column)
        parse = self._parser(name)
        for row, cell in enumerate(column):
            is_blank = not cell or (name not in self._text and cell.casefold() in _NO_NUMBER)
            try:
                values.append(defaults[name] if is_blank and name in defaults else parse(row, cell))
            except cells.BadCell as error:
                if row not in self.spoilt:
                    (self.empty if is_blank else self.spoilt).setdefault(row, f"column {name}: {error}")
                values.append(None)
            except InputError as error:
                raise line_error(sheet.path, sheet.lines[row], f"column {name}: {error}") from None
        return values

    def warn_of_doubts(self) -> None:
        sheet, headings = self._sheet, self._sheet.headings
        used = {*self.places.values(), self._unit_column, *(self._stamps.used if self._stamps else ())}
        unread = [quoted(each.text) for at, each in enumerate(headings) if at not in used and not each.is_harmless]
        if unread:
            more = f" and {len(unread) - _MOST_NAMED} more" * (len(unread) > _MOST_NAMED)
            sheet.warn(sheet.header_line, f"these columns are not used: {', '.join(unread[:_MOST_NAMED])}{more}")
        lengths = [
            headings[at] for name, at in self.places.items() if units.OF_COLUMN.get(name) in (units.LENGTH, units.AREA)
        ]
        stated = next((each for each in lengths if units.LENGTH.get(each.unit, 1.0) != 1), None)
        if stated and self._unit_column is None and (bare := [each.text for each in lengths if not each.unit]):
            cause = f"{quoted(stated.text)} states its unit; {' and '.join(bare)}, with none, must be in metres"
            sheet.warn(sheet.header_line, cause)

    def _find_unit_column(self) -> int | None:
        """A column called unit may also name the device."""
        named = (at for at, each in enumerate(self._sheet.headings) if each.meaning == "unit")
        return next(
            (at for at in named if not units.LENGTH.keys().isdisjoint(map(str.lower, self._sheet.column(at)))), None
        )

    def _ids(self, name: str, column: list[str]) -> list[str]:
        garbled = Counter(cell for cell in column if UNDECODED in cell and cell.strip(UNDECODED))
        if garbled and max(garbled.values()) >= _LEAST_REPEATS:
            line = self._sheet.lines[column.index(garbled.most_common(1)[0][0])]
            raise line_error(self._sheet.path, line, f"column {name}: {NOT_UTF8}")
        if self._is_log:
            column = ["" if cell.casefold() in cells.MISSING else cell for cell in column]
        return cells.as_whole_ids(column)

    def _parser(self, name: str) -> Callable[[int, str], Any]:
        sheet, stamps, marks = self._sheet, self._stamps, self._marks.get(name, "")
        if name in self._text:
            return lambda _, cell: cells.text(cell)
        if name == "time" and stamps:
            return lambda row, _: stamps(lambda at: found[at] if at < len(found := sheet.rows[row]) else "")
        heading, known = sheet.headings[self.places[name]], units.OF_COLUMN.get(name, {})
        count = unit_count(sheet, heading)
        if self._unit_column is None or heading.unit or known not in (units.LENGTH, units.AREA):
            return lambda _, cell: cells.quantity(cell, marks, count, known)
        stated = sheet.column(self._unit_column)

        def in_own_unit(row: int, cell: str) -> float:
            if (own := units.LENGTH.get(stated[row].casefold())) is None:
                raise cells.BadCell(f"its unit {quoted(stated[row])} is not one such as m, cm or mm")
            return cells.quantity(cell, marks, own**2 if known is units.AREA else own, known)

        return in_own_unit
