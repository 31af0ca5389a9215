"""How many threads each piece of work gets."""

import ctypes
import threading
from collections.abc import Callable, Iterator
from concurrent.futures import CancelledError, Future, ThreadPoolExecutor, wait
from contextlib import contextmanager
from functools import cache
from typing import Any, NamedTuple, TypeVar

import torch

WORTH_SHARING = 2**19  # numbers in one tensor operation
_WAKE_EVERY = 0.25  # seconds; on Windows, Ctrl-C does not end a wait

Result = TypeVar("Result")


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

    `torch.set_num_threads` would also set those of any thread that starts meanwhile. It serves
    only where a library does not export what it links, as on Windows.
    """
    openmp = torch.get_num_threads()
    set_mkl = _in_pytorch("MKL_Set_Num_Threads_Local")
    if set_openmp := _in_pytorch("omp_set_num_threads"):
        set_openmp(counts.openmp)
    elif counts.openmp != openmp and torch.backends.openmp.is_available():
        torch.set_num_threads(counts.openmp)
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
    # Short pieces even out unequal problems.
    piece = max(grain, min(count // (16 * threads), 256 * grain))
    if piece < count < threads * piece:  # so few pieces must be of one size
        piece = -(-count // -(-count // piece))
    starts = range(0, count, piece)
    if threads == 1 or len(starts) <= 1:
        for start in starts:
            work(start, min(start + piece, count))
        return
    with cancelling_pool(threads) as pool:
        for future in [pool.submit(work, start, min(start + piece, count)) for start in starts]:
            result_of(future)


@contextmanager
def cancelling_pool(threads: int) -> Iterator[ThreadPoolExecutor]:
    """Threads whose unfinished work is cancelled when the block is left, as it is on Ctrl-C."""
    cancelled = threading.Event()
    own_and_outer = (cancelled, *getattr(_own, "cancelled", ()))
    pool = ThreadPoolExecutor(
        threads, initializer=setattr, initargs=(_own, "cancelled", own_and_outer)
    )
    try:
        yield pool
    finally:
        cancelled.set()
        pool.shutdown(cancel_futures=True)


def result_of(future: Future[Result]) -> Result:
    """Wait for it, and stay open to Ctrl-C."""
    while not future.done():
        wait([future], _WAKE_EVERY)
    return future.result()


def stop_if_cancelled() -> None:
    """Raise on a thread of a `cancelling_pool` whose work is no longer wanted."""
    for cancelled in getattr(_own, "cancelled", ()):
        if cancelled.is_set():
            raise CancelledError
