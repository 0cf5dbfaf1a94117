"""How a setting is declared: its name, default, unit and bounds are written once."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any


@dataclass(frozen=True)
class Description:
    text: str
    minimum: float | None = None
    maximum: float | None = None
    choices: Sequence[str] = ()
    live: bool = False
    """Whether a running node takes a new value."""


def setting(default: Any, text: str, **limits: Any) -> Any:
    """A dataclass field with a `Description`. The text gives the unit."""
    return field(default=default, metadata={"description": Description(text, **limits)})
