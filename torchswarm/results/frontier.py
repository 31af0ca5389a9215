"""An efficient frontier."""

from dataclasses import dataclass
from typing import TYPE_CHECKING

import pandas as pd

if TYPE_CHECKING:
    from matplotlib.figure import Figure


@dataclass(frozen=True, eq=False, repr=False)
class Frontier:
    """The outcome of `frontier`. Its figures are annualised, in-sample estimates.

    Attributes:
        points: each point's `mean_return`, `volatility`, `sharpe`, `gap` and `status`. For a risk
            on scenarios there is also `risk`, in which a loss is positive.
        weights: points x assets.
        engine: what found the weights.
        device: where it ran.
        synthetic: whether the market is made up.
        risk: what was minimised, in words.
    """

    points: pd.DataFrame
    weights: pd.DataFrame
    engine: str
    device: str
    synthetic: bool
    risk: str = "variance"

    def __repr__(self) -> str:
        points, assets = self.weights.shape
        label = ", synthetic" if self.synthetic else ""
        return f"Frontier({points:,} points x {assets:,} assets, in-sample{label})"

    def plot(self) -> "Figure":
        """Draw the mean return against the risk.

        Returns:
            A Matplotlib figure.
        """
        from torchswarm.report.portfolio_figures import plot_frontier

        return plot_frontier(self)

    def _repr_html_(self) -> str:
        from torchswarm.report.pages import frontier_card

        return frontier_card(self)
