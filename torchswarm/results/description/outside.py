"""Signs that code reads from outside the program, where no digest can follow it."""

import hashlib
import os
from collections.abc import Collection, Iterable, Iterator

_LARGEST_FILE = 2**28  # bytes
_LONGEST_PATH = 1024
_READERS = {
    *("read", "readline", "readlines", "load", "loadtxt", "loadmat", "genfromtxt", "fromfile"),
    *("memmap", "scan_csv", "scan_parquet", "ExcelFile", "HDFStore", "ParquetFile"),
}
_WRITERS = {"write", "write_text", "write_bytes", "dump", "save", "savez", "to_csv", "to_parquet"}
_DRAWS = {"random", "rand", "randn", "rand_like", "randn_like", "randint", "randperm"}
_SEEDS = {"default_rng", "Generator", "RandomState", "Random", "seed", "manual_seed"}
_BY_NAME = {
    "reads files": {"io.open", "_io.open", "listdir", "glob", "iterdir"},
    "reads the environment": {"environ", "getenv", "argv", "builtins.input"},
    "reads the clock": {"now", "today", "utcnow"},
    "looks names up as it runs": {
        *("builtins.eval", "builtins.exec", "builtins.globals", "builtins.__import__"),
        "import_module",
    },
    "uses a database, the network or another program": {
        *("sqlite3", "_sqlite3", "duckdb", "sqlalchemy", "psycopg", "psycopg2", "shelve"),
        *("socket", "urllib", "requests", "httpx", "yfinance", "subprocess", "ctypes"),
    },
}


def outside_reads(names: Collection[str]) -> Iterator[str]:
    """`names` are of the attributes, and the libraries and their functions, that code uses."""
    if _reads_files(names):
        yield "reads files"
    if not _DRAWS.isdisjoint(names) and _SEEDS.isdisjoint(names):
        yield "draws random numbers without a seed of its own"
    yield from (reason for reason, signs in _BY_NAME.items() if not signs.isdisjoint(names))


def file_digests(names: Collection[str], texts: Iterable[str]) -> dict[str, str]:
    """Of the files that `texts` name, if the code reads files. One that it writes may be a log."""
    if not _reads_files(names) or not _WRITERS.isdisjoint(names):
        return {}
    digests = {}
    for text in sorted(each for each in texts if len(each) < _LONGEST_PATH):
        is_file = os.path.isfile(text) and os.access(text, os.R_OK)
        if is_file and os.path.getsize(text) <= _LARGEST_FILE:
            with open(text, "rb") as file:
                digests[text] = hashlib.file_digest(file, "sha256").hexdigest()
    return digests


def _reads_files(names: Iterable[str]) -> bool:
    return any(name in _READERS or name.startswith("read_") for name in names)
