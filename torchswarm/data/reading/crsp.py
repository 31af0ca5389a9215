"""The conventions of CRSP's tables, which their column labels announce."""

from dataclasses import replace

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from torchswarm.data.reading.cells import numbers_of
from torchswarm.data.reading.table import Table
from torchswarm.errors import keyword, warn

PERMANENT = ("PERMNO", "LPERMNO")
_PRICES = ("PRC", "ALTPRC", "MTHPRC", "DLYPRC")
_RETURNS = ("RET", "RETX", "MTHRET", "DLYRET")
_TOTAL_RETURNS = ("RET", "MTHRET", "DLYRET")
_SPLIT_FACTORS = ("CFACPR", "DLYCUMFACPR", "MTHCUMFACPR")
_DELISTING = {"RET": "DLRET", "RETX": "DLRETX"}
_NO_RETURN = (-44, -55, -66, -77, -88, -99)  # each gives a reason, as the letters do
_NO_VOLUME = -99


def is_price(label: str) -> bool:
    return label.upper() in _PRICES


def is_return(label: str) -> bool:
    return label.upper() in _RETURNS


def prices_of(table: Table, column: int, decimal: str | None) -> np.ndarray:
    """[rows, 1], adjusted for splits if the table has the factor for that.

    A minus marks the midpoint of bid and ask on a day without trades, and 0 is no price.
    """
    prices = np.abs(numbers_of(table, [column], decimal, kind="price"))
    labels = [label.upper() for label in table.labels]
    factor = next((label for label in _SPLIT_FACTORS if label in labels), None)
    returns = next((label for label in _TOTAL_RETURNS if label in labels), None)
    if factor:
        factors = numbers_of(table, [labels.index(factor)], decimal, kind="rate")
        prices = prices / np.where(factors > 0, factors, np.nan)
    if factor or returns or "PERMNO" in labels:
        fault = (
            f"is divided by {factor} for splits, but lacks"
            if factor
            else "is not adjusted for splits or"
        )
        reader = keyword("returns", True, written="read_returns")
        warn(
            f"CRSP's {labels[column]} {fault} dividends; for total returns, "
            + reader
            + (f" reads the file's {returns}" if returns else " reads a file that has RET")
        )
    return np.where(prices == 0, np.nan, prices)


def paid_of(table: Table, column: int, decimal: str | None) -> np.ndarray:
    """[rows, 1] as quoted on the day, since VOL is not adjusted for splits either."""
    prices = np.abs(numbers_of(table, [column], decimal, kind="price"))
    return np.where(prices == 0, np.nan, prices)


def shares_of(volumes: np.ndarray, label: str, *, is_monthly: bool) -> np.ndarray:
    """-99 is no volume, and the monthly file's VOL counts hundreds of shares."""
    in_hundreds = is_monthly and label.upper() == "VOL"
    if in_hundreds:
        warn("CRSP's monthly VOL is read as hundreds of shares")
    return np.where(volumes == _NO_VOLUME, np.nan, volumes) * (100 if in_hundreds else 1)


def returns_of(table: Table, column: int, decimal: str | None) -> np.ndarray:
    """[rows, 1], with the delisting returns compounded in if the table has them."""
    returns = _coded(table, column, decimal)
    labels = [label.upper() for label in table.labels]
    partner = _DELISTING.get(labels[column])
    if partner not in labels:
        return returns
    delisting = _coded(table, labels.index(partner), decimal)
    delisted = ~np.isnan(delisting)
    if delisted.any():
        warn(
            f"{delisted.sum():,} delisting returns of {partner} are compounded into "
            f"{labels[column]}"
        )
    return np.where(delisted, (1 + np.nan_to_num(returns)) * (1 + delisting) - 1, returns)


def _coded(table: Table, column: int, decimal: str | None) -> np.ndarray:
    columns = list(table.columns)
    if pa.types.is_string(columns[column].type):
        columns[column] = pc.replace_substring_regex(columns[column], r"^\s*\.?[A-Z]\s*$", "")
    values = numbers_of(replace(table, columns=columns), [column], decimal, kind="rate")
    return np.where(np.isin(values, _NO_RETURN), np.nan, values)
