"""Letting Ctrl-C into compiled loops.

Python runs a signal's handler only between bytecodes, so a long kernel has to call back. It does
so when the clock's second changes, since reading that takes nanoseconds and taking the GIL can
take milliseconds.
"""

import ctypes
import sys
from typing import Any

from llvmlite import binding, ir
from numba import types
from numba.core import cgutils
from numba.extending import lower_builtin, type_callable

from torchswarm.runtime import threads

# Kernels are cached on disk, so they know the clock by a name and not by its address.
_CLOCK = "torchswarm_seconds"
_time = ctypes.CDLL("msvcrt")._time64 if sys.platform == "win32" else ctypes.CDLL(None).time
binding.add_symbol(_CLOCK, ctypes.cast(_time, ctypes.c_void_p).value)


def check_interrupt(checked: int) -> int:
    """In a loop that can run long: `checked = check_interrupt(checked)`, starting from 0.

    It raises what a signal's handler raises, or `CancelledError` on a worker whose caller has
    given up. This body serves interpreted kernels, which Python interrupts by itself.
    """
    return checked


@type_callable(check_interrupt)
def _signature(context: Any) -> Any:
    return lambda checked: types.int64


@lower_builtin(check_interrupt, types.Integer)
def _compiled(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
    checked = context.cast(builder, arguments[0], signature.args[0], types.int64)
    now = _call(builder, _CLOCK, checked.type, cgutils.voidptr_t(None))
    has_started = cgutils.is_not_null(builder, checked)
    is_due = builder.and_(has_started, builder.icmp_signed("!=", now, checked))
    with builder.if_then(is_due, likely=False):
        _call_back(context, builder)
    return now


def _call_back(context: Any, builder: Any) -> None:
    """Call `threads.stop_if_cancelled`, and leave the kernel with any exception that it raises."""
    python = context.get_python_api(builder)
    gil = python.gil_ensure()
    name = context.insert_const_string(builder.module, threads.__name__)
    module = _call(builder, "PyImport_ImportModule", python.pyobj, name)
    returned = cgutils.alloca_once_value(builder, module)
    with builder.if_then(cgutils.is_not_null(builder, module)):
        builder.store(python.call_method(module, threads.stop_if_cancelled.__name__), returned)
        python.decref(module)
    result = builder.load(returned)
    python.decref(result)  # which allows NULL
    python.gil_release(gil)
    with builder.if_then(cgutils.is_null(builder, result), likely=False):
        context.call_conv.return_exc(builder)


def _call(builder: Any, name: str, result: ir.Type, argument: Any) -> Any:
    kind = ir.FunctionType(result, [argument.type])
    return builder.call(cgutils.get_or_insert_function(builder.module, kind, name), [argument])
