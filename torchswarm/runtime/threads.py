"""How many threads each piece of work gets."""

import ctypes
import threading
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from functools import cache
from typing import Any, NamedTuple

import torch

WORTH_SHARING = 2**19  # numbers in one tensor operation


class _Counts(NamedTuple):
    """A thread's own settings. For MKL, 0 is the process's."""

    openmp: int
    mkl: int


_own = threading.local()


def available() -> int:
    """The threads that the caller has given PyTorch."""
    callers = getattr(_own, "callers", None)
    return callers.openmp if callers else torch.get_num_threads()


@contextmanager
def sized_for(numbers: float) -> Iterator[None]:
    """Tensor operations inside, on about so many `numbers` each, take all threads or only this one.

    An operation that is shared ends with its slowest thread. If another program has that thread's
    core, each of thousands of short operations would wait its turn there.
    """
    outer = getattr(_own, "callers", None)
    before = _exchange(_Counts(1, 1))
    _own.callers = outer or before
    try:
        if numbers >= WORTH_SHARING:
            _exchange(_own.callers)
        yield
    finally:
        _exchange(before)
        _own.callers = outer


def _exchange(counts: _Counts) -> _Counts:
    """Set this thread's counts, and return what they were.

    `torch.set_num_threads` would also set those of any thread that starts meanwhile.
    """
    openmp = torch.get_num_threads()
    if set_openmp := _in_pytorch("omp_set_num_threads"):
        set_openmp(counts.openmp)
    set_mkl = _in_pytorch("MKL_Set_Num_Threads_Local")
    return _Counts(openmp, set_mkl(counts.mkl) if set_mkl else 0)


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
