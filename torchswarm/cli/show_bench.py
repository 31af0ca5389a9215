"""What `torchswarm bench` prints."""

from typing import Any

import pandas as pd

from torchswarm.bench.jobs import ASSETS, BOOK
from torchswarm.cli.messages import say
from torchswarm.cli.output import print_csv, print_json, print_table, print_text
from torchswarm.report import tables
from torchswarm.report.text import figure

_ENGINE_COLUMNS = {
    "assets": ("assets", ".0f"),
    "cold_seconds": ("cold\nstart, s", ".1f"),
    "swarms_per_second": ("swarms\na second", ",.0f"),
    "shortfall": ("short of\noptimum", ".1e"),
    "disagreement": ("differs\nfrom torch", ".1e"),
}


def show_bench(
    engines: pd.DataFrame, jobs: pd.DataFrame | None, versions: dict[str, str], style: str
) -> None:
    if jobs is None:
        return print_csv(engines)
    if style == "json":
        return print_json(
            {"synthetic": True, "versions": versions, "results": engines, "jobs": jobs}
        )
    print_text("; ".join(f"{name} {version}" for name, version in versions.items()))
    print_text()
    _show_engines(engines)
    _show_jobs(jobs)


def _show_engines(engines: pd.DataFrame) -> None:
    print_text("Bare swarms of 64 particles x 200 steps on synthetic problems", "bold")
    for limits, group in engines.groupby("limits", sort=False):
        cells = [
            [
                _ran_on(row),
                *(figure(float(row[key]), form) for key, (_, form) in _ENGINE_COLUMNS.items()),
                _verdict(row),
            ]
            for row in group.to_dict("records")
        ]
        print_text()
        header = [str(limits), *(title for title, _ in _ENGINE_COLUMNS.values()), "check"]
        print_table(tables.Table(header, cells))
    for row in engines[engines["note"].astype(bool)].to_dict("records"):
        say(f"{_ran_on(row)}, {row['assets']} assets: {row['note']}")


def _show_jobs(jobs: pd.DataFrame) -> None:
    rows = jobs.to_dict("records")
    cells = [
        [
            f"{row['job']}: {_ran_on(row)}",
            f"{figure(float(row['per_second']), ',.0f')} {row['unit']}",
            figure(float(row["error"]), ".1e"),
            _verdict(row),
        ]
        for row in rows
    ]
    print_text()
    print_text(f"Other jobs, on {ASSETS} synthetic assets, or {BOOK} under factors", "bold")
    print_text()
    print_table(tables.Table(["job", "a second", "error", "check"], cells))
    for row in rows:
        if row["note"]:
            say(f"{row['job']} on {row['device']}: {row['note']}")


def _ran_on(row: dict[Any, Any]) -> str:
    return f"{row['engine']} on {row['device']}"


def _verdict(row: dict[Any, Any]) -> str:
    return "pass" if row["passed"] else "FAIL"
