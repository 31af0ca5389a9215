"""Strategies from options. An option that no strategy uses is refused."""

from collections.abc import Hashable, Mapping, Sequence
from dataclasses import fields, replace
from itertools import product
from typing import Any

from torchswarm.cli import models, options
from torchswarm.cli.config import Settings, Values, as_number, by_label, pick
from torchswarm.cli.messages import about
from torchswarm.cli.tables import read_table
from torchswarm.errors import InputError
from torchswarm.problem.constraints import Constraints
from torchswarm.problem.limits.groups import Group
from torchswarm.problem.objectives.drawdowns import CDaR
from torchswarm.problem.objectives.mean_variance import Utility
from torchswarm.problem.objectives.tails import CVaR, VaR
from torchswarm.solvers.base import Solver
from torchswarm.solvers.exact.solver import Exact
from torchswarm.solvers.swarm.settings import Stretching
from torchswarm.strategy import Strategy

METHODS = ["none", "hierarchical", "kmeans", "dbscan"]
_AT_LEVEL: dict[str, Any] = {"cvar": CVaR, "var": VaR, "cdar": CDaR}
_USERS = (
    dict.fromkeys(options.CLUSTERS, "a clustering that has this setting")
    | dict.fromkeys(options.SOLVER, "--solver swarm")
    | {"node_limit": "--solver exact"}
    | {key: "a swarm with --stretching" for key in options.SOLVER if key.startswith("stretch_")}
    | {"risk_aversion": "--objective utility", "level": "--objective cvar, var or cdar"}
    | models.NEEDS
)


class Usage:
    """Builds strategies, and keeps track of the options that none of them has used."""

    def __init__(self, settings: Settings) -> None:
        self._by_table = {title: set(table) for title, table in settings.strategy.items()}
        self._shared = set(settings.shared) & set(_USERS)

    def built(self, title: str, values: Values, assets: Sequence[Hashable]) -> Strategy:
        left = dict(values)
        strategy = _strategy(left, assets)
        used = set(values) - set(left)
        self._shared -= used
        self._by_table.get(title, set()).difference_update(used)
        return strategy

    def refuse_unused(self) -> None:
        places = {f" in [strategy.{title}]": keys for title, keys in self._by_table.items()}
        for place, keys in (places | {"": self._shared}).items():
            if key := min(keys & set(_USERS), default=None):
                flag = options.flag(key)
                raise InputError(f"{flag}{place} would do nothing; it needs {_USERS[key]}")


def build_strategies(
    settings: Settings, assets: Sequence[Hashable], methods: list[str]
) -> dict[str, Strategy]:
    """One for each table, clustering and objective. `methods` is the default without tables."""
    strategies = {}
    usage = Usage(settings)
    for title, table in (settings.strategy or {"": {}}).items():
        values = pick(settings.top | table | settings.flags, *options.FOR_STRATEGY)
        clusterings = listed(values.get("clustering", usual_clusterings(title, values, methods)))
        objectives = listed(values.get("objective", ["sharpe"]))
        for clustering, objective in product(clusterings, objectives):
            words = [title] * bool(title)
            if len(clusterings) > 1 or not (title or len(objectives) > 1):
                words.append("no clustering" if clustering == "none" else clustering)
            name = " ".join(words + [objective] * (len(objectives) > 1))
            if name in strategies:
                raise InputError(f"two strategies would be named {name!r}; rename a table")
            chosen = values | {"clustering": clustering, "objective": objective}
            with about(f"strategy {name!r}" if title or len(clusterings) > 1 else ""):
                strategies[name] = usage.built(title, chosen, assets)
    usage.refuse_unused()
    return strategies


def usual_clusterings(title: str, values: Values, methods: list[str]) -> list[str]:
    """Those of a strategy whose options name none."""
    if "sectors" in values:
        return ["sectors"]
    solvers = models.solver_name(values)
    has_rule = set(models.RULES) & set(solvers if isinstance(solvers, list) else [solvers])
    return ["none"] if title or has_rule else methods


def one_strategy(values: Values, assets: Sequence[Hashable]) -> Strategy:
    return _strategy(dict(values), assets)


def _strategy(left: Values, assets: Sequence[Hashable]) -> Strategy:
    """Takes from `left` each option that it uses."""
    clustering = left.pop("clustering", "none")
    objective = left.pop("objective", "sharpe")
    if clustering not in (*METHODS, "sectors"):
        raise InputError(f"--clustering is {clustering!r}; choose from {', '.join(METHODS)}")
    method = None if clustering in ("none", "sectors") else clustering
    base = (
        Strategy.paper(method or "swarm")
        if left.pop("paper", False)
        else Strategy(clustering=method)
    )
    if objective == "utility":
        if "risk_aversion" not in left:
            raise InputError("--objective utility needs --risk-aversion, such as 3")
        objective = Utility(left.pop("risk_aversion"))
    elif objective in _AT_LEVEL and "level" in left:
        objective = _AT_LEVEL[objective](left.pop("level"))
    if "resample_block" in left:
        left["resample"] = left.pop("resample_block")
    left.update(
        models.estimators(left),
        clustering=models.sectors(left)
        if clustering == "sectors"
        else base.clustering and _changed(base.clustering, left),
        objective=objective,
        constraints=_constraints(left, assets),
        solver=_solver(base.solver, left),
    )
    return _changed(base, left)


def _changed(record: Any, left: Values, prefix: str = "") -> Any:
    names = [field.name for field in fields(record) if prefix + field.name in left]
    return replace(record, **{name: left.pop(prefix + name) for name in names})


def _solver(swarm: Any, left: Values) -> Solver:
    name = models.solver_name(left)
    left.pop("solver", None)
    if name in models.RULES:
        return models.rule(name, left)
    if name == "exact":
        return _changed(Exact(), left)
    if name != "swarm":
        raise InputError(
            f"--solver is {name!r}; choose swarm or exact, or one of {', '.join(models.RULES)}"
        )
    if left.get("patience") == 0:
        left["patience"] = None
    if isinstance(text := left.get("inertia"), str):
        numbers = [as_number(part) for part in text.split(",")]
        left["inertia"] = text if None in numbers else numbers
    swarm = _changed(swarm, left)
    if isinstance(swarm.stretching, Stretching):
        return replace(swarm, stretching=_changed(swarm.stretching, left, "stretch_"))
    return swarm


def _constraints(left: Values, assets: Sequence[Hashable]) -> Constraints | None:
    limits = {key: left.pop(key) for key in options.LIMITS if key in left}
    long_only = limits.pop("long_only", False)
    for key, text in limits.items():
        if isinstance(text, str) and as_number(text) is not None:
            limits[key] = as_number(text)
    for key in ("min_weight", "max_weight", "min_held"):
        if file := limits.pop(f"{key}_file", None):
            if key in limits:
                raise InputError(f"{options.flag(key)} and {key}_file both set it; keep one")
            limits[key] = read_table(file, f"{key}_file")
        elif key in limits and options.LIMITS[key].many:
            named = by_label(key, limits[key])
            if long_only and min(named.values(), default=0) < 0:
                raise InputError(f"--long-only forbids a negative {options.flag(key)}; drop one")
            rest = named.pop(None, None)
            everyone = {} if rest is None else dict.fromkeys(assets, rest)
            limits[key] = everyone | named if named else rest
    if "max_cluster_weight" in limits:
        limits["max_cluster_weight"] = _cluster_caps(limits["max_cluster_weight"])
    if "group" in limits:
        limits["groups"] = _groups(limits.pop("group"))
    if isinstance(limits.get("net"), str):
        limits["net"] = _ends("net", limits["net"], limits["net"].split(":"), "X or FLOOR:CAP")
    if "exposure" in limits:
        limits["exposures"] = _exposures(limits.pop("exposure"))
    if "net" in limits and limits["net"] is None:  # "none" in a list
        limits["net"] = 1.0
    return Constraints(**limits) if limits or long_only else None


def _cluster_caps(items: list[Any]) -> float | dict[int, float]:
    caps = by_label("max_cluster_weight", items)
    if list(caps) == [None]:
        return caps[None]
    if not all(label and label.isdecimal() for label in caps):
        raise InputError("--max-cluster-weight takes one cap for all, or NUMBER=CAP for each")
    return {int(str(label)): cap for label, cap in caps.items()}


def _groups(items: list[Any]) -> dict[str, Any]:
    groups: dict[str, Any] = {}
    for item in items:
        for name, group in (item if isinstance(item, Mapping) else _group(str(item))).items():
            if name in groups:
                raise InputError(f"two groups are named {name!r}; rename one")
            groups[name] = group
    return groups


def _group(text: str) -> dict[str, Group]:
    name, _, rest = text.partition("=")
    members, *ends = rest.rsplit(":", 2)
    if not name or len(ends) < 2 or any(end and as_number(end) is None for end in ends):
        raise InputError(
            f"--group is {text!r}; write NAME=ASSET,ASSET:FLOOR:CAP, leaving out either number, "
            "as in banks=BNP,GLE::0.2"
        )
    return {name: Group([asset.strip() for asset in members.split(",")], *map(as_number, ends))}


def _exposures(items: list[Any]) -> dict[str, Any]:
    exposures = {}
    for text in items:
        name, _, rest = str(text).partition("=")
        file, *ends = rest.rsplit(":", 2)
        floor, cap = _ends("exposure", text, ends if name else [], "NAME=FILE:FLOOR:CAP")
        if name in exposures:
            raise InputError(f"two exposures are named {name!r}; rename one")
        exposures[name] = read_table(file, "exposure"), floor, cap
    return exposures


def _ends(key: str, text: str, ends: list[str], form: str) -> tuple[float | None, ...]:
    if len(ends) != 2 or any(end and as_number(end) is None for end in ends):
        raise InputError(f"{options.flag(key)} is {text!r}; write {form}, leaving out either end")
    return tuple(map(as_number, ends))


def listed(items: list[str]) -> list[str]:
    return list(dict.fromkeys(word.strip() for item in items for word in item.split(",")))
