"""What it costs to move from one setting's book to another's."""

from functools import lru_cache

import numpy as np
import torch

from torchswarm.backtest.account import costs_of_trades
from torchswarm.backtest.positions import Positions
from torchswarm.results.comparison.standings import Standings


def after_switches(
    standings: Standings, chosen: np.ndarray, starts: np.ndarray, returns: np.ndarray
) -> np.ndarray:
    """The `returns` from `starts[0]` on, of the settings that are `chosen` from each of those rows.

    A switch trades the old book straight to the new one at the new one's costs, in place of any
    trade that the new one made on that row.
    """

    @lru_cache(maxsize=2)
    def positions_of(row: int) -> Positions:
        case, costs = standings.case_of(row), standings.settings[row].costs
        weights = standings.weights_of(row)
        return Positions.of(weights, case.history, case.windows.edges, case.rates([costs]))

    returns = returns.copy()
    for old, new, start in zip(chosen[:-1].tolist(), chosen[1:].tolist(), starts[1:], strict=True):
        if old == new or not (costs := standings.settings[new].costs).on_trades:
            continue
        at = start - len(standings.rate)  # counted from the end, which all books share
        had, has = positions_of(old), positions_of(new)
        trades_then = had.decisions[at] != had.decisions[at - 1]
        before = had.before[had.decisions[at]] if trades_then else had.holdings[at]
        sizes = np.zeros_like(has.before)
        sizes[has.decisions[at]] = np.abs(has.holdings[at] - before)
        paid = costs_of_trades(torch.from_numpy(sizes)[None], standings.case_of(new).rates([costs]))
        left = max(1 - sum(float(each.sum()) for each in paid.values()), 0)
        if has.paid[at] < 1:
            returns[at] = (1 + returns[at]) * left / (1 - has.paid[at]) - 1
    return returns
