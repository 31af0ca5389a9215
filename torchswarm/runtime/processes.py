"""Starting another Python that imports what this one does."""

import os
import subprocess
import sys
from collections.abc import Mapping, Sequence
from typing import Any

_THREAD_VARIABLES = ("OMP_NUM_THREADS", "MKL_NUM_THREADS", "OPENBLAS_NUM_THREADS")


def start_module(
    arguments: Sequence[str], threads: int, variables: Mapping[str, str], **options: Any
) -> "subprocess.Popen[bytes]":
    """Run `python -m ARGUMENTS` on so many `threads`, with more environment `variables`."""
    environment = {
        **os.environ,
        **dict.fromkeys(_THREAD_VARIABLES, str(threads)),
        "PYTHONPATH": os.pathsep.join(map(os.path.abspath, sys.path)),
        **variables,
    }
    command = [sys.executable, "-P", "-m", *arguments]  # -P: not from the working folder first
    return subprocess.Popen(command, env=environment, stdin=subprocess.DEVNULL, **options)
