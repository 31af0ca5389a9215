"""Numba kernels: compiled when they are needed, and cached on disk.

`numba_internals.py` has shortcuts that halve the first call's wait. Where they do not fit the
installed Numba, a warning says so and the kernels are compiled through its public interface.
"""

import hashlib
import logging
import math
import re
from collections.abc import Callable, Iterable
from contextlib import ExitStack, suppress
from contextvars import ContextVar
from functools import cache
from pathlib import Path
from types import ModuleType
from typing import Any

import numba
from numba.core import event
from numba.extending import register_jitable

from torchswarm.runtime import helpers, threads
from torchswarm.runtime.interpreting import Interpreter, TooSlow
from torchswarm.runtime.startup import collector_paused

Function = Callable[..., Any]

INTERPRETED_SECONDS = 2.5  # in all, in one process; well under what compiling takes
_LONGEST_WAIT = 120  # seconds for another process, which may have been suspended
_PACKAGE = Path(__file__).parent.parent
_FUSED = re.compile(rb"from torchswarm\.([\w.]+\.fused)\b")

_log = logging.getLogger("torchswarm")
_interpreter = Interpreter(INTERPRETED_SECONDS)
_may_compile = ContextVar("may_compile", default=False)
_wanted: set[str] = set()
_kernels: set[Any] = set()
# Inner functions, whether to inline each, and the liberties that LLVM may take with its rounding.
_unregistered: list[tuple[Function, bool, set[str]]] = []


class Kernel:
    """A function that Python calls. Compiled, it releases the GIL, and allocates nothing."""

    def __init__(self, function: Function, *, interpretable: bool) -> None:
        # Numba watches the kernel's own file only. The digest covers its inner functions' too.
        function.__qualname__ += "_" + _digest(Path(function.__code__.co_filename).parent)
        self._function = function
        self._module = function.__module__.rpartition(".")[2]
        self._interpretable = interpretable
        self._compiled = numba.njit(function, nogil=True, **_options())
        with suppress(RuntimeError):  # there is nowhere to write a cache
            if internals := _internals():
                internals.enable_quick_cache(self._compiled)
            else:
                self._compiled.enable_caching()
        _kernels.add(self._compiled)

    @property
    def cache_folder(self) -> str | None:
        return self._compiled.stats.cache_path

    def __call__(self, *arguments: Any) -> Any:
        """Compiled if the cache has it, else as Python if that is quick, else after compiling."""
        threads.stop_if_cancelled()
        with suppress(_NotCached):  # which `_BeforeCompiling` raises
            return self._compiled(*arguments)
        if self._interpretable and self._module not in _wanted:
            with suppress(TooSlow):
                return _interpreter.run(self._function, arguments)
        self._compile(tuple(map(self._compiled.typeof_pyval, arguments)))
        return self._compiled(*arguments)

    def _compile(self, signature: tuple[Any, ...]) -> None:
        """If another process is compiling it, wait for that and load its work."""
        with ExitStack() as held:
            if self.cache_folder is not None:
                from filelock import FileLock

                helpers.start_expected()
                lock = FileLock(Path(self.cache_folder, f"{self._module}.lock"), _LONGEST_WAIT)
                with suppress(OSError, NotImplementedError):  # too long, or there are no locks here
                    held.enter_context(lock)
            held.callback(_may_compile.reset, _may_compile.set(True))
            self._compiled.compile(signature)


def kernel(function: Function) -> Kernel:
    """A kernel that is compiled at its first use."""
    return Kernel(function, interpretable=False)


def lazy_kernel(function: Function) -> Kernel:
    """A kernel that small jobs run as plain Python, until it is in the cache.

    Both ways must give the same bits. So it uses no `reduction`, no `**`, and of NumPy's functions
    only `sqrt`, since Python would round these differently. Its time is checked at each call of an
    inner function, so it must not do much between two.
    """
    return Kernel(function, interpretable=True)


def compile_only(modules: Iterable[str]) -> None:
    """In a helper: compile the kernels of these modules, and interpret any others that allow it."""
    _wanted.update(modules)
    _interpreter.seconds = math.inf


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


class _NotCached(Exception):
    """Stops Numba from compiling a kernel unasked."""


class _BeforeCompiling(event.Listener):
    """Numba calls this only for a kernel that its cache lacks, so warm starts skip all of it."""

    def __init__(self) -> None:
        self._compiling = ExitStack()

    def on_start(self, started: Any) -> None:
        dispatcher = started.data["dispatcher"]
        if dispatcher not in _kernels:
            return
        if not _may_compile.get():
            raise _NotCached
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
    """Of the folder's files, and those of any other folder of kernels that they import."""
    sources = b"".join(path.read_bytes() for path in sorted(folder.glob("*.py")))
    imported = {_PACKAGE.joinpath(*name.decode().split(".")) for name in _FUSED.findall(sources)}
    others = "".join(map(_digest, sorted(imported - {folder})))
    return hashlib.sha256(sources + others.encode()).hexdigest()[:8]


event.register("numba:compile", _BeforeCompiling())
