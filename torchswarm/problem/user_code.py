"""Calling a user's function of portfolios, as an objective or as a limit."""

import copy
import dis
import inspect
import re
from collections.abc import Callable
from contextlib import suppress
from functools import lru_cache
from itertools import chain
from types import CodeType
from typing import Any, Self

import numpy as np
import torch
from torch import Tensor

from torchswarm.errors import InputError, keyword, warn
from torchswarm.problem.reads import Reads
from torchswarm.runtime.devices import CPU, float64_device
from torchswarm.runtime.memory import is_out_of_memory

# What `Portfolios` has for each name.
_BY_NAME = {name: name for name in ("weights", "returns", "mean", "cov", "benchmark", "holdings")}
_BY_NAME |= {"covariance": "cov", "probabilities": "probabilities"}
_READS = {
    "returns": Reads.RETURNS | Reads.COSTS,
    "benchmark": Reads.RETURNS,
    "probabilities": Reads.RETURNS,
    "mean": Reads.MEAN,
    "cov": Reads.COV,
    "holdings": Reads.HOLDINGS,
}
# What PyTorch and NumPy say when a function was written for one portfolio, or for other axes.
_OF_SHAPES = re.compile(r"shape|size|\bdim|axis|scalar|ambiguous|broadcast", re.IGNORECASE)


class UserCode:
    """`function(weights [..., N], returns [..., T])`, which may take just one.

    It may also ask for any of `_BY_NAME`, by having a required argument of that name. N counts all
    the market's assets, and one that is excluded has a weight of 0. A function that fails on
    tensors is given NumPy's arrays.

    Attributes:
        arguments: the members of `Portfolios` that it takes.
        reads: what those that it uses depend on.
    """

    def __init__(self, function: Callable[..., Any], subject: str) -> None:
        self.function, self._subject = function, subject
        self.arguments, self._keywords = _arguments_of(function, subject)
        self._used = _used(function, self.arguments)
        self._device: torch.device | None = None  # of the tensors that it closes over, once known
        self._takes_arrays = False
        self.reads = Reads.NOTHING
        for argument in self._used:
            self.reads |= _READS.get(argument, Reads.NOTHING)

    @property
    def takes_probabilities(self) -> bool:
        """Whether it heeds them, or else has no scenarios that they could weigh."""
        return "probabilities" in self._used or Reads.RETURNS not in self.reads

    def __call__(self, portfolios: Any) -> Tensor:
        """Its values [M, X] for `Portfolios`. What it does not use is not worked out."""
        like = portfolios.coordinate_weights[:, 0]
        unused = like.new_empty(*like.shape, 0)
        arguments = [
            getattr(portfolios, name) if name in self._used else unused for name in self.arguments
        ]
        found = self._in_any_form(arguments)
        if isinstance(found, np.ndarray | np.floating):
            found = torch.tensor(found, device=CPU)
        if not isinstance(found, Tensor) or found.shape != like.shape:
            is_tensor = isinstance(found, Tensor)
            kind = f"shape {tuple(found.shape)}" if is_tensor else type(found).__name__
            raise InputError(
                self._subject + f" returned {kind} for {tuple(like.shape)} portfolios, "
                f"{self._given(arguments)}; return a tensor with one score for each, by reducing "
                "over the last dimension only"
            )
        return (found.cpu() if found.is_mps and not like.is_mps else found).to(like)

    def compiled(self) -> Self:
        """The same through `torch.compile`. It must have been called before, to show its form."""
        if self._takes_arrays:
            raise InputError(
                keyword("compile", True)
                + " needs PyTorch's operations, and "
                + self._subject
                + " works on NumPy's arrays; drop it"
            )
        other = copy.copy(self)
        other.function = _Compiled(self.function, self._subject)
        return other

    def __eq__(self, other: object) -> bool:
        return isinstance(other, UserCode) and self.function is other.function

    def __hash__(self) -> int:
        return id(self.function)

    def __repr__(self) -> str:
        return getattr(self.function, "__name__", None) or repr(self.function)

    def _in_any_form(self, arguments: list[Tensor]) -> Any:
        if self._takes_arrays:
            return self._with(_as_arrays(arguments))
        try:
            return self._on_either_device(arguments)
        except Exception as error:
            is_differentiated = any(each.requires_grad for each in arguments)
            if is_out_of_memory(error) or is_differentiated or isinstance(error, InputError):
                raise
            try:
                found = self._with(_as_arrays(arguments))
            except Exception as on_arrays:
                raise self._explained(error, on_arrays, arguments) from None
        self._takes_arrays = True
        return found

    def _explained(self, error: Exception, on_arrays: Exception, given: list[Tensor]) -> Exception:
        """A fault of the function's own keeps its type and its traceback."""
        is_numpys = isinstance(error, TypeError | DeprecationWarning)
        cause = error
        if is_numpys and not isinstance(on_arrays, TypeError | AttributeError):
            cause = on_arrays
        if not _OF_SHAPES.search(str(cause)):
            cause.add_note(f"torchswarm called it, {self._given(given)}")
            return cause
        explained = InputError(
            self._subject + f" failed {self._given(given)} ({str(cause).partition(chr(10))[0]}). "
            "It gets many portfolios at once, so work along the last dimension, as in "
            "((weights @ cov) * weights).sum(-1)"
        )
        explained.__context__ = cause
        return explained

    def _given(self, arguments: list[Tensor]) -> str:
        named = zip(self.arguments, arguments, strict=True)
        shapes = [f"{name} {tuple(each.shape)}" for name, each in named if name in self._used]
        return "given " + (", ".join(shapes) or "nothing that it uses")

    def _on_either_device(self, arguments: list[Tensor]) -> Any:
        """If the user's own tensors are on another device, the arguments go there."""
        if self._device is not None:
            return self._in_either_precision(arguments, self._device)
        here = arguments[0].device
        try:
            return self._in_either_precision(arguments, here)
        except Exception as error:  # PyTorch and NumPy each have their own for a stray tensor
            if is_out_of_memory(error):
                raise
            for other in _suspected_devices(str(error), here):
                with suppress(Exception):
                    score = self._in_either_precision(arguments, other)
                    break
            else:
                raise
        self._device = other
        if other == CPU:
            warn(
                self._subject + f" runs only on the CPU, so each step on {here} is copied "
                "there; move its own tensors with .to(weights.device), or pass "
                + keyword("device", "cpu")
            )
        return score

    def _in_either_precision(self, arguments: list[Tensor], device: torch.device) -> Any:
        """Swarms run in float32 and finish in float64; the user's own tensors are one of them."""
        only = None if float64_device(device) == device else torch.float32
        arguments = [argument.to(device, only) for argument in arguments]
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

    def _with(self, arguments: list[Any]) -> Any:
        in_order = len(arguments) - len(self._keywords)
        by_keyword = dict(zip(self._keywords, arguments[in_order:], strict=True))
        return self.function(*arguments[:in_order], **by_keyword)


def _suspected_devices(error: str, here: torch.device) -> list[torch.device]:
    """Where a function's own tensors may be, going by the devices that its `error` names."""
    named = [torch.device(each) for each in re.findall(r"\bcuda:\d+", error)]
    if not named and re.search(r"\b(cuda|gpu)", error, re.IGNORECASE):
        named = [torch.device("cuda", index) for index in range(torch.cuda.device_count())]
    if re.search(r"\b(mps|gpu)", error, re.IGNORECASE) and torch.mps.device_count():
        named.append(torch.device("mps", 0))
    return [each for each in dict.fromkeys([*named, CPU]) if each != here]


class _Compiled:
    def __init__(self, function: Callable[..., Any], subject: str) -> None:
        self._function, self._subject = torch.compile(function), subject

    def __call__(self, *arguments: Any, **by_keyword: Any) -> Any:
        try:
            return self._function(*arguments, **by_keyword)
        except torch._dynamo.exc.BackendCompilerFailed as error:
            cause = str(error).strip().partition("\n")[0]
            raise InputError(
                self._subject + f" could not be compiled ({cause}); on a CPU that needs a C++ "
                "compiler, so install one, or drop " + keyword("compile", True)
            ) from error


def _as_arrays(arguments: list[Tensor]) -> list[np.ndarray]:
    return [each.numpy(force=True) for each in arguments]


def _arguments_of(function: Any, subject: str) -> tuple[list[str], list[str]]:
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
            subject + f" takes {signature}; write it as f(weights, returns), with any of mean, "
            "cov, benchmark, holdings and probabilities under those names"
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
