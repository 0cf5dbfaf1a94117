"""The node's slow work, so that no callback ever waits.

One thread solves. Drawing the map and saving it take time that grows with the site, so each has a thread behind it.
"""

import math
import threading
import time
import traceback

from rclpy.node import Node

from nfisam_ros.errors import InputError
from nfisam_ros.ros.diagnostics import Diagnostics
from nfisam_ros.ros.engines import Engine
from nfisam_ros.ros.loop import Loop
from nfisam_ros.ros.outputs import Outputs
from nfisam_ros.ros.saver import Ended, Reply, Saver
from nfisam_ros.ros.storage import Storage

_QUIET_SECONDS = 1.5
"""After so long without input, the last stretch of motion is solved without waiting for a keyframe."""
_DISPLAY_SHARE = 0.2
"""Of a core. A large map is drawn less often, so that the solver keeps the rest."""
_GRACE_SECONDS, _PATIENCE_SECONDS = 1.0, 5.0
"""At shutdown an update may go on for the first. After the second, a thread is taken to be stuck."""


class Worker:
    def __init__(
        self, node: Node, mapper: Engine, outputs: Outputs, storage: Storage, diagnostics: Diagnostics
    ) -> None:
        self.mapper = mapper
        """The one that takes input now."""
        self._log, self._clock = node.get_logger(), node.get_clock()
        self._outputs, self._diagnostics, self._saver = outputs, diagnostics, Saver(node, mapper, storage, diagnostics)
        self._shown: object = None
        self._last_input = self._flushed_input = time.monotonic()
        self._next_display = -math.inf
        self._idle = threading.Event()
        self._solving = Loop("solver", self._solve, self._report_failure)
        self._displaying = Loop("display", self._display, self._report_failure, behind=self._idle)
        self._saving = Loop("saver", self._save, self._report_failure, behind=self._idle)

    def start(self) -> None:
        for loop in (self._solving, self._displaying, self._saving):
            loop.start()

    def notice_input(self) -> None:
        self._last_input = time.monotonic()
        if self.mapper.has_work:
            self._solving.wake()

    def replace(self, mapper: Engine, reply: Reply | None) -> None:
        """End the run. It is saved, with any input that is still unsolved, once the update under way is done."""
        self._saver.ended.append(Ended(self.mapper, reply))
        self.mapper = mapper
        self._saving.wake()

    def request_save(self, reply: Reply) -> None:
        self._saver.requests.append(reply)
        self._saving.wake()

    def stop(self) -> bool:
        """Save and end, and return whether all was saved.

        A long update is abandoned as by Ctrl-C: its input goes into the checkpoint unsolved.
        """
        for loop in (self._displaying, self._saving):
            loop.stop(0.0)
        if not self._solving.stop(_GRACE_SECONDS):
            self._solving.interrupt()
        if not self._solving.stop(_PATIENCE_SECONDS):
            self._log.error("The solver does not stop, so the last checkpoint stands.")
            return False
        self._idle.set()
        # A save cannot be hurried, and two at once could land in the wrong order.
        self._saving.stop(None)
        is_saved = self._saver.finish(self.mapper)
        self._displaying.stop(_PATIENCE_SECONDS)
        return is_saved

    def _report_failure(self, error: Exception) -> None:
        self._diagnostics.record_failure(f"{type(error).__name__}: {error}")
        detail = error if isinstance(error, InputError) else traceback.format_exc()
        self._log.error(f"The worker failed, and goes on from its last good state on {self.mapper.device}: {detail}")

    def _solve(self) -> None:
        mapper, began, last_input = self.mapper, time.monotonic(), self._last_input
        went_quiet = last_input != self._flushed_input and began - last_input > _QUIET_SECONDS
        self._idle.clear()
        try:
            if went_quiet:
                mapper.flush()
                self._flushed_input = last_input
            if estimate := mapper.update():
                self._outputs.publish_update(mapper, estimate)
                now = self._clock.now().nanoseconds * 1e-9
                latencies = [max(now - arrival, 0.0) for arrival in estimate.arrivals]
                self._diagnostics.record_update(time.monotonic() - began, latencies, estimate)
                self._displaying.wake()
        finally:
            # With more work waiting, a background thread would wake only to compete with the next update.
            if not mapper.has_work:
                self._idle.set()
        if mapper.has_work:  # A replay goes on also while no input comes.
            self._solving.wake()

    def _display(self) -> None:
        """At a bounded rate. An estimate that comes too soon is shown later, unless a newer one has come."""
        mapper, began, worked = self.mapper, time.monotonic(), time.thread_time()
        estimate = mapper.estimate
        shown = estimate, self._outputs.wishes
        if estimate and shown != self._shown and self._outputs.is_active and began >= self._next_display:
            self._shown = shown
            self._outputs.publish_map(mapper, estimate)
            self._diagnostics.record_calibration(mapper, estimate)
            seconds = time.thread_time() - worked
            self._next_display = began + max(self._outputs.settings.display_period, seconds / _DISPLAY_SHARE)
            self._diagnostics.record_display(seconds)

    def _save(self) -> None:
        # Taken first, so that every run before this one is retired by the time that this one is saved.
        mapper = self.mapper
        self._saver.retire_ended()
        if not self._saver.ended and mapper is self.mapper:
            self._saver.save_if_due(mapper, self._outputs.settings.checkpoint_period)
