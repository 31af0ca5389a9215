"""From files to a `Market`: reading prices and rates, making returns, deciding eligibility."""

from torchswarm.data.eligibility import EXCLUSIONS, eligibility
from torchswarm.data.market import Market
from torchswarm.data.read import read_prices, read_rate, read_returns, read_volumes
from torchswarm.data.read_by_asset import read_sectors, read_universe, read_values
from torchswarm.data.returns import to_returns
from torchswarm.data.synthetic import synthetic_market

__all__ = [
    "EXCLUSIONS",
    "Market",
    "eligibility",
    "read_prices",
    "read_rate",
    "read_returns",
    "read_sectors",
    "read_universe",
    "read_values",
    "read_volumes",
    "synthetic_market",
    "to_returns",
]
