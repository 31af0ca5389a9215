"""Estimators, rules and costs from options. Each function takes from `left` what it uses."""

from typing import Any

from torchswarm.backtest import Impact
from torchswarm.cli import options
from torchswarm.cli.config import Values, as_number, by_label, pick
from torchswarm.cli.files import Files, volumes
from torchswarm.errors import InputError
from torchswarm.estimation import EWMA, BlackLitterman, EntropyPooling, Factors, Plan
from torchswarm.problem.terms.uncertainty import Ellipsoid
from torchswarm.results.study import IMPACT_AXES
from torchswarm.solvers.base import Solver
from torchswarm.solvers.rules.herc import HERC
from torchswarm.solvers.rules.hrp import HRP
from torchswarm.solvers.rules.inverse_volatility import InverseVolatility
from torchswarm.solvers.rules.risk_parity import RiskParity
from torchswarm.solvers.rules.weights import Weights

RULES_ON_RISK = ("hrp", "herc", "risk-parity")
RULES = (*RULES_ON_RISK, "inverse-volatility", "weights")
_VIEWS = ("view_means", "view_volatilities", "ranking")
# What each option needs before it has any effect.
NEEDS = {
    **dict.fromkeys(("forecasts", "plan"), "--mean forecasts"),
    "halflife": "--mean ewma, --covariance ewma or --probabilities ewma",
    "probabilities_file": "--probabilities given",
    **dict.fromkeys(_VIEWS, "--probabilities views"),
    **dict.fromkeys(
        ("views", "picks", "market_weights", "market_risk_aversion", "confidence"),
        "--mean black-litterman",
    ),
    **dict.fromkeys(("factors", "factor_returns", "loadings"), "--covariance factors"),
    **dict.fromkeys(("factor_cov", "specific"), "--loadings"),
    "covariance_file": "--covariance given",
    "sectors": "--clustering sectors",
    "weights": "--solver weights",
    "budgets": "--solver risk-parity",
    "hrp_linkage": "--solver hrp or herc",
}


def estimators(left: Values, files: Files) -> Values:
    """The `mean`, `covariance` and `probabilities`, where an option sets or implies them."""
    implied = {
        "mean": _implied(left, forecasts="forecasts", views="black-litterman"),
        "covariance": _implied(
            left,
            **dict.fromkeys(("factors", "factor_returns", "loadings"), "factors"),
            covariance_file="given",
        ),
        "probabilities": _implied(
            left, **dict.fromkeys(_VIEWS, "views"), probabilities_file="given"
        ),
    }
    names = {key: name for key, usual in implied.items() if (name := left.pop(key, usual))}
    halflife = _taken(left, "halflife") if "ewma" in names.values() else {}
    makers = {
        ("mean", "forecasts"): lambda: _forecasts(left, files),
        ("mean", "black-litterman"): lambda: _black_litterman(left, files),
        ("mean", "ewma"): lambda: EWMA(**halflife),
        ("covariance", "ewma"): lambda: EWMA(**halflife),
        ("covariance", "factors"): lambda: _factors(left, files),
        ("covariance", "given"): lambda: _file(left, files, "covariance_file"),
        ("probabilities", "equal"): lambda: None,
        ("probabilities", "ewma"): lambda: EWMA(**halflife),
        ("probabilities", "given"): lambda: _file(left, files, "probabilities_file"),
        ("probabilities", "views"): lambda: _entropy_pooling(left, files),
    }
    if (name := names.get("probabilities")) and ("probabilities", name) not in makers:
        raise InputError(f"--probabilities is {name!r}; choose equal, ewma, given or views")
    return {
        key: makers[key, name]() if (key, name) in makers else name for key, name in names.items()
    }


def uncertainty(left: Values, files: Files) -> Any:
    given = [key for key in ("ellipsoid", "uncertainty", "uncertainty_file") if key in left]
    if len(given) > 1:
        raise InputError(" and ".join(map(options.flag, given)) + " set the same thing; keep one")
    if "uncertainty_file" in left:
        return _file(left, files, "uncertainty_file")
    value = left.pop(given[0]) if given else None
    if isinstance(value, dict):
        return files.values("uncertainty_file", value, {})
    value = value if as_number(value) is None else as_number(value)
    if value is None or str(value).lower() == "none":
        return None
    return Ellipsoid(value) if given == ["ellipsoid"] else value


def sectors(left: Values, files: Files) -> Any:
    return _file(left, files, "sectors")


def solver_name(values: Values) -> str:
    return values.get("solver", "weights" if "weights" in values else "swarm")


def rule(name: str, left: Values, files: Files, risk: Any) -> Solver:
    if name == "hrp":
        return HRP(left.pop("hrp_linkage", HRP.linkage), risk)
    if name == "herc":
        return HERC(left.pop("hrp_linkage", HERC.linkage), risk, left.pop("clusters", None))
    if name == "risk-parity":
        return RiskParity(_file(left, files, "budgets") if "budgets" in left else None, risk)
    return Weights(_file(left, files, "weights")) if name == "weights" else InverseVolatility()


def costs(values: Values, files: Files) -> Values:
    """Each kind of cost, from numbers or from files."""
    found = {}
    if "volumes" in values:
        if not isinstance(given := values["volumes"], dict):
            given = volumes(values)
        found["impact"] = Impact(cost("volumes", given, files), **pick(values, *IMPACT_AXES))
    elif "coefficient" in values:
        raise InputError("--coefficient would do nothing; it needs --volumes")
    for key, file in options.COST_FILES.items():
        if key in values and file in values:
            raise InputError(f"{options.flag(key)} and {options.flag(file)} both set it; keep one")
        if file in values:
            found[key] = files.values(file, values[file], dict(values))
        elif key in values:
            found[key] = cost(key, values[key], files)
    return found


def cost(key: str, given: Any, files: Files) -> Any:
    """A number, or a table by asset from the TOML file."""
    return files.values(key, given, {}) if isinstance(given, dict) else given


def _implied(left: Values, **by_option: str) -> str | None:
    return next((name for key, name in by_option.items() if key in left), None)


def _taken(left: Values, *keys: str) -> Values:
    return {key: left.pop(key) for key in keys if key in left}


def _file(left: Values, files: Files, key: str) -> Any:
    if key not in left:
        raise InputError(f"{NEEDS[key]} needs {options.flag(key)} FILE")
    given = left.pop(key)
    if isinstance(given, list) and len(given) > 1:
        raise InputError(f"optimize takes one {options.flag(key)}; use sweep to compare")
    return files.values(key, given[0] if isinstance(given, list) else given, left)


def _forecasts(left: Values, files: Files) -> Any:
    first = _file(left, files, "forecasts")
    if "plan" not in left:
        return first
    paths, own = left.pop("plan"), dict(left)
    for key in [key for key in left if key.startswith("plan_")]:
        del left[key]
    return Plan([first, *(files.values("plan", path, dict(own)) for path in paths)])


def _factors(left: Values, files: Files) -> Factors:
    if "loadings" in left:
        if others := [key for key in ("factors", "factor_returns") if key in left]:
            raise InputError(f"--loadings and {options.flag(others[0])} are two models; keep one")
        keys = [key for key in ("loadings", "factor_cov", "specific") if key in left]
        return Factors(**{key: _file(left, files, key) for key in keys})
    if "factor_returns" not in left:
        return Factors(**_taken(left, "factors"))
    if "factors" in left:
        raise InputError("--factors counts statistical factors; drop it or --factor-returns")
    return Factors(_file(left, files, "factor_returns"))


def _entropy_pooling(left: Values, files: Files) -> EntropyPooling:
    """A file of probabilities beside the views is their prior."""
    keys = {
        "view_means": "means",
        "view_volatilities": "volatilities",
        "probabilities_file": "prior",
    }
    settings = {field: _file(left, files, key) for key, field in keys.items() if key in left}
    if "ranking" in left:
        ranked = (str(each).split(">") for each in left.pop("ranking"))
        settings["rankings"] = [[label.strip() for label in each] for each in ranked]
    if not settings.keys() - {"prior"}:
        raise InputError(
            "--probabilities views needs --view-means, --view-volatilities or --ranking"
        )
    return EntropyPooling(**settings)


def _black_litterman(left: Values, files: Files) -> BlackLitterman:
    settings = _taken(left, "market_risk_aversion", "confidence")
    settings |= {key: _file(left, files, key) for key in ("views", "market_weights") if key in left}
    if isinstance(settings.get("confidence"), dict):
        settings["confidence"] = by_label("confidence", [settings["confidence"]])
    if "picks" in left:
        picks = left.pop("picks")
        if not (isinstance(picks, dict) and all(isinstance(each, dict) for each in picks.values())):
            raise InputError("picks is a table of tables, as in [picks.NAME] with ASSET = WEIGHT")
        settings["picks"] = {name: by_label("picks", [each]) for name, each in picks.items()}
    return BlackLitterman(**settings)
