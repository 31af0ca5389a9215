"""What a sweep's result works out on demand from its weights: holdings, attribution and risk."""

from collections.abc import Callable, Hashable
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from torchswarm.backtest.positions import RUIN
from torchswarm.backtest.splits import needs_one_history
from torchswarm.errors import warn
from torchswarm.results.attribution import Attribution
from torchswarm.results.reader import Reader
from torchswarm.results.risk_model import Estimates, EstimatesOf

_AT_ONCE = 2**23  # weights


@dataclass(frozen=True, eq=False)
class Explainer:
    reader: Reader
    estimates_of: EstimatesOf

    def forecasts(self, market: Hashable, strategy: Hashable, seeds: np.ndarray) -> np.ndarray:
        """The volatility [S, W] of the weights, which are read some seeds at a time."""
        estimates, case = self._estimates(market, strategy), self.reader.case(market, strategy)
        if estimates.lack is not None:
            warn("forecast_volatility is left blank: " + estimates.lack)
            return np.full((len(seeds), len(case.windows)), np.nan)
        step = max(1, _AT_ONCE // (len(case.windows) * len(case.assets)))
        blocks = (seeds[first : first + step].tolist() for first in range(0, len(seeds), step))
        weights = (self.reader.weights(market, strategy, block)[1] for block in blocks)
        return np.concatenate(list(map(estimates.volatility, weights)))

    def split(
        self, how: Callable[[Attribution, np.ndarray], pd.DataFrame],
        market: Hashable, strategy: Hashable, seed: Any, by: Any,
    ) -> pd.DataFrame:  # fmt: skip
        """One of the tables of `Attribution`. For several seeds its rows are (seed, date)."""
        case, setting = self.reader.case(market, strategy), self.reader.setting(market, strategy)
        if case.windows.has_paths:
            raise needs_one_history("splitting the holdings, returns or risk")
        attribution = Attribution(case, setting.costs, self._estimates(market, strategy), by)
        seeds, weights = self.reader.weights(market, strategy, seed)
        attribution.check_fits(len(seeds))
        tables = [how(attribution, own) for own in weights]
        if not (seed is None or isinstance(seed, list)):
            return tables[0]
        return pd.concat(tables, keys=list(seeds), names=["seed", "date"]).fillna({RUIN: 0})

    def _estimates(self, market: Hashable, strategy: Hashable) -> Estimates:
        reader = self.reader
        case, setting = reader.case(market, strategy), reader.setting(market, strategy)
        assert setting.strategy is not None
        is_pooled = setting.strategy["allocation"] == "equal"
        clusters = reader.clusters(market, strategy) if is_pooled else None
        eligible = (case.exclusions() == 0) & ~reader.unforecast(reader.market(market), setting)
        return self.estimates_of(setting, case, eligible, clusters)
