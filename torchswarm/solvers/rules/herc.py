"""Hierarchical equal risk contribution, after Raffinot (2018)."""

from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from torchswarm.checks import count, store
from torchswarm.problem.batch import Batch
from torchswarm.problem.terms import MeasureChoice
from torchswarm.solvers.rules.trees import Tree, TreeRule
from torchswarm.text import short_repr

_FEWEST_CUTS = 8  # that the search for the number of clusters looks at


@dataclass(frozen=True)
class HERC(TreeRule):
    """Hierarchical equal risk contribution, on the strategy's covariance.

    It cuts the tree of `HRP` into clusters, and holds each in inverse proportion to its assets'
    risks. At every fork above the cut, a branch gets a weight in inverse proportion to the sum of
    its clusters' risks. So it follows the tree's shape, where `HRP` keeps only its order.

    Args:
        linkage: of the tree: "ward", "single", "complete" or "average".
        risk: in place of the variance, "volatility" or a measure as in `Ratio`.
        clusters: how many. By default each window chooses, by the second difference of the
            distances within its clusters. A window with fewer assets has a cluster for each.

    Raises:
        InputError: if the linkage or the measure is unknown, or the count is below 1.

    Example:
        >>> strategy = ts.Strategy(solver=ts.HERC(risk="cvar", clusters=4))
        >>> bool((ts.optimize(ts.synthetic_market(), strategy).weights > 0).all())
        True
    """

    linkage: str = "ward"
    risk: MeasureChoice | None = None
    clusters: int | None = None

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.clusters is not None:
            store(self, clusters=count("clusters", self.clusters))

    __repr__ = short_repr

    def weights(self, batch: Batch) -> Tensor:
        cuts = [_cut(tree, self.clusters or _best_count(tree)) for tree in self._trees(batch)]
        most = max(sides.shape[1] for _, sides in cuts)
        all_labels, all_sides = np.zeros(batch.mean.shape, int), np.zeros((len(cuts), most, most))
        for at, (labels, sides) in enumerate(cuts):
            all_labels[at, : len(labels)] = labels
            all_sides[at, : len(sides), : sides.shape[1]] = sides
        cluster = torch.tensor(all_labels, device=batch.mean.device)
        side = batch.mean.new_tensor(all_sides)
        shares, risks = self._parts(self._inverse_risks(batch), cluster, most, batch)
        # Running sums and products round alike however much padding follows.
        left, right = (((side == x) * risks[:, None]).cumsum(2)[..., -1:] for x in (1, -1))
        at_forks = (right.where(side == 1, left) / (left + right)).where(side != 0, 1)
        return self.invested(shares * at_forks.cumprod(1)[:, -1].gather(1, cluster), batch)


def _cut(tree: Tree, clusters: int) -> tuple[np.ndarray, np.ndarray]:
    """Each asset's cluster [n], and each cluster's side of each fork above the cut [k - 1, k].

    A side is 1 for the left, -1 for the right and 0 for a cluster that is not below the fork.
    """
    forks = tree.merges[::-1][: clusters - 1]
    labels = np.zeros(len(tree.merges) + 1, int)
    for number, (_, right) in enumerate(forks, 1):
        labels[tree.leaves[right]] = number
    sides = np.zeros((len(forks), len(forks) + 1))
    for row, (left, right) in zip(sides, forks, strict=True):
        row[labels[tree.leaves[left]]], row[labels[tree.leaves[right]]] = 1, -1
    return labels, sides


def _best_count(tree: Tree) -> int:
    """Where the dispersion bends most: the second-order gap of Yue, Wang and Wei (2009).

    The dispersion of a cut is the sum over its clusters of the mean distance within each.
    """
    from scipy.spatial.distance import squareform

    assets = len(tree.merges) + 1
    if assets < 3:
        return assets
    distances = squareform(tree.distances)

    def spread(node: int) -> float:
        own = tree.leaves[node]
        return distances[own][:, own].sum() / max(len(own) * (len(own) - 1), 1)

    cuts = min(assets, max(_FEWEST_CUTS, round(assets**0.5)))
    root = len(tree.leaves) - 1
    changes = [
        spread(left) + spread(right) - spread(root - at)
        for at, (left, right) in enumerate(tree.merges[::-1][: cuts - 1])
    ]
    return 2 + int(np.diff(changes).argmax())
