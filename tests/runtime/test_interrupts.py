"""Ctrl-C ends a compiled search, on whichever thread it runs."""

import signal
import subprocess
import sys
import threading
from concurrent.futures import CancelledError

import pytest

from torchswarm.runtime import threads

# Each search is run small, to load its kernel, and then at a size that would take many minutes.
SETUP = """
import signal, sys, warnings
import numpy as np, torch, torchswarm as ts
from torchswarm.runtime import jit
warnings.simplefilter("ignore")
signal.signal(signal.SIGINT, signal.default_int_handler)
torch.set_num_threads(int(sys.argv[1]))
jit._interpreter.seconds = 0
market = ts.synthetic_market(150, 3)
def sweep(**choices):
    ts.sweep(market, ts.Strategy(**choices), schedule=ts.WalkForward(24, 3))
{search}
search(small=True)
call = jit.Kernel.__call__
def announced(kernel, *arguments):
    if kernel._module == {module!r}:
        print(flush=True)
    return call(kernel, *arguments)
jit.Kernel.__call__ = announced
try:
    search(small=False)
except KeyboardInterrupt:
    jit.Kernel.__call__ = call
    search(small=True)  # the process is still sound
    sys.exit(42)
"""
SEARCHES = {
    "branching": """
def search(small):
    limits = ts.Constraints(min_weight=-0.2, max_assets=25)
    sweep(objective="variance", constraints=limits, solver=ts.Exact(50 if small else 10**9))
""",
    "swaps": """
from torchswarm.solvers.integer import branching
def search(small):
    branching._FIRST_RESTARTS = 1 if small else 10**9
    sweep(objective="variance", constraints=ts.Constraints(max_assets=3), solver=ts.Exact(50))
""",
    "swarm": """
def search(small):
    steps = 1 if small else 10**6
    sweep(solver=ts.Swarm(particles=16_384, iterations=steps, patience=None, polish=False))
""",
    "tail_search": """
from torchswarm.solvers.local import quantile
def search(small):
    quantile.cheap_descents = lambda scenarios: 1 if small else 10**9
    ts.optimize(market.returns.iloc[:100, :8], ts.Strategy(objective="var"))
""",
    "dual_simplex": """
def search(small):
    wide = ts.synthetic_market(10 if small else 2000, 1 if small else 30)
    limits = ts.Constraints(min_weight=-1)
    ts.optimize(wide, ts.Strategy(objective=ts.CVaR(0.5), constraints=limits))
""",
    "hartigan": """
def search(small):
    method = ts.KMeans(starts=1 if small else 50_000, max_clusters=100)
    ts.optimize(ts.synthetic_market(600, 1), ts.Strategy(clustering=method))
""",
}


@pytest.mark.long
@pytest.mark.skipif(sys.platform == "win32", reason="sends SIGINT")
@pytest.mark.parametrize(
    ("module", "cores"), [*((module, 1) for module in SEARCHES), ("branching", 2), ("swarm", 2)]
)
def test_ctrl_c_ends_a_search(module, cores):
    script = SETUP.format(search=SEARCHES[module], module=module)
    command = [sys.executable, "-c", script, str(cores)]
    with subprocess.Popen(command, stdout=subprocess.PIPE) as child:
        try:
            assert child.stdout.readline()
            with pytest.raises(subprocess.TimeoutExpired):
                child.wait(2)
            child.send_signal(signal.SIGINT)
            assert child.wait(30) == 42
        finally:
            child.kill()


def test_leaving_a_pool_cancels_its_work_and_that_of_pools_within_it():
    started = threading.Event()

    def forever():
        started.set()
        while True:
            threads.stop_if_cancelled()

    def nested():
        with threads.cancelling_pool(1) as inner:
            threads.result_of(inner.submit(forever))

    with threads.cancelling_pool(1) as pool:
        running, waiting = pool.submit(nested), pool.submit(forever)
        started.wait()
    assert isinstance(running.exception(), CancelledError)
    assert waiting.cancelled()
