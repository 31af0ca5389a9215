"""What each axis of a grid changes, with the other axes held equal."""

from collections.abc import Hashable
from typing import Any

import numpy as np
import pandas as pd

from torchswarm.results.comparison.seeds import contest, quantiles
from torchswarm.results.comparison.standings import Standings
from torchswarm.results.study import point_name

EFFECTS = ["settings", "ruined", "worst", "median", "best", "mean", "effect", "wins"]
TIMING = ["offsets", "low", "high", "mean", "std", "averaged"]


def crossed(standings: Standings, axis: str) -> tuple[list[str], list[Any], np.ndarray]:
    """The names of C combinations of the other axes, and the V values of this one.

    With them comes the setting [C, V] at each pair, or -1.
    """
    others: dict[str, int] = {}
    columns: dict[str, int] = {}
    values: list[Any] = []
    places = []
    for setting in standings.settings:
        rest = dict(setting.point)
        own = {axis: rest.pop(axis)}
        column = columns.setdefault(point_name(own), len(columns))
        if column == len(values):
            values.append(own[axis])
        places.append((others.setdefault(point_name(rest), len(others)), column))
    rows = np.full((len(others), len(values)), -1)
    rows[tuple(np.array(places, int).reshape(-1, 2).T)] = np.arange(len(places))
    return list(others), values, rows


def effects(standings: Standings, axis: str) -> tuple[list[Hashable], pd.DataFrame]:
    """The axis's values, and a row of `EFFECTS` for each."""
    _, values, rows = crossed(standings, axis)
    if not values:
        return [], pd.DataFrame(columns=EFFECTS)
    sign = standings.sign
    ruined = standings.is_ruined[rows] & (rows >= 0)
    merits = pd.DataFrame(np.where((rows < 0) | ruined, np.nan, standings.merits[rows]))
    worst, median, best = sign * quantiles(merits.T, [0, 0.5, 1]).T
    # Only combinations that have every value compare like with like.
    paired = merits.loc[:, merits.notna().any()].replace([np.inf, -np.inf], np.nan).dropna()
    columns = {
        "settings": (rows >= 0).sum(0),
        "ruined": ruined.sum(0),
        "worst": worst,
        "median": median,
        "best": best,
        "mean": sign * merits.mean(),
        "effect": sign * paired.sub(paired.mean(axis=1), axis=0).mean(),
        "wins": contest(merits.to_numpy()[(rows >= 0).all(1)])[0],
    }
    return values, pd.DataFrame(columns)


def averaged_offsets(standings: Standings) -> pd.DataFrame:
    """Dates x combinations of the other axes: the returns of equal capital put into each offset."""
    names, _, rows = crossed(standings, "offset")
    wealth = np.zeros((len(names), len(standings.rate) + 1))
    for of_offset in rows.T:
        ran = of_offset >= 0
        wealth[ran, 0] += 1
        wealth[ran, 1:] += (1 + standings.returns[of_offset[ran]]).cumprod(1)
    before = wealth[:, :-1]
    growth = np.divide(wealth[:, 1:], before, out=np.ones_like(before), where=before > 0)
    columns = pd.Index([name or "strategy" for name in names], name="strategy")
    return pd.DataFrame(growth.T - 1, standings.rate.index, columns)


def timing_luck(standings: Standings) -> pd.DataFrame:
    """A row of `TIMING` for each combination of the other axes. All are Sharpe ratios."""
    rows = crossed(standings, "offset")[2]
    averaged = averaged_offsets(standings)
    sharpe = np.where(standings.is_ruined, np.nan, standings.medians["sharpe"])
    ratios = pd.DataFrame(np.where(rows < 0, np.nan, sharpe[rows]), averaged.columns)
    spread = ratios.count(axis=1), ratios.min(axis=1), ratios.max(axis=1)
    moments = ratios.mean(axis=1), ratios.std(axis=1), standings.sharpe(averaged.to_numpy().T)
    return pd.DataFrame(dict(zip(TIMING, spread + moments, strict=True)))
