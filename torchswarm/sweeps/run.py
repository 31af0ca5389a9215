"""Running a sweep, and opening a stored one."""

import os
from collections import Counter, defaultdict
from collections.abc import Callable, Iterable, Iterator
from contextlib import ExitStack, closing, contextmanager
from itertools import chain
from pathlib import Path
from typing import Any

import numpy as np
import torch

from torchswarm.backtest import Holdout, Schedule, WalkForward
from torchswarm.checks import count, number
from torchswarm.data.messages import some, warn
from torchswarm.errors import InputError
from torchswarm.results.description import describe
from torchswarm.results.parts import Parts
from torchswarm.results.study import (
    Study,
    as_cost,
    as_strategy,
    check_fits,
    check_limits,
    checked_seeds,
    lay_out,
    named,
)
from torchswarm.results.sweep import SweepResult
from torchswarm.sweeps.chunk import FALLBACKS, Rules
from torchswarm.sweeps.plan import MEMORY_MB, Budget, stacks
from torchswarm.sweeps.runners import Cluster, Task, run_here

_MONTHLY = WalkForward()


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
    device: str | torch.device | None = None,
    engine: str = "auto",
) -> SweepResult:
    """Backtest every strategy on every market with every seed.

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
        memory_mb, chunk_size: the most memory and the most swarms in one chunk of work.
    """
    if fallback not in FALLBACKS:
        raise InputError(f"fallback is {fallback!r}; choose one of {FALLBACKS}")
    given = {name: as_strategy(value) for name, value in named(strategies, "strategy").items()}
    rules = Rules(as_cost(cost_bps), fallback, isinstance(schedule, Holdout), device, engine)
    cases, chosen = lay_out(named(markets, "market"), schedule), list(given.values())
    for strategy in chosen:
        check_limits(strategy, cases)
    study = Study(
        markets=[case.name for case in cases],
        read_cases=cases.copy,
        strategies={name: describe(strategy) for name, strategy in given.items()},
        seeds=checked_seeds(seeds),
        schedule=schedule,
        cost_bps=float(cost_bps),
        fallback=fallback,
    )
    runs = len(study.seeds) * len(chosen)
    swarms = runs * sum(len(case.windows) for case in cases)
    if out is None:
        values = sum(
            len(c.windows) * (len(c.assets) + 4) + len(c.earning_dates) + 40 for c in cases
        )
        check_fits(8 * runs * values, "the results", "pass out= to stream them to a folder")
    cluster = None if client is None else Cluster(client)
    budget = Budget(
        memory=number("memory_mb", memory_mb, 1) * 2**20,
        swarms=None if chunk_size is None else count("chunk_size", chunk_size),
        share=swarms // (2 * cluster.threads) if cluster else swarms,
        on_gpu=cluster.has_gpus if cluster else rules.home().type == "cuda",
        cost=rules.cost,
    )

    folder, store = None if out is None else _as_folder(out), None
    with ExitStack() as opened:
        if folder is not None:
            from torchswarm.sweeps.storage.store import (
                writing,  # PyArrow loads only for a stored run
            )

            store = opened.enter_context(writing(folder, study, engine))
        parts: Parts = store.parts if store else defaultdict(list)
        missing = [
            [_missing(study.seeds, parts[market, strategy]) for market in range(len(cases))]
            for strategy in range(len(chosen))
        ]
        left = sum(
            len(s) * len(c.windows) for row in missing for s, c in zip(row, cases, strict=True)
        )
        advance = opened.enter_context(_progress_bar(swarms, swarms - left, progress))
        plan = chain.from_iterable(
            stacks(at, strategy, cases, missing[at], budget) for at, strategy in enumerate(chosen)
        )
        tasks = [Task(name, value, rules, store is not None) for name, value in given.items()]
        finished = (cluster.run if cluster else run_here)(plan, cases, tasks)
        for stack, results in opened.enter_context(closing(finished)):
            for market, part in zip(stack.markets, results, strict=True):
                kept = store.save(market, stack.strategy, part) if store else part
                parts[market, stack.strategy].append(kept)
                advance(len(part.seeds) * len(cases[market].windows))
    _warn_of_fallbacks(study, parts, swarms)
    return SweepResult(study, parts, folder, complete=True)


def _warn_of_fallbacks(study: Study, parts: Parts, decisions: int) -> None:
    names, counts = list(study.strategies), Counter[Any]()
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


def load(folder: str | os.PathLike[str]) -> SweepResult:
    """Open what `sweep(out=folder)` stored. Tables are read when they are first used."""
    from torchswarm.sweeps.storage.store import read_run

    path = _as_folder(folder)
    study, parts, finished = read_run(path)
    wanted = len(study.markets) * len(study.strategies) * len(study.seeds)
    if finished < wanted:
        warn(f"{path} holds {finished:,} of {wanted:,} backtests; repeat its sweep to finish it")
    return SweepResult(study, parts, path, complete=finished >= wanted)


def _as_folder(folder: Any) -> Path:
    if not isinstance(folder, str | os.PathLike) or folder == "" or "://" in str(folder):
        raise InputError(f"{folder!r} is not a folder; give a local path such as 'runs/first'")
    return Path(folder).expanduser().absolute()


def _missing(seeds: np.ndarray, parts: list[Any]) -> np.ndarray:
    if not parts:
        return seeds
    return seeds[~np.isin(seeds, np.concatenate([part.seeds for part in parts]))]


@contextmanager
def _progress_bar(total: int, done: int, shown: bool) -> Iterator[Callable[[int], None]]:
    if not shown:
        yield lambda swarms: None
        return
    from rich import progress
    from rich.console import Console

    columns = (
        progress.BarColumn(),
        "{task.completed:,} of {task.total:,} swarms,",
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
        yield lambda swarms: bar.advance(task, swarms)
