"""Constraints from options. Wherever a limit has a number, it may be written as "10%"."""

from collections.abc import Mapping
from pathlib import Path
from typing import Any

import pandas as pd

from torchswarm.cli import options, risks
from torchswarm.cli.config import Values, as_number, by_label
from torchswarm.cli.files import Files
from torchswarm.errors import InputError
from torchswarm.problem.constraints import Constraints
from torchswarm.problem.limits.groups import Group

_GROUP = ("assets", "min_weight", "max_weight")
_EXPOSURE = ("loadings", "floor", "cap")


def constraints(left: Values, files: Files) -> Constraints | None:
    """Takes from `left` each option that it uses."""
    limits = {key: left.pop(key) for key in options.LIMITS if key in left}
    long_only = limits.pop("long_only", False)
    for key, text in limits.items():
        if isinstance(text, str) and as_number(text) is not None and not key.endswith("_file"):
            limits[key] = as_number(text)
    for key in options.BOUNDS:
        if file := limits.pop(f"{key}_file", None):
            if key in limits:
                raise InputError(f"{options.flag(key)} and {key}_file both set it; keep one")
            limits[key] = files.values(f"{key}_file", file, left)
        elif key in limits and options.LIMITS[key].many:
            named = by_label(key, limits[key])
            if long_only and min(named.values(), default=0) < 0:
                raise InputError(f"--long-only forbids a negative {options.flag(key)}; drop one")
            rest = named.pop(None, None)
            everyone = {} if rest is None else dict.fromkeys(files.assets, rest)
            limits[key] = everyone | named if named else rest
    if "max_cluster_weight" in limits:
        limits["max_cluster_weight"] = _cluster_caps(limits["max_cluster_weight"])
    if "group" in limits:
        limits["groups"] = _groups(limits.pop("group"))
    if "max_risk" in limits:
        limits["max_risk"] = risks.caps(limits["max_risk"])
    if (rule := limits.get("max_concentration")) is not None:
        ends = rule if isinstance(rule, list) else str(rule).split(":")
        if len(ends) != 2 or None in (numbers := tuple(map(as_number, ends))):
            raise InputError(f"--max-concentration is {rule!r}; write THRESHOLD:CAP, as in 5%:40%")
        limits["max_concentration"] = numbers
    if "net" in limits:
        limits["net"] = _net(limits["net"])
    if "exposure" in limits:
        limits["exposures"] = _exposures(limits.pop("exposure"), left, files)
    return Constraints(**limits) if limits or long_only else None


def _cluster_caps(items: list[Any]) -> float | dict[int | str, float]:
    caps = by_label("max_cluster_weight", items)
    if list(caps) == [None]:
        return caps[None]
    if None in caps:
        raise InputError(
            "--max-cluster-weight takes one cap for all, or NUMBER=CAP or SECTOR=CAP for each"
        )
    return {int(key) if str(key).isdecimal() else str(key): cap for key, cap in caps.items()}  # type: ignore[arg-type]


def _net(given: Any) -> Any:
    if given is None:  # "none" in a list
        return 1.0
    if isinstance(given, str):
        return _ends("net", given, given.split(":"), "X or FLOOR:CAP")
    if isinstance(given, list | dict):
        return _ends("net", given, _parts("net", given, _EXPOSURE[1:]), "[FLOOR, CAP]")
    return given


def _groups(items: list[Any]) -> dict[str, Group]:
    groups: dict[str, Group] = {}
    for at, item in enumerate(items):
        if isinstance(item, str):
            item = _written_group(item)
        elif not isinstance(item, Mapping) or isinstance(item.get("assets"), list):
            item = {str(at): item}  # in a list, as in Python, groups are numbered
        for name, given in item.items():
            if name in groups:
                raise InputError(f"--group names two groups {name!r}; rename one")
            assets, *ends = _parts("group", given, _GROUP, name)
            if not isinstance(assets, list):
                raise InputError(f"--group {name!r} needs assets, as a list of labels")
            floor, cap = _ends("group", given, ends, "each end as a number")
            try:
                groups[name] = Group(list(map(str, assets)), floor, cap)
            except InputError as error:
                raise InputError(f"--group {name!r}: {error}") from None
    return groups


def _written_group(text: str) -> dict[str, list[Any]]:
    name, _, rest = text.partition("=")
    members, *ends = rest.rsplit(":", 2)
    if not name or len(ends) < 2 or any(end and as_number(end) is None for end in ends):
        raise InputError(
            f"--group is {text!r}; write NAME=ASSET,ASSET:FLOOR:CAP, leaving out either number, "
            "as in banks=BNP,GLE::0.2"
        )
    return {name: [[asset.strip() for asset in members.split(",")], *ends]}


def _exposures(items: list[Any], left: Values, files: Files) -> dict[str, Any]:
    exposures = {}
    own = dict(left)
    for item in items:
        if not isinstance(item, Mapping):
            name, _, rest = str(item).partition("=")
            file, *ends = rest.rsplit(":", 2)
            form = "NAME=FILE:FLOOR:CAP"
            item = {name: [file, *_dated_ends(item, ends if name else [], form, files)]}
        for name, given in item.items():
            if name in exposures:
                raise InputError(f"--exposure names two exposures {name!r}; rename one")
            loadings, *ends = _parts("exposure", given, _EXPOSURE, name)
            left |= {key: value for key, value in own.items() if key.startswith("exposure_")}
            table = files.values("exposure", loadings, left, heading=name)
            exposures[name] = table, *_dated_ends(given, ends, "each end as a number", files)
    return exposures


def _dated_ends(given: Any, ends: list[Any], form: str, files: Files) -> list[Any]:
    """An exposure's. Either may also be a file, or a TOML table, of numbers by date."""
    dated = {}
    for at, end in enumerate(ends):
        if isinstance(end, dict):
            dated[at] = {day: as_number(each) for day, each in end.items()}
        elif isinstance(end, pd.Series | pd.DataFrame):
            dated[at] = end
        elif isinstance(end, str | Path) and as_number(end) is None and Path(end).is_file():
            dated[at] = files.values("exposure_end", end, {})
    plain = _ends("exposure", given, ["" if at in dated else x for at, x in enumerate(ends)], form)
    return [dated.get(at, end) for at, end in enumerate(plain)]


def _parts(key: str, given: Any, fields: tuple[str, ...], name: str = "") -> list[Any]:
    """From a list of the `fields` in order, or from a table that has some of them."""
    if isinstance(given, Mapping) and set(given) <= set(fields):
        return [given.get(field) for field in fields]
    if isinstance(given, list) and len(given) == len(fields):
        return given
    subject = options.flag(key) + (f" {name!r}" if name else "")
    raise InputError(
        f"{subject} is {given!r}; give a table with the keys {', '.join(fields)}, or a list of "
        "their values"
    )


def _ends(key: str, given: Any, ends: list[Any], form: str) -> tuple[float | None, ...]:
    """TOML has no None, so an open end is "" or "none"."""
    ends = [None if str(end).lower() in ("", "none") else end for end in ends]
    if len(ends) != 2 or any(end is not None and as_number(end) is None for end in ends):
        raise InputError(f"{options.flag(key)} is {given!r}; write {form}, leaving out either end")
    return tuple(map(as_number, ends))
