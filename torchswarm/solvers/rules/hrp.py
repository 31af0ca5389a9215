"""Hierarchical risk parity, after López de Prado (2016)."""

from dataclasses import dataclass
from functools import cache

import numpy as np
import torch
from torch import Tensor

from torchswarm.checks import refusal
from torchswarm.clustering.hierarchical import tree
from torchswarm.problem.batch import Batch
from torchswarm.solvers.rules.base import Rule
from torchswarm.text import short_repr

_LINKAGES = ("single", "complete", "average", "ward")


@dataclass(frozen=True)
class HRP(Rule):
    """Hierarchical risk parity, on the strategy's covariance.

    A tree on the distances sqrt((1 - correlation) / 2) puts the assets in order. The list is then
    halved again and again, and each half gets a weight in inverse proportion to its variance.

    Args:
        linkage: of the tree: "single" as in the original, "complete", "average" or "ward".

    Raises:
        InputError: if the linkage is unknown.

    Example:
        >>> portfolio = ts.optimize(ts.synthetic_market(), ts.Strategy(solver=ts.HRP()))
        >>> bool((portfolio.weights > 0).all())
        True
    """

    linkage: str = "single"

    def __post_init__(self) -> None:
        if self.linkage not in _LINKAGES:
            raise refusal("linkage", self.linkage, f"choose one of {_LINKAGES}")

    __repr__ = short_repr

    def weights(self, batch: Batch) -> Tensor:
        shares = np.zeros(batch.mean.shape)
        for at, (cov, size) in enumerate(
            zip(batch.cov.cpu().numpy(), batch.size.tolist(), strict=True)
        ):
            shares[at, :size] = self._shares(cov[:size, :size])
        return self.invested(torch.tensor(shares, device=batch.cov.device), batch)

    def _shares(self, cov: np.ndarray) -> np.ndarray | float:
        from scipy.cluster.hierarchy import leaves_list

        variance = cov.diagonal()
        if not (variance > 0).all():
            return np.nan
        if len(cov) == 1:
            return 1.0
        correlation = cov / np.sqrt(np.outer(variance, variance))
        order = leaves_list(tree(np.sqrt(((1 - correlation) / 2).clip(0, 1)), self.linkage))
        shares = np.empty(len(cov))
        shares[order] = _bisected(cov[np.ix_(order, order)])
        return shares


def _bisected(cov: np.ndarray) -> np.ndarray:
    """Recursive bisection of assets in the tree's order, all the splits of one level at a time."""
    precision = 1 / cov.diagonal()
    weighted = cov * np.outer(precision, precision)
    shares = np.ones(len(cov))
    for starts, part_of, sibling in _levels(len(cov)):
        # The variance of each part, when its assets are weighted by inverse variance.
        within = np.add.reduceat(weighted, starts, 1)[np.arange(len(cov)), part_of]
        risk = np.add.reduceat(within, starts) / np.add.reduceat(precision, starts) ** 2
        with np.errstate(invalid="ignore"):  # two riskless halves have no weights
            share = risk[sibling] / (risk + risk[sibling])
        shares *= np.where(sibling == np.arange(len(starts)), 1, share)[part_of]
    return shares


@cache
def _levels(assets: int) -> list[tuple[np.ndarray, np.ndarray, np.ndarray]]:
    """For each level: where each part starts, each asset's part, and each part's other half."""
    levels = []
    sizes = [assets]
    while max(sizes) > 1:
        halves: list[int] = []
        siblings = []
        for size in sizes:
            at = len(halves)
            halves += [size // 2, size - size // 2] if size > 1 else [1]
            siblings += [at + 1, at] if size > 1 else [at]
        sizes = halves
        starts = np.cumsum([0, *sizes[:-1]])
        levels.append((starts, np.arange(len(sizes)).repeat(sizes), np.array(siblings)))
    return levels
