"""Costs in a stored sweep. A table of them is kept in a file, as baselines are scored from it."""

import json
from collections.abc import Iterable
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa

from torchswarm.backtest.costs import BORROWING, FEE, TRADING, Costs
from torchswarm.backtest.impact import VOLATILITY, VOLUMES, Impact
from torchswarm.by_asset import ByAsset, Quantity, values_in
from torchswarm.results.description import describe
from torchswarm.results.labels import decode_index, encode_index
from torchswarm.sweeps.storage.files import (
    as_parquet,
    files_in,
    is_intact,
    read_table,
    write_parquet,
)

FOLDER = "costs"


class _Stored(ByAsset):
    """It is known by its digest, and read when it is first used."""

    def __init__(self, quantity: Quantity, folder: Path, described: dict[str, str]) -> None:
        self.quantity = quantity
        self.digest = described["sha256"]
        self.period = described.get("period")
        self._folder = folder

    @cached_property
    def given(self) -> Any:
        files = _files(self._folder, self.digest) or [self._folder / FOLDER / _stem(self.digest)]
        table = read_table(files[0])
        about = json.loads(table.schema.metadata[b"torchswarm"])
        assets = decode_index(about["assets"])
        frame = table.to_pandas(use_threads=False)
        values = frame.filter(regex="^asset_").to_numpy(float)
        if "date" not in frame:
            return pd.Series(values[0], assets)
        return pd.DataFrame(values, pd.Index(frame["date"]).rename(None), assets)


def encode_costs(costs: Costs) -> dict[str, Any]:
    """Runs without fees or impact do not name them, as those of earlier versions could not."""
    entry = {"cost_bps": describe(costs.trading), "borrow_bps": describe(costs.borrowing)}
    if costs.fee:
        entry["fee_bps"] = describe(costs.fee)
    if costs.impact:
        entry["impact"] = {name: describe(value) for name, value in vars(costs.impact).items()}
    return entry


def decode_costs(entry: dict[str, Any], folder: Path) -> Costs:
    def decoded(quantity: Quantity, among: dict[str, Any]) -> Any:
        value = among.get(quantity.name, 0.0)
        return _Stored(quantity, folder, value) if isinstance(value, dict) else value

    impact = None
    if own := entry.get("impact"):
        tables = {each.name: decoded(each, own) for each in (VOLUMES, VOLATILITY)}
        impact = Impact(**own | tables)
    return Costs(decoded(TRADING, entry), decoded(BORROWING, entry), decoded(FEE, entry), impact)


def save_tables(folder: Path, costs: Iterable[Costs]) -> None:
    for values in dict.fromkeys(values_in(list(dict.fromkeys(costs)))):
        for path in _files(folder, values.digest):
            if not is_intact(path):
                path.unlink()
        if not _files(folder, values.digest):
            write_parquet(folder / FOLDER, _stem(values.digest), as_parquet(_table(values)))


def _table(values: ByAsset) -> pa.Table:
    """Columns are numbered, since labels need not be text."""
    given = values.given
    columns = {"date": pa.array(given.index)} if values.is_dated else {}
    for at, column in enumerate(np.atleast_2d(given.to_numpy()).T):
        columns[f"asset_{at}"] = column
    about = json.dumps({"assets": encode_index(given.axes[-1])})
    return pa.table(columns, metadata={"torchswarm": about})


def _stem(digest: str) -> str:
    return f"c{digest[:16]}"


def _files(folder: Path, digest: str) -> list[Path]:
    return files_in(folder / FOLDER, f"{_stem(digest)}.*.parquet")
