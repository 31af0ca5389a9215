"""A user's own function as the objective."""

import dis
import inspect
from collections.abc import Callable
from functools import lru_cache
from itertools import chain
from types import CodeType
from typing import Any

import torch
from torch import Tensor

from torchswarm.errors import InputError, keyword, parameter, warn
from torchswarm.problem.objectives.scenario import Portfolios, ScenarioObjective
from torchswarm.problem.reads import Reads
from torchswarm.runtime.devices import CPU
from torchswarm.runtime.memory import is_out_of_memory

# What `Portfolios` has for each name.
_BY_NAME = {name: name for name in ("weights", "returns", "mean", "cov", "benchmark", "holdings")}
_BY_NAME["covariance"] = "cov"
_READS = {
    "returns": Reads.RETURNS | Reads.COSTS,
    "benchmark": Reads.RETURNS,
    "mean": Reads.MEAN,
    "cov": Reads.COV,
    "holdings": Reads.HOLDINGS,
}


class UserFunction(ScenarioObjective):
    """Maximises `function(weights [..., N], returns [..., T])`, which may take just one.

    It may also ask for any of `_BY_NAME`, by having a required argument of that name. N counts all
    the market's assets, and one that is excluded has a weight of 0.
    """

    is_users = True

    def __init__(self, function: Callable[..., Tensor]) -> None:
        self._function = function
        self._arguments, self._keywords = _arguments_of(function)
        self._device: torch.device | None = None  # of the tensors that it closes over, once known
        self.needs_benchmark = "benchmark" in self._arguments
        self.needs_holdings = "holdings" in self._arguments
        self.reads = Reads.NOTHING
        for argument in _used(function, self._arguments):
            self.reads |= _READS.get(argument, Reads.NOTHING)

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
        return score.to(returns)

    def _call(self, arguments: list[Tensor]) -> Any:
        """If the user's own tensors are on another device, the arguments go there."""
        if self._device is not None:
            return self._in_either_precision(arguments, self._device)
        here = arguments[0].device
        try:
            return self._in_either_precision(arguments, here)
        except Exception as error:  # PyTorch and NumPy each have their own for a stray tensor
            wants_gpu = "cuda" in str(error).lower() and torch.cuda.is_available()
            if is_out_of_memory(error) or (here == CPU and not wants_gpu):
                raise
            other = torch.device("cuda") if here == CPU else CPU
            try:
                score = self._in_either_precision(arguments, other)
            except Exception:
                raise error from None
        self._device = other
        if other == CPU:
            warn(
                parameter("objective") + f" runs only on the CPU, so each step on {here} is copied "
                "there; move its own tensors with .to(weights.device), or pass "
                + keyword("device", "cpu")
            )
        return score

    def _in_either_precision(self, arguments: list[Tensor], device: torch.device) -> Any:
        """Swarms run in float32 and finish in float64; the user's own tensors are one of them."""
        arguments = [argument.to(device) for argument in arguments]
        try:
            return self._with(arguments)
        except RuntimeError as error:
            if is_out_of_memory(error):
                raise
            other = torch.float32 if arguments[0].dtype == torch.float64 else torch.float64
            try:
                return self._with([argument.to(other) for argument in arguments])
            except (RuntimeError, TypeError) as second:
                raise (second if is_out_of_memory(second) else error) from None

    def _with(self, arguments: list[Tensor]) -> Any:
        in_order = len(arguments) - len(self._keywords)
        by_keyword = dict(zip(self._keywords, arguments[in_order:], strict=True))
        return self._function(*arguments[:in_order], **by_keyword)

    def __repr__(self) -> str:
        return getattr(self._function, "__name__", None) or repr(self._function)


def _arguments_of(function: Any) -> tuple[list[str], list[str]]:
    """What it takes of `Portfolios`, in order, and the keywords under which the last ones go.

    Of the arguments with other names, the first takes the weights and the next the returns.
    """
    both = ["weights", "returns"]
    try:
        signature = inspect.signature(getattr(function, "forward", function))
    except ValueError:  # a built-in
        return both, []
    required = [
        each
        for each in signature.parameters.values()
        if each.default is each.empty and each.kind not in (each.VAR_POSITIONAL, each.VAR_KEYWORD)
    ]
    unclaimed = [name for name in both if name not in (each.name for each in required)]
    if sum(each.name not in _BY_NAME for each in required) > len(unclaimed) or not (
        signature.parameters
    ):
        raise InputError(
            f"the objective takes {signature}; write it as f(weights, returns), with any of mean, "
            "cov, benchmark and holdings under those names",
            parameter="objective",
        )
    arguments = [_BY_NAME.get(each.name) or unclaimed.pop(0) for each in required]
    return arguments or both, [each.name for each in required if each.kind == each.KEYWORD_ONLY]


def _used(function: Any, arguments: list[str]) -> list[str]:
    """Less the `arguments` that a plain function takes only because the usual form has them."""
    if not inspect.isfunction(function) or hasattr(function, "__wrapped__"):
        return arguments
    code = function.__code__
    declared = code.co_varnames[: code.co_argcount + code.co_kwonlyargcount]
    if len(declared) != len(arguments) or "locals" in code.co_names:
        return arguments
    named = _variables(code)
    return [each for each, name in zip(arguments, declared, strict=True) if name in named]


@lru_cache(maxsize=256)
def _variables(code: CodeType) -> frozenset[str]:
    """The local and enclosed variables that its instructions name, one or two at a time."""
    steps = (
        each for each in dis.get_instructions(code) if each.opcode in dis.haslocal + dis.hasfree
    )
    named = (each.argval if isinstance(each.argval, tuple) else [each.argval] for each in steps)
    return frozenset(chain.from_iterable(named))
