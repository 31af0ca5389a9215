"""Completing a window in which some assets have a shorter history than others.

Stambaugh (1997) regresses each asset on those with longer histories, over the rows that it has,
and carries the regression back. Doing that row by row, and adding the asset's own residuals again
as Page (2013) does, gives a complete table. Any estimator then gives a positive semi-definite
matrix from it, and clusters and scenarios need no case of their own. No observed return changes.

With many assets the full regression has more unknowns than rows. It then takes the market and the
asset's closest peers.
"""

import numpy as np

MOST_REGRESSORS = 10
ROWS_PER_REGRESSOR = 8
_WORST_RETURN = -0.99  # a fitted return must leave something to take the log of
_TINY = 1e-30
_COLLINEAR = 1e-10  # keeps the equations solvable when two regressors are copies


def backfilled(returns: np.ndarray, firsts: np.ndarray) -> np.ndarray:
    """`returns` [T, n], with the rows of each column before its `firsts` [n] filled in.

    At least one column starts at row 0.
    """
    series = np.array(returns.T, order="C")
    market = series[firsts == 0].mean(0)
    short = np.flatnonzero(firsts > 0)
    short = short[np.argsort(firsts[short], kind="stable")]  # longer histories are completed first
    peers = _closest_peers(series, market, firsts, short)
    for asset, own_peers in zip(short.tolist(), peers, strict=True):
        first = int(firsts[asset])
        longer = np.flatnonzero(firsts < first)
        most = min(MOST_REGRESSORS, (len(market) - first) // ROWS_PER_REGRESSOR)
        if len(longer) <= most:
            regressors = series[longer]
        else:
            regressors = np.vstack([market, series[own_peers[: max(most - 1, 0)]]])
        series[asset, :first] = _carried_back(series[asset, first:], regressors, fit=most > 0)
    return series.T


def _closest_peers(
    series: np.ndarray, market: np.ndarray, firsts: np.ndarray, short: np.ndarray
) -> np.ndarray:
    """For each `short` asset, the longer ones by their correlation with it beyond the market's."""
    common = slice(int(firsts.max()), None)
    factor = market[common] - market[common].mean()
    residuals = series[:, common] - series[:, common].mean(1, keepdims=True)
    residuals -= np.outer(residuals @ factor / max(factor @ factor, _TINY), factor)
    residuals /= np.linalg.norm(residuals, axis=1, keepdims=True).clip(min=_TINY)
    closeness = np.where(firsts < firsts[short, None], np.abs(residuals[short] @ residuals.T), -1)
    most = min(MOST_REGRESSORS, len(series)) - 1
    nearest = np.argpartition(-closeness, most, axis=1)[:, :most]
    order = np.argsort(-np.take_along_axis(closeness, nearest, 1), axis=1, kind="stable")
    return np.take_along_axis(nearest, order, 1)


def _carried_back(observed: np.ndarray, regressors: np.ndarray, *, fit: bool) -> np.ndarray:
    """The returns before `observed` [L], from `regressors` [k, T]."""
    missing = regressors.shape[1] - len(observed)
    centred = regressors - regressors[:, missing:].mean(1, keepdims=True)
    before = centred[:, :missing]
    during = centred[:, missing:]
    mean = observed.mean()
    if not fit:  # too few rows for a slope: take 1, or less for an asset that is calmer
        slopes = np.minimum(observed.std() / during.std(1).clip(min=_TINY), 1)
    else:
        # A ridge worth one earlier row. Without it a regressor that is quiet during the asset's
        # history, such as a bill fund, would get a huge slope and then be far from quiet before.
        ridge = np.einsum("kt,kt->k", before, before) / missing + _TINY
        scatter = during @ during.T
        ridge += _COLLINEAR * scatter.diagonal()
        slopes = np.linalg.solve(scatter + np.diag(ridge), during @ (observed - mean))
    residuals = observed - mean - slopes @ during
    # Assets that start together reuse the same rows, which keeps their residuals' correlation.
    reused = residuals[np.arange(-missing, 0) % len(observed)]
    return np.maximum(mean + slopes @ before + reused - reused.mean(), _WORST_RETURN)
