"""Functions of a window that each read a number, `x`, by another way."""

import collections
import dataclasses
import enum
import functools
import logging
import re
import threading
import types
from typing import NamedTuple

import numba
import numpy as np
import pandas as pd
import torch
from scipy import interpolate, sparse, stats
from sklearn.ensemble import RandomForestRegressor
from sklearn.frozen import FrozenEstimator
from sklearn.linear_model import Ridge
from sklearn.model_selection import GridSearchCV
from sklearn.neighbors import KNeighborsRegressor
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler

import torchswarm as ts

LINE = np.linspace(-1, 1, 40)[:, None]
WINDOW = pd.DataFrame([[0.01, 0.02], [0.03, -0.01]], columns=["A", "B"])
WAYS = {}


def way(make):
    WAYS[make.__name__] = make
    return make


def module(name, source, **values):
    made = types.ModuleType(name)
    vars(made).update(values)
    exec(source, vars(made))
    return made


def holding(value, read=lambda value: value):
    return lambda window: read(value)


def predicting(model, x):
    return holding(model.fit(LINE, x * LINE[:, 0]), lambda model: model.predict(LINE))


def network(x):
    torch.manual_seed(0)
    layers = torch.nn.Sequential(torch.nn.Linear(2, 2), torch.nn.Dropout())
    torch.nn.init.constant_(layers[0].bias, x)
    return layers


WAYS |= {
    "ridge": lambda x: predicting(Ridge(), x),
    "pipeline": lambda x: predicting(make_pipeline(StandardScaler(), Ridge()), x),
    "forest": lambda x: predicting(RandomForestRegressor(2, random_state=0), x),
    "search": lambda x: predicting(GridSearchCV(Ridge(), {"alpha": [1, 2]}, cv=2), x),
    "neighbours": lambda x: predicting(KNeighborsRegressor(), x),
    "network": lambda x: holding(network(x), lambda model: model.eval()(torch.ones(2))),
    "bfloat16": lambda x: holding(torch.tensor([x], dtype=torch.bfloat16)),
    "large array": lambda x: holding(np.r_[np.zeros(10**5), x, np.nan]),
    "array's type": lambda x: holding(np.zeros(2, "f8" if x == 1 else "i8")),
    "masked array": lambda x: holding(np.ma.masked_greater([1.0, 2.0], x)),
    "sparse matrix": lambda x: holding(sparse.csr_array([[x, 0.0]])),
    "repeated rows": lambda x: holding(pd.Series([x, 0.5], ["A", "A"])),
    "repeated columns": lambda x: holding(pd.DataFrame([[x, 0.5]], columns=["A", "A"])),
    "order of rows": lambda x: holding(pd.Series({"A": 1, "B": 2}).sort_index(ascending=x == 1)),
    "mixed table": lambda x: holding(pd.DataFrame({"name": ["a", None], "big": [2**60 + x, 0]})),
    "nullable column": lambda x: holding(pd.Series([x, None], dtype="Int64")),
    "categories": lambda x: holding(pd.Series(["a", str(x)], dtype="category")),
    "time zone": lambda x: holding(pd.date_range("2020", periods=2, tz=f"Etc/GMT+{x}")),
    "levels": lambda x: holding(pd.Series(0.0, pd.MultiIndex.from_product([["a"], [0, x]]))),
    "generator's seed": lambda x: holding(np.random.default_rng(x)),
    "distribution": lambda x: holding(stats.norm(x), lambda frozen: frozen.cdf(0)),
    "spline": lambda x: holding(interpolate.CubicSpline([0, 1], [0, x]), lambda curve: curve(0.5)),
    "pattern": lambda x: holding(re.compile("A" * 300 + str(x))),
    "set of text": lambda x: holding({"a", "b", "c", ("d", x)}),
    "order of keys": lambda x: holding(dict.fromkeys(["a", "b"][:: 1 if x == 1 else -1])),
    "namespace": lambda x: holding(types.SimpleNamespace(rows=x, lock=threading.Lock())),
    "queue": lambda x: holding(collections.deque([x, logging.getLogger("mine")])),
    "market": lambda x: holding(ts.synthetic_market(3, 1, seed=x), lambda market: market.returns),
    "strategy": lambda x: holding(ts.Strategy(l2=x)),
    "default": lambda x: lambda window, *, rows=x: rows,
    "built-in method": lambda x: holding({"rows": x}.get),
    "lru_cache": lambda x: holding(functools.lru_cache(lambda: x), lambda f: f()),
    "no_grad": lambda x: torch.no_grad()(lambda window: x),
    "vectorize": lambda x: holding(np.vectorize(lambda y: x * y), lambda f: f(1.0)),
    "numba": lambda x: holding(numba.njit(lambda y: x * y)),
    "partial": lambda x: functools.partial(lambda window, rows: rows, rows=np.array([x])),
}


@way
def class_attribute(x):
    class Config:
        rows = x

    return lambda window: Config.rows


@way
def inherited_property(x):
    class Base:
        @property
        def rows(self):
            return x

    class Config(Base):
        def __repr__(self):
            return "Config()"

    return holding(Config(), lambda config: config.rows)


@way
def other_method(x):
    class Model:
        @staticmethod
        def rows():
            return x

        @functools.cached_property
        def twice(self):
            return 2 * self.rows()

        def __call__(self, window):
            return self.twice

    return Model()


@way
def slots(x):
    class Config:
        __slots__ = ("rows", "unset")

    config = Config()
    config.rows = x
    return holding(config)


@way
def attribute_that_is_no_field(x):
    @dataclasses.dataclass
    class Config:
        names: list = dataclasses.field(default_factory=list)

    config = Config()
    config.rows = x
    return holding(config)


@way
def named_tuple_and_enum(x):
    class Speed(enum.Enum):
        SLOW = x

    class Config(NamedTuple):
        speed: Speed

    return holding(Config(Speed.SLOW))


@way
def function_attribute(x):
    def mean(window):
        return mean.rows

    mean.rows = x
    return mean


@way
def module_attribute(x):
    return holding(module("config", "", ROWS=x, UNREAD=object()), lambda config: config.ROWS)


@way
def attribute_by_a_computed_name(x):
    return holding(module("config", "", ROWS=x), lambda config: getattr(config, "rows".upper()))


@way
def helper_in_another_module(x):
    helpers = module("helpers", f"def inner(): return {x}\ndef rows(): return inner()")
    return module("script", "def mean(window): return rows()", rows=helpers.rows).mean


@way
def global_in_a_query(x):
    return module("script", "def mean(window): return window.query('A < @CAP')", CAP=x).mean


@way
def attribute_that_is_not_pickled(x):
    class Config:
        def __getstate__(self):
            return {}

    config = Config()
    config.rows = x
    return holding(config)


@way
def dispatch(x):
    rows = functools.singledispatch(lambda window: 0)
    rows.register(pd.DataFrame, lambda window: x)
    return rows


@way
def model_that_another_method_fits(x):
    class Forecaster:
        model = Ridge()

        def train(self, slope):
            self.model.fit(LINE, slope * LINE[:, 0])
            return self

        def __call__(self, window):
            return self.model.predict(LINE)

    return Forecaster().train(x)


@way
def frozen_model_that_it_fits(x):
    model = FrozenEstimator(Ridge().fit(LINE, x * LINE[:, 0]))
    return lambda window: model.fit(LINE, LINE[:, 0]).predict(LINE)


@way
def model_that_it_fits(x):
    model = Ridge(alpha=x)
    return lambda window: model.fit(LINE, LINE[:, 0]).predict(LINE)


@way
def counters(x):
    calls, seen, tally = 0, [], collections.Counter()

    def mean(window):
        nonlocal calls
        calls += 1
        seen.append(window.index[-1])
        tally[len(window)] += 1
        mean.calls += 1
        return x

    mean.calls = 0
    return mean


@way
def global_counter(x):
    source = f"N = 0\ndef mean(window):\n global N\n N += len(window)\n return {x}"
    return module("script", source).mean


@way
def counter_that_another_function_reads(x):
    count = [x]

    def peek():
        return count[0]

    def mean(window):
        count[0] += 0
        return peek()

    return mean


@way
def cache(x):
    known = {}

    def mean(window):
        if (key := len(window)) not in known:
            known[key] = x * window.mean()
        return known[key]

    return mean


@way
def cache_that_was_filled_beforehand(x):
    known = {len(WINDOW): x}
    return lambda window: known.setdefault(len(window), 0)


@way
def option_with_a_default(x):
    options = {} if x == 1 else {"rows": x}
    options.setdefault("rows", 1)
    return lambda window: options.setdefault("rows", 1)


@way
def object_that_counts_and_caches(x):
    class Model:
        def __init__(self):
            self.rows, self.calls, self.known = x, 0, {}

        def __call__(self, window):
            self.calls += 1
            try:
                return self.known[len(window)]
            except KeyError:
                self.known[len(window)] = self.rows
                return self.rows

    return Model()


@way
def cycle(x):
    parent = types.SimpleNamespace(rows=x)
    parent.child = types.SimpleNamespace(parent=parent)
    return holding(parent.child)
