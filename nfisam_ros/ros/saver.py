"""When the node's runs are saved: on request, by the clock, and once they have ended."""

import math
import time
from collections import deque
from collections.abc import Callable
from dataclasses import dataclass

from rclpy.node import Node

from nfisam_ros.errors import InputError
from nfisam_ros.ros.diagnostics import Diagnostics
from nfisam_ros.ros.engines import Engine
from nfisam_ros.ros.storage import Storage

Reply = Callable[[bool, str], None]

_RETRY_SECONDS = 2.0
_MOST_ENDED = 5
"""Runs that wait in memory for a disk. Beyond these, as a bag loops, the shortest but the first is given up."""


@dataclass(eq=False)
class Ended:
    mapper: Engine
    reply: Reply | None = None
    """It is told how the first try to save the run went."""


class Saver:
    """Any thread may add to `ended` and `requests`. One at a time does the rest."""

    def __init__(self, node: Node, mapper: Engine, storage: Storage, diagnostics: Diagnostics) -> None:
        self.ended: deque[Ended] = deque()
        self.requests: deque[Reply] = deque()
        self._log, self._storage, self._diagnostics = node.get_logger(), storage, diagnostics
        self._saved, self._last_save, self._next_try = mapper.estimate, time.monotonic(), -math.inf
        self._has_pruned = False

    def retire_ended(self) -> None:
        """A run stays in `ended` until it is safe, and no later one is saved before that."""
        is_urgent = self.requests or any(ended.reply for ended in list(self.ended))
        while self.ended and (is_urgent or time.monotonic() >= self._next_try):
            ended, outcome = self.ended[0], (True, "It had no estimate.")
            if ended.mapper.estimate:
                outcome = self._write(self._storage.retire, ended.mapper)
            if not outcome[0]:
                self._hold_back(outcome[1])
                return
            if ended.mapper.estimate:
                self._log.info(f"The old run: {outcome[1]}")
                self._prune()
            if ended.reply:
                ended.reply(*outcome)
            self.ended.popleft()

    def save_if_due(self, mapper: Engine, period: float) -> None:
        if self.requests:
            replies = [self.requests.popleft() for _ in range(len(self.requests))]
            outcome = self.save(mapper) if mapper.estimate else (False, "There is no estimate to save yet.")
            for reply in replies:
                reply(*outcome)
        elif period and mapper.estimate not in (None, self._saved) and time.monotonic() - self._last_save > period:
            self.save(mapper)

    def save(self, mapper: Engine) -> tuple[bool, str]:
        estimate, (succeeded, message) = mapper.estimate, self._write(self._storage.save, mapper)
        self._saved, self._last_save = estimate if succeeded else None, time.monotonic()
        if succeeded and not self._has_pruned:
            self._prune()
        return succeeded, message

    def finish(self, mapper: Engine) -> bool:
        """The last saves. Returns whether all went where they belong. What did not is rescued, if it can be."""
        self._next_try = -math.inf
        self.retire_ended()
        unsaved = [each for each in (*(ended.mapper for ended in self.ended), mapper) if each.estimate]
        if unsaved == [mapper] and (outcome := self.save(mapper))[0]:
            self._log.info(outcome[1])
            return True
        for each in unsaved:
            if (outcome := self._write(self._storage.rescue, each))[0]:
                self._log.error(f"A run could not be saved where it belongs. {outcome[1]}")
        return not unsaved

    def _hold_back(self, cause: str) -> None:
        message = f"{cause}. The old run is kept in memory, and its checkpoint is not overwritten until it is safe."
        self._diagnostics.last_save, self._next_try = (False, message), time.monotonic() + _RETRY_SECONDS
        for ended in list(self.ended):
            if ended.reply:
                ended.reply(False, message)
                ended.reply = None
        while self.requests:
            self.requests.popleft()(False, message)
        if len(waiting := list(self.ended)) > _MOST_ENDED:
            self.ended.remove(min(waiting[1:], key=lambda each: each.mapper.counts().ranges_used))
            self._log.error(f"Over {_MOST_ENDED} runs wait to be saved, so the shortest is given up.")

    def _prune(self) -> None:
        self._has_pruned = True
        try:
            for path in self._storage.prune():
                self._log.info(f"Deleted {path} and its beacon map: see node.kept_runs.")
        except InputError as error:
            self._log.warning(str(error))

    def _write(self, write: Callable[[Engine], str], mapper: Engine) -> tuple[bool, str]:
        try:
            outcome = True, f"Saved to {write(mapper)}."
        except Exception as error:
            outcome = False, f"Not saved: {error}"
            if not self._diagnostics.last_save[1].startswith(outcome[1]):
                self._log.error(outcome[1])
        self._diagnostics.last_save = outcome
        return outcome
