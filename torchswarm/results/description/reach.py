"""A digest of all that a user's function or object can reach, which is equal in any process."""

import builtins
import hashlib
import inspect
import os
from collections import deque
from collections.abc import Iterator, Mapping
from contextlib import suppress
from enum import Enum
from functools import cached_property, partial
from itertools import islice
from types import CodeType, FunctionType, MethodType, ModuleType
from typing import Any, NamedTuple

import numpy as np
import torch

from torchswarm.results.description import contents, libraries
from torchswarm.results.description.bytecode import Usage, Use, combined, usage_of
from torchswarm.results.description.outside import file_digests, outside_reads

_ATOMS = frozenset((type(None), bool, int, float, complex, str, bytes, range, type(...)))
_ACCUMULATORS = (int, float, list, dict, set, deque, np.ndarray)
_ANY_ATTRIBUTE = {"builtins.getattr", "builtins.vars", "__dict__", "attrgetter", "asdict"}
COMPARED_ENTRIES = 32  # of a cache. Those that the user put there come first


class Reach(NamedTuple):
    """What decides the results of a function or an object.

    Attributes:
        digest: of its code, and of every value that the code can read.
        cached: short digests, by key, of what its own calls may have filled in.
        unchecked: for each thing that the digest can't vouch for, what the code does.
        scratch: the attributes that are left out of the digest, as its calls change them.
        is_simple: whether it reaches only numbers, arrays and functions of its own module.
    """

    digest: str
    cached: dict[str, str]
    unchecked: list[str]
    scratch: frozenset[str]
    is_simple: bool


def reach_of(value: Any) -> Reach:
    """Which attributes matter depends on the code that is reached, so walks find both in turn."""
    walk = _Walk(set(), set(), {})
    while True:
        digest = walk.digest(value)
        if not walk.has_attributes or walk.knew_all:
            break
        walk = walk.next()
    names = walk.names | set(combined(usage_of(code).attributes for code in walk.codes))
    files = file_digests(names, walk.texts)
    return Reach(
        _hashed(f"{digest}{files}"),
        walk.cached,
        sorted({*walk.unchecked, *outside_reads(names)}),
        frozenset(walk.scratch),
        walk.is_simple,
    )


def _hashed(text: str) -> str:
    return hashlib.sha256(text.encode(errors="backslashreplace")).hexdigest()


class _Walk:
    """One pass over a value, given the `codes` and library `names` that earlier ones have met."""

    def __init__(self, codes: set[CodeType], names: set[str], arrays: dict[int, Any]) -> None:
        self.codes = set(codes)
        self.names = set(names)
        self.texts: set[str] = set()
        self.cached: dict[str, str] = {}
        self.unchecked: set[str] = set()
        self.scratch: set[str] = set()
        self.is_simple = True
        self.has_attributes = False
        self._known = len(codes), len(names)
        usages = [usage_of(code) for code in codes]
        self._constants = frozenset[str]().union(*(each.texts for each in usages))
        self._uses = combined(each.attributes for each in usages)
        self._uses |= dict.fromkeys(self._constants, Use.READ)  # as in `getattr(config, "rows")`
        if "eval" in self._uses:  # it sets the mode of a PyTorch module for itself
            self._uses.setdefault("training", Use.WRITE)
        self._reads_any = not _ANY_ATTRIBUTE.isdisjoint({*names, *self._uses})
        # Each digest by id is kept with its value, so that no other value takes that id.
        self._arrays = arrays
        self._seen: dict[int, tuple[Any, str]] = {}
        self._home: str | None = None

    @property
    def knew_all(self) -> bool:
        return self._known == (len(self.codes), len(self.names))

    def next(self) -> "_Walk":
        return _Walk(self.codes, self.names, self._arrays)

    def digest(self, value: Any) -> str:
        if type(value) in _ATOMS:
            if isinstance(value, str):
                self.texts.add(value)
            return repr(value)
        if contents.is_plain_array(value):
            if id(value) not in self._arrays:
                self._arrays[id(value)] = value, contents.array_digest(np.asarray(value))
            return self._arrays[id(value)][1]
        if id(value) not in self._seen:
            kind = type(value).__name__
            self._seen[id(value)] = value, f"cycle {getattr(type(value), '__qualname__', kind)}"
            try:
                text = " ".join(self._parts(value))
            except Exception:  # any object may be met, and none may stop a sweep
                self.unchecked.add(f"holds an object of type {kind}")
                text = ""
            self._seen[id(value)] = value, _hashed(f"{kind} {text}")
        return self._seen[id(value)][1]

    def _parts(self, value: Any) -> Iterator[str]:
        if type(value) in (list, tuple):
            yield from map(self.digest, value)
        elif type(value) is dict:
            yield from (self.digest(each) for item in value.items() for each in item)
        elif type(value) in (set, frozenset):
            yield from sorted(map(self.digest, value))
        elif isinstance(value, CodeType):
            yield from self._code(value)
        elif isinstance(value, ModuleType):
            yield from self._module(value)
        elif isinstance(value, type):
            yield from self._class(value)
        elif isinstance(value, FunctionType) and libraries.is_own(value):
            yield from self._function(value)
        elif callable(value) and (name := libraries.library_name(value)):
            yield self._named(name)
        elif isinstance(value, partial):
            yield self.digest([value.func, value.args, value.keywords])
        elif isinstance(value, np.generic):
            yield self.digest(np.asarray(value))
        elif (numbers := contents.numeric_contents(value)) is not None:
            self.is_simple &= isinstance(value, np.ndarray | torch.Tensor)
            # Tables and tensors give the same arrays to the next walk, which need not hash them.
            yield self.digest(
                [type(value), self._arrays.setdefault(id(value), (value, numbers))[1]]
            )
        else:
            self.is_simple = False
            yield from self._object(value)

    def _named(self, name: str) -> str:
        package, _, rest = name.partition(".")
        self.names |= {name, package}
        if package not in ("builtins", "io", "_io"):
            self.names.add(rest.rpartition(".")[2])
        return name

    def _code(self, code: CodeType) -> Iterator[str]:
        """Without its place in a file. An objective's arguments are filled by their names."""
        arguments = code.co_varnames[: code.co_argcount + code.co_kwonlyargcount]
        yield (code.co_code + code.co_exceptiontable).hex()
        yield self.digest([code.co_consts, code.co_names, code.co_argcount, arguments])

    def _function(self, function: FunctionType) -> Iterator[str]:
        code = function.__code__
        usage = usage_of(code)
        self.codes.add(code)
        self._home = self._home or function.__module__
        self.is_simple &= function.__module__ == self._home and not vars(function)
        yield self.digest(code)
        yield self.digest([function.__defaults__, function.__kwdefaults__])
        scope = _enclosed(function)
        for name, use in sorted(usage.variables.items()):
            if name in code.co_cellvars:
                continue
            places = (
                (scope,) if name in code.co_freevars else (function.__globals__, vars(builtins))
            )
            for place in islice((each for each in places if name in each), 1):
                yield from self._held(name, place[name], use, usage)
        for name in usage.imports:
            self.names.add(name.partition(".")[0])
            self.names.add(name.rpartition(".")[2])
            for module in libraries.own_modules(name, function.__globals__.get("__package__")):
                yield self.digest(module)
        yield from self._attributes(vars(function))

    def _module(self, module: ModuleType) -> Iterator[str]:
        if not libraries.is_own(module):
            self.names.add(module.__name__.partition(".")[0])
            yield module.__name__
            return
        self.is_simple = False
        self.has_attributes = True
        if not str(getattr(module, "__file__", None) or ".py").endswith((".py", ".pyc")):
            self.unchecked.add(f"calls the compiled module {module.__name__}")
        yield from self._attributes(
            {
                name: each
                for name, each in vars(module).items()
                if (name in self._uses or self._reads_any)
                and (name == "__getattr__" or not name.startswith("__"))
            }
        )

    def _class(self, kind: type) -> Iterator[str]:
        if not libraries.is_own(kind):
            yield self._named(libraries.short_name(kind.__module__, kind.__qualname__))
            return
        self.is_simple = False
        yield kind.__name__
        yield self.digest([*kind.__bases__, type(kind)])
        yield from self._attributes(libraries.members(kind))

    def _object(self, value: Any) -> Iterator[str]:
        yield self.digest(type(value))
        if (wrapped := _wrapped(value)) is not None:
            yield self.digest(wrapped)
            return
        if isinstance(value, os.PathLike):
            self.texts.add(os.fsdecode(value))
        rest, attributes = contents.object_contents(value)
        if libraries.is_own(type(value)):  # its `__getstate__` may leave out what its methods read
            attributes |= getattr(value, "__dict__", {})
        yield self.digest(rest)
        yield from self._attributes(libraries.essential(attributes, type(value)))

    def _attributes(self, attributes: Mapping[str, Any]) -> Iterator[str]:
        self.has_attributes |= bool(attributes)
        for name, value in sorted(attributes.items()):
            use = Use.READ if self._reads_any else self._uses.get(name, Use.READ)
            if use is not Use.READ:
                self.scratch.add(name)
            yield from self._held(name, value, use, None)

    def _held(self, name: str, value: Any, use: Use, usage: Usage | None) -> Iterator[str]:
        """A variable or an attribute, less what the code's own calls change in it."""
        yield name
        if use is Use.WRITE and isinstance(value, _ACCUMULATORS):
            return
        if use is Use.CACHE and isinstance(value, dict):
            constants = self._constants if usage is None else usage.texts
            # As in `options.setdefault("rows", 60)`, these are settings and not results.
            given = {k: v for k, v in value.items() if k in constants and type(v) in _ATOMS}
            yield self.digest([given, getattr(value, "default_factory", None)])
            for key, item in islice(value.items(), COMPARED_ENTRIES):
                self.cached[_apart([name, key])] = _apart(item)
        elif use is Use.REFIT and _is_fitted_afresh(value):
            self.is_simple = False
            unfitted = _unfitted(value)
            yield self.digest(unfitted)
            if (state := _apart(value)) != _apart(unfitted):  # the call of `fit` may be conditional
                self.cached[state] = ""
        else:
            yield self.digest(value)


def _apart(value: Any) -> str:
    """A short digest by a walk of its own, which adds nothing to what the function reaches."""
    return _hashed(_Walk(set(), set(), {}).digest(value))[:12]


def _is_fitted_afresh(model: Any) -> bool:
    if not hasattr(model, "get_params") or libraries.is_own(type(model)):
        return False
    return not any(on for name, on in model.get_params().items() if name.endswith("warm_start"))


def _unfitted(model: Any) -> Any:
    from sklearn.base import clone

    return clone(model, safe=False)


def _enclosed(function: FunctionType) -> dict[str, Any]:
    values = {}
    for name, cell in zip(function.__code__.co_freevars, function.__closure__ or (), strict=True):
        with suppress(ValueError):  # not assigned yet
            values[name] = cell.cell_contents
    return values


def _is_argument(value: Any) -> bool:
    """Whether it is what a user might pass to a decorator."""
    if isinstance(value, FunctionType):
        return libraries.is_own(value)
    return type(value) in _ATOMS or isinstance(value, np.ndarray)


def _wrapped(value: Any) -> list[Any] | None:
    """What a method, a descriptor or a library's decorator stands for."""
    if isinstance(value, Enum):
        return [value.name, value.value]
    if isinstance(value, MethodType):
        return [value.__func__, value.__self__]
    if isinstance(value, property):
        return [value.fget, value.fset]
    if isinstance(value, cached_property):
        return [value.func]
    if isinstance(value, staticmethod | classmethod):
        return [value.__func__]
    if inspect.isbuiltin(value):
        return [value.__name__, value.__self__]
    if libraries.is_own(type(value)):
        return None
    if isinstance(value, torch.nn.Module):  # `torch.compile` keeps the original under this name
        return [value._orig_mod] if hasattr(value, "_orig_mod") else None
    if isinstance(value, np.vectorize):
        return [value.pyfunc, value.otypes, value.signature]
    original = inspect.getattr_static(value, "__wrapped__", None)
    if not isinstance(value, FunctionType):
        return None if original is None else [value.__wrapped__]
    held = [*_enclosed(value).values(), *(value.__defaults__ or ())]
    if original is not None:  # the rest is the decorator's own state, such as compiled graphs
        held = list(filter(_is_argument, held))
        held += [original, *getattr(value, "registry", {}).items()]
    return [value.__code__.co_qualname, held]
