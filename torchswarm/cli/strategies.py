"""Strategies from options. An option that no strategy uses is refused."""

from dataclasses import fields, replace
from itertools import product
from typing import Any

from torchswarm.cli import models, options, risks
from torchswarm.cli.config import Settings, Values, as_number, pick
from torchswarm.cli.files import Files
from torchswarm.cli.limits import constraints
from torchswarm.cli.messages import about
from torchswarm.errors import InputError
from torchswarm.problem.objectives import NAMED
from torchswarm.problem.objectives.mean_variance import Utility
from torchswarm.problem.objectives.risk import Omega, Ratio, Sortino
from torchswarm.problem.objectives.value_at_risk import VaR
from torchswarm.solvers.base import Solver
from torchswarm.solvers.exact import Exact
from torchswarm.solvers.search.settings import Stretching
from torchswarm.strategy import Strategy
from torchswarm.sweeps.grid import MEASURES_AT_LEVEL

METHODS = ["none", "hierarchical", "kmeans", "dbscan"]
_AT_LEVEL: dict[str, Any] = MEASURES_AT_LEVEL | {"var": VaR}
_OVER_THRESHOLD = {"sortino": Sortino, "omega": Omega}
_USERS = (
    dict.fromkeys(options.CLUSTERS, "a clustering that has this setting")
    | dict.fromkeys(options.SOLVER, "--solver swarm")
    | {"node_limit": "--solver exact"}
    | {key: "a swarm with --stretching" for key in options.SOLVER if key.startswith("stretch_")}
    | {
        "risk_aversion": "--objective utility",
        "risk": "--objective utility or --solver risk-parity, hrp or herc",
    }
    | {"measure": "--objective ratio", "threshold": "--objective sortino or omega"}
    | {
        "level": "--objective var, or a plain cvar, evar, cdar or edar as --objective, "
        "--measure or --risk. A cap has its own, as in --max-risk cvar:0.99=4%"
    }
    | models.NEEDS
    | {key: "a file as " + options.flag(key.rpartition("_")[0]) for key in options.STRATEGY_READERS}
)


class Usage:
    """Builds strategies, and keeps track of the options that none of them has used."""

    def __init__(self, settings: Settings) -> None:
        self._by_table = {title: set(table) for title, table in settings.strategy.items()}
        self._shared = set(settings.shared) & set(_USERS)

    def built(self, title: str, values: Values, files: Files) -> Strategy:
        left = dict(values)
        strategy = _strategy(left, files)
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


def build_strategies(settings: Settings, files: Files, methods: list[str]) -> dict[str, Strategy]:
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
                strategies[name] = usage.built(title, chosen, files)
    usage.refuse_unused()
    return strategies


def usual_clusterings(title: str, values: Values, methods: list[str]) -> list[str]:
    """Those of a strategy whose options name none."""
    if "sectors" in values:
        return ["sectors"]
    solvers = models.solver_name(values)
    has_rule = set(models.RULES) & set(solvers if isinstance(solvers, list) else [solvers])
    return ["none"] if title or has_rule else methods


def one_strategy(values: Values, files: Files) -> Strategy:
    return _strategy(dict(values), files)


def _strategy(left: Values, files: Files) -> Strategy:
    """Takes from `left` each option that it uses."""
    clustering = left.pop("clustering", "none")
    if clustering not in (*METHODS, "sectors"):
        raise InputError(f"--clustering is {clustering!r}; choose from {', '.join(METHODS)}")
    method = None if clustering in ("none", "sectors") else clustering
    base = (
        Strategy.paper(method or "swarm")
        if left.pop("paper", False)
        else Strategy(clustering=method)
    )
    objective = _objective(left)
    if (target := as_number(left.get("target_volatility"))) is not None:
        left["target_volatility"] = target
    if "resample_block" in left:
        left["resample"] = left.pop("resample_block")
    left.update(
        models.estimators(left, files),
        clustering=models.sectors(left, files)
        if clustering == "sectors"
        else base.clustering and _changed(base.clustering, left),
        objective=objective,
        uncertainty=models.uncertainty(left, files),
        constraints=constraints(left, files),
        solver=_solver(base.solver, left, files),
    )
    return _changed(base, left)


def _objective(left: Values) -> Any:
    name = left.pop("objective", "sharpe")
    if name == "utility":
        if "risk_aversion" not in left:
            raise InputError("--objective utility needs --risk-aversion, such as 3")
        return Utility(left.pop("risk_aversion"), _risk(left))
    if name == "ratio":
        if "measure" not in left:
            raise InputError("--objective ratio needs --measure, such as cvar or ulcer")
        return Ratio(_at_level(risks.measure("measure", left.pop("measure")), left))
    if name in _OVER_THRESHOLD and "threshold" in left:
        given = left.pop("threshold")
        number = as_number(given)
        return _OVER_THRESHOLD[name](given if number is None else number)
    if name not in NAMED:
        raise InputError(
            f"--objective is {name!r}; choose one of {', '.join(NAMED)}, utility or ratio"
        )
    return _at_level(name, left)


def _risk(left: Values) -> Any:
    risk = left.pop("risk", "variance")  # which a list can name beside the measures
    return None if risk == "variance" else _at_level(risks.measure("risk", risk), left)


def _rule_risk(name: str, left: Values) -> Any:
    if name in ("hrp", "herc") and left.get("risk") == "volatility":
        return left.pop("risk")
    return _risk(left) if name in models.RULES_ON_RISK else None


def _at_level(choice: Any, left: Values) -> Any:
    takes_level = choice in _AT_LEVEL and "level" in left
    return _AT_LEVEL[choice](left.pop("level")) if takes_level else choice


def _changed(record: Any, left: Values, prefix: str = "") -> Any:
    names = [field.name for field in fields(record) if prefix + field.name in left]
    return replace(record, **{name: left.pop(prefix + name) for name in names})


def _solver(swarm: Any, left: Values, files: Files) -> Solver:
    name = models.solver_name(left)
    left.pop("solver", None)
    if name in models.RULES:
        return models.rule(name, left, files, _rule_risk(name, left))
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


def listed(items: list[str]) -> list[str]:
    return list(dict.fromkeys(word.strip() for item in items for word in item.split(",")))
