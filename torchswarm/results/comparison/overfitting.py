"""Whether the best of many backtests is more than the luckiest. Returns are [K, T], per period."""

import math
from itertools import combinations

import numpy as np
import torch

BLOCKS = 16
_FEWEST_ROWS = 2 * BLOCKS
_AT_ONCE = 2**19  # numbers, which then stay in cache
_DRAWN_AT_ONCE = 2**23
_SAME = 1e-9  # two routes to one portfolio give ratios and returns that differ by less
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
    totals = torch.tensor(np.stack([sums.T, squares.T]))

    # The halves that hold the first block. Each serves to choose on, and then to test on.
    others = torch.tensor(list(combinations(range(1, BLOCKS), BLOCKS // 2 - 1)))
    halves = torch.zeros(len(others), BLOCKS, dtype=torch.float64).scatter_(1, others, 1)
    halves[:, 0] = 1
    overfit = 0.0
    for some in halves.split(max(1, _AT_ONCE // (4 * settings))):
        first, second = (_ratios(half @ totals) for half in (some, 1 - some))
        overfit += _in_worse_half(first, second) + _in_worse_half(second, first)
    return overfit / (2 * len(halves))


def spa_p_value(leads: np.ndarray, *, block: int | None, draws: int, seed: int) -> float:
    """Hansen's (2005) test that no mean of `leads` over a benchmark is above zero.

    This is its consistent, studentised form. The stationary bootstrap's blocks have a mean length
    of `block` rows, or the cube root of T.
    """
    rows = leads.shape[1]
    if not len(leads) or rows < _FEWEST_ROWS:
        return math.nan
    length = block or max(1, round(rows ** (1 / 3)))
    means = leads.mean(1)
    errors = np.sqrt(_long_run_variances(leads, length) / rows)
    moving = errors > _SAME / rows
    if not moving.any():  # every lead is constant, so no resample differs
        return float(means.max() <= _SAME)
    scores = means[moving] / errors[moving]
    # Leads that are clearly negative keep their mean, and so play no part. Others are put at zero.
    kept_means = torch.tensor(
        np.where(scores < -math.sqrt(2 * math.log(math.log(rows))), scores, 0)
    )
    standard = torch.tensor((leads[moving] - means[moving, None]) / errors[moving, None]).float()
    random = np.random.default_rng(seed)
    beyond = 0
    at_once = max(1, _DRAWN_AT_ONCE // max(standard.shape))
    for done in range(0, draws, at_once):
        shares = _bootstrap_shares(random, min(at_once, draws - done), rows, length)
        drawn = (shares @ standard.T).add_(kept_means.float()).amax(1)
        beyond += int((drawn >= float(scores.max())).sum())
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


def _long_run_variances(leads: np.ndarray, length: int) -> np.ndarray:
    """[K]: T times the variance of a stationary bootstrap's mean (Politis and Romano, 1994).

    It weights the autocovariances, which one Fourier transform does for all lags.
    """
    rows = leads.shape[1]
    lags = np.arange(rows)
    goes_on = 1 - 1 / length
    kernel = (1 - lags / rows) * goes_on**lags + lags / rows * goes_on ** (rows - lags)
    # The kernel is symmetric about T / 2, so circular autocovariances serve.
    weights = np.fft.rfft(kernel).real * np.where(2 * lags[: rows // 2 + 1] % rows, 2, 1)
    weights[0] = 0  # the mean
    parts = np.array_split(leads, -(-leads.size // _AT_ONCE))
    powers = (np.abs(np.fft.rfft(part)) ** 2 for part in parts)
    return np.concatenate([(power * weights).sum(1) for power in powers]).clip(min=0) / rows**2


def _bootstrap_shares(
    random: np.random.Generator, draws: int, rows: int, length: int
) -> torch.Tensor:
    """[draws, T]: the share of each stationary resample that each row makes up."""
    steps = np.arange(rows)
    begins = random.random((draws, rows)) < 1 / length
    begins[:, 0] = True
    shifts = random.integers(rows, size=int(begins.sum()))
    drawn = (shifts[begins.cumsum() - 1].reshape(draws, rows) + steps) % rows
    counts = np.bincount((drawn + rows * np.arange(draws)[:, None]).ravel(), minlength=draws * rows)
    return torch.tensor(counts.reshape(draws, rows) / rows, dtype=torch.float32)
