"""Value at risk: the 5% quantile of the returns. A loss is negative, so it is maximised."""

from torch import Tensor

from torchswarm import measures
from torchswarm.problem.objectives.scenario import Portfolios, ScenarioObjective

BANDWIDTH = 3  # standard deviations of the returns, per unit of a step's length


class ValueAtRisk(ScenarioObjective):
    has_many_peaks = True  # one for each choice of the periods that lie beyond the quantile

    def value(self, portfolios: Portfolios) -> Tensor:
        return measures.value_at_risk(portfolios.returns)

    def smoothed(self, portfolios: Portfolios, step: float) -> tuple[Tensor, Tensor]:
        """Kernel-smoothed gradient of the quantile.

        The quantile's own gradient sees one period. An Epanechnikov kernel also weighs the
        periods whose returns are near enough to become the quantile within the step.
        """
        returns = portfolios.returns.detach()
        quantile = measures.value_at_risk(returns)
        bandwidth = BANDWIDTH * step * returns.std(2, keepdim=True)
        kernel = (1 - ((returns - quantile[..., None]) / bandwidth).square()).relu()
        return quantile, (portfolios.returns * kernel).sum(2)

    def __repr__(self) -> str:
        return "'var'"
