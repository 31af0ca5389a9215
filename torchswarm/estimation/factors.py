"""Factor models of the covariance: B F B' plus a diagonal of what the factors leave."""

from abc import abstractmethod
from collections.abc import Mapping
from dataclasses import dataclass
from functools import partial
from numbers import Integral
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from torchswarm.by_asset import ByAsset, Quantity, is_by_asset
from torchswarm.checks import count, refusal, store
from torchswarm.data.clock.compounding import compounded_on
from torchswarm.data.frames import as_pandas, is_dated
from torchswarm.data.market import checked_returns
from torchswarm.errors import InputError, concerning, parameter, warn
from torchswarm.estimation.base import AssetRiskModel, Context, Window, deviations
from torchswarm.estimation.given_risk import GivenCovariance, warn_of_scale
from torchswarm.estimation.loadings import Loadings
from torchswarm.estimation.sources import as_floats, decided
from torchswarm.estimation.stacks import Stack
from torchswarm.runtime.products import matmul
from torchswarm.text import some

_RETURNS = Quantity("factors", of_assets=False)
_FACTOR_VARIANCES = Quantity("factor_cov", of_assets=False)
_SPECIFIC = Quantity("specific", low=0, may_be_in_order=True, goes_stale=True)
_DEPENDENT_FACTORS = 1e-12
_COMPONENTS = 5


class FactorRisk(NamedTuple):
    """Per period, on f factors that are uncorrelated and have a variance of 1."""

    loadings: Tensor  # [f, k]
    specific: Tensor  # [k], variances


class FactorModel(AssetRiskModel):
    """A model that can keep its estimates in factor form."""

    @abstractmethod
    def count(self, assets: int) -> int:
        """The most factors that it has."""

    @abstractmethod
    def fit_factors(self, window: Window) -> FactorRisk | None:
        """As `fit_assets`."""

    @abstractmethod
    def fit_stack(self, stack: Stack) -> FactorRisk:
        """The same for many windows that it `can_fit`, on any device."""

    def can_fit(self, window: Window) -> bool:
        return True

    def fit_assets(self, window: Window) -> Tensor | None:
        if (risk := self.fit_factors(window)) is None:
            return None
        return matmul(risk.loadings.T, risk.loadings) + risk.specific.diag()


@dataclass(frozen=True, repr=False)
class Factors(FactorModel):
    """A covariance in which some factors explain all that assets have in common.

    It stays in that form, so it takes up to 50,000 assets. Give `factors` or `loadings`. Under
    `factors`, each asset keeps its sample variance.

    Args:
        factors: how many principal components of the window to take, or a DataFrame of dates x
            factors with their simple returns, on which each asset is regressed with an intercept.
        loadings: a table of assets x factors, one with (date, asset) rows, or factors' names mapped
            to values by asset, which may be dated. With arrays [N, K] or [M, N, K], and both of
            the next, the model is a `cov` for `solve`.
        factor_cov: the factors' annual covariance, labelled by their names. It may be dated, as
            `Strategy.covariance` may. By default each row of the window is regressed on the
            loadings of the row before, and this is the sample covariance of the slopes.
        specific: annual specific variances by asset, which may be dated. By default, the sample
            variances of those regressions' residuals.

    Raises:
        InputError: if the count is below 1, a table is malformed, or the parts do not go together.

    Example:
        >>> ts.Strategy(covariance=ts.Factors(3))
        Strategy(covariance=Factors(factors=3))
    """

    factors: Any = _COMPONENTS
    loadings: Any = None
    factor_cov: Any = None
    specific: Any = None

    def __post_init__(self) -> None:
        self._read_factors()
        if self.loadings is None:
            for name in ("factor_cov", "specific"):
                if getattr(self, name) is not None:
                    raise InputError(parameter(name) + " needs " + parameter("loadings"))
            return
        if self.factors != _COMPONENTS:
            cause = " and " + parameter("loadings") + " are two models; give one of them"
            raise InputError(parameter("factors") + cause)
        # Arrays stay as they are, since `solve` may want their gradients.
        if is_by_asset(self.loadings):
            store(self, loadings=Loadings.of(self.loadings))
        if isinstance(self.factor_cov, pd.DataFrame | Mapping):
            factor_cov = GivenCovariance.of(self.factor_cov, _FACTOR_VARIANCES)
            store(self, factor_cov=factor_cov)
            if isinstance(self.loadings, Loadings):
                _refuse_other_factors(factor_cov, self.loadings)
        if is_by_asset(self.specific):
            store(self, specific=_SPECIFIC.read(self.specific))

    def _read_factors(self) -> None:
        given = as_pandas(self.factors)
        if isinstance(given, Integral):
            store(self, factors=count("factors", given))
        elif isinstance(given, pd.DataFrame | pd.Series):
            with concerning("factors"):
                store(self, factors=_RETURNS.read(checked_returns(given, "factors")))
        elif not isinstance(given, ByAsset):
            shown = given if np.isscalar(given) else f"<{type(given).__name__}>"
            raise refusal("factors", shown, "give a count, or a DataFrame of dates x factors")

    def __repr__(self) -> str:
        if self.loadings is None:
            return f"Factors(factors={self.factors!r})"
        if not isinstance(self.loadings, Loadings):
            return f"Factors(loadings=<{' x '.join(map(str, np.shape(self.loadings)))}>)"
        given = [name for name in ("factor_cov", "specific") if getattr(self, name) is not None]
        return f"Factors(loadings={self.loadings!r}{''.join(f', {name}=...' for name in given)})"

    @property
    def needs_dates(self) -> bool:  # type: ignore[override]
        tables = self.loadings, self.specific, getattr(self.factor_cov, "variances", None)
        is_dated = any(getattr(each, "is_dated", False) for each in tables)
        return is_dated or isinstance(self.factors, ByAsset)

    def by_asset(self) -> "Factors":
        """The same with checked copies of any arrays, whose rows are then the market's assets."""
        if self.loadings is None:
            return self
        loadings, factor_cov, specific = self.loadings, self.factor_cov, self.specific
        loadings = loadings if isinstance(loadings, Loadings) else Loadings.of(loadings)
        if not isinstance(factor_cov, GivenCovariance | None):
            factor_cov = as_floats(factor_cov, _FACTOR_VARIANCES.subject)
            if factor_cov.shape != (len(loadings.names),) * 2:
                fault = f" has shape {factor_cov.shape} for {len(loadings.names)} factors"
                raise InputError(_FACTOR_VARIANCES.subject + fault + "; give a square matrix")
            factor_cov = pd.DataFrame(factor_cov, loadings.names, loadings.names)
        specific = None if specific is None else _SPECIFIC.read(specific)
        return Factors(_COMPONENTS, loadings, factor_cov, specific)

    def count(self, assets: int) -> int:
        if self.loadings is not None:
            return len(self.loadings.names)
        is_count = isinstance(self.factors, int)
        return min(self.factors, assets) if is_count else len(self.factors.labels)

    def fit_factors(self, window: Window) -> FactorRisk | None:
        if self.loadings is not None:
            return self._on_loadings(window)
        if isinstance(self.factors, ByAsset):
            return self._regressed(window)
        return _principal_components(window, self.factors)

    def can_fit(self, window: Window) -> bool:
        return not isinstance(self.factors, ByAsset) or self._factor_returns(window) is not None

    def fit_stack(self, stack: Stack) -> FactorRisk:
        if self.loadings is not None:
            return self._stacked_on_loadings(stack)
        often = stack.frequencies
        if not isinstance(self.factors, ByAsset):
            return _stacked_components(deviations(stack.returns, often), self.factors)
        own = stack.of_each(lambda window: window.returns.new_tensor(self._factor_returns(window)))
        often = often.where(~own.isnan().any(2), 0)
        return _projected(deviations(stack.returns, often), deviations(own.nan_to_num(), often))

    def _stacked_on_loadings(self, stack: Stack) -> FactorRisk:
        periods, names = stack.windows[0].periods_per_year, self.loadings.names
        known = stack.of_each(self.loadings.known)
        if self.factor_cov is None or self.specific is None:
            regressed = self.loadings.regressed_stack(stack, known)
            factors, residuals = (deviations(each, stack.frequencies) for each in regressed)
            factor_cov, specific = factors.mT @ factors, residuals.square().sum(1)
        if self.factor_cov is not None:
            factor_cov = stack.of_each(partial(self.factor_cov.among, names)) / periods
        if self.specific is not None:
            specific = stack.of_each(lambda window: window.known(self.specific)) / periods
        loadings = uncorrelated(known, factor_cov)
        warn_of_scale(loadings[0].square().sum(0) + specific[0], stack.windows[0])
        return FactorRisk(loadings, specific)

    def _on_loadings(self, window: Window) -> FactorRisk:
        known, factor_cov, specific = self._parts(window)
        loadings = uncorrelated(known, factor_cov)
        warn_of_scale(loadings.square().sum(0) + specific, window)
        return FactorRisk(loadings, specific)

    def _parts(self, window: Window) -> tuple[Tensor, Tensor, Tensor]:
        """The loadings [f, k], and per period the factors' covariance and specific variances."""
        periods = window.periods_per_year
        if self.factor_cov is None or self.specific is None:
            regressed = self.loadings.regressed(window)
            factors, residuals = (deviations(each, window.frequencies) for each in regressed)
            factor_cov, specific = matmul(factors.T, factors), residuals.T.square().sum(1)
        if self.factor_cov is not None:
            factor_cov = self.factor_cov.among(self.loadings.names, window) / periods
        if self.specific is not None:
            specific = window.known(self.specific) / periods
        return self.loadings.known(window), factor_cov, specific

    def _factor_returns(self, window: Window) -> np.ndarray | None:
        """[T, f], with NaN where it has none. None if too few rows are left."""
        context = window.context
        rows = context.decisions.rows
        on_rows = context.once(self, lambda: returns_on_rows(self.factors.given, context))
        own = on_rows[rows.get_indexer(pd.Index(window.dates))]
        present = ~np.isnan(own).any(1)
        counted = (
            present if window.frequencies is None else present & (window.frequencies > 0).numpy()
        )
        enough = counted.sum() > own.shape[1] + 1
        if not present.all():
            outcome = "are estimated on the other rows" if enough else "are left without estimates"
            text = (
                parameter("factors")
                + f" lacks {(~present).sum():,} of the {len(own):,} rows of the "
                f"window that ends on {decided(window)}; such windows {outcome}"
            )
            context.once((self, enough), lambda: warn(text))
        return own if enough else None

    def _regressed(self, window: Window) -> FactorRisk | None:
        if (own := self._factor_returns(window)) is None:
            return None
        present = ~np.isnan(own).any(1)
        rows = torch.tensor(present, device=window.returns.device)
        often = None if window.frequencies is None else window.frequencies[rows]
        factors = deviations(window.returns.new_tensor(own[present]), often)
        return _projected(deviations(window.returns[rows], often), factors)


def _projected(returns: Tensor, factors: Tensor) -> FactorRisk:
    """Least squares projects the `returns` [..., T, k] on an orthonormal basis of the factors."""
    basis, sizes, _ = torch.linalg.svd(factors, full_matrices=False)
    basis = basis * (sizes > _DEPENDENT_FACTORS * sizes[..., :1])[..., None, :]
    return _with_variances(matmul(returns.mT, basis).mT, returns.mT.square().sum(-1))


def uncorrelated(loadings: Tensor, factor_cov: Tensor) -> Tensor:
    """Loadings [..., f, k] restated on factors that are uncorrelated and have a variance of 1."""
    # From correlations, since the factors' variances may be of very different sizes.
    sizes = factor_cov.diagonal(0, -2, -1).sqrt().clamp(min=1e-150)[..., None]
    variances, directions = torch.linalg.eigh(factor_cov / sizes / sizes.mT)
    return (sizes * directions * variances.relu().sqrt()[..., None, :]).mT @ loadings


def _principal_components(window: Window, count: int) -> FactorRisk:
    """From the products of the rows with each other, if they are fewer than the assets."""
    rows, assets = window.returns.shape
    if assets <= rows:
        variances, directions = _largest_eigenpairs(window.cov, count)
        return _with_variances((directions * variances.relu().sqrt()).T, window.cov.diagonal())
    returns = deviations(window.returns, window.frequencies)
    _, factors = _largest_eigenpairs(returns @ returns.T, count)
    return _with_variances(factors.T @ returns, returns.T.square().sum(1))


def _stacked_components(returns: Tensor, count: int) -> FactorRisk:
    """The same from deviations [B, T, k]. A GPU's routine finds all the eigenpairs."""
    finite, totals = returns.nan_to_num(0, 0, 0), returns.square().sum(1)
    if returns.shape[2] > returns.shape[1]:
        factors = torch.linalg.eigh(finite @ finite.mT).eigenvectors[..., -count:]
        return _with_variances(factors.mT @ returns, totals)
    variances, directions = torch.linalg.eigh(finite.mT @ finite)
    return _with_variances((directions * variances.relu().sqrt()[:, None]).mT[:, -count:], totals)


def _largest_eigenpairs(matrix: Tensor, count: int) -> tuple[Tensor, Tensor]:
    from scipy.linalg import eigh  # which is slow to import, and can leave out the others

    largest = [max(len(matrix) - count, 0), len(matrix) - 1]
    values, vectors = eigh(matrix.nan_to_num(0, 0, 0).numpy(), subset_by_index=largest)
    return torch.from_numpy(values), torch.from_numpy(vectors)


def _with_variances(loadings: Tensor, variances: Tensor) -> FactorRisk:
    return FactorRisk(loadings, (variances - loadings.square().sum(-2)).relu())


def _refuse_other_factors(factor_cov: GivenCovariance, loadings: Loadings) -> None:
    if unmatched := set(factor_cov.variances.labels) ^ set(loadings.names):
        raise InputError(
            parameter("factor_cov") + " and " + parameter("loadings") + " differ in the factors "
            f"{some(sorted(map(repr, unmatched)))}; give both the same"
        )


def returns_on_rows(factors: pd.DataFrame, context: Context) -> np.ndarray:
    """[T, f]: the factors' returns over the market's own periods, with NaN where they have none."""
    rows = context.decisions.rows
    if is_dated(factors) != isinstance(rows, pd.DatetimeIndex):
        raise InputError(
            parameter("factors") + " cannot be lined up with returns: index both by date, or both "
            "by row"
        )
    if not isinstance(rows, pd.DatetimeIndex):
        return factors.reindex(rows).to_numpy()
    assert context.market is not None
    series = [each for _, each in factors.items()]
    with concerning("factors"):
        return np.column_stack(compounded_on(rows, context.market, series, "factor"))
