"""An `InputError` names the parameter at fault."""

import pickle

import numpy as np
import pytest

import torchswarm as ts
from tests.sweeps.support import QUICK, SCHEDULE, returns
from torchswarm.errors import keyword, option, prefixed

TWO = {"mean": [0.1, 0.2], "cov": np.eye(2)}


def sweep(**given):
    return ts.sweep(**{"markets": returns(), "strategies": QUICK, "schedule": SCHEDULE} | given)


@pytest.mark.parametrize(
    ("call", "name", "value"),
    [
        (ts.Strategy, "objective", "best"),
        (ts.Strategy, "mean", "median"),
        (ts.Strategy, "covariance", "robust"),
        (ts.Strategy, "clustering", "spectral"),
        (ts.Strategy, "allocation", "some"),
        (ts.Strategy, "constraints", 0.1),
        (ts.Strategy, "solver", "exact"),
        (ts.Strategy, "cost_horizon", -1),
        (ts.Constraints, "max_weight", {"A": 20}),
        (ts.Constraints, "max_assets", 0),
        (ts.Constraints, "groups", {"banks": 3}),
        (ts.Swarm, "particles", 0),
        (ts.Swarm, "stretching", "far"),
        (ts.KMeans, "starts", 10**9),
        (ts.DBSCAN, "eps", -1),
        (ts.Hierarchical, "linkage", "single"),
        (ts.WalkForward, "train", 0),
        (ts.WalkForward, "window", "sliding"),
        (ts.Holdout, "split", "soon"),
        (ts.Market, "returns", [[100.0], [101.0], [99.0]]),
        (lambda **given: ts.Market(returns(), **given), "risk_free", 3),
        (lambda **given: ts.Market(returns(), **given), "benchmarks", 3),
        (lambda **given: ts.Market(returns(), **given), "periods_per_year", 0),
        (ts.to_returns, "prices", [[1.0], [-1.0]]),
        (ts.read_prices, "source", "no such file.csv"),
        (ts.load, "folder", "no such folder"),
        (ts.synthetic_market, "assets", 10**9),
        (lambda **given: ts.solve(**TWO | given), "cov", np.ones((3, 3))),
        (lambda **given: ts.solve(**TWO | given), "seeds", [-1]),
        (lambda **given: ts.solve(**TWO | given), "holdings", [40, 60]),
        (lambda **given: ts.solve(**TWO | given), "clusters", [0.5, 1]),
        (lambda **given: ts.solve(**TWO | given), "engine", "jax"),
        (lambda **given: ts.solve(**TWO | given), "device", "tpu"),
        (lambda **given: ts.optimize(returns(), **given), "holdings", {"TECH1": 40}),
        (lambda **given: ts.optimize(returns(), **given), "cost_bps", -1),
        (lambda **given: ts.frontier(returns(), **given), "points", 1),
        (sweep, "fallback", "skip"),
        (sweep, "markets", []),
        (sweep, "out", 3),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_a_refusal_names_its_parameter(call, name, value):
    with pytest.raises(ts.InputError) as refused:
        call(**{name: value})
    assert refused.value.parameter == name


def test_an_error_keeps_its_parameter_and_mentions_when_wrapped_or_pickled():
    error = ts.InputError("use " + keyword("dayfirst", True) + " or " + option("column"))
    copy = pickle.loads(pickle.dumps(prefixed("a.csv: ", error)))  # as it comes back from Dask
    assert (str(copy), copy.parameter) == ("a.csv: use dayfirst=True or column=", "dayfirst")
    assert copy.message.spelled(lambda mention: mention.name.upper()) == (
        "a.csv: use DAYFIRST or COLUMN"
    )
    assert ts.InputError("plain", 2).args == ("plain", 2)
