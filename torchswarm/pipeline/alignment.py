"""Matching the labelled inputs of `solve` by label, before their labels are taken off."""

from collections.abc import Hashable, Mapping
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from torch import Tensor

from torchswarm.checks import plain_number
from torchswarm.data.frames import as_pandas
from torchswarm.errors import InputError, parameter, warn
from torchswarm.text import some

Labelled = pd.Series | pd.DataFrame
Labels = tuple[Hashable, ...] | None


class Input(NamedTuple):
    """An argument, with its axes as in "MNN". If it is `sparse`, an asset left out has 0."""

    value: Any
    axes: str
    sparse: bool = False


def aligned(inputs: Mapping[str, Input]) -> tuple[dict[str, Any], Labels]:
    """Each input's values with the assets in one order, and their labels if there are any.

    The order is that of the first labelled input. Arrays are taken to be in it already. In a list
    of labelled inputs, one for each problem, each problem has its own order.
    """
    if all(
        each.value is None or type(each.value) in (np.ndarray, Tensor) for each in inputs.values()
    ):
        return {name: each.value for name, each in inputs.items()}, None
    inputs = {
        name: each._replace(value=_with_labels(name, each.value)) for name, each in inputs.items()
    }
    labelled = {name: each for name, each in inputs.items() if _is_labelled(each.value)}
    values = {name: each.value for name, each in inputs.items()}
    counts = {name: len(each.value) for name, each in labelled.items() if _is_batch(each)}
    if not any(isinstance(labelled[name].value, list) for name in counts):
        matched, labels = _matched(_with_problems_in_order(labelled))
        return values | matched, labels
    if len(set(counts.values())) > 1:
        raise InputError(
            f"the inputs have unequal counts of problems, {counts}; give each the same",
            parameter=next(iter(counts)),
        )
    by_problem = [
        _matched({name: _problem(each, at) for name, each in labelled.items()})
        for at in range(max(counts.values()))
    ]
    orders = {labels for _, labels in by_problem}
    matched = {name: [own[name] for own, _ in by_problem] for name in labelled}
    return values | matched, orders.pop() if len(orders) == 1 else None


def _with_labels(name: str, value: Any) -> Any:
    if isinstance(value, list | tuple) and value and _is_labelled(_with_labels(name, value[0])):
        return [_with_labels(name, item) for item in value]
    if not isinstance(value, Mapping):
        return as_pandas(value)
    return pd.Series({label: plain_number(name, each) for label, each in value.items()})


def _is_labelled(value: Any) -> bool:
    if isinstance(value, list) and value:
        return _is_labelled(value[0])
    return isinstance(value, Labelled)


def _is_batch(given: Input) -> bool:
    """Whether the first dimension counts problems."""
    dimensions = 0
    value = given.value
    while isinstance(value, list):
        dimensions += 1
        value = value[0]
    return dimensions + value.ndim == len(given.axes)


def _problem(given: Input, at: int) -> Input:
    if not _is_batch(given):
        return given
    value = given.value[at] if isinstance(given.value, list) else given.value.iloc[at]
    return given._replace(value=value)


def _with_problems_in_order(inputs: dict[str, Input]) -> dict[str, Input]:
    """Tables of problems x assets that have the same rows get them in the first one's order."""
    rows = None
    ordered = dict(inputs)
    for name, given in inputs.items():
        if _is_batch(given) and given.value.index.is_unique:
            rows = given.value.index if rows is None else rows
            if set(rows) == set(given.value.index):
                ordered[name] = given._replace(value=given.value.reindex(rows))
    return ordered


def _matched(inputs: Mapping[str, Input]) -> tuple[dict[str, Any], Labels]:
    found = [(name, labels) for name, each in inputs.items() for labels in _assets_of(each.value)]
    named = [labels for _, labels in found if not _is_default(labels)]
    if not named:
        return {name: each.value for name, each in inputs.items()}, None
    # The labels 0, 1, 2 that pandas makes up count only if another input has them too.
    source, order = next(
        (name, labels)
        for name, labels in found
        if not _is_default(labels) or set(labels) == set(named[0])
    )
    values = {name: _in_order(name, each, order, source) for name, each in inputs.items()}
    return values, tuple(order)


def _assets_of(value: Any) -> list[pd.Index]:
    if isinstance(value, list):
        return [labels for item in value for labels in _assets_of(item)]
    return [value.axes[-1]] if isinstance(value, Labelled) else []


def _is_default(labels: pd.Index) -> bool:
    return labels.equals(pd.RangeIndex(len(labels)))


def _in_order(name: str, given: Input, order: pd.Index, source: str) -> Any:
    value = given.value
    if isinstance(value, list):
        return [_in_order(name, given._replace(value=item), order, source) for item in value]
    if not isinstance(value, Labelled):
        return value
    axes = [value.ndim - 1]
    if given.axes.endswith("NN") and value.ndim == 2 and value.shape[0] == value.shape[1]:
        axes = [0, 1]
        if set(value.index).isdisjoint(value.columns):  # only one side names the assets
            sides = (value.columns, value.index)
            labels = max(sides, key=lambda side: len(set(side) & set(order)))
            value = value.set_axis(labels, axis=0).set_axis(labels, axis=1)
    for axis in axes:
        if _needs_moving(name, value.axes[axis], order, source, sparse=given.sparse):
            value = value.reindex(order, axis=axis, fill_value=0 if given.sparse else np.nan)
    return value


def _needs_moving(
    name: str, labels: pd.Index, order: pd.Index, source: str, *, sparse: bool
) -> bool:
    ours = set(labels)
    theirs = set(order)
    if labels.equals(order) or (_is_default(labels) and ours != theirs):
        return False
    if ours.isdisjoint(theirs) and len(labels) == len(order):
        warn(parameter(name) + f" shares no label with {source}, so they are matched by position")
        return False
    if labels.has_duplicates or order.has_duplicates:
        repeated = some([*labels[labels.duplicated()], *order[order.duplicated()]])
        raise InputError(
            parameter(name) + f" can't be matched with {source}, as the labels {repeated} repeat; "
            "give each asset its own"
        )
    if extra := [label for label in labels if label not in theirs]:
        raise InputError(
            parameter(name) + f" has {some(extra)}, which {source} lacks; give both the same assets"
        )
    if not sparse and (missing := [label for label in order if label not in ours]):
        raise InputError(
            parameter(name) + f" lacks {some(missing)}, which {source} has; give both the same "
            "assets"
        )
    return True
