"""Numba beside PyTorch, threads, forks and read-only installs. Each runs in its own process."""

import subprocess
import sys

import pytest

from torchswarm.runtime import threads

SOLVE = """
import torchswarm as ts
def solve(_=None):
    swarm = ts.Swarm(polish=False)
    return ts.solve([0.1, 0.02], [[0.04, 0], [0, 0.01]], solver=swarm, seeds=400).value.sum().item()
"""


def run(script, *arguments):
    command = [sys.executable, "-c", script, *map(str, arguments)]
    done = subprocess.run(command, capture_output=True, text=True, timeout=900)
    assert done.returncode == 0, done.stderr
    return done


@pytest.mark.long
@pytest.mark.parametrize("imports", ["numba, torch", "torch, numba"])
def test_the_thread_count_is_left_alone_and_no_compiler_is_needed(imports):
    setup = f"import os; os.environ['CXX'] = '/missing'\nimport {imports}\ntorch.set_num_threads(1)"
    assert run(f"{setup}{SOLVE}solve(); print(torch.get_num_threads())").stdout.strip() == "1"


@pytest.mark.long
@pytest.mark.skipif(sys.platform != "linux", reason="needs fork")
def test_two_threads_and_a_forked_pool_finish_with_the_same_answer():
    script = """
import multiprocessing, torch
from concurrent.futures import ThreadPoolExecutor
torch.set_num_threads(2)
torch.ones(1000, 1000).sum()
answers = [solve(), *ThreadPoolExecutor(2).map(solve, range(2))]
with multiprocessing.get_context("fork").Pool(2) as pool:
    answers += pool.map_async(solve, range(2)).get(60)
print(len(answers), len(set(answers)))
"""
    assert run(SOLVE + script).stdout.split() == ["5", "1"]


@pytest.mark.long
def test_a_kernel_compiles_and_says_so_where_no_cache_can_be_written(tmp_path):
    (tmp_path / "__pycache__").touch()  # a file where each cache folder would go stops root too
    (tmp_path / "mine.py").write_text(
        "from torchswarm.runtime.jit import kernel\n@kernel\ndef twice(x): return 2 * x"
    )
    script = """
import os, sys
os.environ.pop("NUMBA_CACHE_DIR", None)
os.environ["HOME"] = os.environ["XDG_CACHE_HOME"] = os.path.join(sys.argv[1], "__pycache__")
sys.path.append(sys.argv[1])
import mine
print(mine.twice(21), mine.twice.cache_folder)
"""
    done = run(script, tmp_path)
    assert done.stdout.split() == ["42", "None"]
    assert "compiling" in done.stderr


@pytest.mark.parametrize(
    "change",
    [
        "sys.modules['torchswarm.runtime.numba_internals'] = None",
        "from torchswarm.runtime import numba_internals; numba_internals.compiler = None",
    ],
    ids=["a name is gone", "a meaning has changed"],
)
@pytest.mark.long
def test_unknown_internals_fall_back_to_plain_numba_and_say_so(tmp_path, change):
    (tmp_path / "mine.py").write_text(
        "from torchswarm.runtime.jit import inlined, inner, kernel\n"
        "@inner\ndef half(x): return x / 2\n"
        "@inlined\ndef first(x): return half(x[0])\n"
        "@kernel\ndef work(x): return first(x)"
    )
    script = f"import sys, numpy\n{change}\nsys.path.append(sys.argv[1])\nimport mine\n"
    done = run(script + "print(mine.work(numpy.array([84.0])))", tmp_path)
    assert done.stdout.split() == ["42.0"]
    assert done.stderr.count("it uses plain Numba") == 1


@pytest.mark.long
def test_plain_numba_compiles_the_real_kernels_to_the_same_answers(tmp_path):
    script = """
import torchswarm as ts
market = ts.synthetic_market(12, 2)
few = ts.Constraints(max_assets=3)
for choices in ({"clustering": "kmeans"}, {"clustering": "dbscan"}, {"constraints": few}):
    print(round(ts.optimize(market, ts.Strategy(**choices)).value, 9))
"""
    plainly = """
import os, sys
os.environ["NUMBA_CACHE_DIR"] = sys.argv[1]
sys.modules["torchswarm.runtime.numba_internals"] = None
"""
    plain = run(plainly + script, tmp_path)
    assert "plain Numba" in plain.stderr
    assert plain.stdout == run(script).stdout


@pytest.mark.parametrize("count", [0, 1, 7, 1000])
def test_split_work_covers_each_item_once(count):
    seen = []
    threads.run_split(lambda start, stop: seen.extend(range(start, stop)), count, grain=3)
    assert sorted(seen) == list(range(count))
