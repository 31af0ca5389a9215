"""Freeze a release: `python -m tests.release.record FOLDER`, with that release installed."""

import json
import sys
from pathlib import Path

import torchswarm as ts
from tests.release import programs
from tests.release.surface import surface


def record(folder):
    folder.mkdir()
    (folder / "surface.json").write_text(json.dumps(surface(), indent=1) + "\n")
    outputs = (f'"{name}": {json.dumps(programs.run(name))}' for name in programs.PROGRAMS)
    (folder / "outputs.json").write_text("{\n" + ",\n".join(outputs) + "\n}\n")
    ts.sweep(programs.market(7), **programs.stored_call(), seeds=2, out=folder / "run")
    ts.sweep(programs.market(7), **programs.stored_grid(), out=folder / "grid")
    for lock in folder.glob("*/.lock"):
        lock.unlink()


if __name__ == "__main__":
    record(Path(sys.argv[1]).absolute())
