"""The sizes from which this machine's GPU is the quicker, as `torchswarm bench --save` measured."""

import json
import math
import os
from collections.abc import Mapping
from functools import cache
from pathlib import Path

from torchswarm.errors import InputError, warn
from torchswarm.runtime.files import write_whole

VARIABLE = "TORCHSWARM_THRESHOLDS"


def threshold(name: str, usual: float) -> float:
    """Infinite if the GPU was never the quicker."""
    return _read(file()).get(name, usual)


def save(measured: Mapping[str, float]) -> Path:
    """Those of other names stay as they were."""
    path = file()
    every = _read(path) | dict(measured)
    text = json.dumps({name: None if x == math.inf else x for name, x in every.items()}, indent=2)
    try:
        path.parent.mkdir(parents=True, exist_ok=True)
        write_whole(path, text.encode())
    except OSError as error:
        remedy = f"name another file in {VARIABLE}"
        raise InputError(f"{path} can't be written ({error.strerror}); {remedy}") from error
    _read.cache_clear()
    return path


def file() -> Path:
    return _file(os.environ.get(VARIABLE), os.environ.get("XDG_CONFIG_HOME"))


@cache
def _file(named: str | None, settings: str | None) -> Path:
    usual = os.path.join(settings or "~/.config", "torchswarm", "thresholds.json")
    return Path(os.path.expanduser(named or usual))


@cache
def _read(path: Path) -> dict[str, float]:
    try:
        saved = json.loads(path.read_bytes())
        found = {name: math.inf if x is None else float(x) for name, x in saved.items()}
        if not all(each >= 0 for each in found.values()):
            raise ValueError("each must be a number from 0 up")
    except (FileNotFoundError, NotADirectoryError):
        return {}
    except (OSError, ValueError, TypeError, AttributeError) as error:
        warn(
            f"{path} holds no thresholds that can be read ({error}), so the usual ones apply; "
            "delete it, or run torchswarm bench --save"
        )
        return {}
    return found
