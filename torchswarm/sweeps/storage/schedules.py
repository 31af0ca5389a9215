"""Schedules and their windows as JSON, and back."""

from dataclasses import asdict
from typing import Any

import numpy as np

from torchswarm.backtest import Holdout, PurgedCV, Schedule, Splits, WalkForward, Windows
from torchswarm.results.description import Described, at_default

_KINDS: dict[str, Any] = {kind.__name__: kind for kind in (WalkForward, Holdout, PurgedCV)}
_ROWS = ("starts", "stops", "edges")


def encode_schedule(schedule: Schedule) -> dict[str, Any] | None:
    if schedule is None:
        return None
    fields: dict[str, Any]
    fields = {"split": str(schedule.split)} if isinstance(schedule, Holdout) else asdict(schedule)
    if isinstance(fields.get("every"), tuple):
        fields["every"] = list(fields["every"])  # as JSON gives it back
    return Described.of({"type": type(schedule).__name__} | fields, at_default(schedule))


def decode_schedule(encoded: dict[str, Any] | None) -> Schedule:
    fields = dict(encoded or {})
    return _KINDS[fields.pop("type")](**fields) if fields else None


def encode_windows(windows: Windows) -> dict[str, list[int]]:
    return {name: getattr(windows, name).tolist() for name in _ROWS}


def decode_windows(encoded: dict[str, list[int]], schedule: Schedule) -> Windows:
    starts, stops, edges = (np.array(encoded[name]) for name in _ROWS)
    if isinstance(schedule, PurgedCV):
        return Splits.of(schedule, int(edges[-1]))
    return Windows(starts, stops, edges)
