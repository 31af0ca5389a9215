"""The files that a source names, each read alone or, if they are parts of one table, together."""

import os
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import replace
from itertools import takewhile
from pathlib import Path
from typing import TypeVar

import numpy as np
import pyarrow as pa

from torchswarm.data.fields import is_field
from torchswarm.data.messages import quoted
from torchswarm.data.reading.files import contents, open_parts, open_tables, shared_opening
from torchswarm.data.reading.layout import names_its_assets
from torchswarm.data.reading.options import Options, Request, Source
from torchswarm.data.reading.table import Table
from torchswarm.errors import InputError, prefixed, warn
from torchswarm.text import some

Read = TypeVar("Read")
_SUFFIXES = (".csv", ".tsv", ".txt", ".gz", ".xlsx", ".xlsm", ".xls", ".parquet", ".pq")


def read_source(
    source: Source, options: Options, request: Request, read: Callable[[list[Table], str], Read]
) -> dict[Path, Read]:
    """What `read` makes of each file's tables and name. A run of parts goes by its first file.

    A folder often has a file for each day. Read as one table, its rows settle each other's order
    of day and month, decimal mark and series, and are parsed at the speed of a single file.
    """
    found = {}
    for paths, tables in _runs(_files(source), options, request):
        failure = None
        if len(paths) > 1:
            try:
                found[paths[0]] = read(tables, _stem(paths[0]))
                continue
            except InputError as error:
                failure = error
        for path in paths:  # alone, a part has its own conventions and names its own lines
            try:
                with about(path):
                    own = _opened(contents(path), options, request) if failure else tables
                    found[path] = read(own, _stem(path))
            except InputError as error:
                if failure and error.parameter == "dayfirst":  # which the whole did settle
                    raise prefixed(f"{some(paths, 3)}: ", failure) from None
                raise
    return found


@contextmanager
def about(place: object) -> Iterator[None]:
    try:
        yield
    except InputError as error:
        raise prefixed(f"{place}: ", error) from None


def _runs(
    paths: list[Path], options: Options, request: Request
) -> Iterator[tuple[list[Path], list[Table]]]:
    """Each file with its tables, or neighbouring parts with the one table that they make."""
    run: list[Path] = []
    parts: list[Table] = []
    for own, tables, is_part in _opened_in_turn(paths, options, request):
        if parts and not (is_part and _are_alike(parts[0], tables[0])):
            yield run, [_stacked(parts)]
            run, parts = [], []
        if is_part:
            run += own
            parts += tables
        else:
            yield own, tables
    if parts:
        yield run, [_stacked(parts)]


def _opened_in_turn(
    paths: list[Path], options: Options, request: Request
) -> Iterator[tuple[list[Path], list[Table], bool]]:
    """Files, their tables and whether they are parts.

    Parts that begin alike are opened at once, since most of the time is spent for each file.
    """
    at = 0
    may_join = True
    while at < len(paths):
        with about(paths[at]):
            files = [contents(paths[at])]
            tables = _opened(files[0], options, request)
        opening = shared_opening(files[0], tables[0])
        is_part = len(paths) > 1 and _is_part(tables)
        if is_part and may_join and opening:
            try:
                later = map(contents, paths[at + 1 :])
                files += takewhile(lambda data: data.startswith(opening), later)  # noqa: B023
                tables = [open_parts(files, opening, request, encoding=options.encoding)]
            except InputError:  # a note under each table, say, or a fault that its file will show
                may_join, files = False, files[:1]
        yield paths[at : at + len(files)], tables, is_part
        at += len(files)


def _opened(data: bytes, options: Options, request: Request) -> list[Table]:
    return open_tables(data, request, encoding=options.encoding, sheet=options.sheet)


def _is_part(tables: list[Table]) -> bool:
    """Whether a file names its assets itself, in a long table or above one day's row."""
    table = tables[0]
    if len(tables) > 1 or not table.is_dated or table.header is None:
        return False
    assets = [label for at, label in enumerate(table.labels) if at != table.date]
    is_one_day = len(table.lines) == 1 and len(assets) > 1 and not any(map(is_field, assets))
    return is_one_day or names_its_assets(table)


def _are_alike(one: Table, other: Table) -> bool:
    def form(table: Table) -> tuple[object, ...]:
        signs = [cells.type == pa.string() and "%" in str(cells[0]) for cells in table.columns]
        return table.labels, table.date, [cells.type for cells in table.columns], signs

    return form(one) == form(other)


def _stacked(parts: Sequence[Table]) -> Table:
    if len(parts) == 1:
        return parts[0]
    columns = [
        pa.concat_arrays(cells) for cells in zip(*(part.columns for part in parts), strict=True)
    ]
    numbers: list[np.ndarray] = []
    for part in parts:
        before = numbers[-1][-1] + 1 if numbers else 0
        numbers.append(before + (np.zeros_like(part.lines) if part.parts is None else part.parts))
    lines = np.concatenate([part.lines for part in parts])
    return replace(parts[0], columns=columns, lines=lines, parts=np.concatenate(numbers))


def _stem(path: Path) -> str:
    return Path(path.stem).stem if path.suffix.lower() == ".gz" else path.stem


def _files(source: Source) -> list[Path]:
    if isinstance(source, str | os.PathLike):
        if "://" in str(source):
            raise InputError(
                f"{quoted(source)} is an address: download the file, and give its path"
            )
        path = Path(os.path.expanduser(source))
        return _folder(path) if os.path.isdir(path) else [path]
    if not isinstance(source, list | tuple | set | Iterator) or hasattr(source, "read"):
        raise InputError(
            f"the source is a {type(source).__name__}: give the path of a file or a folder, or a "
            "list of paths. A DataFrame of prices goes straight to to_returns"
        )
    parts = sorted(source, key=str) if isinstance(source, set) else source
    files = [file for part in parts for file in _files(part)]
    if not files:
        raise InputError("the list of files is empty: name at least one")
    return files


def _folder(path: Path) -> list[Path]:
    try:  # hidden files and Excel's locks are no one's data
        entries = sorted(e for e in path.iterdir() if not e.name.startswith((".", "~$")))
    except OSError as error:
        raise InputError(f"{path}: cannot be listed ({error.strerror}): check its rights") from None
    files = [entry for entry in entries if entry.suffix.lower() in _SUFFIXES]
    if not files:
        raise InputError(
            f"{path} holds no table: expected are files ending in {some(_SUFFIXES, 9)}"
        )
    if len(files) < len(entries):
        warn(f"{path}: not tables, and left out: {some(e.name for e in entries if e not in files)}")
    return files
