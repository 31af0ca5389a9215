"""A market's risk-free rate, from a number or from dated values."""

from numbers import Real
from typing import Any

import numpy as np
import pandas as pd

from torchswarm.checks.units import RATE, warn_of_units
from torchswarm.data.clock.known import Timeline
from torchswarm.data.clock.labels import period_named
from torchswarm.data.clock.spans import comparable, row_span
from torchswarm.data.frames import is_dated, require_same_rows, tidy
from torchswarm.data.frequency import DAILY, days_between, usual_periods
from torchswarm.data.messages import quoted, when
from torchswarm.errors import InputError, concerning, keyword, parameter, warn
from torchswarm.text import some

# Annual rates beyond these are taken for percentages.
_LOWEST = -0.05
_HIGHEST = 1.0
_HIGH = 0.25
_EVERY_ROW = slice(None)


@concerning("risk_free")
def annual_rate(returns: pd.DataFrame, risk_free: Any, periods: float) -> np.ndarray:
    """[T]: the rate a year that each row earns."""
    is_number = isinstance(risk_free, Real) and not isinstance(risk_free, bool)
    is_frenchs = False
    if is_number and np.isfinite(float(risk_free)):
        annual = np.full(len(returns), float(risk_free))
    elif isinstance(risk_free, pd.Series | pd.DataFrame):
        table = tidy(risk_free, "risk_free")
        annual = _on_rows(returns, table, period_named(risk_free.index))
        is_frenchs = _query_frenchs_rate(table, periods)
    else:
        raise InputError(
            f"risk_free is {quoted(risk_free)}: give an annual fraction such as 0.03, "
            "or a dated Series of them, as read_rate returns"
        )
    wrong = annual[(annual < _LOWEST) | (annual >= _HIGHEST)]
    if len(wrong):
        raise InputError(
            f"risk_free holds {wrong[0]:g}, which would be {wrong[0]:.0%} a year: it takes annual "
            "fractions, so divide a rate in percent by 100"
        )
    if annual.max() > _HIGH:
        warn(f"risk_free reaches {annual.max():.0%} a year: if it is in percent, divide it by 100")
    elif not is_frenchs:
        warn_of_units(parameter("risk_free"), annual, RATE)
    return annual


def _on_rows(returns: pd.DataFrame, table: pd.DataFrame, period: str | None) -> np.ndarray:
    if table.shape[1] != 1:
        raise InputError(f"risk_free has the columns {some(table.columns)}: pass one of them")
    rate = table.iloc[:, 0].dropna()
    if rate.empty:
        raise InputError("risk_free holds only NaN: give at least one rate")
    if not (is_dated(returns) and is_dated(rate)):
        require_same_rows(returns, rate, "risk_free")
        return rate.to_numpy()

    rows, published = returns.index, pd.DatetimeIndex(rate.index)
    is_daily = (usual_periods(published) or 0) >= DAILY
    timeline = Timeline(rows, published, parameter("risk_free"), period, by_day=is_daily)
    latest = timeline.latest
    if latest[0] < 0:
        start = when(published[0])
        later = keyword("start", start, written=f"returns.loc['{start}':]")
        raise InputError(
            f"risk_free starts on {start}, after the first return on {when(rows[0])}, and is "
            "never filled backwards: give earlier rates, or use " + later
        )
    ours, theirs = comparable(rows, published, "risk_free")
    timeline.warn_if_early(_EVERY_ROW)
    if row_span(ours):  # a daily row that misses a rate loses no more than a day of it
        timeline.warn_if_late(rate.to_numpy()[:, None], _EVERY_ROW)
    patience = max(10.0, 2 * float(np.median(days_between(theirs)))) if len(theirs) > 1 else 10.0
    age = np.asarray((ours - theirs[latest]).days)
    if age.max() > patience:
        oldest = int(age.argmax())
        warn(
            f"risk_free has no value after {when(published[latest[oldest]])} up to "
            f"{when(rows[oldest])}: {rate.iloc[latest[oldest]]:.3%} is carried forward"
        )
    return rate.to_numpy()[latest]


def _query_frenchs_rate(table: pd.DataFrame, periods: float) -> bool:
    """Warn if this seems to be Kenneth French's RF, which is the return of a day or a month."""
    if is_dated(table):
        periods = usual_periods(pd.DatetimeIndex(table.index)) or periods
    largest = float(table.max().iloc[0])
    is_named_so = str(table.columns[0]).strip().upper() == "RF"
    if not (is_named_so and periods > 1 and 0 < largest * periods < _HIGH):
        return False
    warn(
        f"risk_free is named RF and is at most {largest:.3%}, like a return per period, but it "
        f"is read as a rate a year: if it is per period, multiply it by {periods:g}, or read "
        "it with read_rate"
    )
    return True
