"""What HRP and HERC share: a tree of the assets, and the risk of its parts.

The tree is built on the host, as clusters are. The risks are tensor operations on any device.
"""

from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import one_hot

from torchswarm.checks import refusal
from torchswarm.problem.batch import Batch
from torchswarm.problem.reads import Reads
from torchswarm.problem.terms import as_measure
from torchswarm.problem.terms.measure import Measure
from torchswarm.runtime.products import matvec
from torchswarm.solvers.base import Form
from torchswarm.solvers.rules.base import Rule

_LINKAGES = ("single", "complete", "average", "ward")
_POWERS = {None: 1.0, "variance": 1.0, "volatility": 0.5}  # of the variance


class Tree(NamedTuple):
    """Nodes are numbered as in SciPy: the n assets, and then one for each of the `merges`."""

    distances: np.ndarray  # of all pairs, row by row
    merges: list[list[int]]  # a left and a right node, from the closest pair up to the root
    leaves: list[list[int]]  # by node, its assets from left to right


class TreeRule(Rule):
    """A rule that splits wealth down a tree, in inverse proportion to `risk`."""

    linkage: str
    risk: Any

    def __post_init__(self) -> None:
        if self.linkage not in _LINKAGES:
            raise refusal("linkage", self.linkage, f"choose one of {_LINKAGES}")
        _measure_of(self.risk)

    @property
    def risk_measure(self) -> Measure | None:
        return _measure_of(self.risk)

    @property
    def needs_whole_covariance(self) -> bool:
        return True

    def reads(self, form: Form) -> Reads:
        return Reads.COV if self.risk_measure is None else Reads.COV | Reads.RETURNS

    def _trees(self, batch: Batch) -> Iterator[Tree]:
        """Each problem's, on the distances sqrt((1 - correlation) / 2)."""
        from scipy.cluster.hierarchy import linkage

        pairs = {}
        for cov, size in zip(batch.cov.dense().cpu().numpy(), batch.size.tolist(), strict=True):
            if size not in pairs:
                pairs[size] = np.triu_indices(size, 1)
            rows, columns = pairs[size]
            volatility = np.sqrt(cov.diagonal())
            with np.errstate(invalid="ignore", divide="ignore"):
                correlation = cov[rows, columns] / (volatility[rows] * volatility[columns])
            correlation[np.isnan(correlation)] = 0  # without risk, the weights will be NaN
            distances = np.sqrt((1 - correlation.clip(-1, 1)) / 2)
            merges = []
            if size > 1:
                merges = linkage(distances, self.linkage)[:, :2].astype(int).tolist()
            leaves = [[asset] for asset in range(size)]
            for left, right in merges:
                leaves.append(leaves[left] + leaves[right])
            yield Tree(distances, merges, leaves)

    def _inverse_risks(self, batch: Batch) -> Tensor:
        """[M, n]: 0 for padding, and NaN for a coordinate that has no risk."""
        if self.risk_measure is None:
            risks = batch.cov.diagonal() ** _POWERS[self.risk]
        else:
            risks = self._on_scenarios(torch.ones_like(batch.mean).diag_embed(), batch)
        return (1 / risks).where(risks > 0, torch.nan).where(batch.sizes > 0, 0)

    def _parts(
        self, inverse_risks: Tensor, part: Tensor, parts: int, batch: Batch
    ) -> tuple[Tensor, Tensor]:
        """Each coordinate's share [M, n] of its `part` [M, n], and the risks [M, parts] of those.

        A part is held in proportion to the `inverse_risks`. An empty one has a risk of 0.
        """
        nothing = inverse_risks.new_zeros(len(part), parts)
        totals = nothing.scatter_add(1, part, inverse_risks)
        shares = inverse_risks / totals.where(totals != 0, 1).gather(1, part)
        if self.risk_measure is None:
            within = batch.cov.dense() * (part[:, None] == part[..., None])
            variances = nothing.scatter_add(1, part, shares * matvec(within, shares))
            return shares, variances.relu() ** _POWERS[self.risk]
        risks = self._on_scenarios(one_hot(part, parts) * shares[..., None], batch)
        return shares, risks.where(risks >= 0, torch.nan).where(totals != 0, 0)

    def _on_scenarios(self, weights: Tensor, batch: Batch) -> Tensor:
        """[M, X], of fully invested weights [M, n, X]."""
        assert self.risk_measure is not None and batch.scenarios is not None
        scenarios = batch.scenarios.replaced(cash=None, costs=None)
        risk = self.risk_measure.on(scenarios)
        return risk.as_fraction(risk.level(weights, scenarios))


def _measure_of(risk: Any) -> Measure | None:
    is_of_covariance = isinstance(risk, str | None) and risk in _POWERS
    return None if is_of_covariance else as_measure(risk, "risk")
