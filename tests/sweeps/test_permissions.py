"""A stored run that its user may not read or write in full."""

import os
import shutil
import tempfile
from contextlib import contextmanager
from pathlib import Path

import pytest

import torchswarm as ts
from tests.sweeps.support import SCHEDULE, returns

pytestmark = pytest.mark.skipif(os.name != "posix", reason="needs POSIX permissions")
NOBODY = 65534


def sweep(out, seeds=2):
    costs = dict.fromkeys(returns(), 5)
    rule = ts.Strategy(solver=ts.InverseVolatility())
    return ts.sweep(returns(), rule, schedule=SCHEDULE, seeds=seeds, cost_bps=costs, out=out)


def read_all(folder):
    result = ts.load(folder)
    assert result.complete
    result.returns("market", "strategy")
    return result.summary, result.baselines, result.weights("market", "strategy")


def contents(folder):
    return {path: path.read_bytes() for path in folder.rglob("*.*") if path.name != ".lock"}


@pytest.fixture
def run():
    """Not in pytest's folder, which only its owner may enter."""
    with tempfile.TemporaryDirectory() as place:
        os.chmod(place, 0o755)
        folder = Path(place, "run")
        sweep(folder, 1)
        sweep(folder)  # it and the next line import all that is needed, while they may
        read_all(folder)
        (folder / ".lock").touch()
        yield folder


@contextmanager
def restricted(folder, pattern, mode):
    """Root passes every check, so it hands the run to another user and acts as that."""
    path = min(folder.glob(pattern)) if pattern else folder
    before = path.stat().st_mode
    is_root = os.geteuid() == 0
    if is_root:
        for each in (folder, *folder.rglob("*")):
            shutil.chown(each, NOBODY)
        os.setresuid(NOBODY, NOBODY, 0)
    try:
        path.chmod(mode)
        yield path
    finally:
        if is_root:
            os.setresuid(0, 0, 0)
        path.chmod(before)


@pytest.mark.parametrize("place", ["", ".lock", "weights", "summary"])
def test_what_is_read_only_is_named_and_the_run_stays_whole(run, place):
    before = contents(run)
    with restricted(run, place, 0o555) as path:
        read_all(run)
        with pytest.raises(ts.InputError, match=f"can't write to {path} .*make it writable"):
            sweep(run, 3)
    assert contents(run) == before


@pytest.mark.parametrize(
    ("place", "mode"),
    [
        ("returns", 0o300),
        ("summary", 0o600),
        ("markets", 0),
        ("costs", 0),
        ("weights/*", 0),
        ("manifest.json", 0),
        ("", 0),
    ],
)
def test_what_is_unreadable_is_named_and_not_taken_for_lost(run, place, mode):
    before = contents(run)
    with restricted(run, place, mode) as path:
        for call in (read_all, sweep):
            with pytest.raises(ts.InputError, match=f"can't read {path}.*read access"):
                call(run)
    assert contents(run) == before
