"""python -m experiments.evidence.question [STUDY ...] [--clusters] [--out FOLDER] [--plot FILE]

Do clustering, stretching or exact solving beat equal weights, minimum variance and HRP after costs?
`plan.py` fixes the methods and the tests. `--clusters` runs those of `plan_clusters.py` instead.
"""

import argparse
from dataclasses import dataclass
from pathlib import Path
from types import ModuleType

import pandas as pd
from arch.data import frenchdata

import torchswarm as ts
from experiments.common import shared
from experiments.evidence import plan, plan_clusters
from experiments.evidence.figure import draw
from experiments.evidence.leads import differences, leads
from experiments.paper import inputs
from experiments.paper.printed import CASES

Markets = dict[str, ts.Market]


@dataclass(frozen=True)
class Findings:
    """One study's tables. Sharpe ratios are those of money split equally among the offsets."""

    span: str
    methods: pd.DataFrame
    against_baselines: pd.DataFrame
    ingredients: pd.DataFrame
    verdict: pd.DataFrame


def industries() -> Markets:
    """The rate is Kenneth French's one-month bill, as the `arch` package has it to 2018."""
    file = shared() / "data" / "long_history" / "49_industries_vw_monthly.csv"
    bill = 12 * frenchdata.load()["RF"] / 100
    return {"49 industries": ts.Market(ts.read_returns(file, unit="percent"), bill)}


def six_markets() -> Markets:
    panels = (inputs.load(shared() / "data", case, monthly=False) for case in CASES)
    return {panel.case.title: panel.market for panel in panels}


STUDIES = {
    "monthly": ("49 industries, decided monthly", industries, *plan.MONTHLY),
    "yearly": ("49 industries, decided yearly", industries, *plan.YEARLY),
    "six": ("Six markets, decided monthly", six_markets, *plan.EVERY_DAY),
}


def study(
    markets: Markets,
    schedule: ts.WalkForward,
    offsets: range,
    out: Path | None = None,
    asked: ModuleType = plan,
) -> Findings:
    def backtest(name: str, strategies: dict[str, ts.Strategy], seeds: int) -> ts.Comparison:
        settings = ts.grid(strategies, offset=offsets)
        terms = {"schedule": schedule, "cost_bps": plan.COST_BPS, "out": out and out / name}
        return ts.sweep(markets, settings, seeds=seeds, **terms).compare()

    # The baselines run apart, so that the verdict is on the paper's methods alone.
    methods = backtest("methods", asked.METHODS, asked.SEEDS)
    baselines = backtest("baselines", plan.BASELINES, 1)
    by_market = {name: _excess([methods, baselines], name, markets[name]) for name in markets}
    dates = pd.concat(by_market.values()).index
    excess = pooled(by_market)
    sharpe = excess.mean() / excess.std() * ts.Market(excess).periods_per_year ** 0.5
    luck = pd.concat([luck_of(methods.result), luck_of(baselines.result)])
    tested = differences(excess, plan.DRAWS)
    return Findings(
        span=f"{dates.min():%Y-%m} to {dates.max():%Y-%m}",
        methods=sharpe.to_frame("sharpe").join(luck),
        against_baselines=leads(tested, asked.AGAINST_BASELINES),
        ingredients=leads(tested, asked.INGREDIENTS),
        verdict=methods.verdict,
    )


def _excess(comparisons: list[ts.Comparison], name: str, market: ts.Market) -> pd.DataFrame:
    returns = pd.concat([each.averaged_returns(name) for each in comparisons], axis=1)
    returns.columns = returns.columns.str.removeprefix("base=")
    return returns.sub(market.rate.loc[returns.index], axis=0)


def pooled(excess: dict[str, pd.DataFrame]) -> pd.DataFrame:
    """The mean over the markets that have data. It is by week, as they close at different hours."""
    if len(excess) == 1:
        return next(iter(excess.values()))
    weekly = [(1 + each).resample("W-FRI").prod() - 1 for each in excess.values()]
    return pd.concat(weekly).groupby(level=0).mean()


def luck_of(result: ts.SweepResult) -> pd.DataFrame:
    """By method: the standard deviation of a market's Sharpe ratio over offsets and over seeds."""
    by_setting = result.summary.groupby(["base", "market", "offset"])
    over_offsets = by_setting["sharpe"].median().groupby(["base", "market"]).std()
    columns = {
        "timing_luck": over_offsets,
        "seed_luck": by_setting["sharpe"].std().fillna(0),
        "annual_turnover": by_setting["annual_turnover"].median(),
        "fallbacks": by_setting["fallbacks"].mean(),
    }
    return pd.DataFrame({name: each.groupby("base").mean() for name, each in columns.items()})


def show(title: str, found: Findings) -> None:
    def in_cells(table: pd.DataFrame) -> pd.Series:
        """A star marks a difference that survives Holm's correction."""
        return table.apply(
            lambda row: (
                f"{row.difference:+.3f} ±{row.high - row.difference:.3f}"
                + ("*" if row.holm < plan.SIGNIFICANCE else " ")
            ),
            axis=1,
        )

    methods = found.methods.join(in_cells(found.against_baselines).unstack().add_prefix("less "))
    least = min(table["holm"].min() for table in (found.against_baselines, found.ingredients))
    print(f"\n{title}, {found.span}. The least p-value after Holm's correction is {least:.3f}.")
    for table in (methods, in_cells(found.ingredients), found.verdict):
        print(table.to_string(float_format="{:.3f}".format, na_rep="-"), end="\n\n", flush=True)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("studies", nargs="*", help=f"any of {', '.join(STUDIES)}; default: all")
    parser.add_argument("--clusters", action="store_true", help="run the second plan")
    parser.add_argument("--out", type=Path, help="store the sweeps here, and resume them")
    parser.add_argument("--plot", help="draw the findings to this file")
    options = parser.parse_args()
    if options.clusters and options.plot:
        parser.error("--plot draws the first plan alone")
    if unknown := set(options.studies) - set(STUDIES):
        parser.error(f"there is no study {min(unknown)!r}; choose from {', '.join(STUDIES)}")
    findings = {}
    asked = plan_clusters if options.clusters else plan
    for key in options.studies or STUDIES:
        title, markets, schedule, offsets = STUDIES[key]
        found = study(markets(), schedule, offsets, options.out and options.out / key, asked)
        show(title, found)
        findings[f"{title}\n{found.span}"] = found.methods.join(
            found.against_baselines.xs("equal", level=1)
        )
    if options.plot:
        draw(findings).savefig(options.plot, dpi=100)


if __name__ == "__main__":
    main()
