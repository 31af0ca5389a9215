"""Prices, returns, rates and volumes from the files that people have."""

import os
from collections.abc import Sequence
from dataclasses import replace
from datetime import date
from pathlib import Path
from typing import TYPE_CHECKING, Any

import pandas as pd

from torchswarm.data import volumes
from torchswarm.data.frames import tidy
from torchswarm.data.gaps import warn_of_empty_rows
from torchswarm.data.market import checked_returns
from torchswarm.data.messages import when
from torchswarm.data.reading.joining import joined, on_one_clock, overlaid
from torchswarm.data.reading.options import Options, Request, Source
from torchswarm.data.screening import refuse_impossible, screened
from torchswarm.errors import InputError, concerning, keyword, option, parameter, prefixed
from torchswarm.text import some

if TYPE_CHECKING:
    from torchswarm.data.reading.values import Reader


@concerning("source")
def read_prices(
    source: Source,
    *,
    column: str | Sequence[str] | None = None,
    dayfirst: bool | None = None,
    decimal: str | None = None,
    encoding: str | None = None,
    sheet: str | int | None = None,
    start: str | date | None = None,
    end: str | date | None = None,
) -> pd.DataFrame:
    """Read prices from tables that are wide, long or a vendor's export.

    Adjusted closes are preferred. The options are needed only when a file is ambiguous.

    Args:
        source: a CSV, TSV, Excel or Parquet file, a folder of them, or a list.
        column: the label of the column to read, or several labels of a wide table.
        dayfirst: whether 01/02/2024 is the first of February.
        decimal: "." or ",", the mark before the decimals.
        encoding: of text that is not Unicode, such as "cp1251".
        sheet: a workbook's sheet, by name or by position from 0.
        start: the first day, month or year to read. Earlier prices are not checked.
        end: the last.

    Returns:
        Dates x assets, dates ascending, NaN where an asset has no price.

    Raises:
        InputError: if a file can't be read or is ambiguous. It names the option to pass.

    Example:
        >>> prices = ts.read_prices("prices.csv")
        >>> market = ts.Market(ts.to_returns(prices), risk_free=0.02)
        >>> len(prices) - len(market.returns)
        1
    """
    from torchswarm.data.reading.values import prices_in  # Arrow is slow to import

    options = Options(column, dayfirst, decimal, encoding, sheet, start, end)
    frames = _read(source, options, prices_in)
    prices = _between(joined(frames), options)
    try:  # whether a zero is the last price shows only in all the files
        refuse_impossible(prices, "prices")
    except InputError as error:
        at_fault = [path for path, frame in frames.items() if (frame <= 0).any(axis=None)]
        raise prefixed(f"{some(at_fault, 3)}: ", error) from None
    return screened(prices)


@concerning("source")
def read_returns(
    source: Source,
    *,
    unit: str | None = None,
    column: str | Sequence[str] | None = None,
    dayfirst: bool | None = None,
    decimal: str | None = None,
    encoding: str | None = None,
    sheet: str | int | None = None,
    start: str | date | None = None,
    end: str | date | None = None,
) -> pd.DataFrame:
    """Read simple returns from tables that are wide or long, Kenneth French's or CRSP's.

    Args:
        source: as in `read_prices`.
        unit: what the file holds, "percent" or "fraction". It is needed only where neither the
            file nor the size of the numbers says which.
        column: the label of the column to read, or several labels of a wide table.
        dayfirst: whether 01/02/2024 is the first of February.
        decimal: "." or ",", the mark before the decimals.
        encoding: of text that is not Unicode, such as "cp1251".
        sheet: a workbook's sheet, or one of the tables in a text, by title or by position from 0.
        start: the first day, month or year to read.
        end: the last.

    Returns:
        Dates x assets as fractions (1% is 0.01), NaN where an asset has no return.

    Raises:
        InputError: if a file can't be read, is ambiguous or holds prices.

    Example:
        >>> table = ts.synthetic_market(assets=3, years=1).returns
        >>> (100 * table).to_csv("percent.csv")
        >>> bool(abs(ts.read_returns("percent.csv", unit="percent") - table).max(axis=None) < 1e-15)
        True
    """
    from torchswarm.data.reading.values import returns_in

    options = Options(column, dayfirst, decimal, encoding, sheet, start, end, unit)
    returns = checked_returns(
        _between(joined(_read(source, options, returns_in)), options), "returns"
    )
    empty = returns.isna().all(axis=1).to_numpy()
    if empty[1:].any():
        warn_of_empty_rows(returns.index[empty], "return")
    return returns[~empty]


@concerning("source")
def read_rate(
    source: Source,
    *,
    unit: str | None = None,
    per: str | None = None,
    column: str | None = None,
    dayfirst: bool | None = None,
    decimal: str | None = None,
    encoding: str | None = None,
    sheet: str | int | None = None,
) -> pd.Series:
    """Read an interest rate.

    Args:
        source: as in `read_prices`.
        unit: what the file holds, "percent" or "fraction". Percent is assumed, except that values
            which all lie within 0.25 of zero could be either.
        per: "year", or "period" for the return of each row's day or month. A year is assumed,
            unless the heading says otherwise or the column is the RF of a table of factors.
        column: the label of the column to read.
        dayfirst: whether 01/02/2024 is the first of February.
        decimal: "." or ",", the mark before the decimals.
        encoding: of text that is not Unicode, such as "cp1251".
        sheet: a workbook's sheet, by name or by position from 0.

    Returns:
        Annual fractions (3.1% is 0.031), on the dates that have a value.

    Raises:
        InputError: if a file can't be read or is ambiguous. It names the option to pass.
    """
    from torchswarm.data.reading.sources import about
    from torchswarm.data.reading.units import refuse_several_rates
    from torchswarm.data.reading.values import rate_in

    options = Options(column, dayfirst, decimal, encoding, sheet, unit=unit, per=per)
    frames = on_one_clock(_read(source, options, rate_in))
    for path, frame in frames.items():  # tables side by side may each have one
        with about(path):
            refuse_several_rates(frame)
    name = next(iter(frames.values())).columns[0]
    rates = overlaid({path: frame.set_axis([name], axis=1) for path, frame in frames.items()})
    return rates[name].dropna()


@concerning("source")
def read_volumes(
    source: Source,
    *,
    unit: str | None = None,
    prices: pd.DataFrame | Source | None = None,
    column: str | Sequence[str] | None = None,
    dayfirst: bool | None = None,
    decimal: str | None = None,
    encoding: str | None = None,
    sheet: str | int | None = None,
    start: str | date | None = None,
    end: str | date | None = None,
) -> pd.DataFrame:
    """Read the money traded a day, from the files that hold prices or from a table of volumes.

    A field of money, such as Value traded, is taken as it is. Otherwise shares are multiplied by
    the file's close, and by the plain one if there is an adjusted one too. The volume of a weekly
    or monthly bar is spread over its trading days, and intraday rows are summed by day.

    Args:
        source: as in `read_prices`.
        unit: what the volumes count, "shares" or "money". It is needed where no heading says so,
            as in a table with a column for each asset.
        prices: dates x assets, or a source, by which shares are multiplied in place of the file's
            own close. It implies shares. A source is read with the options below, except
            `column` and `sheet`.
        column: the label of the column of volumes, or several labels of a wide table.
        dayfirst: whether 01/02/2024 is the first of February.
        decimal: "." or ",", the mark before the decimals.
        encoding: of text that is not Unicode, such as "cp1251".
        sheet: a workbook's sheet, by name or by position from 0.
        start: the first day, month or year to read. Earlier volumes are not checked.
        end: the last.

    Returns:
        Dates x assets, labelled as by `read_prices`, in the currency of the prices. A day without
        trades is 0, and NaN stands where there is no volume.

    Raises:
        InputError: if a file can't be read, is ambiguous, has no volumes or has a negative one.
            It names the option to pass.

    Example:
        >>> with open("ACME.csv", "w") as file:
        ...     print("Date,Close,Adj Close,Volume", file=file)
        ...     print("2024-01-02,20,19,1.5M", "2024-01-03,21,20,0", sep="\\n", file=file)
        >>> ts.read_volumes("ACME.csv")["ACME"].tolist()
        [30000000.0, 0.0]
    """
    from torchswarm.data.reading.sources import read_source
    from torchswarm.data.reading.volumes import VolumeReader

    if not isinstance(unit, str | None) or unit not in (None, "shares", "money"):
        raise InputError(parameter("unit") + f" is {unit!r}: give 'shares' or 'money'")
    if unit == "money" and prices is not None:
        raise InputError(
            option("prices")
            + " turns shares into money, against "
            + keyword("unit", "money")
            + ": leave one of them out"
        )
    options = Options(column, dayfirst, decimal, encoding, sheet, start, end)
    reader = VolumeReader(options, unit if prices is None else "shares", prices is not None)
    frames = read_source(source, options, Request(keys="dates"), reader)
    traded = _between(joined(frames), options, "volumes")
    if prices is not None:
        traded = volumes.in_money(traded, _paid(prices, options), are_chosen=column is not None)
    reader.report(traded.index)
    return volumes.screened(traded)


def _paid(prices: Any, options: Options) -> pd.DataFrame:
    from torchswarm.data.reading.volume_cells import paid_in

    try:
        parts = prices if isinstance(prices, list | tuple | set) else [prices]
        if all(isinstance(part, str | os.PathLike) for part in parts):
            prices = joined(_read(prices, replace(options, column=None, sheet=None), paid_in))
        return tidy(prices, "prices")
    except InputError as error:
        if error.parameter in ("column", "sheet"):  # here those apply to the volumes
            error = InputError(error.message + ". Do so in read_prices, and pass its table")
        raise InputError(error.message, parameter="prices") from None


def _read(source: Source, options: Options, reader: "Reader") -> dict[Path, pd.DataFrame]:
    from torchswarm.data.reading.sources import read_source
    from torchswarm.data.reading.values import read_tables

    return read_source(
        source,
        options,
        Request(keys="dates"),
        lambda tables, name: read_tables(tables, name, options, reader),
    )


def _between(
    table: pd.DataFrame, options: Options, what: str = "prices or returns"
) -> pd.DataFrame:
    inside = options.within(pd.DatetimeIndex(table.index))
    if inside.all():
        return table
    if inside.sum() < 2:
        raise InputError(
            parameter("start") + " and " + parameter("end") + f" leave {inside.sum()} rows of "
            f"{what}; choose days within {when(table.index[0])} to "
            f"{when(table.index[-1])}"
        )
    return table[inside]
