"""The warnings with which a sweep begins and ends."""

from collections import Counter, defaultdict
from collections.abc import Hashable, Sequence

from torchswarm.errors import keyword, parameter, python_only, warn
from torchswarm.pipeline import unused
from torchswarm.pipeline.decide import trade_limits, warn_of_gap, warn_of_shrinking
from torchswarm.problem.limits.units import unreachable_return
from torchswarm.results import exclusions
from torchswarm.results.reader import Reader
from torchswarm.results.study import Study
from torchswarm.solvers.base import Job
from torchswarm.sweeps.admission import Backtest
from torchswarm.text import some

_ROUNDING = 1e-6


def warn_of_unused_settings(backtests: Sequence[Backtest], job: Job) -> None:
    found: dict[Hashable, unused.Findings] = {}
    by_setting = {}
    for each in backtests:
        strategy, costs = each.strategy, each.setting.costs
        key = id(strategy), costs.kinds
        if key not in found:
            choices = unused.Choices.of(
                strategy, job, has_fees=bool(costs.fee and strategy.cost_horizon)
            )
            found[key] = unused.of_strategy(strategy, choices, costs, backtested=True)
        by_setting[each.setting.name] = found[key]
    unused.warn_of_all(by_setting.items())


def warn_of_what_was_left_out(reader: Reader, decisions: int) -> None:
    _warn_of_corners(reader.study)
    _warn_of_exclusions(reader)
    _warn_of_breaches(reader)
    _warn_of_lagged_turnover(reader)
    _warn_of_shrinking(reader)
    _warn_of_gaps(reader)
    _warn_of_fallbacks(reader, decisions)


def _warn_of_corners(study: Study) -> None:
    for at, market in enumerate(study.markets):
        corners = [setting for setting in study.settings if at in setting.impossible]
        if corners:
            place = f" in {market!r}" if len(study.markets) > 1 else ""
            warn(
                f"{len(corners):,} of {len(study.settings):,} settings are impossible{place} and "
                f"have no results. The first is {corners[0].name!r}: {corners[0].impossible[at]}"
                + python_only("; see SweepResult.impossible")
            )


def _warn_of_breaches(reader: Reader) -> None:
    names = {str(setting.name) for setting in reader.study.settings}
    dates: dict[str, int] = {}
    for origin in reader.origins():
        for name, count in origin.get("in_breach", {}).items():
            dates[name] = max(count, dates.get(name, 0))
    if listed := some(f"{name}: {count:,}" for name, count in dates.items() if name in names):
        broken = (each.strategy for each in reader.study.settings if str(each.name) in dates)
        limits = [each["constraints"] or {} for each in broken if each]
        given = {name for each in limits for name, value in each.items() if value is not None}
        warn(
            trade_limits(given, reader.study.costs)
            + " was too low to bring the holdings within the other limits "
            f"on some dates ({listed}); those decisions spent it on the way there, and have the "
            "status 'in breach'"
        )


def _warn_of_lagged_turnover(reader: Reader) -> None:
    paid: dict[str, float] = {}
    for origin in reader.origins():
        for name, most in origin.get("most_turnover", {}).items():
            paid[name] = max(most, paid.get(name, 0))
    over = []
    for setting in reader.study.settings if paid else ():
        if setting.strategy and (most := paid.get(str(setting.name))):
            limit = setting.strategy["constraints"]["max_turnover"]
            over += [(most - limit, most, limit, setting.name)] * (most > limit + _ROUNDING)
    if over:
        _, most, limit, name = max(over, key=lambda each: each[0])
        others = f", and passed it in {len(over) - 1:,} more settings" * (len(over) > 1)
        warn(
            "under " + parameter("lag") + " the holdings drift between a decision and its trade, "
            f"so the turnover that {name!r} paid reached {most:.3g}, against "
            + keyword("max_turnover", limit) + others + "; lower the limit if it must hold for that"
        )  # fmt: skip


def _warn_of_shrinking(reader: Reader) -> None:
    hedges = defaultdict(set)
    for origin in reader.origins():
        for name, own in origin.get("shrunk_by", {}).items():
            hedges[name].update(own)
    names = [name for each in reader.study.settings if (name := str(each.name)) in hedges]
    place = f"on some dates of {some(map(repr, names))}, "
    warn_of_shrinking({hedge for name in names for hedge in hedges[name]}, place)


def _warn_of_gaps(reader: Reader) -> None:
    gaps: dict[str, float] = {}
    for origin in reader.origins():
        for name, gap in origin.get("wide_gap", {}).items():
            gaps[name] = max(gap, gaps.get(name, 0))
    names = [name for each in reader.study.settings if (name := str(each.name)) in gaps]
    place = f"on some dates of {some(map(repr, names))}, "
    warn_of_gap(max(map(gaps.__getitem__, names), default=0), place)


def _warn_of_exclusions(reader: Reader) -> None:
    study = reader.study
    lack_forecasts = any("unforecast" in origin for origin in reader.origins())
    for at, case in enumerate(study.cases):
        if not (lack_forecasts or case.exclusions().any()):
            continue
        if (reasons := reader.reasons(at)).to_numpy().any():
            place = f"in {case.name!r}, " if len(study.cases) > 1 else ""
            hints = exclusions.remedies(
                reasons.to_numpy().ravel(), "SweepResult.excluded", of_splits=case.windows.has_paths
            )
            warn(place + exclusions.described(reasons) + hints)


def _warn_of_fallbacks(reader: Reader, decisions: int) -> None:
    study = reader.study
    counts = Counter[Hashable](dict.fromkeys((setting.name for setting in study.settings), 0))
    for market in range(len(study.markets)):
        for group in reader.groups(market):
            for setting, total in zip(group.settings, group.fallbacks().tolist(), strict=True):
                counts[setting.name] += total
    if counts.total():
        listed = some(f"{name}: {number:,}" for name, number in counts.items() if number)
        failing = (each.strategy for each in study.settings if counts[each.name])
        hints = (unreachable_return(each["constraints"] or {}) for each in failing if each)
        warn(
            f"{counts.total():,} of {decisions:,} decisions had no portfolio ({listed}) and took "
            f"the {study.fallback!r} fallback, which may breach the limits; their statuses say why"
            + next(filter(None, hints), "")
        )
