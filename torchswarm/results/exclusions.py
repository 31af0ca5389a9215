"""The assets that were left out, in a table and in words.

`reasons` is decision dates x assets, with "" where an asset could be held.
"""

from collections.abc import Hashable, Iterable

import numpy as np
import pandas as pd

from torchswarm.data import EXCLUSIONS
from torchswarm.data.messages import when
from torchswarm.errors import option, python_only
from torchswarm.text import some

SPLIT = "split"  # names an index of decisions that have no dates
_MOST_NAMED = 20  # of those that are out only for a time


def decision_name(decisions: pd.Index, label: Hashable) -> str:
    is_split = isinstance(decisions, pd.RangeIndex) and decisions.name == SPLIT
    return f"{SPLIT} {label}" if is_split else when(label)


def as_runs(marked: np.ndarray) -> list[list[int]]:
    """Marks [W, N] as [asset, first decision, one past the last] for each unbroken run."""
    assets, edges = np.diff(marked.T, prepend=False, append=False).nonzero()
    return np.c_[assets[::2], edges.reshape(-1, 2)].tolist()


def from_runs(runs: Iterable[list[int]], decisions: int, assets: int) -> np.ndarray:
    marked = np.zeros((decisions, assets), bool)
    for asset, first, stop in runs:
        marked[first:stop, asset] = True
    return marked


def left_out(reasons: pd.DataFrame) -> pd.DataFrame:
    """A row for each asset and reason: its count of decisions, most first, and their span."""
    values = reasons.to_numpy()
    rows = []
    for column in np.flatnonzero((values != "").any(0)):
        for reason in EXCLUSIONS[1:]:
            dates = reasons.index[values[:, column] == reason]
            if len(dates):
                rows.append((reasons.columns[column], reason, len(dates), dates[0], dates[-1]))
    rows.sort(key=lambda row: -row[2])
    return pd.DataFrame(rows, columns=["asset", "reason", "decisions", "first", "last"])


def described(reasons: pd.DataFrame) -> str:
    """A clause that names them, or "". An asset that can never be held is always named."""
    never = []
    at_times = []
    for asset, own in zip(reasons.columns, reasons.to_numpy().T, strict=True):
        given = own[own != ""]
        why = " or ".join(dict.fromkeys(given))
        if len(given) == len(own):
            never.append(f"{asset} ({why})")
        elif len(given):
            at_times.append(f"{asset} ({why}, {len(given):,})")
    clauses = []
    if never:
        scope = f" of all {len(reasons):,} decisions" if len(reasons) > 1 else ""
        clauses.append(f"these assets are left out{scope}: {', '.join(never)}")
    if at_times:
        listed = some(at_times, _MOST_NAMED)
        clauses.append(f"these assets are left out of some of {len(reasons):,} decisions: {listed}")
    return "; ".join(clauses)


def remedies(reasons: Iterable[str], table: str | None = None, *, of_splits: bool = False) -> str:
    """What would admit such assets, and the `table` that lists them. It follows `described`."""
    found = set(reasons)
    text = ""
    if "missing returns" in found and of_splits:
        text += "; a split needs every return that it learns from, whatever "
        text += option("min_history") + " says, which favours survivors"
    elif "missing returns" in found:
        text += "; a lower " + option("min_history") + " admits a new listing sooner"
    if found & {"constant returns", "stale price"}:
        text += "; " + option("keep") + " admits cash or a bill fund"
    if "no forecast" in found:
        text += "; a value in " + option("mean") + " admits an asset from its date on"
    return text + python_only(f"; see {table}") if table else text
