"""Where a report goes. This is apart from the pages so that a path can be checked at once."""

import os
from pathlib import Path
from typing import Any

from torchswarm.errors import InputError
from torchswarm.runtime.files import write_whole


def report_path(given: Any) -> Path:
    """Only an HTML file is ever replaced, so a slip cannot overwrite prices."""
    if not isinstance(given, str | os.PathLike) or not str(given).lower().endswith(
        (".html", ".htm")
    ):
        raise InputError(
            f"the report's path is {str(given)!r}; give one that ends in .html", parameter="path"
        )
    path = Path(os.path.expanduser(given))
    folder = next(parent for parent in path.absolute().parents if os.path.exists(parent))
    if os.path.isdir(path) or not (folder.is_dir() and os.access(folder, os.W_OK)):
        raise InputError(
            f"a report cannot be written to {path}; choose another place", parameter="path"
        )
    return path


def write_report(path: Path, page: str) -> Path:
    path.parent.mkdir(parents=True, exist_ok=True)
    try:
        write_whole(path, page.encode())
    except OSError as error:
        raise OSError(error.errno, error.strerror, str(path)) from error
    return path
