"""The tables that list a sweep's settings: its summary, and the corners that could not run."""

import numpy as np
import pandas as pd

from torchswarm.backtest import risks_last
from torchswarm.results.parts import rows_in
from torchswarm.results.reader import Reader
from torchswarm.results.study import Study
from torchswarm.runtime.memory import check_fits

_BYTES_PER_ROW = 320


def summary_table(reader: Reader) -> pd.DataFrame:
    """A row for each market, setting, finished seed and path, with no metrics if it can't run."""
    study = reader.study
    rows = len(study.markets) * len(study.settings) * len(study.seeds) * study.paths
    check_fits(_BYTES_PER_ROW * rows, "the summary", "query its Parquet files with DuckDB")
    tables = []
    keys = []
    for market in range(len(study.markets)):
        for group in reader.groups(market):
            tables.append(group.metrics())
            keys.append(_keys(market, group.positions, group.seeds))
    if not tables:
        return pd.DataFrame(columns=["market", "strategy", *study.axes, "seed"])
    corners = _corners(study)
    keys += [_keys(market, np.array([at]), study.seeds) for market, at, _ in corners]
    markets, settings, seeds = np.concatenate(keys, 1).repeat(study.paths, 1)
    order = np.lexsort((settings, markets))  # which is stable, so the seeds keep their order
    finished = np.arange(sum(len(table["periods"]) for table in tables))
    metrics = pd.DataFrame(rows_in(tables, finished)).reindex(order).reset_index(drop=True)
    if corners:
        synthetic = np.array([case.market.synthetic for case in study.cases])
        metrics = metrics.assign(
            in_sample=study.schedule is None, synthetic=synthetic[markets[order]]
        )
    table = _named(study, markets[order], settings[order]).assign(seed=seeds[order])
    if study.has_paths:
        table["path"] = order % study.paths
    table = table.join(metrics)
    if not study.axes:
        return _with_risks_last(table)
    reasons = [
        study.settings[at].impossible.get(m, "") for m, at in zip(markets, settings, strict=True)
    ]
    return _with_risks_last(table.assign(impossible=np.array(reasons, object)[order]))


def _with_risks_last(table: pd.DataFrame) -> pd.DataFrame:
    return table[list(risks_last(dict.fromkeys(table.columns)))]


def impossible_table(study: Study) -> pd.DataFrame:
    corners = pd.DataFrame(_corners(study), columns=["market", "setting", "reason"])
    table = _named(study, corners["market"].to_numpy(int), corners["setting"].to_numpy(int))
    return table.assign(reason=corners["reason"])


def _corners(study: Study) -> list[tuple[int, int, str]]:
    return sorted(
        (market, at, reason)
        for at, setting in enumerate(study.settings)
        for market, reason in setting.impossible.items()
    )


def _keys(market: int, settings: np.ndarray, seeds: np.ndarray) -> np.ndarray:
    """[3, G x S]: the market, setting and seed of each row."""
    by_row = settings.repeat(len(seeds))
    return np.stack([np.full_like(by_row, market), by_row, np.tile(seeds, len(settings))])


def _named(study: Study, markets: np.ndarray, settings: np.ndarray) -> pd.DataFrame:
    names = pd.DataFrame({"strategy": [setting.name for setting in study.settings]})
    table = names.join(study.points).take(settings).reset_index(drop=True)
    table.insert(0, "market", pd.Series(study.markets).take(markets).reset_index(drop=True))
    return table
