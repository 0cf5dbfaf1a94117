"""How the solver uses threads and memory."""

from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from functools import cache, partial, wraps
from typing import ParamSpec, TypeVar

import numba
import numpy as np
from threadpoolctl import ThreadpoolController

Arguments = ParamSpec("Arguments")
Item = TypeVar("Item")
Result = TypeVar("Result")

_pools = cache(ThreadpoolController)

# Once it has freed a block this large, glibc keeps smaller ones for reuse (see M_MMAP_THRESHOLD in mallopt(3)).
# Otherwise each temporary array is mapped afresh, and page faults take a third of the solver's time.
np.empty(30_000_000, np.uint8)


def single_threaded(function: Callable[Arguments, Result]) -> Callable[Arguments, Result]:
    """The matrices are small: a pool of threads costs more than it gains, and starves the node."""

    @wraps(function)
    def limited(*args: Arguments.args, **kwargs: Arguments.kwargs) -> Result:
        with _pools().limit(limits=1):
            return function(*args, **kwargs)

    return limited


def in_parallel(function: Callable[[Item], Result], items: Sequence[Item]) -> list[Result]:
    """On up to NUMBA_NUM_THREADS threads, which by default is one a core. The kernels and NumPy release the GIL."""
    threads = min(numba.config.NUMBA_NUM_THREADS, len(items))  # type: ignore[attr-defined]
    if threads < 2:
        return list(map(function, items))
    errors = np.geterr()

    def run(share: int) -> list[Result]:
        with np.errstate(**errors):
            return list(map(function, items[share * len(items) // threads : (share + 1) * len(items) // threads]))

    def start(share: int) -> Callable[[], list[Result]]:
        try:
            return pool.submit(run, share).result
        except RuntimeError:  # Once the main thread has returned, pools take no more work.
            return partial(run, share)

    # No pool is kept: its threads would be missing in a forked process.
    with ThreadPoolExecutor(threads - 1) as pool:
        others = [start(share) for share in range(1, threads)]
        return run(0) + [result for results in others for result in results()]
