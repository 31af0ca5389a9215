"""This checkout beside another version: python -m experiments.against OTHER_CHECKOUT

It runs the six-market sweeps from the command line and compares every number, and then times
bare swarms at equal work. The two versions take turns, each in its own processes.
"""

import io
import os
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import numpy as np
import pandas as pd

from experiments.common import MARKETS, moments, shared, show, windows

SWEEPS = ("", "--seeds 100", "--paper --seeds 100")
ROUNDS = 5
SWARMS = """
import sys, time, numpy, torch, torchswarm as ts
torch.set_num_threads(2)
swarm = ts.Swarm(polish=False, patience=None)
for file, engine, problems in zip(sys.argv[1::3], sys.argv[2::3], sys.argv[3::3]):
    mean, cov = (each[: int(problems)] for each in numpy.load(file).values())
    seconds = []
    for _ in range(4):
        start = time.perf_counter()
        ts.solve(mean, cov, solver=swarm, engine=engine, device="cpu")
        seconds.append(time.perf_counter() - start)
    print(min(seconds))
"""


def python(checkout: Path, *arguments: str) -> tuple[float, str]:
    """The seconds and the output of a Python that imports torchswarm from `checkout`."""
    start = time.perf_counter()
    output = subprocess.check_output(
        [sys.executable, *arguments],
        cwd=checkout,
        env=os.environ | {"PYTHONPATH": str(checkout)},
        stderr=subprocess.DEVNULL,
        text=True,
    )
    return time.perf_counter() - start, output


def sweeps(ours: Path, theirs: Path) -> None:
    files = [str(shared() / "data" / "markets" / f"{name}.csv") for name in MARKETS]
    command = ["-m", "torchswarm", "sweep", *files, "--format", "csv", "--by-seed"]
    for checkout in (ours, theirs):  # so that neither is timed compiling
        python(checkout, *command)
    rows = []
    for flags in SWEEPS:
        runs = [python(checkout, *command, *flags.split()) for checkout in (ours, theirs)]
        new, old = (pd.read_csv(io.StringIO(text), dtype=str).fillna("") for _, text in runs)
        differing = int((new[old.columns] != old).sum().sum())
        ours_numbers, their_numbers = (
            table[old.columns].apply(pd.to_numeric, errors="coerce") for table in (new, old)
        )
        apart = (ours_numbers / their_numbers - 1).abs().max(axis=None)
        rows.append(
            {"flags": flags, "cells": old.size, "that differ": differing, "by at most": apart}
            | {"seconds": runs[0][0], "the other's": runs[1][0]}
        )
    show("Six markets, four methods, as whole processes", rows)


def equal_work(ours: Path, theirs: Path, scratch: Path) -> None:
    cases = [(20, "numba", 2048), (50, "numba", 1024), (471, "numba", 16), (50, "torch", 64)]
    arguments = []
    for at, (assets, engine, problems) in enumerate(cases):
        np.savez(scratch / f"{at}.npz", *moments(windows(assets, problems)))
        arguments += [str(scratch / f"{at}.npz"), engine, str(problems)]
    seconds = np.array(
        [
            [python(checkout, "-c", SWARMS, *arguments)[1].split() for checkout in (ours, theirs)]
            for _ in range(ROUNDS)
        ],
        dtype=float,
    )
    ratios = seconds[:, 1] / seconds[:, 0]
    rows = [
        {"assets": assets, "engine": engine, "median": np.median(ratio)}
        | {"least": ratio.min(), "most": ratio.max()}
        for (assets, engine, _), ratio in zip(cases, ratios.T, strict=True)
    ]
    show("Bare swarms of 64 x 200: our speed over the other's", rows)


if __name__ == "__main__":
    checkouts = Path(__file__).parents[1], Path(sys.argv[1]).resolve()
    sweeps(*checkouts)
    with tempfile.TemporaryDirectory() as folder:
        equal_work(*checkouts, Path(folder))
