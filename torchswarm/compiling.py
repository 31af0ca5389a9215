"""Fills the cache of compiled kernels, by running a tiny job for each group of them."""

import subprocess
import sys
import time
import warnings
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor, as_completed
from typing import Any, NamedTuple

import numpy as np
import torch

from torchswarm.checks import covariances
from torchswarm.data import Market, synthetic_market
from torchswarm.errors import InputError
from torchswarm.estimation import Factors, Plan
from torchswarm.pipeline.optimize import optimize
from torchswarm.pipeline.solve import solve
from torchswarm.problem.constraints import Constraints
from torchswarm.problem.objectives.mean_variance import Utility
from torchswarm.runtime import helpers, jit
from torchswarm.solvers.convex.factors.solve import FEW_ASSETS
from torchswarm.solvers.integer.fused import diagonal
from torchswarm.solvers.search.solver import Swarm
from torchswarm.strategy import Strategy

_ASSETS = 12
_SCREENED = 1024  # covariances, enough to be screened by the kernel


def _optimize(returns: Any = None, **choices: Any) -> None:
    returns = _returns() if returns is None else returns
    optimize(returns, Strategy(**choices), device="cpu")


def _returns() -> Any:
    return synthetic_market(_ASSETS, years=0.5).returns + 0.003


def _few_holdings() -> None:
    _optimize(objective="variance", constraints=Constraints(max_assets=3))


def _branch_and_bound() -> None:
    _few_holdings()
    vectors = np.ones((2, 1, _ASSETS))  # only a hard problem asks for the perspective bound
    inverse = np.empty((_ASSETS + 1, _ASSETS))
    diagonal.split_range(0, 1, np.eye(_ASSETS)[None], vectors[0], inverse, vectors[1])


def _mandates() -> None:
    bare = Swarm(iterations=2, polish=False)
    for constraints in (Constraints(), Constraints(min_return=0)):
        for objective in ("sharpe", "var", lambda returns: returns.mean(-1)):
            _optimize(objective=objective, constraints=constraints, solver=bare)


def _convex() -> None:
    _optimize(objective="return", constraints=Constraints(max_volatility=0.01, net=(0, 1)))


def _large_books() -> None:
    loadings = np.linspace(0.1, 0.2, FEW_ASSETS + 1)[:, None]
    model, mean = Factors(loadings=loadings, factor_cov=[[1]], specific=0.04), loadings[:, 0]
    choices = {"objective": Utility(1), "constraints": Constraints(), "holdings": 0 * mean}
    for means in (mean, Plan([mean, mean])):
        solve(means, model, cost=0.01, device="cpu", **choices)  # type: ignore[arg-type]


def _estimates() -> None:
    returns = _returns()
    returns.iloc[:40, 0] = np.nan
    _optimize(Market(returns, min_history=1), clustering="kmeans")
    _optimize(clustering="dbscan")
    matrices = np.eye(_ASSETS)[None].repeat(_SCREENED, 0)
    covariances.suspects(torch.from_numpy(matrices), torch.from_numpy(matrices.any(1)))


class Group(NamedTuple):
    """The `modules` of some kernels, and a `job` that calls them."""

    modules: tuple[str, ...]
    job: Callable[[], Any]


# The slowest come first, so that the cores finish together.
GROUPS = {
    "mandates and own objectives": Group(("swarm", "steps"), _mandates),
    "branch and bound": Group(("branching", "diagonal"), _branch_and_bound),
    "value at risk": Group(("swarm", "ascent", "tail_search"), lambda: _optimize(objective="var")),
    "large books": Group(("dual_newton", "plan_steps"), _large_books),
    "convex": Group(("active_set", "lagrangian"), _convex),
    "swaps": Group(("swaps",), _few_holdings),
    "scenarios": Group(("dual_simplex",), lambda: _optimize(objective="cvar")),
    "swarm": Group(("swarm",), lambda: _optimize(solver=Swarm.paper())),
    "estimates": Group(("hartigan", "spanning", "carry_back", "screen"), _estimates),
}


def compile_all() -> Iterator[tuple[str, float]]:
    """Each group with its seconds, as it is finished. There is a process for each core."""
    if diagonal.split_range.cache_folder is None:
        raise InputError("no cache can be written here; set NUMBA_CACHE_DIR to a writable folder")

    def compile_one(group: str) -> tuple[str, float]:
        start = time.perf_counter()
        helper = helpers.start(group, stderr=subprocess.PIPE)
        said = helper.communicate()[1].decode(errors="replace")
        if helper.returncode:
            raise RuntimeError(f"the {group} kernels did not compile:\n{said[-2000:]}")
        return group, time.perf_counter() - start

    pool = ThreadPoolExecutor(torch.get_num_threads())
    try:
        for done in as_completed([pool.submit(compile_one, group) for group in GROUPS]):
            yield done.result()
    finally:
        pool.shutdown(cancel_futures=True)


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    modules, job = GROUPS[sys.argv[1]]
    jit.compile_only(modules)
    job()
