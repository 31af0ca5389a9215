"""Batched portfolio optimisation: particle swarms with stretching, on clustered assets."""

from importlib import import_module
from typing import Any

from torchswarm.runtime.startup import collector_paused

__version__ = "0.1.0"

# Names load on first use, so that `torchswarm --help` does not wait for PyTorch.
_EXPORTS = {
    "errors": ["InputError", "InputWarning"],
    "data": ["Market", "read_prices", "read_rate", "synthetic_market", "to_returns"],
    "clustering": ["DBSCAN", "Hierarchical", "KMeans"],
    "solvers": [
        "Constraints",
        "Exact",
        "Group",
        "Solution",
        "Status",
        "Stretching",
        "Swarm",
        "Utility",
    ],
    "backtest": ["Holdout", "WalkForward"],
    "strategy": ["Strategy"],
    "integrations.sklearn": ["SwarmEstimator"],
    "results.portfolio": ["Portfolio"],
    "results.sweep": ["SweepResult"],
    "pipeline.solve": ["solve"],
    "pipeline.optimize": ["frontier", "optimize"],
    "sweeps.run": ["load", "sweep"],
}
_HOMES = {name: module for module, names in _EXPORTS.items() for name in names}
__all__ = sorted(_HOMES)


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module 'torchswarm' has no attribute {name!r}")
    with collector_paused():
        return getattr(import_module(f"torchswarm.{_HOMES[name]}"), name)


def __dir__() -> list[str]:
    return __all__
