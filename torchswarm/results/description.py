"""Settings as plain JSON, so that a resumed run can tell what has changed without a pickle."""

import dis
import hashlib
import inspect
import json
import re
from collections.abc import Collection, Iterator, Mapping
from contextlib import suppress
from dataclasses import fields, is_dataclass
from functools import partial
from types import CodeType, FunctionType, MethodType
from typing import Any, Self

import numpy as np
import pandas as pd
import torch

from torchswarm.by_asset import ByAsset
from torchswarm.problem.objectives import NAMED
from torchswarm.problem.objectives.base import Objective
from torchswarm.results.labels import encode_label
from torchswarm.solvers.base import Solver
from torchswarm.text import changed_fields, is_same


class Described(dict[str, Any]):
    """Settings by name, which also knows those that are `at_default`.

    A run that was stored before a setting existed does not name it, and ran as its default does.
    """

    at_default: Collection[str] = ()

    @classmethod
    def of(cls, settings: Mapping[str, Any], at_default: Collection[str]) -> Self:
        described = cls(settings)
        described.at_default = at_default
        return described


def describe(value: Any, within: tuple[int, ...] = ()) -> Any:
    """JSON that is equal for equal settings, in any process. `within` guards against cycles."""
    if value is None or isinstance(value, str | int | float | np.generic):
        return encode_label(value)
    if isinstance(value, ByAsset):
        return {"type": "ByAsset", "sha256": value.digest}
    if id(value) in within:
        return "..."
    inner = partial(describe, within=(*within, id(value)))
    if isinstance(value, Mapping | pd.Series | pd.DataFrame):
        return {_key(key): inner(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [inner(item) for item in value]
    if isinstance(value, set | frozenset):
        return sorted(map(inner, value), key=json.dumps)
    if isinstance(value, np.ndarray | torch.Tensor | pd.Index):
        return {"array": list(value.shape), "sha256": digest(inner(value.tolist()))}
    if isinstance(value, FunctionType):
        return {"function": value.__qualname__, "sha256": digest(inner(_workings(value)))}
    if isinstance(value, CodeType):
        return [value.co_code.hex(), inner(value.co_consts), list(value.co_names)]
    if isinstance(value, MethodType):
        return inner({"method": value.__func__, "of": value.__self__})
    if isinstance(value, partial):
        return inner({"partial": value.func, "args": value.args, "keywords": value.keywords})
    if inspect.ismodule(value) or inspect.isclass(value) or inspect.isbuiltin(value):
        return value.__name__
    return Described.of({"type": type(value).__name__} | inner(_state(value)), at_default(value))


def differences(stored: Any, given: Any, path: str = "") -> Iterator[str]:
    """Say where two descriptions differ."""
    if isinstance(stored, dict) and isinstance(given, dict):
        for key in stored | given:
            if key in stored or key not in getattr(given, "at_default", ()):
                yield from differences(stored.get(key), given.get(key), f"{path}.{key}".lstrip("."))
    elif stored != given:
        was, now = (json.dumps(value, ensure_ascii=False) for value in (stored, given))
        if "sha256" in path or max(len(was), len(now)) > 120:
            yield f"{path.replace('.sha256', '')} has changed"
        else:
            yield f"{path} was {was} and is now {now}"


def at_default(value: Any) -> set[str]:
    """The fields of a dataclass, or parameters of an estimator, that are at their defaults."""
    if is_dataclass(value):
        return {field.name for field in fields(value)} - set(changed_fields(value))
    if not hasattr(value, "get_params"):
        return set()
    given = value.get_params(deep=False)
    parameters = inspect.signature(type(value)).parameters.items()
    return {name for name, each in parameters if is_same(given.get(name), each.default)}


def maximises(objective: Any) -> bool:
    """Whether more is better, for the description of an objective."""
    if isinstance(objective, str):
        return objective not in NAMED or NAMED[objective].maximises
    return objective.get("maximises", True)


def is_boxed(strategy: Mapping[str, Any]) -> bool:
    """Whether the paper's search box applies, for the description of a strategy."""
    return not strategy["constraints"] and not strategy["solver"].get("is_rule")


def _state(value: Any) -> dict[str, Any]:
    if is_dataclass(value):
        state = {field.name: getattr(value, field.name) for field in fields(value)}
    elif hasattr(value, "get_params"):
        state = value.get_params(deep=False)
    elif hasattr(value, "__dict__") and (
        callable(value) or type(value).__repr__ is object.__repr__
    ):
        state = dict(vars(value))
    else:
        state = {"text": re.sub(r" at 0x\w+", "", repr(value))}
    if isinstance(value, Objective) and not value.maximises:
        state["maximises"] = False
    if isinstance(value, Solver) and not value.optimises:
        state["is_rule"] = True
    if callable(value):
        state["code"] = getattr(type(value), "forward", type(value).__call__)
    return state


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


def _key(key: Any) -> str:
    return key if isinstance(key, str) else json.dumps(encode_label(key))


def digest(description: Any) -> str:
    return hashlib.sha256(json.dumps(description, sort_keys=True).encode()).hexdigest()
