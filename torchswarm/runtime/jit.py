"""Numba kernels: compiled on first use and cached on disk.

Kernels work in arrays that their caller allocates, so Numba's reference counting is off. This
module reaches into Numba's internals, which is why the package names the versions that it fits.
"""

import hashlib
import logging
from collections.abc import Callable
from contextlib import suppress
from functools import cache
from pathlib import Path
from typing import Any

import numba
from numba.core import caching, compiler, types
from numba.core.registry import cpu_target
from numba.core.typing import templates
from numba.extending import lower_builtin

from torchswarm.runtime.startup import collector_paused

_log = logging.getLogger("torchswarm")


def inlined(function: Callable[..., Any]) -> Any:
    """An `inner` function that is too large for LLVM to inline unasked, and too hot to call."""
    return inner(function, inline=True)


def inner(function: Callable[..., Any], *, inline: bool = False) -> Any:
    """Mark a function that only kernels call. It is compiled as a part of each.

    Numba optimises a jitted function and emits its code again at every level of calls above
    it. Doing that once, in the kernel, halves the first call's wait.
    """

    @cache
    def compiled(*kinds: Any) -> Any:
        flags = compiler.Flags()
        flags.forceinline = inline
        flags.no_compile = flags.no_cpython_wrapper = flags.no_cfunc_wrapper = True
        flags.error_model, flags.nrt, flags.no_rewrites = "numpy", False, True
        target = cpu_target.target_context
        library = target.codegen().create_library(function.__qualname__)
        library._optimize_functions = library._optimize_final_module = lambda *_: None
        library._finalize_final_module = lambda: setattr(library, "_finalized", True)
        return compiler.compile_extra(
            cpu_target.typing_context, target, function, kinds, None, flags, {}, library
        )

    class Typing(templates.AbstractTemplate):
        key = function

        def generic(self, kinds: Any, keywords: Any) -> Any:
            return compiled(*map(types.unliteral, kinds)).signature

    @lower_builtin(function, types.VarArg(types.Any))
    def call(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        callee = compiled(*signature.args)
        context.add_linking_libs([callee.library])
        return context.call_internal(builder, callee.fndesc, signature, values)

    templates.infer_global(function, types.Function(Typing))
    return function


def kernel(function: Callable[..., Any]) -> Any:
    """Compile a function that Python calls. It releases the GIL."""
    # Numba watches the kernel's own file only. The digest covers its inner functions' files too.
    function.__qualname__ += "_" + _digest(Path(function.__code__.co_filename).parent)
    compiled = numba.njit(
        function, nogil=True, error_model="numpy", no_cfunc_wrapper=True, _nrt=False
    )
    with suppress(RuntimeError):  # nowhere to write a cache
        compiled._cache = _QuickCache(function)
    _announce_compiling(compiled)
    return compiled


class _QuickCache(caching.FunctionCache):
    """Loads a kernel without first importing all that Numba needs to compile one: a second less."""

    def load_overload(self, signature: Any, target: Any) -> Any:
        with self._guard_against_spurious_io_errors():
            return self._load_overload(signature, target)


@cache
def _digest(folder: Path) -> str:
    sources = b"".join(path.read_bytes() for path in sorted(folder.glob("*.py")))
    return hashlib.sha256(sources).hexdigest()[:8]


def _announce_compiling(dispatcher: Any) -> None:
    compile_afresh = dispatcher._compiler.compile  # reached only when the cache has no entry

    purpose = dispatcher.py_func.__module__.rpartition(".")[2].replace("_", " ")

    def announce(*arguments: Any) -> Any:
        _log.warning("torchswarm is compiling its %s kernel; later runs load it from disk", purpose)
        with collector_paused():
            return compile_afresh(*arguments)

    dispatcher._compiler.compile = announce
