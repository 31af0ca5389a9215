"""The covariance as an operator. Solvers ask it for products, and only kernels for its entries."""

from torchswarm.problem.covariance.base import Covariance
from torchswarm.problem.covariance.dense import DenseCovariance
from torchswarm.problem.covariance.factors import FactorCovariance

__all__ = ["Covariance", "DenseCovariance", "FactorCovariance"]
