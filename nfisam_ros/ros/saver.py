"""When the node's runs are saved: on request, by the clock, and once they have ended."""

import time
from collections import deque
from collections.abc import Callable

from rclpy.node import Node

from nfisam_ros.mapper import Mapper
from nfisam_ros.ros.diagnostics import Monitor
from nfisam_ros.ros.storage import Storage

Reply = Callable[[bool, str], None]


class Saver:
    """Any thread may add to `ended` and `requests`. One at a time does the rest."""

    def __init__(self, node: Node, mapper: Mapper, storage: Storage, monitor: Monitor) -> None:
        self.ended: deque[Mapper] = deque()
        self.requests: deque[Reply] = deque()
        self._log, self._storage, self._monitor = node.get_logger(), storage, monitor
        self._saved, self._last_save = mapper.estimate, time.monotonic()

    def retire_ended(self) -> None:
        while self.ended:
            mapper = self.ended[0]
            if mapper.estimate:
                self._log.info(f"The old run: {self._write(self._storage.retire, mapper)[1]}")
            self.ended.popleft()

    def save_if_due(self, mapper: Mapper, period: float) -> None:
        if self.requests:
            replies = [self.requests.popleft() for _ in range(len(self.requests))]
            outcome = self.save(mapper) if mapper.estimate else (False, "There is no estimate to save yet.")
            for reply in replies:
                reply(*outcome)
        elif period and mapper.estimate not in (None, self._saved) and time.monotonic() - self._last_save > period:
            self.save(mapper)

    def save(self, mapper: Mapper) -> tuple[bool, str]:
        estimate, (succeeded, message) = mapper.estimate, self._write(self._storage.save, mapper)
        self._saved, self._last_save = estimate if succeeded else None, time.monotonic()
        return succeeded, message

    def _write(self, write: Callable[[Mapper], str], mapper: Mapper) -> tuple[bool, str]:
        try:
            outcome = True, f"Saved to {write(mapper)}."
        except Exception as error:
            outcome = False, f"Not saved: {error}"
            self._log.error(outcome[1])
        self._monitor.last_save = outcome
        return outcome
