"""One setting's holdings, returns and risk, split by asset, side, sector or factor."""

from collections.abc import Hashable, Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from torchswarm.backtest import Costs
from torchswarm.backtest.positions import RUIN, Positions
from torchswarm.by_asset import Quantity, is_by_asset
from torchswarm.checks import refusal
from torchswarm.data.frames import as_pandas
from torchswarm.errors import InputError, parameter
from torchswarm.estimation import Factors
from torchswarm.estimation.named_factors import NamedFactors
from torchswarm.results.case import Case
from torchswarm.results.risk_model import SPECIFIC, Estimates, distinct
from torchswarm.runtime.memory import check_fits
from torchswarm.text import some

_SECTORS = Quantity("by", may_lack=True)
_COPIES = 6  # of a table of dates x assets, while one is worked out


@dataclass(frozen=True, eq=False)
class Attribution:
    """Each method takes one seed's weights [W, N], and gives a table on the scored rows."""

    case: Case
    costs: Costs
    estimates: Estimates
    by: Any = "asset"

    def __post_init__(self) -> None:
        is_word = isinstance(self.by, str) and self.by in ("asset", "side", "factor")
        if not (is_word or isinstance(self.by, Factors) or is_by_asset(self.by)):
            shown = self.by if np.isscalar(self.by) else f"<{type(self.by).__name__}>"
            remedy = "give 'asset', 'side', 'factor', a sector for each asset, or Factors(...)"
            raise refusal("by", shown, remedy)

    def check_fits(self, seeds: int) -> None:
        size = 8 * (2 * seeds + _COPIES) * len(self.case.earning_dates) * len(self.case.assets)
        check_fits(size, "the tables of dates x assets", "ask for one seed", by_machine=True)

    def holdings(self, weights: np.ndarray) -> pd.DataFrame:
        positions = self.positions(weights)
        if not self._is_by_factor:
            return self._scored(self._summed(positions.holdings, positions))
        return self._scored(pd.DataFrame(self._exposures(positions), columns=self._factor_names))

    def returns(self, weights: np.ndarray) -> pd.DataFrame:
        positions = self.positions(weights)
        if self._is_by_factor:
            parts = self._exposures(positions) * self._factor_returns
            table = pd.DataFrame(parts, columns=self._factor_names)
            table[distinct(SPECIFIC, table)] = positions.of_assets.sum(1) - parts.sum(1)
        else:
            table = self._summed(positions.of_assets, positions)
        others = {distinct(name, table): each.copy() for name, each in positions.of_others.items()}
        if RUIN in positions.of_others and not positions.holdings[self._skipped :].any():
            list(others.values())[-1][self._skipped] = -1  # an earlier ruin shows in the first row
        return self._scored(pd.concat([table, pd.DataFrame(others)], axis=1))

    def risk(self, weights: np.ndarray) -> pd.DataFrame:
        """By decision, each factor's share of the forecast variance."""
        names = [*self._factor_names, distinct(SPECIFIC, self._factor_names)]
        variances = np.full((len(weights), len(names)), np.nan)
        for at, (model, own) in enumerate(zip(self._factors, weights, strict=True)):
            variances[at] = np.nan if model is None else model.variances(own)
        table = pd.DataFrame(variances, self.case.decision_dates, _labels(names))
        return table.div(table.sum(axis=1).replace(0, np.nan), axis=0)

    def positions(self, weights: np.ndarray) -> Positions:
        case = self.case
        return Positions.of(weights, case.history, case.windows.edges, case.rates([self.costs]))

    @property
    def _is_by_factor(self) -> bool:
        return isinstance(self.by, Factors) or (isinstance(self.by, str) and self.by == "factor")

    @property
    def _skipped(self) -> int:
        return self.case.windows.earning.start - int(self.case.windows.edges[0])

    def _scored(self, table: pd.DataFrame) -> pd.DataFrame:
        return table.iloc[self._skipped :].set_axis(self.case.earning_dates) + 0.0

    def _summed(self, by_asset: np.ndarray, positions: Positions) -> pd.DataFrame:
        """Amounts [T, N], by asset, side or sector."""
        held = positions.holdings
        names: list[Hashable]
        if isinstance(self.by, str) and self.by == "asset":
            return pd.DataFrame(by_asset, columns=self.case.assets)
        if isinstance(self.by, str):
            names, numbers = ["long", "short"], (held < 0).astype(float)
        else:
            names, by_decision = self._sectors
            numbers = by_decision[positions.decisions]
        if (unplaced := (np.isnan(numbers) & (held != 0)).any(0)).any():
            listed = some(map(repr, self.case.assets[unplaced]))
            raise InputError(parameter("by") + f" has no sector for {listed}; give each one")
        totals = [(by_asset * (numbers == at)).sum(1) for at in range(len(names))]
        return pd.DataFrame(np.transpose(totals), columns=_labels(names))

    @cached_property
    def _sectors(self) -> tuple[list[Hashable], np.ndarray]:
        """Their names, and each asset's number [W, N] as the decision knew it."""
        given = as_pandas(self.by)
        table = pd.Series(dict(given), dtype=object) if isinstance(given, Mapping) else given
        try:
            codes, names = pd.factorize(table.to_numpy(object).ravel())
        except (AttributeError, TypeError):
            remedy = "give each asset one label, as in {'BNP': 'banks', 'TTE': 'oil'}"
            raise InputError(parameter("by") + " holds no labels; " + remedy) from None
        numbers = type(table)(np.where(codes < 0, np.nan, codes).reshape(table.shape), *table.axes)
        known = _SECTORS.read(numbers).at(self.case.assets, self.case.decisions)
        present = np.unique(known[~np.isnan(known)]).astype(int)
        return list(names[present]), np.where(np.isnan(known), np.nan, present.searchsorted(known))

    @cached_property
    def _factors(self) -> list[NamedFactors | None]:
        return self.estimates.factors(self.by if isinstance(self.by, Factors) else None)

    @cached_property
    def _factor_names(self) -> pd.Index:
        return _labels(next((each.names for each in self._factors if each is not None), []))

    def _exposures(self, positions: Positions) -> np.ndarray:
        """[T, f], on the loadings of the decision in force."""
        exposures = np.zeros((len(positions.holdings), len(self._factor_names)))
        for at, model in enumerate(self._factors):
            if model is not None:
                rows = slice(*positions.decisions.searchsorted([at, at + 1]))
                exposures[rows] = positions.holdings[rows] @ model.loadings.T
        return exposures

    @cached_property
    def _factor_returns(self) -> np.ndarray:
        """[T, f]"""
        edges, returns = self.case.windows.edges.tolist(), self.case.history.returns
        by_leg = [
            np.zeros((stop - start, len(self._factor_names)))
            if model is None
            else model.returns(returns, slice(start, stop))
            for model, start, stop in zip(self._factors, edges, edges[1:], strict=False)
        ]
        return np.concatenate(by_leg)


def _labels(names: list[Hashable]) -> pd.Index:
    return pd.Index(names, tupleize_cols=False)
