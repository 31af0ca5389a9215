"""The figures of one portfolio, and of a frontier."""

from collections.abc import Callable

import numpy as np
import pandas as pd

from torchswarm.errors import InputError
from torchswarm.report.canvas import COLOURS, Figure, canvas, choose, in_percent, legend, styled
from torchswarm.report.curves import Curve, drawdown_figure, equity_figure, line_style
from torchswarm.report.holdings import cluster_figure, weight_bars
from torchswarm.report.tables import positions
from torchswarm.report.text import tags
from torchswarm.results.frontier import Frontier
from torchswarm.results.portfolio import Portfolio


def plot(portfolio: Portfolio, kind: str) -> Figure:
    draw = FIGURES[choose("kind", kind, list(FIGURES))]
    if reason := lacking(portfolio, kind):
        raise InputError(
            f"there is no picture of {kind}: {reason}; choose another kind", parameter="kind"
        )
    with styled():
        return draw(portfolio, tags(portfolio))


def lacking(portfolio: Portfolio, kind: str) -> str:
    """Why the portfolio has no such figure, or nothing."""
    if kind == "clusters" and portfolio.clusters is None:
        return "the strategy does not cluster"
    if kind == "convergence" and not np.isfinite(portfolio.history).any():
        return "the weights come from no single swarm's steps"
    return ""


def plot_frontier(frontier: Frontier) -> Figure:
    points = frontier.points.dropna(subset="volatility")
    with styled():
        sheet = canvas("Efficient frontier", tags(frontier), 4.2)
        axes = sheet.subplots()
        across, label = "volatility", "estimated volatility"
        if "risk" in points:
            across, label = "risk", frontier.risk
        x, y, ratio = (points[key].to_numpy() for key in (across, "mean_return", "sharpe"))
        best = np.nan_to_num(ratio, nan=-np.inf).argmax()
        lines = axes.plot(x, y, "o-", color=COLOURS[0], markersize=3.5)
        lines += axes.plot(x[best], y[best], "D", color=COLOURS[1])
        axes.set(xlabel=label, ylabel="estimated mean return")
        axes.grid()
        in_percent(axes.xaxis)
        in_percent(axes.yaxis)
        legend(sheet, lines, [f"least {frontier.risk}", f"highest Sharpe, {ratio[best]:.2f}"])
    return sheet


def _weights(portfolio: Portfolio, notes: list[str]) -> Figure:
    table = positions(portfolio)
    own = portfolio.returns.to_numpy()
    if own.std() > 0:
        assets = np.nan_to_num(portfolio.asset_returns.to_numpy())
        table["risk"] = table["weight"] * ((own - own.mean()) @ assets) / (len(own) * own.var())
    return weight_bars("Weights", notes, table)


def _equity(portfolio: Portfolio, notes: list[str]) -> Figure:
    return equity_figure("Growth", notes, portfolio.returns.index, _curves(portfolio), True)


def _drawdown(portfolio: Portfolio, notes: list[str]) -> Figure:
    return drawdown_figure("Drawdown", notes, portfolio.returns.index, _curves(portfolio))


def _clusters(portfolio: Portfolio, notes: list[str]) -> Figure:
    linkage = np.empty((0, 4)) if portfolio.linkage is None else portfolio.linkage
    return cluster_figure("Clusters", notes, pd.DataFrame(portfolio.clusters).T, linkage)


def _convergence(portfolio: Portfolio, notes: list[str]) -> Figure:
    sheet = canvas("Convergence", notes, 2.9)
    axes = sheet.subplots()
    sheet.subplots_adjust(left=0.1)  # a variance has many digits
    best = portfolio.history.where(np.isfinite(portfolio.history)).to_numpy()
    lines = axes.step(np.arange(len(best)) + 1, best, where="post", color=COLOURS[0])
    lines.append(axes.axhline(portfolio.value, color=COLOURS[1], linestyle="--", linewidth=1))
    axes.set(xlabel="step", ylabel="objective")
    axes.grid(axis="y")
    legend(sheet, lines, ["the swarm's best so far", f"final weights, {portfolio.value:.5g}"])
    return sheet


def _curves(portfolio: Portfolio) -> list[Curve]:
    return [Curve("portfolio", portfolio.returns.to_numpy(), line_style(0))] + [
        Curve(name, returns.to_numpy(), line_style(at, baseline=True))
        for at, (name, returns) in enumerate(portfolio.baseline_returns.items())
    ]


FIGURES: dict[str, Callable[[Portfolio, list[str]], Figure]] = {
    "weights": _weights,
    "equity": _equity,
    "drawdown": _drawdown,
    "clusters": _clusters,
    "convergence": _convergence,
}
