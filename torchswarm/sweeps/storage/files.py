"""Parquet files that carry their own checksum."""

import hashlib
from pathlib import Path

import pyarrow as pa
import pyarrow.parquet as pq

from torchswarm.errors import InputError
from torchswarm.runtime.files import write_whole


def as_parquet(table: pa.Table) -> bytes:
    sink = pa.BufferOutputStream()
    repetitive = [field.name for field in table.schema if not pa.types.is_floating(field.type)]
    pq.write_table(table, sink, compression="zstd", use_dictionary=repetitive)
    return sink.getvalue().to_pybytes()


def write_parquet(folder: Path, stem: str, content: bytes) -> Path:
    """Write `folder/stem.<checksum>.parquet`."""
    folder.mkdir(exist_ok=True)
    path = folder / f"{stem}.{_checksum(content)}.parquet"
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
        content = path.read_bytes()
    except FileNotFoundError:
        return None
    return content if path.name.endswith(f".{_checksum(content)}.parquet") else None


def _checksum(content: bytes) -> str:
    return hashlib.sha256(content).hexdigest()[:16]
