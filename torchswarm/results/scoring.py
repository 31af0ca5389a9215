"""The metrics of backtests, on the dates that all settings of a sweep have in common."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchswarm.backtest import (
    Costs,
    Holdout,
    Track,
    backtest,
    forecast_accuracy,
    metric_table,
    risk_metrics,
    risks_last,
)
from torchswarm.results.case import Case
from torchswarm.results.parts import Columns
from torchswarm.results.study import Setting
from torchswarm.runtime.devices import CPU
from torchswarm.runtime.transfers import all_sent


def scored_track(weights: Tensor, case: Case, costs: Sequence[Costs]) -> Track:
    """The backtest of `weights` [G x S, W, N] under G `costs`, on each path's scored rows."""
    windows = case.windows
    traded = windows.on_paths(weights[:, : len(windows)])
    track = backtest(traded, case.history, windows.edges, case.rates(costs))
    return track.since(windows.earning.start, windows.edges)


def scores(track: Track, case: Case, *, forecast: bool, **more: Any) -> Columns:
    """Every column that depends on the scored rows, then `more`. A holdout adds its `forecast`."""
    table = metric_table(track, case.scored, with_risks=False)
    if forecast:
        training = case.training()
        past = backtest(track.weights, training.history, training.windows.edges, 0.0)
        table |= forecast_accuracy(past.returns, track.returns)
    rows, periods = track.returns.shape
    table |= risk_metrics(track.returns)
    fetched = all_sent(table.values(), CPU)
    columns = {name: each.numpy() for name, each in zip(table, fetched, strict=True)}
    others = {"periods": periods} | more
    return risks_last(columns | {name: np.full(rows, each) for name, each in others.items()})


def with_risks(metrics: Columns, returns: np.ndarray) -> Columns:
    """For rows that were stored without the measures of risk, from their `returns` [G, S, T]."""
    table = risk_metrics(torch.tensor(returns.reshape(-1, returns.shape[-1]), device=CPU))
    return metrics | {name: each.numpy() for name, each in table.items()}


def rescored(
    metrics: Columns, weights: np.ndarray, case: Case, settings: Sequence[Setting]
) -> Columns:
    """`metrics` for other common dates, from the `weights` [G, S, W x N] of the same rows."""
    held = torch.tensor(weights.reshape(-1, len(case.windows), len(case.assets)), device=CPU)
    track = scored_track(held, case, [setting.costs for setting in settings])
    return metrics | scores(track, case, forecast=isinstance(settings[0].schedule, Holdout))
