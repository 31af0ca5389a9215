"""Numba kernels: compiled on first use and cached on disk.

`numba_internals.py` has shortcuts that halve the first call's wait. Where they do not fit the
installed Numba, a warning says so and the kernels are compiled through its public interface.
"""

import hashlib
import logging
from collections.abc import Callable
from contextlib import ExitStack, suppress
from functools import cache
from pathlib import Path
from types import ModuleType
from typing import Any

import numba
from numba.core import event
from numba.extending import register_jitable

from torchswarm.runtime.startup import collector_paused

Function = Callable[..., Any]

_log = logging.getLogger("torchswarm")
_kernels: set[Any] = set()
# Inner functions, whether to inline each, and the liberties that LLVM may take with its rounding.
_unregistered: list[tuple[Function, bool, set[str]]] = []


def kernel(function: Function) -> Any:
    """Compile a function that Python calls. It releases the GIL, and allocates nothing."""
    # Numba watches the kernel's own file only. The digest covers its inner functions' files too.
    function.__qualname__ += "_" + _digest(Path(function.__code__.co_filename).parent)
    internals = _internals()
    compiled = numba.njit(function, nogil=True, **_options())
    with suppress(RuntimeError):  # there is nowhere to write a cache
        if internals:
            internals.enable_quick_cache(compiled)
        else:
            compiled.enable_caching()
    _kernels.add(compiled)
    return compiled


def inner(function: Function) -> Any:
    """Mark a function that only kernels call. It is compiled as a part of each."""
    _unregistered.append((function, False, set()))
    return function


def inlined(function: Function) -> Any:
    """An `inner` function that is too large for LLVM to inline unasked, and too hot to call."""
    _unregistered.append((function, True, set()))
    return function


def reduction(function: Function) -> Any:
    """An `inner` function whose sum may be added in vector lanes, in an order fixed by the CPU."""
    _unregistered.append((function, False, {"reassoc", "contract"}))
    return function


class _BeforeCompiling(event.Listener):
    """Numba calls this only for a kernel that its cache lacks, so warm starts skip all of it."""

    def __init__(self) -> None:
        self._compiling = ExitStack()

    def on_start(self, started: Any) -> None:
        dispatcher = started.data["dispatcher"]
        if dispatcher not in _kernels:
            return
        purpose = dispatcher.py_func.__module__.rpartition(".")[2].replace("_", " ")
        _log.warning("torchswarm is compiling its %s kernel; later runs load it from disk", purpose)
        register = _registrar()
        while _unregistered:
            register(*_unregistered.pop())
        self._compiling.enter_context(collector_paused())

    def on_end(self, ended: Any) -> None:
        if ended.data["dispatcher"] in _kernels:
            self._compiling.close()


@cache
def _internals() -> ModuleType | None:
    try:
        from torchswarm.runtime import numba_internals
    except (ImportError, AttributeError) as error:
        _warn_of_plain_numba(error)
        return None
    return numba_internals


@cache
def _registrar() -> Callable[[Function, bool, set[str]], None]:
    """How to make inner functions known to Numba: by the shortcut, if it passes a trial."""
    if internals := _internals():
        try:
            internals.try_out()
        except Exception as error:  # changed internals can fail in any way
            _warn_of_plain_numba(error)
        else:
            return internals.register_inner
    return _register_plainly


def _register_plainly(function: Function, inline: bool, fastmath: set[str]) -> None:
    register_jitable(forceinline=inline, fastmath=fastmath, **_options())(function)


def _options() -> dict[str, Any]:
    internals = _internals()
    return {"error_model": "numpy"} | (internals.OPTIONS if internals else {})


def _warn_of_plain_numba(error: Exception) -> None:
    _log.warning(
        "torchswarm does not know the internals of Numba %s (%s: %.200s); it uses plain Numba, "
        "which compiles more slowly",
        numba.__version__,
        type(error).__name__,
        error,
    )


@cache
def _digest(folder: Path) -> str:
    sources = b"".join(path.read_bytes() for path in sorted(folder.glob("*.py")))
    return hashlib.sha256(sources).hexdigest()[:8]


event.register("numba:compile", _BeforeCompiling())
