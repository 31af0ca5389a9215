"""Lists of values, which make a sweep a grid."""

import math
import re
from collections.abc import Iterator
from dataclasses import replace
from functools import partial
from itertools import product
from pathlib import Path
from typing import Any

from torchswarm.cli import models, options, risks
from torchswarm.cli.config import Axis, Settings, Values, as_number, pick
from torchswarm.cli.files import Files
from torchswarm.cli.messages import as_flags
from torchswarm.cli.strategies import Usage, listed, one_strategy, usual_clusterings
from torchswarm.errors import InputError
from torchswarm.results.study import COST_AXES, COSTS
from torchswarm.strategy import Strategy
from torchswarm.sweeps.grid import BASE, Cell, Grid, caps_label, check_size, check_term, labelled

_BY_LABEL = ("min_weight", "max_weight", "max_cluster_weight")
_WORDS = ("clustering", "objective")  # a list of these alone names its strategies, as a dict does
_TERMS = {key: "split" if key == "holdout" else key for key in (*options.SCHEDULE, *COST_AXES)}


def with_axes(settings: Settings) -> Settings:
    """Text such as "5%,10%" or "0-20" as an `Axis`, and a single value as its option's type."""
    tables = {name: _parsed(table) for name, table in settings.strategy.items()}
    return replace(
        settings, flags=_parsed(settings.flags), top=_parsed(settings.top), strategy=tables
    )


def has_axes(settings: Settings) -> bool:
    tables = (
        settings.top | table | settings.flags for table in [*settings.strategy.values()] or [{}]
    )
    return any(isinstance(value, Axis) for table in tables for value in table.values())


def build_grid(settings: Settings, files: Files, methods: list[str]) -> Grid:
    """Every table under every combination of its lists, and of those of the schedule and costs."""
    shared = settings.shared
    terms = {name: shared[key] for key, name in _TERMS.items() if isinstance(shared.get(key), Axis)}
    for key in terms.keys() & COSTS:
        terms[key] = Axis(models.cost(key, each, files) for each in terms[key])
    if "split" in terms:
        terms["split"] = Axis(map(str, terms["split"]))
    by_label = {
        axis: dict(zip(labelled(axis, values), map(partial(check_term, axis), values), strict=True))
        for axis, values in terms.items()
    }
    tables = {
        title: _with_word_axes(
            title, pick(settings.top | table | settings.flags, *options.FOR_STRATEGY), methods
        )
        for title, table in (settings.strategy or {"": {}}).items()
    }
    sizes = (math.prod(map(len, _axes_in(values).values())) for values in tables.values())
    check_size(sum(sizes) * math.prod(map(len, terms.values())))
    names = [
        key for key in options.FOR_STRATEGY if any(key in _axes_in(own) for own in tables.values())
    ]
    usage = Usage(settings)
    cells = []
    for title, values in tables.items():
        base = {BASE: title} if title else {}
        for point, strategy in _strategies(title, values, names, files, usage):
            for chosen in product(*by_label.values()):
                own = dict(zip(by_label, chosen, strict=True))
                terms_of = {axis: by_label[axis][label] for axis, label in own.items()}
                cells.append(Cell(base | point | own, strategy, terms_of))
    usage.refuse_unused()
    axes = {
        axis: list(dict.fromkeys(cell.point[axis] for cell in cells)) for axis in cells[0].point
    }
    bases = {
        title: {key: value for key, value in values.items() if not isinstance(value, Axis)}
        for title, values in tables.items()
    }
    return Grid(axes, cells, bases)


def _strategies(
    title: str, values: Values, names: list[str], files: Files, usage: Usage
) -> Iterator[tuple[Values, Strategy | InputError]]:
    """One table's points on the axes `names`, each with its strategy or why there is none."""
    axes = _axes_in(values)
    shown = {key: labelled(key, [_label(key, each) for each in own]) for key, own in axes.items()}
    errors = []
    for places in product(*(range(len(own)) for own in axes.values())):
        at = dict(zip(axes, places, strict=True))
        chosen = values | {key: axes[key][place] for key, place in at.items()}
        point = {
            key: shown[key][at[key]] if key in at else _label(key, chosen.get(key)) for key in names
        }
        try:
            yield point, usage.built(title, chosen, files)
        except InputError as error:
            for key, value in chosen.items():  # a value that is wrong by itself is no mere corner
                _alone(key, value, chosen, files)
            errors.append(InputError(as_flags(error)))
            yield point, errors[-1]
    if len(errors) == math.prod(map(len, axes.values())):
        raise errors[0]


def _alone(key: str, value: Any, chosen: Values, files: Files) -> None:
    context = pick(chosen, "clustering", "risk_aversion", *models.NEEDS, *options.STRATEGY_READERS)
    if key == "level":
        context["objective"] = "cvar"
    if key == "threshold":
        context["objective"] = "sortino"
    if key == "measure" or value == "ratio":
        context |= {"objective": "ratio"} | pick(chosen, "measure")
    if key == "risk":
        context |= {"objective": "utility", "risk_aversion": 1}
    if key == "target_volatility":
        context["solver"] = "risk-parity"
    if key == "lots":
        context["net"] = "0:1"
    if key == "max_gross":
        context["net"] = 0
    if key in ("max_cluster_weight", "max_noise_weight"):
        context["clustering"] = "dbscan"
    one_strategy(context | {key: value}, files)


def _with_word_axes(title: str, values: Values, methods: list[str]) -> Values:
    usual = usual_clusterings(title, values, methods)
    words = {"clustering": usual, "objective": ["sharpe"]} | pick(values, *_WORDS)
    lists = {key: listed(given) for key, given in words.items()}
    return values | {key: Axis(own) if len(own) > 1 else own[0] for key, own in lists.items()}


def _axes_in(values: Values) -> dict[str, Axis]:
    return {key: value for key, value in values.items() if isinstance(value, Axis)}


def _label(key: str, value: Any) -> Any:
    """The number of a bound that also names some files, and any other value as plain data."""
    if key == "forecasts" and value is not None:
        return Path(value[0]).stem if isinstance(value[0], str | Path) else str(value[0])
    if key == "max_risk" and value is not None:
        return caps_label(risks.caps(value))
    if key in _BY_LABEL and value is not None:
        return next((number for item in value if (number := as_number(item)) is not None), None)
    if isinstance(value, dict):
        return ",".join(f"{name}={each}" for name, each in value.items())
    return ",".join(map(str, value)) if isinstance(value, list) else value


def _parsed(values: Values) -> Values:
    return {key: _value(key, each) if key in options.AXES else each for key, each in values.items()}


def _value(key: str, given: Any) -> Any:
    if key in (*_WORDS, "inertia"):
        return given
    if key == "forecasts":
        return Axis([file] for file in given) if len(given) > 1 else given
    if key == "max_risk":
        return risks.with_axis(given)
    if key in _BY_LABEL:
        return _bounds(given)
    if isinstance(given, Axis):
        return Axis(_scalar(key, item) for item in given)
    if not isinstance(given, str):
        return given
    items: list[Any] = []
    is_count = options.AXES[key].kind is int or key in ("train", "every")
    for text in _split(given):
        ends = re.fullmatch(r"([0-9]{1,9})-([0-9]{1,9})", text) if is_count else None
        if ends and (span := range(int(ends[1]), int(ends[2]) + 1)):
            check_size(len(items) + len(span))
            items += span
        else:
            items.append(_scalar(key, text))
    return Axis(items) if "," in given or len(items) > 1 else items[0]


def _bounds(items: list[Any]) -> list[Any]:
    """Several bare numbers make an axis, and the caps by label apply at each of them."""
    bare: list[Any] = []
    named = []
    for item in items:
        if isinstance(item, dict) or "=" in str(item):
            named.append(item)
        else:
            bare += _split(item) if isinstance(item, str) else [item]
    is_axis = len(bare) > 1 or any(str(item).endswith(",") for item in items if item not in named)
    return Axis([value, *named] for value in bare) if is_axis else items


def _scalar(key: str, given: Any) -> Any:
    """In a list of limits, "none" leaves the limit out."""
    kind = options.AXES[key].kind
    if not isinstance(given, str) or kind is str or key == "holdout":
        return given
    if given.lower() == "none" and key in options.FOR_STRATEGY:
        return None
    if re.fullmatch(r"[+-]?[0-9]{1,30}", given):
        return int(given)
    number = None if kind is int or (kind is float and "%" in given) else as_number(given)
    if number is None and kind is not object:
        wanted = "a whole number" if kind is int else "a number"
        raise InputError(f"{options.flag(key)} has {given!r}; give {wanted}, or a list of them")
    return given if number is None else number


def _split(text: str) -> list[str]:
    return [part.strip() for part in text.removesuffix(",").split(",")]
