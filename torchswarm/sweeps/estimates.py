"""The strategies behind a sweep's settings, as far as their risk models go."""

from collections.abc import Hashable, Mapping
from typing import Any

import numpy as np

from torchswarm.errors import Message, parameter
from torchswarm.estimation import EWMA, Factors
from torchswarm.pipeline.estimates import RiskEstimates
from torchswarm.results.case import Case
from torchswarm.results.study import Setting
from torchswarm.strategy import Strategy
from torchswarm.sweeps.admission import key_of

_FROM_NUMBERS: dict[str, Any] = {"EWMA": EWMA, "Factors": Factors}
_FIELDS = ("covariance", "probabilities", "log_returns", "sample_if_short")


class SweepEstimates:
    """An `EstimatesOf`. A run that is loaded or unpickled has descriptions, and no `strategies`."""

    def __init__(self, strategies: Mapping[Hashable, Any] | None = None) -> None:
        self._strategies = strategies or {}
        self._last: tuple[Hashable, RiskEstimates] | None = None  # which a grid's settings share

    def __call__(
        self, setting: Setting, case: Case, eligible: np.ndarray, clusters: np.ndarray | None
    ) -> RiskEstimates:
        strategy = self._strategies.get(setting.name) or _rebuilt(setting)
        if isinstance(strategy, Message):
            return RiskEstimates(strategy, case, eligible)
        model = (key_of(getattr(strategy, name)) for name in _FIELDS)
        key = *model, case, eligible.tobytes(), None if clusters is None else clusters.tobytes()
        if self._last is None or self._last[0] != key:
            self._last = key, RiskEstimates(strategy, case, eligible, clusters)
        return self._last[1]

    def __reduce__(self) -> tuple[Any, ...]:
        return type(self), ()  # a result can be pickled, even if a user's function can't


def _rebuilt(setting: Setting) -> Strategy | Message:
    """Tables, functions and other libraries' estimators are stored only as their digests."""
    assert setting.strategy is not None
    choices = {name: setting.strategy[name] for name in _FIELDS if name in setting.strategy}
    for name, choice in choices.items():
        if not isinstance(choice, dict):
            continue
        numbers = {key: each for key, each in choice.items() if key != "type"}
        is_plain = all(isinstance(each, int | float | None) for each in numbers.values())
        if not (is_plain and choice.get("type") in _FROM_NUMBERS):
            return (
                "the " + parameter(name) + f" of {setting.name!r} is your own, which a stored run "
                "does not keep; repeat its sweep, which finds the work done and has it"
            )
        choices[name] = _FROM_NUMBERS[choice["type"]](**numbers)
    return Strategy(**choices)
