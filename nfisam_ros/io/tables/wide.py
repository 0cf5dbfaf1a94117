"""Ranges with a column for each beacon, as serial loggers print them."""

import re
from collections.abc import Sequence
from dataclasses import replace
from difflib import get_close_matches

from nfisam_ros.io.tables.cells import MISSING
from nfisam_ros.io.tables.headings import KNOWN_NAMES, Heading
from nfisam_ros.io.tables.sheet import Sheet

_RANGE = "(?:ranges?|distances?|dist|dis)"
_AFFIXED = re.compile(rf"(?:.*[./])?{_RANGE}[_ ./\[-]*(?:to[_ ])?(\w+)\]?|(?:.*/)?(\w+)[_ ./-]{_RANGE}", re.IGNORECASE)
_SHARED = "time", "date", "tag", "robot", "unit", "sigma", "variance"
_LEAST_BEACONS = 2
_LIKENESS = 0.75
"""A heading that is so like a known one is a slip of the pen, and no beacon."""


def beacon_columns(headings: Sequence[Heading]) -> dict[int, str]:
    """The id of each column that holds ranges. Empty if this is not such a table."""
    others = {at: each for at, each in enumerate(headings) if each.meaning not in _SHARED and not each.is_harmless}
    if affixed := {at: found[1] or found[2] for at, each in others.items() if (found := _AFFIXED.fullmatch(each.stem))}:
        rest = [each for at, each in others.items() if at not in affixed]
        # In anchor1, range1, anchor2, range2 the numbers are slots, and no ids.
        has_ids = any(Heading.of(re.sub(r"\d+", "", each.stem)).meaning == "beacon" for each in rest)
        ids = {} if has_ids else affixed
    else:
        words = [each.stem.casefold() for each in others.values() if len(each.stem) > 1]
        is_named = any(Heading.of(word).meaning in ("beacon", "range", "yaw") for word in words) or any(
            get_close_matches(word, KNOWN_NAMES, 1, _LIKENESS) for word in words if word.isalpha() and len(word) > 4
        )
        ids = (
            {}
            if is_named or {"x", "y"} <= {each.meaning for each in others.values()}
            else {at: each.stem for at, each in others.items()}
        )
    return ids if len(set(ids.values())) == len(ids) >= _LEAST_BEACONS else {}


def lengthened(sheet: Sheet) -> Sheet:
    """With a row for each cell that holds a range."""
    ids, width = beacon_columns(sheet.headings), len(sheet.headings)
    shared = [at for at in range(width) if at not in ids]
    headings = [*(sheet.headings[at] for at in shared), Heading.of("beacon"), Heading.of("range")]
    long = replace(sheet, headings=headings, lines=[], rows=[])
    for line, row in zip(sheet.lines, sheet.rows, strict=True):
        common, surplus = [row[at] if at < len(row) else "" for at in shared], row[width:]
        for at, beacon_id in ids.items():
            if at < len(row) and row[at].casefold() not in MISSING:
                long.lines.append(line)
                long.rows.append([*common, beacon_id, f"{row[at]} {sheet.headings[at].unit}".strip(), *surplus])
    long.warn(sheet.header_line, f"with no column of ids, each of {', '.join(ids.values())} is taken for a beacon")
    return long
