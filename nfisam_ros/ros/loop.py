"""A thread that repeats one step, and outlives that step's failures."""

import ctypes
import threading
from collections.abc import Callable
from contextlib import suppress

from nfisam_ros.background import run_behind

_POLL_SECONDS = 0.05
"""Steps that fall due by the clock are at most this late."""
_RETRY_SECONDS = 0.5
"""A step that always fails must not flood the log."""


class Loop:
    """With `behind`, the step gives way whenever that event is not set."""

    def __init__(
        self,
        name: str,
        step: Callable[[], None],
        on_failure: Callable[[Exception], None],
        behind: threading.Event | None = None,
    ) -> None:
        self._step, self._on_failure, self._behind = step, on_failure, behind
        self._wake, self._stopping = threading.Event(), threading.Event()
        self._thread = threading.Thread(target=self._run, name=name, daemon=True)

    def start(self) -> None:
        self._thread.start()

    def wake(self) -> None:
        self._wake.set()

    def stop(self, seconds: float | None) -> bool:
        """Let the step under way finish. Returns whether it did so in that time."""
        self._stopping.set()
        self._wake.set()
        self._thread.join(seconds)
        return not self._thread.is_alive()

    def interrupt(self) -> None:
        """Abandon the step under way and end, as by Ctrl-C."""
        thread = ctypes.c_ulong(self._thread.ident or 0)
        ctypes.pythonapi.PyThreadState_SetAsyncExc(thread, ctypes.py_object(KeyboardInterrupt))

    def _run(self) -> None:
        if self._behind:
            run_behind(self._behind)
        with suppress(KeyboardInterrupt):
            while not self._stopping.is_set():
                self._wake.wait(_POLL_SECONDS)
                self._wake.clear()
                try:
                    self._step()
                except Exception as error:
                    self._on_failure(error)
                    self._stopping.wait(_RETRY_SECONDS)
