"""Compiling kernels ahead of their use, and noticing when one is not in the cache."""

import os
import subprocess
import sys
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager

from numba.core import event

# Importing a module registers its kernels.
from nfisam_ros.graph import odometry, ranges  # noqa: F401
from nfisam_ros.inference.kernels import (  # noqa: F401
    band_kernels,
    flow_kernels,
    leaf_kernels,
    quadratic_kernels,
    training_kernels,
    window_kernels,
)
from nfisam_ros.jit import KERNELS, use_numpy


def compile_kernels() -> None:
    """Compile every kernel now, or load it from the cache. Otherwise each waits for its first call."""
    for each in KERNELS:
        each.compile()


def compile_in_background(tell: Callable[[str], None] = lambda _: None) -> threading.Thread:
    """Run on NumPy until the kernels are loaded. Another process fills the cache: compiling here would hold the GIL.

    The thread calls `tell` when a compilation begins and when it ends.
    """

    def refuse() -> None:
        raise _NotCachedError

    def load() -> None:
        try:
            with before_compiling(refuse):
                compile_kernels()
        except _NotCachedError:
            tell(
                "Compiling the solver's kernels. This takes about a minute, in which updates are slower. "
                "Later starts load them from a cache."
            )
            _compile_in_another_process()
            compile_kernels()
            tell("The solver's kernels are compiled.")
        use_numpy.clear()

    use_numpy.set()
    thread = threading.Thread(target=load, name="compile kernels", daemon=True)
    thread.start()
    return thread


def _compile_in_another_process() -> None:
    """It ends when its input closes, which the system sees to however this process ends."""
    program = f"""
import os, sys, threading
threading.Thread(target=lambda: (os.read(0, 1), os._exit(1)), daemon=True).start()
sys.path[:] = {sys.path!r}
from {__name__} import compile_kernels
compile_kernels()
"""
    reading, writing = os.pipe()
    with os.fdopen(reading, "rb") as lifeline, os.fdopen(writing, "wb"):
        # In our session Ctrl-C would end it first, and this process would begin to compile while it has a run to save.
        command = [sys.executable, "-c", program]
        subprocess.run(command, stdin=lifeline, capture_output=True, check=False, start_new_session=True)


@contextmanager
def before_compiling(callback: Callable[[], None]) -> Iterator[None]:
    """Call back once, before the first kernel within the block that has to be compiled."""
    with event.install_listener("numba:compile", _FirstCompilation(callback)):
        yield


class _NotCachedError(Exception):
    pass


class _FirstCompilation(event.Listener):
    def __init__(self, callback: Callable[[], None]) -> None:
        self._callback, self._called = callback, False

    def on_start(self, event: event.Event) -> None:
        if not self._called and any(each.function is event.data["dispatcher"].py_func for each in KERNELS):
            self._called = True
            self._callback()

    def on_end(self, event: event.Event) -> None:
        pass
