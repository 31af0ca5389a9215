"""What a value by asset stands for, and reading one from what a user gives."""

import math
from collections.abc import Hashable, Mapping
from dataclasses import dataclass
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd

from torchswarm.by_asset.values import ByAsset
from torchswarm.checks import number, plain_number, warn_of_lost_gradient
from torchswarm.checks.units import Unit
from torchswarm.data.clock.labels import as_labels, period_named
from torchswarm.data.frames import as_pandas, is_dated, tidy
from torchswarm.data.messages import quoted, when
from torchswarm.errors import InputError, Message, concerning, parameter, python_only
from torchswarm.text import some


def is_by_asset(given: Any) -> bool:
    """Whether it has labels: a mapping, a Series, or a table of pandas, Polars or Arrow."""
    labelled = isinstance(given, ByAsset | Mapping | pd.Series | pd.DataFrame)
    return labelled or hasattr(given, "to_pandas") or hasattr(given, "lazy")


@dataclass(frozen=True)
class Quantity:
    """The rules on one kind of value.

    Attributes:
        name: the parameter that takes it.
        place: what follows that name in a message, such as a key.
        low: the least value.
        high: the greatest.
        unnamed: the value of an asset that is not named. NaN is none.
        may_lack: whether an asset that can be held may be without a value.
        may_name_others: whether a label that no market holds gets a warning, and not an error.
        may_be_in_order: whether a plain list is taken to follow the assets' order.
        of_assets: False if the labels name something else, and are checked by their owner.
        also_names: labels that are allowed besides those of assets.
        unit: what the numbers are in, if their size can show a mistake.
        hint: an example of that unit, for messages about a number.
        goes_stale: whether an old value is in doubt, as a forecast is and a bound is not.
    """

    name: str
    place: str = ""
    low: float = -math.inf
    high: float = math.inf
    unnamed: float = math.nan
    may_lack: bool = False
    may_name_others: bool = True
    may_be_in_order: bool = False
    of_assets: bool = True
    also_names: tuple[Hashable, ...] = ()
    unit: Unit | None = None
    hint: str = ""
    goes_stale: bool = False

    @property
    def subject(self) -> Message:
        return parameter(self.name) + self.place

    def read(self, given: Any) -> ByAsset:
        """From a number, a mapping or Series by label, or a table of dates x assets."""
        period = None
        if isinstance(given, ByAsset):
            if given.quantity == self:
                return given
            given, period = given.given, given.period
        with concerning(self.name):
            given = as_pandas(given)
            if isinstance(given, pd.DataFrame):
                given = given.set_axis(as_labels(given.index, self.subject))
                period = period or period_named(given.index)
            values = self._copied(given)
        self._check_range(values)
        return ByAsset(self, values, period)

    def read_unless_number(self, given: Any) -> float | ByAsset:
        values = self.read(given)
        return values if values.labels else values.given

    def _copied(self, given: Any) -> Any:
        if isinstance(given, pd.DataFrame):
            return self._table(given)
        if isinstance(given, Mapping | pd.Series):
            return self._series(given)
        if isinstance(given, Real) or getattr(given, "ndim", None) == 0:
            return number(self.subject + self.hint, given, self.low, self.high)
        warn_of_lost_gradient(self.name, given)
        listed = given.tolist() if hasattr(given, "tolist") else given
        if self.may_be_in_order and isinstance(listed, list | tuple):
            return self._series(dict(enumerate(listed))).to_numpy()
        shown = repr(given) if np.isscalar(given) or given is None else f"a {type(given).__name__}"
        raise InputError(
            self.subject + f" is {shown}; give a number, a mapping or Series by asset, or a "
            "DataFrame of dates x assets" + python_only(", as read_values makes of a file")
        )

    def _table(self, given: pd.DataFrame) -> pd.DataFrame:
        table = tidy(given, self.subject)
        if is_dated(table):
            return table
        if table.index.dtype.kind not in "iuf" or not table.index.is_unique:
            raise InputError(
                self.subject + f" has the rows {some(map(repr, table.index), 3)}; give a row for "
                "each date and a column for each asset, or a Series for values that do not change"
            )
        return table.sort_index()

    def _series(self, given: Any) -> pd.Series:
        if isinstance(getattr(given, "index", None), pd.MultiIndex):
            raise InputError(
                self.subject + " has several index levels; unstack it to dates x assets"
            )
        keys = given.index.tolist() if isinstance(given, pd.Series) else list(given.keys())
        labels = pd.Index(keys, dtype=object, tupleize_cols=False)
        if labels.empty:
            raise InputError(self.subject + " names no asset; give at least one")
        if labels.has_duplicates:
            repeated = some(labels[labels.duplicated()])
            raise InputError(
                self.subject + f" lists {repeated} more than once; give each one value"
            )
        if isinstance(given, pd.Series) and given.dtype == float and not np.isinf(given).any():
            return pd.Series(given.to_numpy(copy=True), labels)
        values = []
        for label, item in given.items():
            value = plain_number(self.subject, item)
            if value is None or value is pd.NA:
                value = math.nan
            if not isinstance(value, Real) or math.isinf(value):
                raise InputError(
                    self.subject + f" has {quoted(value)} for {label!r}; give a number"
                )
            values.append(float(value))
        return pd.Series(values, labels)

    def _check_range(self, given: Any) -> None:
        values = np.atleast_2d(np.asarray(given, dtype=float))
        if np.isnan(values).all():
            raise InputError(self.subject + " holds only NaN; give at least one value")
        if len(outside := np.argwhere((values < self.low) | (values > self.high))):
            row, column = outside[0]
            label = given.axes[-1].tolist()[column] if hasattr(given, "axes") else int(column)
            date = f" on {when(given.index[row])}" if isinstance(given, pd.DataFrame) else ""
            number(
                self.subject + self.hint + f" for {label!r}{date}",
                values[row, column],
                self.low,
                self.high,
            )
