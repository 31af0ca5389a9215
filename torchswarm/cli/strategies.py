"""Strategies from options. An option that no strategy uses is refused."""

from collections.abc import Hashable, Mapping, Sequence
from dataclasses import fields, replace
from itertools import product
from typing import Any

from torchswarm.cli import options
from torchswarm.cli.config import Settings, Values, as_number, by_label, pick
from torchswarm.cli.messages import about
from torchswarm.errors import InputError
from torchswarm.problem.constraints import Constraints
from torchswarm.problem.limits.groups import Group
from torchswarm.problem.objectives.mean_variance import Utility
from torchswarm.solvers.exact.solver import Exact
from torchswarm.solvers.swarm.settings import Stretching
from torchswarm.solvers.swarm.solver import Swarm
from torchswarm.strategy import Strategy

METHODS = ["none", "hierarchical", "kmeans", "dbscan"]
_USERS = (
    dict.fromkeys(options.CLUSTERS, "a clustering that has this setting")
    | dict.fromkeys(options.SOLVER, "--solver swarm")
    | {key: "a swarm with --stretching" for key in options.SOLVER if key.startswith("stretch_")}
    | {"risk_aversion": "--objective utility"}
)


def build_strategies(
    settings: Settings, assets: Sequence[Hashable], methods: list[str]
) -> dict[str, Strategy]:
    """One for each table, clustering and objective. `methods` is the default without tables."""
    strategies = {}
    unused_by_all = set(options.FOR_STRATEGY)
    for title, table in (settings.strategy or {"": {}}).items():
        values = pick(settings.top | table | settings.flags, *options.FOR_STRATEGY)
        clusterings = _listed(values.pop("clustering", ["none"] if title else methods))
        objectives = _listed(values.pop("objective", ["sharpe"]))
        unused_here = set(table)
        for clustering, objective in product(clusterings, objectives):
            words = [title] * bool(title)
            if len(clusterings) > 1 or not (title or len(objectives) > 1):
                words.append("no clustering" if clustering == "none" else clustering)
            name = " ".join(words + [objective] * (len(objectives) > 1))
            if name in strategies:
                raise InputError(f"two strategies would be named {name!r}; rename a table")
            left = dict(values)
            with about(f"strategy {name!r}" if title or len(clusterings) > 1 else ""):
                strategies[name] = _strategy(clustering, objective, left, assets)
            unused_here &= set(left)
            unused_by_all -= set(values) - set(left)
        _refuse_unused(unused_here, f" in [strategy.{title}]")
    _refuse_unused(unused_by_all & set(settings.shared) & set(_USERS), "")
    return strategies


def _strategy(
    clustering: str, objective: Any, left: Values, assets: Sequence[Hashable]
) -> Strategy:
    """Takes from `left` each option that it uses."""
    if clustering not in METHODS:
        raise InputError(f"--clustering is {clustering!r}; choose from {', '.join(METHODS)}")
    if left.pop("paper", False):
        base = Strategy.paper("swarm" if clustering == "none" else clustering)
    else:
        base = Strategy(clustering=None if clustering == "none" else clustering)
    if objective == "utility":
        if "risk_aversion" not in left:
            raise InputError("--objective utility needs --risk-aversion, such as 3")
        objective = Utility(left.pop("risk_aversion"))
    if "resample_block" in left:
        left["resample"] = left.pop("resample_block")
    left.update(
        clustering=base.clustering and _changed(base.clustering, left),
        objective=objective,
        constraints=_constraints(left, assets),
        solver=_solver(base.solver, left),
    )
    return _changed(base, left)


def _changed(record: Any, left: Values, prefix: str = "") -> Any:
    names = [field.name for field in fields(record) if prefix + field.name in left]
    return replace(record, **{name: left.pop(prefix + name) for name in names})


def _solver(swarm: Any, left: Values) -> Swarm | Exact:
    name = left.pop("solver", "swarm")
    if name == "exact":
        return Exact()
    if name != "swarm":
        raise InputError(f"--solver is {name!r}; choose swarm or exact")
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
    for key in ("min_weight", "max_weight"):
        if key in limits:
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


def _listed(items: list[str]) -> list[str]:
    return list(dict.fromkeys(word.strip() for item in items for word in item.split(",")))


def _refuse_unused(keys: set[str], place: str) -> None:
    if keys:
        key = min(keys)
        raise InputError(f"{options.flag(key)}{place} would do nothing; it needs {_USERS[key]}")
