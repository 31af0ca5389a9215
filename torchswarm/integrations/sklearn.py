"""`optimize` as a scikit-learn estimator."""

from typing import Any, Self

import numpy as np
import pandas as pd
import torch
from sklearn.utils.validation import check_is_fitted

from torchswarm import measures
from torchswarm.data import Market
from torchswarm.data.frames import as_pandas
from torchswarm.errors import InputError, warn
from torchswarm.integrations.fitting import FitsStrategy
from torchswarm.runtime.devices import CPU
from torchswarm.strategy import Strategy
from torchswarm.text import some


class SwarmEstimator(FitsStrategy):
    """Fits weights to a table of simple returns.

    Args:
        strategy: how to allocate; by default `Strategy()`.
        risk_free: as in `Market`.
        periods_per_year: as in `Market`.
        seed: as in `optimize`, like the rest.
        holdings: the current weights.
        cost_bps: basis points on buys plus sells.
        resamples: how many fits a resampling strategy averages.
        device: where to solve.
        engine: what runs the swarm.

    Attributes:
        weights_: an array, in the order of the columns.
        portfolio_: the whole `Portfolio`, with labels, gap, metrics and plots.

    Example:
        >>> returns = ts.synthetic_market().returns
        >>> ts.SwarmEstimator().fit(returns[:500]).predict(returns[500:]).name
        'portfolio'
    """

    def __init__(
        self,
        strategy: Strategy | None = None,
        *,
        risk_free: float | pd.Series = 0.0,
        periods_per_year: float | None = None,
        seed: int = 233,
        holdings: Any = None,
        cost_bps: Any = 0,
        resamples: int | None = None,
        device: str | None = None,
        engine: str = "auto",
    ) -> None:
        self.strategy = strategy
        self.risk_free = risk_free
        self.periods_per_year = periods_per_year
        self.seed = seed
        self.holdings = holdings
        self.cost_bps = cost_bps
        self.resamples = resamples
        self.device = device
        self.engine = engine

    def fit(self, X: Any, y: None = None) -> Self:
        """Find the weights.

        Args:
            X: dates x assets, simple returns.
            y: ignored.

        Returns:
            The estimator.

        Raises:
            InputError: as `Market` and `optimize` do.
        """
        self.portfolio_ = self._optimize(X, self.holdings)
        assets = self.portfolio_.weights.index
        self.weights_ = self.portfolio_.weights.to_numpy(copy=True)
        self.n_features_in_ = len(assets)
        self.__dict__.pop("feature_names_in_", None)
        if all(isinstance(asset, str) for asset in assets):
            self.feature_names_in_ = assets.to_numpy(object)
        return self

    def predict(self, X: Any) -> Any:
        """What the weights earn, restored each period and before costs.

        Args:
            X: dates x assets, simple returns.

        Returns:
            Each row's return: a Series for a DataFrame, and otherwise an array.

        Raises:
            InputError: if `X` lacks an asset that is held.
        """
        returns = self._earned(self._market(X))
        return returns if isinstance(X, pd.DataFrame) else returns.to_numpy()

    def score(self, X: Any, y: None = None) -> float:
        """Score the weights on other returns, whatever the objective.

        Args:
            X: as in `predict`.
            y: ignored.

        Returns:
            The annualised Sharpe ratio of `predict`.

        Raises:
            InputError: as `predict` does.
        """
        market = self._market(X)
        excess = torch.tensor((self._earned(market) - market.rate).to_numpy(), device=CPU)
        return float(measures.sharpe(excess, market.periods_per_year))

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.input_tags.allow_nan = True
        return tags

    def _market(self, returns: Any) -> Market:
        """With the fit's periods a year, since a test fold can be too short to tell them."""
        check_is_fitted(self)
        fitted = self.portfolio_.market
        returns = as_pandas(returns)
        if not isinstance(returns, pd.DataFrame):
            returns = np.asarray(returns)
            if returns.shape[1:] != (self.n_features_in_,):
                raise InputError(
                    f"X has the shape {returns.shape}; give rows of the {self.n_features_in_} "
                    "assets that were fitted",
                    parameter="X",
                )
            returns = pd.DataFrame(returns, columns=fitted.returns.columns)
        return Market(
            returns, self.risk_free, periods_per_year=fitted.periods_per_year, min_history=None
        )

    def _earned(self, market: Market) -> pd.Series:
        weights = pd.Series(self.weights_, self.portfolio_.weights.index)
        held = weights[weights != 0]
        if absent := [asset for asset in held.index if asset not in market.returns]:
            raise InputError(
                f"X lacks the held assets {some(absent)}; give the fitted columns", parameter="X"
            )
        returns = market.returns[held.index]
        if len(gaps := held.index[returns.isna().any().to_numpy()]):
            warn(f"{some(gaps)} have missing returns, which count as 0")
        return (returns.fillna(0) @ held).rename("portfolio")
