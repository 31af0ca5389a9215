"""When to decide, what the decisions earn, and how that is scored. Batched over seeds."""

from torchswarm.backtest.account import (
    Account,
    Legs,
    Track,
    backtest,
    constant_mix,
    returns_since,
)
from torchswarm.backtest.costs import FREE, Costs, Rates
from torchswarm.backtest.history import History
from torchswarm.backtest.impact import Impact
from torchswarm.backtest.metrics import (
    RISKS,
    forecast_accuracy,
    metric_table,
    return_metrics,
    risk_metrics,
    risks_last,
)
from torchswarm.backtest.schedules import (
    Holdout,
    Schedule,
    WalkForward,
    check_schedule,
    plan_windows,
)
from torchswarm.backtest.spans import as_span, month_numbers
from torchswarm.backtest.splits import PurgedCV, Splits
from torchswarm.backtest.windows import Windows

__all__ = [
    "FREE",
    "RISKS",
    "Account",
    "Costs",
    "History",
    "Holdout",
    "Impact",
    "Legs",
    "PurgedCV",
    "Rates",
    "Schedule",
    "Splits",
    "Track",
    "WalkForward",
    "Windows",
    "as_span",
    "backtest",
    "check_schedule",
    "constant_mix",
    "forecast_accuracy",
    "metric_table",
    "month_numbers",
    "plan_windows",
    "return_metrics",
    "returns_since",
    "risk_metrics",
    "risks_last",
]
