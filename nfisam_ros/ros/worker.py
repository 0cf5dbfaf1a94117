"""The thread that solves, publishes the results and saves, so that no callback ever waits."""

import ctypes
import math
import threading
import time
import traceback
from collections import deque
from collections.abc import Callable
from contextlib import suppress

from rclpy.node import Node

from nfisam_ros.errors import InputError
from nfisam_ros.estimate import Estimate
from nfisam_ros.mapper import Mapper
from nfisam_ros.ros.diagnostics import Monitor
from nfisam_ros.ros.outputs import Outputs
from nfisam_ros.ros.storage import Storage

_QUIET_SECONDS = 1.5
"""After so long without input, the last stretch of motion is solved without waiting for a keyframe."""
_POLL_SECONDS = 0.05
_RETRY_SECONDS = 0.5
_DISPLAY_SHARE = 0.2
"""The most of this thread's time that the costly topics may take."""
_GRACE_SECONDS = 1.0

Reply = Callable[[bool, str], None]


class Worker:
    def __init__(self, node: Node, mapper: Mapper, outputs: Outputs, storage: Storage, monitor: Monitor) -> None:
        self.mapper = mapper
        """The one that takes input now."""
        self._log, self._clock = node.get_logger(), node.get_clock()
        self._outputs, self._storage, self._monitor = outputs, storage, monitor
        self._ended: deque[Mapper] = deque()
        self._save_requests: deque[Reply] = deque()
        self._wake, self._stopping = threading.Event(), threading.Event()
        self._shown: Estimate | None = None
        self._saved = mapper.estimate
        self._last_input = self._flushed_input = self._last_save = time.monotonic()
        self._next_display = -math.inf
        self._thread = threading.Thread(target=self._run, name="worker", daemon=True)

    def start(self) -> None:
        self._thread.start()

    def notice_input(self) -> None:
        self._last_input = time.monotonic()
        if self.mapper.has_work:
            self._wake.set()

    def replace(self, mapper: Mapper) -> None:
        """End the run. It is saved, with any input that is still unsolved, once the update under way is done."""
        self._ended.append(self.mapper)
        self.mapper = mapper
        self._wake.set()

    def request_save(self, reply: Reply) -> None:
        self._save_requests.append(reply)
        self._wake.set()

    def stop(self) -> None:
        """Save and end. A long update is abandoned as by Ctrl-C: its input goes into the checkpoint unsolved."""
        self._stopping.set()
        self._wake.set()
        self._thread.join(_GRACE_SECONDS)
        if self._thread.is_alive():
            thread = ctypes.c_ulong(self._thread.ident or 0)
            ctypes.pythonapi.PyThreadState_SetAsyncExc(thread, ctypes.py_object(KeyboardInterrupt))
            self._thread.join(5 * _GRACE_SECONDS)
        if self._thread.is_alive():
            self._log.error("The solver does not stop, so the last checkpoint stands.")
            return
        self._retire_ended()
        if self.mapper.estimate:
            self._log.info(self._save(self.mapper)[1])

    def _run(self) -> None:
        with suppress(KeyboardInterrupt):
            while not self._stopping.is_set():
                self._wake.wait(_POLL_SECONDS)
                self._wake.clear()
                # Taken first, so that every run before this one is retired by the time that this one is saved.
                mapper = self.mapper
                self._retire_ended()
                for step in (self._solve, self._display, self._save_if_due):
                    self._attempt(step, mapper)

    def _attempt(self, step: Callable[[Mapper], None], mapper: Mapper) -> None:
        try:
            step(mapper)
        except Exception as error:
            self._monitor.record_failure(f"{type(error).__name__}: {error}")
            detail = error if isinstance(error, InputError) else traceback.format_exc()
            self._log.error(f"The worker failed, and goes on from its last good state on {mapper.device}: {detail}")
            self._stopping.wait(_RETRY_SECONDS)

    def _solve(self, mapper: Mapper) -> None:
        began, last_input = time.monotonic(), self._last_input
        went_quiet = last_input != self._flushed_input and began - last_input > _QUIET_SECONDS
        estimate = mapper.update(flush=went_quiet)
        if went_quiet:
            self._flushed_input = last_input
        if estimate:
            self._outputs.publish_update(mapper, estimate)
            now = self._clock.now().nanoseconds * 1e-9
            latencies = [max(now - used.arrival, 0.0) for used in estimate.ranges if used.arrival]
            self._monitor.record_update(time.monotonic() - began, latencies, estimate.posterior.report)

    def _display(self, mapper: Mapper) -> None:
        """At a bounded rate. An estimate that comes too soon is shown later, unless a newer one has come."""
        began, estimate = time.monotonic(), mapper.estimate
        if estimate and estimate is not self._shown and began >= self._next_display:
            self._shown = estimate
            self._outputs.publish_map(mapper, estimate)
            seconds = time.monotonic() - began
            self._next_display = began + max(self._outputs.settings.display_period, seconds / _DISPLAY_SHARE)
            self._monitor.record_display(seconds)

    def _save_if_due(self, mapper: Mapper) -> None:
        if self._ended or mapper is not self.mapper:
            return
        period = self._outputs.settings.checkpoint_period
        if self._save_requests:
            replies = [self._save_requests.popleft() for _ in range(len(self._save_requests))]
            outcome = self._save(mapper) if mapper.estimate else (False, "There is no estimate to save yet.")
            for reply in replies:
                reply(*outcome)
        elif period and mapper.estimate not in (None, self._saved) and time.monotonic() - self._last_save > period:
            self._save(mapper)

    def _retire_ended(self) -> None:
        while self._ended:
            mapper = self._ended[0]
            if mapper.estimate:
                self._log.info(f"The old run: {self._write(self._storage.retire, mapper)[1]}")
            self._ended.popleft()

    def _save(self, mapper: Mapper) -> tuple[bool, str]:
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
