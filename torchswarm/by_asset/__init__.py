"""Values by asset and date: forecasts, bounds, loadings, costs and given weights."""

from torchswarm.by_asset.quantity import Quantity, is_by_asset
from torchswarm.by_asset.values import ByAsset, Decisions, values_in

__all__ = ["ByAsset", "Decisions", "Quantity", "is_by_asset", "values_in"]
