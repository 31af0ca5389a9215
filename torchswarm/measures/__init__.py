"""Risk and return measures, written once for objectives and for reports.

Each takes simple returns `[..., T]` and gives `[...]`. None handles NaN or waits for the
device, and `periods_per_year` is a number or a tensor that broadcasts against the result.
"""

from torchswarm.measures.entropic import entropic_value_at_risk
from torchswarm.measures.holdings import (
    IMPACT_POWER,
    NO_TRADE,
    concentration,
    diversification_ratio,
    impact_paid,
)
from torchswarm.measures.relative import alpha, beta, information_ratio, tracking_error, treynor
from torchswarm.measures.reward import (
    annual_return,
    calmar,
    cumulative_return,
    omega,
    sharpe,
    sortino,
    win_rate,
)
from torchswarm.measures.risk import (
    centred,
    drawdown_and_recovery,
    drawdowns,
    excess_kurtosis,
    gaussian_value_at_risk,
    max_drawdown,
    modified_value_at_risk,
    quantile_and_shortfall,
    semideviation,
    skewness,
    skewness_and_kurtosis,
    summed_drawdowns,
    tail_mean,
    volatility,
)

__all__ = [
    "IMPACT_POWER",
    "NO_TRADE",
    "alpha",
    "annual_return",
    "beta",
    "calmar",
    "centred",
    "concentration",
    "cumulative_return",
    "diversification_ratio",
    "drawdown_and_recovery",
    "drawdowns",
    "entropic_value_at_risk",
    "excess_kurtosis",
    "gaussian_value_at_risk",
    "impact_paid",
    "information_ratio",
    "max_drawdown",
    "modified_value_at_risk",
    "omega",
    "quantile_and_shortfall",
    "semideviation",
    "sharpe",
    "skewness",
    "skewness_and_kurtosis",
    "sortino",
    "summed_drawdowns",
    "tail_mean",
    "tracking_error",
    "treynor",
    "volatility",
    "win_rate",
]
