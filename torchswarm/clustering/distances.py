"""Distances [n, n] between assets, each from one matrix of inner products."""

from collections.abc import Hashable

import numpy as np

_CANCELLED = 1e-13  # a squared distance below this share of the two norms is rounding
_SHORTEST_RUN = 128  # rows


class RunningProducts:
    """Inner products of series, which an expanding window carries on from the one before it.

    A window is summed in runs counted from its first row, so it has the same bits in any company.
    """

    def __init__(self) -> None:
        self._source: Hashable = None
        self._rows = 0
        self._total: np.ndarray | float = 0.0

    def of(self, returns: np.ndarray, source: Hashable = None) -> np.ndarray:
        """[n, n], of `returns` [T, n]. Windows that name one `source` begin with the same rows."""
        rows, assets = returns.shape
        if source is None or source != self._source or rows < self._rows:
            self._source, self._rows, self._total = source, 0, 0.0
        length = max(_SHORTEST_RUN, 4 * assets)  # so that adding a run costs little beside it
        while self._rows + length <= rows:
            run = returns[self._rows : self._rows + length]
            self._total = self._total + run.T @ run
            self._rows += length
        rest = returns[self._rows :]
        return self._total + rest.T @ rest


def between_series(returns: np.ndarray) -> np.ndarray:
    """Euclidean distances between the columns of `returns` [T, n]."""
    return from_products(returns.T @ returns)


def between_standardised(returns: np.ndarray) -> np.ndarray:
    """The same after scaling each column to mean 0 and deviation 1. A flat column becomes 0."""
    centred = returns - returns[:1]  # makes a flat column exactly 0
    centred -= centred.mean(0)
    products = centred.T @ centred
    squares = products.diagonal()
    scale = np.sqrt((len(returns) - 1) / np.where(squares > 0, squares, np.inf))
    return from_products(products * np.outer(scale, scale))


def from_products(products: np.ndarray) -> np.ndarray:
    """sqrt(p_ii + p_jj - 2 p_ij), exactly symmetric, and exactly 0 between copies of an asset."""
    norms = np.add.outer(products.diagonal(), products.diagonal())
    squared = norms - (products + products.T)
    squared[squared < _CANCELLED * norms] = 0.0
    return np.sqrt(squared)
