"""Functions as versions 0.1.0 and 0.2.0 described them, so that their stored runs resume."""

import dis
from collections.abc import Iterator
from contextlib import suppress
from functools import partial
from types import CodeType, FunctionType, MethodType
from typing import Any

from torchswarm.results.description.outline import CYCLE, digest, outline


def as_earlier(value: Any, within: tuple[int, ...] = ()) -> Any:
    """The description that those versions stored. `within` guards against cycles."""
    if id(value) in within:
        return CYCLE
    inner = partial(as_earlier, within=(*within, id(value)))
    if isinstance(value, FunctionType):
        return {"function": value.__qualname__, "sha256": digest(inner(_workings(value)))}
    if isinstance(value, CodeType):
        return [value.co_code.hex(), inner(value.co_consts), list(value.co_names)]
    if isinstance(value, MethodType):
        return inner({"method": value.__func__, "of": value.__self__})
    if isinstance(value, partial):
        return inner({"partial": value.func, "args": value.args, "keywords": value.keywords})
    return outline(value, inner)


def _workings(function: FunctionType) -> list[Any]:
    """A function's code, and the values and neighbouring functions that it reads."""
    read = {}
    for name in _names(function.__code__):
        value: Any = function.__globals__.get(name)
        imported = isinstance(value, FunctionType) and value.__module__ != function.__module__
        read[name] = value.__qualname__ if imported else value
    for name, cell in zip(function.__code__.co_freevars, function.__closure__ or (), strict=True):
        with suppress(ValueError):  # not assigned yet
            read[name] = cell.cell_contents
    return [function.__code__, function.__defaults__, function.__kwdefaults__, read]


def _names(code: CodeType) -> Iterator[str]:
    """The globals that `code` loads, also from within its comprehensions and lambdas."""
    for instruction in dis.get_instructions(code):
        if instruction.opname == "LOAD_GLOBAL":
            yield instruction.argval
    for constant in code.co_consts:
        if isinstance(constant, CodeType):
            yield from _names(constant)
