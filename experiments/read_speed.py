"""Time `read_prices` against `pandas.read_csv` on 500 synthetic assets over 20 years.

    python experiments/read_speed.py

pandas is told each file's format and leaves the dates as text. `read_prices` is told nothing,
and also parses the dates, checks the prices and looks for splits.
"""

import tempfile
import time
from collections.abc import Callable, Iterator
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

import torchswarm as ts

ASSETS, YEARS, REPEATS, TARGET = 500, 20, 5, 3.0


def write_forms(prices: pd.DataFrame, folder: Path) -> Iterator[tuple[str, Path, dict[str, Any]]]:
    """Each form's name, its path and the options that pandas needs for it."""
    path = folder / "prices.csv"
    prices.to_csv(path)
    yield "wide", path, {}

    german: dict[str, Any] = {"sep": ";", "decimal": ","}
    prices[::-1].to_csv(path, date_format="%d.%m.%Y", **german)
    yield "wide, decimal commas", path, german

    prices.map("{:,.4f}".format).to_csv(path)
    yield "wide, thousands marks", path, {"thousands": ","}

    prices.stack().rename_axis(["Date", "Ticker"]).rename("Close").to_csv(path)
    yield "long", path, {}

    tickers = folder / "tickers"
    tickers.mkdir()
    for ticker, close in prices.items():
        fields = dict.fromkeys(["Open", "High", "Low", "Close", "Adj Close"], close)
        pd.DataFrame(fields).assign(Volume=1000).to_csv(tickers / f"{ticker}.csv")
    yield "a file per ticker", tickers, {}


def daily_files_against_one(prices: pd.DataFrame, folder: Path) -> None:
    """The same long table as one file, and as a file for each of its last 250 days."""
    rows = prices.tail(250).stack().rename_axis(["Date", "Ticker"]).rename("Close").reset_index()
    for suffix, save in (("csv", pd.DataFrame.to_csv), ("parquet", pd.DataFrame.to_parquet)):
        (days := folder / suffix).mkdir()
        save(rows, whole := folder / f"all.{suffix}", index=False)
        for day, part in rows.groupby("Date"):
            save(part, days / f"{day:%Y%m%d}.{suffix}", index=False)
        assert ts.read_prices(days).equals(ts.read_prices(whole))
        one, many = (best_seconds(partial(ts.read_prices, each))[0] for each in (whole, days))
        print(f"250 daily {suffix} files: {many:.3f} s, {many / one:.1f} times one file")


def read_with_pandas(path: Path, options: dict[str, Any]) -> list[pd.DataFrame]:
    files = sorted(path.iterdir()) if path.is_dir() else [path]
    return [pd.read_csv(file, **options) for file in files]


def best_seconds(read: Callable[[], object]) -> np.ndarray:
    """The least wall time and the least CPU time of several runs."""
    runs = []
    for _ in range(REPEATS):
        start = np.array([time.perf_counter(), time.process_time()])
        read()
        runs.append([time.perf_counter(), time.process_time()] - start)
    return np.min(runs, axis=0)


def main() -> None:
    returns = ts.synthetic_market(ASSETS, YEARS).returns
    prices = (200 * (1 + returns).cumprod()).round(4)
    print(f"{prices.shape[1]} assets x {len(prices)} days, best of {REPEATS}; target {TARGET:g}x")
    print(f"{'form':<24}{'pandas s':>10}{'ours s':>10}{'ratio':>8}{'CPU ratio':>11}")
    with tempfile.TemporaryDirectory() as folder:
        for form, path, options in write_forms(prices, Path(folder)):
            np.testing.assert_array_equal(ts.read_prices(path)[prices.columns], prices)
            theirs = best_seconds(partial(read_with_pandas, path, options))
            ours = best_seconds(partial(ts.read_prices, path))
            wall, cpu = ours / theirs
            print(f"{form:<24}{theirs[0]:>10.2f}{ours[0]:>10.2f}{wall:>8.2f}{cpu:>11.2f}")
        daily_files_against_one(prices, Path(folder))


if __name__ == "__main__":
    main()
