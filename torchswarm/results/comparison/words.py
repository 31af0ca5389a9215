"""A verdict in plain sentences."""

from collections.abc import Hashable, Iterator
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from torchswarm.results.comparison.standings import Standings
from torchswarm.results.study import COST_AXES, point_name
from torchswarm.text import plain, some

if TYPE_CHECKING:
    from torchswarm.results.comparison.compare import Comparison

_MOST_LOOKED_AT = 10
_HOLDS_UP = 0.2  # a probability of overfitting below this is low
_CHANCE = 0.4  # and one from here up is what a coin would give


def sentences(comparison: "Comparison", market: Hashable) -> Iterator[str]:
    verdict = comparison.verdict.iloc[list(comparison.markets).index(market)]
    axes = comparison.result.settings.columns
    among = f"{verdict['settings']:,} {'settings' if len(axes) else 'strategies'}"
    if verdict["best"] is None:
        yield f"None of the {among} has a score to rank it by, so none is best."
        return
    rival = comparison.rival
    measure = "" if comparison.metric == "sharpe" else f" by {comparison.metric}"
    yield (
        f"The best of {among}{measure} is {plain(verdict['best'])}, with a Sharpe ratio of "
        f"{verdict['sharpe']:z.2f} against {verdict['against_sharpe']:z.2f} for {rival}."
    )
    yield from comparison.cautions(market)
    if comparison.result.in_sample:
        yield "This is in-sample, so the lead shows no skill and is not tested."
        return
    yield from _tests(verdict, 1 - comparison.level, rival)
    if "offset" in axes:
        yield from _timing(comparison, market, verdict["best"])
    yield from _seeds(comparison, market, verdict["best"])
    if set(COST_AXES) & set(axes):
        yield "Costs are an axis too, so the best setting tends to be one that pays the least."


def cautions(comparison: "Comparison", market: Hashable) -> Iterator[str]:
    """Of what the yardstick can't show, for the best few settings."""
    standings = comparison._of(market)
    rival = comparison._rivals[standings.name]
    if standings.has_paths:
        yield from _paths(comparison, standings)
    if comparison.against is None:
        best = standings.order[:_MOST_LOOKED_AT].tolist()
        if neutral := [standings.settings[row].name for row in best if standings.is_neutral(row)]:
            yield (
                f"The longs and shorts of {some(map(plain, neutral), 3)} nearly cancel, and equal "
                "weights are long only, so they are no fair yardstick: compare against cash."
            )
    if rival.own_returns is not None and (lacking := np.isnan(rival.own_returns).sum()):
        yield (
            f"{rival.words} lacks {lacking:,} of the {len(rival.own_returns):,} periods, so its "
            "figures and the tests against it leave those out."
        )


def _paths(comparison: "Comparison", standings: Standings) -> Iterator[str]:
    yield (
        "Cross-validation trains on later data than it tests, so no one could have earned these "
        "returns. Its paths share their dates, so they do not count as separate tries."
    )
    for best in standings.order[:1].tolist():
        measure, low, high = _range(comparison, standings.scores_of(best))
        if low != high:
            yield (
                f"Over {comparison.result.paths:,} paths, the best one's {measure} runs from {low} "
                f"to {high}. It is ranked by their median, and tested on the median path."
            )


def _range(comparison: "Comparison", scores: pd.Series) -> tuple[str, str, str]:
    """The measure's name and its ends. A daily value at risk is too small for two decimals."""
    is_sharpe = comparison.metric == "sharpe"
    measure, style = ("ratio", "z.2f") if is_sharpe else (comparison.metric, "z.3g")
    return measure, format(scores.min(), style), format(scores.max(), style)


def _tests(verdict: pd.Series, significance: float, rival: str) -> Iterator[str]:
    p_value = verdict["spa_p_value"]
    if pd.isna(p_value):
        yield "There are too few returns to test that lead."
    else:
        found = "At least one earned" if p_value < significance else "None is shown to earn"
        shown = "< 0.001" if p_value < 0.001 else f"= {p_value:.3f}"
        test = f"SPA test, p {shown}"
        yield f"{found} more than {rival}, once the search is allowed for ({test})."
    if pd.notna(pbo := verdict["pbo"]):
        reading = "is a weak guide"
        if not _HOLDS_UP <= pbo < _CHANCE:
            reading = "tends to hold up" if pbo < _HOLDS_UP else "is no better than a guess"
        yield (
            f"The ranking {reading}: the best on half of the dates is in the worse half on the "
            f"others {pbo:.0%} of the time (the probability of overfitting)."
        )
    if pd.notna(verdict["chosen_sharpe"]):
        yield (
            "Choosing again each year, from the past alone and paying for each switch, would have "
            "given a Sharpe ratio of "
            f"{verdict['chosen_sharpe']:z.2f} after the first year, against "
            f"{verdict['chosen_against_sharpe']:z.2f} for {rival}."
        )


def _timing(comparison: "Comparison", market: Hashable, best: str) -> Iterator[str]:
    luck = comparison.timing_luck(market).loc[others_of(comparison, best)]
    if luck["offsets"] > 1:
        yield (
            f"The day of the decisions alone moves the best setting's ratio from "
            f"{luck['low']:z.2f} to {luck['high']:z.2f}, which is timing luck. Splitting the money "
            f"among its {luck['offsets']:.0f} offsets gives {luck['averaged']:z.2f}."
        )


def _seeds(comparison: "Comparison", market: Hashable, best: Hashable) -> Iterator[str]:
    scores = scores_by_seed(comparison, market, [best])[best]
    if comparison.result.paths:
        scores = scores.groupby(level=0).median()
    measure, low, high = _range(comparison, scores)
    if low != high:
        yield (
            f"The seed alone moves the best one's {measure} from {low} to {high}, which is seed "
            f"luck. It is ranked by the median of its {len(scores):,} seeds."
        )


def scores_by_seed(
    comparison: "Comparison", market: Hashable, strategies: list[Hashable]
) -> dict[Hashable, pd.Series]:
    """The compared metric of each of `strategies`."""
    standings = comparison._of(market)
    rows = {setting.name: row for row, setting in enumerate(standings.settings)}
    return {name: standings.scores_of(rows[name]) for name in strategies}


def others_of(comparison: "Comparison", strategy: Hashable) -> str:
    """The name that a setting shares with those that differ from it only in their offset."""
    point = comparison.result.settings.astype(object).loc[strategy].drop("offset")
    return point_name(point.to_dict()) or "strategy"
