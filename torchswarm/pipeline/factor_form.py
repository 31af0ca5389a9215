"""A factor model that is given to `solve` as its `cov`."""

from typing import Any

import numpy as np
import pandas as pd
from torch import Tensor

from torchswarm.by_asset import ByAsset
from torchswarm.checks import number
from torchswarm.errors import InputError, parameter, warn
from torchswarm.estimation import Factors
from torchswarm.estimation.factor_windows import is_rank_deficient
from torchswarm.estimation.factors import FactorRisk, uncorrelated
from torchswarm.estimation.given_risk import GivenCovariance, checked_matrix
from torchswarm.estimation.loadings import Loadings
from torchswarm.pipeline import arrays
from torchswarm.pipeline.alignment import Input
from torchswarm.problem.covariance import FactorCovariance


def inputs_of(model: Factors) -> dict[str, Input]:
    """Its three parts. The assets come last, as in every other input."""
    if model.loadings is None or model.factor_cov is None or model.specific is None:
        raise InputError(
            parameter("cov") + " as Factors needs loadings, factor_cov and specific; to estimate "
            "any of them, pass the model as covariance=, beside returns="
        )
    if model.needs_dates:
        raise InputError(parameter("cov") + " is dated, and solve is not; use optimize or sweep")
    loadings, factor_cov, specific = model.loadings, model.factor_cov, model.specific
    if isinstance(factor_cov, GivenCovariance):
        names = loadings.names if isinstance(loadings, Loadings) else factor_cov.variances.labels
        factor_cov = factor_cov.among(names)
    if isinstance(loadings, Loadings):
        loadings = _side_by_side(loadings).T
    else:
        loadings = _transposed(loadings)
    if isinstance(specific, ByAsset):
        specific = specific.given
    elif not np.ndim(specific):
        assets = np.shape(loadings)[-1]
        specific = specific.expand(assets) if isinstance(specific, Tensor) else [specific] * assets
    return {
        "loadings": Input(loadings, "MKN"),
        "factor_cov": Input(factor_cov, "MKK"),
        "specific": Input(specific, "MN"),
    }


def covariance_of(given: dict[str, Tensor], mask: Tensor, *, nudged: bool) -> FactorCovariance:
    """Checked as a matrix would be. A finite difference may have `nudged` one entry."""
    loadings, factor_cov, specific = (
        given[name] for name in ("loadings", "factor_cov", "specific")
    )
    is_shared = bool(mask.all()) and not any(x.stride(0) for x in (loadings, factor_cov, specific))
    distinct = slice(1 if is_shared else None)
    if not is_shared:
        arrays.check_copy("loadings", loadings)
    usable, factor_cov = mask[distinct], factor_cov[distinct]
    loadings = arrays.finite("loadings", loadings[distinct], usable[:, None])
    specific = arrays.finite("specific", specific[distinct], usable)
    number("specific", specific.min(), 0)
    factor_cov = (factor_cov + factor_cov.mT) / 2 if nudged else factor_cov
    for matrix in factor_cov[: None if factor_cov.stride(0) else 1]:
        checked_matrix(matrix.numpy(), parameter("factor_cov"))
    loadings = uncorrelated(loadings, factor_cov)
    risks = zip(loadings, specific, usable, strict=True)
    if any(is_rank_deficient(FactorRisk(own[:, kept], its[kept])) for own, its, kept in risks):
        warn(parameter("specific") + " is 0 for so many assets that some portfolio seems riskless")
    cov = FactorCovariance(loadings, specific)
    return cov.repeat(len(mask)) if is_shared else cov


def _side_by_side(loadings: Loadings) -> Any:
    """Assets x factors."""
    columns = [each.given for each in loadings.values]
    if not any(each.labels for each in loadings.values):
        return np.column_stack(np.broadcast_arrays(*columns))
    return pd.DataFrame(dict(enumerate(columns)))


def _transposed(loadings: Any) -> Any:
    if np.ndim(loadings) < 2:
        raise InputError(parameter("loadings") + " has one dimension; give assets x factors")
    return loadings.mT if isinstance(loadings, Tensor) else np.swapaxes(loadings, -1, -2)
