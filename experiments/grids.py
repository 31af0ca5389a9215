"""python -m experiments.grids CHECK: what grids cost, and whether their verdicts can be trusted.

speed      decisions a second beside skfolio, on the Nifty 50
scaling    ten times the settings, and the comparison and report at 10,000
million    peak memory while a million distinct decisions stream to disk
noise      the verdict on synthetic markets with no edge, and with a planted one
"""

import argparse
import resource
import sys
import tempfile
import time
import warnings
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd
import torch

import torchswarm as ts
from experiments.common import RISK_FREE, race, shared, show, timed

CAPS = np.linspace(0.04, 0.15, 12).round(2).tolist()
COVARIANCES = ["sample", "single-index", "james-stein"]
TURNOVER = 0.3
PEERS_CAPS = CAPS[1::5]  # skfolio runs a sample of the settings, with its quickest covariance


def nifty() -> ts.Market:
    prices = ts.read_prices(shared() / "data" / "markets" / "nifty50.csv")
    return ts.Market(ts.to_returns(prices), RISK_FREE, periods_per_year=252)


def our_grid(market: ts.Market, turnover: float | None) -> ts.SweepResult:
    base = ts.Strategy(constraints=ts.Constraints(max_turnover=turnover))
    settings = ts.grid(base, max_weight=CAPS, covariance=COVARIANCES, offset=range(5))
    result = ts.sweep(market, settings, cost_bps=5)
    assert result.summary["sharpe"].notna().all()
    return result


def peer(cap: float, **more: object) -> object:
    from skfolio.optimization import MeanRisk, ObjectiveFunction

    ratio = ObjectiveFunction.MAXIMIZE_RATIO
    return MeanRisk(
        objective_function=ratio, max_weights=cap, risk_free_rate=RISK_FREE / 252, **more
    )


def peers_loop(returns: np.ndarray, stops: list[int], turnover: float | None) -> np.ndarray:
    """Its own max_turnover is by asset, so the limit on the sum is added as a constraint."""
    import cvxpy

    def within(held: np.ndarray) -> object:
        # It rescales the weights of a ratio, and their sum is the scale.
        return lambda w: cvxpy.norm1(w - held * cvxpy.sum(w)) <= turnover * cvxpy.sum(w)

    weights = []
    for cap in PEERS_CAPS:
        held = None
        for stop, following in zip(stops, [*stops[1:], None], strict=True):
            limit = within(held) if turnover and held is not None else None
            weights.append(peer(cap, add_constraints=limit).fit(returns[:stop]).weights_)
            held = weights[-1] * (1 + returns[stop:following]).prod(0)
            held /= held.sum()
    return np.array(weights)


def peers_folds(returns: pd.DataFrame, first: int) -> int:
    from skfolio.model_selection import WalkForward, cross_val_predict

    folds = WalkForward(test_size=21, train_size=first, expand_train=True)
    return sum(len(cross_val_predict(peer(cap), returns, cv=folds, n_jobs=2)) for cap in PEERS_CAPS)


def peers_online(returns: pd.DataFrame, first: int) -> int:
    """Only its exponentially weighted estimators can be updated. Two settings run at once."""
    from joblib import Parallel, delayed
    from skfolio.model_selection import online_predict
    from skfolio.moments import EWCovariance, EWMu
    from skfolio.prior import EmpiricalPrior

    prior = EmpiricalPrior(EWMu(half_life=252), EWCovariance(half_life=252))
    models = [peer(cap, prior_estimator=prior) for cap in CAPS[1::3]]
    run = partial(online_predict, X=returns, warmup_size=first, test_size=21)
    return sum(map(len, Parallel(2)(delayed(run)(model) for model in models)))


def speed() -> None:
    market = nifty()
    returns = market.returns
    dates = ts.sweep(market, ts.Strategy()).weights("market", "strategy", 0).index
    stops = (returns.index.get_indexer(dates) + 1).tolist()
    rows = []
    for turnover in (None, TURNOVER):
        runs = {
            "torchswarm": partial(our_grid, market, turnover),
            "skfolio, a loop": partial(peers_loop, returns.to_numpy(), stops, turnover),
        }
        if turnover is None:
            runs["skfolio, n_jobs=2"] = partial(peers_folds, returns, stops[0])
            runs["skfolio, online, 2 jobs"] = partial(peers_online, returns, stops[0])
        found = race(runs, 3)
        seconds, result = found["torchswarm"]
        ours = result.summary["decisions"].sum() / seconds
        names = result.settings.query(
            "max_weight in @PEERS_CAPS and covariance == 'sample' and offset == 0"
        ).index
        weights = np.vstack([result.weights("market", name, 0) for name in names])
        for name, (seconds, outcome) in found.items():
            is_loop = isinstance(outcome, np.ndarray)
            rate = (
                ours if name == "torchswarm" else (len(outcome) if is_loop else outcome) / seconds
            )
            row = {"turnover": turnover, "route": name, "decisions a second": rate}
            apart = np.abs(outcome - weights).max() if is_loop else np.nan
            rows.append(row | {"our lead": ours / rate, "largest difference in a weight": apart})
        print({stage: round(spent, 2) for stage, spent in result.seconds.items()})
    show("12 caps x 3 covariances x 5 offsets, with estimation and backtests", rows)


def capped(caps: int, offsets: int = 5) -> ts.Grid:
    values = np.linspace(0.04, 0.25, caps)
    return ts.grid(max_weight=values, covariance=COVARIANCES, offset=range(offsets))


def scaling() -> None:
    market = nifty()
    runs = {caps: partial(ts.sweep, market, capped(caps), cost_bps=5) for caps in (12, 120)}
    (few, _), (many, _) = race(runs, 2).values()
    print(f"180 settings take {few:.2f} s, and 1,800 take {many / few:.1f} times as long")
    start = time.perf_counter()
    result = ts.sweep(market, capped(334, 10), cost_bps=5)
    print(f"{len(result.settings):,} settings take {time.perf_counter() - start:.0f} s")
    print(f"their printed verdict: {timed(lambda: repr(result.compare()), 1)[0]:.1f} s")
    with tempfile.TemporaryDirectory() as scratch:
        seconds, path = timed(lambda: result.report(Path(scratch, "grid.html")), 1)
        print(f"their report: {seconds:.1f} s, {path.stat().st_size / 2**20:.1f} MiB")


def million() -> None:
    with tempfile.TemporaryDirectory() as scratch:
        start = time.perf_counter()
        result = ts.sweep(nifty(), capped(331, 21), cost_bps=5, out=scratch)
        decisions = result.summary["decisions"].sum()
        seconds = time.perf_counter() - start
        stored = sum(path.stat().st_size for path in Path(scratch).rglob("*.*"))
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    peak /= 2**20 if sys.platform == "darwin" else 2**10
    print(f"{decisions:,} decisions in {seconds:.0f} s, stored in {stored >> 20} MiB")
    print(f"peak memory: {peak:.0f} MiB")


def noise(markets: int = 400) -> None:
    """No stock has a mean. The edge gives five of the twenty a Sharpe ratio of 2."""
    dates = pd.bdate_range("2015", periods=1300)
    settings = ts.grid(
        max_weight=[0.08, 0.15, 0.3],
        objective=["sharpe", "variance"],
        train=[3, 12],
        offset=[0, 10],
    )
    rows = []
    for name, edge, count in (("no edge", 0, markets), ("a planted edge", 2, markets // 4)):
        random = np.random.default_rng(edge)
        mean = 0.015 * edge / 252**0.5 * (np.arange(20) < 5)
        draws = (mean + random.normal(0, 0.015, (len(dates), 20)) for _ in range(count))
        tables = {at: pd.DataFrame(each, dates) for at, each in enumerate(draws)}
        result = ts.sweep(tables, settings, schedule=ts.WalkForward(every=3, window="rolling"))
        verdict = result.compare(draws=1000).verdict
        rejected = {
            f"SPA rejects at {x:.0%}": (verdict["spa_p_value"] <= x).mean() for x in (0.05, 0.1)
        }
        means = verdict[["pbo", "sharpe", "chosen_sharpe", "chosen_equal_sharpe"]].mean().to_dict()
        rows.append({"markets": f"{count}, {name}"} | rejected | means)
    show(f"{len(settings)} settings on synthetic markets", rows)


if __name__ == "__main__":
    checks = {check.__name__: check for check in (speed, scaling, million, noise)}
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawTextHelpFormatter
    )
    parser.add_argument("check", choices=checks)
    torch.set_num_threads(2)
    warnings.simplefilter("ignore", ts.InputWarning)
    checks[parser.parse_args().check]()
