"""Rules on input that several packages share. Those on single settings are here.

`name` is a parameter's name, or a message that mentions one, such as a name with its unit.
"""

import math
from numbers import Integral, Real
from typing import Any

from torchswarm.errors import InputError, Message, parameter, warn


def number(name: str, value: Any, low: float = -math.inf, high: float = math.inf) -> float:
    """`value` as a finite float in [low, high]."""
    value = plain_number(name, value)
    if isinstance(value, bool) or not isinstance(value, Real) or not math.isfinite(value):
        raise refusal(name, value, "give a finite number")
    if not low <= float(value) <= high:
        span = f"of at least {low:g}" if high == math.inf else f"from {low:g} to {high:g}"
        raise refusal(name, value, f"give a number {span}")
    return float(value)


def count(name: str, value: Any, low: int = 1, high: float = math.inf) -> int:
    """`value` as a whole number in [low, high]."""
    if isinstance(value, bool) or not isinstance(value, Integral) or not low <= int(value) <= high:
        span = f"of at least {low}" if high == math.inf else f"from {low} to {high:,}"
        raise refusal(name, value, f"give a whole number {span}")
    return int(value)


def flag(name: str, value: Any) -> bool:
    if value not in (True, False):
        raise refusal(name, value, "give True or False")
    return bool(value)


def refusal(name: str, value: Any, remedy: str) -> InputError:
    """The error "NAME is VALUE; REMEDY"."""
    return InputError(_subject(name) + f" is {value!r}; " + remedy)


def plain_number(name: str, value: Any) -> Any:
    """The number in a scalar tensor or array. Anything else is left as it is."""
    if getattr(value, "ndim", None) != 0:
        return value
    warn_of_lost_gradient(name, value)
    return value.item()


def warn_of_lost_gradient(name: str, value: Any) -> None:
    """Call this wherever the numbers are taken out of something that may be a tensor."""
    if getattr(value, "requires_grad", False) is not True:
        return
    import torch  # it is loaded already, since `value` is one of its tensors

    if torch.is_grad_enabled():
        warn(
            _subject(name) + " requires gradients, but none flows back to it from the result; "
            "pass its .detach(), or call under torch.no_grad(). For gradients in the moments, "
            "use solve(differentiable=True)"
        )


def store(frozen: Any, **values: Any) -> None:
    """Set the checked fields of a frozen dataclass."""
    for name, value in values.items():
        object.__setattr__(frozen, name, value)


def _subject(name: str) -> Message:
    return name if isinstance(name, Message) else parameter(name)
