"""Whether the best of many backtests is more than the luckiest. Returns are [K, T], per period."""

import math
from itertools import combinations

import numpy as np
import torch
from scipy.ndimage import uniform_filter1d

from torchswarm.results.comparison.sharpe import FEWEST_BLOCKS, block_length
from torchswarm.runtime.devices import CPU

BLOCKS = 16
_FEWEST_ROWS = 2 * BLOCKS
_AT_ONCE = 2**19  # numbers, which then stay in cache
_DRAWN_AT_ONCE = 2**21
_SAME = 1e-9  # two routes to one portfolio give ratios and returns that differ by less
_STILL = 1e-5  # as a share of a variance, in single precision
_RUIN = -1e12  # as the sum of a block, it puts any set of blocks last


def probability_of_overfitting(excess: np.ndarray, ruined_from: np.ndarray) -> float:
    """How often the best Sharpe ratio on half of the blocks is in the worse half on the others.

    This is the combinatorially symmetric cross-validation of Bailey, Borwein, Lopez de Prado and
    Zhu. A rank exactly in the middle counts half. `ruined_from` [K] is the row of a total loss.
    """
    settings, rows = excess.shape
    if settings < 2 or rows < _FEWEST_ROWS:
        return math.nan
    edges = np.arange(BLOCKS + 1) * rows // BLOCKS
    sums = np.add.reduceat(excess, edges[:-1], axis=1)
    sums[ruined_from[:, None] < edges[1:]] = _RUIN
    squares = np.add.reduceat(excess**2, edges[:-1], axis=1) + np.finfo(float).tiny
    totals = torch.tensor(np.stack([sums.T, squares.T]), device=CPU)

    # The halves that hold the first block. Each serves to choose on, and then to test on.
    others = torch.tensor(list(combinations(range(1, BLOCKS), BLOCKS // 2 - 1)), device=CPU)
    halves = torch.zeros(len(others), BLOCKS, dtype=torch.float64, device=CPU)
    halves.scatter_(1, others, 1)
    halves[:, 0] = 1
    overfit = 0.0
    for some in halves.split(max(1, _AT_ONCE // (4 * settings))):
        first, second = (_ratios(half @ totals) for half in (some, 1 - some))
        overfit += _in_worse_half(first, second) + _in_worse_half(second, first)
    return overfit / (2 * len(halves))


def spa_p_value(leads: np.ndarray, *, block: int | None, draws: int, seed: int) -> float:
    """Hansen's (2005) test that no mean of `leads` over a benchmark is above zero.

    This is its consistent form, on a circular bootstrap with blocks of `block` rows, or the cube
    root of T. Each resample is studentised by its own blocks, or the test would reject too often.
    """
    rows = leads.shape[1]
    length = block_length(rows, block)
    blocks = rows // length
    if not len(leads) or rows < _FEWEST_ROWS or blocks < FEWEST_BLOCKS:
        return math.nan
    # Each lead's t-statistic, with its standard error from the means of overlapping blocks.
    means = leads.mean(1)
    block_means = uniform_filter1d(leads - means[:, None], length, mode="wrap")
    deviations = block_means.std(1)
    moving = deviations > _SAME / rows
    if not moving.any():  # every lead is constant, so no resample differs
        return float(means.max() <= _SAME)
    ratios = means[moving] / deviations[moving]
    t_statistics = ratios * math.sqrt(rows / length)
    # Leads that are clearly negative keep their mean, and so play no part. Others are put at zero.
    poor = t_statistics < -math.sqrt(2 * math.log(math.log(rows)))
    kept_means = torch.tensor(np.where(poor, ratios, 0), dtype=torch.float32, device=CPU)
    standard = torch.tensor(
        (block_means[moving] / deviations[moving, None]).T, dtype=torch.float32, device=CPU
    )
    squares = standard.square()
    # A resample is a row of `shares`, which weights the blocks that it drew. The p-value is the
    # share of resamples whose largest t-statistic reaches the one observed.
    random = np.random.default_rng(seed)
    beyond = 0
    at_once = max(1, _DRAWN_AT_ONCE // max(standard.shape))
    for done in range(0, draws, at_once):
        starts = torch.tensor(
            random.integers(rows, size=(min(at_once, draws - done), blocks)), device=CPU
        )
        shares = torch.zeros(len(starts), rows, dtype=torch.float32, device=CPU)
        shares.scatter_add_(1, starts, shares.new_full(starts.shape, 1 / blocks))
        mean = shares @ standard
        variance = (shares @ squares).sub_(mean.square())
        # A lead that did not move in a resample takes the variance of the whole sample.
        variance.masked_fill_(variance < _STILL, 1)
        drawn = mean.add_(kept_means).mul_(variance.rsqrt_()).amax(1) * math.sqrt(blocks - 1)
        beyond += int((drawn >= float(t_statistics.max())).sum())
    return (beyond + 1) / (draws + 1)


def yearly_choices(excess: np.ndarray, ruined_from: np.ndarray, starts: np.ndarray) -> np.ndarray:
    """[years]: the setting with the best Sharpe ratio on the rows before each of `starts`."""
    edges = np.r_[0, starts[:-1]]
    past = excess[:, : starts[-1]]
    sums, squares = (np.add.reduceat(each, edges, axis=1).cumsum(1) for each in (past, past**2))
    sums[ruined_from[:, None] < starts] = _RUIN
    return (sums / np.sqrt(squares + np.finfo(float).tiny)).argmax(0)


def _ratios(totals: torch.Tensor) -> torch.Tensor:
    """On equal counts of rows, a sum over the root of the sum of squares ranks as Sharpe does."""
    sums, squares = totals
    return sums.div_(squares.sqrt_())


def _in_worse_half(chosen_on: torch.Tensor, tested_on: torch.Tensor) -> float:
    """In how many of the splits [splits, K] the best is beaten by more settings than it beats."""
    leads = tested_on - tested_on.gather(1, chosen_on.max(1, keepdim=True).indices)
    balance = torch.nn.functional.hardshrink(leads, _SAME).sign_().sum(1)
    return float((balance.sign() + 1).sum()) / 2
