"""A verdict in plain sentences."""

from collections.abc import Hashable, Iterator
from typing import TYPE_CHECKING

import pandas as pd

from torchswarm.results.study import COST_AXES, point_name
from torchswarm.text import plain

if TYPE_CHECKING:
    from torchswarm.results.comparison.compare import Comparison

_HOLDS_UP = 0.2  # a probability of overfitting below this is low
_CHANCE = 0.4  # and one from here up is what a coin would give


def sentences(comparison: "Comparison", market: Hashable) -> Iterator[str]:
    verdict = comparison.verdict.iloc[list(comparison.markets).index(market)]
    axes = comparison.result.settings.columns
    among = f"{verdict['settings']:,} {'settings' if len(axes) else 'strategies'}"
    if verdict["best"] is None:
        yield f"None of the {among} has a score to rank it by, so none is best."
        return
    measure = "" if comparison.metric == "sharpe" else f" by {comparison.metric}"
    yield (
        f"The best of {among}{measure} is {plain(verdict['best'])}, with a Sharpe ratio of "
        f"{verdict['sharpe']:z.2f} against {verdict['equal_sharpe']:z.2f} for equal weights."
    )
    if comparison.result.in_sample:
        yield "This is in-sample, so the lead shows no skill and is not tested."
        return
    yield from _tests(verdict, 1 - comparison.level)
    if "offset" in axes:
        yield from _timing(comparison, market, verdict["best"])
    yield from _seeds(comparison, market, verdict["best"])
    if set(COST_AXES) & set(axes):
        yield "Costs are an axis too, so the best setting tends to be one that pays the least."


def _tests(verdict: pd.Series, significance: float) -> Iterator[str]:
    p_value = verdict["spa_p_value"]
    if pd.isna(p_value):
        yield "There are too few returns to test that lead."
    else:
        found = "At least one earned" if p_value < significance else "None is shown to earn"
        shown = "< 0.001" if p_value < 0.001 else f"= {p_value:.3f}"
        test = f"SPA test, p {shown}"
        yield f"{found} more than equal weights, once the search is allowed for ({test})."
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
            "Choosing again each year, from the past alone, would have given a Sharpe ratio of "
            f"{verdict['chosen_sharpe']:z.2f} after the first year, against "
            f"{verdict['chosen_equal_sharpe']:z.2f} for equal weights."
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
    # Other metrics, such as a daily value at risk, can be too small for two decimals.
    is_sharpe = comparison.metric == "sharpe"
    measure, style = ("ratio", "z.2f") if is_sharpe else (comparison.metric, "z.3g")
    low, high = (format(end, style) for end in (scores.min(), scores.max()))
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
