"""The commands. Each checks what it cheaply can before the work starts."""

import re
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from dataclasses import replace
from typing import Any

import typer

import torchswarm as ts
from torchswarm.backtest.splits import needs_one_history
from torchswarm.checks import number, refusal
from torchswarm.cli import models, options
from torchswarm.cli.account import Account
from torchswarm.cli.axes import build_grid, has_axes, with_axes
from torchswarm.cli.config import Axis, Values, pick, read_settings
from torchswarm.cli.files import Files
from torchswarm.cli.markets import Priced, read_markets
from torchswarm.cli.messages import FAILED, say
from torchswarm.cli.output import FORMATS
from torchswarm.cli.show import show_portfolio, show_sweep, show_ticket
from torchswarm.cli.show_bench import show_bench
from torchswarm.cli.strategies import METHODS, build_strategies, listed
from torchswarm.errors import InputError, warn
from torchswarm.problem.sizes import MAX_SEEDS
from torchswarm.results import exclusions
from torchswarm.results.case import EQUAL_WEIGHT
from torchswarm.results.comparison.compare import check_contest
from torchswarm.results.comparison.rival import CASH
from torchswarm.results.orders import LARGEST_AMOUNT
from torchswarm.results.study import IMPACT_AXES
from torchswarm.runtime import thresholds
from torchswarm.runtime.devices import CPU, default_device
from torchswarm.text import some

_DEMO = {"seeds": 20, "cost_bps": 3}
_FOR_SWEEP = (
    *options.COST_FILES,
    "impact",
    "fallback",
    "out",
    "memory_mb",
    "chunk_size",
    "device",
    "engine",
)


def demo(flags: Values) -> None:
    _check_output(flags)
    # The paper's swarms stop short of the optimum, so their seeds differ. The exact ones agree.
    paper = ts.Strategy.paper()
    strategies = {
        "paper's swarm": paper,
        "clustered": replace(paper, clustering=ts.Hierarchical(clusters=12, min_size=1)),
        "5 holdings": replace(paper, constraints=ts.Constraints(max_assets=5)),
        "exact": ts.Strategy(),
    }
    _sweep({"synthetic": ts.synthetic_market()}, strategies, _DEMO | flags)
    if "report" not in flags and flags.get("format", "table") == "table":
        say("Next: torchswarm demo --report demo.html, or torchswarm sweep YOUR_PRICES.csv")


def sweep(flags: Values) -> None:
    settings = with_axes(read_settings("sweep", flags))
    _check_output(settings.shared)
    priced = read_markets(settings, join=settings.shared.get("join", False))
    build = build_grid if has_axes(settings) else build_strategies
    files = _files_for(priced.values(), settings.shared)
    strategies = build(settings, files, METHODS)
    # The grid sets what it varies, so any of its values can stand for the rest.
    values = {
        key: each[0] if isinstance(each, Axis) else each for key, each in settings.shared.items()
    }
    if "amount" in values and "volumes" not in values:
        raise InputError("--amount would do nothing in a sweep; it needs --volumes")
    values |= models.costs(values, files)
    for axis in set(IMPACT_AXES) & set(getattr(strategies, "axes", ())):
        # A stored grid is widened by a longer list, whose first value may be another.
        values["impact"] = replace(values["impact"], **{axis: getattr(ts.Impact(1), axis)})
    _sweep({name: each.market for name, each in priced.items()}, strategies, values)


def optimize(flags: Values) -> None:
    settings = read_settings("optimize", flags)
    values = settings.shared
    orders = None
    _check_output(values)
    amount = number("amount", values["amount"], 0, LARGEST_AMOUNT) if "amount" in values else None
    priced = _only(read_markets(settings, join=True), "market")
    if amount is not None and priced.prices is None and "volumes" not in values:
        raise InputError("--amount needs prices to count shares, and --returns has none; drop one")
    if values.get("fractional") and amount is None:
        raise InputError("--fractional would do nothing; it needs --amount")
    files = _files_for([priced], values)
    strategy = _only(build_strategies(settings, files, ["none"]), "strategy")
    given = pick(values, "seed", "resamples", "device", "engine") | models.costs(values, files)
    if account := Account.read(values, priced, files):
        portfolio = ts.optimize(priced.market, strategy, **account.arguments(strategy, given))
        ticket = account.ticket(portfolio, given.get("cost_bps", 0))
        with _then_reported(portfolio, values):
            return show_ticket(portfolio, ticket, account.cash, values.get("format", "table"))
    holdings = files.holdings(values["holdings"], values) if "holdings" in values else None
    portfolio = ts.optimize(priced.market, strategy, holdings=holdings, **given)
    if amount is not None and priced.prices is not None:
        # An asset that can be held has at most a holiday's gap, of which to_returns has warned.
        orders = portfolio.orders(amount, priced.prices.ffill(), **pick(values, "fractional"))
    with _then_reported(portfolio, values):
        show_portfolio(portfolio, orders, amount, values.get("format", "table"))


def report(flags: Values) -> None:
    result = ts.load(flags["folder"])
    assert result.folder is not None
    values = {"report": result.folder / "report.html"} | flags
    _check_output(values)
    if values.get("format") == "csv":  # the other formats have a place for this
        if len(corners := result.impossible):
            warn(f"{len(corners):,} backtests could not run; --format json gives the reasons")
        for name in result.markets:
            if text := exclusions.described(result.excluded(name)):
                warn(f"in {name!r}, {text}")
    _conclude(result, values)


def bench(flags: Values) -> None:
    from torchswarm.bench import bench as run_bench
    from torchswarm.bench.jobs import break_evens, jobs
    from torchswarm.bench.versions import versions

    _check_output(flags)
    style = flags.get("format", "table")
    if flags.get("save"):
        _check_saving(flags)
    engines = run_bench(**pick(flags, "assets", "swarms", "device"))
    # CSV has room for one table.
    others = None if style == "csv" else jobs(flags.get("device"), most=flags.get("swarms"))
    show_bench(engines, others, versions(), style)
    if flags.get("save") and others is not None:
        say(f"saved the thresholds in {thresholds.save(break_evens(others))}")
    if not all(table["passed"].all() for table in (engines, others) if table is not None):
        raise typer.Exit(FAILED)


def _check_saving(flags: Values) -> None:
    if given := [name for name in ("device", "swarms") if flags.get(name, "auto") != "auto"]:
        raise InputError(f"--save compares whole jobs on the CPU and the GPU; drop --{given[0]}")
    if flags.get("format") == "csv":
        raise InputError("--save needs the second table, which CSV lacks; use --format json")
    if default_device() == CPU:
        raise InputError("--save compares the CPU with a CUDA GPU, and there is none; drop it")


def compile(flags: Values) -> None:
    from torchswarm.compiling import compile_all

    for group, seconds in compile_all():
        say(f"{group}: ready in {seconds:.0f} s")


def _sweep(markets: Values, strategies: Any, values: Values) -> None:
    seeds = _seeds(values.get("seeds", 1))
    schedule = _schedule(values)
    check_contest(values.get("metric", "sharpe"), values.get("trials"), len(strategies))
    _check_names(markets, strategies, values)
    if isinstance(schedule, ts.PurgedCV) and "factsheet" in values:
        raise needs_one_history("--factsheet")
    with _client(values.get("scheduler")) as client:
        result = ts.sweep(
            markets,
            strategies,
            seeds=seeds,
            schedule=schedule,
            client=client,
            workers=_workers(values.get("workers")),
            progress=values.get("progress", True),
            **pick(values, *_FOR_SWEEP),
        )
    _conclude(result, values)


def _check_names(markets: Values, strategies: Any, values: Values) -> None:
    """Before the work, which a slip would otherwise waste. A grid's names are too many to list."""
    if not isinstance(strategies, dict):
        return
    benchmarks = [name for market in markets.values() for name in market.benchmarks]
    rivals = [CASH, EQUAL_WEIGHT, *benchmarks, *strategies]
    for key, known in (("factsheet", list(strategies)), ("against", rivals)):
        if key in values and values[key] not in known:
            raise refusal(key, values[key], f"choose from {some(map(repr, known), 12)}")


def _conclude(result: Any, values: Values) -> None:
    comparison = result.compare(**pick(values, "metric", "trials", "against"))
    about = {"comparison": comparison, "strategy": values.get("factsheet")}
    if "factsheet_sectors" in values:
        assets = [asset for each in result.markets.values() for asset in each.returns.columns]
        files = Files(list(dict.fromkeys(assets)), values)
        about["sectors"] = files.values("factsheet_sectors", values["factsheet_sectors"], {})
    with _then_reported(result, values, **about):
        show_sweep(result, comparison, values.get("format", "table"), values.get("by_seed", False))


@contextmanager
def _then_reported(result: Any, values: Values, **settings: Any) -> Iterator[None]:
    """The report is written even if the output's reader has left, as `head` does."""
    try:
        yield
    finally:
        if "report" in values:
            say(f"Writing {values['report']}")
            result.report(values["report"], **settings)


def _check_output(values: Values) -> None:
    style = values.get("format", "table")
    if style not in FORMATS:
        raise InputError(f"--format is {style!r}; choose from {', '.join(FORMATS)}")
    if values.get("by_seed") and style == "table":
        raise InputError("--by-seed needs --format csv or --format json")
    for key, needed in (("factsheet", "report"), ("factsheet_sectors", "factsheet")):
        if key in values and needed not in values:
            raise InputError(f"{options.flag(key)} would do nothing; it needs --{needed}")
    if "report" in values:
        from torchswarm.report.files import report_path

        report_path(values["report"])


def _files_for(markets: Iterable[Priced], values: Values) -> Files:
    for role in (*options.COST_FILES.values(), "volumes", "holdings", "shares"):
        if role not in values and (idle := [key for key in values if key.startswith(f"{role}_")]):
            needed = options.flag(role)
            raise InputError(f"{options.flag(idle[0])} would do nothing; it needs {needed}")
    assets = (asset for each in markets for asset in each.market.returns.columns)
    return Files(list(dict.fromkeys(assets)), values)


def _only(named: Values, kind: str) -> Any:
    if len(named) > 1:
        raise InputError(f"optimize takes one {kind}, not {', '.join(named)}; use sweep to compare")
    return next(iter(named.values()))


def _seeds(given: Any) -> Any:
    if not isinstance(given, str):
        return given
    if re.fullmatch(r"[0-9]{1,19}", given):
        return int(given)
    seeds: list[int] = []
    for part in given.replace(" ", "").removesuffix(",").split(","):
        ends = re.fullmatch(r"([0-9]{1,19})(?:-([0-9]{1,19}))?", part)
        if not ends or int(ends[2] or ends[1]) < int(ends[1]):
            raise InputError(f"--seeds is {given!r}; give a count, or seeds as 100-199 or 3,7")
        # One more than a sweep takes is enough to have it refused.
        seeds += range(int(ends[1]), int(ends[2] or ends[1]) + 1)[: MAX_SEEDS + 1 - len(seeds)]
    return seeds


def _workers(given: Any) -> Any:
    return int(given) if isinstance(given, str) and re.fullmatch(r"[0-9]{1,9}", given) else given


def _schedule(values: Values) -> Any:
    walk = pick(values, "train", "every", "dates", "window", "offset", "lag", "band")
    splits = pick(values, *options.CROSS_VALIDATION)
    chosen = [*list(walk)[:1], *list(splits)[:1]]
    chosen += [key for key in ("holdout", "in_sample") if values.get(key)]
    if len(chosen) > 1:
        flags = " and ".join(map(options.flag, chosen))
        raise InputError(f"{flags} belong to different schedules; keep one")
    if splits:
        return ts.PurgedCV(**{key.removeprefix("cv_"): value for key, value in splits.items()})
    if "holdout" in values:
        return ts.Holdout(str(values["holdout"]))
    if "dates" in walk:
        if "every" in walk:
            raise InputError("--dates and --every both say when to decide; keep one")
        walk["every"] = listed(list(map(str, walk.pop("dates"))))
    return None if values.get("in_sample") else ts.WalkForward(**walk)


@contextmanager
def _client(address: str | None) -> Iterator[Any]:
    if address is None:
        yield None
        return
    try:
        from distributed import Client
    except ImportError:
        raise InputError("--scheduler needs Dask; install torchswarm-portfolio[dask]") from None
    remedy = "start one with `dask scheduler`, and give its address as tcp://HOST:PORT"
    if not address.strip():  # Dask would start a cluster of its own
        raise InputError(f"--scheduler is empty; {remedy}")
    try:
        client = Client(address, set_as_default=False)
    except (OSError, ValueError) as error:
        raise InputError(f"no scheduler answers at {address} ({error}); {remedy}") from None
    with client:
        if not client.nthreads():
            say(f"waiting for a worker: start one with `dask worker {address}`")
            client.wait_for_workers(1)
        yield client
