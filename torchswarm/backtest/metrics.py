"""The metric table: one value per seed under each name."""

from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchswarm import measures
from torchswarm.backtest.account import History, Track
from torchswarm.runtime.transfers import sent, sent_like

# These come last in any table, so that the columns of earlier releases keep their places.
RISKS = (
    *("mad", "semideviation", "fourth_moment", "fourth_lower_moment", "worst", "evar"),
    *("average_drawdown", "ulcer", "cdar", "edar", "uncompounded_drawdown"),
)
_AT_ONCE = 2**16  # returns on a CPU, whose entropic measures pass over them some fifty times
_RELATIVE = ("beta", "alpha", "treynor", "tracking_error", "information_ratio")


def metric_table(track: Track, history: History, *, with_risks: bool = True) -> dict[str, Tensor]:
    """Every metric of a track. `history` holds just the rows that the track earned on."""
    years = track.returns.shape[-1] / history.periods_per_year
    traded = track.turnover[:, 1:].sum(-1)
    concentration = measures.concentration(track.weights)
    return (
        return_metrics(track.returns, history)
        | {
            "turnover": traded / max(track.turnover.shape[-1] - 1, 1),
            "annual_turnover": traded / years,
            "concentration": concentration.nanmean(-1),
            "effective_holdings": concentration.reciprocal().nanmean(-1),
            "diversification_ratio": _diversification(track.weights, history).nanmean(-1),
        }
        | (risk_metrics(track.returns) if with_risks else {})
    )


def return_metrics(returns: Tensor, history: History) -> dict[str, Tensor]:
    """The metrics that need only `returns` [S, T]. Relative ones need a benchmark too."""
    clock = history.periods_per_year
    growth = measures.annual_return(returns, clock)
    drawdown, recovered = measures.drawdown_and_recovery(returns)
    quantile, shortfall = measures.quantile_and_shortfall(returns)
    skewness, kurtosis = measures.skewness_and_kurtosis(returns)
    table = {
        "mean_return": returns.mean(-1) * clock,
        "volatility": measures.volatility(returns, clock),
        "cumulative_return": measures.cumulative_return(returns),
        "annual_return": growth,
        "sharpe": measures.sharpe(returns - sent_like(history.rate, returns), clock),
        "sortino": measures.sortino(returns, clock),
        "calmar": growth / drawdown,
        "omega": measures.omega(returns),
        "max_drawdown": drawdown,
        "recovered": recovered,
        "value_at_risk": quantile,
        "gaussian_value_at_risk": measures.gaussian_value_at_risk(returns),
        "modified_value_at_risk": measures.modified_value_at_risk(returns),
        "expected_shortfall": shortfall,
        "skewness": skewness,
        "excess_kurtosis": kurtosis,
        "win_rate": measures.win_rate(returns),
    }
    if history.benchmark is None:
        return table
    rows = np.flatnonzero(np.isfinite(history.benchmark))
    if len(rows) < 2:
        return table | dict.fromkeys(_RELATIVE, returns.new_full(returns.shape[:1], torch.nan))
    ours = returns.index_select(-1, sent(rows, returns.device))
    theirs = sent_like(history.benchmark[rows], ours)
    rate = sent_like(history.rate[rows], ours)
    excess = ours - rate
    their_excess = theirs - rate
    relative = (
        measures.beta(excess, their_excess),
        measures.alpha(excess, their_excess, clock),
        measures.treynor(excess, their_excess, clock),
        measures.tracking_error(ours, theirs, clock),
        measures.information_ratio(ours, theirs, clock),
    )
    return table | dict(zip(_RELATIVE, relative, strict=True))


def risks_last(table: dict[str, Any]) -> dict[str, Any]:
    return {name: table[name] for name in sorted(table, key=RISKS.__contains__)}


def risk_metrics(returns: Tensor) -> dict[str, Tensor]:
    """Each is a positive loss a period. Drawdowns are not compounded, and levels are 95%."""
    if not returns.is_cpu or returns.numel() <= _AT_ONCE:
        return _risk_metrics(returns)
    blocks = list(map(_risk_metrics, returns.chunk(-(-returns.numel() // _AT_ONCE))))
    return {name: torch.cat([each[name] for each in blocks]) for name in blocks[0]}


def _risk_metrics(returns: Tensor) -> dict[str, Tensor]:
    depths = measures.summed_drawdowns(returns)
    deviations = measures.centred(returns)
    fourth_powers = deviations.square().square_()
    evar, edar = measures.entropic_value_at_risk(torch.stack([-returns, depths]))
    return {
        "mad": deviations.abs().mean(-1),
        "semideviation": measures.semideviation(returns),
        "fourth_moment": fourth_powers.mean(-1).sqrt().sqrt(),
        "fourth_lower_moment": (fourth_powers * (deviations < 0)).mean(-1).sqrt().sqrt(),
        "worst": -returns.amin(-1),
        "evar": evar,
        "average_drawdown": depths.mean(-1),
        "ulcer": depths.square().mean(-1).sqrt(),
        "cdar": measures.tail_mean(depths),
        "edar": edar,
        "uncompounded_drawdown": depths.amax(-1),
    }


def forecast_accuracy(past: Tensor, actual: Tensor) -> dict[str, Tensor]:
    """How well the mean of `past` [..., P] forecasts each of the `actual` returns [..., T].

    MAPE is a fraction, and skips periods whose return is zero. Theil's U is below 1 when the
    forecast beats repeating the previous period's return.
    """
    error = actual - past.mean(-1, keepdim=True)
    naive_error = actual.diff(prepend=past[..., -1:])
    return {
        "mae": error.abs().mean(-1),
        "rmse": error.square().mean(-1).sqrt(),
        "mape": torch.where(actual != 0, (error / actual).abs(), torch.nan).nanmean(-1),
        "theil_u": (error.square().sum(-1) / naive_error.square().sum(-1)).sqrt(),
    }


def _diversification(weights: Tensor, history: History) -> Tensor:
    """[S, W] ratios under the covariance realised over the scored rows."""
    variance, by_asset = history.scatter(weights.flatten(0, 1))  # the ratio ignores their scale
    return measures.diversification_ratio(
        weights, by_asset.sqrt(), variance.view(weights.shape[:2])
    )
