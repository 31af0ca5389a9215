"""Every option, once: it is a flag, and under the same name a key of the TOML file."""

from dataclasses import dataclass, replace
from pathlib import Path


@dataclass(frozen=True)
class Option:
    """`kind` is `object` where the reader of the value checks it. No `help` hides the flag."""

    kind: type
    help: str
    metavar: str | None = None
    many: bool = False
    negatable: bool = False


def flag(key: str) -> str:
    return "--" + key.replace("_", "-")


def _count(text: str) -> Option:
    return Option(int, text, "N")


def _number(text: str) -> Option:
    return Option(float, text, "X")


def _share(text: str) -> Option:
    """Written 0.1 or 10%."""
    return Option(object, text, "X")


def _word(text: str, *, many: bool = False) -> Option:
    return Option(str, text, "NAME", many)


def _file(text: str = "") -> Option:
    """Of values by asset. The rarer ones are hidden, and meant for the TOML file."""
    return Option(Path, text, "FILE")


def _switch(text: str) -> Option:
    return Option(bool, text, negatable=True)


READER = {
    "column": _word("The column to read. Repeat it to pick assets of a wide table.", many=True),
    "dayfirst": _switch("Whether 01/02/2024 is the first of February."),
    "decimal": Option(str, "The mark before decimals: . or ,", "MARK"),
    "encoding": _word("Of text that is not Unicode, such as cp1251."),
    "sheet": Option(object, "A workbook's sheet or a file's table, by name or from 0.", "NAME"),
}
SETTLING = ("dayfirst", "decimal", "encoding")  # these also settle any other file that is in doubt
_STRATEGY_FILES = (
    "probabilities_file",
    "view_means",
    "view_volatilities",
    "uncertainty_file",
    *("forecasts", "views", "market_weights", "factor_returns", "covariance_file", "sectors"),
    *("budgets", "weights", "exposure", "min_weight_file", "max_weight_file", "min_held_file"),
    *("min_trade_file", "max_trade_file", "lots_file"),
    *("plan", "loadings", "factor_cov", "specific"),
)
COST_FILES = {"cost_bps": "cost_file", "borrow_bps": "borrow_file", "fee_bps": "fee_file"}
FILES = (
    *_STRATEGY_FILES,
    *COST_FILES.values(),
    "volumes",
    "holdings",
    "shares",
    "universe",
)  # by asset
BOUNDS = ("min_weight", "max_weight", "min_held", "min_trade", "max_trade", "lots")  # or a file


def _readers(*roles: str, unit: bool = True) -> dict[str, Option]:
    """Hidden copies of the reader's options for other files than prices, as --forecasts-sheet."""
    own = READER | ({"unit": _word("")} if unit else {})
    of_words = {"sectors_decimal", "sectors_unit", "universe_decimal"}
    found = {f"{role}_{key}": replace(each, help="") for role in roles for key, each in own.items()}
    return {key: each for key, each in found.items() if key not in of_words}


MARKET = {
    "risk_free": Option(
        Path, "Annual rate: 0.03, 3%, or a file. MARKET=RATE sets one market's.", "RATE", many=True
    ),
    "benchmark": Option(Path, "A file of prices, or MARKET=FILE. Repeatable.", "FILE", many=True),
    "returns": _switch("The files hold returns, not prices."),
    "unit": _word("Those returns are in percent, or are a fraction."),
    "start": Option(object, "The first day to read, as 2021-01-31.", "DATE"),
    "end": Option(object, "The last day to read.", "DATE"),
    "min_history": Option(
        object, "Months of returns that admit an asset; 24. none demands all.", "N"
    ),
    "universe": Option(
        Path, "Membership: ticker,start,end rows, or 0 and 1 by date and asset.", "FILE"
    ),
    "universe_inclusive": _switch("Whether a spell's end is its last day inside."),
    "keep": _word("Cash or a bill fund, whose price may stand still. Repeatable.", many=True),
    "frequency": _word("Make daily, weekly, monthly or quarterly returns."),
    "dated_by_start": _switch("A row dated Monday or the 1st covers the span that follows."),
    "periods_per_year": _number("Inferred from the dates unless given."),
    **READER,
    **_readers("rate", "benchmark", "universe", unit=False),
    "rate_unit": _word(
        "A rate file holds percent or fraction. The five options above also exist as "
        "--rate-column, --benchmark-column, --forecasts-column and so on."
    ),
    "rate_per": _word("That rate is per year, or per period of its rows."),
    "benchmark_returns": _switch("The benchmarks' files hold returns, in --benchmark-unit."),
    "benchmark_unit": Option(str, "", "NAME"),
}
STRATEGY = {
    "clustering": _word(
        "none, hierarchical, kmeans or dbscan. A sweep takes a list, and all four by default.",
        many=True,
    ),
    "objective": _word(
        "sharpe (default), variance, utility, return, diversification, tracking, sortino, "
        "omega, calmar, var, ratio, or a --measure alone. A sweep takes a list.",
        many=True,
    ),
    "risk_aversion": _number("For the utility objective."),
    "risk": _word("For utility, risk-parity, hrp or herc: a measure in place of the variance."),
    "measure": _word(
        "What the ratio objective divides by: cvar, evar, worst, mad, semideviation, "
        "fourth-moment, fourth-lower-moment, cdar, edar, average-drawdown, ulcer, "
        "uncompounded-drawdown or drawdown."
    ),
    "level": _number("For var, cvar, evar, cdar and edar: 0.99 looks at the worst 1%."),
    "threshold": _share("For sortino and omega: the annual return below which a period loses; 0."),
    "l2": _number("A penalty on the sum of the squared weights."),
    "target_volatility": _share("Scale a rule's weights to this annual volatility, within --net."),
    "mean": _word("sample (default), bayes-stein, ewma, forecasts or black-litterman."),
    "forecasts": Option(
        Path, "Annual returns by asset and date. A sweep takes several.", "FILE", many=True
    ),
    "plan": Option(
        Path, "Beside --forecasts, those for the next decision. Repeatable.", "FILE", many=True
    ),
    "covariance": _word(
        "single-index (default), james-stein, ledoit-wolf, sample, ewma or factors."
    ),
    "probabilities": _word("Of the window's rows: equal (default), ewma, given or views."),
    "probabilities_file": _file("A probability for each date."),
    "view_means": _file("Entropy pooling: annual returns by asset. Also --view-volatilities."),
    "view_volatilities": _file(),
    "ranking": _word(
        "Entropy pooling: assets by expected return, as A>B>C. Repeatable.", many=True
    ),
    "ellipsoid": _share("Take the worst mean in this confidence region, such as 80%."),
    "uncertainty": _share("Take the worst mean within this annual half-width."),
    "uncertainty_file": _file(),
    "halflife": _number("Of ewma, in months; 12."),
    "factors": _count("How many statistical factors; 5."),
    "loadings": _file("Assets x factors. With a vendor's risks: --factor-cov and --specific."),
    **dict.fromkeys(("factor_cov", "specific"), _file()),
    "sectors": _file("Fixed clusters: a label for each asset."),
    **dict.fromkeys(("views", "market_weights", "factor_returns", "covariance_file"), _file()),
    **dict.fromkeys(("market_risk_aversion", "confidence"), _number("")),
    "picks": Option(object, ""),
    "allocation": _word("equal (default) spreads a cluster's weight evenly; or assets, or nested."),
    "paper": Option(bool, "Start from the paper's algorithms as printed."),
    "resample": Option(bool, "Each seed fits a block bootstrap of the window."),
    "resample_block": _count("Resample in blocks of this many rows."),
    "cost_horizon": _number("Months over which the objective spreads trading costs."),
    "log_returns": _switch("Estimate on log returns."),
    "sample_if_short": _switch("Do not shrink the covariance of a short window."),
}
LIMITS = {
    "long_only": Option(bool, "Weights from 0 to 1. With no limit at all: the paper's search box."),
    "min_weight": Option(object, "A floor, or ASSET=X. Below 0 allows shorts.", "X", many=True),
    "max_weight": Option(object, "A cap such as 0.1, or ASSET=X. Repeatable.", "X", many=True),
    "max_assets": _count("Hold at most this many."),
    "min_assets": _count("Hold at least this many."),
    "min_held": _share("A position is zero or at least this."),
    "min_return": _share("A floor on the annual expected return."),
    "target_return": _share("The annual expected return, exactly."),
    "group": Option(object, "NAME=A,B:FLOOR:CAP, such as banks=BNP,GLE::0.2", "SPEC", many=True),
    "max_cluster_weight": Option(
        object, "A cap on each cluster, or NUMBER=X or SECTOR=X.", "X", many=True
    ),
    "max_noise_weight": _share("A cap on DBSCAN's noise."),
    "max_turnover": _share("A cap on buys plus sells at each decision."),
    "max_gross": _share("A cap on longs plus shorts."),
    "net": Option(object, "What the weights sum to; 1. Or FLOOR:CAP. The rest is cash.", "X"),
    "exposure": Option(
        object,
        "NAME=FILE:FLOOR:CAP, as beta=betas.csv:-0.1:0.1. An end may be a dated file.",
        "SPEC",
        many=True,
    ),
    "max_volatility": _share("A cap on the annual expected volatility."),
    "max_tracking_error": _share("A cap on the annual tracking error against --benchmark."),
    "max_risk": Option(
        object,
        "MEASURE=X, a loss a period, as ulcer=3% or cvar:0.99=4%. Repeatable.",
        "SPEC",
        many=True,
    ),
    "max_concentration": Option(
        object, "THRESHOLD:CAP on the sum of the weights above it, as 5%:40%.", "X:X"
    ),
    "min_trade": _share("A trade is zero or at least this."),
    "max_trade": _share("A cap on each asset's trade."),
    "lots": _share("Weights are multiples of this. Needs a range for --net."),
    **{f"{key}_file": _file() for key in BOUNDS},
}
CLUSTERS = {
    "clusters": _count("How many to aim for."),
    "max_clusters": _count("K-means tries counts up to this."),
    "min_size": _count("The fewest assets in a cluster."),
    "linkage": _word("Hierarchical: ward or complete."),
    "starts": _count("K-means: random starts."),
    "eps": _number("DBSCAN: the radius. Searched unless given."),
    "min_points": _count("DBSCAN: neighbours. Searched unless given."),
    "as_printed": _switch("DBSCAN: the paper's search for the radius."),
}
SOLVER = {
    "solver": _word(
        "swarm (default), exact, or a rule: hrp, herc, risk-parity, inverse-volatility or weights."
    ),
    "weights": _file("Your own weights by asset and date, to backtest."),
    "budgets": _file(),
    "hrp_linkage": _word(""),
    "node_limit": _count("Exact, under discrete rules: the most nodes to search."),
    "particles": _count("Particles in a swarm."),
    "iterations": _count("The most steps of a swarm."),
    "restarts": _count("Each seed gives the best of this many swarms."),
    "patience": _count("Stop after this many steps without gain; 0 never does."),
    "tolerance": _number("The least relative gain that counts."),
    "inertia": Option(object, "Its first and last value, as 0.9,0.4.", "X,X"),
    "polish": _switch("Finish exactly, or by local search."),
    "bounce": _switch("Particles turn back at a bound."),
    "personal_bests": _switch("Particles remember their own best."),
    "safeguards": _switch("Try equal weights; minimum variance if nothing beats cash."),
    "stretching": _word("none, repelling, printed, cluster or cluster-printed."),
    "stretch_after": _count("Steps without progress before stretching."),
    "stretch_gamma1": _number("The starting gamma1."),
    "stretch_gamma2": _number("The starting gamma2."),
    "stretch_mu": _number("The starting mu."),
    "stretch_drift": _number("The noise that those three gain."),
}
SCHEDULE = {
    "train": Option(object, "Months before the first decision; 24. Or as 52W, or 252D.", "N"),
    "every": Option(object, "Months between decisions; 1. Or weeks as 2W, or rows as 21D.", "N"),
    "window": _word("expanding (default) or rolling."),
    "offset": _count("Decide this many rows earlier; 0."),
    "lag": _count("Trade this many rows after deciding; 0."),
    "dates": Option(object, "Decide on these days, in place of --every.", "DATE,DATE", many=True),
    "band": _share("Trade only if some weight is more than this from its target."),
    "holdout": Option(object, "Instead, fit through this day and hold.", "DATE"),
    "in_sample": Option(bool, "Instead, fit and score on all dates."),
}
CROSS_VALIDATION = {
    "cv_groups": _count("Instead, cross-validate on so many groups of dates; 12."),
    "cv_tests": _count("The groups that each split tests on; 2."),
    "purge": _count("Rows left out on either side of a tested group; 5."),
    "embargo": _count("Further rows left out after it; 0."),
}
COMPARISON = {
    "metric": _word("What a seed is won on; sharpe."),
    "trials": _count("Strategies tried in all, for the deflated Sharpe ratio."),
    "against": _word("Test against cash, a benchmark or a strategy, and not equal weights."),
    "factsheet": _word("Make the report this one strategy's factsheet."),
    "factsheet_sectors": _file("For the factsheet: a sector for each asset."),
    "by_seed": Option(bool, "CSV and JSON get a row for each seed."),
}

_CONFIG = {"config": Option(Path, "A TOML file of these options. Flags override it.", "FILE")}
_COSTS = {
    "cost_bps": _number("Basis points on buys plus sells; 0."),
    "borrow_bps": _number("Basis points a year on short positions; 0."),
    "fee_bps": _number("Basis points of wealth for each asset traded; 0."),
    **dict.fromkeys(COST_FILES.values(), _file()),
    "volumes": _file("Money traded a day, or bars that have volumes: charges market impact."),
    "volumes_prices": _file("Closes, if --volumes is a table of shares."),
    "amount": _number("The fund's size, for market impact."),
    "coefficient": _number("Of market impact; 1."),
}
_COST_READERS = _readers(*COST_FILES.values(), "volumes")
STRATEGY_READERS = _readers(*_STRATEGY_FILES)
_DEVICE = {"device": _word("cpu, cuda, cuda:1 or mps; by default any GPU takes large jobs.")}
_ENGINE = _DEVICE | {"engine": _word("auto (default), numba, triton or torch.")}
_FORMAT = {"format": _word("table (default), csv or json, on standard output.")}
_OUTPUT = _FORMAT | {"report": Option(Path, "Write an HTML report to this file.", "FILE")}
_RUN = {
    "seeds": Option(object, "A count, or seeds as 100-199 or 3,7.", "N"),
    "out": Option(Path, "Store results here. The same command resumes.", "FOLDER"),
    "progress": _switch("A bar on standard error."),
}
_SWEEP = {
    "join": Option(bool, "Join all the files into one market."),
    "fallback": _word("Without a portfolio: hold (default), cash or raise."),
}
_SCALE = {
    "workers": Option(object, "Workers to start here: a count, or auto for one on each GPU.", "N"),
    "scheduler": Option(str, "A Dask scheduler whose workers do the work.", "URL"),
    "memory_mb": _number("The most memory for a chunk of work."),
    "chunk_size": _count("The most decisions, windows times seeds, in a chunk."),
}
_ONE = {
    "amount": _number("Cash to turn into whole shares at the last prices. Also the fund's size."),
    "fractional": Option(bool, "With --amount: give exact numbers of shares."),
    "holdings": Option(Path, "A file of asset,weight, or ASSET=X. Repeatable.", "FILE", many=True),
    "shares": _file("A broker's list of the shares held: prints the trades to make."),
    "cash": _number("With --shares: the cash that is held beside them; 0."),
    "lot": Option(
        object, "With --shares: trade in multiples of this, or ASSET=N; 1.", "N", many=True
    ),
    **_readers("holdings", "shares"),
    "seed": _count("The swarm's seed; 233."),
    "resamples": _count("How many fits --resample averages; 200."),
}
_PROBLEM = {
    "Strategy": STRATEGY,
    "Limits": LIMITS,
    "Data": MARKET | STRATEGY_READERS | _COST_READERS,
}
_TUNING = {"Clusters": CLUSTERS, "Solver": SOLVER}

# By command, and then by panel of its help.
COMMANDS: dict[str, dict[str, dict[str, Option]]] = {
    "demo": {"Options": _RUN | _OUTPUT | _ENGINE},
    "optimize": {"Options": _CONFIG | _COSTS | _ONE | _OUTPUT | _ENGINE, **_PROBLEM, **_TUNING},
    "sweep": {
        "Options": _CONFIG | _RUN | _COSTS | _SWEEP | _OUTPUT | COMPARISON,
        "Schedule": SCHEDULE | CROSS_VALIDATION,
        **_PROBLEM,
        **_TUNING,
        "Machines": _ENGINE | _SCALE,
    },
    "report": {
        "Options": _FORMAT
        | {"report": Option(Path, "Where to write it; FOLDER/report.html.", "FILE")}
        | COMPARISON
    },
    "bench": {
        "Options": {
            "assets": Option(int, "The size of a problem. Repeatable.", "N", many=True),
            "swarms": _count("Swarms in each timing; about a second's worth."),
            "save": _switch("Keep the sizes from which the GPU was the quicker, for later runs."),
        }
        | _DEVICE
        | _FORMAT
    },
    "compile": {},
}
FOR_STRATEGY = STRATEGY | LIMITS | CLUSTERS | SOLVER | STRATEGY_READERS
# In a sweep, a list for one of these makes an axis of a grid.
AXES = {
    key: option
    for key, option in (FOR_STRATEGY | SCHEDULE | _COSTS).items()
    if key
    not in (
        "group",
        "exposure",
        "picks",
        "ranking",
        "plan",
        "dates",
        "in_sample",
        *STRATEGY_READERS,
    )
    and (option.kind is not Path or option.many)
}


def known(command: str) -> dict[str, Option]:
    return {key: option for group in COMMANDS[command].values() for key, option in group.items()}
