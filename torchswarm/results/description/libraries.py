"""Tells installed libraries, which are known by name, from the user's own code."""

import importlib
import importlib.util
import re
import sys
import sysconfig
from dataclasses import fields, is_dataclass
from functools import cache, cached_property
from pathlib import Path
from types import FunctionType, ModuleType
from typing import Any

from torchswarm.text import default_of, is_same

_INSTALLED = {"site-packages", "dist-packages"}
_STANDARD = Path(sysconfig.get_path("stdlib"))
# A library's caches, and the timings that scikit-learn's searches keep.
_INCIDENTAL = re.compile(r"_.*cache.*|cv_results_|refit_time_")
_HEAP_TYPE = 1 << 9  # the flag of a class that is not compiled into Python
# What libraries add to the classes that derive from theirs.
_BOOKKEEPING = ("_abc_", "_is_protocol", "_sklearn_", "_member_", "_value2member_", "_hashable_")


def is_library(module: str | None) -> bool:
    """Whether a module of that name is, or would be, imported from an installed package."""
    top = (module or "__main__").partition(".")[0]
    if top in ("torchswarm", *sys.builtin_module_names):
        return True
    if top in ("__main__", "__mp_main__", ""):
        return False
    if (loaded := sys.modules.get(top)) is not None:
        place = vars(loaded).get("__file__") or next(iter(vars(loaded).get("__path__", ())), None)
    elif spec := importlib.util.find_spec(top):
        place = spec.origin or next(iter(spec.submodule_search_locations or ()), None)
    else:
        place = None
    if place in (None, "frozen"):
        return top in sys.stdlib_module_names
    return _is_installed(str(place))


@cache
def _is_installed(file: str) -> bool:
    return not _INSTALLED.isdisjoint(Path(file).parts) or Path(file).is_relative_to(_STANDARD)


def is_own(code: FunctionType | type | ModuleType) -> bool:
    if isinstance(code, FunctionType):  # a decorator copies `__module__`, but not the globals
        return not is_library(code.__globals__.get("__name__"))
    if isinstance(code, ModuleType):
        return not is_library(code.__name__)
    # A class that `type` or `make_dataclass` makes may claim the module that made it.
    is_made = code.__module__ in ("abc", "builtins", "types") and bool(code.__flags__ & _HEAP_TYPE)
    return not is_library(code.__module__) or (is_made and library_name(code) is None)


def library_name(value: Any) -> str | None:
    """The name under which an installed library offers this very object, if one does."""
    module = getattr(value, "__module__", None)
    name = getattr(value, "__qualname__", None) or getattr(value, "__name__", None)
    if not (isinstance(module, str) and isinstance(name, str) and is_library(module)):
        return None
    found: Any = sys.modules.get(module)
    for part in name.split("."):
        found = getattr(found, part, None)
    return short_name(module, name) if found is value else None


def short_name(module: str | None, name: str) -> str:
    """Without the inner modules, among which a library's next version may move it."""
    return f"{(module or '').partition('.')[0]}.{name}"


def own_modules(name: str, package: str | None) -> list[ModuleType]:
    """Those of the user's that an import inside a function binds. They are loaded now."""
    try:
        name = importlib.util.resolve_name(name, package)
        if is_library(name):
            return []
        return [importlib.import_module(each) for each in (name.partition(".")[0], name)]
    except Exception:  # it is no module, or the function will meet the same error
        return []


def members(kind: type) -> dict[str, Any]:
    """The methods and attributes that a class itself defines."""
    return {
        name: member
        for name, member in vars(kind).items()
        if not name.startswith(_BOOKKEEPING)
        and type(member).__name__ not in ("RequestMethod", "member_descriptor")
        and not (name.startswith("__") and not _is_method(member))
        and name != "__repr__"
    }


def _is_method(member: Any) -> bool:
    is_alias = isinstance(member, type) or hasattr(member, "__origin__")
    return isinstance(member, classmethod) or (callable(member) and not is_alias)


def essential(attributes: dict[str, Any], kind: type) -> dict[str, Any]:
    """Less those that an object works out when they are first used.

    Our own settings count only away from their defaults, so that a later version may add some.
    """
    is_foreign = not is_own(kind)
    ours = (each for each in kind.__mro__ if each.__module__.startswith("torchswarm."))
    defaults = {f.name: default_of(f) for each in ours if is_dataclass(each) for f in fields(each)}
    return {
        name: value
        for name, value in attributes.items()
        if not isinstance(getattr(kind, name, None), cached_property)
        and not (is_foreign and _INCIDENTAL.fullmatch(name))
        and not (name in defaults and is_same(value, defaults[name]))
    }
