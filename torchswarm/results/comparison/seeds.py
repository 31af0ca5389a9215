"""What a sweep's seeds agree on. Weights are read one stored part at a time."""

from typing import Any

import numpy as np

from torchswarm.results.finished import Finished

# Two routes to one optimum agree to about this, relatively. Closer scores are a tie.
TIE = 1e-6
_TIE_AT_ZERO = 1e-12
AGREE = 1e-9  # seeds agree if none of their weights differ by more


def quantiles(values: Any, levels: list[float]) -> np.ndarray:
    """[..., levels], interpolated among those of `values` [..., S] that are not NaN.

    Infinite ones keep their rank.
    """
    ordered = np.sort(np.asarray(values, float))  # NaN goes last
    defined = (~np.isnan(ordered)).sum(-1, keepdims=True)
    places = np.array(levels) * np.maximum(defined - 1, 0)
    low = np.take_along_axis(ordered, np.floor(places).astype(int), -1)
    high = np.take_along_axis(ordered, np.ceil(places).astype(int), -1)
    with np.errstate(invalid="ignore"):
        return np.where(low == high, low, low * (1 - places % 1) + high * (places % 1))


def contest(scores: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """For `scores` [S, K], how often each column is highest alone, and how often in a tie.

    NaN is never highest, so a seed with only NaN counts for no one.
    """
    if not len(scores):
        return np.full(scores.shape[1], np.nan), np.full(scores.shape[1], np.nan)
    top = is_tie(scores, np.fmax.reduce(scores, axis=1, keepdims=True))
    alone = top.sum(1, keepdims=True) == 1
    return (top & alone).mean(0), (top & ~alone).mean(0)


def is_tie(scores: np.ndarray, others: np.ndarray | float) -> np.ndarray:
    return np.isclose(scores, others, rtol=TIE, atol=_TIE_AT_ZERO)


def weight_spreads(group: Finished) -> tuple[np.ndarray, np.ndarray]:
    """For each of G settings with several seeds: how far they differ, and whether they agree.

    The first is half a seed's absolute difference from the mean weights, over seeds and dates.
    """
    distance = np.zeros(len(group.positions))
    agree = np.ones(len(distance), bool)
    if group.seeds_agree:
        return distance, agree
    mean = group.mean_weights()[:, None]
    first = None
    for block in group.blocks("weight"):
        first = block[:, :1].copy() if first is None else first
        agree &= np.abs(block - first).max((1, 2)) <= AGREE
        distance += np.abs(block - mean).sum((1, 2))
    return distance / 2 / len(group.seeds) / len(group.case.windows), agree
