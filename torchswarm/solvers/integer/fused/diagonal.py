"""A large diagonal d that leaves P - diag(d) positive definite, for the perspective bound.

A barrier method: coordinate ascent on sum of (weight x log d) + log det (P - diag(d)), with weights
that rise from sweep to sweep. Each step has a closed form, and updates the inverse by the
Sherman-Morrison formula.
"""

from typing import Any

from torchswarm.runtime.interrupts import check_interrupt
from torchswarm.runtime.jit import inner, kernel

SWEEPS = 10
FIRST_WEIGHT = 0.25
GROWTH = 2.0
SINGULAR = 1e-8  # a residual variance, as a share of the coordinate's own
MARGIN = 1e-5  # the share of d that is given up, which is far more than rounding can take


@kernel
def split_range(start: int, stop: int, P: Any, importance: Any, inverse: Any, found: Any) -> None:
    """Fill in `found` [M, n], which is zero at first, and stays so where P is singular.

    A coordinate gets more for a higher `importance` [M, n]. One with none is padding.
    """
    for m in range(start, stop):
        if _invert(P[m], importance[m], found[m], inverse):
            _ascend(importance[m], inverse, found[m])
            if not _invert(P[m], importance[m], found[m], inverse):
                for i in range(found.shape[1]):
                    found[m, i] = 0.0


@inner
def _invert(P: Any, importance: Any, diagonal: Any, inverse: Any) -> bool:
    """Of P - diag(d), by the sweep operator. Returns whether that is positive definite."""
    size = len(diagonal)
    for i in range(size):
        for k in range(size):
            inverse[i, k] = -P[i, k] if min(importance[i], importance[k]) > 0 else 0.0
        inverse[i, i] += diagonal[i]
    checked = 0
    for i in range(size):
        checked = check_interrupt(checked)
        if importance[i] == 0:
            continue
        pivot = -inverse[i, i]
        if not pivot > SINGULAR * P[i, i]:
            return False
        _add_outer(inverse, i, 1 / pivot)
        for k in range(size):
            inverse[i, k] = inverse[k, i] = inverse[size, k] / pivot
        inverse[i, i] = 1 / pivot
    return True


@inner
def _ascend(importance: Any, inverse: Any, diagonal: Any) -> None:
    checked = 0
    for sweep in range(SWEEPS):
        for i in range(len(diagonal)):
            checked = check_interrupt(checked)
            if importance[i] > 0:
                weight = importance[i] * FIRST_WEIGHT * GROWTH**sweep
                step = (weight / inverse[i, i] - diagonal[i]) / (weight + 1)
                diagonal[i] += step
                _add_outer(inverse, i, step / (1 - step * inverse[i, i]))
    for i in range(len(diagonal)):
        diagonal[i] *= 1 - MARGIN


@inner
def _add_outer(matrix: Any, i: int, amount: float) -> None:
    """Add a multiple of the outer square of row i, which is first copied to the spare last row."""
    size = matrix.shape[1]
    row = matrix[size]
    for k in range(size):
        row[k] = matrix[i, k]
    for a in range(size):
        target = matrix[a]
        scaled = amount * row[a]
        for k in range(size):
            target[k] += scaled * row[k]
