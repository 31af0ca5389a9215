"""Spreads work that releases the GIL over threads."""

from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor

import torch


def run_split(work: Callable[[int, int], None], count: int, *, grain: int = 1) -> None:
    """Call `work(start, stop)` over `range(count)` on as many threads as PyTorch uses.

    Numba's own parallel layer clashes with PyTorch's OpenMP, and a lasting pool would not
    survive a fork. `grain` is the least number of items worth handing to a thread.
    """
    threads = torch.get_num_threads()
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
