"""Settings as plain JSON, so that a resumed run can tell what has changed without a pickle."""

import datetime
import inspect
import json
import math
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import is_dataclass
from enum import Enum
from functools import cached_property, partial
from typing import Any

import numpy as np
import pandas as pd
import torch

from torchswarm.by_asset import ByAsset
from torchswarm.problem.objectives import NAMED
from torchswarm.results.description import libraries
from torchswarm.results.description.earlier import as_earlier
from torchswarm.results.description.outline import (
    CYCLE,
    Described,
    at_default,
    digest,
    is_scalar,
    outline,
    parameters,
    traits,
)
from torchswarm.results.description.reach import COMPARED_ENTRIES, Reach, reach_of
from torchswarm.results.labels import encode_label

__all__ = [
    "Described",
    "at_default",
    "describe",
    "differences",
    "digested_once",
    "doubts",
    "has_digest",
    "is_boxed",
    "is_checked",
    "maximises",
    "short_digest",
]

_MARK = "v2-"  # begins the digest of a reach, which versions up to 0.2.0 did not store
_CACHED = "cached"
_LARGEST_LISTED = 10_000  # numbers in an array or a table. A larger one is quicker to digest
_digested: ContextVar[dict[int, "_Digested"] | None] = ContextVar("digested", default=None)


class _Digested(Described):
    """A function or an object that its settings do not describe in full."""

    value: Any
    reach: Reach

    @cached_property
    def earlier(self) -> Any:
        return as_earlier(self.value)

    def __reduce__(self) -> tuple[Any, ...]:
        return dict, (dict(self),)  # a result can be pickled, even if the function can't


def describe(value: Any, within: tuple[int, ...] = ()) -> Any:
    """JSON that is equal for equal settings, in any process. `within` guards against cycles."""
    if is_scalar(value):  # most of a grid's settings are, and the checks below cost six times more
        return encode_label(value)
    if id(value) in within:
        return CYCLE
    inner = partial(describe, within=(*within, id(value)))
    if _is_outlined_in_full(value):
        return outline(value, inner)
    known = _digested.get()
    if known is not None and id(value) in known:
        return known[id(value)]
    reach = reach_of(value)
    settings = _shown(value)
    shown = {name: inner(each) for name, each in settings.items() if name not in reach.scratch}
    shown["sha256"] = _MARK + reach.digest
    if reach.cached:
        shown[_CACHED] = reach.cached
    described = _Digested.of(_heading(value) | shown, at_default(value) if settings else ())
    described.value = value
    described.reach = reach
    if known is not None:
        known[id(value)] = described
    return described


@contextmanager
def digested_once() -> Iterator[None]:
    """Inside, no user's code runs, so a function that many settings share is digested once."""
    token = _digested.set({})
    try:
        yield
    finally:
        _digested.reset(token)


def differences(stored: Any, given: Any, path: str = "") -> Iterator[str]:
    """Say where two descriptions differ."""
    if isinstance(given, _Digested) and not _is_marked(stored):
        given = given.earlier
    if isinstance(stored, dict) and isinstance(given, dict):
        is_digested = _is_marked(stored) and _is_marked(given)
        passed_over = {key for key in getattr(given, "at_default", ()) if key not in stored}
        passed_over |= {"sha256", _CACHED} if is_digested else set()
        found = [
            change
            for key in stored | given
            if key not in passed_over
            for change in differences(stored.get(key), given.get(key), f"{path}.{key}".lstrip("."))
        ]
        yield from found
        if is_digested and not found and not _reaches_the_same(stored, given):
            yield f"{path} has changed"
    elif type(stored) is type(given) is list and len(stored) == len(given) and has_digest(given):
        for at, pair in enumerate(zip(stored, given, strict=True)):
            yield from differences(*pair, f"{path}.{at}")
    elif stored != given:
        was, now = (json.dumps(value, ensure_ascii=False) for value in (stored, given))
        if "sha256" in path or max(len(was), len(now)) > 120:
            yield f"{path.replace('.sha256', '')} has changed"
        else:
            yield f"{path} was {was} and is now {now}"


def doubts(stored: Any, given: Any, name: str = "") -> Iterator[tuple[str, str]]:
    """For descriptions with no differences, each setting that may yet have changed, and why."""
    if isinstance(given, _Digested):
        yield from ((name, reason) for reason in given.reach.unchecked)
        if not _is_marked(stored):
            if not given.reach.is_simple:
                yield name, "reaches more than the version that began the run recorded"
        elif stored.get(_CACHED, {}).keys() - given.reach.cached.keys():
            yield name, "has a cache that held other entries when the run began"
        elif _has_uncompared_entries(stored.get(_CACHED, {}), given.reach.cached):
            yield name, "has a cache with entries that the run did not record"
    elif isinstance(stored, dict) and isinstance(given, dict):
        for key, each in given.items():
            yield from doubts(stored.get(key), each, name or key)
    elif isinstance(stored, list) and isinstance(given, list):
        for pair in zip(stored, given, strict=False):
            yield from doubts(*pair, name)


def has_digest(description: Any) -> bool:
    """Whether it holds a function or an object that is known by what it reaches."""
    if isinstance(description, dict):
        return _is_marked(description) or has_digest(list(description.values()))
    return isinstance(description, list) and any(map(has_digest, description))


def is_checked(description: Any) -> bool:
    """Whether no other value can have this description."""
    return not any(doubts(description, description))


def short_digest(description: Any) -> str:
    """For a label. It does not change as a cache fills."""
    return digest(_without_caches(description))[:6]


def maximises(objective: Any) -> bool:
    """Whether more is better, for the description of an objective."""
    if isinstance(objective, str):
        return objective not in NAMED or NAMED[objective].maximises
    return objective.get("maximises", True)


def is_boxed(strategy: Mapping[str, Any]) -> bool:
    """Whether the paper's search box applies, for the description of a strategy."""
    return not strategy["constraints"] and not strategy["solver"].get("is_rule")


def _is_marked(description: Any) -> bool:
    return isinstance(description, dict) and str(description.get("sha256")).startswith(_MARK)


def _reaches_the_same(stored: dict[str, Any], given: dict[str, Any]) -> bool:
    """Caches may have other keys, but not other values for the same key."""
    was, now = (each.get(_CACHED, {}) for each in (stored, given))
    return stored["sha256"] == given["sha256"] and all(now.get(k, v) == v for k, v in was.items())


def _has_uncompared_entries(stored: dict[str, str], given: dict[str, str]) -> bool:
    """Its own calls may have made them, or the user may have. A fitted model's digest is empty."""
    return len(stored) >= COMPARED_ENTRIES or any(
        given[key] for key in given.keys() - stored.keys()
    )


def _without_caches(description: Any) -> Any:
    if isinstance(description, list):
        return list(map(_without_caches, description))
    if not isinstance(description, dict):
        return description
    left_out = _CACHED if _is_marked(description) else None
    return {key: _without_caches(each) for key, each in description.items() if key != left_out}


def _is_outlined_in_full(value: Any) -> bool:
    """Whether `outline` shows all that matters of it, given the same of its parts."""
    if type(value) in (dict, list, tuple, set, frozenset):
        return True
    if isinstance(value, pd.Series | pd.DataFrame):
        return value.size <= _LARGEST_LISTED and all(axis.is_unique for axis in value.axes)
    if isinstance(value, np.ndarray | torch.Tensor | pd.Index):
        return math.prod(value.shape) <= _LARGEST_LISTED
    if isinstance(value, type):
        return not libraries.is_own(value)
    if callable(value):
        return False
    own = [kind for kind in type(value).__mro__ if libraries.is_own(kind)]
    if (settings := parameters(value)) is None:
        plain = ByAsset | Mapping | tuple | Enum | datetime.date | datetime.timedelta
        return not own and isinstance(value, plain)
    if not (is_dataclass(value) or _is_cloned(value)):
        return False
    added = {name for kind in own for name in libraries.members(kind) if not name.startswith("__")}
    return not own or added.union(getattr(value, "__dict__", ())) <= settings.keys()


def _is_cloned(estimator: Any) -> bool:
    """Whether each window's copy of it has only its parameters, unlike a `FrozenEstimator`'s."""
    method = getattr(type(estimator), "__sklearn_clone__", None)
    return method is None or method.__qualname__.startswith("BaseEstimator.")


def _heading(value: Any) -> dict[str, Any]:
    function = value.func if isinstance(value, partial) else value
    if inspect.isroutine(function) or inspect.isclass(function):
        return {"function": getattr(function, "__qualname__", type(function).__name__)}
    return {"type": type(value).__name__} | traits(value)


def _shown(value: Any) -> dict[str, Any]:
    """The settings of an object that a report shows, and that an error can name."""
    if "function" in _heading(value):
        return {}
    if (settings := parameters(value)) is not None:
        return {name: each for name, each in settings.items() if _is_setting(each)}
    attributes = getattr(value, "__dict__", {}) if libraries.is_own(type(value)) else {}
    attributes = libraries.essential(attributes, type(value))
    return {name: each for name, each in attributes.items() if is_scalar(each) and name[0] != "_"}


def _is_setting(value: Any) -> bool:
    """Other objects may hold what calls change, which only the digest knows how to leave out."""
    if isinstance(value, dict | list | tuple):
        return all(map(_is_setting, value.values() if isinstance(value, dict) else value))
    is_ours = type(value).__module__.startswith("torchswarm.")
    return is_scalar(value) or is_ours
