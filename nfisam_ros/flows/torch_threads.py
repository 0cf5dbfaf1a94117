"""PyTorch may load in the middle of an update, after the solver has limited the threads that it knew of."""

from collections.abc import Iterator
from contextlib import contextmanager

import torch


@contextmanager
def one_torch_thread() -> Iterator[None]:
    """The tensors are small: a pool of threads costs more than it gains, and starves the node."""
    threads = torch.get_num_threads()
    if threads == 1:
        yield
        return
    torch.set_num_threads(1)
    try:
        yield
    finally:
        torch.set_num_threads(threads)
