"""The runs that version 0.1.0 stored: their rules on eligibility, and the trees that they lack."""

from dataclasses import replace
from pathlib import Path

import numpy as np

from torchswarm import clustering
from torchswarm.backtest import Windows
from torchswarm.errors import InputError, keyword, warn
from torchswarm.pipeline.prepare import find_clusters
from torchswarm.pipeline.training import Training
from torchswarm.results.case import Case
from torchswarm.results.study import Study
from torchswarm.strategy import Strategy
from torchswarm.sweeps.storage import manifest as manifests
from torchswarm.text import some


def continued(folder: Path, study: Study) -> Study:
    """The study under the rules that `folder` was begun with, unless that would go unnoticed.

    Version 0.1.0 demanded every row of a window, and bought prices that had stopped moving.
    """
    if not (folder / manifests.NAME).exists():
        return study
    stored = manifests.read_manifest(folder)["settings"].get("markets", {})
    earlier = {name for name, entry in stored.items() if manifests.ADMISSION not in entry}
    if not earlier:
        return study
    cases = [
        _as_before(case, folder) if str(case.name) in earlier else case for case in study.cases
    ]
    return replace(study, read_markets=[case.market for case in cases].copy)


def _as_before(case: Case, folder: Path) -> Case:
    market = case.market
    before = replace(case, market=replace(market, **manifests.EARLIER_ADMISSION))
    differs = ((case.exclusions() == 0) != (before.exclusions() == 0)).any(0)
    differs |= (np.isnan(case.scored.returns) != np.isnan(before.scored.returns)).any(0)
    if not differs.any():
        return before
    assets = some(case.assets[differs])
    if market.min_history is not None or market.universe is not None or market.keep:
        setting = keyword("min_history", None, written="Market(..., min_history=None)")
        raise InputError(
            f"{folder} was begun by torchswarm 0.1.0, whose rules treat {assets} differently, and "
            "results are not mixed. To continue it, pass "
            + setting
            + " and no universe or keep; for the present rules, choose another folder"
        )
    warn(
        f"{folder} is continued under the rules of torchswarm 0.1.0, which bought {assets} after "
        "the price had stopped moving"
    )
    return before


def rebuilt_linkage(study: Study, market: int, strategy: int) -> np.ndarray | None:
    """The last window's tree. "sample" stands in for an estimator, whose object is not stored."""
    settings = study.settings[strategy].strategy
    if settings is None or settings["clustering"] is None:
        return None
    method = dict(settings["clustering"])
    covariance = settings["covariance"]
    rebuilt = Strategy(
        clustering=getattr(clustering, method.pop("type"))(**method),
        covariance=covariance if isinstance(covariance, str) else "sample",
        log_returns=settings["log_returns"],
        sample_if_short=settings["sample_if_short"],
    )
    case = study.cases[market]
    windows = case.windows
    last = Windows(windows.starts[-1:], windows.stops[-1:], windows.edges[-2:])
    return find_clusters(Training.of(case.on(last)), rebuilt, [0]).linkages[0]
