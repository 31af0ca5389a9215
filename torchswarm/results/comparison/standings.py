"""How all the finished settings of one market did, as arrays."""

from collections.abc import Hashable
from functools import cached_property

import numpy as np
import pandas as pd
import torch

from torchswarm import measures
from torchswarm.errors import InputError
from torchswarm.results.baselines import Baselines
from torchswarm.results.case import Case
from torchswarm.results.comparison.seeds import contest, quantiles, weight_spreads
from torchswarm.results.comparison.sharpe import sharpe
from torchswarm.results.finished import Finished
from torchswarm.results.reader import Reader
from torchswarm.runtime.devices import CPU
from torchswarm.runtime.memory import check_fits

# Each metric that can be ranked, and the sign that makes more of it better.
SIGNS = dict.fromkeys(
    """sharpe sortino calmar omega mean_return annual_return cumulative_return win_rate alpha
    treynor information_ratio value_at_risk gaussian_value_at_risk modified_value_at_risk
    expected_shortfall effective_holdings diversification_ratio""".split(),  # noqa: SIM905
    1,
) | dict.fromkeys(
    """volatility max_drawdown tracking_error turnover annual_turnover concentration mae rmse
    mape theil_u mad semideviation worst evar average_drawdown ulcer cdar edar
    uncompounded_drawdown fourth_moment fourth_lower_moment""".split(),  # noqa: SIM905
    -1,
)
NOT_METRICS = ["recovered", "periods_per_year", "in_sample", "synthetic"]
_NEUTRAL = 0.2  # the net exposure, as a share of the gross
_COUNTS = ["fallbacks", "no_excess_return"]
_BYTES_PER_SEED = 600  # one setting's metrics, as read and as joined
_USE_DUCKDB = "use DuckDB on the stored tables"


class Standings:
    """K settings, in the sweep's order, and S seeds. A seed that lost everything ranks last.

    Under cross-validation each seed comes once for each of its `paths` [S].

    Attributes:
        medians: K x metrics, over the seeds that define them.
        scores: [K, S], the ranked metric. NaN where it is undefined or not `finished`.
        ruined: [K, S].
        typical: [K], the position of the seed with the median Sharpe ratio.
    """

    def __init__(self, reader: Reader, baselines: Baselines, name: Hashable, metric: str) -> None:
        study = reader.study
        market = reader.market(name)
        self.name = name
        self.metric = metric
        self.sign = SIGNS[metric]
        self.baselines = baselines
        self._reader = reader
        self.has_paths = study.has_paths
        self.seeds = study.seeds.repeat(study.paths)
        self.paths = np.tile(np.arange(study.paths), len(study.seeds))
        self.data = study.cases[market].market
        self.rate = self.data.rate.iloc[study.scored_from[market] :]
        self._groups = reader.groups(market)
        listed = np.concatenate([np.zeros(0, int), *(each.positions for each in self._groups)])
        positions = np.sort(listed)
        self.settings = [study.settings[at] for at in positions.tolist()]
        self.points = study.points.take(positions).reset_index(drop=True)
        self._rows = [positions.searchsorted(group.positions) for group in self._groups]
        self._spreads: dict[int, tuple[float, bool]] = {}

        shape = len(positions), len(self.seeds)
        widest = max((len(group.positions) for group in self._groups), default=1)
        size = (_BYTES_PER_SEED * widest + 10 * len(positions)) * len(self.seeds)
        check_fits(size, f"comparing {len(study.seeds):,} seeds", _USE_DUCKDB)
        self.scores = np.full(shape, np.nan)
        self.finished = np.zeros(shape, bool)
        self.ruined = np.zeros(shape, bool)
        self.typical = np.zeros(len(positions), int)
        medians = list(map(self._read, self._groups, self._rows))
        nothing = pd.DataFrame(columns=list({metric, "sharpe"}), dtype=float)
        self.medians = pd.concat(medians).sort_index() if medians else nothing

    @cached_property
    def merits(self) -> np.ndarray:
        """[K]: the median score, signed so that more is better, and -inf for ruin."""
        medians = self.sign * self.medians[self.metric].to_numpy()
        return np.where(self.is_ruined, -np.inf, medians)

    @cached_property
    def is_ruined(self) -> np.ndarray:
        """[K]: whether the typical seed lost everything."""
        return self.ruined[np.arange(len(self.typical)), self.typical]

    @cached_property
    def order(self) -> np.ndarray:
        """The settings, best first. Ruin comes even after an undefined score."""
        return np.lexsort((-self.merits, self.is_ruined))

    @cached_property
    def contest(self) -> tuple[np.ndarray, np.ndarray]:
        """[K]: the shares of seeds won and tied, among those that every setting has finished."""
        signed = np.where(self.ruined, np.nan, self.sign * self.scores)
        return contest(signed[:, self.finished.all(0)].T)

    @cached_property
    def returns(self) -> np.ndarray:
        """[K, T], of each typical seed."""
        shape = len(self.settings), len(self.rate)
        check_fits(
            3 * 8 * shape[0] * shape[1], f"the returns of {shape[0]:,} settings", _USE_DUCKDB
        )
        returns = np.empty(shape)
        for group, rows in zip(self._groups, self._rows, strict=True):
            returns[rows] = group.returns_of(
                self.seeds[self.typical[rows]], self.paths[self.typical[rows]]
            )
        return returns

    def scores_of(self, row: int) -> pd.Series:
        """One setting's ranked metric, by the seeds that it has finished."""
        finished = self.finished[row]
        return pd.Series(self.scores[row, finished], self.seeds[finished])

    def case_of(self, row: int) -> Case:
        return self._reader.case(self.name, self.settings[row].name)

    def weights_of(self, row: int) -> np.ndarray:
        """[W, N], of one setting's typical seed."""
        seed = int(self.seeds[self.typical[row]])
        return self._reader.weights(self.name, self.settings[row].name, seed)[1][0]

    def is_neutral(self, row: int) -> bool:
        """Whether a setting's longs and shorts nearly cancel, on average."""
        weights = self.weights_of(row)
        return bool(np.abs(weights.sum(1)).sum() < _NEUTRAL * np.abs(weights).sum())

    def equal_returns(self, rows: np.ndarray) -> np.ndarray:
        """[rows, T]: equal weights on the terms of each of those settings."""
        own = [self.baselines.of(self.settings[row]) for row in rows.tolist()]
        returns = {each: each.returns.to_numpy()[:, 0] for each in set(own)}
        return np.array([returns[each] for each in own]).reshape(len(rows), len(self.rate))

    def equal_scores(self, metric: str) -> np.ndarray:
        """[K]: a metric of equal weights on each setting's terms."""
        scores = {each: each.metrics.iloc[0].get(metric, np.nan) for each in self.baselines.all}
        return np.array([scores[self.baselines.of(setting)] for setting in self.settings], float)

    def sharpe(self, returns: np.ndarray) -> np.ndarray:
        """The annual ratios [...] of `returns` [..., L] on the last L rows. NaN after ruin."""
        excess = torch.tensor(
            returns - self.rate.to_numpy()[len(self.rate) - returns.shape[-1] :], device=CPU
        )
        ratios = measures.sharpe(excess, self.data.periods_per_year).numpy()
        return np.where((returns <= -1).any(-1), np.nan, ratios)

    def sharpe_of_known(self, returns: np.ndarray) -> float:
        """The same for `returns` [L] of which some may be NaN."""
        excess = (returns - self.rate.to_numpy()[-len(returns) :])[~np.isnan(returns)]
        return np.nan if (returns <= -1).any() else sharpe(excess) * self.data.periods_per_year**0.5

    def weight_spread(self, row: int) -> tuple[float, bool]:
        """How far a setting's seeds differ, and whether they agree."""
        if row not in self._spreads:
            at = next(at for at, rows in enumerate(self._rows) if row in rows)
            spreads, agree = (each.tolist() for each in weight_spreads(self._groups[at]))
            self._spreads |= zip(
                self._rows[at].tolist(), zip(spreads, agree, strict=True), strict=True
            )
        return self._spreads[row]

    def _read(self, group: Finished, rows: np.ndarray) -> pd.DataFrame:
        """Fill in the group's `rows` of the arrays, and give its medians."""
        table = pd.DataFrame(group.metrics()).drop(columns=NOT_METRICS)
        if self.metric not in table:
            raise InputError(
                f"this sweep has no {self.metric}; it needs a benchmark or a Holdout schedule",
                parameter="metric",
            )
        values = table.to_numpy(float).T.reshape(table.shape[1], len(rows), -1)
        by_name = dict(zip(table.columns, values, strict=True))
        study = self._reader.study
        columns = pd.Index(study.seeds).get_indexer(pd.Index(group.seeds))
        columns = (columns[:, None] * study.paths + np.arange(study.paths)).ravel()
        ruined = by_name["cumulative_return"] <= -1
        cells = np.ix_(rows, columns)
        self.scores[cells] = by_name[self.metric]
        self.finished[cells] = True
        self.ruined[cells] = ruined
        # A seed without a Sharpe ratio ranks low, and ties go by the seed's own number.
        sharpe = np.where(np.isnan(by_name["sharpe"]), -np.inf, by_name["sharpe"])
        ranked = np.lexsort((np.broadcast_to(self.seeds[columns], sharpe.shape), sharpe, ~ruined))
        self.typical[rows] = columns[ranked[:, (len(columns) - 1) // 2]]
        medians = quantiles(values, [0.5])[..., 0]
        for name in _COUNTS:  # a median would hide a few
            medians[list(by_name).index(name)] = by_name[name].mean(1)
        return pd.DataFrame(medians.T, rows, table.columns)
