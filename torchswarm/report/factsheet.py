"""One strategy on one page, for a reader who has not seen the sweep."""

from collections.abc import Hashable, Iterator, Mapping
from dataclasses import dataclass
from functools import cached_property, partial
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from torchswarm.data.messages import when
from torchswarm.report import forecasts, periods, sentences, tables
from torchswarm.report.curves import Curve, drawdown_figure, equity_figure, line_figure, line_style
from torchswarm.report.files import report_path
from torchswarm.report.html import Lead, Section, headline_tiles, picture, write_page
from torchswarm.report.settings import settings_table
from torchswarm.report.tables import Table
from torchswarm.report.text import figure, tags
from torchswarm.results.comparison.compare import Comparison, compare
from torchswarm.results.comparison.rows import Entry
from torchswarm.results.sweep import SweepResult
from torchswarm.text import counted, plain

_KEY_FIGURES = (
    *("annual_return", "cumulative_return", "volatility", "sharpe", "sortino", "calmar"),
    *("max_drawdown", "value_at_risk", "expected_shortfall", "win_rate"),
)
_OWN_FIGURES = ("beta", "alpha", "tracking_error", "information_ratio", "annual_turnover")
_DRAWDOWNS = 5
_ASSETS = 5  # at each end of the ranking
_MOST_ROWS = 15
_OTHER = "other"
_PARTS = (
    "A part is the annual average of what it added to each period's return, so the parts sum to "
    "the mean return and not to the compounded one."
)
_SIMULATED = "This is a backtest. No money was run this way, and it is no promise of later returns."


def factsheet(
    result: SweepResult, strategy: Hashable, path: Any, title: str | None, comparison: Any,
    sectors: Any,
) -> Path:  # fmt: skip
    target = report_path(path)
    impossible = result.impossible
    barred = set(impossible["market"][[name == strategy for name in impossible["strategy"]]])
    markets = [name for name in result.markets if name not in barred] or list(result.markets)
    for market in markets:
        result.linkage(market, strategy)  # which refuses a name that has no results
    comparison = comparison or compare(result, markets)
    sheets = [_Sheet(comparison.top([strategy]), market, strategy, sectors) for market in markets]
    first = sheets[0]
    sections = [section for sheet in sheets for section in sheet.sections(len(sheets) > 1)]
    lead = [sentences.describe_setting(result, strategy), *first.warnings * (len(sheets) == 1)]
    tiles = headline_tiles(*first.metrics) if len(sheets) == 1 else []
    searched = [strategy] * any(sentences.was_searched(result, s.market, s.entry) for s in sheets)
    notes = [_SIMULATED, sentences.universe_note(result.synthetic)]
    if (tried := comparison.trials) > 1:
        notes.append(
            f"It is one of {tried:,} that were tried, and the best of so many is flattered."
        )
    notes += [f"It could not run on {plain(name)}." for name in result.markets if name in barred]
    settings = settings_table({strategy: result.strategies[strategy]}, searched)
    sections.append(Section("Method", [settings, *notes]))
    return write_page(target, result, title or plain(strategy), lead, sections, tiles)


@dataclass(frozen=True, eq=False)
class _Sheet:
    """A `strategy` on one `market`, under the seed with the median Sharpe ratio."""

    comparison: Comparison
    market: Hashable
    strategy: Hashable
    sectors: Any

    def sections(self, named: bool) -> Iterator[Section]:
        prefix = f"{plain(self.market)}: " * named
        facts = f"{tables.dates(self.entry.returns.index)}, net of costs"
        if len(self.entry.scores) > 1 and self.entry.scores.nunique() > 1:
            facts += f", for the median of {counted(len(self.entry.scores), 'seed')}"
        warnings = list(map(Lead, self.warnings * named))
        yield Section(prefix + "Performance", [*warnings, *self._performance()], facts + ".")
        yield Section(prefix + "Risk", list(self._risk()))
        yield Section(prefix + "Holdings", list(self._holdings()))
        yield Section(prefix + "Attribution and costs", list(self._attribution()))

    @cached_property
    def entry(self) -> Entry:
        return self.comparison.entries[self.market][0]

    @cached_property
    def benchmark(self) -> Entry:
        """The market's first, or else equal weights on the same terms."""
        entries = self.comparison.entries[self.market]
        own = (each for each in entries if each.kind == "benchmark" and each.returns.notna().any())
        assert self.entry.equal is not None
        return next(own, self.entry.equal)

    @cached_property
    def warnings(self) -> list[str]:
        found = list(forecasts.warning(self.entry, self._forecasts))
        gross = self._held("side").abs().sum(axis=1).mean()
        if self._held("side").sum(axis=1).abs().mean() < gross / 5:
            found.append(
                f"The longs and shorts nearly cancel, so cash is a fairer yardstick than "
                f"{plain(self.benchmark.label)}. The Sharpe ratio is measured over cash."
            )
        return found

    def _performance(self) -> Iterator[Any]:
        in_sample = self._result.in_sample
        index = self._result.markets[self.market].returns.index[-len(self._returns) :]
        yield picture(partial(equity_figure, "Growth", self._notes, index, self._curves, in_sample))
        yield tables.metric_table(self.metrics, _KEY_FIGURES + _OWN_FIGURES)
        if lacking := int(self.benchmark.returns.isna().sum()):
            name = plain(self.benchmark.label)
            yield f"{name} lacks {counted(lacking, 'period')}, and is scored on those that it has."
        yield self._calendar()
        if (by_year := self._rolling[0]).iloc[:, 0].notna().sum() > 1:
            yield picture(partial(line_figure, "Return over the last year", self._notes, by_year))

    def _risk(self) -> Iterator[Any]:
        index = self._returns.index
        yield picture(partial(drawdown_figure, "Drawdown", self._notes, index, self._curves))
        yield self._drawdowns()
        lines = self._rolling[1]
        if has_forecasts := self._forecasts.notna().any():
            averaged = self._forecasts.pow(2).rolling(max(round(self._clock), 2)).mean().pow(0.5)
            lines = pd.concat([lines, averaged.rename("forecast")], axis=1)
        if lines.iloc[:, 0].notna().sum() > 1:
            yield picture(partial(line_figure, "Volatility over the last year", self._notes, lines))
        if has_forecasts:
            yield (
                f"The forecast volatility was {forecasts.overall(self._forecasts):.1%}, and the "
                f"realised one {self.metrics[0]['volatility']:.1%}."
            )
        else:
            yield "There is no forecast of volatility: the stored run lacks its covariance."

    def _holdings(self) -> Iterator[Any]:
        long, short = (self._held("side")[side] for side in ("long", "short"))
        exposures = pd.DataFrame({"gross": long - short, "net": long + short})
        yield picture(partial(line_figure, "Exposure", self._notes, exposures, from_zero=True))
        last = self._held("asset").iloc[-1]
        last = last[last.abs() > tables.DUST].sort_values(key=abs, ascending=False, kind="stable")
        rows = [[plain(asset), figure(weight, ".1%")] for asset, weight in last.iloc[:10].items()]
        yield Table([f"Largest of {counted(len(last), 'holding')}", "Last\nweight"], rows)

    def _attribution(self) -> Iterator[Any]:
        by_side = self._parts("side")
        shown = by_side[by_side != 0].rename(str.capitalize)
        rows = [[name, figure(part, "+.2%")] for name, part in shown.items()]
        rows.append(["Mean return", figure(by_side.sum(), "+.2%")])
        yield Table(["", "Part of\nthe return"], rows, muted=[len(rows) - 1])
        yield _PARTS
        if (sectors := self._sectors) is not None:
            yield self._split_table("Sector", "weight", sectors)
        described = self._result.strategies[self.strategy]["covariance"]
        if isinstance(described, dict) and described.get("type") == "Factors":
            if self._forecasts.notna().any():
                yield self._factor_table()
            else:
                yield "There is no split by factor: the stored run lacks its factor model."
        ranked = self._parts("asset").iloc[: self._held("asset").shape[1]]
        ranked = ranked[ranked != 0].sort_values(ascending=False, kind="stable")
        ends = sorted({*range(len(ranked))[:_ASSETS], *range(len(ranked))[-_ASSETS:]})
        rows = [[plain(asset), figure(x, "+.2%")] for asset, x in ranked.iloc[ends].items()]
        yield Table(["Best and worst assets", "Part of\nthe return"], rows)

    def _calendar(self) -> Table:
        years = periods.years_of(self._returns.index, self._clock)
        costs = self._attributed("side").iloc[:, 3:7].sum(axis=1).to_numpy()
        rows = []
        for year in np.unique(years):
            own = self._returns[years == year]
            ours, theirs = (periods.compounded(own.iloc[:, at]) for at in range(2))
            volatility = float(own.iloc[:, 0].std() * self._clock**0.5)
            is_part = year in (years[0], years[-1]) and len(own) < 0.97 * self._clock
            cells = (figure(x, ".1%") for x in (ours, theirs, volatility))
            paid = figure(-float(costs[years == year].sum()), ".2%")
            rows.append([f"{year}{', in part' * bool(is_part)}", *cells, paid])
        return Table(["Year", *map(plain, self._returns), "Volatility", "Costs"], rows)

    def _drawdowns(self) -> Table:
        dates = self._result.markets[self.market].returns.index
        before = len(dates) - len(self._returns)
        rows = []
        for fall in periods.drawdowns(self.entry.returns.to_numpy())[:_DRAWDOWNS]:
            peak, trough = (when(dates[max(before + at, 0)]) for at in (fall.peak, fall.trough))
            regained = "not yet" if fall.recovery is None else when(dates[before + fall.recovery])
            rows.append([figure(float(fall.depth), ".1%"), *map(plain, (peak, trough, regained))])
        return Table(["Worst falls", "Peak", "Trough", "Regained"], rows)

    def _split_table(self, title: str, held_as: str, by: Any) -> Table:
        """The largest parts, by their average size."""
        held, parts = self._held(by), self._parts(by)
        style = ".1%" if held_as == "weight" else ".2f"
        order = np.argsort(-held.abs().mean().to_numpy(), kind="stable")
        columns = [(x.to_numpy(), style) for x in (held.mean(), held.iloc[-1])]
        columns.append((parts.to_numpy(), "+.2%"))
        rows = [
            [plain(held.columns[at]), *(figure(float(x[at]), form) for x, form in columns)]
            for at in order[:_MOST_ROWS]
        ]
        if len(rest := order[_MOST_ROWS:]):
            rows.append([f"{len(rest):,} more", "-", "-", figure(parts.iloc[rest].sum(), "+.2%")])
        return Table(
            [title, f"Average\n{held_as}", f"Last\n{held_as}", "Part of\nthe return"], rows
        )

    def _factor_table(self) -> Table:
        table = self._split_table("Factor", "exposure", "factor")
        shares = self._result.factor_risk(*self._names).mean()
        specific = figure(float(self._parts("factor").iloc[len(shares) - 1]), "+.2%")
        by_name = {plain(name): figure(share, ".0%") for name, share in shares.items()}
        rows = [*table.rows, [plain(shares.index[-1]), "-", "-", specific]]
        rows = [[*row, by_name.get(row[0], "-")] for row in rows]
        return Table([*table.header, "Share of\nthe risk"], rows)

    @property
    def _result(self) -> SweepResult:
        return self.comparison.result

    @property
    def _names(self) -> tuple[Hashable, Hashable, Any]:
        return self.market, self.strategy, self.entry.seed

    @property
    def _clock(self) -> float:
        return self._result.markets[self.market].periods_per_year

    @property
    def _notes(self) -> list[str]:
        return tags(self._result, self._result.markets[self.market])

    @cached_property
    def _returns(self) -> pd.DataFrame:
        """Ours and the benchmark's."""
        both = pd.concat([self.entry.returns, self.benchmark.returns], axis=1)
        return both.set_axis(
            pd.Index(["Strategy", self.benchmark.label], tupleize_cols=False), axis=1
        )

    @property
    def _curves(self) -> list[Curve]:
        styles = line_style(0), line_style(0, baseline=True)
        named = zip(self._returns.items(), styles, strict=True)
        return [Curve(name, each.to_numpy(), style) for (name, each), style in named]

    @cached_property
    def metrics(self) -> list[dict[Any, Any]]:
        """Those of this very seed, where the comparison has medians."""
        ours = self._result.phases(*self._names).iloc[-1].astype(float).to_dict()
        theirs = self.benchmark.metrics.drop(list(_OWN_FIGURES), errors="ignore").to_dict()
        return [ours | {"name": "Strategy"}, theirs | {"name": self.benchmark.label}]

    @cached_property
    def _rolling(self) -> tuple[pd.DataFrame, pd.DataFrame]:
        return periods.rolling(self._returns, self._clock)

    @cached_property
    def _forecasts(self) -> pd.Series:
        return forecasts.in_force(self._result, self.market, self.entry)

    @cached_property
    def _sectors(self) -> Any:
        """As given, or else the strategy's groups if no asset is in two."""
        if self.sectors is not None:
            return self.sectors
        limits = self._result.strategies[self.strategy]["constraints"] or {}
        groups: Mapping[str, Any] = limits.get("groups") or {}
        members = [
            (str(asset), name) for name, group in groups.items() for asset in group["assets"]
        ]
        if not members or len(by_asset := dict(members)) < len(members):
            return None
        assets = self._result.markets[self.market].returns.columns
        return {asset: by_asset.get(str(asset), _OTHER) for asset in assets}

    def _held(self, by: Any) -> pd.DataFrame:
        return self._once(self._result.holdings, by)

    def _attributed(self, by: Any) -> pd.DataFrame:
        return self._once(self._result.attribution, by)

    def _parts(self, by: Any) -> pd.Series:
        return self._attributed(by).mean() * self._clock

    def _once(self, table_of: Any, by: Any) -> pd.DataFrame:
        key = table_of.__name__, by if isinstance(by, str) else None
        if key not in self._tables:
            self._tables[key] = table_of(*self._names, by=by)
        return self._tables[key]

    @cached_property
    def _tables(self) -> dict[Hashable, pd.DataFrame]:
        return {}
