"""Plain values, containers and records as JSON. Stored runs hold these forms, so they stay."""

import hashlib
import inspect
import json
import re
from collections.abc import Callable, Collection, Mapping
from dataclasses import fields, is_dataclass
from typing import Any, Self

import numpy as np
import pandas as pd
import torch

from torchswarm.by_asset import ByAsset
from torchswarm.estimation import Factors
from torchswarm.problem.constraints import Constraints
from torchswarm.problem.objectives.base import Objective
from torchswarm.problem.objectives.mean_variance import Utility
from torchswarm.problem.terms.measure import Measure
from torchswarm.results.labels import encode_label
from torchswarm.solvers.base import Solver
from torchswarm.solvers.rules.risk_parity import RiskParity
from torchswarm.solvers.search.settings import SwarmSettings
from torchswarm.strategy import Strategy
from torchswarm.text import changed_fields, is_same

CYCLE = "..."
# Fields added since 0.2.0. At their defaults they are left out, or stored digests would change.
_LATER_FIELDS: dict[type, dict[str, Any]] = {
    Constraints: dict.fromkeys(
        ("max_risk", "max_concentration", "min_trade", "max_trade", "lots", "custom")
    ),
    Factors: dict.fromkeys(("loadings", "factor_cov", "specific")),
    Utility: {"risk": None},
    RiskParity: {"risk": None},
    Strategy: dict.fromkeys(("probabilities", "uncertainty", "target_volatility")),
    SwarmSettings: {"restarts": 1, "compile": False},
}


class Described(dict[str, Any]):
    """Settings by name, which also knows those that are `at_default`.

    A run that was stored before a setting existed does not name it, and ran as its default does.
    """

    at_default: Collection[str] = ()

    @classmethod
    def of(cls, settings: Mapping[str, Any], at_default: Collection[str]) -> Self:
        described = cls(settings)
        described.at_default = at_default
        return described


def is_scalar(value: Any) -> bool:
    return value is None or isinstance(value, str | int | float | np.generic)


def outline(value: Any, inner: Callable[[Any], Any]) -> Any:
    """`value` as JSON, with each of its parts as `inner` gives it."""
    if is_scalar(value):
        return encode_label(value)
    if isinstance(value, ByAsset):
        described = {"type": "ByAsset", "sha256": value.digest}
        period = {"period": value.period} if value.period else {}
        return Described.of(described | period, period)  # which up to 0.2.0 went unrecorded
    if isinstance(value, Mapping | pd.Series | pd.DataFrame):
        return {_key(key): inner(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [inner(item) for item in value]
    if isinstance(value, set | frozenset):
        return sorted(map(inner, value), key=json.dumps)
    if isinstance(value, np.ndarray | torch.Tensor | pd.Index):
        return {"array": list(value.shape), "sha256": digest(inner(value.tolist()))}
    if inspect.ismodule(value) or inspect.isclass(value) or inspect.isbuiltin(value):
        return value.__name__
    state = _state(value) | traits(value)
    if callable(value):
        state["code"] = getattr(type(value), "forward", type(value).__call__)
    return Described.of({"type": type(value).__name__} | inner(state), at_default(value))


def parameters(value: Any) -> dict[str, Any] | None:
    """The fields of a dataclass, or the parameters of an estimator."""
    if is_dataclass(value):
        return {field.name: getattr(value, field.name, None) for field in fields(value)}
    return value.get_params(deep=False) if hasattr(value, "get_params") else None


def traits(value: Any) -> dict[str, bool]:
    """What a report must know of an objective or a solver, when it has only the description."""
    if isinstance(value, Objective | Measure) and not value.maximises:
        return {"maximises": False}
    return {"is_rule": True} if isinstance(value, Solver) and not value.optimises else {}


def at_default(value: Any) -> set[str]:
    """Those of the `parameters` that are at their defaults, or that a stored run may lack."""
    if is_dataclass(value):
        unrecorded = {field.name for field in fields(value) if "unrecorded" in field.metadata}
        return {field.name for field in fields(value)} - set(changed_fields(value)) | unrecorded
    if not hasattr(value, "get_params"):
        return set()
    given = value.get_params(deep=False)
    declared = inspect.signature(type(value)).parameters.items()
    return {name for name, each in declared if is_same(given.get(name), each.default)}


def digest(description: Any) -> str:
    return hashlib.sha256(json.dumps(description, sort_keys=True).encode()).hexdigest()


def _state(value: Any) -> dict[str, Any]:
    if (state := parameters(value)) is not None:
        later = next((own for kind, own in _LATER_FIELDS.items() if isinstance(value, kind)), {})
        return {
            name: each
            for name, each in state.items()
            if name not in later or not is_same(each, later[name])
        }
    if hasattr(value, "__dict__") and (callable(value) or type(value).__repr__ is object.__repr__):
        return dict(vars(value))
    return {"text": re.sub(r" at 0x\w+", "", repr(value))}


def _key(key: Any) -> str:
    return str(key) if isinstance(key, str | Measure) else json.dumps(encode_label(key))
