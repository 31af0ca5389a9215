"""`optimize` as a skfolio optimiser, for its cross-validation, pipelines and portfolios."""

from typing import Any, Self

import pandas as pd
from sklearn.utils.validation import validate_data

from torchswarm.backtest import Costs
from torchswarm.integrations.fitting import FitsStrategy
from torchswarm.problem.constraints import needing_holdings
from torchswarm.problem.objectives import as_objective
from torchswarm.strategy import Strategy

try:
    from skfolio.optimization import BaseOptimization
except ModuleNotFoundError as error:
    error.add_note("This adapter needs skfolio: install torchswarm-portfolio[skfolio]")
    raise


class SwarmOptimization(FitsStrategy, BaseOptimization):
    """A skfolio optimiser that fits a `Strategy`.

    `risk_free` and `cost_bps` steer the fit. What skfolio's portfolios subtract is set apart,
    per period, in `portfolio_params`.

    Args:
        strategy: how to allocate; by default `Strategy()`.
        risk_free: as in `Market`.
        periods_per_year: as in `Market`.
        seed: as in `optimize`, like the rest.
        cost_bps: basis points on buys plus sells.
        resamples: how many fits a resampling strategy averages.
        device: where to solve.
        engine: what runs the swarm.
        portfolio_params: skfolio's, passed to the portfolios that `predict` makes.
        fallback: skfolio's, tried if the fit fails.
        previous_weights: skfolio's, and here the holdings.
        raise_on_failure: skfolio's.
    """

    def __init__(
        self,
        strategy: Strategy | None = None,
        *,
        risk_free: float | pd.Series = 0.0,
        periods_per_year: float | None = None,
        seed: int = 233,
        cost_bps: Any = 0,
        resamples: int | None = None,
        device: str | None = None,
        engine: str = "auto",
        portfolio_params: dict[str, Any] | None = None,
        fallback: Any = None,
        previous_weights: Any = None,
        raise_on_failure: bool = True,
    ) -> None:
        super().__init__(portfolio_params, fallback, previous_weights, raise_on_failure)
        self.strategy = strategy
        self.risk_free = risk_free
        self.periods_per_year = periods_per_year
        self.seed = seed
        self.cost_bps = cost_bps
        self.resamples = resamples
        self.device = device
        self.engine = engine

    def fit(self, X: Any, y: Any = None) -> Self:
        """Find the weights.

        Args:
            X: dates x assets, simple returns.
            y: ignored.

        Returns:
            The estimator.

        Raises:
            InputError: as `Market` and `optimize` do.
        """
        validate_data(self, X, skip_check_array=True)
        holdings = None
        if self._trades_matter:  # skfolio's first fold has no previous weights, which reads as cash
            previous = self._clean_previous_weights(self.n_features_in_)
            holdings = pd.Series(previous, getattr(X, "columns", None))
        self.portfolio_ = self._optimize(X, holdings)
        self.weights_ = self.portfolio_.weights.to_numpy(copy=True)
        return self

    @property
    def needs_previous_weights(self) -> bool:
        """Makes skfolio fit its folds in order, and hand each the weights of the one before."""
        return self._trades_matter or super().needs_previous_weights

    @property
    def _trades_matter(self) -> bool:
        limits = getattr(self.strategy, "constraints", None)
        objective = as_objective(getattr(self.strategy, "objective", "sharpe"))
        costs = Costs.read(self.cost_bps)
        return bool(costs.trading or needing_holdings(limits) or objective.needs_holdings)
