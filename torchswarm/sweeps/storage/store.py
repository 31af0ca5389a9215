"""A sweep's folder: one writer, finished parts kept, everything else redone."""

import errno
import json
import re
from collections import defaultdict
from collections.abc import Iterator
from contextlib import contextmanager
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from filelock import FileLock, Timeout

import torchswarm
from torchswarm.errors import InputError, concerning, keyword, parameter, python_only, warn
from torchswarm.results.description import differences
from torchswarm.results.parts import Parts
from torchswarm.results.study import Study
from torchswarm.runtime.files import PARTIAL, write_whole
from torchswarm.sweeps.storage import manifest as manifests
from torchswarm.sweeps.storage.earlier_runs import rebuilt_linkage
from torchswarm.sweeps.storage.files import (
    as_parquet,
    is_intact,
    read_table,
    write_parquet,
)
from torchswarm.sweeps.storage.tables import TABLES, PackedPart, StoredPart, market_table
from torchswarm.text import some

_LOCK = ".lock"
_PART = re.compile(r"m(\d+)-s(\d+)-seed\d+x(\d+)(?=\.[0-9a-f]{16}\.parquet$)")


def read_run(folder: Path) -> tuple[Study, Parts, int]:
    """The study, its parts and how many seeds they hold, from the manifest and file names alone."""
    manifest = manifests.read_manifest(folder)
    try:
        study = manifests.stored_study(manifest, partial(_read_market, folder))
    except (AttributeError, KeyError, TypeError, ValueError) as error:
        raise InputError(f"{folder / manifests.NAME} is damaged ({error!r}); restore it") from error
    parts: Parts = defaultdict(list)
    finished = 0
    for (market, strategy, seeds, _), files in _listing(folder).items():
        if _one_of_each(files):
            by_table = {path.parent.name: path for path in files}
            rebuild = partial(rebuilt_linkage, study, market, strategy)
            parts[market, strategy].append(StoredPart(by_table, rebuild))
            finished += seeds
    return study, parts, finished


class Store:
    """The writer of a locked folder. It changes nothing until the settings are known to match."""

    def __init__(self, folder: Path, study: Study, engine: str) -> None:
        self._folder = folder
        self._study = study
        self._manifest = manifests.new_manifest(study, engine)
        self._saved: dict[str, Any] | None = None
        if (folder / manifests.NAME).exists():
            self._saved = manifests.read_manifest(folder)
            self._require_same(self._saved)
            self._manifest = self._saved
            self._discard_unfinished()
            self._save_markets()
        known = manifests.stored_seeds(self._manifest)
        seeds = np.r_[known, study.seeds[~np.isin(study.seeds, known)]]
        self._manifest = self._manifest | {"seeds": manifests.seed_ranges(seeds)}
        self.parts: Parts = read_run(folder)[1] if self._saved else defaultdict(list)

    def save(self, market: int, strategy: int, part: PackedPart) -> StoredPart:
        # The manifest waits for a result, so a call that fails at once lays no claim to the folder.
        writer = {"package_version": torchswarm.__version__}
        writer |= {key: part.origin[key] for key in ("engine", "device")}
        if writer not in (writers := self._manifest["written_by"]):
            self._manifest = self._manifest | {"written_by": [*writers, writer]}
        if self._manifest != self._saved:
            text = json.dumps(self._manifest, indent=1, allow_nan=False)
            write_whole(self._folder / manifests.NAME, text.encode())
            self._save_markets()
        self._saved = self._manifest
        stem = f"m{market}-s{strategy}-seed{part.seeds[0]}x{len(part.seeds)}"
        return StoredPart(
            {name: write_parquet(self._folder / name, stem, part.contents[name]) for name in TABLES}
        )

    def _require_same(self, saved: dict[str, Any]) -> None:
        if changes := list(differences(saved["settings"], self._manifest["settings"])):
            remedy: str = "Repeat the original call, or choose another folder"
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
        for table in ("", "markets", *TABLES):
            for path in (self._folder / table).glob(f".*{PARTIAL}"):
                path.unlink()
        for files in _listing(self._folder).values():
            if not (_one_of_each(files) and all(map(is_intact, files))):
                for path in reversed(files):
                    path.unlink()

    def _save_markets(self) -> None:
        for at, case in enumerate(self._study.cases):
            for path in _market_files(self._folder, at):
                if not is_intact(path):
                    path.unlink()
            if not _market_files(self._folder, at):
                write_parquet(self._folder / "markets", f"m{at}", as_parquet(market_table(case)))


@contextmanager
def writing(folder: Path, study: Study, engine: str) -> Iterator[Store]:
    with concerning("out"):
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
        raise InputError(
            f"can't write to {folder} ({error.strerror}); choose another", parameter="out"
        ) from error
    kept = f"Finished work is kept in {folder}, and the same call resumes it"
    try:
        with concerning("out"):
            store = Store(folder, study, engine)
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


def _listing(folder: Path) -> dict[tuple[int, int, int, str], list[Path]]:
    """Each part's files, by market, strategy, count of seeds and name."""
    found = defaultdict(list)
    for table in TABLES:
        for path in sorted((folder / table).glob("*.parquet")):
            if match := _PART.match(path.name):
                found[int(match[1]), int(match[2]), int(match[3]), match[0]].append(path)
    return found


def _one_of_each(files: list[Path]) -> bool:
    return [path.parent.name for path in files] == list(TABLES)


def _market_files(folder: Path, market: int) -> list[Path]:
    return list((folder / "markets").glob(f"m{market}.{'[0-9a-f]' * 16}.parquet"))


def _read_market(folder: Path, market: int) -> pd.DataFrame:
    files = _market_files(folder, market) or [folder / "markets" / f"m{market}.parquet"]
    return read_table(files[0]).to_pandas(use_threads=False)
