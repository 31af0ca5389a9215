"""Running a sweep, and opening a stored one."""

import os
from collections import defaultdict
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import AbstractContextManager, ExitStack, closing, contextmanager, nullcontext
from pathlib import Path
from typing import Any

import numpy as np

from torchswarm.backtest import Costs, Holdout, Impact, PurgedCV, Schedule, WalkForward
from torchswarm.checks import count, number, refusal
from torchswarm.errors import InputError, concerning, parameter, warn
from torchswarm.pipeline.decide import MEMORY_MB
from torchswarm.results.description import digested_once
from torchswarm.results.parts import Parts
from torchswarm.results.reader import Reader
from torchswarm.results.study import Setting
from torchswarm.results.sweep import SweepResult
from torchswarm.runtime.devices import CPU, Device
from torchswarm.solvers.base import Job
from torchswarm.solvers.seeds import as_seeds
from torchswarm.sweeps.admission import Backtest, admitted, new_study
from torchswarm.sweeps.chunk import SweepOptions
from torchswarm.sweeps.estimates import SweepEstimates
from torchswarm.sweeps.grid import Grid
from torchswarm.sweeps.ledger import FALLBACKS
from torchswarm.sweeps.notices import warn_of_unused_settings, warn_of_what_was_left_out
from torchswarm.sweeps.overlap import OverlappingRunner
from torchswarm.sweeps.placement import is_worth_a_gpu
from torchswarm.sweeps.plan import ChunkSize, batches
from torchswarm.sweeps.remote import DaskRunner
from torchswarm.sweeps.runners import Runner
from torchswarm.sweeps.sizes import check_results_fit, result_bytes
from torchswarm.sweeps.task import Task
from torchswarm.sweeps.workers import local_client, worker_gpus
from torchswarm.text import some

_MONTHLY = WalkForward()


def sweep(
    markets: Any,
    strategies: Any = None,
    *,
    seeds: int | Iterable[int] = 1,
    schedule: Schedule = _MONTHLY,
    cost_bps: Any = 0,
    borrow_bps: Any = 0,
    fee_bps: Any = 0,
    impact: Impact | None = None,
    fallback: str = "hold",
    out: str | os.PathLike[str] | None = None,
    client: Any = None,
    workers: int | str | None = None,
    progress: bool = False,
    memory_mb: float = MEMORY_MB,
    chunk_size: int | None = None,
    device: Device = None,
    engine: str = "auto",
) -> SweepResult:
    """Backtest every strategy on every market with every seed.

    A strategy whose seeds can't differ is solved and backtested once, and has a row for each.
    Strategies share each window's estimates, and those that differ only in numbers are one batch.

    Args:
        markets: a `Market`, a table of returns, or a dict of them by name.
        strategies: a `Strategy`, a dict of them by name, or a `grid` of settings.
        seeds: a count, or the seeds themselves.
        schedule: `WalkForward`, `Holdout`, `PurgedCV`, or None for an in-sample buy-and-hold.
        cost_bps: basis points paid on buys plus sells, the first purchase included: a number, a
            mapping or Series by asset, or a table of dates x assets.
        borrow_bps: basis points a year paid on short positions, given likewise.
        fee_bps: basis points of wealth paid for each asset that is traded, given likewise.
        impact: an `Impact`, which every trade pays, and which keeps assets without volume still.
        fallback: where a window has no portfolio, "hold" what is there, go to "cash" or "raise".
            Under `PurgedCV` "hold" is "cash", since what is there was fitted to the rows to come.
        out: a folder for the results. The same call on it does only what is missing, with a warning
            if a function of yours reads something that can't be checked for changes.
        client: a `distributed.Client` whose workers do the work.
        workers: start workers on this machine instead: "auto" for one on each GPU, or without
            GPUs on each core; or a count, which run on the CPU unless `device` is "cuda".
        progress: show a bar on stderr.
        memory_mb: the most memory for one chunk of work.
        chunk_size: the most decisions, windows times seeds, in one chunk.
        device: "cpu", "cuda", "cuda:1" or "mps". By default large batches go to any GPU.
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
    if isinstance(schedule, PurgedCV) and fallback == "hold":
        fallback = "cash"
    costs = Costs.read(cost_bps, borrow_bps, fee_bps, impact)
    asked = markets, strategies, _distinct_seeds(seeds), schedule, costs, fallback
    with digested_once():
        study, chosen = new_study(*asked, engine=engine, stored=out is not None)
    folder = None if out is None else _as_folder("out", out)
    if folder is not None:
        from torchswarm.sweeps.storage.earlier_runs import continued  # PyArrow is slow to import
        from torchswarm.sweeps.storage.files import reading
        from torchswarm.sweeps.storage.own_code import with_stored_labels

        with concerning("out"), reading(folder):
            study = with_stored_labels(folder, continued(folder, study))
    backtests = admitted(study, chosen, engine)
    decisions = len(study.seeds) * sum(len(each.case.windows) for each in backtests)
    if folder is None:
        check_results_fit(
            result_bytes(each.case, len(study.seeds), seeded=each.kind.seeded) for each in backtests
        )
    memory = number("memory_mb", memory_mb, 1) * 2**20
    most = None if chunk_size is None else count("chunk_size", chunk_size)
    is_large = is_worth_a_gpu(backtests, len(study.seeds))
    is_holdout = isinstance(schedule, Holdout)
    options = SweepOptions(device, engine, fallback, is_holdout, memory, is_large)
    starting = _runner(client, workers, options)

    store = None
    with ExitStack() as opened:
        if folder is not None:
            from torchswarm.sweeps.storage.own_code import unchecked
            from torchswarm.sweeps.storage.store import writing

            bases = strategies._bases if isinstance(strategies, Grid) else {}
            doubts = unchecked(folder, study)  # before this call's own settings are in the folder
            store = opened.enter_context(writing(folder, study, engine, bases))
            for doubt in doubts:
                warn(doubt)
        warn_of_unused_settings(backtests, Job(CPU, engine))
        parts: Parts = store.parts if store else defaultdict(list)
        missing = _missing(backtests, Reader(study, parts))
        left = sum(len(own) * len(each.case.windows) for each, own in missing.items())
        runner = opened.enter_context(starting) if missing else Runner()
        share = _share(backtests, len(study.seeds), runner.slots)
        size = ChunkSize(memory, most, share, runner.has_gpus, stored=folder is not None)
        task = Task(options, size.stored, runner.holds_warnings)
        advance = opened.enter_context(_progress_bar(decisions, decisions - left, progress))
        lengths = {
            (each.market, str(each.setting.name)): len(each.case.windows) for each in missing
        }
        finished = runner.run(list(batches(missing, size)), study.cases, task)
        for market, part in opened.enter_context(closing(finished)):
            for text in part.origin.get("warnings", ()):
                warn(text)
            parts[market].append(store.save(market, part) if store else part)
            advance(len(part.settings) * len(part.seeds) * lengths[market, part.settings[0]])
        if store:
            store.finish()
    warn_of_what_was_left_out(Reader(study, parts), decisions)
    estimates = SweepEstimates({each.setting.name: each.strategy for each in backtests})
    return SweepResult(study, parts, folder, True, estimates)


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
    possible = sum(len(study.markets) - len(setting.impossible) for setting in study.settings)
    wanted = possible * len(study.seeds)
    if finished < wanted:
        warn(f"{path} holds {finished:,} of {wanted:,} backtests; repeat its sweep to finish it")
    return SweepResult(study, parts, path, finished >= wanted, SweepEstimates())


def _runner(client: Any, workers: Any, options: SweepOptions) -> AbstractContextManager[Runner]:
    """The arguments are checked now. Any workers start when the context is entered."""
    if client is not None and workers is not None:
        cause = parameter("workers") + " starts a cluster, and " + parameter("client")
        raise InputError(cause + " names one; keep one of them")
    if workers is not None:
        return _on_local_cluster(worker_gpus(workers, options.device, options.engine))
    if client is not None:
        return nullcontext(DaskRunner(client))
    return nullcontext(OverlappingRunner() if options.job().device.type == "cuda" else Runner())


@contextmanager
def _on_local_cluster(gpus: list[str | None]) -> Iterator[Runner]:
    with local_client(gpus) as client:
        yield DaskRunner(client)


def _distinct_seeds(seeds: Any) -> np.ndarray:
    checked = as_seeds(seeds).numpy()
    distinct, counts = np.unique(checked, return_counts=True)
    if len(distinct) < len(checked):
        repeated = some(distinct[counts > 1])
        raise InputError(parameter("seeds") + f" repeats {repeated}; give each seed once")
    return checked


def _share(backtests: Sequence[Backtest], seeds: int, workers: int) -> int:
    """The most decisions in a chunk that leaves two chunks for each of the `workers`."""
    solved = sum(len(each.case.windows) * (seeds if each.kind.seeded else 1) for each in backtests)
    return solved // (2 * workers) if workers else solved * seeds


def _as_folder(name: str, folder: Any) -> Path:
    if not isinstance(folder, str | os.PathLike) or folder == "" or "://" in str(folder):
        raise InputError(
            f"{folder!r} is not a folder; give a local path such as 'runs/first'", parameter=name
        )
    return Path(folder).expanduser().absolute()


def _missing(backtests: Sequence[Backtest], reader: Reader) -> dict[Backtest, np.ndarray]:
    """The seeds that each backtest lacks, if any. Equal lists of them are one object."""
    study = reader.study
    distinct = {study.seeds.tobytes(): study.seeds}
    lacking: dict[tuple[int, Setting], np.ndarray] = {}
    for market in range(len(study.markets)):
        for group in reader.groups(market):
            seeds = study.seeds[~np.isin(study.seeds, group.seeds)]
            seeds = distinct.setdefault(seeds.tobytes(), seeds)
            lacking |= {(market, setting): seeds for setting in group.settings}
    found = ((each, lacking.get((each.market, each.setting), study.seeds)) for each in backtests)
    return {backtest: seeds for backtest, seeds in found if len(seeds)}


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
