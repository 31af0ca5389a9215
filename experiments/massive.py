"""Checks that a sweep's memory is bounded and that no interruption changes its answer.

    python experiments/massive.py memory     peak memory at 100,000 and at a million swarms
    python experiments/massive.py kills      20 random kills, other chunk sizes and Dask

Both run on synthetic markets, need a POSIX system, and exit with 1 if a check fails.
"""

import argparse
import os
import random
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import pandas as pd

import torchswarm as ts

SIZES = (20, 20, 40, 50, 50, 50)
SWARMS_PER_SEED = len(SIZES) * 48 * 4  # markets x monthly decisions x strategies
MEMORY_LIMIT_MIB, FLAT_WITHIN = 2048, 1.15


def large_sweep(out: Path, seeds: int) -> ts.SweepResult:
    """The paper's four algorithms, on six markets of six years."""
    markets = {f"m{at}": ts.synthetic_market(size, 6, seed=at) for at, size in enumerate(SIZES)}
    methods = ("swarm", "hierarchical", "kmeans", "dbscan")
    strategies = {method: ts.Strategy.paper(method) for method in methods}
    return ts.sweep(markets, strategies, seeds=seeds, cost_bps=3, out=out)


def fragile_sweep(out: Path | None, seeds: int, **options: object) -> ts.SweepResult:
    """A grid of unpolished and path-dependent strategies, in which one changed bit would grow."""
    markets = {f"m{size}": ts.synthetic_market(size, 3, seed=size) for size in (12, 20, 30)}
    bare = ts.Swarm(iterations=60, polish=False)
    strategies = {
        "paper": ts.Strategy.paper("kmeans"),
        "bare": ts.Strategy(solver=bare),
        "turnover": ts.Strategy(constraints=ts.Constraints(max_turnover=0.2), solver=ts.Exact()),
        "resampled": ts.Strategy(resample=True, solver=bare),
    }
    settings = ts.grid(strategies, offset=[0, 5], cost_bps=[0, 3])
    return ts.sweep(markets, settings, seeds=seeds, out=out, **options)


def start(job: str, out: Path, seeds: int) -> subprocess.Popen[bytes]:
    return subprocess.Popen([sys.executable, __file__, job, f"--out={out}", f"--seeds={seeds}"])


def memory(scratch: Path) -> bool:
    peaks = []
    for swarms in (1, 100_000, 1_000_000):  # the first run leaves the kernels compiled
        out, seeds = scratch / str(swarms), -(-swarms // SWARMS_PER_SEED)
        _, status, usage = os.wait4(start("large", out, seeds).pid, 0)
        if status:
            return False
        peaks.append(usage.ru_maxrss / (2**20 if sys.platform == "darwin" else 2**10))
        stored = sum(path.stat().st_size for path in out.rglob("*.parquet"))
        done = ts.load(out).summary["decisions"].sum()
        print(f"{done:>9,} swarms: peak {peaks[-1]:.0f} MiB, {stored // done} bytes each on disk")
    return peaks[2] < min(MEMORY_LIMIT_MIB, FLAT_WITHIN * peaks[1])


def kills(scratch: Path, seeds: int, times: int = 20) -> bool:
    from distributed import Client, LocalCluster

    expected = fragile_sweep(None, seeds).summary
    out, chance, torn = scratch / "killed", random.Random(0), 0
    # Moments are drawn by progress, or nearly every kill would land in Python's start-up.
    # Seeds that agree share a file, so there are fewer files than rows.
    for parts in sorted(chance.sample(range(1, int(0.7 * len(expected))), times)):
        target = max(parts, 1 + len(list(out.glob("summary/*.parquet"))))
        writer = start("fragile", out, seeds)
        while len(list(out.glob("summary/*.parquet"))) < target and writer.poll() is None:
            time.sleep(0.02)
        time.sleep(chance.uniform(0, 0.1))
        if writer.poll() is not None:
            print("the sweep ended before its kill; raise --seeds")
            return False
        writer.kill()
        writer.wait()
        torn += len(list(out.glob("weights/*"))) > len(list(out.glob("summary/*.parquet")))
    print(f"{times} kills, {torn} of them in the middle of writing a part")

    results = {
        "killed and resumed": fragile_sweep(out, seeds),
        "chunk_size=100": fragile_sweep(None, seeds, chunk_size=100),
        "memory_mb=2": fragile_sweep(None, seeds, memory_mb=2),
    }
    local = {"host": "127.0.0.1", "dashboard_address": None}
    with (
        LocalCluster(n_workers=2, threads_per_worker=1, **local) as cluster,
        Client(cluster) as client,
    ):
        results["two Dask workers"] = fragile_sweep(scratch / "dask", seeds, client=client)
    for name, result in results.items():
        print(f"{name}: {_verdict(result.summary, expected)}")
    return all(result.summary.equals(expected) for result in results.values())


def _verdict(summary: pd.DataFrame, expected: pd.DataFrame) -> str:
    if summary.equals(expected):
        return f"all {len(summary)} rows equal to the last bit"
    differences = (summary.select_dtypes(float) - expected.select_dtypes(float)).abs()
    return f"DIFFERENT, by up to {differences.max().max():.1e}"


def main() -> int:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawTextHelpFormatter
    )
    parser.add_argument("job", choices=["memory", "kills", "large", "fragile"])
    parser.add_argument("--seeds", type=int, default=8)
    parser.add_argument(
        "--out", type=Path, help="for 'large' and 'fragile', the checks' own sweeps"
    )
    arguments = parser.parse_args()
    if arguments.job == "large":
        return len(large_sweep(arguments.out, arguments.seeds).summary) == 0
    if arguments.job == "fragile":
        return not fragile_sweep(arguments.out, arguments.seeds, chunk_size=1).complete
    with tempfile.TemporaryDirectory() as scratch:
        if arguments.job == "memory":
            return not memory(Path(scratch))
        return not kills(Path(scratch), arguments.seeds)


if __name__ == "__main__":
    sys.exit(main())
