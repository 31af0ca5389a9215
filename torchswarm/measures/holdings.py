"""How widely weights `[..., N]` are spread. Each measure is NaN when nothing is held."""

from torch import Tensor

NO_TRADE = 1e-9  # a change in a weight up to this is rounding, and pays no fee
IMPACT_POWER = 1.5


def impact_paid(impact: Tensor, sizes: Tensor) -> Tensor:
    """The square-root law: a trade of that size moves its price by `impact` x its square root."""
    return impact * sizes**IMPACT_POWER


def concentration(weights: Tensor) -> Tensor:
    """The Herfindahl index of the positions' shares of gross exposure: 1 / N up to 1.

    Its inverse is the effective number of holdings.
    """
    return weights.square().sum(-1) / weights.abs().sum(-1).square()


def diversification_ratio(weights: Tensor, volatilities: Tensor, variance: Tensor) -> Tensor:
    """The positions' summed `volatilities` `[N]` over the root of the portfolio's `variance`."""
    return (weights.abs() * volatilities).sum(-1) / variance.sqrt()
