"""An empty cache of kernels costs a small job no compiling, and changes no bit."""

import math
import os
import subprocess
import sys

import numpy as np
import pandas as pd
import pytest
import torch

import torchswarm as ts
from tests.sweeps.support import SCHEDULE, returns
from torchswarm import compiling
from torchswarm.runtime import helpers, jit, threads
from torchswarm.runtime.interpreting import Interpreter, TooSlow

HELD = pd.Series([0.5, 0.3, 0.2], returns(9).columns[:3])
LIMITS = {
    "box": None,
    "shorts": ts.Constraints(min_weight=-0.2, max_weight=0.6, max_gross=1.4),
    "turnover": ts.Constraints(max_turnover=0.5),
    "volatility": ts.Constraints(max_volatility=0.1, net=(0.2, 1)),
    "few": ts.Constraints(max_assets=3, min_held=0.1),
    "few with shorts": ts.Constraints(max_assets=4, min_weight=-0.3),
}


def interpreted(monkeypatch):
    """Every lazy kernel runs as Python, as if the cache were empty."""
    ran = set()

    def call(kernel, *arguments, compiled=jit.Kernel.__call__):
        if not kernel._interpretable:
            return compiled(kernel, *arguments)
        ran.add(kernel._module)
        with np.errstate(all="ignore"):
            return kernel._function(*arguments)

    monkeypatch.setattr(jit.Kernel, "__call__", call)
    return ran


@pytest.mark.parametrize("limits", LIMITS)
@pytest.mark.parametrize("objective", ["sharpe", "variance", ts.Utility(3)], ids=repr)
def test_python_gives_the_compiled_bits(monkeypatch, objective, limits):
    strategy = ts.Strategy(objective=objective, constraints=LIMITS[limits])
    wanted = ts.optimize(returns(9), strategy, holdings=HELD)
    ran = interpreted(monkeypatch)
    found = ts.optimize(returns(9), strategy, holdings=HELD)
    assert "active_set" in ran
    assert found.weights.equals(wanted.weights) and found.gap == wanted.gap


def test_every_lazy_kernel_gives_a_sweep_the_compiled_bits(monkeypatch):
    strategies = {
        **{name: ts.Strategy(objective=name) for name in ("cvar", "drawdown", "omega")},
        **{name: ts.Strategy(clustering=name) for name in ("kmeans", "dbscan")},
        "few": ts.Strategy(constraints=LIMITS["few"]),
        "capped": ts.Strategy(objective="return", constraints=LIMITS["volatility"]),
    }
    wanted = ts.sweep(returns(12), strategies, schedule=SCHEDULE).summary
    ran = interpreted(monkeypatch)
    found = ts.sweep(returns(12), strategies, schedule=SCHEDULE).summary
    pd.testing.assert_frame_equal(found, wanted, check_exact=True)
    assert ran == {
        *("active_set", "lagrangian", "swaps", "branching", "dual_simplex", "hartigan", "spanning")
    }


def count_up(nested, forever):
    def step():
        nested[1][0][0] += 1

    step()
    while forever:
        step()
    return 1 / float(nested[0])


def test_a_call_that_python_cannot_finish_is_undone():
    values = np.zeros(1)
    tracer = sys.gettrace()
    assert Interpreter(60).run(count_up, ((2, (values,)), False)) == 0.5
    with pytest.raises(TooSlow):
        Interpreter(60).run(count_up, ((0, (values,)), False))
    hurried = Interpreter(0.01)
    for forever in (True, False):  # after the first, no time is left for anything
        with pytest.raises(TooSlow):
            hurried.run(count_up, ((2, (values,)), forever))
    assert values[0] == 1 and sys.gettrace() is tracer


def test_helpers_start_once_at_the_first_compile_and_do_not_outlive_the_job(monkeypatch):
    started = []

    def start(group):
        started.append(subprocess.Popen([sys.executable, "-c", "import time; time.sleep(600)"]))
        return started[-1]

    monkeypatch.setattr(helpers, "start", start)
    for cores, count in ((1, 0), (2, 1)):
        monkeypatch.setattr(threads, "available", lambda cores=cores: cores)
        with helpers.expecting(["swaps"]):
            assert not started
            helpers.start_expected()
            helpers.start_expected()
            assert [each.poll() for each in started] == [None] * count
    assert started[0].poll() is not None


def python(cache, *arguments):
    environment = os.environ | {"NUMBA_CACHE_DIR": str(cache), "OMP_NUM_THREADS": "2"}
    command = [sys.executable, *arguments]
    done = subprocess.run(command, env=environment, capture_output=True, text=True, timeout=1800)
    assert done.returncode == 0, done.stderr
    return done


@pytest.mark.long
def test_a_first_portfolio_compiles_nothing(tmp_path):
    script = "import torchswarm as ts; print(ts.optimize(ts.synthetic_market()).value.hex())"
    done = python(tmp_path, "-c", script)
    assert done.stdout.strip() == ts.optimize(ts.synthetic_market()).value.hex()
    assert not done.stderr and not list(tmp_path.rglob("*.nbc"))


JOBS = """
import warnings, numpy as np, torchswarm as ts
from torchswarm.runtime import jit
jit._interpreter.seconds = 0
warnings.simplefilter("ignore")
table = ts.synthetic_market(40, years=3).returns + 0.001
table.iloc[:30, 0] = np.nan
C = ts.Constraints
few = C(max_assets=6)
strategies = [
    *({"objective": name} for name in ("var", "cvar", "calmar", "sortino")),
    *({"clustering": name} for name in ("kmeans", "dbscan")),
    {"objective": "variance", "constraints": few},
    {"solver": ts.Swarm.paper(), "constraints": few},
    {"solver": ts.HRP(), "constraints": few},
    {"constraints": C(max_volatility=0.15, max_turnover=0.5)},
]
named = {str(at): ts.Strategy(**each) for at, each in enumerate(strategies)}
ts.sweep(ts.Market(table, min_history=6), named, schedule=ts.WalkForward(24, 6))
ts.solve(np.ones((300, 4)), np.eye(4)[None].repeat(300, 0))
"""


@pytest.mark.long
def test_after_the_compile_command_no_job_compiles(tmp_path):
    said = python(tmp_path, "-m", "torchswarm", "compile").stderr
    assert all(group in said for group in compiling.GROUPS)
    compiled = sorted(tmp_path.rglob("*.nbc"))
    assert len(compiled) == 20
    assert "compiling" not in python(tmp_path, "-c", JOBS).stderr


def test_small_operations_take_one_thread_and_the_count_is_put_back():
    before = torch.get_num_threads()
    torch.set_num_threads(2)
    try:
        with threads.sized_for(100):
            assert (torch.get_num_threads(), threads.available()) == (1, 2)
            with threads.sized_for(math.inf):
                assert torch.get_num_threads() == 2
            assert torch.get_num_threads() == 1
        seen = []
        swarm = ts.Swarm(particles=4, iterations=2, polish=False)

        def objective(weights):
            seen.append(torch.get_num_threads())
            return weights[..., 0]

        ts.optimize(returns(), ts.Strategy(objective=objective, solver=swarm))
        assert set(seen) == {1} and torch.get_num_threads() == 2
    finally:
        torch.set_num_threads(before)
