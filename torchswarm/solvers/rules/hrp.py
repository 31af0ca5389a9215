"""Hierarchical risk parity, after López de Prado (2016)."""

from dataclasses import dataclass
from functools import cache

import numpy as np
import torch
from torch import Tensor

from torchswarm.checks import refusal
from torchswarm.problem.batch import Batch
from torchswarm.solvers.rules.base import Rule
from torchswarm.text import short_repr

_LINKAGES = ("single", "complete", "average", "ward")


@dataclass(frozen=True)
class HRP(Rule):
    """Hierarchical risk parity, on the strategy's covariance.

    A tree on the distances sqrt((1 - correlation) / 2) puts the assets in order. The list is then
    halved again and again, and each half gets a weight in inverse proportion to its variance.

    The tree clusters on those distances themselves, as PyPortfolioOpt's does. López de Prado's
    paper clusters on the distances between the columns of their matrix, which can give another
    order.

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

    @property
    def needs_whole_covariance(self) -> bool:
        return True

    def weights(self, batch: Batch) -> Tensor:
        cov = batch.cov.dense().cpu().numpy()
        sizes = batch.size.cpu().numpy()
        shares = np.zeros(batch.mean.shape)
        for size in np.unique(sizes).tolist():
            alike = sizes == size
            with np.errstate(invalid="ignore", divide="ignore"):  # without risk, the result is NaN
                shares[alike, :size] = self._shares(cov[alike, :size, :size])
        return self.invested(torch.tensor(shares, device=batch.mean.device), batch)

    def _shares(self, cov: np.ndarray) -> np.ndarray:
        """[M, n], from covariances [M, n, n] without padding."""
        volatility = np.sqrt(cov.diagonal(0, 1, 2))
        rows, columns = np.triu_indices(cov.shape[1], 1)
        # `take` keeps each problem's pairs together in memory, which indexing would not.
        pairs = cov.reshape(len(cov), -1).take(rows * cov.shape[1] + columns, 1)
        correlation = pairs / (volatility.take(rows, 1) * volatility.take(columns, 1))
        correlation[np.isnan(correlation)] = 0
        distances = np.sqrt((1 - correlation.clip(-1, 1)) / 2)
        orders = np.array([self._order(each) for each in distances])
        in_order = np.array(
            [each.take(order, 0).take(order, 1) for each, order in zip(cov, orders, strict=True)]
        )
        return np.take_along_axis(_bisected(in_order), orders.argsort(1), 1)

    def _order(self, distances: np.ndarray) -> list[int]:
        """The tree's leaves from left to right, given the distances of all pairs."""
        from scipy.cluster.hierarchy import linkage

        if not len(distances):
            return [0]
        merges = linkage(distances, self.linkage)[:, :2].astype(int).tolist()
        leaves = [[asset] for asset in range(len(merges) + 1)]
        for left, right in merges:
            leaves.append(leaves[left] + leaves[right])
        return leaves[-1]


def _bisected(cov: np.ndarray) -> np.ndarray:
    """Recursive bisection of [M, n, n] in the tree's order, one level of splits at a time."""
    assets = np.arange(cov.shape[1])
    precision = 1 / cov.diagonal(0, 1, 2)
    weighted = cov * precision[:, None] * precision[..., None]
    shares = np.where(np.isfinite(precision), 1.0, np.nan)
    for starts, part_of, sibling in _levels(len(assets)):
        # The variance of each part, when its assets are weighted by inverse variance.
        within = np.einsum("mij,ij->mi", weighted, 1.0 * (part_of == part_of[:, None]))
        risk = np.add.reduceat(within, starts, 1) / np.add.reduceat(precision, starts, 1) ** 2
        share = risk[:, sibling] / (risk + risk[:, sibling])
        shares *= np.where(sibling == np.arange(len(starts)), 1, share)[:, part_of]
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
