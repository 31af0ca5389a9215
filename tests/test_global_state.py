"""Importing, solving and drawing leave the process as they found it."""

import json
import subprocess
import sys

import pytest

# Our dependencies load first: what they do on import is theirs, and is in the first snapshot.
SCRIPT = """
import json, locale, logging, os, random, signal, sys, threading, warnings
import jinja2, matplotlib, matplotlib.figure, numba, numpy as np, pandas as pd, pyarrow.parquet
import rich.progress, scipy.cluster.hierarchy, scipy.optimize, sklearn.base, threadpoolctl, torch

def snapshot():
    return {
        "python random": random.getstate(),
        "numpy random": np.random.get_state()[1].tolist() + [np.random.get_state()[2]],
        "torch random": torch.get_rng_state().tolist(),
        "torch threads": torch.get_num_threads(),
        "pool threads": {p["filepath"]: p["num_threads"] for p in threadpoolctl.threadpool_info()},
        "live threads": threading.active_count(),
        "dtype": (torch.get_default_dtype(), torch.get_default_device()),
        "torch modes": (
            torch.is_grad_enabled(),
            torch.get_float32_matmul_precision(),
            torch.are_deterministic_algorithms_enabled(),
            torch.cuda.is_initialized(),
        ),
        "numpy modes": (np.geterr(), np.get_printoptions(), sys.float_info.min / 2),
        "warnings": (list(warnings.filters), warnings.showwarning),
        "logging": (logging.root.level, list(logging.root.handlers), logging.root.manager.disable),
        "matplotlib": {key: repr(value) for key, value in dict.items(matplotlib.rcParams)},
        "pyplot": "matplotlib.pyplot" in sys.modules,
        "sklearn": sklearn.get_config(),
        "environment": dict(os.environ),
        "process": (os.getcwd(), list(sys.path), sys.getrecursionlimit(), sys.excepthook),
        "streams": (sys.stdout, sys.stderr, locale.setlocale(locale.LC_ALL)),
        "interrupt": signal.getsignal(signal.SIGINT),
    }

torch.set_num_threads(2)
before, changes = snapshot(), {}

def check(step):
    changes[step] = [key for key, value in snapshot().items() if value != before[key]]

import torchswarm as ts
[getattr(ts, name) for name in ts.__all__]
check("import")
market = ts.synthetic_market(8, years=1)
swarm = ts.Swarm(particles=8, iterations=5)
for engine, clustering in (("numba", "kmeans"), ("torch", "dbscan"), ("auto", "hierarchical")):
    portfolio = ts.optimize(market, ts.Strategy(clustering=clustering, solver=swarm), engine=engine)
ts.SwarmEstimator(ts.Strategy(solver=swarm)).fit(market.returns)
strategy, schedule = ts.Strategy(solver=swarm, resample=True), ts.WalkForward(9)
result = ts.sweep(market, strategy, seeds=2, schedule=schedule, out=sys.argv[1], progress=True)
result.compare()
check("solve")
portfolio.plot("clusters")
ts.optimize(market, ts.Strategy(solver=ts.Exact())).report(sys.argv[1] + "/report.html")
check("draw")
np.random.random()
check("control")
print(json.dumps(changes))
"""


@pytest.mark.long
def test_nothing_global_changes(tmp_path):
    ran = subprocess.run([sys.executable, "-c", SCRIPT, tmp_path], capture_output=True, text=True)
    assert ran.returncode == 0, ran.stderr
    unchanged = {"import": [], "solve": [], "draw": []}
    assert json.loads(ran.stdout) == unchanged | {"control": ["numpy random"]}
