"""A progress bar with warnings above it."""

import sys
from collections.abc import Iterable
from typing import Any

from tqdm import tqdm

_SHOWN_WARNINGS = 20
_LAYOUT = "solving {percentage:3.0f}%|{bar}| {elapsed}<{remaining}"
_TICKS = 1000


class Progress:
    """The bar appears with the first progress, so that a refusal before then is the only output."""

    def __init__(self) -> None:
        self.warnings = 0
        self._bar: Any = None

    def advance_to(self, share: float) -> None:
        if self._bar is None:
            # Redirected to a file, a bar that redraws often is only clutter.
            self._bar = tqdm(total=_TICKS, bar_format=_LAYOUT, mininterval=0.1 if sys.stderr.isatty() else 10)
        self._bar.update(round(_TICKS * share) - self._bar.n)

    def note(self, text: str) -> None:
        tqdm.write(text, file=sys.stderr)

    def warn(self, warnings: Iterable[str]) -> None:
        for warning in warnings:
            self.warnings += 1
            if self.warnings <= _SHOWN_WARNINGS:
                self.note(f"warning: {warning}")
            elif self.warnings == _SHOWN_WARNINGS + 1:
                self.note("warning: further warnings go to report.json only")

    def close(self) -> None:
        if self._bar is not None:
            self._bar.close()
