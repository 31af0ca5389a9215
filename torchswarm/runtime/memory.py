"""Refusing work that would not fit in memory, and recognising that it did not."""

import os
import sys
from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

from torchswarm.errors import InputError

if TYPE_CHECKING:
    import torch

_MOST_ON_GPU = 2**28
_BYTES_A_NUMBER = 64  # with its copies
MAX_RESULTS_GIB = 4
MACHINE_SHARE = 1 / 8


def check_fits(size: float, what: str, remedy: str, *, by_machine: bool = False) -> None:
    """Refuse to hold `size` bytes.

    `by_machine` is for work that can't be streamed to disk instead. It raises the limit to a
    share of this machine's memory, where that is more.
    """
    limit = max(MAX_RESULTS_GIB, MACHINE_SHARE * _installed_gib() if by_machine else 0)
    if size > limit * 2**30:
        gib = min(size, 2**200) / 2**30  # a count of any size may have been given
        raise InputError(
            what + f" would take {gib:,.1f} GiB of memory, over the limit of {limit:.3g}; " + remedy
        )


def room_on(device: "torch.device", on_cpu: int) -> int:
    """How many float64 numbers to work on at once, of which a few copies are held.

    A CPU takes what suits its cache. A GPU takes far more, since each piece costs it launches.
    """
    if device.type != "cuda":
        return on_cpu
    return max(on_cpu, min(_MOST_ON_GPU, free_bytes(device) // _BYTES_A_NUMBER))


def free_bytes(gpu: "torch.device") -> int:
    """With what PyTorch has reserved there and is not using."""
    from torch import cuda

    return cuda.mem_get_info(gpu)[0] + cuda.memory_reserved(gpu) - cuda.memory_allocated(gpu)


def is_out_of_memory(error: BaseException) -> bool:
    """Whether an allocation failed. PyTorch has a class for that on CUDA, and elsewhere words."""
    signs = ("out of memory", "can't allocate memory", "not enough memory", "bad_alloc")
    return (
        isinstance(error, MemoryError)
        or type(error).__name__ == "OutOfMemoryError"
        or (isinstance(error, RuntimeError) and any(sign in str(error) for sign in signs))
    )


def size_of(value: Any) -> int:
    """The bytes of `value` and all that it holds. What is held twice counts once."""
    seen: dict[int, Any] = {}  # kept alive, so that no other object takes an id
    pending = [value]
    size = 0
    while pending:
        each = pending.pop()
        if id(each) in seen:
            continue
        seen[id(each)] = each
        if isinstance(nbytes := getattr(each, "nbytes", None), int):  # an array, tensor or Series
            size += nbytes
            continue
        size += sys.getsizeof(each)  # a DataFrame reports its own
        if isinstance(each, Mapping):
            pending += each.values()
        elif isinstance(each, list | tuple):
            pending += each
        elif type(each).__module__.startswith("torchswarm."):
            pending += getattr(each, "__dict__", {}).values()
    return size


def _installed_gib() -> float:
    if not hasattr(os, "sysconf"):  # Windows
        return 0.0
    return os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES") / 2**30
