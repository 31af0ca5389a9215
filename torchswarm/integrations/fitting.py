"""What the estimators share: a market from their arguments, and parameters inside a `Strategy`."""

from dataclasses import fields, is_dataclass, replace
from typing import Any, Self

from sklearn.base import BaseEstimator, clone

from torchswarm.clustering import as_clustering
from torchswarm.data import Market
from torchswarm.errors import InputError
from torchswarm.pipeline.optimize import optimize
from torchswarm.problem.constraints import Constraints
from torchswarm.problem.objectives import NAMED
from torchswarm.results.portfolio import Portfolio
from torchswarm.strategy import Strategy

_PREFIX = "strategy__"
_DEFAULTS = {"strategy": Strategy, "constraints": Constraints}


class FitsStrategy(BaseEstimator):
    """Lets a search reach into the frozen `strategy`, as in `strategy__constraints__max_weight`."""

    def get_params(self, deep: bool = True) -> dict[str, Any]:
        """The estimator's parameters.

        Args:
            deep: also give those inside the strategy.

        Returns:
            The values by name.
        """
        own = super().get_params(deep)
        strategy = Strategy() if self.strategy is None else self.strategy
        return own | _inner_params(strategy, _PREFIX) if deep else own

    def set_params(self, **params: Any) -> Self:
        """Change parameters.

        Args:
            **params: values by the names that `get_params` gives.

        Returns:
            The estimator.

        Raises:
            InputError: if the strategy has no such parameter, or refuses the value.
        """
        inner = {key: params.pop(key) for key in list(params) if key.startswith(_PREFIX)}
        super().set_params(**params)
        if inner:
            changes = {key.removeprefix(_PREFIX): value for key, value in inner.items()}
            self.strategy: Any = _changed("strategy", self.strategy, changes)
        return self

    def _optimize(self, returns: Any, holdings: Any) -> Portfolio:
        if isinstance(returns, Market):
            raise InputError(
                "X is a Market; pass its .returns, and its risk_free to the estimator",
                parameter="X",
            )
        market = Market(returns, self.risk_free, periods_per_year=self.periods_per_year)
        chosen = ("seed", "cost_bps", "resamples", "device", "engine")
        settings = {name: getattr(self, name) for name in chosen}
        return optimize(market, self.strategy, holdings=holdings, **settings)


def _inner_params(record: Any, prefix: str) -> dict[str, Any]:
    params = {}
    for field in fields(record) if is_dataclass(record) else ():
        params[prefix + field.name] = value = getattr(record, field.name)
        params |= _inner_params(value, f"{prefix}{field.name}__")
    return params


def _changed(name: str, record: Any, changes: dict[str, Any]) -> Any:
    """A changed copy, made in one step so that only the final combination is checked."""
    if record is None and name in _DEFAULTS:
        record = _DEFAULTS[name]()
    elif name == "clustering" and isinstance(record, str):
        record = as_clustering(record)
    elif name == "objective" and record in ("sortino", "omega"):
        record = NAMED[record]  # which has a threshold
    elif isinstance(record, BaseEstimator):
        return clone(record).set_params(**changes)
    known = [field.name for field in fields(record)] if is_dataclass(record) else []
    direct = {key: value for key, value in changes.items() if "__" not in key}
    for head in dict.fromkeys(key.partition("__")[0] for key in changes):
        if head not in known:
            remedy = f"choose from {', '.join(known)}" if known else "give an object that has it"
            raise InputError(
                f"{name} is {record!r}, which has no parameter {head!r}; {remedy}", parameter=head
            )
        start = f"{head}__"
        if deeper := {k.removeprefix(start): v for k, v in changes.items() if k.startswith(start)}:
            direct[head] = _changed(head, direct.get(head, getattr(record, head)), deeper)
    return replace(record, **direct)
