"""Running a kernel as plain Python, so that a small job need not wait for it to compile.

How long a search will take is not known beforehand. So it is tried against a deadline, and its
arrays are put back if it misses that. A large job loses the allowance once, and then compiles.
"""

import sys
import threading
import time
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np

_MOST_BYTES = 2**24  # of a call's arrays, which are copied


class TooSlow(Exception):
    """The call must be made again, compiled. Its arguments are as they were."""


class Interpreter:
    """It spends at most `seconds` on all calls together."""

    def __init__(self, seconds: float) -> None:
        self.seconds = seconds

    def run(self, function: Callable[..., Any], arguments: tuple[Any, ...]) -> Any:
        arrays = [each for each in _arrays_in(arguments) if each.flags.writeable]
        # Work that is split among threads is large, and its threads share their arrays.
        is_alone = threading.current_thread() is threading.main_thread()
        if self.seconds <= 0 or not is_alone or sum(each.nbytes for each in arrays) > _MOST_BYTES:
            raise TooSlow
        before = [each.copy() for each in arrays]
        deadline = time.perf_counter() + self.seconds

        def on_each_call(frame: Any, event: str, argument: Any) -> None:
            if time.perf_counter() > deadline:
                raise TooSlow

        tracer = sys.gettrace()
        try:
            with np.errstate(all="ignore"):
                sys.settrace(on_each_call)
                try:
                    return function(*arguments)
                finally:
                    sys.settrace(tracer)
        except (TooSlow, ArithmeticError, ValueError):  # Python refuses 1 / 0.0 and log(0)
            for array, contents in zip(arrays, before, strict=True):
                array[...] = contents
            raise TooSlow from None
        finally:
            self.seconds = deadline - time.perf_counter()


def _arrays_in(values: tuple[Any, ...]) -> Iterator[np.ndarray]:
    for value in values:
        if isinstance(value, np.ndarray):
            yield value
        elif isinstance(value, tuple):
            yield from _arrays_in(value)
