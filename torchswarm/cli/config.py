"""The TOML file. Its keys are the flags' names, and its paths start from its own folder."""

import difflib
import os
import tomllib
from collections.abc import Mapping
from contextlib import suppress
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from torchswarm.cli import options
from torchswarm.cli.messages import Written, speak_of
from torchswarm.cli.options import Option
from torchswarm.errors import InputError

Values = dict[str, Any]
_FILES = {"files": Option(Path, "", many=True)}
_TABLES = {"market": options.MARKET | _FILES, "strategy": options.FOR_STRATEGY}
_KINDS = {int: "a whole number", float: "a number", bool: "true or false", str: "text in quotes"}
# Python's arguments that have another name here, always or if their value is of some type.
_RENAMED: dict[str, tuple[str, Any]] = {
    "groups": ("group", object),
    "exposures": ("exposure", object),
    "benchmarks": ("benchmark", object),
    "split": ("holdout", object),
    "mean": ("forecasts", dict | float | int),
    "clustering": ("sectors", dict),
    "covariance": ("covariance_file", dict),
    "min_held": ("min_held_file", dict),
    "resample": ("resample_block", int),
}


class Axis(list[Any]):
    """The values of an option that a grid varies."""


@dataclass(frozen=True)
class Settings:
    """A flag overrides a market's or a strategy's table, which overrides the top of the file."""

    flags: Values
    top: Values = field(default_factory=dict)
    market: dict[str, Values] = field(default_factory=dict)
    strategy: dict[str, Values] = field(default_factory=dict)

    @property
    def shared(self) -> Values:
        return self.top | self.flags


def read_settings(command: str, flags: Values) -> Settings:
    """From here on, messages name each option as the user wrote it."""
    written: dict[str, Written] = {}
    settings = _from_file(command, flags, written) if "config" in flags else Settings(flags)
    speak_of(written | {key: Written(options.flag(key), given) for key, given in flags.items()})
    return settings


def _from_file(command: str, flags: Values, written: dict[str, Written]) -> Settings:
    path = Path(os.path.expanduser(flags["config"]))
    try:
        content = tomllib.loads(path.read_text("utf-8-sig"))
    except OSError as error:
        raise InputError(f"{path} cannot be read ({error.strerror}); check --config") from None
    except ValueError as error:
        raise InputError(f"{path} is not TOML in UTF-8: {error}") from None
    tables = {}
    for kind, known in _TABLES.items():
        named = content.pop(kind, {})
        if not isinstance(named, dict) or not all(isinstance(t, dict) for t in named.values()):
            raise InputError(f"{path}: give each {kind} a table of its own, as [{kind}.NAME]")
        tables[kind] = {
            name: _checked(table, known, path, f"[{kind}.{name}]", command == "sweep", written)
            for name, table in named.items()
        }
    known = options.known(command) | _FILES
    del known["config"]
    return Settings(
        flags, _checked(content, known, path, command, command == "sweep", written), **tables
    )


def pick(values: Values, *keys: str) -> Values:
    return {key: values[key] for key in keys if key in values}


def as_number(text: Any) -> float | None:
    """A number, or text such as "0.03" or "3%". None for anything else."""
    if isinstance(text, bool) or not isinstance(text, int | float | str):
        return None
    try:
        return float(text[:-1]) / 100 if isinstance(text, str) and text[-1:] == "%" else float(text)
    except ValueError:
        return None


def by_label(key: str, items: list[Any]) -> dict[str | None, float]:
    """From items that are X, "LABEL=X" or a table. A bare number and "*" go under None."""
    pairs: list[tuple[str, Any]] = []
    for item in items:
        if isinstance(item, Mapping):
            pairs += flattened(item)
        else:
            label, _, value = item.rpartition("=") if isinstance(item, str) else ("", "", item)
            pairs.append((label, value))
    found: dict[str | None, float] = {}
    for label, value in pairs:
        if (number := as_number(value)) is None:
            raise InputError(f"{options.flag(key)} has {value!r}; give a number, or LABEL=NUMBER")
        if (place := None if label in ("", "*") else label) in found:
            raise InputError(f"{options.flag(key)} sets {label or 'every one'} twice; keep one")
        found[place] = number
    return found


def flattened(table: Mapping[str, Any], prefix: str = "") -> list[tuple[str, Any]]:
    """TOML reads an unquoted ticker such as ABI.BR as a table within a table."""
    pairs = []
    for key, value in table.items():
        nested = isinstance(value, Mapping)
        pairs += flattened(value, f"{prefix}{key}.") if nested else [(prefix + key, value)]
    return pairs


def _checked(
    table: Values,
    known: dict[str, Option],
    path: Path,
    place: str,
    with_axes: bool,
    spellings: dict[str, Written],
) -> Values:
    """The table's values by option. How each was written is added to `spellings`."""
    values = {}
    for written, value in table.items():
        key = written.replace("-", "_")
        first = value[0] if isinstance(value, list) and value else value
        if key in _RENAMED and isinstance(first, _RENAMED[key][1]) and not isinstance(first, bool):
            key = _RENAMED[key][0]
        if key not in known:
            raise InputError(f"{path}: {place} has no key {written!r}; {_hint(key, value, known)}")
        if key in values:
            raise InputError(f"{path}: {place} sets {key} twice; keep one")
        option = known[key]
        is_list = isinstance(value, list)
        is_axis = with_axes and is_list and key in options.AXES and not option.many
        if key == "inertia":  # one value is a pair
            is_axis = is_axis and all(isinstance(item, list | str) for item in value)
        items = value if is_axis or (option.many and is_list) else [value]
        if not items:
            raise InputError(f"{path}: {written} is an empty list; fill it or remove it")
        checked = [_typed(key, item, option, path) for item in items]
        values[key] = Axis(checked) if is_axis else checked if option.many else checked[0]
        # Tables may name different files under one key.
        spellings[key] = Written(written, None if key in spellings else values[key], path)
    return values


def _typed(key: str, value: Any, option: Option, path: Path) -> Any:
    if key == "exposure" and isinstance(value, str) and "=" in value:  # its file is beside this one
        name, _, rest = value.partition("=")
        return f"{name}={path.parent / os.path.expanduser(rest)}"
    if key == "exposure" and isinstance(value, dict):
        return {name: _with_path(each, path.parent) for name, each in value.items()}
    if key in ("level", "confidence") and isinstance(value, str):  # as "99%"
        value = value if as_number(value) is None else as_number(value)
    if key in ("confidence", *options.COST_FILES) and isinstance(value, dict):
        return value
    if option.kind is Path:
        is_number = as_number(value) is not None and (
            key == "risk_free" or not isinstance(value, str)
        )
        is_inline = (
            isinstance(value, list) if key == "universe" else is_number or isinstance(value, dict)
        )
        if (key in options.FILES and is_inline) or (key == "risk_free" and is_number):
            return value
        if isinstance(value, str) and (value or key not in options.FILES):
            return path.parent / os.path.expanduser(value)
    elif option.kind in (object, type(value)) or (option.kind is float and type(value) is int):
        return value
    raise InputError(
        f"{path}: {key} is {value!r}; give {_KINDS.get(option.kind, 'a path in quotes')}"
    )


def _with_path(exposure: Any, folder: Path) -> Any:
    """Its loadings, which come first in a list, and its ends may be files beside this one."""
    places: Any = range(3) if isinstance(exposure, list) else ("loadings", "floor", "cap")
    for at, place in enumerate(places):
        with suppress(LookupError, TypeError):
            if isinstance(name := exposure[place], str):
                file = folder / os.path.expanduser(name)
                exposure[place] = file if not at or file.is_file() else name
    return exposure


def _hint(key: str, value: Any, known: dict[str, Option]) -> str:
    owners = [command for command in ("sweep", "optimize") if key in options.known(command)]
    if owners and key != "config":
        return f"it belongs at the top of a file for {' or '.join(owners)}"
    if close := difflib.get_close_matches(key, [*known, *_TABLES], 1, 0.65):
        return f"did you mean {close[0]!r}?"
    if isinstance(value, dict):
        return "move that table's keys to the top of the file"
    return "keys are named like the flags in --help"
