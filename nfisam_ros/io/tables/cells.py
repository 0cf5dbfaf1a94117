"""One cell as a number or as text, and back."""

import re
import unicodedata
from collections.abc import Iterable, Mapping
from typing import Any

from nfisam_ros.errors import InputError
from nfisam_ros.io.text import NOT_UTF8, UNDECODED, parse_number, quoted

MISSING = frozenset(["", "nan", "-nan", "none", "na", "n/a", "<na>", "#n/a", "null"])
"""What pandas, R, C and spreadsheets write for no value, in lower case."""
SUMMARY = re.compile(r"(grand |sub)?(totals?|sum|mean|average|avg|median|count)\s*:?", re.IGNORECASE)
"""The label of a row that a spreadsheet has added below the data."""

_FORMULA = re.compile(r"'*(?:[=@\t]|[+-](?!\d+$))")
"""A spreadsheet would run such a cell, so it is written behind an apostrophe."""
_ESCAPE = re.compile(r"_x((?:10|[0-9A-F])?[0-9A-F]{4})_")
_WHOLE_AS_FLOAT = re.compile(r"-?\d+[.,]0+|-?\d[.,]\d+[eE]\+[01]\d")
_MAY_BE_GROUPED = re.compile(r"[+-]?[1-9]\d{0,2}[.,]\d{3}")
_GROUPED = re.compile(r"[+-]?[1-9]\d{0,2}([., '\u2019\u00a0\u202f])\d{3}(?:\1\d{3})*(?:(?!\1)[.,]\d*)?")
_WITH_MARK = re.compile(r"([+\u2212-]?[\d., '\u2019\u00a0\u202f]*([.,])\d+(?:[eE][+-]?\d+)?)[^\d.,]*")
_WITH_UNIT = re.compile(r"(.*\d)\s*(\D+)")


class BadCell(InputError):
    """The cell is empty or spoilt, which says nothing of the other rows."""


def decimal_marks(
    columns: Mapping[str, list[str]], unread: Iterable[str], delimiter: str, has_millimetres: bool
) -> dict[str, str]:
    """For each column, the marks that make 1,234 or 1.234 a decimal: those that its cells show, or else the table's.

    A table may show both, as when a program wrote the stamps and a spreadsheet the rest.
    """
    cells = [cell for column in columns.values() for cell in column]
    has_millimetres = has_millimetres or any(cell.endswith("mm") for cell in cells)
    if not any("," in cell for cell in cells) and not (has_millimetres and delimiter == ";"):
        return dict.fromkeys(columns, ".")
    own = {name: _shown_marks(column) for name, column in columns.items()}
    common = set[str]().union(*own.values())
    if delimiter == ";" and not has_millimetres and (not common or "," in _shown_marks(unread)):
        common.add(",")
    # Millimetres do run into thousands, so for them only one mark will do.
    settled = {name: shown or common for name, shown in own.items()}
    return {name: "" if has_millimetres and len(marks) > 1 else "".join(marks) for name, marks in settled.items()}


def _shown_marks(cells: Iterable[str]) -> set[str]:
    """The marks of those numbers that can only be decimals."""
    found = filter(None, map(_WITH_MARK.fullmatch, set(cells)))
    return {each[2] for each in found if each[1].count(each[2]) == 1 and not _MAY_BE_GROUPED.fullmatch(each[1])}


def number(cell: str, marks: str) -> float:
    if _MAY_BE_GROUPED.fullmatch(cell):
        if cell[-4] not in marks:
            raise InputError(f"{quoted(cell)} may be a decimal or thousands; use one decimal mark and no grouping")
    elif grouped := _GROUPED.fullmatch(cell):
        cell = cell.replace(grouped[1], "")
    try:
        return parse_number(cell)
    except InputError as error:
        raise BadCell(error if cell else "the cell is empty") from None


def quantity(cell: str, marks: str, count: float, units: Mapping[str, float]) -> float:
    """In SI units, of which `count` of the column's make one. A unit in the cell itself wins."""
    try:
        return number(cell, marks) / count
    except BadCell:
        if (found := _WITH_UNIT.fullmatch(cell)) and found[2].casefold() in units:
            return number(found[1], marks) / units[found[2].casefold()]
        raise


def text(cell: str) -> str:
    if UNDECODED in cell:
        raise BadCell(NOT_UTF8)
    cell = cell[1:] if cell.startswith("'") and _FORMULA.match(cell) else cell
    return _ESCAPE.sub(lambda escape: chr(int(escape[1], 16)), cell) if "_x" in cell else cell


def as_whole_ids(cells: list[str]) -> list[str]:
    """NumPy writes ids as floats, and so does pandas as soon as one is missing. Then all of them have a point."""
    given = {cell for cell in cells if cell and UNDECODED not in cell}
    if not all(_WHOLE_AS_FLOAT.fullmatch(cell) and parse_number(cell).is_integer() for cell in given):
        return cells
    whole = {cell: f"{parse_number(cell):.0f}" if "+" in cell else re.split("[.,]", cell)[0] for cell in given}
    return [whole.get(cell, cell) for cell in cells]


def written(value: Any) -> str:
    if not isinstance(value, str):
        return repr(float(value))
    cell = _escaped(value)
    cell = "'" + cell if _FORMULA.match(cell) else cell
    return '"' + cell.replace('"', '""') + '"' if re.search('[,;"#]', cell) else cell


def _escaped(value: str) -> str:
    """What the reader would refuse, trim or change is written by its code, as Excel does: _x000A_ for a newline."""
    is_normal = unicodedata.is_normalized("NFC", value)
    is_special = value.casefold() in MISSING or SUMMARY.fullmatch(value) or _WHOLE_AS_FLOAT.fullmatch(value)

    def is_safe(at: int, character: str) -> bool:
        if not character.isprintable() or character == UNDECODED or not (is_normal or character.isascii()):
            return False
        if character == " ":
            return 0 < at < len(value) - 1
        return not (_ESCAPE.match(value, at) or (at == 0 and is_special))

    return "".join(each if is_safe(at, each) else f"_x{ord(each):04X}_" for at, each in enumerate(value))
