"""The versions of the saved state, and the steps from each to the next.

A new field with a default needs no migration, and neither does a field that goes. A renamed class or field does, and
so does a field whose meaning changes.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any


@dataclass(eq=False, repr=False)
class Record:
    """A saved object before it is made. Its fields hold their values, with a `Record` for each other object."""

    kind: str
    """The name of its class."""
    fields: dict[str, Any]


Migration = Callable[[list[Record]], None]
"""Edits the records in place. The first is the top object, and only what that refers to in the end is made.

A checkpoint holds two tables, the front end's and the solver's, and each migration is given both in turn.
"""

MIGRATIONS: list[Migration] = []
"""The first lifts version 1 to 2, and so on. Users' files depend on them, so they are only ever appended to."""

VERSION = 1 + len(MIGRATIONS)
