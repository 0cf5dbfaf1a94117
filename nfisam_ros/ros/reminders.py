"""Lasting troubles are logged now and then. rclpy's own throttle is by line of code, so one would hide another."""

import time
from collections.abc import Hashable

REMINDER_SECONDS = 30.0


class Reminders:
    def __init__(self) -> None:
        self._told_at: dict[Hashable, float] = {}

    def is_due(self, subject: Hashable) -> bool:
        """If so, the caller is taken to tell it now."""
        now = time.monotonic()
        self._told_at = {each: at for each, at in self._told_at.items() if now - at < REMINDER_SECONDS}
        if subject in self._told_at:
            return False
        self._told_at[subject] = now
        return True
