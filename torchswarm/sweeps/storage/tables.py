"""Parts and markets as Parquet tables. docs/large-sweeps.md describes the format."""

import json
from collections.abc import Callable, Hashable, Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa

from torchswarm.results.case import Case
from torchswarm.results.parts import Part, Summary
from torchswarm.results.study import Study
from torchswarm.sweeps.storage.files import (
    as_parquet,
    files_in,
    read_table,
    reading,
    remove,
    write_parquet,
)

# In the order of writing: a part exists once its summary does.
TABLES = {
    "weights": ("weight", "cluster"),
    "returns": ("net_return",),
    "decisions": ("status", "value", "gap", "turnover"),
    "summary": (),
}
_KEYS = ["market", "strategy", "seed", "path"]
_START = b"scored_from"


@dataclass(frozen=True, eq=False)
class StoredPart:
    """Reads its `files`, one for each table, only when asked.

    `only_setting` is the name of its setting, if it has but one. `rebuild_linkage` serves if the
    files were written without a tree. `renamed` gives the present name of a setting whose grid has
    since gained an axis.
    """

    files: dict[str, Path]
    only_setting: str | None = None
    rebuild_linkage: Callable[[], np.ndarray | None] | None = None
    renamed: Mapping[str, str] = field(default_factory=dict)
    seeds_agree = False

    @cached_property
    def settings(self) -> list[str]:
        if self.only_setting is not None:
            return [self.only_setting]
        names = self._summary_table(["strategy"])["strategy"].unique().to_pylist()
        return [self.renamed.get(name, name) for name in names]

    @cached_property
    def seeds(self) -> np.ndarray:
        return self._summary_table(["seed"])["seed"].unique().to_numpy()

    @property
    def summary(self) -> Summary:
        table = self._summary_table()
        start = table.schema.metadata.get(_START)
        metrics = {name: table[name].to_numpy() for name in table.column_names if name not in _KEYS}
        return Summary(metrics, start and int(start))

    @cached_property
    def origin(self) -> dict[str, Any]:
        def by_present_name(notes: dict[str, Any]) -> dict[str, Any]:
            return {self.renamed.get(name, name): note for name, note in notes.items()}

        text = self._summary_table([]).schema.metadata[b"torchswarm"]
        return json.loads(text, object_hook=by_present_name)

    @cached_property
    def linkage(self) -> np.ndarray | None:
        text = self._summary_table([]).schema.metadata.get(b"linkage")
        if text is None:
            return self.rebuild_linkage() if self.rebuild_linkage else None
        return np.array(json.loads(text), float).reshape(-1, 4)

    def read(self, column: str) -> np.ndarray:
        table = next(name for name, columns in TABLES.items() if column in columns)
        values = read_table(self.files[table], [column])[column]
        return values.to_numpy().reshape(len(self.settings), len(self.seeds), -1)

    def replace_summary(self, summary: Summary) -> None:
        """The old file goes only once the new one is whole."""
        old = self._summary_table()
        columns = {name: old[name] for name in _KEYS if name in old.column_names} | summary.metrics
        about = old.schema.metadata | {_START: str(summary.start)}
        path = self.files["summary"]
        write_parquet(path.parent, _stem_of(path), as_parquet(pa.table(columns, metadata=about)))
        remove(path)

    def _summary_table(self, columns: list[str] | None = None) -> pa.Table:
        path = self.files["summary"]
        with reading(path):
            if not path.exists():  # widening a grid can score it again, under another checksum
                path = next(iter(files_in(path.parent, f"{_stem_of(path)}.*.parquet")), path)
        return read_table(path, columns)


@dataclass(frozen=True, eq=False)
class PackedPart:
    """A part as the `contents` of its files. Workers pack, to spare the one writer."""

    settings: Sequence[str]
    seeds: np.ndarray
    origin: dict[str, Any]
    contents: dict[str, bytes]


def _stem_of(path: Path) -> str:
    return path.name.partition(".")[0]


def pack(part: Part, case: Case) -> PackedPart:
    windows = case.windows
    count = len(part.settings) * len(part.seeds)
    decided = windows.stops - 1
    assets, paths = len(case.assets), windows.paths
    dates = _local_dates(case.market.returns.index)

    def keys(each: int) -> dict[str, Any]:
        settings = np.arange(len(part.settings), dtype=np.int32).repeat(len(part.seeds) * each)
        return {
            "market": _texts([case.name], np.zeros_like(settings)),
            "strategy": _texts(part.settings, settings),
            "seed": np.tile(part.seeds.repeat(each), len(part.settings)),
        }

    def dated(periods: np.ndarray) -> dict[str, Any]:
        tiled = np.tile(periods.astype(np.int32), count)
        return keys(len(periods)) | {"period": tiled, "date": dates.take(tiled)}

    def numbered(name: str, numbers: int, each: int) -> dict[str, Any]:
        """A column that only cross-validation has."""
        if not windows.has_paths:
            return {}
        return {name: np.tile(np.arange(numbers, dtype=np.int32).repeat(each), count)}

    earning = np.arange(windows.edges[0], windows.edges[-1])
    positions = np.tile(np.arange(assets, dtype=np.int32), count * len(decided))
    summary = part.summary
    leading: dict[str, dict[str, Any]] = {
        "weights": dated(decided.repeat(assets))
        | numbered("split", len(decided), assets)
        | {"asset": _texts(case.assets, positions)},
        "returns": dated(np.tile(earning, paths)) | numbered("path", paths, len(earning)),
        "decisions": dated(decided) | numbered("split", len(decided), 1),
        "summary": keys(paths) | numbered("path", paths, 1) | summary.metrics,
    }
    about = {b"torchswarm": json.dumps(part.origin), _START: str(summary.start)}
    if part.linkage is not None:
        about[b"linkage"] = json.dumps(part.linkage.tolist())
    contents = {}
    for name, columns in TABLES.items():
        content = leading[name] | {column: _column(part, column) for column in columns}
        metadata = about if name == "summary" else None
        contents[name] = as_parquet(pa.table(content, metadata=metadata))
    return PackedPart(part.settings, part.seeds, part.origin, contents)


def settings_table(study: Study, renamed: Mapping[str, str]) -> pa.Table:
    """A grid's axes by each name that a setting has had. An axis of mixed kinds is text."""
    points = {str(setting.name): setting.point for setting in study.settings}
    points |= {former: points[name] for former, name in renamed.items()}
    columns = {"strategy": pa.array(list(points))}
    for axis in study.axes:
        values = [point[axis] for point in points.values()]
        kinds = set(map(type, values)) - {type(None)}
        if not (kinds <= {int, float} or len(kinds) == 1):
            values = [None if value is None else str(value) for value in values]
        columns[axis] = pa.array(values)
    return pa.table(columns)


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
