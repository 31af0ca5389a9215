"""A factor model's own tables: the assets' loadings, and what regressions on them estimate."""

import hashlib
from collections.abc import Hashable, Mapping
from dataclasses import dataclass
from typing import Any, Self

import numpy as np
import pandas as pd
import torch
from torch import Tensor
from torch.nn.utils.rnn import pad_sequence

from torchswarm.by_asset import ByAsset, Decisions, Quantity
from torchswarm.data.frames import as_pandas, is_dated
from torchswarm.errors import InputError, parameter
from torchswarm.estimation import sources
from torchswarm.estimation.base import Context, Window
from torchswarm.estimation.stacks import Stack
from torchswarm.runtime.memory import check_fits, room_on
from torchswarm.runtime.transfers import sent
from torchswarm.text import some

_LOADING = Quantity("loadings", goes_stale=True)
_AT_ONCE = 2**21  # loadings
_DEPENDENT = 1e-12  # of the largest eigenvalue: a market factor is the sum of the sectors'


@dataclass(frozen=True, repr=False)
class Loadings:
    """For each of the factors' `names`, its `values` by asset."""

    names: tuple[Hashable, ...]
    values: tuple[ByAsset, ...]

    @classmethod
    def of(cls, given: Any) -> Self:
        """From a mapping of names to values by asset, or a table with a column for each factor."""
        if isinstance(given, Mapping):
            names, values = tuple(given), tuple(map(_LOADING.read, given.values()))
        elif isinstance(table := as_pandas(given), pd.DataFrame | pd.Series):
            table = pd.DataFrame(table)
            names, values = tuple(table.columns), _columns_of(table)
        else:
            array = sources.as_floats(given, _LOADING.subject)
            if array.ndim != 2 or not np.isfinite(array).all():
                remedy = "give finite numbers, as assets x factors, or a labelled table"
                raise InputError(_LOADING.subject + f" has the shape {array.shape}; {remedy}")
            names = tuple(range(array.shape[1]))
            values = tuple(ByAsset(_LOADING, column.copy()) for column in array.T)
        if not names or len(set(names)) < len(names):
            raise InputError(_LOADING.subject + " must name one factor or more, and each only once")
        return cls(names, values)

    @property
    def is_dated(self) -> bool:
        return any(each.is_dated for each in self.values)

    def known(self, window: Window) -> Tensor:
        """[f, k], when the window's decision falls."""
        context = window.context
        table, versions = context.once(self, lambda: self._versions(context))
        known = table[versions[context.decisions.positions[window.number]]][:, window.columns]
        if len(lacking := known.isnan().any(0).nonzero()):
            labels = some(repr(window.labels[at]) for at in lacking[:, 0].tolist())
            raise InputError(_LOADING.subject + f" has no value for {labels}; give every asset")
        return known

    def regressed(self, window: Window) -> tuple[Tensor, Tensor]:
        """The factors' returns [T, f] and the residuals [T, k], by least squares on each row.

        A row is regressed on the loadings that were known a row before it. Where there were none
        yet, those of the decision stand in.
        """
        known = self.known(window)
        if self.is_dated:
            return self._row_by_row(window, window.returns, known)
        return on_the_same(window.returns, known)

    def regressed_stack(self, stack: Stack, known: Tensor) -> tuple[Tensor, Tensor]:
        """The same for many windows, given the loadings [B, f, k] that they have `known`."""
        if not self.is_dated:
            return on_the_same(stack.returns, known)
        each = [
            self._row_by_row(window, returns[: len(window.returns)], own)
            for window, returns, own in zip(stack.windows, stack.returns, known, strict=True)
        ]
        factors, residuals = (pad_sequence(list(x), True) for x in zip(*each, strict=True))
        return factors, residuals

    def _row_by_row(self, window: Window, returns: Tensor, known: Tensor) -> tuple[Tensor, Tensor]:
        context, device, units = window.context, returns.device, _units(known)
        on_host, versions = context.once(self, lambda: self._versions(context))
        table = context.once((self, device), lambda: sent(on_host, device))
        before = (context.decisions.rows.get_indexer(pd.Index(window.dates)) - 1).clip(min=0)
        factors, residuals = returns.new_empty(len(returns), len(known)), torch.empty_like(returns)
        step = 1 + room_on(device, _AT_ONCE) // known.numel()
        for rows in (slice(first, first + step) for first in range(0, len(returns), step)):
            unique = np.unique(versions[before[rows]], return_inverse=True)
            distinct, own = (sent(each, device) for each in unique)
            loadings = table[distinct][..., sent(window.columns, device)]
            loadings = known.where(loadings.isnan(), loadings) / units
            scaled = _least_squares(loadings)[own] @ returns[rows, :, None]
            factors[rows] = (scaled / units)[..., 0]
            residuals[rows] = returns[rows] - (scaled.mT @ loadings[own])[:, 0]
        return factors, residuals

    def _versions(self, context: Context) -> tuple[Tensor, np.ndarray]:
        """The distinct loadings [V, f, N] that the market's rows know, and each row's [T]."""
        rows = context.decisions.rows
        is_new = np.arange(len(rows)) == 0
        for each in self.values:
            is_new[1:] |= np.diff(each.latest(rows)) != 0
        firsts = Decisions(rows, np.flatnonzero(is_new))
        size = 8 * len(firsts.positions) * len(self.values) * len(context.assets)
        check_fits(2 * size, _LOADING.subject, "give them for fewer dates", by_machine=True)
        table = np.stack([each.at(context.assets, firsts) for each in self.values], 1)
        return torch.from_numpy(table), is_new.cumsum() - 1

    def __repr__(self) -> str:
        content = repr((self.names, [each.digest for each in self.values])).encode()
        return f"<{len(self.names):,} factors {hashlib.sha256(content).hexdigest()[:6]}>"


def _columns_of(table: pd.DataFrame) -> tuple[ByAsset, ...]:
    """Its rows are assets, or pairs of a date and an asset."""
    if table.index.has_duplicates:
        repeated = some(table.index[table.index.duplicated()])
        raise InputError(_LOADING.subject + f" lists {repeated} more than once; give each one row")
    if table.index.nlevels == 2:
        return tuple(_LOADING.read(column.unstack(sort=False)) for _, column in table.items())
    if is_dated(table):
        raise InputError(
            _LOADING.subject + " has dates for rows; give assets x factors, or map each factor's "
            "name to its table of dates x assets. Factors' own returns go in "
            + parameter("factors")
        )
    return tuple(_LOADING.read(column) for _, column in table.items())


def on_the_same(returns: Tensor, loadings: Tensor) -> tuple[Tensor, Tensor]:
    """Every row of `returns` [..., T, k], regressed on the same `loadings` [..., f, k]."""
    units = _units(loadings)
    factors = returns @ _least_squares(loadings / units).mT / units.mT
    return factors, returns - factors @ loadings


def _units(loadings: Tensor) -> Tensor:
    """They differ, as a market value's and a sector's do, and must not pass for dependence."""
    return loadings.norm(dim=-1, keepdim=True).clamp(min=1e-150)


def _least_squares(loadings: Tensor) -> Tensor:
    """[..., f, k], which turns the assets' returns into the factors'."""
    products = loadings @ loadings.mT
    return torch.linalg.pinv(products, rtol=_DEPENDENT, hermitian=True) @ loadings
