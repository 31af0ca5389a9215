"""Numbers as text, the same in the terminal, in figures and in HTML."""

import math
from typing import Any

from torchswarm.results.samples import sample_of

MISSING = "-"
_ROUNDING = 1e-12
_PERCENT = ".1%"
_FINE_PERCENT = ".2%"
_RATIO = ".2f"
METRICS = {
    "annual_return": ("Annual return, compounded", _PERCENT),
    "mean_return": ("Mean return, annualised", _PERCENT),
    "cumulative_return": ("Cumulative return", _PERCENT),
    "volatility": ("Volatility", _PERCENT),
    "sharpe": ("Sharpe ratio", _RATIO),
    "sortino": ("Sortino ratio", _RATIO),
    "calmar": ("Calmar ratio", _RATIO),
    "omega": ("Omega ratio", _RATIO),
    "max_drawdown": ("Maximum drawdown", _PERCENT),
    "value_at_risk": ("VaR 95%, per period", _FINE_PERCENT),
    "gaussian_value_at_risk": ("Gaussian VaR 95%", _FINE_PERCENT),
    "modified_value_at_risk": ("Modified VaR 95%", _FINE_PERCENT),
    "expected_shortfall": ("Expected shortfall 95%", _FINE_PERCENT),
    "skewness": ("Skewness", _RATIO),
    "excess_kurtosis": ("Excess kurtosis", _RATIO),
    "win_rate": ("Periods with a gain", _PERCENT),
    "mad": ("Mean absolute deviation, per period", _FINE_PERCENT),
    "semideviation": ("Semideviation, per period", _FINE_PERCENT),
    "fourth_moment": ("Fourth moment's root, per period", _FINE_PERCENT),
    "fourth_lower_moment": ("Fourth lower moment's root", _FINE_PERCENT),
    "worst": ("Worst loss in a period", _FINE_PERCENT),
    "evar": ("EVaR 95%, as a loss", _FINE_PERCENT),
    "average_drawdown": ("Average drawdown", _PERCENT),
    "ulcer": ("Ulcer index", _PERCENT),
    "cdar": ("CDaR 95%", _PERCENT),
    "edar": ("EDaR 95%", _PERCENT),
    "uncompounded_drawdown": ("Maximum drawdown, uncompounded", _PERCENT),
    "beta": ("Beta", _RATIO),
    "alpha": ("Jensen's alpha", _PERCENT),
    "treynor": ("Treynor ratio", ".3f"),
    "tracking_error": ("Tracking error", _PERCENT),
    "information_ratio": ("Information ratio", _RATIO),
    "turnover": ("Turnover per rebalance", _PERCENT),
    "annual_turnover": ("Turnover per year", ".0%"),
    "concentration": ("Concentration", ".3f"),
    "effective_holdings": ("Effective holdings", ".1f"),
    "diversification_ratio": ("Diversification ratio", _RATIO),
    "mae": ("Forecast MAE", _FINE_PERCENT),
    "rmse": ("Forecast RMSE", _FINE_PERCENT),
    "mape": ("Forecast MAPE", ".0%"),
    "theil_u": ("Theil's U", _RATIO),
}


def figure(value: Any, style: str) -> str:
    """A number in a format such as ".1%". What rounds to zero has no minus sign.

    A format that starts with "+" is for numbers whose sign matters, such as an interval's ends,
    so there it keeps it.
    """
    if not isinstance(value, int | float) or math.isnan(value):
        return MISSING
    if math.isinf(value):
        return str(value)
    if style.startswith("+") and not -_ROUNDING < value < 0:
        return format(value + 0.0, style)
    return format(value, "z" + style.removeprefix("+"))


def span(low: float, high: float, style: str) -> str:
    return MISSING if math.isnan(low) else f"{figure(low, style)} to {figure(high, style)}"


def tags(result: Any, market: Any = None, *, in_sample: bool = False) -> list[str]:
    """The labels that go wherever a result is shown: for one `market`'s data, if that is given."""
    is_synthetic = (result if market is None else market).synthetic
    return ["synthetic data"] * is_synthetic + ["in-sample" if in_sample else sample_of(result)]
