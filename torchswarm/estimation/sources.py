"""A user's own numbers for the assets of each window: from a table, a function or an estimator."""

from collections.abc import Callable, Hashable, Iterator, Mapping
from contextlib import contextmanager
from typing import Any

import numpy as np
import pandas as pd
from torch import Tensor

from torchswarm.by_asset import Quantity
from torchswarm.data.frames import as_pandas
from torchswarm.data.messages import when
from torchswarm.errors import InputError
from torchswarm.estimation.base import Window
from torchswarm.runtime.estimators import seeded_clone
from torchswarm.text import plain, some


def called(function: Callable[[pd.DataFrame], Any], window: Window, name: str) -> Any:
    """What a user's function makes of the window."""
    with _placed(window, name):
        return function(window.frame())


def fitted(template: Any, window: Window, name: str) -> Any:
    """A fresh copy of an estimator, fitted to the window."""
    model = seeded_clone(template)
    with _placed(window, name):
        model.fit(window.frame())
    return model


def by_column(result: Any, window: Window, quantity: Quantity) -> Tensor:
    """[k], from values by label or in the order of the window's columns."""
    labels = window.labels
    subject = quantity.subject + f", on {decided(window)},"
    result = as_pandas(result)
    if isinstance(result, pd.DataFrame) and 1 in result.shape:
        result = result.iloc[0] if len(result) == 1 else result.iloc[:, 0]
    if isinstance(result, Mapping | pd.Series):
        named: dict[Hashable, Any] = dict(result.items())
        strangers = [label for label in named if label not in window.context.assets]
        if len(named) < len(result):
            raise InputError(subject + " names an asset twice; give each one value")
        if strangers and (len(strangers) == len(named) or not quantity.may_name_others):
            raise InputError(
                subject + f" names {some(map(repr, strangers))}, which the market lacks; use the "
                f"window's labels, such as {some(map(repr, labels))}"
            )
        result = [named.get(label, quantity.unnamed) for label in labels]
    values = as_floats(result, subject)
    if values.shape != (len(labels),) or np.isinf(values).any():
        raise InputError(
            subject + f" gave {'infinity' if values.shape == (len(labels),) else values.shape} for "
            f"{len(labels)} assets; return a finite number for each column of the window"
        )
    return window.returns.new_tensor(values)


def as_floats(result: Any, subject: str) -> np.ndarray:
    try:
        return np.array(
            result.detach().cpu().numpy() if hasattr(result, "detach") else result, float
        )
    except (TypeError, ValueError):
        raise InputError(subject + f" gave a {type(result).__name__}; return numbers") from None


def decided(window: Window) -> str:
    decisions = window.context.decisions
    return when(decisions.rows[decisions.positions[window.number]])


@contextmanager
def _placed(window: Window, name: str) -> Iterator[None]:
    """A user's own error stays as it is, and says on which window it arose."""
    try:
        yield
    except Exception as error:
        error.add_note(plain(f"This arose in {name}, on the window that ends on {decided(window)}"))
        raise
