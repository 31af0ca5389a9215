"""Running a sweep, and opening a stored one."""

import os
from collections import Counter, defaultdict
from collections.abc import Callable, Hashable, Iterable, Iterator, Mapping, Sequence
from contextlib import ExitStack, closing, contextmanager
from pathlib import Path
from typing import Any

import numpy as np

from torchswarm.backtest import Holdout, Schedule, WalkForward
from torchswarm.checks import count, number, refusal
from torchswarm.errors import InputError, concerning, option, parameter, warn
from torchswarm.pipeline.decide import MEMORY_MB
from torchswarm.pipeline.inputs import (
    as_cost,
    as_strategy,
    check_limits,
    check_scenarios_fit,
    lay_out,
)
from torchswarm.results import exclusions
from torchswarm.results.case import Case
from torchswarm.results.description import describe
from torchswarm.results.parts import Parts
from torchswarm.results.study import Study
from torchswarm.results.sweep import SweepResult
from torchswarm.runtime.devices import Device
from torchswarm.runtime.memory import check_fits
from torchswarm.solvers.seeds import as_seeds
from torchswarm.sweeps.chunk import FALLBACKS, SweepTerms
from torchswarm.sweeps.plan import ChunkSize, Stack, stacks
from torchswarm.sweeps.runners import DaskRunner, run_here
from torchswarm.sweeps.task import Task
from torchswarm.text import some

_MONTHLY = WalkForward()
_METRICS = 40  # about how many a backtest has


def sweep(
    markets: Any,
    strategies: Any = None,
    *,
    seeds: int | Iterable[int] = 1,
    schedule: Schedule = _MONTHLY,
    cost_bps: float = 0,
    fallback: str = "hold",
    out: str | os.PathLike[str] | None = None,
    client: Any = None,
    progress: bool = False,
    memory_mb: float = MEMORY_MB,
    chunk_size: int | None = None,
    device: Device = None,
    engine: str = "auto",
) -> SweepResult:
    """Backtest every strategy on every market with every seed.

    A strategy whose seeds can't differ is solved and backtested once, and has a row for each.

    Args:
        markets: a `Market`, a table of returns, or a dict of them by name.
        strategies: a `Strategy`, or a dict of them by name.
        seeds: a count, or the seeds themselves.
        schedule: `WalkForward`, `Holdout`, or None for an in-sample buy-and-hold.
        cost_bps: basis points paid on buys plus sells, the first purchase included.
        fallback: where a window has no portfolio, "hold" what is there, go to "cash" or "raise".
        out: a folder for the results. The same call on it does only what is missing.
        client: a `distributed.Client` whose workers do the work.
        progress: show a bar on stderr.
        memory_mb: the most memory for one chunk of work.
        chunk_size: the most decisions, windows times seeds, in one chunk.
        device: "cpu", "cuda", "cuda:1" or "mps". By default CUDA, if there is one.
        engine: "auto", or "torch", "numba" or "triton" to run every swarm on that engine.

    Returns:
        A `SweepResult`, with a summary, each decision's weights, comparisons and reports.

    Raises:
        InputError: if an argument is malformed, the results would not fit in memory, `out` holds
            a different sweep, or a window has no portfolio under `fallback="raise"`.

    Example:
        >>> strategies = {"exact": ts.Strategy(), "paper": ts.Strategy.paper()}
        >>> result = ts.sweep(ts.synthetic_market(years=3), strategies, seeds=5, cost_bps=3)
        >>> result.summary.groupby("strategy")["sharpe"].nunique().to_dict()
        {'exact': 1, 'paper': 5}
    """
    if fallback not in FALLBACKS:
        raise refusal("fallback", fallback, f"choose one of {FALLBACKS}")
    with concerning("strategies"):
        given = {name: as_strategy(each) for name, each in _named(strategies, "strategy").items()}
    terms = SweepTerms(as_cost(cost_bps), device, engine, fallback, isinstance(schedule, Holdout))
    with concerning("markets"):
        cases = lay_out(_named(markets, "market"), schedule)
    for strategy in given.values():
        check_limits(strategy, cases)
        for case in cases:
            check_scenarios_fit(strategy, case)
    folder = None if out is None else _as_folder("out", out)
    if folder is not None:
        from torchswarm.sweeps.storage.earlier_runs import continued  # PyArrow is slow to import

        cases = continued(folder, cases)
    study = Study(
        markets=[case.name for case in cases],
        read_cases=cases.copy,
        strategies={name: describe(strategy) for name, strategy in given.items()},
        seeds=_distinct_seeds(seeds),
        schedule=schedule,
        cost_bps=float(cost_bps),
        fallback=fallback,
    )
    runs = len(study.seeds) * len(given)
    decisions = runs * sum(len(case.windows) for case in cases)
    if out is None:
        _check_results_fit(cases, runs)
    dask = None if client is None else DaskRunner(client)
    size = ChunkSize(
        memory=number("memory_mb", memory_mb, 1) * 2**20,
        swarms=None if chunk_size is None else count("chunk_size", chunk_size),
        share=decisions // (2 * dask.threads) if dask else decisions,
        on_gpu=dask.has_gpus if dask else terms.float64_device().type == "cuda",
        cost=terms.cost,
    )
    tasks = [Task(name, each, terms, stored=folder is not None) for name, each in given.items()]

    store = None
    with ExitStack() as opened:
        if folder is not None:
            from torchswarm.sweeps.storage.store import writing

            store = opened.enter_context(writing(folder, study, engine))
        parts: Parts = store.parts if store else defaultdict(list)
        plan: list[Stack] = []
        left = 0
        for at, task in enumerate(tasks):
            missing = [_missing(study.seeds, parts[market, at]) for market in range(len(cases))]
            plan += stacks(at, task.strategy, cases, missing, size)
            left += sum(len(missing[m]) * len(case.windows) for m, case in enumerate(cases))
        advance = opened.enter_context(_progress_bar(decisions, decisions - left, progress))
        finished = (dask.run if dask else run_here)(plan, cases, tasks)
        for stack, results in opened.enter_context(closing(finished)):
            for market, part in zip(stack.markets, results, strict=True):
                kept = store.save(market, stack.strategy, part) if store else part
                parts[market, stack.strategy].append(kept)
                advance(len(part.seeds) * len(cases[market].windows))
    _warn_of_exclusions(cases)
    _warn_of_fallbacks(study, parts, decisions)
    return SweepResult(study, parts, folder, complete=True)


def load(folder: str | os.PathLike[str]) -> SweepResult:
    """Open a stored sweep. Its tables are read when they are first used.

    Args:
        folder: what `sweep(out=folder)` wrote, in this version or an earlier one.

    Returns:
        A `SweepResult`. That of an unfinished run comes with a warning.

    Raises:
        InputError: if the folder is not a sweep's, is damaged, or is of a later format.

    Example:
        >>> _ = ts.sweep(ts.synthetic_market(years=3), out="runs/first")
        >>> ts.load("runs/first").complete
        True
    """
    from torchswarm.sweeps.storage.store import read_run

    path = _as_folder("folder", folder)
    with concerning("folder"):
        study, parts, finished = read_run(path)
    wanted = len(study.markets) * len(study.strategies) * len(study.seeds)
    if finished < wanted:
        warn(f"{path} holds {finished:,} of {wanted:,} backtests; repeat its sweep to finish it")
    return SweepResult(study, parts, path, complete=finished >= wanted)


def _named(given: Any, kind: str) -> dict[Hashable, Any]:
    """A mapping from names as it is, or a single value under the name `kind`."""
    if isinstance(given, list | tuple | set):
        raise InputError(f"a {type(given).__name__} names no {kind}; pass a dict from names")
    items = dict(given) if isinstance(given, Mapping) else {kind: given}
    if not items:
        raise InputError(f"no {kind} is given; pass at least one")
    if len(set(map(str, items))) < len(items):
        raise InputError(f"two of the {kind} names {list(items)} read the same; rename one")
    return items


def _distinct_seeds(seeds: Any) -> np.ndarray:
    checked = as_seeds(seeds).numpy()
    distinct, counts = np.unique(checked, return_counts=True)
    if len(distinct) < len(checked):
        repeated = some(distinct[counts > 1])
        raise InputError(parameter("seeds") + f" repeats {repeated}; give each seed once")
    return checked


def _check_results_fit(cases: Sequence[Case], runs: int) -> None:
    # A decision has its weights, and a status, value, gap and turnover.
    by_decision = sum(len(case.windows) * (len(case.assets) + 4) for case in cases)
    by_backtest = sum(len(case.earning_dates) + _METRICS for case in cases)
    remedy = "pass " + option("out") + " to stream them to a folder"
    check_fits(8 * runs * (by_decision + by_backtest), "the results", remedy)


def _warn_of_exclusions(cases: Sequence[Case]) -> None:
    for case in cases:
        if case.exclusions().any():
            reasons = case.reasons()
            place = f"in {case.name!r}, " if len(cases) > 1 else ""
            hints = exclusions.remedies(reasons.to_numpy().ravel(), "SweepResult.excluded")
            warn(place + exclusions.described(reasons) + hints)


def _warn_of_fallbacks(study: Study, parts: Parts, decisions: int) -> None:
    names = list(study.strategies)
    counts = Counter[Any]()
    for (_, strategy), found in parts.items():
        for part in found:
            if (each := part.summary["fallbacks"].to_numpy()).any():
                counts[names[strategy]] += int(each[np.isin(part.seeds, study.seeds)].sum())
    if counts.total():
        listed = some(f"{name}: {number:,}" for name, number in counts.items() if number)
        warn(
            f"{counts.total():,} of {decisions:,} decisions had no portfolio ({listed}) and took "
            f"the {study.fallback!r} fallback, which may breach the limits; their statuses say why"
        )


def _as_folder(name: str, folder: Any) -> Path:
    if not isinstance(folder, str | os.PathLike) or folder == "" or "://" in str(folder):
        raise InputError(
            f"{folder!r} is not a folder; give a local path such as 'runs/first'", parameter=name
        )
    return Path(folder).expanduser().absolute()


def _missing(seeds: np.ndarray, parts: list[Any]) -> np.ndarray:
    if not parts:
        return seeds
    return seeds[~np.isin(seeds, np.concatenate([part.seeds for part in parts]))]


@contextmanager
def _progress_bar(total: int, done: int, shown: bool) -> Iterator[Callable[[int], None]]:
    if not shown:
        yield lambda decisions: None
        return
    from rich import progress
    from rich.console import Console

    columns = (
        progress.BarColumn(),
        "{task.completed:,} of {task.total:,} decisions,",
        progress.TimeElapsedColumn(),
        "spent,",
        progress.TimeRemainingColumn(),
        "left",
    )
    # Chunks can take minutes, so the estimate looks further back than Rich's half a minute.
    with progress.Progress(
        *columns, console=Console(stderr=True), redirect_stdout=False, speed_estimate_period=3600
    ) as bar:
        task = bar.add_task("", total=total, completed=done)
        bar.advance(task, 0)  # the first chunk's speed needs a starting point
        yield lambda decisions: bar.advance(task, decisions)
