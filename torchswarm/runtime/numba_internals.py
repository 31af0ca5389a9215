"""Shortcuts through Numba's internals. Only `jit.py` uses them, and it can do without them.

Importing this module fails if Numba lacks a name that is needed, and `try_out` fails if one has
changed its meaning.
"""

from collections.abc import Callable
from functools import cache
from typing import Any

import numba
import numpy as np
from numba.core import caching, compiler, cpu, types
from numba.core.registry import cpu_target
from numba.core.typing import templates
from numba.extending import lower_builtin

# Kernels work in arrays that their caller allocates, so they need no reference counting.
OPTIONS = {"_nrt": False, "no_cfunc_wrapper": True}
if not all(hasattr(cpu.CPUTargetOptions, name) for name in OPTIONS):
    raise ImportError(f"the options {list(OPTIONS)} are unknown")


class _QuickCache(caching.FunctionCache):
    """Loads a kernel without first importing all that Numba needs to compile one: a second less."""

    def load_overload(self, signature: Any, target: Any) -> Any:
        try:
            return self._load_overload(signature, target)
        except Exception:  # Numba's own route then either works or raises the real fault
            return super().load_overload(signature, target)


def enable_quick_cache(dispatcher: Any) -> None:
    dispatcher.enable_caching()  # which stands if the attribute below is no longer the one read
    dispatcher._cache = _QuickCache(dispatcher.py_func)


def register_inner(function: Callable[..., Any], inline: bool, fastmath: set[str]) -> None:
    """Let kernels call `function`, which is lowered to LLVM but not optimised on its own.

    Plain Numba optimises a function and emits its code again at every level of calls above it.
    Doing that once, in the kernel, halves the time to compile.
    """

    @cache
    def compiled(*kinds: Any) -> Any:
        flags = compiler.Flags()
        flags.forceinline = inline
        flags.fastmath = fastmath
        flags.no_compile = flags.no_cpython_wrapper = flags.no_cfunc_wrapper = True
        flags.no_rewrites = types.none not in kinds  # they prune the branches on a None
        flags.error_model = "numpy"
        flags.nrt = False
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


def try_out() -> None:
    """Compile and run a tiny kernel that calls an inner function. Raises if that goes wrong."""

    def doubled(values: Any) -> Any:
        return 2 * values[0]

    register_inner(doubled, True, {"reassoc"})
    found = numba.njit(lambda values: doubled(values), **OPTIONS)(np.ones(1))
    if found != 2:
        raise RuntimeError(f"a trial kernel gave {found} for 2")
