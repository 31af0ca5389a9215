"""How much of a Sharpe ratio is luck. Everything here is per period, not annualised."""

import math
from collections.abc import Iterator
from functools import lru_cache
from statistics import NormalDist
from typing import NamedTuple

import numpy as np
import torch
from numpy.lib.stride_tricks import sliding_window_view
from scipy.sparse import csr_array

from torchswarm import measures
from torchswarm.runtime.devices import CPU

# With fewer blocks than this, a resample says too little about its own error.
FEWEST_BLOCKS = 6
# Added to a variance so that rounding alone never studentises two nearly equal series.
_ROUNDING = 1e-13
_STARTS_AT_ONCE = 2**21
_NORMAL = NormalDist()


class Interval(NamedTuple):
    difference: float
    low: float
    high: float
    p_value: float


def sharpe(excess: np.ndarray) -> float:
    """NaN for constant returns, as in the metric table."""
    return (
        float(measures.sharpe(torch.tensor(excess, device=CPU), 1.0))
        if len(excess) > 1
        else math.nan
    )


def block_length(rows: int, given: int | None) -> int:
    """Of a bootstrap's blocks: as `given`, or the cube root of the number of rows."""
    return given or max(1, round(rows ** (1 / 3)))


def sharpe_difference(
    ours: np.ndarray, theirs: np.ndarray | None,
    *, level: float, block: int | None, draws: int, seed: int,
) -> Interval:  # fmt: skip
    """Our Sharpe ratio less theirs, from excess returns [T] on the same dates. None is cash.

    The interval is a symmetric, studentised circular block bootstrap. Both series are cut at the
    same dates, so what they share cancels. Blocks are `block` rows long, or the cube root of T.
    """
    difference = sharpe(ours) - (0 if theirs is None else sharpe(theirs))
    sign = np.array([1, 0 if theirs is None else -1])
    theirs = ours if theirs is None else theirs
    length = block_length(len(ours), block)
    blocks = len(ours) // length
    if math.isnan(difference) or blocks < FEWEST_BLOCKS:
        return Interval(difference, math.nan, math.nan, math.nan)

    pair = np.c_[ours / ours.std(), theirs / theirs.std()]
    moments = _block_means(np.c_[pair, pair**2], length)
    features = np.c_[moments, (moments[:, :, None] * moments[:, None]).reshape(-1, 16)]
    (observed,), (error,) = _estimate(features.mean(0, keepdims=True), len(ours) / length, sign)
    # A resample in which a series never moves has no ratio, and counts as extreme.
    with np.errstate(all="ignore"):
        means = _resampled_means(features, blocks, draws, seed)
        drawn, drawn_error = _estimate(means, blocks, sign)
        pivots = np.sort(np.fmin(np.abs(drawn - observed) / drawn_error, math.inf))
    half = float(pivots[math.ceil(level * (draws + 1)) - 1] * error)
    beyond = int((pivots >= abs(difference) / error).sum())
    return Interval(difference, difference - half, difference + half, (beyond + 1) / (draws + 1))


def best_by_luck(trials: int, variance: float) -> float:
    """The expected largest of `trials` Sharpe ratios that scatter about zero with `variance`."""
    if trials < 2:
        return 0.0
    near, far = (-_NORMAL.inv_cdf(1 / count) for count in (trials, trials * math.e))
    return math.sqrt(variance) * ((1 - np.euler_gamma) * near + np.euler_gamma * far)


def probabilistic_sharpe(
    ratio: float, hurdle: float, periods: int, skewness: float, kurtosis: float
) -> float:
    """Confidence that the true ratio is above `hurdle`. A normal `kurtosis` is 3."""
    variance = 1 - skewness * ratio + (kurtosis - 1) / 4 * ratio**2
    if not variance > 0:
        return math.nan
    return _NORMAL.cdf((ratio - hurdle) * math.sqrt((periods - 1) / variance))


def trial_variance(tried: np.ndarray, periods: int) -> float:
    """The variance of the ratios that were `tried`, or of independent ones without skill if more.

    Near copies of one strategy scatter little, and would otherwise cancel the deflation.
    """
    known = tried[np.isfinite(tried)]
    return max(float(known.var(ddof=1)) if len(known) > 1 else 0.0, 1 / max(periods - 1, 1))


def deflated_sharpe(excess: np.ndarray, variance: float, trials: int) -> float:
    """Bailey and Lopez de Prado's confidence that `excess` [T] beats the luckiest of `trials`."""
    if math.isnan(ratio := sharpe(excess)):
        return math.nan
    scores = (excess - excess.mean()) / excess.std()
    shape = float((scores**3).mean()), float((scores**4).mean())
    return probabilistic_sharpe(ratio, best_by_luck(trials, variance), len(excess), *shape)


def _block_means(values: np.ndarray, length: int) -> np.ndarray:
    """[T, 4] means of the `length` rows from each row on, wrapping around."""
    return sliding_window_view(np.r_[values, values[: length - 1]], length, axis=0).mean(-1)


def _resampled_means(features: np.ndarray, blocks: int, draws: int, seed: int) -> np.ndarray:
    """[draws, F] means of `blocks` random rows of `features` [T, F], which are never gathered."""
    draw = _cached_resamples if draws * blocks <= _STARTS_AT_ONCE else _resamples
    return np.concatenate([each @ features for each in draw(len(features), blocks, draws, seed)])


def _resamples(rows: int, blocks: int, draws: int, seed: int) -> Iterator[csr_array]:
    """Sparse matrices [some draws, T] that average the rows at which the blocks start."""
    random = np.random.default_rng(seed)
    most = max(1, _STARTS_AT_ONCE // blocks)
    for done in range(0, draws, most):
        size = min(most, draws - done)
        starts = random.integers(rows, size=size * blocks)
        layout = np.full(len(starts), 1 / blocks), starts, np.arange(size + 1) * blocks
        yield csr_array(layout, shape=(size, rows))


@lru_cache(maxsize=1)  # every row of a table takes the same draws
def _cached_resamples(rows: int, blocks: int, draws: int, seed: int) -> list[csr_array]:
    return list(_resamples(rows, blocks, draws, seed))


def _estimate(features: np.ndarray, blocks: float, sign: np.ndarray) -> tuple[np.ndarray, ...]:
    """Differences [D] and their delta-method errors, from means [D, 20] over `blocks` blocks."""
    moments = features[:, :4]
    products = features[:, 4:].reshape(-1, 4, 4)
    mean = moments[:, :2]
    square = moments[:, 2:]
    deviation = np.sqrt(square - mean**2)
    slope = np.c_[sign * square / deviation**3, -sign * mean / (2 * deviation**3)]
    scatter = products - moments[:, :, None] * moments[:, None]
    variance = np.einsum("di,dij,dj->d", slope, scatter, slope).clip(min=0)
    return (sign * mean / deviation).sum(1), np.sqrt((variance + _ROUNDING) / blocks)
