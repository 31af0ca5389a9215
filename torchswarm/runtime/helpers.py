"""Processes that compile kernels into the cache, since Numba compiles one at a time in each.

`torchswarm/compiling.py` is their program, and names the groups of kernels.
"""

import subprocess
import sys
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass, field

from torchswarm.runtime import threads
from torchswarm.runtime.processes import start_module


@dataclass(eq=False)
class _Expectation:
    groups: list[str]
    helpers: "list[subprocess.Popen[bytes]]" = field(default_factory=list)


_expectations: list[_Expectation] = []


def start(group: str, stderr: int = subprocess.DEVNULL) -> "subprocess.Popen[bytes]":
    arguments = ["torchswarm.compiling", group]
    return start_module(arguments, 1, {}, stdout=subprocess.DEVNULL, stderr=stderr)


@contextmanager
def expecting(groups: list[str]) -> Iterator[None]:
    """If any kernel has to be compiled inside, helpers compile these `groups` meanwhile."""
    expectation = _Expectation(list(groups))
    _expectations.append(expectation)
    try:
        yield
    finally:
        _expectations.remove(expectation)
        for helper in expectation.helpers:  # what it has not finished was not needed
            helper.kill()
            helper.wait()


def start_expected() -> None:
    """A helper that fails costs only time: the kernel is then compiled where it is needed."""
    if threads.available() == 1 or getattr(sys, "frozen", False):
        return
    for expectation in list(_expectations):
        with suppress(OSError, IndexError):  # another thread may have taken the last
            while expectation.groups:
                expectation.helpers.append(start(expectation.groups.pop()))
