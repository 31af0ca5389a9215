"""The regressions of `backfill.py`. There are hundreds in a window, and each needs the last."""

from typing import Any, NamedTuple

import numpy as np

from torchswarm.runtime.jit import inner, kernel, reduction

ROWS_PER_REGRESSOR = 8
WORST_RETURN = -0.99  # a fitted return must leave something to take the log of
TINY = 1e-30
COLLINEAR = 1e-10  # keeps the equations solvable when two regressors are copies


class Work(NamedTuple):
    """Room for one regression on up to k series of T rows."""

    chosen: Any  # [k], the regressors
    centred: Any  # [k, T], less their means over the rows that the asset has
    normal: Any  # [k, k]
    slopes: Any  # [k]
    residuals: Any  # [T]


def allocate(regressors: int, rows: int) -> Work:
    shapes = (regressors, rows), (regressors, regressors), (regressors,), (rows,)
    return Work._make([np.zeros(regressors, np.int64), *map(np.empty, shapes)])


@kernel
def complete(series: Any, firsts: Any, short: Any, closeness: Any, work: Work) -> None:
    """Fill in the `short` assets of `series` [n + 1, T], in their order. The market is last."""
    rows = series.shape[1]
    for at in range(len(short)):
        first = firsts[short[at]]
        most = min(len(work.chosen), (rows - first) // ROWS_PER_REGRESSOR)
        count = _choose(firsts, first, most, closeness[at], work)
        for k in range(count):
            _centre(series[work.chosen[k]], first, work.centred[k])
        own = series[short[at]]
        mean = _centre(own, first, work.residuals)
        if most:
            _regress(first, count, work)
        else:  # too few rows for a slope on the market: take 1, or less for a calmer asset
            market = work.centred[0, first:]
            moves = work.residuals[first:]
            ratio = _dot(moves, moves) / max(_dot(market, market), TINY)
            work.slopes[0] = min(np.sqrt(ratio), 1.0)
        _fill(own, first, mean, count, work)


@inner
def _choose(firsts: Any, first: int, most: int, closeness: Any, work: Work) -> int:
    """All longer histories if there are at most `most`, or else the market and the closest."""
    chosen = work.chosen
    longer = 0
    for asset in range(len(firsts)):
        if firsts[asset] < first:
            if longer < most:
                chosen[longer] = asset
            longer += 1
    if longer <= most:
        return longer
    # An insertion sort that keeps the best few.
    chosen[0] = len(firsts)
    count = 1
    for asset in range(len(firsts)):
        if firsts[asset] < first:
            place = count
            while place > 1 and abs(closeness[asset]) > abs(closeness[chosen[place - 1]]):
                if place < most:
                    chosen[place] = chosen[place - 1]
                place -= 1
            if place < most:
                chosen[place] = asset
                count = min(count + 1, most)
    return count


@inner
def _centre(values: Any, first: int, into: Any) -> float:
    """Subtract the mean of the rows from `first` on, and return it."""
    mean = _sum(values[first:]) / (len(values) - first)
    for t in range(len(values)):
        into[t] = values[t] - mean
    return mean


@inner
def _regress(first: int, count: int, work: Work) -> None:
    """Ridge regression of `work.residuals` from row `first` on, by Gaussian elimination."""
    centred = work.centred
    normal = work.normal
    slopes = work.slopes
    for i in range(count):
        own = centred[i, first:]
        normal[i, i], slopes[i] = _two_dots(own, own, work.residuals[first:])
        for j in range(i + 1, count, 2):
            k = min(j + 1, count - 1)
            normal[i, j], normal[i, k] = _two_dots(own, centred[j, first:], centred[k, first:])
        # A ridge worth one earlier row. Without it a regressor that is quiet during the asset's
        # history, such as a bill fund, would get a huge slope and then be far from quiet before.
        ridge = _dot(centred[i, :first], centred[i, :first]) / first + TINY
        normal[i, i] += ridge + COLLINEAR * normal[i, i]
    for i in range(count):
        for below in range(i + 1, count):
            multiple = normal[i, below] / normal[i, i]
            slopes[below] -= multiple * slopes[i]
            for j in range(below, count):
                normal[below, j] -= multiple * normal[i, j]
    for i in range(count - 1, -1, -1):
        for j in range(i + 1, count):
            slopes[i] -= normal[i, j] * slopes[j]
        slopes[i] /= normal[i, i]


@inner
def _fill(own: Any, first: int, mean: float, count: int, work: Work) -> None:
    """Write the fitted returns before row `first`, with the asset's own residuals added."""
    residuals = work.residuals
    for t in range(first):
        residuals[t] = 0.0  # these rows collect minus the fit
    for k in range(count):
        slope = work.slopes[k]
        regressor = work.centred[k]
        for t in range(len(own)):
            residuals[t] -= slope * regressor[t]
    # Assets that start together reuse the same rows, which keeps their residuals' correlation.
    source = len(own)
    for t in range(first - 1, -1, -1):
        source = (source if source > first else len(own)) - 1
        own[t] = residuals[source]
    shift = mean - _sum(own[:first]) / first
    for t in range(first):
        own[t] = max(own[t] + shift - residuals[t], WORST_RETURN)


@reduction
def _sum(values: Any) -> float:
    total = 0.0
    for t in range(len(values)):
        total += values[t]
    return total


@reduction
def _two_dots(left: Any, first: Any, second: Any) -> tuple[float, float]:
    """Two products for one reading of `left`."""
    with_first = with_second = 0.0
    for t in range(len(left)):
        with_first += left[t] * first[t]
        with_second += left[t] * second[t]
    return with_first, with_second


@reduction
def _dot(left: Any, right: Any) -> float:
    total = 0.0
    for t in range(len(left)):
        total += left[t] * right[t]
    return total
