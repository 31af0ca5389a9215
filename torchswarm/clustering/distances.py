"""Distances [n, n] between assets, each from one matrix of inner products."""

import numpy as np

_CANCELLED = 1e-13  # a squared distance below this share of the two norms is rounding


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
