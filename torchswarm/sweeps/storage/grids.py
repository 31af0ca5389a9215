"""The "grid" of a manifest: the settings of all calls so far, in the order that they came."""

from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any

import torchswarm
from torchswarm.backtest import Schedule, Windows
from torchswarm.results.description import describe, differences
from torchswarm.results.labels import decode_label, encode_label
from torchswarm.results.study import Setting, Study, point_name
from torchswarm.sweeps.storage.costs import decode_costs, encode_costs
from torchswarm.sweeps.storage.schedules import (
    decode_schedule,
    decode_windows,
    encode_schedule,
    encode_windows,
)

ADDED_BY = "package_version"  # of a setting; up to 0.2.0 it went unrecorded
EMPTY: dict[str, Any] = {"bases": {}, "schedules": [], "strategies": [], "settings": []}


def conflicts(grid: dict[str, Any], study: Study, bases: Mapping[str, Any]) -> Iterator[str]:
    """Where a call means something else by a name that the stored grid has."""
    if ("" in grid["bases"]) != ("" in bases):
        yield "base has changed"
    for name in [name for name in bases if name in grid["bases"]]:
        yield from differences(grid["bases"][name], describe(bases[name]), f"base {name}".strip())
    stored = {_name(entry, study.axes): entry["strategy"] for entry in grid["settings"]}
    compared = set()
    for setting in study.settings:
        at = stored.get(str(setting.name))
        if at is not None and (at, id(setting.strategy)) not in compared:
            compared.add((at, id(setting.strategy)))
            yield from differences(grid["strategies"][at], setting.strategy, f"[{setting.name}]")


def widened(grid: dict[str, Any], study: Study, bases: Mapping[str, Any]) -> dict[str, Any]:
    """`grid` with those settings of `study` that it lacks."""
    known = {_name(entry, study.axes) for entry in grid["settings"]}
    new = [setting for setting in study.settings if setting.name not in known]
    if not new:
        return grid
    schedules, strategies, settings = (
        list(grid[key]) for key in ("schedules", "strategies", "settings")
    )
    schedule_at = {decode_schedule(entry["schedule"]): at for at, entry in enumerate(schedules)}
    strategy_at: dict[int, int | None] = {id(None): None}
    for setting in new:
        if setting.schedule not in schedule_at:
            schedule_at[setting.schedule] = len(schedules)
            laid_out = (own.get(setting.schedule) for own in study.windows)
            windows = [None if each is None else encode_windows(each) for each in laid_out]
            schedules.append({"schedule": encode_schedule(setting.schedule), "windows": windows})
        if id(setting.strategy) not in strategy_at:
            strategy_at[id(setting.strategy)] = len(strategies)
            strategies.append(setting.strategy)
        entry = {
            "point": encode_label(tuple(setting.point.values())),
            "strategy": strategy_at[id(setting.strategy)],
            "schedule": schedule_at[setting.schedule],
            **encode_costs(setting.costs),
            "impossible": [list(item) for item in setting.impossible.items()],
            ADDED_BY: torchswarm.__version__,
        }
        settings.append(entry)
    described = {name: describe(base) for name, base in bases.items()} | grid["bases"]
    return {
        "bases": described,
        "schedules": schedules,
        "strategies": strategies,
        "settings": settings,
    }


def points(grid: dict[str, Any], axes: tuple[str, ...]) -> list[tuple[dict[str, Any], Any]]:
    """Each setting's point, with the description of its strategy if it has one."""
    return [(_point(entry, axes), _strategy(entry, grid)) for entry in grid["settings"]]


def earlier_strategies(grid: dict[str, Any], axes: tuple[str, ...]) -> dict[str, Any]:
    """By name, the descriptions of the strategies that versions up to 0.2.0 stored."""
    earlier = (entry for entry in grid["settings"] if ADDED_BY not in entry)
    return {_name(entry, axes): _strategy(entry, grid) for entry in earlier}


def stored_settings(
    grid: dict[str, Any], axes: tuple[str, ...], markets: int, folder: Path
) -> tuple[list[Setting], list[dict[Schedule, Windows]]]:
    """The settings, and each market's windows by schedule."""
    schedules = [decode_schedule(entry["schedule"]) for entry in grid["schedules"]]
    windows: list[dict[Schedule, Windows]] = [{} for _ in range(markets)]
    for schedule, entry in zip(schedules, grid["schedules"], strict=True):
        for own, encoded in zip(windows, entry["windows"], strict=True):
            if encoded is not None:
                own[schedule] = decode_windows(encoded, schedule)
    settings = [
        Setting(
            name=_name(entry, axes),
            strategy=_strategy(entry, grid),
            schedule=schedules[entry["schedule"]],
            costs=decode_costs(entry, folder),
            point=_point(entry, axes),
            impossible=dict(entry["impossible"]),
        )
        for entry in grid["settings"]
    ]
    return settings, windows


def _strategy(entry: dict[str, Any], grid: dict[str, Any]) -> Any:
    return None if entry["strategy"] is None else grid["strategies"][entry["strategy"]]


def _point(entry: dict[str, Any], axes: tuple[str, ...]) -> dict[str, Any]:
    return dict(zip(axes, map(decode_label, entry["point"]), strict=True))


def _name(entry: dict[str, Any], axes: tuple[str, ...]) -> str:
    return point_name(_point(entry, axes))
