"""How a problem ended."""

from enum import IntEnum

from torch import Tensor

from torchswarm.runtime.transfers import largest


class Status(IntEnum):
    """How one problem ended for one seed. Without weights, they are 0 and the value is NaN.

    Attributes:
        OK: the weights are the answer.
        NO_EXCESS_RETURN: nothing beats the risk-free rate, so they are those of minimum variance
            or, where only costs are the cause, those that trade least.
        INFEASIBLE: no portfolio meets the limits, which is proven.
        NO_DATA: no asset is usable, or no weights were given for this date.
        FAILED: no score is finite, as for Sharpe when some portfolio has no risk.
        IN_BREACH: the trades that are allowed can't bring the holdings within the other limits, so
            they go as far as they can. The value is NaN.
        NODE_LIMIT: `Exact` stopped before its proof was done. The weights are the best that it
            found, and the gap says how far from the optimum they can be.
        NONE_FOUND: under discrete rules or a user's limits, no portfolio was found, though there
            may be one.
        UNPROVEN: rounding kept `Exact` from a proof. The weights meet every limit, and the gap, if
            there is one, still holds.
        DECLINED: the function of `Weights` chose not to trade, so what is held stays.
    """

    OK = 0
    NO_EXCESS_RETURN = 1
    INFEASIBLE = 2
    NO_DATA = 3
    FAILED = 4
    IN_BREACH = 5
    NODE_LIMIT = 6
    NONE_FOUND = 7
    UNPROVEN = 8
    DECLINED = 9

    def __str__(self) -> str:
        return self.name.lower().replace("_", " ")

    @property
    def has_weights(self) -> bool:
        """Whether a portfolio comes with this status."""
        return self in (*_OPTIMISED, Status.NO_EXCESS_RETURN, Status.IN_BREACH)


_OPTIMISED = (Status.OK, Status.NODE_LIMIT, Status.UNPROVEN)


def all_ok(statuses: Tensor) -> bool:
    """They usually are, and a small solve then saves the steps that deal with the others."""
    return largest(statuses) == Status.OK


def has_weights(statuses: Tensor) -> Tensor:
    """`Status.has_weights` for a tensor of statuses."""
    return _any_of(statuses, *(status for status in Status if status.has_weights))


def is_optimised(statuses: Tensor) -> Tensor:
    """Which have the best weights that were found for the objective that was asked for."""
    return _any_of(statuses, *_OPTIMISED)


def misses_limits(statuses: Tensor) -> Tensor:
    """Which have no portfolio within the limits, whether or not that is proven."""
    return _any_of(statuses, Status.INFEASIBLE, Status.NONE_FOUND)


def _any_of(statuses: Tensor, *wanted: Status) -> Tensor:
    """Each status picks its own bit of one number, which takes fewer operations than comparing."""
    return (sum(1 << status for status in wanted) >> statuses) & 1 > 0
