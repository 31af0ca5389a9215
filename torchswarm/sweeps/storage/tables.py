"""Parts and markets as Parquet tables. docs/sweeps.md describes the format."""

import json
from collections.abc import Callable, Hashable, Iterable
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa

from torchswarm.results.case import Case
from torchswarm.results.parts import Part
from torchswarm.sweeps.storage.files import as_parquet, read_table

# In the order of writing: a part exists once its summary does.
TABLES = {
    "weights": ("weight", "cluster"),
    "returns": ("net_return",),
    "decisions": ("status", "value", "gap", "turnover"),
    "summary": (),
}
_KEYS = ["market", "strategy", "seed"]


@dataclass(frozen=True, eq=False)
class StoredPart:
    """Reads its `files`, one for each table, only when asked.

    `rebuild_linkage` serves if they were written without one.
    """

    files: dict[str, Path]
    rebuild_linkage: Callable[[], np.ndarray | None] | None = None

    @cached_property
    def seeds(self) -> np.ndarray:
        return read_table(self.files["summary"], ["seed"])["seed"].to_numpy()

    @property
    def summary(self) -> pd.DataFrame:
        return read_table(self.files["summary"]).drop_columns(_KEYS).to_pandas(use_threads=False)

    @cached_property
    def origin(self) -> dict[str, Any]:
        return json.loads(self._metadata()[b"torchswarm"])

    @cached_property
    def linkage(self) -> np.ndarray | None:
        text = self._metadata().get(b"linkage")
        if text is None:
            return self.rebuild_linkage() if self.rebuild_linkage else None
        return np.array(json.loads(text), float).reshape(-1, 4)

    def read(self, column: str) -> np.ndarray:
        table = next(name for name, columns in TABLES.items() if column in columns)
        values = read_table(self.files[table], [column])[column]
        return values.to_numpy().reshape(len(self.seeds), -1)

    def _metadata(self) -> dict[bytes, bytes]:
        return read_table(self.files["summary"], []).schema.metadata


@dataclass(frozen=True, eq=False)
class PackedPart:
    """A part as the `contents` of its files. Workers pack, to spare the one writer."""

    seeds: np.ndarray
    origin: dict[str, Any]
    contents: dict[str, bytes]


def pack(part: Part, case: Case, strategy: Hashable) -> PackedPart:
    windows = case.windows
    count = len(part.seeds)
    decided = windows.stops - 1
    assets = len(case.assets)
    dates = _local_dates(case.market.returns.index)

    def keys(each: int) -> dict[str, Any]:
        same = np.zeros(count * each, np.int32)
        names = (_texts([name], same) for name in (case.name, strategy))
        return dict(zip(_KEYS, (*names, part.seeds.repeat(each)), strict=True))

    def dated(periods: np.ndarray) -> dict[str, Any]:
        tiled = np.tile(periods.astype(np.int32), count)
        return keys(len(periods)) | {"period": tiled, "date": dates.take(tiled)}

    positions = np.tile(np.arange(assets, dtype=np.int32), count * len(decided))
    leading: dict[str, dict[str, Any]] = {
        "weights": dated(decided.repeat(assets)) | {"asset": _texts(case.assets, positions)},
        "returns": dated(np.arange(windows.edges[0], windows.edges[-1])),
        "decisions": dated(decided),
        "summary": keys(1) | {name: each.to_numpy() for name, each in part.summary.items()},
    }
    about = {"torchswarm": json.dumps(part.origin)}
    if part.linkage is not None:
        about["linkage"] = json.dumps(part.linkage.tolist())
    contents = {}
    for name, columns in TABLES.items():
        content = leading[name] | {column: _column(part, column) for column in columns}
        metadata = about if name == "summary" else None
        contents[name] = as_parquet(pa.table(content, metadata=metadata))
    return PackedPart(part.seeds, part.origin, contents)


def market_table(case: Case) -> pa.Table:
    """Columns are numbered, since labels need not be text. The manifest holds the labels."""
    market = case.market
    index = case.market.returns.index
    dates = pa.array(index) if isinstance(index, pd.DatetimeIndex) else _local_dates(index)
    columns = {"date": dates, "rate": market.rate.to_numpy()}
    frames = {"asset": market.returns, "benchmark": market.benchmarks}
    if market.universe is not None:
        frames["member"] = market.universe
    for kind, frame in frames.items():
        columns |= {f"{kind}_{at}": values for at, values in enumerate(frame.to_numpy().T)}
    return pa.table(columns)


def _column(part: Part, column: str) -> pa.Array:
    if column != "cluster":
        return pa.array(part.read(column).ravel())
    if column in part.arrays:
        return pa.array(part.read(column).ravel(), pa.int64())
    return pa.nulls(part.read("weight").size, pa.int64())


def _texts(labels: Iterable[Hashable], positions: np.ndarray) -> pa.Array:
    return pa.array([str(label) for label in labels], pa.string()).take(positions)


def _local_dates(index: pd.Index) -> pa.Array:
    """Wall-clock times without a zone, so that markets in any zones share one schema."""
    if not isinstance(index, pd.DatetimeIndex):
        return pa.nulls(len(index), pa.timestamp("us"))
    return pa.array(index.tz_localize(None).as_unit("us").to_numpy())
