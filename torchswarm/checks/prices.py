"""Telling prices from returns."""

import numpy as np


def looks_like_prices(values: np.ndarray, level: np.ndarray | float) -> np.ndarray:
    """Which columns [N] of `values` [T, N] are never negative, and typically above `level`.

    Nothing gains that much in most periods without ever losing. NaN is passed over.
    """
    suspect = ~(values < 0).any(0) & ~np.isnan(values).all(0)
    typical = np.full(values.shape[1], -np.inf)
    if suspect.any():
        columns = values[:, suspect]
        typical[suspect] = np.minimum(np.nanmedian(columns, 0), np.nanmean(columns, 0))
    return typical > level
