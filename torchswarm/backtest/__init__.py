"""When to decide, what the decisions earn, and how that is scored. Batched over seeds."""

from torchswarm.backtest.account import Account, History, Track, backtest, constant_mix
from torchswarm.backtest.metrics import forecast_accuracy, metric_table, return_metrics
from torchswarm.backtest.schedules import (
    Holdout,
    Schedule,
    WalkForward,
    Windows,
    month_numbers,
    plan_windows,
)

__all__ = [
    "Account",
    "History",
    "Holdout",
    "Schedule",
    "Track",
    "WalkForward",
    "Windows",
    "backtest",
    "constant_mix",
    "forecast_accuracy",
    "metric_table",
    "month_numbers",
    "plan_windows",
    "return_metrics",
]
