"""The learned values that a beacon map carries to the next run, as comments such as `# range.sigma: 0.08`."""

import math
import re
from collections.abc import Mapping
from pathlib import Path

from nfisam_ros.errors import InputError
from nfisam_ros.io.text import line_error, parse_number, read_lossy_text
from nfisam_ros.settings import Settings
from nfisam_ros.settings.frontend import RangeSettings
from nfisam_ros.settings.schema import coerce

_ABOUT = {
    name: about for name, about in Settings.describe().items() if about.start is not None or name == "range.scale"
}
_LINE = re.compile(r'\s*"?#\s*([\w.]+)\s*:(.*)')
_PADDING = ',;|"\t \xa0'
"""A spreadsheet fills the line up with empty cells."""


def is_carried_line(line: str) -> bool:
    return _name_and_text(line) is not None


def carried_lines(values: Mapping[str, float]) -> str:
    return "".join(f"# {name}: {value:.6g}\n" for name, value in values.items())


def values_to_carry(settings: Settings, learned: Mapping[str, float]) -> dict[str, float]:
    """Within their settings' bounds. The beacons' offsets count from `range.offset`, so it goes along even if given."""
    values = {"range.offset": float(settings.range.offset)} if settings.range.offset else {}
    for name, value in learned.items():
        if name != "range.scale" or settings.range.estimate_scale:
            values[name] = min(max(value, _ABOUT[name].minimum or 0.0), _ABOUT[name].maximum or math.inf)
    return values


def read_carried_values(settings: Settings) -> tuple[Settings, dict[str, float]]:
    """The settings with their learning begun at the values in `beacons.file`, and the values that were taken."""
    values = _read(Path(settings.beacons.file).expanduser()) if settings.beacons.file else {}
    taken = {name: value for name, value in values.items() if name in settings.learned}
    # An estimated scale starts from range.scale, and the carried one is the whole factor, so it takes its place.
    if "range.scale" in values and settings.range.estimate_scale and settings.range.scale == RangeSettings.scale:
        settings = settings.with_values({"range.scale": values["range.scale"]})
    return settings.starting_from(taken), taken


def _read(path: Path) -> dict[str, float]:
    values = {}
    for number, line in enumerate(read_lossy_text(path).split("\n"), 1):
        if found := _name_and_text(line):
            name, text = found
            try:
                values[name] = coerce(name, parse_number(text), _ABOUT[name])
            except InputError as error:
                raise line_error(path, number, error) from None
    return values


def _name_and_text(line: str) -> tuple[str, str] | None:
    match = _LINE.fullmatch(line)
    return (match[1].lower(), match[2].strip(_PADDING)) if match and match[1].lower() in _ABOUT else None
