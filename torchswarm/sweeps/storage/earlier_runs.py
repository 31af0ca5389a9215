"""The runs that earlier versions stored: the rules that have changed, and the trees they lack."""

from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from torchswarm import clustering
from torchswarm.errors import InputError, keyword, warn
from torchswarm.pipeline.prepare import find_clusters
from torchswarm.pipeline.training import Training
from torchswarm.results.case import Case
from torchswarm.results.study import Study
from torchswarm.strategy import Strategy
from torchswarm.sweeps.storage import grids
from torchswarm.sweeps.storage import manifest as manifests
from torchswarm.text import some

_BEFORE_NEW_OBJECTIVES = {"0.1.0", "0.2.0"}


def continued(folder: Path, study: Study) -> Study:
    """The study under the rules that `folder` was begun with, unless that would go unnoticed.

    Version 0.1.0 demanded every row of a window, and bought prices that had stopped moving.
    """
    if not (folder / manifests.NAME).exists():
        return study
    manifest = manifests.read_manifest(folder)
    _refuse_changed_objectives(folder, manifest, study)
    stored = manifest["settings"].get("markets", {})
    earlier = {name for name, entry in stored.items() if manifests.ADMISSION not in entry}
    if not earlier:
        return study
    cases = [
        _as_before(case, folder) if str(case.name) in earlier else case for case in study.cases
    ]
    return replace(study, read_markets=[case.market for case in cases].copy)


def _refuse_changed_objectives(folder: Path, manifest: dict[str, Any], study: Study) -> None:
    """One name would stand for two objectives, if both the folder and the call have it."""
    versions = {each["package_version"] for each in manifest["written_by"]} & _BEFORE_NEW_OBJECTIVES
    if not versions:
        return
    settings = manifest["settings"]
    stored = settings.get("strategies", {})
    if axes := tuple(settings.get("axes", ())):
        stored = grids.earlier_strategies(manifest["grid"], axes)
    for change in filter(None, dict.fromkeys(_change(each.strategy) for each in study.settings)):
        if names := [repr(name) for name, each in stored.items() if _change(each) == change]:
            raise InputError(
                f"{folder} has results of {some(names)} from torchswarm {max(versions)}, in which "
                f"{change}, and results are not mixed. Choose another folder, or finish the run "
                "with that version"
            )


def _change(strategy: dict[str, Any] | None) -> str | None:
    """What versions up to 0.2.0 did otherwise, for the description of a strategy."""
    if strategy is None:
        return None
    objective = strategy["objective"]
    if isinstance(objective, dict) and objective.get("type") in ("Sortino", "Omega"):
        objective = objective["type"].lower()
    if objective in ("sortino", "omega", "calmar") and strategy.get("mean", "sample") != "sample":
        return "Sortino, Omega and Calmar took their reward from the window, whatever the mean"
    has_equal_clusters = strategy["clustering"] is not None and strategy["allocation"] == "equal"
    if objective == "diversification" and has_equal_clusters:
        return "diversification took the clusters' volatilities and not the assets' own"
    return None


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
    last = case.windows.take(slice(-1, None))
    return find_clusters(Training.of(case.on(last)), rebuilt, [0]).linkages[0]
