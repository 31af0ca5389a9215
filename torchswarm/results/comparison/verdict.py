"""One market's verdict: the best setting, and what is left of its lead after the search."""

import math
from collections.abc import Callable, Hashable
from typing import NamedTuple

import numpy as np

from torchswarm.backtest import month_numbers
from torchswarm.results.comparison.overfitting import probability_of_overfitting, yearly_choices
from torchswarm.results.comparison.standings import Standings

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


def verdict_of(
    standings: Standings, spa: Callable[[np.ndarray], float], in_sample: bool
) -> Verdict:
    verdict = Verdict(settings=len(standings.settings))
    if (standings.merits > -np.inf).any():
        best = standings.order[0]
        verdict = verdict._replace(
            best=standings.settings[best].name,
            sharpe=standings.medians["sharpe"].iloc[best],
            equal_sharpe=standings.equal_scores("sharpe")[best],
        )
    if in_sample:  # the weights have seen every row, so no split of the rows tests them
        return verdict
    excess = standings.returns - standings.rate.to_numpy()
    rivals = np.flatnonzero(np.abs(excess).max(1) > _CASH)
    if not len(rivals):
        return verdict
    excess = excess[rivals]
    lost = standings.returns[rivals] <= -1
    ruined_from = np.where(lost.any(1), lost.argmax(1), lost.shape[1])
    solvent = rivals[~lost.any(1)]
    verdict = verdict._replace(
        pbo=probability_of_overfitting(excess, ruined_from),
        spa_p_value=spa(standings.returns[solvent] - standings.equal_returns(solvent)),
    )
    years = month_numbers(standings.rate.index, standings.data.periods_per_year) // 12
    starts = np.flatnonzero(np.diff(years)) + 1
    if not len(starts) or len(years) - starts[0] < 2:
        return verdict
    chosen = rivals[yearly_choices(excess, ruined_from, starts)]
    rows = np.arange(starts[0], len(years))
    year = starts.searchsorted(rows, "right") - 1
    return verdict._replace(
        chosen_sharpe=float(standings.sharpe(standings.returns[chosen[year], rows])),
        chosen_equal_sharpe=float(standings.sharpe(standings.equal_returns(chosen)[year, rows])),
    )
