"""A user's own function as the objective."""

import inspect
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from torchswarm.errors import InputError
from torchswarm.problem.objectives.scenario import Portfolios, ScenarioObjective
from torchswarm.runtime.memory import is_out_of_memory


class UserFunction(ScenarioObjective):
    """Maximises `function(weights [..., N], returns [..., T])`, which may take just one."""

    is_users = True

    def __init__(self, function: Callable[..., Tensor]) -> None:
        self._function = function
        self._arguments = _arguments_of(function)

    def value(self, portfolios: Portfolios) -> Tensor:
        returns = portfolios.returns
        score = self._call([getattr(portfolios, name) for name in self._arguments])
        if not isinstance(score, Tensor) or score.shape != returns.shape[:-1]:
            is_tensor = isinstance(score, Tensor)
            found = f"shape {tuple(score.shape)}" if is_tensor else type(score).__name__
            raise InputError(
                f"the objective returned {found} for {tuple(returns.shape[:-1])} portfolios; "
                "return a tensor with one score for each, by reducing over the last dimension only",
                parameter="objective",
            )
        return score.to(returns.dtype)

    def _call(self, arguments: list[Tensor]) -> Any:
        """Swarms run in float32 and finish in float64; the user's own tensors are one of them."""
        try:
            return self._function(*arguments)
        except RuntimeError as error:
            if is_out_of_memory(error):
                raise
            other = torch.float32 if arguments[0].dtype == torch.float64 else torch.float64
            try:
                return self._function(*(argument.to(other) for argument in arguments))
            except (RuntimeError, TypeError) as second:
                raise (second if is_out_of_memory(second) else error) from None

    def __repr__(self) -> str:
        return getattr(self._function, "__name__", None) or repr(self._function)


def _arguments_of(function: Any) -> tuple[str, ...]:
    """Both, or for a function of one argument the weights, unless it is named `returns`."""
    try:
        signature = inspect.signature(getattr(function, "forward", function))
    except ValueError:  # a built-in
        return ("weights", "returns")
    required = [
        each.name
        for each in signature.parameters.values()
        if each.default is each.empty and each.kind not in (each.VAR_POSITIONAL, each.VAR_KEYWORD)
    ]
    if len(required) > 2 or not signature.parameters:
        raise InputError(
            f"the objective takes {signature}; write it as f(weights, returns)",
            parameter="objective",
        )
    if len(required) == 1:
        return ("returns",) if required == ["returns"] else ("weights",)
    return ("weights", "returns")
