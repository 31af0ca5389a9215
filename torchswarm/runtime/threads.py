"""How many threads each piece of work gets."""

import ctypes
import threading
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, contextmanager
from functools import cache
from typing import Any

import torch

WORTH_SHARING = 2**20  # numbers in one tensor operation

_own = threading.local()


def available() -> int:
    """The threads that the caller has given PyTorch."""
    return getattr(_own, "available", None) or torch.get_num_threads()


@contextmanager
def sized_for(numbers: float) -> Iterator[None]:
    """Tensor operations inside, on about so many `numbers` each, take all threads or only this one.

    An operation that is shared ends with its slowest thread. If another program has that thread's
    core, each of thousands of short operations would wait its turn there.
    """
    outer = getattr(_own, "available", None)
    _own.available = available()
    count = _own.available if numbers >= WORTH_SHARING else 1
    # `torch.set_num_threads` would also set the count of any thread that starts meanwhile.
    with ExitStack() as restore:
        restore.callback(setattr, _own, "available", outer)
        if set_openmp := _in_pytorch("omp_set_num_threads"):
            restore.callback(set_openmp, torch.get_num_threads())
            set_openmp(count)
        if set_mkl := _in_pytorch("MKL_Set_Num_Threads_Local"):
            restore.callback(set_mkl, set_mkl(count))
        yield


@cache
def _in_pytorch(name: str) -> Any:
    """A C function of the libraries that PyTorch links, or None if this build has none such."""
    try:
        return getattr(ctypes.CDLL(torch._C.__file__), name)
    except (OSError, AttributeError):
        return None


def run_split(work: Callable[[int, int], None], count: int, *, grain: int = 1) -> None:
    """Call `work(start, stop)` over `range(count)` on as many threads as PyTorch uses.

    Numba's own parallel layer clashes with PyTorch's OpenMP, and a lasting pool would not
    survive a fork. `grain` is the least number of items worth handing to a thread.
    """
    threads = available()
    # Short pieces even out unequal problems and let Ctrl-C through.
    piece = max(grain, min(count // (16 * threads), 256 * grain))
    if piece < count < threads * piece:  # so few pieces must be of one size
        piece = -(-count // -(-count // piece))
    starts = range(0, count, piece)
    if threads == 1 or len(starts) <= 1:
        for start in starts:
            work(start, min(start + piece, count))
        return
    with ThreadPoolExecutor(threads) as pool:
        list(pool.map(lambda start: work(start, min(start + piece, count)), starts))
