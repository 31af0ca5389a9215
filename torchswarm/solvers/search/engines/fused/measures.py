"""Objectives on scenarios for one block of particles, whose returns are [period, lane]."""

from typing import Any, NamedTuple

import numpy as np
from numba import float32

from torchswarm.runtime.jit import inlined, inner
from torchswarm.solvers.search.engines.fused.block import ROWS
from torchswarm.solvers.search.engines.fused.lanes import (
    LANES,
    highest,
    how_many,
    larger,
    load,
    smaller,
    splat,
    sqrt,
    store,
    where,
)
from torchswarm.solvers.search.engines.shared import (
    CALMAR,
    CDAR,
    CVAR,
    DOWNSIDE,
    DRAWDOWN,
    OMEGA,
    SORTINO,
    VAR,
)

LARGEST = float32(np.finfo(np.float32).max)
_BISECTIONS = 24  # at most; equal returns can't be told apart
_FEW = 3.0  # returns in the bracket, from which it is quicker to step through them


class Scenarios(NamedTuple):
    """The arrays have M problems first, as in `Batch`."""

    measure: int
    returns: Any  # [M, T, n], with T a multiple of ROWS
    periods: Any
    periods_per_year: Any
    tail: Any
    earned: Any  # [T, LANES], scratch


@inner
def score(w: Any, scale: Any, size: int, given: Scenarios, m: int) -> Any:
    """`ScenarioFitness.score` of the weights `w * scale`."""
    periods = given.periods[m]
    earned = given.earned
    earn(w, scale, size, given.returns[m], periods, earned)
    measure = given.measure
    if measure == CDAR:
        _to_drawdowns(earned, periods)
    if measure in (VAR, CVAR, CDAR):
        value = of_tail(earned, periods, given.tail[m], measure == VAR)
    elif measure in (DRAWDOWN, CALMAR):
        value = _of_path(earned, periods, given.periods_per_year[m], measure == CALMAR)
    else:
        value = _of_losses(earned, periods, given.periods_per_year[m], measure)
    return where(value == value, smaller(value, LARGEST), -np.inf)


@inlined
def earn(w: Any, scale: Any, size: int, returns: Any, periods: int, earned: Any) -> None:
    """The matrix product, four periods at a time."""
    for t in range(0, periods, ROWS):
        first, second, third, fourth = returns[t], returns[t + 1], returns[t + 2], returns[t + 3]
        a = b = c = d = splat(0.0)
        for i in range(size):
            weight = load(w, i)
            a = a + weight * first[i]
            b = b + weight * second[i]
            c = c + weight * third[i]
            d = d + weight * fourth[i]
        store(earned, t, a * scale)
        store(earned, t + 1, b * scale)
        store(earned, t + 2, c * scale)
        store(earned, t + 3, d * scale)


@inner
def of_tail(values: Any, periods: int, tail: Any, is_quantile: bool) -> Any:
    """The quantile at the place `tail`, or the mean of that many of the lowest values."""
    place = float32(np.floor(tail) if is_quantile else np.ceil(tail) - 1)
    value, following = _in_order(values, periods, place)
    if is_quantile:
        return value + (following - value) * (tail - place)
    shortfall = splat(0.0)
    for t in range(periods):
        shortfall = shortfall + smaller(load(values, t) - value, 0.0)
    return value + shortfall / tail


@inner
def _in_order(values: Any, periods: int, place: Any) -> Any:
    """The values that a sort would put at `place` and after it, found by counting.

    Bisection leaves a few values between `low` and `high`. We then step up through those.
    """
    lowest = high = load(values, 0)
    for t in range(periods):
        lowest = smaller(lowest, load(values, t))
        high = larger(high, load(values, t))
    low = lowest
    up_to_low = splat(0.0)
    up_to_high = splat(periods)
    for _ in range(_BISECTIONS):
        if highest(up_to_high - up_to_low) <= _FEW:
            break
        middle = (low + high) * 0.5
        count = _count_up_to(values, periods, middle)
        is_below = count < place + 0.5
        low = where(is_below, middle, low)
        up_to_low = where(is_below, count, up_to_low)
        high = where(is_below, high, middle)
        up_to_high = where(is_below, up_to_high, count)

    while True:
        count = splat(0.0)
        following = splat(LARGEST)
        for t in range(periods):
            value = load(values, t)
            is_above = value > low
            count = where(is_above, count, count + 1.0)
            following = smaller(following, where(is_above, value, LARGEST))
        is_below = (count < place + 0.5) & (following < LARGEST)
        if not how_many(is_below):
            return low, where(count > place + 1.5, low, following)
        low = where(is_below, following, low)


@inlined
def _count_up_to(values: Any, periods: int, threshold: Any) -> Any:
    even = odd = splat(0.0)  # two sums, so that each addition need not wait for the last
    for t in range(0, periods - 1, 2):
        even = even + where(load(values, t) > threshold, 0.0, 1.0)
        odd = odd + where(load(values, t + 1) > threshold, 0.0, 1.0)
    if periods % 2:
        odd = odd + where(load(values, periods - 1) > threshold, 0.0, 1.0)
    return even + odd


@inner
def _to_drawdowns(earned: Any, periods: int) -> None:
    """Replace the returns by the falls of their running sum, as negative numbers."""
    level = peak = splat(0.0)
    for t in range(periods):
        level = level + load(earned, t)
        peak = larger(peak, level)
        store(earned, t, level - peak)


@inner
def _of_path(earned: Any, periods: int, periods_per_year: Any, is_calmar: bool) -> Any:
    wealth = peak = lowest = least_growth = splat(1.0)
    for t in range(periods):
        growth = load(earned, t) + 1.0
        wealth = wealth * growth
        peak = larger(peak, wealth)
        lowest = smaller(lowest, wealth / peak)
        least_growth = smaller(least_growth, growth)
    if not is_calmar:
        return lowest - 1.0
    store(earned, 0, where(least_growth > 0.0, wealth, 0.0))
    for lane in range(LANES):
        earned[0, lane] = np.expm1(np.log(earned[0, lane]) * periods_per_year / periods)
    return load(earned, 0) / (1.0 - lowest)


@inner
def _of_losses(earned: Any, periods: int, periods_per_year: Any, measure: int) -> Any:
    total = losses = squares = splat(0.0)
    for t in range(periods):
        value = load(earned, t)
        loss = larger(0.0 - value, 0.0)
        total = total + value
        losses = losses + loss
        squares = squares + loss * loss
    downside = sqrt(squares * (periods_per_year / periods))
    if measure == SORTINO:
        return total * (periods_per_year / periods) / downside
    if measure == OMEGA:
        return total / losses + 1.0
    return 0.0 - (downside if measure == DOWNSIDE else losses / periods)
