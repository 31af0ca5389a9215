"""Row labels of any pandas or Arrow type as dates, or as the periods that they name."""

from collections.abc import Callable

import numpy as np
import pandas as pd

from torchswarm.data.calendar import DAY
from torchswarm.data.reading.dates import are_year_months, is_date, parse_dates, parse_labels
from torchswarm.errors import InputError

_PERIODS = {"W": "week", "M": "month", "Q": "quarter", "Y": "year"}


def as_dates(index: pd.Index, what: str) -> pd.Index:
    """A DatetimeIndex, unless the labels are no dates.

    A pandas period is dated by its last day, and text that names only a month by the 1st.
    """
    return stamps_of(_parsed(index, what, parse_dates))


def as_labels(index: pd.Index, what: str) -> pd.Index:
    """As `as_dates`, but labels that name periods, such as "2021-03", give a PeriodIndex."""
    return _parsed(index, what, parse_labels)


def stamps_of(labels: pd.Index) -> pd.Index:
    """Each period's last day, or the instant at which a period within a day ends."""
    if not isinstance(labels, pd.PeriodIndex):
        return labels
    ends = labels.to_timestamp(how="end")
    within_a_day = (ends - labels.to_timestamp(how="start") < DAY / 2).any()
    return ends.ceil("s") if within_a_day else ends.normalize()


def period_named(labels: pd.Index) -> str | None:
    """What each label names, if it is a week, a month, a quarter or a year."""
    return _PERIODS.get(labels.freqstr[0]) if isinstance(labels, pd.PeriodIndex) else None


def _parsed(index: pd.Index, what: str, parse: Callable[[list[str]], pd.Index]) -> pd.Index:
    if isinstance(index, pd.MultiIndex):
        raise InputError(f"{what} has several index levels: unstack it to dates by assets")
    index = _in_pandas_types(index)
    if not isinstance(index, pd.DatetimeIndex | pd.PeriodIndex) and _are_written_dates(index):
        # Dates left as text would keep their rows' order, and the newest may be first.
        codes, texts = pd.factorize(np.array([str(label) for label in index], dtype=object))
        try:
            return parse(list(texts))[codes].rename(index.name)
        except InputError as error:
            remedy = f"convert the index with pandas.to_datetime ({error})"
            raise InputError(f"{what}: {remedy}") from None
    if isinstance(index, pd.DatetimeIndex | pd.PeriodIndex) and index.hasnans:
        raise InputError(f"{what}: row {index.isna().argmax()} has no date; date it or drop it")
    return index


def _in_pandas_types(index: pd.Index) -> pd.Index:
    if isinstance(index, pd.CategoricalIndex) and not index.hasnans:
        plain = _in_pandas_types(index.categories[index.codes].rename(index.name))
        return plain if plain.dtype.kind == "M" or _are_written_dates(plain) else index
    if isinstance(index, pd.IntervalIndex) and isinstance(index.right, pd.DatetimeIndex):
        ends = index.right.rename(index.name)
        return ends - DAY if index.open_right and ends.is_normalized else ends
    if isinstance(index.dtype, pd.ArrowDtype) and index.dtype.kind == "M":
        import pyarrow as pa  # it is loaded already, since the index is of its type

        stamps = pa.array(index.array).to_pandas(date_as_object=False)
        return pd.DatetimeIndex(stamps, name=index.name).as_unit("us")
    if index.dtype == object and index.inferred_type in ("period", "datetime64"):
        return pd.Index(list(index), name=index.name)
    return index


def _are_written_dates(index: pd.Index) -> bool:
    if not len(index) or index.dtype.kind in "fb":
        return False
    return is_date(str(index[0])) or are_year_months([str(label) for label in index[:3]])
