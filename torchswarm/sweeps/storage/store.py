"""A sweep's folder: one writer, finished parts kept, everything else redone."""

import errno
import json
import os
import re
from collections import defaultdict
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from functools import partial
from itertools import islice
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from filelock import FileLock, Timeout

import torchswarm
from torchswarm.errors import InputError, concerning, keyword, parameter, python_only, warn
from torchswarm.results.description import differences
from torchswarm.results.parts import Parts, Summary
from torchswarm.results.scoring import rescored
from torchswarm.results.study import Study
from torchswarm.runtime.files import PARTIAL, write_whole
from torchswarm.sweeps.storage import costs, grids
from torchswarm.sweeps.storage import manifest as manifests
from torchswarm.sweeps.storage.axes import on_axes_of, present_names
from torchswarm.sweeps.storage.earlier_runs import rebuilt_linkage
from torchswarm.sweeps.storage.files import (
    as_parquet,
    changing,
    files_in,
    is_intact,
    read_table,
    reading,
    remove,
    unwritable,
    write_parquet,
)
from torchswarm.sweeps.storage.tables import (
    TABLES,
    PackedPart,
    StoredPart,
    market_table,
    settings_table,
)
from torchswarm.text import plain, some

_LOCK = ".lock"
_PART = re.compile(r"m(\d+)-s(\d+)(?:x(\d+))?-seed\d+x(\d+)(?=\.[0-9a-f]{16}\.parquet$)")
_SETTINGS = "settings.parquet"


class _Name(NamedTuple):
    """What a part's files are called. `first` is the position of the first of its `settings`."""

    market: int
    first: int
    settings: int
    seeds: int
    stem: str


def read_run(folder: Path) -> tuple[Study, Parts, int]:
    """The study, its parts and how many backtests they hold, from the manifest and names alone."""
    with reading(folder):
        manifest = manifests.read_manifest(folder)
        study = _study_of(manifest, folder)
    return study, *_stored_parts(folder, study, present_names(manifest, study))


class Store:
    """The writer of a locked folder. It changes nothing until the settings are known to match."""

    def __init__(self, folder: Path, study: Study, engine: str, bases: Mapping[str, Any]) -> None:
        self._folder = folder
        self._study = study
        self._manifest = manifests.new_manifest(study, engine)
        self._saved: dict[str, Any] | None = None
        if (folder / manifests.NAME).exists():
            self._saved = manifests.read_manifest(folder)
            stored = on_axes_of(study, self._saved)
            self._require_same(stored, bases)
            self._manifest = stored
            self._discard_unfinished()
            self._save_markets()
        known = manifests.stored_seeds(self._manifest)
        seeds = np.r_[known, study.seeds[~np.isin(study.seeds, known)]]
        self._manifest = self._manifest | {"seeds": manifests.seed_ranges(seeds)}
        if study.axes:
            grid = grids.widened(self._manifest.get("grid", grids.EMPTY), study, bases)
            self._manifest |= {"grid": grid}
        self._whole = _study_of(self._manifest, folder)  # earlier calls' settings too
        self._positions = {str(each.name): at for at, each in enumerate(self._whole.settings)}
        self._renamed = present_names(self._manifest, self._whole)
        self.parts = _stored_parts(folder, self._whole, self._renamed)[0]

    def save(self, market: int, part: PackedPart) -> StoredPart:
        # The manifest waits for a result, so a call that fails at once lays no claim to the folder.
        writer = {"package_version": torchswarm.__version__}
        writer |= {key: part.origin[key] for key in ("engine", "device")}
        if writer not in (writers := self._manifest["written_by"]):
            self._manifest = self._manifest | {"written_by": [*writers, writer]}
        self._save_manifest()
        first, *others = part.settings
        settings = f"{self._positions[first]}" + f"x{len(part.settings)}" * bool(others)
        stem = f"m{market}-s{settings}-seed{part.seeds[0]}x{len(part.seeds)}"
        files = {
            name: write_parquet(self._folder / name, stem, part.contents[name]) for name in TABLES
        }
        return StoredPart(files, None if others else first)

    def finish(self) -> None:
        """Bring every summary of a grid to the dates that all its settings now have in common."""
        if not self._study.axes:
            return
        self._save_manifest()
        whole = self._whole
        with changing(self._folder):
            write_whole(self._folder / _SETTINGS, as_parquet(settings_table(whole, self._renamed)))
        for market, parts in _stored_parts(self._folder, whole, self._renamed)[0].items():
            for part in parts:
                metrics, start = part.summary
                if start != whole.scored_from[market]:
                    settings = [whole.settings[self._positions[name]] for name in part.settings]
                    case = whole.case(market, settings[0].schedule)
                    metrics = rescored(metrics, part.read("weight"), case, settings)
                    part.replace_summary(Summary(metrics, whole.scored_from[market]))

    def _save_manifest(self) -> None:
        if self._manifest is not self._saved and self._manifest != self._saved:
            self._require_writable()
            # Indenting takes Python's slow encoder, and a grid's manifest can be large.
            indent = None if self._study.axes else 1
            text = json.dumps(self._manifest, indent=indent, allow_nan=False)
            with changing(self._folder):
                write_whole(self._folder / manifests.NAME, text.encode())
            self._save_markets()
        self._saved = self._manifest

    def _require_writable(self) -> None:
        """A manifest that promised results which can't be added would leave the run unfinished."""
        for table in TABLES:
            path = self._folder / table
            if path.exists() and not os.access(path, os.W_OK | os.X_OK):
                raise unwritable(path, "it is read-only")

    def _require_same(self, saved: dict[str, Any], bases: Mapping[str, Any]) -> None:
        was, now = (each["settings"].get("axes") for each in (saved, self._manifest))
        if was != now:
            changes = [f"its axes were {was or 'none'} and are now {now or 'none'}"]
        else:
            # What an axis overrides does not tell two calls apart.
            varied = tuple(f"{place}{axis} " for axis in now or () for place in ("", "schedule."))
            varied += tuple(f"{axis}." for axis in now or ())
            found = differences(saved["settings"], self._manifest["settings"])
            changes = [change for change in found if not change.startswith(varied)]
        if now and not changes:
            changes = list(islice(grids.conflicts(saved["grid"], self._study, bases), 5))
        if changes:
            remedy: str = "Repeat the original call, or choose another folder"
            if was and was != now:
                remedy = "Give every stored axis, if only with one value, or choose another folder"
            if any(change.startswith("markets.") for change in changes) and manifests.is_earlier(
                saved
            ):
                remedy += (
                    ". Version 0.1.0 kept empty rows, as "
                    + keyword("min_history", None)
                    + " does, and all weekends, as "
                    + parameter("periods_per_year")
                    + " does"
                    + python_only(
                        "; load(folder).markets continues the run on the very same returns"
                    )
                )
            raise InputError(
                f"{self._folder} holds a different sweep: {some(changes)}. " + remedy,
                parameter="out",
            )
        if others := {w["package_version"] for w in saved["written_by"]} - {torchswarm.__version__}:
            warn(
                f"{self._folder} has results from torchswarm {some(sorted(others))}; they are kept"
            )

    def _discard_unfinished(self) -> None:
        for table in ("", "markets", costs.FOLDER, *TABLES):
            for path in files_in(self._folder / table, f".*{PARTIAL}"):
                remove(path)
        for files in _listing(self._folder).values():
            while [path.parent.name for path in files[-2:]] == ["summary"] * 2:
                remove(files.pop())  # it was being scored again, and either version will do
            if not (_one_of_each(files) and all(map(is_intact, files))):
                for path in reversed(files):
                    remove(path)

    def _save_markets(self) -> None:
        """And the tables of costs: what is needed to score the results again."""
        study = self._study
        with changing(self._folder / costs.FOLDER):
            costs.save_tables(self._folder, [study.costs, *(each.costs for each in study.settings)])
        for at, case in enumerate(self._study.cases):
            for path in _market_files(self._folder, at):
                if not is_intact(path):
                    remove(path)
            if not _market_files(self._folder, at):
                write_parquet(self._folder / "markets", f"m{at}", as_parquet(market_table(case)))


@contextmanager
def writing(folder: Path, study: Study, engine: str, bases: Mapping[str, Any]) -> Iterator[Store]:
    with concerning("out"), reading(folder):
        _require_own(folder)
    lock = FileLock(folder / _LOCK, timeout=0)
    try:
        folder.mkdir(parents=True, exist_ok=True)
        lock.acquire()
    except Timeout:
        raise InputError(
            f"another sweep is writing to {folder}; wait for it to end, or choose another folder",
            parameter="out",
        ) from None
    except OSError as error:
        at_fault = folder / _LOCK if os.path.exists(folder / _LOCK) else folder
        raise unwritable(at_fault, error.strerror) from error
    kept = f"Finished work is kept in {plain(folder)}, and the same call resumes it"
    try:
        with concerning("out"):
            store = Store(folder, study, engine, bases)
        yield store
    except OSError as error:
        if error.errno not in (errno.ENOSPC, errno.EDQUOT):
            raise
        raise OSError(error.errno, f"the disk is full; free some space. {kept}") from error
    except KeyboardInterrupt as stop:
        stop.add_note(kept)
        raise
    finally:
        lock.release()


def _require_own(folder: Path) -> None:
    if (folder / manifests.NAME).exists():
        manifests.read_manifest(folder)
    elif folder.is_dir():
        ours = (_LOCK, f".{manifests.NAME}{PARTIAL}")
        if others := sorted(path.name for path in folder.iterdir() if path.name not in ours):
            raise InputError(
                f"{folder} is not a sweep's folder: it has no {manifests.NAME} and holds "
                f"{some(others)}. Choose a new or empty one"
            )


def _study_of(manifest: dict[str, Any], folder: Path) -> Study:
    try:
        return manifests.stored_study(manifest, folder, partial(_read_market, folder))
    except (AttributeError, IndexError, KeyError, TypeError, ValueError) as error:
        raise InputError(f"{folder / manifests.NAME} is damaged ({error!r}); restore it") from error


def _stored_parts(
    folder: Path, study: Study, renamed: Mapping[str, str]
) -> tuple[dict[int, list[Any]], int]:
    """The finished parts by market, and how many backtests they hold."""
    parts = defaultdict(list)
    finished = 0
    for name, files in _listing(folder).items():
        by_table = {path.parent.name: path for path in files}
        if list(by_table) == list(TABLES) and name.first < len(study.settings):
            only = str(study.settings[name.first].name) if name.settings == 1 else None
            rebuild = partial(rebuilt_linkage, study, name.market, name.first)
            parts[name.market].append(StoredPart(by_table, only, rebuild, renamed))
            finished += name.settings * name.seeds
    return parts, finished


def _listing(folder: Path) -> dict[_Name, list[Path]]:
    """Each part's files, in the order of `TABLES`."""
    found = defaultdict(list)
    for table in TABLES:
        for path in files_in(folder / table, "*.parquet"):
            if match := _PART.match(path.name):
                market, first, settings, seeds = (int(text or 1) for text in match.groups())
                found[_Name(market, first, settings, seeds, match[0])].append(path)
    return found


def _one_of_each(files: list[Path]) -> bool:
    return [path.parent.name for path in files] == list(TABLES)


def _market_files(folder: Path, market: int) -> list[Path]:
    return files_in(folder / "markets", f"m{market}.{'[0-9a-f]' * 16}.parquet")


def _read_market(folder: Path, market: int) -> pd.DataFrame:
    files = _market_files(folder, market) or [folder / "markets" / f"m{market}.parquet"]
    return read_table(files[0]).to_pandas(use_threads=False)
