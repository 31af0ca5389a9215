"""Which strategy did better, and whether seed noise or sampling noise explains it."""

from collections.abc import Callable, Hashable
from dataclasses import dataclass
from functools import cached_property, partial
from itertools import combinations
from typing import Any

import numpy as np
import pandas as pd

from torchswarm.checks import count, number, refusal
from torchswarm.errors import parameter
from torchswarm.results.case import MarketData
from torchswarm.results.comparison.seeds import (
    Entry,
    contest,
    entries,
    is_tie,
    quantiles,
    seeds_agree,
    weight_spread,
)
from torchswarm.results.comparison.sharpe import (
    Interval,
    deflated_sharpe,
    sharpe,
    sharpe_difference,
)
from torchswarm.results.sweep import SweepResult

# Each metric that can be ranked, and the sign that makes more of it better.
SIGNS = dict.fromkeys(
    """sharpe sortino calmar omega mean_return annual_return cumulative_return win_rate alpha
    treynor information_ratio value_at_risk gaussian_value_at_risk modified_value_at_risk
    expected_shortfall effective_holdings diversification_ratio""".split(),  # noqa: SIM905
    1,
) | dict.fromkeys(
    """volatility max_drawdown tracking_error turnover annual_turnover concentration mae rmse
    mape theil_u""".split(),  # noqa: SIM905
    -1,
)
_QUANTILES = {"q05": 0.05, "q25": 0.25, "median": 0.5, "q75": 0.75, "q95": 0.95}
_COLUMNS = [
    *("kind", "seeds", "undefined", *_QUANTILES, "wins", "ties", "beats_equal", "weight_spread"),
    *("typical_seed", *Interval._fields, "deflated_sharpe", "in_sample", "synthetic"),
    "seeds_agree",
]
_MAX_DRAWS = 100_000
_MOST_PRINTED = 60  # rows

Test = Callable[[np.ndarray, np.ndarray], Interval]


@dataclass(frozen=True, eq=False, repr=False)
class Comparison:
    """The outcome of `SweepResult.compare`. docs/reports.md defines each column.

    Attributes:
        table: by (market, strategy), baselines included: `metric` over seeds, how often it is
            best, and the Sharpe ratio against equal weights and against luck.
        metrics: on the same rows, the median of every metric over seeds.
        metric: the one that ranks them.
        level: of the intervals.
        trials: how many strategies the deflated Sharpe ratio allows for.
        entries: by market, the returns and each seed's score behind each row.
        result: the sweep that was compared.
    """

    table: pd.DataFrame
    metrics: pd.DataFrame
    metric: str
    level: float
    trials: int
    entries: dict[Hashable, list[Entry]]
    result: SweepResult
    _test: Test

    @cached_property
    def differences(self) -> pd.DataFrame:
        """The difference in Sharpe ratio of each strategy from every later row of its market."""
        keys = []
        rows = []
        for market, field in self.entries.items():
            for ours, theirs in combinations(field, 2):
                if not ours.is_baseline:
                    keys.append((market, ours.name, theirs.name))
                    rows.append(_versus(ours, theirs, self.result.markets[market], self._test))
        index = _index(keys, ["market", "strategy", "against"])
        return pd.DataFrame(rows, index, [*Interval._fields, "periods"])

    def __repr__(self) -> str:
        table = self.table
        shown = table[["median", "wins", "difference", "low", "high", "deflated_sharpe"]].round(2)
        agree = table["seeds_agree"].fillna(False).astype(bool)
        if ((table["seeds"] > 1).fillna(False) & ~agree).any():
            shown["wins"] = shown["wins"].astype(object).mask(agree, "seeds agree")
            note = ""
        else:
            shown = shown.drop(columns="wins")
            note = "\nThe seeds agree: each strategy has one outcome." if agree.any() else ""
        rows = shown.to_string(na_rep="-", max_rows=_MOST_PRINTED)
        return f"Comparison by {self.metric} of {self.result!r}\n{rows}{note}"

    def _repr_html_(self) -> str:
        from torchswarm.report.pages import comparison_card

        return comparison_card(self)


def compare(
    result: SweepResult,
    markets: list[Hashable],
    metric: str = "sharpe",
    level: float = 0.95,
    trials: int | None = None,
    block: int | None = None,
    draws: int = 2000,
    seed: int = 0,
) -> Comparison:
    """`SweepResult.compare`, on some of its markets."""
    trials = check_contest(metric, trials, len(result.strategies))
    level = number("level", level, 0.5, 0.999)
    test = partial(
        sharpe_difference,
        level=level,
        block=None if block is None else count("block", block),
        draws=count("draws", draws, round(5 / (1 - level)), _MAX_DRAWS),
        seed=count("seed", seed, 0),
    )
    fields = {market: entries(result, market, metric) for market in markets}
    rows = []
    for market, field in fields.items():
        over_seeds = _over_seeds(result, market, field, SIGNS[metric])
        over_dates = _over_dates(field, result.markets[market], test, trials)
        labels = {"in_sample": result.in_sample, "synthetic": result.markets[market].synthetic}
        rows += [a | b | labels for a, b in zip(over_seeds, over_dates, strict=True)]
    flat = [(market, entry) for market, field in fields.items() for entry in field]
    index = _index([(market, entry.name) for market, entry in flat], ["market", "strategy"])
    # A baseline has none of these.
    kinds = dict.fromkeys(("seeds", "undefined", "typical_seed"), "Int64")
    kinds["seeds_agree"] = "boolean"
    table = pd.DataFrame(rows, index, _COLUMNS).assign(
        **{key: pd.array([row.get(key) for row in rows], kind) for key, kind in kinds.items()}
    )
    metrics = pd.DataFrame([entry.metrics.to_dict() for _, entry in flat], index)
    return Comparison(table, metrics, metric, level, trials, fields, result, test)


def check_contest(metric: Any, trials: Any, strategies: int) -> int:
    """Refuse a metric that does not rank, and give the number of trials."""
    if not isinstance(metric, str) or metric not in SIGNS:
        raise refusal("metric", metric, f"choose one that ranks: {', '.join(SIGNS)}")
    if trials is None:
        return strategies
    return count(parameter("trials") + " (this sweep's strategies included)", trials, strategies)


def _over_seeds(
    result: SweepResult, market: Hashable, field: list[Entry], sign: int
) -> list[dict[str, Any]]:
    rivals = [entry for entry in field if entry.kind == "strategy"]
    shares = {}
    if len(rivals) > 1:
        common = pd.concat([entry.scores for entry in rivals], axis=1, join="inner")
        wins, ties = contest(sign * common.to_numpy(float))
        shares = {entry: {"wins": wins[at], "ties": ties[at]} for at, entry in enumerate(rivals)}
    equal = sign * _equal_weight(field).scores.iloc[0]
    rows = []
    for entry in field:
        levels = quantiles(entry.scores, list(_QUANTILES.values()))
        row = {"kind": entry.kind} | dict(zip(_QUANTILES, levels, strict=True))
        scores = sign * entry.scores.to_numpy(float)
        if not entry.is_baseline and not np.isnan(equal):
            row["beats_equal"] = ((scores > equal) & ~is_tie(scores, equal)).mean()
        if entry.kind == "strategy":
            row |= shares.get(entry, {}) | {
                "seeds": len(scores),
                "undefined": np.isnan(scores).sum(),
                "weight_spread": weight_spread(result, market, entry.name),
                "typical_seed": entry.seed,
                "seeds_agree": seeds_agree(result, market, entry.name) if len(scores) > 1 else None,
            }
        rows.append(row)
    return rows


def _over_dates(
    field: list[Entry], market: MarketData, test: Test, trials: int
) -> list[dict[str, Any]]:
    equal = _equal_weight(field)
    tried = [sharpe(_excess(entry, market)) for entry in field if entry.kind == "strategy"]
    return [
        {}
        if entry.is_baseline
        else _versus(entry, equal, market, test)
        | {"deflated_sharpe": deflated_sharpe(_excess(entry, market), tried, trials)}
        for entry in field
    ]


def _versus(ours: Entry, theirs: Entry, market: MarketData, test: Test) -> dict[str, Any]:
    """The annualised interval, on the dates that both cover."""
    pair = np.stack([_excess(ours, market), _excess(theirs, market)])
    pair = pair[:, np.isfinite(pair).all(0)]
    found = test(*pair)._asdict()
    yearly = {key: found[key] * market.periods_per_year**0.5 for key in Interval._fields[:3]}
    return found | yearly | {"periods": pair.shape[1]}


def _excess(entry: Entry, market: MarketData) -> np.ndarray:
    # Every schedule earns through the last row.
    return entry.returns.to_numpy() - market.rate.to_numpy()[-len(entry.returns) :]


def _equal_weight(field: list[Entry]) -> Entry:
    return next(entry for entry in field if entry.kind == "equal weight")


def _index(keys: list[Any], names: list[str]) -> pd.MultiIndex:
    """Levels keep the order given, so that pandas finds a row without a warning about sorting."""
    columns = [pd.Index([key[at] for key in keys], tupleize_cols=False) for at in range(len(names))]
    codes, levels = zip(*(column.factorize() for column in columns), strict=True)
    return pd.MultiIndex(levels=list(levels), codes=list(codes), names=names)
