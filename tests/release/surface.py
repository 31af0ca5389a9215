"""Every public name, argument, member and flag of the installed package, as plain JSON."""

import inspect
from dataclasses import fields, is_dataclass

import typer.main

import torchswarm as ts
from tests.release.programs import SCHEDULE, market


def parameters(function):
    """Each argument's position, kind and default. Settings as defaults are listed by type."""

    def default(value):
        if is_dataclass(value):
            return type(value).__name__
        return "required" if value is inspect.Parameter.empty else repr(value)

    found = {}
    for position, each in enumerate(inspect.signature(function).parameters.values()):
        by_position = position if each.kind is each.POSITIONAL_OR_KEYWORD else None
        found[each.name] = {"position": by_position, "default": default(each.default)}
    return found


def members(instance):
    """The public members that torchswarm defines: a method's arguments, or None for a value."""
    own = [kind for kind in type(instance).__mro__ if kind.__module__.startswith("torchswarm")]
    names = {name for holder in (instance, *own) for name in getattr(holder, "__dict__", ())}
    names |= {field.name for field in fields(instance)} if is_dataclass(instance) else set()
    found = {}
    for name in sorted(name for name in names if not name.startswith("_")):
        value = getattr(instance, name)
        found[name] = parameters(value) if inspect.ismethod(value) else None
    return found


def instances():
    swept = ts.sweep(market(), schedule=SCHEDULE)
    made = [ts.Constraints(), ts.Exact(), ts.Group([0], 0), ts.Holdout("2020"), ts.Utility(1)]
    made += [ts.DBSCAN(), ts.Hierarchical(), ts.KMeans(), ts.Stretching(), ts.Swarm()]
    made += [ts.Strategy(), ts.WalkForward(), ts.SwarmEstimator().fit(market().returns), market()]
    made += [ts.HRP(), ts.RiskParity(), ts.Weights({"a": 1}), ts.EWMA(3), ts.Factors(2), ts.CVaR()]
    made += [ts.VaR(), ts.CDaR(), ts.BlackLitterman({"a": 0.1}, {"a": 1}), ts.grid(l2=[0, 1])]
    made += [ts.optimize(market()), ts.frontier(market(), points=2), ts.solve([1.0], [[1.0]])]
    return [*made, swept, swept.compare(draws=100), swept.markets["market"]]


def flags():
    from torchswarm.cli import _app

    return {
        name: {
            spelling: {"repeats": each.multiple, "switch": getattr(each, "is_flag", False)}
            for each in command.params
            for spelling in (*each.opts, *each.secondary_opts)
        }
        for name, command in typer.main.get_command(_app).commands.items()
    }


def surface():
    from torchswarm.bench import bench
    from torchswarm.cli import options
    from torchswarm.integrations.skfolio import SwarmOptimization

    public = {name: getattr(ts, name) for name in ts.__all__}
    public |= {"bench": bench, "SwarmOptimization": SwarmOptimization}
    returned = ("InputError", "InputWarning", "Status", "Portfolio", "SweepResult")
    made = instances()
    return {
        "names": dict.fromkeys(public),
        "calls": {name: parameters(each) for name, each in public.items() if name not in returned},
        "members": {type(each).__name__: members(each) for each in made},
        "defaults": {
            type(each).__name__: {key: str(value) for key, value in vars(each).items()}
            for each in (ts.Swarm().stretching, ts.WalkForward())
        },
        "statuses": {status.name: [int(status), str(status)] for status in ts.Status},
        "errors": [issubclass(ts.InputError, ValueError), issubclass(ts.InputWarning, UserWarning)],
        "flags": flags(),
        "toml": {
            "market": dict.fromkeys(options.MARKET),
            "strategy": dict.fromkeys(options.FOR_STRATEGY),
        },
    }
