"""The files of a stored run: reaching them, and Parquet that carries its own checksum."""

import errno
import hashlib
import os
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, contextmanager
from fnmatch import fnmatchcase
from pathlib import Path

import pyarrow as pa
import pyarrow.parquet as pq

from torchswarm.errors import InputError
from torchswarm.runtime.files import write_whole

_DENIED = (errno.EACCES, errno.EPERM, errno.EROFS)


def reading(path: Path) -> AbstractContextManager[None]:
    """Turn a refusal to read `path`, or something in it, into an `InputError`."""
    return _if_denied(
        lambda error: InputError(
            f"can't read {error.filename or path} ({error.strerror}); give this user read access "
            "to it and to its folders"
        )
    )


def changing(folder: Path) -> AbstractContextManager[None]:
    """Likewise for a refusal to add or remove files in `folder`."""
    return _if_denied(lambda error: unwritable(folder, error.strerror))


@contextmanager
def _if_denied(explained: Callable[[OSError], InputError]) -> Iterator[None]:
    try:
        yield
    except OSError as error:
        if error.errno not in _DENIED:
            raise
        raise explained(error) from error


def unwritable(path: Path | str, cause: str | None) -> InputError:
    return InputError(
        f"can't write to {path} ({cause}); make it writable, or choose another folder. Any "
        "finished work is kept",
        parameter="out",
    )


def files_in(folder: Path, pattern: str) -> list[Path]:
    """Sorted. `Path.glob` takes an unreadable folder for an empty one, whose parts look lost."""
    with reading(folder):
        try:
            names = os.listdir(folder)
        except (FileNotFoundError, NotADirectoryError):
            return []
    return [folder / name for name in sorted(names) if fnmatchcase(name, pattern)]


def remove(path: Path) -> None:
    with changing(path.parent):
        path.unlink()


def as_parquet(table: pa.Table) -> bytes:
    sink = pa.BufferOutputStream()
    repetitive = [field.name for field in table.schema if not pa.types.is_floating(field.type)]
    pq.write_table(table, sink, compression="zstd", use_dictionary=repetitive)
    return sink.getvalue().to_pybytes()


def write_parquet(folder: Path, stem: str, content: bytes) -> Path:
    """Write `folder/stem.<checksum>.parquet`."""
    with changing(folder.parent):
        folder.mkdir(exist_ok=True)
    path = folder / f"{stem}.{_checksum(content)}.parquet"
    with changing(folder):
        write_whole(path, content)
    return path


def read_table(path: Path, columns: list[str] | None = None) -> pa.Table:
    content = _intact_content(path)
    if content is None:
        raise InputError(f"{path} is missing or damaged; repeat the sweep's call to redo it")
    return pq.ParquetFile(pa.BufferReader(content)).read(columns, use_threads=False)


def is_intact(path: Path) -> bool:
    return _intact_content(path) is not None


def _intact_content(path: Path) -> bytes | None:
    try:
        with reading(path):
            content = path.read_bytes()
    except FileNotFoundError:
        return None
    return content if path.name.endswith(f".{_checksum(content)}.parquet") else None


def _checksum(content: bytes) -> str:
    return hashlib.sha256(content).hexdigest()[:16]
