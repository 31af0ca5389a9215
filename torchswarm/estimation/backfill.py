"""Completing a window in which some assets have a shorter history than others.

Stambaugh (1997) regresses each asset on those with longer histories, over the rows that it has,
and carries the regression back. Doing that row by row, and adding the asset's own residuals again
as Page (2013) does, gives a complete table. Any estimator then gives a positive semi-definite
matrix from it, and clusters and scenarios need no case of their own. No observed return changes.

With many assets the full regression has more unknowns than rows. It then takes the market and the
asset's closest peers.
"""

import numpy as np
import torch

from torchswarm.runtime.products import matmul
from torchswarm.runtime.startup import collector_paused

MOST_REGRESSORS = 10
PEER_ROWS = 256  # the latest, on which peers are chosen
_TINY = 1e-30


def backfilled(returns: np.ndarray, firsts: np.ndarray) -> np.ndarray:
    """`returns` [T, n], with the rows of each column before its `firsts` [n] filled in.

    At least one column starts at row 0.
    """
    with collector_paused():
        from torchswarm.estimation.fused import carry_back  # Numba takes a while to import

    rows, assets = returns.shape
    series = np.empty((assets + 1, rows))  # the market comes last
    series[:-1] = returns.T
    series[-1] = series[:-1].mean(0, where=(firsts == 0)[:, None])
    firsts = firsts.astype(np.int64)
    short = np.flatnonzero(firsts > 0)
    short = short[np.argsort(firsts[short], kind="stable")]  # longer histories are completed first
    closeness = _closeness(series[:, max(firsts.max(), rows - PEER_ROWS) :], short)
    carry_back.complete(
        series, firsts, short, closeness, carry_back.allocate(MOST_REGRESSORS, rows)
    )
    return series[:-1].T


def _closeness(common: np.ndarray, short: np.ndarray) -> np.ndarray:
    """[short, n] correlations beyond the market's, from rows [n + 1, L] that all assets have."""
    centred = common - common.mean(1, keepdims=True)
    market = centred[-1]
    residuals = centred[:-1]
    residuals -= np.outer(
        _products(residuals, market) / max(_products(market, market), _TINY), market
    )
    residuals /= np.sqrt(_products(residuals, residuals)).clip(min=_TINY)[:, None]
    # PyTorch's product, as NumPy's idle threads would go on to hold up the estimators'.
    shared = torch.from_numpy(residuals)
    return matmul(shared[torch.from_numpy(short)], shared.T).numpy()


def _products(left: np.ndarray, right: np.ndarray) -> np.ndarray:
    return np.einsum("...t,...t->...", left, right)
