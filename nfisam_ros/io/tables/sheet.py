"""A file's header and rows, still as text."""

import csv
import re
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field, replace
from itertools import takewhile
from pathlib import Path

from nfisam_ros.errors import InputError
from nfisam_ros.io.tables import units
from nfisam_ros.io.tables.cells import MISSING, SUMMARY
from nfisam_ros.io.tables.headings import Heading
from nfisam_ros.io.text import UNDECODED, line_error, quoted, read_lossy_text

_DELIMITERS = ",;\t|"
_TITLE_LINES = 100
"""How many lines, besides blank ones and comments, may stand above the header."""
_SPREADSHEET_ERROR = re.compile(r"\s*#(N/A|[A-Z/0]+[!?]|#{3,})\s*[,;\t|]")
_NUMBER = re.compile(r"[+-]?(\d*)([.,]\d*)?([eE][+-]?\d*)?")
_STATISTIC = re.compile(r"min(imum)?|max(imum)?|st(d|dev|d dev)", re.IGNORECASE)
_NO_VALUES = re.compile(r'[\s,;|"()\[\]:=+_\u2010-\u2015\u2212-]*')
"""An empty row, a rule below the header, or a row of units that are all dashes."""
_COMPARED_ROWS = 50
"""So many rows before the last show what a whole one looks like."""

Missing = Callable[[Sequence[Heading]], list[str]]
"""Gives the columns that a header lacks."""


class NoHeader(InputError):
    pass


@dataclass
class Sheet:
    path: Path
    header_line: int
    delimiter: str
    headings: list[Heading]
    lines: list[int] = field(default_factory=list)
    """The line of the file that each row is on."""
    rows: list[list[str]] = field(default_factory=list)
    warnings: list[str] = field(default_factory=list)
    is_open_ended: bool = False
    """No newline follows the last row."""

    def column(self, at: int) -> list[str]:
        return [row[at] if at < len(row) else "" for row in self.rows]

    def warn(self, line: int, cause: str) -> None:
        self.warnings.append(str(line_error(self.path, line, cause)))

    def is_cut(self, row: int) -> bool:
        """Whether a row that is shorter than those before it also ends within a cell."""
        earlier, at = self.rows[max(row - _COMPARED_ROWS, 0) : row], len(self.rows[row]) - 1
        is_short = len(earlier) > 1 and at + 1 < min(map(len, earlier))
        return is_short and _is_cut(self.rows[row][at], [each[at] for each in earlier])

    def drop_cut_row(self) -> int:
        """A logger that dies leaves part of a row, in which 25.1 may read as 2. Returns how many rows go."""
        if not self.is_open_ended or len(self.rows) < 2:
            return 0
        *earlier, last = self.rows[-_COMPARED_ROWS:]
        at = len(last) - 1
        if len(last) >= min(map(len, earlier)) and not _is_cut(last[at], [row[at] for row in earlier if at < len(row)]):
            return 0
        self.warn(self.lines.pop(), f"the file ends within {quoted(self.delimiter.join(last))}, which is left out")
        self.rows.pop()
        return 1


def read_sheet(path: Path, missing: Missing, may_be_damaged: bool = False) -> Sheet:
    """Raises `NoHeader` if no line will do for one."""
    lines = read_lossy_text(path, may_be_damaged).split("\n")
    sheet = _find_header(path, lines, missing)
    header_text, hidden = lines[sheet.header_line - 1].strip(), []
    for number, line in enumerate(lines[sheet.header_line :], sheet.header_line + 1):
        # Logs joined end to end repeat their header.
        if _NO_VALUES.fullmatch(line) or line.strip() == header_text:
            continue
        cells = _split(line, sheet.delimiter)
        if not _is_comment(line):
            sheet.lines.append(number)
            sheet.rows.append(cells)
        elif _looks_like_data(cells, sheet.headings):
            hidden.append(number)
    sheet.is_open_ended = sheet.lines[-1:] == [len(lines)]
    if hidden:
        rows = "this row looks" if len(hidden) == 1 else f"this row and {len(hidden) - 1} more look"
        sheet.warn(hidden[0], f'{rows} like data, but # begins a comment. Put such an id in quotes: "#1"')
    _take_units_row(sheet)
    _drop_summary(sheet)
    return sheet


def _drop_summary(sheet: Sheet) -> None:
    """A row such as Max may be a beacon's, so it goes only along with one such as Total."""
    labels = (next(filter(None, row), "") for row in reversed(sheet.rows))
    last = list(takewhile(lambda label: SUMMARY.fullmatch(label) or _STATISTIC.fullmatch(label), labels))
    for label in last if any(map(SUMMARY.fullmatch, last)) else ():
        sheet.warn(sheet.lines.pop(), f"the row {quoted(label)} is taken for a spreadsheet's summary, and left out")
        sheet.rows.pop()
        sheet.is_open_ended = False


def _is_comment(line: str) -> bool:
    return line.lstrip().startswith("#") and not _SPREADSHEET_ERROR.match(line)


def _split(line: str, delimiter: str) -> list[str]:
    if '"' in line and len(line) < csv.field_size_limit():
        line = line.strip() if delimiter == " " else line
        cells = next(csv.reader([line], delimiter=delimiter, skipinitialspace=True))
    else:
        cells = line.split() if delimiter == " " else line.split(delimiter)
    return list(map(str.strip, cells))


def _find_header(path: Path, lines: list[str], missing: Missing) -> Sheet:
    best: tuple[int, list[str]] | None = None
    for number, line, delimiter in _header_candidates(lines):
        # Between spaces, a unit in brackets is no column of its own.
        cells = _split(re.sub(r" +(?=[(\[])", "", line) if delimiter == " " else line, delimiter)
        headings = list(map(Heading.of, cells))
        if not (absent := missing(headings)):
            return Sheet(path, number, delimiter, headings)
        if best is None or len(absent) < len(best[1]):
            best = number, absent
    needed = ", ".join(missing([]))
    if best is None:
        raise InputError(f"{path}: the file is empty; it needs the columns {needed}")
    cause = f"the header {quoted(lines[best[0] - 1].strip())} has no column {', '.join(best[1])}; it needs {needed}"
    raise NoHeader(line_error(path, best[0], cause))


def _header_candidates(lines: list[str]) -> Iterator[tuple[int, str, str]]:
    """A comment will do if no other line does, as NumPy writes it so. Spaces come last, since a title has them too."""
    plain: list[tuple[int, str]] = []
    comments: list[tuple[int, str]] = []
    for number, line in enumerate(lines, 1):
        if len(plain) > _TITLE_LINES:
            break
        if not _is_comment(line):
            plain += [(number, line)] if line.strip() else []
        elif not plain:
            comments.append((number, line.strip().lstrip("#")))
    for delimiters in (_DELIMITERS, " "):
        for number, line in [*plain, *reversed(comments[-_TITLE_LINES:])]:
            yield from ((number, line[: csv.field_size_limit() - 1], delimiter) for delimiter in delimiters)


def _looks_like_data(cells: list[str], headings: list[Heading]) -> bool:
    numbers = [
        cell.lstrip("# ") for cell, each in zip(cells, headings, strict=False) if each.meaning in units.OF_COLUMN
    ]
    numbers = [cell for cell in numbers if cell]
    return ": " not in cells[0] and len(numbers) > 1 and all(map(_NUMBER.fullmatch, numbers))


def _take_units_row(sheet: Sheet) -> None:
    """Data loggers give the units in a row of their own, below the names."""
    stated = [cell.strip("()[]").casefold() for cell in sheet.rows[0]] if sheet.rows else []
    pairs = list(zip(sheet.headings, stated, strict=False))
    numeric = [unit for heading, unit in pairs if heading.meaning in units.OF_COLUMN and unit not in ("", "-")]
    if any(unit in units.ALL for unit in numeric) and not re.search(r"(?<![m^])\d", "".join(numeric)):
        for at, (heading, unit) in enumerate(pairs):
            sheet.headings[at] = replace(heading, unit=unit) if unit in units.ALL else heading
        del sheet.rows[0], sheet.lines[0]


def _unit_in(cell: str) -> str:
    unit = cell.lstrip("+-0123456789., ").casefold()
    return unit if unit in units.ALL and unit != cell.casefold() else ""


def _is_cut(cell: str, earlier: list[str]) -> bool:
    """Whether the file's very last cell may be only the start of one like the earlier ones."""
    if UNDECODED in cell or not cell:
        return any(earlier) or bool(cell)
    shapes = [found for each in earlier if each.casefold() not in MISSING and (found := _NUMBER.fullmatch(each))]
    if (stated := {_unit_in(each) for each in earlier if each}) and "" not in stated and _unit_in(cell) not in stated:
        return True
    if not shapes or not (own := _NUMBER.fullmatch(cell)):
        return cell not in earlier and any(each.startswith(cell) for each in earlier)
    digits, decimals, exponent = (len(part or "") for part in own.groups())
    usual_digits, usual_decimals, usual_exponents = ({len(each[at] or "") for each in shapes} for at in (1, 2, 3))
    if exponent < min(usual_exponents) or decimals == 1:
        return True
    if not decimals and not exponent and digits < max(usual_digits):
        return True
    # Rows of one fixed precision show it only if there are several. The less there is to lose, the more it takes.
    has_pattern = len(shapes) >= max(decimals, 2) and (len(usual_decimals) == 1 or not decimals)
    return has_pattern and decimals < min(usual_decimals)
