"""PyTorch and the kernels load when a run first needs them. Reported times leave that out."""

import gc
import threading
import time
from collections.abc import Iterator
from contextlib import contextmanager

_one_at_a_time = threading.Lock()
_clock: tuple[float, float | None] = (0.0, None)
"""The seconds spent loading, and when the load under way began. They are one value so that no thread sees half."""


def working_time() -> float:
    """Seconds as `time.perf_counter` counts them, on a clock that stands still while something loads."""
    lost, stopped = _clock
    return (time.perf_counter() if stopped is None else stopped) - lost


@contextmanager
def loading() -> Iterator[None]:
    """Stop `working_time` for an import or a compilation. These blocks must not nest.

    The garbage collector rests too: imports make objects that never die, and it would walk them again and again.
    """
    global _clock
    with _one_at_a_time:
        lost, stopped = _clock[0], time.perf_counter()
        collecting = gc.isenabled()
        try:
            gc.disable()
            _clock = lost, stopped
            yield
        finally:
            if collecting:
                gc.enable()
                # The collection that was put off is a cost of loading too.
                gc.collect(0)
            _clock = lost + time.perf_counter() - stopped, None
