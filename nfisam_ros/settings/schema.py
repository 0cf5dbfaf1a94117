"""How a setting is declared and checked: its name, default, unit and bounds are written once."""

import math
import reprlib
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field
from numbers import Integral, Real
from pathlib import PurePath
from typing import Any, get_args

from nfisam_ros.errors import InputError

_BOOLEANS = {"true": True, "yes": True, "on": True, "1": True, "false": False, "no": False, "off": False, "0": False}
_KIND_NAMES = {bool: "true or false", int: "a whole number", float: "a finite number", str: "text"}


@dataclass(frozen=True)
class Description:
    text: str
    minimum: float | None = None
    maximum: float | None = None
    """For a list, the bounds and choices hold for each item."""
    choices: Sequence[str] = ()
    live: bool = False
    """Whether a running node takes a new value."""
    start: float | None = None
    """Where learning begins, for a setting that is learned unless it is set."""
    kind: Any = None
    """The field's type, as `describe` fills it in: bool, int, float, str or a tuple of one of them."""


class Learned(float):
    """A value that nobody has set. It is only where learning begins."""


def is_learned(value: float) -> bool:
    return isinstance(value, Learned)


def setting(default: Any, text: str, **limits: Any) -> Any:
    """A dataclass field with a `Description`. The text gives the unit."""
    start = float(default) if is_learned(default) else None
    return field(default=default, metadata={"description": Description(text, start=start, **limits)})


def coerce(name: str, value: Any, description: Description) -> Any:
    """The value in the setting's own type, however a person or a YAML parser spelled it."""
    if description.start is not None and (is_learned(value) or str(value).strip().lower() == "auto"):
        return Learned(_coerce_item(name, value, float, description) if is_learned(value) else description.start)
    if item_kinds := get_args(description.kind):
        return tuple(_coerce_item(name, item, item_kinds[0], description) for item in _as_list(name, value))
    return _coerce_item(name, value, description.kind, description)


def _as_list(name: str, value: Any) -> Iterable[Any]:
    if value is None:
        return []
    if not isinstance(value, str):
        return value if isinstance(value, Iterable) and not isinstance(value, dict) else [value]
    if not value.lstrip().startswith("["):
        return [item.strip() for item in value.split(",")] if value.strip() else []
    from nfisam_ros.settings.yaml_text import parse_yaml

    return _as_list(name, parse_yaml(value, name))


def _coerce_item(name: str, value: Any, kind: type, description: Description) -> Any:
    item = _converted(value, kind)
    if item is None:
        raise InputError(f"{name} must be {_KIND_NAMES[kind]}, not {reprlib.repr(value)}")
    if description.choices and item not in description.choices:
        raise InputError(f"{name} must be one of {', '.join(description.choices)}, not {reprlib.repr(value)}")
    if description.minimum is not None and item < description.minimum:
        raise InputError(f"{name} must be at least {description.minimum}, not {item}")
    if description.maximum is not None and item > description.maximum:
        raise InputError(f"{name} must be at most {description.maximum}, not {item}")
    return item


def _converted(value: Any, kind: type) -> Any:
    if not isinstance(value, str | Real | PurePath):
        return None
    text = str(value).lower() if isinstance(value, bool) else str(value)
    if kind is bool:
        return _BOOLEANS.get(text.strip().lower())
    if kind is str:
        return text.removesuffix(".0") if isinstance(value, float) else text
    try:
        if kind is int and (isinstance(value, Integral) or text.strip().isdigit()):
            return int(text)
        number = float(text)
    except ValueError:
        return None
    return kind(number) if math.isfinite(number) and (kind is float or number.is_integer()) else None
