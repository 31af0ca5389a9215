"""Hierarchical risk parity, after López de Prado (2016)."""

from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from torchswarm.problem.batch import Batch
from torchswarm.problem.terms import MeasureChoice
from torchswarm.solvers.rules.trees import TreeRule
from torchswarm.text import short_repr


@dataclass(frozen=True)
class HRP(TreeRule):
    """Hierarchical risk parity, on the strategy's covariance.

    A tree on the distances sqrt((1 - correlation) / 2) puts the assets in order. The list is then
    halved again and again, and each half gets a weight in inverse proportion to its risk.

    The tree clusters on those distances themselves, as PyPortfolioOpt's does. López de Prado's
    paper clusters on the distances between the columns of their matrix, which can give another
    order.

    Args:
        linkage: of the tree: "single" as in the original, "complete", "average" or "ward".
        risk: in place of the variance, "volatility" or a measure as in `Ratio`.

    Raises:
        InputError: if the linkage or the measure is unknown.

    Example:
        >>> portfolio = ts.optimize(ts.synthetic_market(), ts.Strategy(solver=ts.HRP()))
        >>> bool((portfolio.weights > 0).all())
        True
    """

    linkage: str = "single"
    risk: MeasureChoice | None = None

    __repr__ = short_repr

    def weights(self, batch: Batch) -> Tensor:
        """All the halvings of a level are made at once. Part p splits into 2p and 2p + 1."""
        places = np.zeros(batch.mean.shape, int)
        for row, tree in zip(places, self._trees(batch), strict=True):
            row[tree.leaves[-1]] = range(len(tree.leaves[-1]))
        place = torch.tensor(places, device=batch.mean.device)  # within its part
        length = batch.size[:, None].expand_as(place)  # of its part
        part = torch.zeros_like(place)
        inverse_risks = self._inverse_risks(batch)
        weights = inverse_risks / inverse_risks.where(batch.sizes > 0, 1)  # 1, 0 or NaN
        for level in range((batch.width - 1).bit_length()):
            half = length // 2
            is_second = place >= half
            part = 2 * part + is_second
            risks = self._parts(inverse_risks, part, 2 ** (level + 1), batch)[1]
            own, other = risks.gather(1, part), risks.gather(1, part ^ 1)
            weights = weights * (other / (own + other)).where(length > 1, 1)
            place, length = place - half * is_second, (length - half).where(is_second, half)
        return self.invested(weights, batch)
