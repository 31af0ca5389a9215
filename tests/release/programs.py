"""Programs written against the releases, through their public names alone.

Each returns what a user would look at. Swarms are kept short, because on another processor a
near tie in float32 can send a long one another way. Add programs, but change none.
"""

import contextlib
import io
import json
import shlex
import tempfile
import warnings
from dataclasses import replace
from functools import cache
from pathlib import Path

import numpy as np
import pandas as pd
import torch

import torchswarm as ts

# The relative differences that another processor, BLAS or library version may make.
EXACT, SINGLE_PRECISION, LOCAL_SEARCH = 1e-7, 2e-3, 5e-2
PROGRAMS = {}
SHORT = ts.Swarm(particles=12, iterations=8)
BARE = replace(SHORT, polish=False)
SCHEDULE = ts.WalkForward(train=8, every=2)
EVEN = [1 / 9] * 9
GROUPS = {"first": ts.Group([0, 1, 2], 0.3, 0.5)}
LIMITS = {
    "search box": {},
    "long only": {"constraints": ts.Constraints()},
    "bounds": {"constraints": ts.Constraints(min_weight={3: 0.05}, max_weight=0.25)},
    "groups": {"constraints": ts.Constraints(groups=GROUPS, min_return=0.05)},
    "target": {"constraints": ts.Constraints(target_return=0.3)},
    "130/30": {"constraints": ts.Constraints(min_weight=-0.2, max_gross=1.6)},
    "turnover": {"constraints": ts.Constraints(max_turnover=0.3), "holdings": EVEN},
    "clusters": {
        "constraints": ts.Constraints(max_cluster_weight=0.4, max_noise_weight=0.1),
        "clusters": [0, 0, 0, 1, 1, 2, 2, 2, -1],
    },
    "holdings": {"constraints": ts.Constraints(max_assets=3, min_held=0.1)},
    "exactly five": {"constraints": ts.Constraints(min_assets=5, max_assets=5, groups=GROUPS)},
}


def program(tolerance):
    def register(function):
        PROGRAMS[function.__name__] = function, tolerance
        return function

    return register


def run(name):
    """A program's output as plain JSON, from an empty working folder."""
    with tempfile.TemporaryDirectory() as folder, contextlib.chdir(folder):
        return plain(PROGRAMS[name][0]())


def plain(value):
    if isinstance(value, pd.DataFrame):
        columns = {str(name): plain(column.to_numpy()) for name, column in value.items()}
        return {"index": [str(label) for label in value.index], "columns": columns}
    if isinstance(value, dict | pd.Series):
        return {str(key): plain(item) for key, item in value.items()}
    if isinstance(value, np.ndarray | np.generic | torch.Tensor):
        return plain(value.tolist())
    if isinstance(value, list | tuple):
        return [plain(item) for item in value]
    return value if value is None or isinstance(value, bool | int | float) else str(value)


@cache
def market(assets=9, seed=0):
    made = ts.synthetic_market(assets, years=1, seed=seed)
    return ts.Market(made.returns + 0.001, 0.02, made.benchmarks, synthetic=True)


def moments():
    """Two problems, of which the second has no portfolio that beats the rate."""
    returns = market().returns.to_numpy()
    mean = 252 * returns.mean(0)
    return np.stack([mean, -abs(mean)]), 252 * np.cov(returns.T)


def members(result, names):
    return {name: getattr(result, name) for name in names.split()}


def solved(objectives, limits, names="weights value status", **options):
    return {
        f"{objective}, {name}": members(
            ts.solve(*moments(), objective=objective, **LIMITS[name], **options), names
        )
        for objective in objectives
        for name in limits
    }


@program(EXACT)
def default_solver():
    return solved(["sharpe", "variance", ts.Utility(4)], LIMITS, seeds=[3, 2**40])


@program(1e-6)
def interior_point():
    return solved(["sharpe", ts.Utility(4)], list(LIMITS)[:8], solver=ts.Exact(), engine="torch")


@program(EXACT)
def costs():
    options = {"holdings": EVEN, "cost": 0.02}
    return solved(["sharpe", ts.Utility(4)], ["search box", "130/30", "holdings"], **options)


@program(SINGLE_PRECISION)
def fused_swarms():
    limits = ["search box", "bounds", "holdings"]
    names = "weights value gap status steps history engine device"
    return solved(["sharpe", "variance"], limits, names, solver=BARE, seeds=[5], trace=True)


@program(SINGLE_PRECISION)
def torch_swarms():
    names = "weights value gap status steps engine"
    stretching = ts.Stretching("cluster", after=1)
    solver = replace(BARE, particles=2, stretching=stretching)
    return solved(["sharpe"], LIMITS, names, solver=solver, engine="torch")


def scenario_values(objectives, solver, names):
    options = {"returns": market().returns.to_numpy(), "periods_per_year": 252, "solver": solver}
    return {
        getattr(objective, "__name__", objective): members(
            ts.solve(objective=objective, **LIMITS["bounds"], **options), names
        )
        for objective in objectives
    }


def calm_and_spread(weights, returns):
    return returns.mean(-1) / returns.abs().mean(-1) - 0.05 * weights.square().sum(-1)


@program(SINGLE_PRECISION)
def scenario_swarms():
    objectives = ["sortino", "cvar", "var", "omega", "calmar", "drawdown", calm_and_spread]
    return scenario_values(objectives, BARE, "weights value gap status")


@program(LOCAL_SEARCH)
def scenario_finishes():
    return scenario_values(["cvar", "var", calm_and_spread], SHORT, "value")


@program(SINGLE_PRECISION)
def portfolio():
    held = dict.fromkeys(market().returns.columns, 1 / 9)
    strategy = ts.Strategy(
        clustering=ts.Hierarchical(clusters=3, linkage="complete"),
        allocation="assets",
        constraints=ts.Constraints(max_cluster_weight=0.5, max_turnover=0.5),
        solver=SHORT,
    )
    found = ts.optimize(market(), strategy, holdings=held, cost_bps=5)
    names = "weights value status history steps holdings seed mean cov clusters excluded metrics"
    prices = pd.Series(np.arange(9) + 20.0, found.weights.index)
    return members(found, f"{names} baselines linkage risk_free in_sample synthetic") | {
        "orders": found.orders(10_000, prices)
    }


@program(SINGLE_PRECISION)
def papers_algorithms():
    strategies = {
        name: ts.Strategy.paper(name, particles=10, iterations=6)
        for name in ("swarm", "hierarchical", "kmeans", "dbscan")
    }
    names = "weights value gap clusters linkage steps history engine"
    return {key: members(ts.optimize(market(16), each), names) for key, each in strategies.items()}


@program(1e-5)
def resampled_portfolio():
    strategy = ts.Strategy(resample=True, constraints=ts.Constraints(), solver=ts.Exact())
    found = ts.optimize(market(), strategy, resamples=6)
    return members(found, "weights value gap status draws steps") | {"bands": found.bands()}


@program(EXACT)
def frontiers():
    limits = {"long only": None, "few": ts.Constraints(max_assets=4, max_weight=0.5)}
    found = {
        name: ts.frontier(market(), ts.Strategy(constraints=each), points=4)
        for name, each in limits.items()
    }
    return {name: [each.weights, each.points.drop(columns="gap")] for name, each in found.items()}


def swept(result, name):
    pairs = [(name, strategy) for strategy in result.strategies]
    return members(result, "summary baselines seeds strategies in_sample complete") | {
        "weights": [result.weights(*pair) for pair in pairs],
        "clusters": [result.clusters(*pair) for pair in pairs],
        "decisions": [result.decisions(*pair).drop(columns="gap") for pair in pairs],
    }


@program(1e-6)
def convex_sweep():
    strategies = {
        "default": ts.Strategy(),
        "kmeans": ts.Strategy(clustering="kmeans", covariance="james-stein", log_returns=True),
        "stepped": ts.Strategy(constraints=ts.Constraints(max_turnover=0.2), cost_horizon=3),
        "resampled": ts.Strategy(resample=5, objective="variance"),
    }
    markets = {"wide": market(), "narrow": market(5, 1).returns}
    result = ts.sweep(markets, strategies, seeds=[7, 3], schedule=SCHEDULE, cost_bps=10)
    comparison = result.compare(draws=200)
    return swept(result, "wide") | members(comparison, "table differences metric level trials")


@program(SINGLE_PRECISION)
def stored_holdout():
    strategies = {
        "bare": ts.Strategy(solver=BARE),
        "tail": ts.Strategy(objective="cvar", solver=BARE),
    }
    for seeds in (1, 2):
        ts.sweep(market(), strategies, seeds=seeds, schedule=ts.Holdout("2015-09"), out="run")
    result = ts.load("run")
    pair = "market", "bare"
    return swept(result, "market") | {
        "phases": result.phases(*pair),
        "bands": result.bands(*pair),
        "mean": result.returns(*pair, "mean").iloc[:5],
    }


@program(EXACT)
def estimators():
    from sklearn.covariance import OAS

    returns = market().returns
    estimator = ts.SwarmEstimator(ts.Strategy(covariance=OAS()), risk_free=0.01)
    estimator.set_params(strategy__constraints__max_weight=0.3).fit(returns[:200])
    return [estimator.weights_, estimator.predict(returns[200:205]), estimator.score(returns[200:])]


def command(line):
    from torchswarm.cli import main

    out = io.StringIO()
    with contextlib.redirect_stdout(out), contextlib.redirect_stderr(io.StringIO()):
        try:
            main(shlex.split(line))
        except SystemExit as end:
            return out.getvalue() if not end.code else end.code


@program(SINGLE_PRECISION)
def command_line():
    (100 * (1 + market().returns).cumprod()).to_csv("prices.csv")
    Path("study.toml").write_text(
        'seeds = "3,7"\ncost-bps = 3\nrisk_free = "2%"\ntrain = 10\nout = "run"\n'
        '[market.north]\nfiles = "prices.csv"\n'
        "[strategy.printed]\npaper = true\niterations = 6\n"
        '[strategy.capped]\nmax_weight = { "*" = 0.3, TECH1 = 0.1 }\n'
        'group.banks = { assets = ["BANK1", "BANK2"], max_weight = 0.25 }\n'
    )
    swept = json.loads(command("sweep --config study.toml --format json"))
    limits = "--max-assets 4 --min-held 5% --max-weight 0.4 --amount 50000"
    return {
        "sweep": swept | {"seconds": list(swept["seconds"]), "engine": None},
        "report": pd.read_csv(io.StringIO(command("report run --format csv --by-seed"))),
        "optimize": json.loads(command(f"optimize prices.csv {limits} --format json")),
        "refusals": [command("optimize absent.csv"), command("sweep prices.csv --seeds 0")],
    }


@program(EXACT)
def reading():
    Path("prices.csv").write_text(
        "Date;A;B\n02.01.2024;1.000,5;20\n03.01.2024;;21\n04.01.2024;1.010,25;19,5\n"
        "15.01.2024;990;22\n"
    )
    Path("rate.csv").write_text("DATE,DGS1\n2024-01-02,4.8\n2024-01-04,4.9\n")
    with warnings.catch_warnings(action="ignore", category=ts.InputWarning):
        prices = ts.read_prices("prices.csv")
        rate = ts.read_rate("rate.csv")
        made = ts.Market(ts.to_returns(prices), rate, periods_per_year=252)
    return [prices, rate, made.returns, made.rate]


def forecasts():
    return 0.1 + market().returns.rolling(60).sum().dropna()


@program(EXACT)
def grid_verdict():
    settings = ts.grid(max_weight=[0.2, 0.4], covariance=["sample", "ledoit-wolf"], offset=[0, 5])
    comparison = ts.sweep(market(), settings, schedule=SCHEDULE, cost_bps=3).compare(draws=100)
    return {
        "verdict": comparison.verdict,
        "by": comparison.by("max_weight"),
        "timing": comparison.timing_luck(),
        "ranking": comparison.ranking()[["max_weight", "sharpe", "equal", "ruined"]],
    }


@program(EXACT)
def own_inputs():
    tilt = dict(zip(market().returns, range(9), strict=True))
    neutral = ts.Constraints(net=0, min_weight=-0.3, max_gross=2, exposures={"tilt": (tilt, -1, 1)})
    calm = ts.Constraints(max_volatility=0.15, net=(0, 1))
    strategies = {
        "neutral": ts.Strategy(mean=forecasts(), constraints=neutral, objective=ts.Utility(5)),
        "calm": ts.Strategy(mean=forecasts(), constraints=calm, objective="return"),
        "shrunk": ts.Strategy(mean="bayes-stein", covariance=ts.Factors(2)),
        "recent": ts.Strategy(mean=ts.EWMA(3), covariance=ts.EWMA(3), l2=0.01),
        "tail": ts.Strategy(objective=ts.CVaR(0.9), constraints=ts.Constraints()),
        "tracker": ts.Strategy(objective="tracking", constraints=ts.Constraints(max_assets=4)),
        "hrp": ts.Strategy(solver=ts.HRP()),
        "parity": ts.Strategy(solver=ts.RiskParity()),
        "given": ts.Strategy(solver=ts.Weights({"TECH1": 0.6})),
    }
    result = ts.sweep(market(), strategies, schedule=SCHEDULE, cost_bps=3, borrow_bps=50)
    weights = {name: result.weights("market", name, 0) for name in strategies}
    return weights | {"sharpe": result.summary["sharpe"]}


@program(EXACT)
def cross_validation():
    long_only = ts.Constraints(max_weight=0.4)
    strategies = {
        "nested": ts.Strategy(
            clustering=ts.Hierarchical(clusters=3), allocation="nested", constraints=long_only
        ),
        "herc": ts.Strategy(solver=ts.HERC(clusters=3, risk="cvar")),
    }
    result = ts.sweep(market(), strategies, schedule=ts.PurgedCV(4, 2, 3, 1), cost_bps=3)
    weights = {name: result.weights("market", name, 0) for name in strategies}
    return weights | {"summary": result.summary[["strategy", "path", "sharpe", "turnover"]]}


@program(SINGLE_PRECISION)
def a_desks_questions():
    limits = ts.Constraints(max_weight=0.2, max_risk={"cvar": 0.05})
    model = ts.Strategy(objective=ts.Utility(5), covariance=ts.Factors(2), constraints=limits)
    portfolio = ts.optimize(market(), model)
    weighing = ts.grid(replace(model, cost_horizon=2), amount=[1e6, 1e8])
    result = ts.sweep(market(), weighing, schedule=SCHEDULE, impact=ts.Impact(1e8))
    return {
        "limits": portfolio.limits,
        "ticket": portfolio.trades({"TECH1": 100}, dict.fromkeys(market().returns, 50), 1e5),
        "capacity": result.summary[["amount", "annual_return"]],
        "sides": result.attribution("market", "amount=1000000", 0, by="side").sum(),
    }


@program(EXACT)
def gradients():
    mean, cov = moments()
    mean = torch.tensor(mean, requires_grad=True)
    weights = ts.PortfolioLayer(ts.Utility(20))(mean, torch.tensor(cov))
    weights.square().sum().backward()
    return {"weights": weights.detach(), "gradient": mean.grad}


@program(EXACT)
def files_of_values():
    (100 * (1 + market().returns).cumprod()).to_csv("prices.csv")
    table = forecasts()[::20].round(4)
    last = table.iloc[-1]
    table.to_csv("wide.csv")
    table.stack().rename_axis(["date", "asset"]).rename("value").to_csv("long.csv")
    table.set_axis(table.index + pd.Timedelta(hours=18)).to_parquet("evenings.parquet")
    last.map("{:.2%}".format).to_csv("percent.csv", sep=";", header=False)
    (252 * market().returns.cov()).to_csv("cov.csv")
    Path("sectors.csv").write_text("".join(f"{asset},{asset[:2]}\n" for asset in table))
    Path("held.csv").write_text("name,shares,weight\nTECH1,10,60%\nBANK1,7,0.4\n")
    Path("weights.csv").write_text("date,asset,weight\n2015-03-31,TECH1,1\n2015-06-30,TECH1,0.5\n")
    spells = (
        f"{asset},2015-0{at + 1}-01,{'2015-12-01' * (at % 2)}" for at, asset in enumerate(table)
    )
    Path("members.csv").write_text("\n".join(["ticker,start,end", *spells]))
    lines = [f"--forecasts {file}" for file in ("wide.csv", "long.csv", "evenings.parquet")]
    lines += ["--forecasts percent.csv", "--covariance-file cov.csv", "--sectors sectors.csv"]
    lines += ["--holdings held.csv --max-turnover 0.5", "--weights weights.csv"]
    lines += ["--universe members.csv", "--exposure tilt=wide.csv::0.1"]
    ran = {line: command(f"optimize prices.csv --long-only {line} --format csv") for line in lines}
    return {line: pd.read_csv(io.StringIO(out))["weight"] for line, out in ran.items()}


def stored_grid(caps=(0.2, 0.4)):
    """The frozen grid, with a table of forecasts and one of costs that is labelled by month."""
    assets = market(7).returns.columns
    months = pd.period_range("2014-12", "2015-12", freq="M")
    steps = np.arange(len(months))[:, None] + np.arange(len(assets))
    expected = pd.DataFrame(0.1 + steps % 5 / 50, months.to_timestamp(), assets)
    settings = ts.grid(
        ts.Strategy(mean=expected),
        max_weight=list(caps),
        covariance=["sample", ts.EWMA(3)],
        lag=[0, 1],
    )
    costs = pd.DataFrame(5.0 * (1 + steps % 3), months, assets)
    return {"strategies": settings, "schedule": SCHEDULE, "cost_bps": costs}


def stored_call():
    """The strategies and terms of the frozen run. Its markets are in the run itself."""
    from sklearn.covariance import OAS

    limits = ts.Constraints(max_weight={"TECH1": 0.3}, groups={"g": (["BANK1", "TECH2"], 0.1, 0.5)})
    strategies = {
        "default": ts.Strategy(clustering=ts.Hierarchical(clusters=3, linkage="complete")),
        "paper": ts.Strategy.paper("kmeans", particles=8, iterations=6),
        ("utility", 3): ts.Strategy(
            objective=ts.Utility(3), covariance=OAS(), constraints=limits, solver=ts.Exact()
        ),
    }
    return {"strategies": strategies, "schedule": SCHEDULE, "cost_bps": 3, "fallback": "cash"}
