"""Processes that compile kernels into the cache, since Numba compiles one at a time in each.

`torchswarm/compiling.py` is their program, and names the groups of kernels.
"""

import os
import subprocess
import sys
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass, field

from torchswarm.runtime import threads


@dataclass(eq=False)
class _Expectation:
    groups: list[str]
    helpers: "list[subprocess.Popen[bytes]]" = field(default_factory=list)


_expectations: list[_Expectation] = []


def start(group: str, stderr: int = subprocess.DEVNULL) -> "subprocess.Popen[bytes]":
    path = os.pathsep.join(map(os.path.abspath, sys.path))
    environment = os.environ | {"PYTHONPATH": path, "OMP_NUM_THREADS": "1", "MKL_NUM_THREADS": "1"}
    command = [sys.executable, "-P", "-m", "torchswarm.compiling", group]
    quiet = subprocess.DEVNULL
    return subprocess.Popen(command, env=environment, stdin=quiet, stdout=quiet, stderr=stderr)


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
