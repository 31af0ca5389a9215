"""A function's description changes with all that it reads, and with nothing else."""

import json
import os
import pickle
import sqlite3
import subprocess
import sys
import time
from pathlib import Path

import numba
import numpy as np
import pandas as pd
import pytest
import torch
from sklearn.covariance import LedoitWolf, MinCovDet
from sklearn.frozen import FrozenEstimator

import torchswarm as ts
from tests.results.reaches import WAYS, WINDOW, holding, module, network
from torchswarm.estimation.base import MeanModel
from torchswarm.results.description import describe, differences, doubts
from torchswarm.solvers.rules.base import Rule

pytestmark = pytest.mark.filterwarnings("ignore::DeprecationWarning:torch")
ELSEWHERE = """
import json
from tests.results.reaches import WAYS
from torchswarm.results.description import describe
print(json.dumps({name: describe(make(1)) for name, make in reversed(WAYS.items())}))
"""


def stored(value):
    return json.loads(json.dumps(describe(value), allow_nan=False))


def changes(before, value):
    return list(differences(before, describe(value)))


def reasons(value):
    return [reason for _, reason in doubts(stored(value), describe(value))]


FILLED = ("cache", "object_that_counts_and_caches")  # as the user could also have done by hand


@pytest.mark.parametrize("way", WAYS)
def test_a_change_is_seen_and_a_call_is_no_change(way):
    function = WAYS[way](1)
    before = stored(function)
    assert changes(before, WAYS[way](2))
    assert not changes(before, WAYS[way](1))
    function(WINDOW)
    assert not changes(before, function)
    reasons = [reason for _, reason in doubts(before, describe(function))]
    assert reasons == ["has a cache with entries that the run did not record"] * (way in FILLED)


@pytest.mark.long
def test_another_process_gives_the_same_descriptions():
    environment = os.environ | {"PYTHONHASHSEED": "12345"}
    root = Path(__file__).parents[2]
    command = [sys.executable, "-c", ELSEWHERE]
    done = subprocess.run(command, env=environment, cwd=root, capture_output=True, check=True)
    assert json.loads(done.stdout) == {name: stored(make(1)) for name, make in WAYS.items()}


@pytest.mark.long
@pytest.mark.parametrize(
    "compiled",
    [
        lambda x: numba.njit(lambda y: x * y.sum()),
        lambda x: numba.vectorize(lambda y: x * y),
        lambda x: torch.compile(lambda y: x * torch.as_tensor(y), backend="eager"),
        lambda x: holding(torch.compile(network(x), backend="eager"), lambda f: f(torch.ones(2))),
    ],
)
def test_a_compiled_function_is_known_by_its_original(compiled):
    function = compiled(1)
    before = stored(function)
    function(np.ones(2))
    assert not changes(before, function) and not changes(before, compiled(1))
    assert changes(before, compiled(2))
    assert reasons(function) == []


def subclass(seam, method, x):
    return type("Mine", (seam,), {method: lambda self, given: x})()


@pytest.mark.parametrize(
    "choices",
    [
        lambda x: {"covariance": WAYS["ridge"](x)},
        lambda x: {"covariance": MinCovDet(random_state=np.random.RandomState(x))},
        lambda x: {"covariance": FrozenEstimator(LedoitWolf().fit(x * WINDOW))},
        lambda x: {"covariance": subclass(LedoitWolf, "fit", x)},
        lambda x: {"objective": WAYS["class_attribute"](x)},
        lambda x: {"objective": subclass(ts.CVaR, "value", x)},
        lambda x: {"mean": subclass(MeanModel, "fit", x)},
        lambda x: {"solver": subclass(Rule, "weights", x)},
        lambda x: {"solver": ts.Weights(WAYS["repeated rows"](x))},
        lambda x: {"solver": ts.Weights(subclass(object, "fit", x))},
        lambda x: {"clustering": subclass(object, "fit_predict", x)},
        lambda x: {"constraints": subclass(ts.Constraints, "helper", x)},
    ],
)
def test_every_choice_that_takes_code_is_digested(choices):
    before = stored(ts.Strategy(**choices(1)))
    assert not changes(before, ts.Strategy(**choices(1)))
    (change,) = changes(before, ts.Strategy(**choices(2)))
    assert change.startswith(*choices(1))


def test_an_estimator_that_is_copied_for_each_window_may_have_been_fitted():
    assert not changes(stored(LedoitWolf()), LedoitWolf().fit(WINDOW))


def test_a_module_counts_as_far_as_it_is_read():
    def reading(**values):
        return holding(module("config", "", **values), lambda config: config.ROWS)

    assert not changes(stored(reading(ROWS=1, TITLE="a")), reading(ROWS=1, TITLE="b"))


def test_an_import_inside_a_function_is_followed_before_it_has_run(tmp_path, monkeypatch):
    def mean(window):
        from my_signals import rows

        return rows()

    monkeypatch.syspath_prepend(tmp_path)
    found = []
    for source in ("def rows(): return 1", "\n\ndef rows(): return 1", "def rows(): return 22"):
        (tmp_path / "my_signals.py").write_text(source)
        found.append(stored(mean))
        del sys.modules["my_signals"]
    assert found[0] == found[1] != found[2]


def test_what_lies_outside_the_program_is_named(tmp_path):
    (path := tmp_path / "rows.csv").write_text("rows\n1")
    connection = sqlite3.connect(":memory:")
    with path.open() as file:
        assert reasons(holding(file)) == ["holds an object of type TextIOWrapper"]
    assert "holds an object of type Connection" in reasons(holding(connection))
    connection.close()
    assert reasons(holding(each for each in [1])) == ["holds an object of type generator"]
    assert reasons(lambda window: os.environ["ROWS"]) == ["reads the environment"]
    assert reasons(lambda window: globals()["ROWS"]) == ["looks names up as it runs"]
    assert reasons(lambda window: pd.Timestamp.now()) == ["reads the clock"]
    assert reasons(lambda window: list(open(path))) == ["reads files"]  # noqa: SIM115
    assert "seed" in reasons(lambda window: np.random.normal())[0]
    assert reasons(lambda window: np.random.default_rng(0).normal()) == []
    assert reasons(lambda window: window.open.eval("A + B")) == []

    def mean(window):
        return pd.read_csv(path)

    before = stored(mean)
    assert reasons(mean) == ["reads files"]
    path.write_text("rows\n2")
    assert changes(before, mean)


def test_a_cache_that_has_lost_entries_is_doubted():
    used = WAYS["cache"](1)
    used(WINDOW)
    fresh = describe(WAYS["cache"](1))
    assert not list(differences(stored(used), fresh))
    assert ["cache" in reason for _, reason in doubts(stored(used), fresh)] == [True]


def test_a_large_table_takes_about_as_long_as_hashing_it():
    table = pd.DataFrame(np.random.default_rng(0).random((5000, 1000)))
    start = time.process_time()
    describe(holding(table))
    assert time.process_time() - start < 1.5  # listing its numbers would take ten times that


def test_a_description_can_be_pickled_though_its_function_can_not():
    described = describe(ts.Strategy(mean=lambda window: 0))
    assert pickle.loads(pickle.dumps(described)) == described
