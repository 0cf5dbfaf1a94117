"""How the solver uses threads and memory."""

from collections.abc import Callable
from functools import cache, wraps
from typing import ParamSpec, TypeVar

import numpy as np
from threadpoolctl import ThreadpoolController

Arguments = ParamSpec("Arguments")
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
