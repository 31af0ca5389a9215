"""A stored grid on further axes. Its settings get a value on each, and so new names.

No part is written again. A setting remembers its `FORMER_NAMES`, under which its parts hold it.
"""

import json
from collections.abc import Hashable, Iterator
from typing import Any

from torchswarm.results.labels import decode_label, encode_label
from torchswarm.results.study import BACKTEST_AXES, Study, point_name

FORMER_NAMES = "former_names"
AS_THE_BASE = "base"  # the label of a value that has no plainer one


def on_axes_of(study: Study, manifest: dict[str, Any]) -> dict[str, Any]:
    """The manifest on the study's axes, if those include all its own. Otherwise as it is."""
    stored = tuple(manifest.get("settings", {}).get("axes", ()))
    if not stored or stored == study.axes or not set(stored) <= set(study.axes):
        return manifest
    grid = manifest["grid"]
    texts = list(map(_text, grid["strategies"]))
    distinct = {id(each.strategy): each for each in reversed(study.settings) if each.strategy}
    alike = {_text(each.strategy): each.point for each in distinct.values()}

    def label(axis: str, entry: dict[str, Any]) -> Hashable:
        if axis in BACKTEST_AXES:
            schedule = grid["schedules"][entry["schedule"]]["schedule"]
            return _plain_value(axis, {"costs": entry, "schedule": schedule}, 0)
        if (at := entry["strategy"]) is None:
            return AS_THE_BASE
        if texts[at] in alike:
            return alike[texts[at]][axis]
        return _plain_value(axis, grid["strategies"][at], AS_THE_BASE)

    settings = []
    for entry in grid["settings"]:
        point = dict(zip(stored, map(decode_label, entry["point"]), strict=True))
        wider = tuple(point[axis] if axis in point else label(axis, entry) for axis in study.axes)
        names = [*entry.get(FORMER_NAMES, ()), point_name(point)]
        settings.append(entry | {"point": encode_label(wider), FORMER_NAMES: names})
    return manifest | {
        "settings": manifest["settings"] | {"axes": list(study.axes)},
        "grid": grid | {"settings": settings},
    }


def present_names(manifest: dict[str, Any], study: Study) -> dict[str, str]:
    """By each former name of the manifest's own `study`, the one that stands for it now."""
    entries = manifest.get("grid", {}).get("settings", ())
    return {
        former: str(setting.name)
        for entry, setting in zip(entries, study.settings, strict=False)
        for former in entry.get(FORMER_NAMES, ())
        if former != setting.name
    }


def parts_named(name: str, description: Any) -> Iterator[Any]:
    if isinstance(description, dict):
        if name in description:
            yield description[name]
        for part in description.values():
            yield from parts_named(name, part)


def _plain_value(axis: str, description: Any, unstated: Hashable) -> Hashable:
    first, *others = list(parts_named(axis, description)) or [unstated]
    is_plain = isinstance(first, str | int | float | None) and all(x == first for x in others)
    return first if is_plain else AS_THE_BASE


def _text(description: Any) -> str:
    return json.dumps(description, sort_keys=True)
