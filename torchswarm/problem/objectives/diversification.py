"""Choueifaty and Coignard's (2008) diversification ratio."""

from torchswarm.problem.batch import Batch
from torchswarm.problem.objectives.mean_variance import Sharpe
from torchswarm.problem.objectives.quadratic import Terms
from torchswarm.problem.reads import Reads


class Diversification(Sharpe):
    """Maximise volatilities.w / sqrt(w.cov.w): a Sharpe ratio with volatilities for means."""

    takes_costs = False
    reads = Reads.COV

    def terms(self, batch: Batch) -> Terms:
        return Terms(batch.cov.diagonal(dim1=1, dim2=2).relu().sqrt(), batch.cov)

    def __repr__(self) -> str:
        return "'diversification'"
