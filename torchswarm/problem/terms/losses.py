"""What a measure of risk counts as the loss of each period."""

from enum import Enum, auto

from torch import Tensor

RUINED = 1e-3  # a period's growth, below which its log is continued by the tangent there


class Losses(Enum):
    """Each is convex in the returns. For drawdowns, the start counts as a peak.

    Attributes:
        RETURNS: the period's own return, negated.
        DRAWDOWNS: the fall of the running sum of the returns from its peak.
        LOG_DRAWDOWNS: the same for log returns, which compound.
    """

    RETURNS = auto()
    DRAWDOWNS = auto()
    LOG_DRAWDOWNS = auto()

    def of(self, returns: Tensor) -> Tensor:
        """[..., T], from returns [..., T]."""
        if self is Losses.RETURNS:
            return -returns
        if self is Losses.LOG_DRAWDOWNS:
            slope, intercept = log_tangent(returns.detach())
            returns = slope * returns + intercept
        level = returns.cumsum(-1)
        return level.cummax(-1).values.clamp(min=0) - level


def log_tangent(returns: Tensor) -> tuple[Tensor, Tensor]:
    """The slope and the intercept of the tangent to log(1 + return), which lies above it."""
    touching = returns.clamp(min=RUINED - 1)
    slope = 1 / (1 + touching)
    return slope, touching.log1p() - slope * touching
