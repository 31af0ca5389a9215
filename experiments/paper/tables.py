"""The counterparts of Tables 1-9 and A7-A12, each as CSV and Markdown with its notes."""

import re
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import pandas as pd

from experiments.paper.inputs import Panel
from experiments.paper.printed import COST_BPS, METHODS, SEED
from experiments.paper.studies import EQUAL, MARKET, Study
from torchswarm.report.text import figure
from torchswarm.text import plain

Found = list[tuple[Panel, Study]]

_IN_SAMPLE = "In-sample: the weights were fitted on the very months that are scored."
_UNITS = (
    "Metrics are of monthly returns. Mean return, volatility, alpha and the ratios but Omega are "
    "annualised; VaR and expected shortfall are per month, at 95%."
)
_FITTED_ROWS = ("buy-and-hold", "holding", "training")
_PHASE = ["monthly_mean", "monthly_volatility", "sharpe", "cumulative_return", "max_drawdown"]
_FORECAST = ["mae", "rmse", "mape", "theil_u", "theil_u_of_zero", "information_ratio", "sortino"]


@dataclass(frozen=True)
class Table:
    name: str
    title: str
    body: pd.DataFrame
    notes: list[str]

    def write(self, folder: Path) -> None:
        """The CSV keeps every digit, and holds the title and notes in its last column."""
        notes = pd.Series({0: " ".join([f"{self.title}.", *self.notes])})
        cells = self.body.reset_index(drop=True).assign(notes=notes).map(_inert)
        cells.to_csv(folder / f"{self.name}.csv", index=False)
        rows = [self.body.columns, *self.body.itertuples(index=False)]
        lines = [f"| {' | '.join(map(_cell, row))} |" for row in rows]
        lines.insert(1, "|" + "---|" * self.body.shape[1])
        text = [f"# {self.title}", "", *lines, "", *(f"- {_cell(note)}" for note in self.notes), ""]
        (folder / f"{self.name}.md").write_text("\n".join(text), encoding="utf-8")


def _inert(value: Any) -> Any:
    """A spreadsheet would run a ticker such as =1+1."""
    return f"'{value}" if isinstance(value, str) and re.match(r"\s*[=+\-@]", value) else value


def _cell(value: Any) -> str:
    if isinstance(value, float):
        return figure(value, ".4f")
    return "-" if pd.isna(value) else re.sub(r"([|<*\[\\])", r"\\\1", plain(value))


def market_notes(panels: list[Panel]) -> list[str]:
    return [f"{panel.case.title}: {' '.join(panel.notes)}" for panel in panels]


def _method_note(study: Study) -> str:
    clock = study.result.markets[MARKET].periods_per_year
    return f"The printed algorithms with seed {SEED}, fitted on {clock:g} returns a year."


def analytics(panel: Panel, study: Study) -> Table:
    case = panel.case
    body = study.metrics.drop(columns=["monthly_mean", "monthly_volatility"])
    best = body.loc[list(METHODS), case.criterion].idxmax()
    notes = [_IN_SAMPLE, _method_note(study), "Bought once and held, without costs.", _UNITS]
    notes.append(f"By {case.criterion} the paper picks {case.winner}; here {best} is first.")
    title = f"Table {case.number}. Portfolio analytics for {case.title} (in-sample)"
    body = body.astype(object).T.rename_axis("metric").reset_index()
    return Table(f"table_{case.number}", title, body, notes + panel.notes)


def weights(panel: Panel, study: Study) -> Table:
    case, result = panel.case, study.result
    every = pd.DataFrame({name: result.weights(MARKET, name, SEED).iloc[0] for name in METHODS})
    own = every.pop(case.winner)
    body = pd.DataFrame({"weight": own, "percentage": 100 * own})
    notes = [_IN_SAMPLE, _method_note(study), "The other methods' weights follow the rank."]
    if (clusters := result.clusters(MARKET, case.winner)) is not None:
        body.insert(0, "cluster", clusters.iloc[0])
        notes.append("Cluster -1 is noise, and -2 marks a stock that could not be held.")
    body = body.sort_values("weight", ascending=False, kind="stable")
    body = body.assign(rank=range(1, len(body) + 1)).join(every).rename_axis("stock").reset_index()
    number = f"A{case.number + 6}"
    title = f"Table {number}. Weights of {case.winner} for {case.title} (in-sample)"
    return Table(f"table_{number}", title, body, notes + panel.notes)


def rebalancing(found: Found) -> list[Table]:
    how = (
        "Buy-and-hold is fitted on all its months, and holding on its own 24. Rebalancing refits "
        f"each month on all earlier rows. Buys and sells cost {COST_BPS} basis points, and each "
        "row starts from cash. Turnover is buys plus sells per rebalance."
    )
    return [_by_phase(7, "Rebalancing results", found, [*_PHASE, "turnover"], how)]


def forecast(found: Found) -> list[Table]:
    how = (
        "The weights are bought once in each period, without costs. The paper trains on 60 months; "
        "a panel of under 72 trains on fewer, to leave 12 for the test."
    )
    errors = (
        " The forecast is the mean month of training. MAPE is a fraction. Theil's U is against "
        "repeating last month: on independent returns the true mean scores about 0.71, and "
        "theil_u_of_zero is the score of forecasting 0."
    )
    columns = [*_FORECAST, "max_drawdown", "calmar", "win_rate"]
    return [
        _by_phase(8, "Out-of-sample forecasting results", found, _PHASE, how),
        _by_phase(9, "Out-of-sample forecasting metrics", found, columns, how + errors, "test"),
    ]


def _by_phase(
    number: int, title: str, found: Found, columns: list[str], how: str, first: str | None = None
) -> Table:
    rows = []
    for panel, study in found:
        for phase, metrics in study.metrics.loc[first:, columns].iterrows():
            months = study.returns[phase].dropna().index
            sample = "in-sample" if phase in _FITTED_ROWS else "out-of-sample"
            labels = {"market": panel.case.title, "row": phase, "sample": sample}
            span = {"from": str(months[0]), "to": str(months[-1]), "months": len(months)}
            rows.append(labels | span | metrics.to_dict())
    scope = f"Every row but {EQUAL} is the plain swarm. The paper shows BEL 20 and Copenhagen only."
    notes = [_method_note(found[0][1]), scope, how, _UNITS]
    notes += market_notes([panel for panel, _ in found])
    return Table(f"table_{number}", f"Table {number}. {title}", pd.DataFrame(rows), notes)
