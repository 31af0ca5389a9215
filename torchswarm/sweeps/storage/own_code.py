"""A user's functions and objects in a stored run: their labels, and what can't be checked."""

from collections import defaultdict
from collections.abc import Hashable
from dataclasses import replace
from pathlib import Path
from typing import Any

from torchswarm.errors import Message, parameter
from torchswarm.results.description import differences, doubts, has_digest, short_digest
from torchswarm.results.study import Study, point_name
from torchswarm.sweeps.storage import grids
from torchswarm.sweeps.storage import manifest as manifests
from torchswarm.sweeps.storage.axes import on_axes_of, parts_named

_Stored = list[tuple[dict[str, Any], Any]]  # each setting's point, and its strategy


def with_stored_labels(folder: Path, study: Study) -> Study:
    """Each function on an axis keeps the label that the folder knows it by, and takes no other's.

    By itself, a grid can only tell apart the functions of one call.
    """
    manifest = on_axes_of(study, _manifest(folder))
    if not study.axes or manifest.get("settings", {}).get("axes") != list(study.axes):
        return study
    stored = grids.points(manifest["grid"], study.axes)
    given = [(each.point, each.strategy) for each in study.settings]
    labels = {axis: _labels(_values(stored, axis), _values(given, axis)) for axis in study.axes}
    if not any(labels.values()):
        return study
    settings = []
    for setting in study.settings:
        point = {axis: labels[axis].get(label, label) for axis, label in setting.point.items()}
        settings.append(replace(setting, name=point_name(point), point=point))
    return replace(study, settings=settings)


def unchecked(folder: Path, study: Study) -> list[str]:
    """A warning for each choice that might have changed unnoticed since its results were stored."""
    manifest = on_axes_of(study, _manifest(folder))
    stored = manifest.get("settings", {}).get("strategies", {})
    if study.axes and manifest.get("settings", {}).get("axes") == list(study.axes):
        stored = {point_name(at): each for at, each in grids.points(manifest["grid"], study.axes)}
    pairs = {
        id(setting.strategy): (stored[str(setting.name)], setting.strategy)
        for setting in study.settings
        if str(setting.name) in stored
    }
    reasons = defaultdict(set)
    for pair in pairs.values():
        for name, reason in doubts(*pair):
            reasons[name].add(reason)
    return [
        Message(f"the results in {folder} are reused, but ")
        + parameter(name)
        + f" can't be checked in full, as it {' and '.join(sorted(own))}; if it or what it reads "
        "has changed, choose another folder"
        for name, own in reasons.items()
    ]


def _manifest(folder: Path) -> dict[str, Any]:
    return manifests.read_manifest(folder) if (folder / manifests.NAME).exists() else {}


def _values(settings: _Stored, axis: str) -> dict[Hashable, Any]:
    """By label on an axis, the description of the value, or None if no strategy took it."""
    values: dict[Hashable, Any] = {}
    for point, strategy in settings:
        if isinstance(label := point[axis], str) and values.get(label) is None:
            values[label] = next(parts_named(axis, strategy), None)
    return values


def _labels(stored: dict[Hashable, Any], given: dict[Hashable, Any]) -> dict[Hashable, Hashable]:
    """For those `given` labels that must change, what they become."""
    matches = {
        label: [old for old, was in stored.items() if not any(differences(was, value))]
        for label, value in given.items()
        if has_digest(value)
    }
    changed: dict[Hashable, Hashable] = {}
    for label, found in matches.items():
        # An earlier version's digest may fit several of them, and then vouches for none.
        rivals = sum(own == found for own in matches.values())
        if label in found:
            continue
        if len(found) == rivals == 1:
            changed[label] = found[0]
        elif stored.get(label) is not None:
            mark = short_digest(given[label])
            changed[label] = label if mark in str(label) else f"{label} {mark}"
    # No two values of a call may end under one label.
    final = [changed.get(label, label) for label in given]
    return {old: new for old, new in changed.items() if final.count(new) == 1}
