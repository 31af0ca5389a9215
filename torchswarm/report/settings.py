"""A strategy's stored description, in words. Defaults and what does not apply are left out."""

from collections.abc import Callable, Collection, Iterator, Mapping
from dataclasses import MISSING, fields, is_dataclass
from typing import Any

import torchswarm
from torchswarm.problem.objectives import NAMED
from torchswarm.problem.reads import Reads
from torchswarm.report.tables import Table
from torchswarm.results.description import describe, is_boxed
from torchswarm.text import counted, default_of, plain, some

_HIDDEN = ("type", "is_rule", "maximises", "cached", "sha256", "code", "text")
_OBJECTIVES = {
    "sharpe": "the highest Sharpe ratio",
    "variance": "the least variance",
    "return": "the highest expected return",
    "diversification": "the highest diversification ratio",
    "tracking": "the least tracking error",
}
_KINDS = {
    "ByAsset": "your own values",
    "FixedLabels": "your own labels",
    "GivenCovariance": "your own matrix",
    "Loadings": "your own values",
    "Exact": "exact",
    "KMeans": "K-means",
    "RiskParity": "risk parity",
    "InverseVolatility": "inverse volatility",
    "BlackLitterman": "Black-Litterman",
    "EntropyPooling": "entropy pooling",
    "Factors": "a factor model",
    "Weights": "given weights",
}
_LABELS = {
    "mean": "Expected returns",
    "allocation": "Weights within clusters",
    "resample": "Resampled",
    "cost_horizon": "Months over which costs are spread",
    "log_returns": "Estimated on log returns",
    "sample_if_short": "Sample covariance on short windows",
    "l2": "Penalty on squared weights",
    "min_weight": "Smallest weight",
    "max_weight": "Largest weight",
    "max_assets": "Most holdings",
    "min_assets": "Fewest holdings",
    "min_held": "Smallest position",
    "min_return": "Least expected return",
    "max_cluster_weight": "Largest cluster",
    "max_noise_weight": "Most outside the clusters",
    "max_turnover": "Most turnover a decision",
    "max_gross": "Largest gross exposure",
    "net": "Net exposure",
    "max_volatility": "Highest expected volatility",
    "max_tracking_error": "Highest tracking error",
    "max_risk": "Caps on risk, a period",
    "max_concentration": "Concentration",
    "min_trade": "Smallest trade",
    "max_trade": "Largest trade",
    "custom": "Your own limits",
}
_COUNTS = ("max_assets", "min_assets")


def settings_table(described: Mapping[Any, Mapping[str, Any]], searched: Collection[Any]) -> Table:
    """Settings down and strategies across. Only those that were `searched` show their swarm."""
    columns = [dict(_rows(each, name in searched)) for name, each in described.items()]
    labels = dict.fromkeys(label for column in columns for label in column)
    rows = [[plain(label), *(plain(own.get(label, "-")) for own in columns)] for label in labels]
    return Table(["", *map(plain, described)], rows, in_words=True)


def _rows(strategy: Mapping[str, Any], was_searched: bool) -> Iterator[tuple[str, str]]:
    given = _changed(strategy)
    solver, objective = strategy["solver"], strategy["objective"]
    is_rule = bool(solver.get("is_rule"))
    if not is_rule:
        yield "Objective", _OBJECTIVES.get(str(objective)) or _words(objective)
    reads = Reads.COV if is_rule else NAMED[objective].reads if isinstance(objective, str) else None
    for name, read in (("mean", Reads.MEAN), ("covariance", Reads.COV)):
        is_read = solver["type"] != "Weights" and (reads is None or read in reads)
        if name in given or is_read:
            yield _label(name), _words(strategy.get(name, "sample"))
    if solver["type"] != "Swarm":
        yield "Rule" if is_rule else "Solver", _words(solver)
    elif was_searched:
        size = f"a swarm of {solver['particles']:,} particles for {solver['iterations']:,} steps"
        others = {k: v for k, v in _changed(solver).items() if k not in ("particles", "iterations")}
        yield "Solver", _with(size, others)
    else:
        yield "Solver", "exact"
    for name, value in given.items():
        if name not in ("objective", "mean", "covariance", "solver", "constraints"):
            yield _label(name), _words(value, _percent if name == "target_volatility" else _number)
    if limits := _changed(strategy["constraints"] or {}):
        yield from _limits(limits)
    elif is_boxed(strategy):
        yield "Limits", "the paper's search box"
    elif strategy["constraints"]:
        yield "Limits", "long only, and fully invested"


def _limits(limits: Mapping[str, Any]) -> Iterator[tuple[str, str]]:
    for name, value in limits.items():
        if name == "groups":
            for key, group in value.items():
                ends = _range(group["min_weight"], group["max_weight"], _percent)
                yield f"Group {key}", f"{ends}, in {counted(len(group['assets']), 'asset')}"
        elif name == "exposures":
            for key, (_, floor, cap) in value.items():
                yield f"Exposure to {key}", _range(floor, cap, _number)
        elif name == "net" and isinstance(value, list):
            yield _label(name), _range(value[0], value[1], _percent)
        elif name == "max_concentration":
            yield _label(name), "weights above {} sum to at most {}".format(*map(_percent, value))
        else:
            yield _label(name), _words(value, _number if name in _COUNTS else _percent)


def _changed(described: Mapping[str, Any]) -> dict[str, Any]:
    """Its fields that are set. The defaults are known for the package's public classes."""
    kind = getattr(torchswarm, str(described.get("type")), None)
    usual = {
        field.name: default_of(field) for field in (fields(kind) if is_dataclass(kind) else ())
    }
    return {
        name: value
        for name, value in described.items()
        if name not in _HIDDEN
        and value is not None
        and (usual.get(name, MISSING) is MISSING or value != describe(usual[name]))
    }


def _number(value: float) -> str:
    return f"{value:,.6g}"


def _percent(value: float) -> str:
    return f"{100 * value:,.6g}%"


def _words(value: Any, number: Callable[[float], str] = _number) -> str:
    if isinstance(value, bool):
        return "yes" if value else "no"
    if isinstance(value, int | float):
        return number(value)
    if isinstance(value, list):
        return some((_words(each, number) for each in value), 6)
    if not isinstance(value, dict):
        return "none" if value is None else str(value)
    if isinstance(value.get("function"), str):
        name = value["function"].rpartition(".")[2]
        return "your own function" + f" {name}" * (name != "<lambda>")
    if isinstance(kind := value.get("type"), str):
        name = _KINDS.get(kind, kind)
        shown = _changed(value) | {key: value[key] for key in ("level", "halflife") if key in value}
        return name if name.startswith("your own") else _with(name, shown)
    if "sha256" in value:
        return "your own values"
    return some((f"{key} {_words(each, number)}" for key, each in value.items()), 6)


def _with(name: str, settings: Mapping[str, Any]) -> str:
    listed = ", ".join(f"{key.replace('_', ' ')}: {_words(each)}" for key, each in settings.items())
    return f"{name} ({listed})" if listed else name


def _range(floor: Any, cap: Any, number: Callable[[float], str]) -> str:
    low, high = (
        "a dated value" if isinstance(x, dict) else _words(x, number) for x in (floor, cap)
    )
    if floor is None or cap is None:
        return "any" if floor is cap else f"at most {high}" if floor is None else f"at least {low}"
    return f"exactly {low}" if floor == cap else f"from {low} to {high}"


def _label(name: str) -> str:
    return _LABELS.get(name, name.replace("_", " ").capitalize())
