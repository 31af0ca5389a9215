"""The manifest of a stored sweep: its settings as JSON, and a study back from them."""

import hashlib
import json
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from torchswarm.errors import InputError, option
from torchswarm.results.case import Case, MarketData
from torchswarm.results.description import Described
from torchswarm.results.labels import decode_index, decode_label, encode_index, encode_label
from torchswarm.results.study import Setting, Study
from torchswarm.sweeps.storage.costs import decode_costs, encode_costs
from torchswarm.sweeps.storage.grids import stored_settings
from torchswarm.sweeps.storage.schedules import (
    decode_schedule,
    decode_windows,
    encode_schedule,
    encode_windows,
)

NAME = "manifest.json"
FORMAT = "torchswarm-sweep"
VERSION = 2
_READABLE = (1, 2)  # a manifest of version 1 is one of version 2 that has no grid
_DEFAULTS = {"cost_bps": 0, "borrow_bps": 0, "fallback": "hold", "engine": "auto"}  # of `sweep`
ADMISSION = "admission"  # a market's rules on eligibility; version 0.1.0 had only those below
EARLIER_ADMISSION: dict[str, Any] = {
    "min_history": None,
    "universe": None,
    "keep": (),
    "_buys_stopped": True,
}
_KEYS = {"format", "format_version", "settings", "seeds", "written_by"}


def new_manifest(study: Study, engine: str) -> dict[str, Any]:
    """A manifest with no seeds yet. A call resumes a run only if their "settings" are equal.

    Those of a grid leave out its strategies and windows, to which a later call may add.
    """
    settings: dict[str, Any] = {
        "schedule": encode_schedule(study.schedule),
        **encode_costs(study.costs),
        "fallback": study.fallback,
        "engine": engine,
        "market_names": encode_label(tuple(study.markets)),
        "markets": {str(case.name): _market(case) for case in study.cases},
    }
    if study.axes:
        settings["axes"] = list(study.axes)
    else:
        settings["strategy_names"] = encode_label(tuple(each.name for each in study.settings))
        settings["strategies"] = {str(each.name): each.strategy for each in study.settings}
        for case in study.cases:
            settings["markets"][str(case.name)]["windows"] = encode_windows(case.windows)
    usual = [name for name, default in _DEFAULTS.items() if settings[name] == default]
    return {
        "format": FORMAT,
        "format_version": VERSION,
        "seeds": [],
        "written_by": [],
        "settings": Described.of(settings, usual),
    }


def read_manifest(folder: Path) -> dict[str, Any]:
    try:
        manifest = json.loads((folder / NAME).read_bytes())
    except (FileNotFoundError, NotADirectoryError):
        remedy = "give a folder that a sweep wrote with " + option("out")
        raise InputError(f"{folder} has no {NAME}; " + remedy, parameter="folder") from None
    except ValueError:
        manifest = None
    ours = isinstance(manifest, dict) and manifest.get("format") == FORMAT
    if ours and manifest.get("format_version", VERSION) not in _READABLE:
        raise InputError(
            f"{folder} has format version {manifest['format_version']}, and this torchswarm reads "
            f"up to version {VERSION}; upgrade torchswarm"
        )
    if not ours or not set(manifest) >= _KEYS:
        raise InputError(
            f"{folder / NAME} is damaged or is not a sweep's; restore it, or use another folder"
        )
    return manifest


def is_earlier(manifest: dict[str, Any]) -> bool:
    """Whether version 0.1.0 began the run."""
    return any(ADMISSION not in entry for entry in manifest["settings"].get("markets", {}).values())


def seed_ranges(seeds: np.ndarray) -> list[list[int]]:
    """Runs of consecutive seeds as [first, last], in their order."""
    breaks = np.flatnonzero(np.diff(seeds) != 1)
    return np.c_[seeds[np.r_[0, breaks + 1]], seeds[np.r_[breaks, -1]]].tolist()


def stored_seeds(manifest: dict[str, Any]) -> np.ndarray:
    runs = [first + np.arange(last - first + 1) for first, last in manifest["seeds"]]
    return np.concatenate([np.zeros(0, np.int64), *runs])


def stored_study(
    manifest: dict[str, Any], folder: Path, read_market: Callable[[int], pd.DataFrame]
) -> Study:
    settings = manifest["settings"]
    entries = list(settings["markets"].values())
    schedule = decode_schedule(settings["schedule"])
    costs = decode_costs(settings, folder)
    axes = tuple(settings.get("axes", ()))
    if axes:
        listed, windows = stored_settings(manifest["grid"], axes, len(entries), folder)
    else:
        named = zip(settings["strategy_names"], settings["strategies"].values(), strict=True)
        listed = [Setting(decode_label(name), each, schedule, costs) for name, each in named]
        windows = [{schedule: decode_windows(entry["windows"], schedule)} for entry in entries]
    return Study(
        markets=[decode_label(name) for name in settings["market_names"]],
        read_markets=lambda: [
            _market_data(each, read_market(at)) for at, each in enumerate(entries)
        ],
        windows=windows,
        settings=listed,
        axes=axes,
        seeds=stored_seeds(manifest),
        schedule=schedule,
        costs=costs,
        fallback=settings["fallback"],
    )


def _market(case: Case) -> dict[str, Any]:
    market = case.market
    index = case.market.returns.index
    inputs = {name: getattr(market, name).to_numpy() for name in ("returns", "rate", "benchmarks")}
    # Equal numbers must hash alike, whatever the sign of a zero or the bits of a NaN.
    inputs = {
        name: np.where(np.isnan(x), np.nan, x + 0.0).astype("<f8") for name, x in inputs.items()
    }
    if isinstance(index, pd.DatetimeIndex):
        inputs["dates"] = index.as_unit("us").to_numpy("datetime64[us]").astype("<i8")
        zone = None if index.tz is None else str(index.tz)
        rows = {"name": encode_label(index.name), "zone": zone}
    else:
        rows = encode_index(index)
    entry = {
        "sha256": {name: hashlib.sha256(x.tobytes()).hexdigest() for name, x in inputs.items()},
        "assets": encode_index(case.assets),
        "benchmarks": encode_index(market.benchmarks.columns),
        "rows": rows,
        "periods_per_year": market.periods_per_year,
        "synthetic": market.synthetic,
    }
    return entry if market._buys_stopped else entry | {ADMISSION: _admission(market)}


def _admission(market: MarketData) -> dict[str, Any]:
    members = None
    if market.universe is not None:
        members = {"sha256": hashlib.sha256(market.universe.to_numpy().tobytes()).hexdigest()}
    return {
        "min_history": market.min_history,
        "universe": members,
        "keep": encode_label(market.keep),
    }


def _market_data(entry: dict[str, Any], table: pd.DataFrame) -> MarketData:
    rows = entry["rows"]
    if "labels" in rows:
        index = decode_index(rows)
    else:
        index = pd.DatetimeIndex(table["date"]).rename(decode_label(rows["name"]))

    def frame(kind: str, labels: dict[str, Any]) -> pd.DataFrame:
        values = table.filter(regex=f"^{kind}_").to_numpy(float)
        return pd.DataFrame(values, index, decode_index(labels))

    rules = EARLIER_ADMISSION
    if stored := entry.get(ADMISSION):
        rules = {
            "min_history": stored["min_history"],
            "universe": frame("member", entry["assets"]) == 1 if stored["universe"] else None,
            "keep": decode_label(stored["keep"]),
        }
    return MarketData(
        returns=frame("asset", entry["assets"]),
        rate=pd.Series(table["rate"].to_numpy(), index, name="rate"),
        benchmarks=frame("benchmark", entry["benchmarks"]),
        periods_per_year=entry["periods_per_year"],
        synthetic=entry["synthetic"],
        **rules,
    )
