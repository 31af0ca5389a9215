"""Which strategy did better, and whether seeds, dates or the search itself explain it."""

from collections.abc import Callable, Hashable, Iterable
from dataclasses import dataclass, replace
from functools import cached_property, partial
from itertools import combinations
from textwrap import fill
from typing import Any, Self

import numpy as np
import pandas as pd

from torchswarm.checks import count, number, refusal
from torchswarm.errors import InputError, parameter
from torchswarm.results.comparison import axes, rows, words
from torchswarm.results.comparison.overfitting import spa_p_value
from torchswarm.results.comparison.rival import Rival
from torchswarm.results.comparison.rows import Entry, Test
from torchswarm.results.comparison.sharpe import Interval, sharpe_difference
from torchswarm.results.comparison.standings import SIGNS, Standings
from torchswarm.results.comparison.verdict import Verdict, verdict_of
from torchswarm.results.samples import repeats_of
from torchswarm.results.sweep import SweepResult
from torchswarm.text import plain, some

TOP = 10  # settings of a grid that are shown
_MAX_DRAWS = 100_000
_MOST_PRINTED = 60  # rows
_MOST_PAIRED = 200  # settings of a grid


@dataclass(frozen=True, eq=False, repr=False)
class Comparison:
    """The outcome of `SweepResult.compare`. Each table is worked out when it is first read.

    docs/reports.md and docs/grids.md define the columns.

    Attributes:
        metric: the one that ranks the strategies.
        level: of the intervals.
        trials: how many strategies the deflated Sharpe ratio allows for.
        result: the sweep that was compared.
        against: what the strategies are tested against, or None for equal weights.
    """

    metric: str
    level: float
    trials: int
    result: SweepResult
    _standings: dict[Hashable, Standings]
    _shown: dict[Hashable, list[int]]
    _test: Test
    _spa: Callable[[np.ndarray], float]
    against: Hashable = None

    @cached_property
    def _rivals(self) -> dict[Hashable, Rival]:
        return {name: Rival.named(self.against, each) for name, each in self._standings.items()}

    @property
    def markets(self) -> list[Hashable]:
        """Their names."""
        return list(self._standings)

    @property
    def rival(self) -> str:
        """What the strategies are tested against, in words."""
        return next(iter(self._rivals.values())).words

    @cached_property
    def verdict(self) -> pd.DataFrame:
        """A row for each market: the `best` strategy, `pbo`, `spa_p_value` and `chosen_sharpe`."""
        in_sample = self.result.in_sample
        found = [verdict_of(each, self._spa, in_sample) for each in self._rivals.values()]
        index = pd.Index(self.markets, name="market", tupleize_cols=False)
        best = pd.Series([each.best for each in found], index, object)
        return pd.DataFrame(found, index, list(Verdict._fields)).assign(best=best)

    @cached_property
    def entries(self) -> dict[Hashable, list[Entry]]:
        """By market, the returns and each seed's score behind each row of `table`."""
        return {
            market: rows.entries(self.result, standings, self._shown[market])
            for market, standings in self._standings.items()
        }

    @cached_property
    def table(self) -> pd.DataFrame:
        """By (market, strategy), baselines included: `metric` over seeds, and tests of Sharpe."""
        found = []
        for market, standings in self._standings.items():
            labels = {"in_sample": self.result.in_sample, "synthetic": standings.data.synthetic}
            own = rows.table_rows(
                self._rivals[market], self.entries[market], self._test, self.trials
            )
            found += [row | labels for row in own]
        # A baseline has none of these.
        kinds = dict.fromkeys(("seeds", "undefined", "typical_seed"), "Int64")
        kinds["seeds_agree"] = "boolean"
        columns = rows.COLUMNS
        if self.result.paths:
            columns = [*columns, *rows.PATH_COLUMNS]
            kinds |= dict.fromkeys(("paths", "typical_path"), "Int64")
        return pd.DataFrame(found, self.metrics.index, columns).assign(
            **{key: pd.array([row.get(key) for row in found], kind) for key, kind in kinds.items()}
        )

    @cached_property
    def metrics(self) -> pd.DataFrame:
        """On the rows of `table`, the median of every metric over seeds."""
        flat = [(market, entry) for market, field in self.entries.items() for entry in field]
        index = _index([(market, entry.name) for market, entry in flat], ["market", "strategy"])
        return pd.DataFrame([entry.metrics.to_dict() for _, entry in flat], index)

    @cached_property
    def differences(self) -> pd.DataFrame:
        """The difference in Sharpe ratio of each strategy from every later row of its market."""
        most = max(map(len, self._shown.values()))
        if most > _MOST_PAIRED and self.result.settings.shape[1]:
            raise InputError(
                f"{most:,} settings make too many pairs; use top({_MOST_PAIRED}).differences"
            )
        keys = []
        found = []
        for market, field in self.entries.items():
            for ours, theirs in combinations(field, 2):
                if not ours.is_baseline:
                    keys.append((market, ours.name, theirs.name))
                    returns = theirs.returns.to_numpy()
                    found.append(rows.versus(ours, returns, self._standings[market], self._test))
        index = _index(keys, ["market", "strategy", "against"])
        return pd.DataFrame(found, index, [*Interval._fields, "periods"])

    def by(self, axis: str) -> pd.DataFrame:
        """The effect on `metric` of one axis of a grid, over all values of the others.

        Args:
            axis: its name.

        Returns:
            By (market, value): the spread and `mean` of its settings, its `effect` against the
            axis's average, and the share of like-for-like comparisons that it `wins`. By "offset",
            these differences are timing luck.

        Raises:
            InputError: if the sweep has no such axis.
        """
        self._require(axis)
        keys = []
        tables = []
        for market, standings in self._standings.items():
            values, table = axes.effects(standings, axis)
            keys += [(market, value) for value in values]
            tables += [table] * bool(values)
        table = pd.concat(tables) if tables else pd.DataFrame(columns=axes.EFFECTS)
        return table.set_axis(_index(keys, ["market", axis]))

    def ranking(self, market: Hashable = None) -> pd.DataFrame:
        """Every strategy, best first. It is quick for a grid of any size.

        Args:
            market: its name, if there are several.

        Returns:
            By strategy: its axes, its metrics, whether it was `ruined`, and under `equal` and
            `equal_sharpe` the ranked metric and Sharpe ratio of equal weights on its terms.

        Raises:
            InputError: if the sweep has no such market.
        """
        standings = self._of(market)
        names = [setting.name for setting in standings.settings]
        table = standings.points.join(standings.medians).assign(
            ruined=standings.is_ruined,
            equal=standings.equal_scores(self.metric),
            equal_sharpe=standings.equal_scores("sharpe"),
        )
        index = pd.Index(names, name="strategy", tupleize_cols=False)
        return table.set_axis(index).take(standings.order)

    def timing_luck(self, market: Hashable = None) -> pd.DataFrame:
        """How far the `offset` alone moves the Sharpe ratio.

        Args:
            market: its name, if there are several.

        Returns:
            For each combination of the other axes: the `low`, `high`, `mean` and `std` of the
            ratio over its `offsets`, and the ratio of the portfolio that has `averaged` them.

        Raises:
            InputError: if the sweep has no such market, or no axis "offset".
        """
        self._require("offset")
        return axes.timing_luck(self._of(market))

    def averaged_returns(self, market: Hashable = None) -> pd.DataFrame:
        """The returns of portfolios that put equal capital into each `offset`, and leave it there.

        Args:
            market: its name, if there are several.

        Returns:
            Dates x the rows of `timing_luck`.

        Raises:
            InputError: if the sweep has no such market, or no axis "offset".
        """
        self._require("offset")
        return axes.averaged_offsets(self._of(market))

    def in_words(self, market: Hashable = None) -> list[str]:
        """A market's verdict as plain sentences.

        Args:
            market: its name, if there are several.

        Returns:
            The sentences.

        Raises:
            InputError: if the sweep has no such market.
        """
        return list(words.sentences(self, self._of(market).name))

    def cautions(self, market: Hashable = None) -> list[str]:
        """Those of `in_words` that doubt the yardstick. They apply to a single strategy too.

        Args:
            market: its name, if there are several.

        Returns:
            The sentences.

        Raises:
            InputError: if the sweep has no such market.
        """
        return list(words.cautions(self, market))

    def top(self, strategies: int | Iterable[Hashable] = TOP) -> Self:
        """The same comparison with fewer rows in its tables. Its tests still count them all.

        Args:
            strategies: how many of each market's best to keep, or the names of those to keep.

        Returns:
            A `Comparison` whose strategies come best first.

        Raises:
            InputError: if the count is below 1, or the sweep has no such name.
        """
        shown = {market: each.order.tolist() for market, each in self._standings.items()}
        if isinstance(strategies, Iterable):
            names = {strategies} if isinstance(strategies, str) else set(strategies)
            for name in names:
                self.result._reader.position(name)
            for market, order in shown.items():
                settings = self._standings[market].settings
                shown[market] = [row for row in order if settings[row].name in names]
        else:
            shown = {key: order[: count("strategies", strategies)] for key, order in shown.items()}
        fewer = replace(self, _shown=shown)
        if "verdict" in vars(self):
            vars(fewer)["verdict"] = self.verdict
        return fewer

    def __repr__(self) -> str:
        lines = [f"Comparison by {self.metric} of {self.result!r}"]
        for market in self.markets if len(self.result.settings) > 1 else ():
            lines += ["", f"{plain(market)}:"]
            for sentence in self.in_words(market):
                lines.append(fill(sentence, 100, initial_indent="- ", subsequent_indent="  "))
            if names := list(self.result.settings):
                shown = self.ranking(market).head(TOP)[[*names, self.metric, "equal"]]
                shown = shown.round({self.metric: 3, "equal": 3})
                shown[names] = shown[names].apply(_printable)
                lines += ["", shown.to_string(index=False, na_rep="-")]
        for market in self.markets if len(self.result.settings) == 1 else ():
            lines += [fill(sentence, 100) for sentence in self.cautions(market)]
        if not self.result.settings.shape[1]:
            lines += [""] * (len(lines) > 1) + [self._printed_table()]
        return "\n".join(lines)

    def _repr_html_(self) -> str:
        from torchswarm.report.pages import comparison_card

        return comparison_card(self)

    def _printed_table(self) -> str:
        table = self.table
        shown = table[["median", "wins", "difference", "low", "high", "deflated_sharpe"]].round(2)
        agree = table["seeds_agree"].fillna(False).astype(bool)
        if self.result.paths:
            shown.insert(1, "worst path", table["worst_path"].round(2))
            shown.insert(2, "best path", table["best_path"].round(2))
            note = ""
        elif ((table["seeds"] > 1).fillna(False) & ~agree).any():
            shown["wins"] = shown["wins"].astype(object).mask(agree, "seeds agree")
            note = ""
        else:
            shown = shown.drop(columns="wins")
            note = "\nThe seeds agree: each strategy has one outcome." if agree.any() else ""
        over = repeats_of(self.result)
        key = (
            f"\nmedian: {self.metric} over {over}. difference: Sharpe ratio less that of "
            f"{self.rival}.\nlow, high: its {100 * self.level:g}% interval."
        )
        shown.index = _index(
            [tuple(map(plain, key)) for key in shown.index], ["market", "strategy"]
        )
        return shown.to_string(na_rep="-", max_rows=_MOST_PRINTED) + key + note

    def _of(self, market: Hashable) -> Standings:
        if market is None and len(self._standings) == 1:
            return next(iter(self._standings.values()))
        if market not in self.markets:
            raise refusal("market", market, f"choose from {some(map(repr, self.markets), 20)}")
        return self._standings[market]

    def _require(self, axis: str) -> None:
        if axis not in (known := list(self.result.settings)):
            remedy = f"choose from {known}" if known else "sweep a grid, which has axes"
            raise InputError(f"this sweep has no axis {axis!r}; {remedy}", parameter="axis")


def compare(
    result: SweepResult,
    markets: list[Hashable],
    metric: str = "sharpe",
    level: float = 0.95,
    trials: int | None = None,
    block: int | None = None,
    draws: int = 2000,
    seed: int = 0,
    against: Hashable = None,
) -> Comparison:
    """`SweepResult.compare`, on some of its markets."""
    trials = check_contest(metric, trials, len(result.strategies))
    level = number("level", level, 0.5, 0.999)
    bootstrap: dict[str, Any] = {
        "block": None if block is None else count("block", block),
        "draws": count("draws", draws, round(5 / (1 - level)), _MAX_DRAWS),
        "seed": count("seed", seed, 0),
    }
    reader = result._reader
    standings = {
        name: Standings(reader, result._baselines[reader.market(name)], name, metric)
        for name in markets
    }
    shown = {name: list(range(len(each.settings))) for name, each in standings.items()}
    test = partial(sharpe_difference, level=level, **bootstrap)
    spa = partial(spa_p_value, **bootstrap)
    comparison = Comparison(metric, level, trials, result, standings, shown, test, spa, against)
    comparison._rivals  # noqa: B018 - an unknown rival is refused now, and not at the first table
    return comparison


def check_contest(metric: Any, trials: Any, strategies: int) -> int:
    """Refuse a metric that does not rank, and give the number of trials."""
    if not isinstance(metric, str) or metric not in SIGNS:
        raise refusal("metric", metric, f"choose one that ranks: {', '.join(SIGNS)}")
    if trials is None:
        return strategies
    return count(parameter("trials") + " (this sweep's strategies included)", trials, strategies)


def _printable(values: pd.Series) -> pd.Series:
    """An axis's values, with any text made safe for a terminal."""
    safe = [plain(each) if isinstance(each, str) else each for each in values]
    return pd.Series(safe, values.index, values.dtype)


def _index(keys: list[Any], names: list[str]) -> pd.MultiIndex:
    """Levels keep the order given, so that pandas finds a row without a warning about sorting."""
    columns = [pd.Index([key[at] for key in keys], tupleize_cols=False) for at in range(len(names))]
    codes, levels = zip(*(column.factorize() for column in columns), strict=True)
    return pd.MultiIndex(levels=list(levels), codes=list(codes), names=names)
