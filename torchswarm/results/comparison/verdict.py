"""One market's verdict: the best setting, and what is left of its lead after the search."""

import math
from collections.abc import Callable, Hashable
from typing import NamedTuple

import numpy as np

from torchswarm.backtest import month_numbers
from torchswarm.results.comparison.overfitting import probability_of_overfitting, yearly_choices
from torchswarm.results.comparison.rival import Rival
from torchswarm.results.comparison.switches import after_switches

_CASH = 1e-12  # a backtest whose excess returns never pass this held nothing


class Verdict(NamedTuple):
    """docs/grids.md defines each field."""

    best: Hashable = None
    pbo: float = math.nan
    spa_p_value: float = math.nan
    chosen_sharpe: float = math.nan
    chosen_equal_sharpe: float = math.nan
    sharpe: float = math.nan
    equal_sharpe: float = math.nan
    settings: int = 0
    against: Hashable = None
    against_sharpe: float = math.nan
    chosen_against_sharpe: float = math.nan


def verdict_of(rival: Rival, spa: Callable[[np.ndarray], float], in_sample: bool) -> Verdict:
    standings = rival.standings
    verdict = Verdict(settings=len(standings.settings), against=rival.name)
    if (standings.merits > -np.inf).any():
        best = standings.order[0]
        verdict = verdict._replace(
            best=standings.settings[best].name,
            sharpe=standings.medians["sharpe"].iloc[best],
            equal_sharpe=standings.equal_scores("sharpe")[best],
            against_sharpe=rival.sharpe(rival.returns(np.array([best]))[0]),
        )
    if in_sample:  # the weights have seen every row, so no split of the rows tests them
        return verdict
    excess = standings.returns - standings.rate.to_numpy()
    invested = np.flatnonzero(np.abs(excess).max(1) > _CASH)
    if not len(invested):
        return verdict
    excess = excess[invested]
    lost = standings.returns[invested] <= -1
    ruined_from = np.where(lost.any(1), lost.argmax(1), lost.shape[1])
    tested = invested[~lost.any(1) & (invested != rival.row)]
    leads = standings.returns[tested] - rival.returns(tested)
    verdict = verdict._replace(
        pbo=probability_of_overfitting(excess, ruined_from),
        spa_p_value=spa(leads[:, ~np.isnan(leads).any(0)]),
    )
    years = month_numbers(standings.rate.index, standings.data.periods_per_year) // 12
    starts = np.flatnonzero(np.diff(years)) + 1
    # The past of a path was itself fitted to later rows, so no choice rests on the past alone.
    if standings.has_paths or not len(starts) or len(years) - starts[0] < 2:
        return verdict
    chosen = invested[yearly_choices(excess, ruined_from, starts)]
    rows = np.arange(starts[0], len(years))
    year = starts.searchsorted(rows, "right") - 1
    returns = after_switches(standings, chosen, starts, standings.returns[chosen[year], rows])
    return verdict._replace(
        chosen_sharpe=float(standings.sharpe(returns)),
        chosen_against_sharpe=rival.sharpe(rival.returns(chosen)[year, rows]),
        chosen_equal_sharpe=float(standings.sharpe(standings.equal_returns(chosen)[year, rows])),
    )
