"""Grids: every combination of some values for the fields of a strategy and its schedule."""

import difflib
import math
from collections import Counter, defaultdict
from collections.abc import Hashable, Iterable, Iterator, Mapping, Sequence, Sized
from dataclasses import dataclass, fields, is_dataclass, replace
from itertools import islice, product
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from torchswarm.backtest import Costs, Holdout, Impact, WalkForward
from torchswarm.by_asset import is_by_asset
from torchswarm.clustering import DBSCAN, Hierarchical, KMeans, as_clustering
from torchswarm.errors import InputError, concerning, keyword, parameter
from torchswarm.estimation import EWMA, BlackLitterman, EntropyPooling, Factors
from torchswarm.pipeline.inputs import as_strategy
from torchswarm.problem.constraints import Constraints
from torchswarm.problem.objectives import NAMED
from torchswarm.problem.objectives.mean_variance import Utility
from torchswarm.problem.objectives.risk import Ratio, Sortino
from torchswarm.problem.terms.cdar import CDaR
from torchswarm.problem.terms.cvar import CVaR
from torchswarm.problem.terms.entropic import EDaR, EVaR
from torchswarm.problem.terms.measure import Measure
from torchswarm.problem.terms.uncertainty import Ellipsoid
from torchswarm.results.description import describe, has_digest, is_checked, short_digest
from torchswarm.results.study import BACKTEST_AXES, COSTS, IMPACT_AXES, point_name
from torchswarm.solvers.exact import Exact
from torchswarm.solvers.rules.herc import HERC
from torchswarm.solvers.rules.hrp import HRP
from torchswarm.solvers.rules.risk_parity import RiskParity
from torchswarm.solvers.rules.trees import TreeRule
from torchswarm.solvers.rules.weights import Weights
from torchswarm.solvers.search.settings import Stretching
from torchswarm.solvers.search.solver import Swarm
from torchswarm.strategy import Strategy
from torchswarm.text import some

MAX_SETTINGS = 100_000
BASE = "base"  # the axis that a dict of strategies makes
MEASURES_AT_LEVEL: dict[str, Any] = {"cvar": CVaR, "evar": EVaR, "cdar": CDaR, "edar": EDaR}
_LONGEST_LABEL = 48
# A record of each kind that has fields, and the choice that brings it into a strategy.
_PARTS: list[tuple[Any, str]] = [
    (Strategy(), ""),
    (Constraints(), ""),
    (Utility(1), "objective=Utility(...)"),
    (
        CVaR(),
        "objective=VaR(), or CVaR(), EVaR(), CDaR() or EDaR(), alone or in a Ratio or Utility",
    ),
    (Ratio("cvar"), "objective=Ratio(...)"),
    (Sortino(), "objective='sortino' or 'omega'"),
    (Hierarchical(), "clustering='hierarchical'"),
    (KMeans(), "clustering='kmeans'"),
    (DBSCAN(), "clustering='dbscan'"),
    (Swarm(), "solver=Swarm()"),
    (Exact(), "solver=Exact()"),
    (Stretching(), "a Swarm with stretching"),
    (EWMA(), "EWMA() as the mean, the covariance or the probabilities"),
    (EntropyPooling({"": 0}), "probabilities=EntropyPooling(...)"),
    (Ellipsoid(), "uncertainty=Ellipsoid()"),
    (Factors(), "covariance=Factors()"),
    (BlackLitterman(), "mean=BlackLitterman(...)"),
    (HRP(), "solver=HRP()"),
    (HERC(), "solver=HERC()"),
    (RiskParity(), "solver=RiskParity()"),
    (Weights(0), "solver=Weights(...)"),
]


class Cell(NamedTuple):
    """One combination: its `point`, its strategy or why there is none, and its `overrides`.

    Those are its values for costs and for fields of the schedule.
    """

    point: dict[str, Any]
    strategy: Strategy | InputError
    overrides: dict[str, Any]

    @property
    def name(self) -> str:
        return point_name(self.point)


@dataclass(frozen=True, eq=False, repr=False)
class Grid:
    """What `grid` returns, to be passed to `sweep`. Its length is its number of settings.

    Attributes:
        axes: the values of each axis, as the summary shows them.
    """

    axes: dict[str, list[Any]]
    _cells: Sequence[Cell]
    _bases: Mapping[str, Any]  # what no axis changes, which a stored grid is recognised by

    def __len__(self) -> int:
        return len(self._cells)

    def __repr__(self) -> str:
        sizes = " x ".join(f"{len(values):,} {axis}" for axis, values in self.axes.items())
        return f"Grid({len(self):,} settings: {sizes})"


def grid(base: Strategy | Mapping[Any, Strategy] | None = None, /, **axes: Iterable[Any]) -> Grid:
    """Every combination of the values given, as settings for `sweep`.

    A setting that can't be honoured, such as a cap too low for a market, is reported by the
    sweep and leaves the others alone.

    Args:
        base: the `Strategy` that the axes vary. A dict of them makes one more axis, "base".
        **axes: a list of values for any field of the strategy, its constraints, estimators,
            clustering, objective, solver or schedule, for a cost such as `cost_bps`, or for the
            `amount` or `coefficient` of an `Impact`. A field goes to the settings that have it.
            `level` also reaches the measure of a `Ratio`, a `Utility` or a rule, but not
            those in `max_risk`.

    Returns:
        A `Grid`.

    Raises:
        InputError: if no setting has such a field, a value is malformed or repeated, or there are
            over 100,000 settings.

    Example:
        >>> settings = ts.grid(ts.Strategy(), max_weight=[0.1, 0.2], offset=range(3))
        >>> settings
        Grid(6 settings: 2 max_weight x 3 offset)
        >>> ts.sweep(ts.synthetic_market(years=3), settings).summary["strategy"][1]
        'max_weight=0.1, offset=1'
    """
    base = axes.pop(BASE, None) if base is None else base  # type: ignore[assignment]
    with concerning("base"):
        named = base if isinstance(base, Mapping) else {"": base}
        bases = {name: as_strategy(each) for name, each in named.items()}
    values = {
        axis: [_read_once(axis, each) for each in _listed(axis, given)]
        for axis, given in axes.items()
    }
    if isinstance(base, Mapping):
        values = {BASE: _listed(BASE, list(bases))} | values
    if not values:
        raise InputError("a grid needs an axis; give one, such as max_weight=[0.05, 0.1]")
    check_size(math.prod(map(len, values.values())))
    labels = {axis: labelled(axis, own) for axis, own in values.items()}
    of_backtest = [axis for axis in values if axis in BACKTEST_AXES]
    for axis in of_backtest:
        values[axis] = [check_term(axis, value) for value in values[axis]]
    of_strategy = {axis: own for axis, own in values.items() if axis not in of_backtest}
    strategies = _strategies(bases, of_strategy)
    cells = []
    for places in product(*(range(len(own)) for own in values.values())):
        at = dict(zip(values, places, strict=True))
        point = {axis: labels[axis][place] for axis, place in at.items()}
        strategy = strategies[tuple(at[axis] for axis in of_strategy)]
        cells.append(Cell(point, strategy, {axis: values[axis][at[axis]] for axis in of_backtest}))
    return Grid(labels, cells, {str(name): each for name, each in bases.items()})


def check_size(settings: int) -> None:
    if settings > MAX_SETTINGS:
        raise InputError(
            f"{settings:,} settings is over the limit of {MAX_SETTINGS:,}; give fewer values"
        )


def labelled(axis: str, values: Sequence[Any]) -> list[Any]:
    """Each value as the summary shows it: itself if it is plain, and otherwise as short text."""
    label_of = caps_label if axis == "max_risk" else _label
    labels = _told_apart([label_of(value) for value in values], values)
    seen = set()
    for label in labels:
        if (text := point_name({axis: label})) in seen:
            raise InputError(parameter(axis) + f" has {text} twice; give each value once")
        seen.add(text)
    return labels


def caps_label(caps: Any) -> Hashable:
    """Such as "CVaR(level=0.99) 0.04 & ulcer 0.03", whatever their number and order."""
    if not isinstance(caps, Mapping):
        return _label(caps)
    shown = (
        f"{key} {f'{cap:.12g}' if isinstance(cap, float) else cap}" for key, cap in caps.items()
    )
    return " & ".join(sorted(shown)) or None


def _label(value: Any) -> Hashable:
    if value is None or isinstance(value, str | int | float):
        return value
    text = getattr(value, "__name__", None) or str(value if hasattr(value, "year") else repr(value))
    is_short = len(text) <= _LONGEST_LABEL or _measure_field(value)
    if is_short and not any(sign in text for sign in ("<", "...", " more", "\n")):
        return text
    kind = getattr(value, "__name__", type(value).__name__).strip("<>")
    return f"{kind} {short_digest(describe(value))}"


def _told_apart(labels: list[Hashable], values: Sequence[Any]) -> list[Hashable]:
    """Functions of one name also get their digests, and a number if those can't tell."""
    counts = Counter(labels)
    objects = defaultdict(list)
    told = []
    for label, value in zip(labels, values, strict=True):
        if counts[label] > 1 and has_digest(described := describe(value)):
            mark = short_digest(described)
            label = label if mark in str(label) else f"{label} {mark}"
            if not is_checked(described):
                objects[label].append(id(value))
                number = objects[label].index(id(value)) + 1
                label = f"{label} #{number}" if number > 1 else label
        told.append(label)
    return told


def _listed(axis: str, given: Any) -> list[Any]:
    unordered = isinstance(given, str | bytes | Mapping | set | frozenset)
    if isinstance(given, pd.DataFrame) or (
        isinstance(given, pd.Series) and given.index.dtype.kind not in "iu"
    ):
        unordered = True  # it is one value by asset
        given = f"<{type(given).__name__}>"
    if unordered or not isinstance(given, Iterable) or getattr(given, "ndim", 1) == 0:
        raise InputError(
            keyword(axis, given) + " is not a list; an axis lists its values, so wrap it in [...], "
            "or set one value on the strategy, the schedule or the sweep itself"
        )
    if isinstance(given, Sized):
        check_size(len(given))
    listed = given.tolist() if hasattr(given, "tolist") else islice(given, MAX_SETTINGS + 1)
    values = [value.item() if isinstance(value, np.generic) else value for value in listed]
    if not values:
        raise InputError(parameter(axis) + " has no values; give at least one")
    return values


def _read_once(axis: str, value: Any) -> Any:
    """A table as the settings will keep it, so that they share one copy and one digest."""
    if axis == "every":
        return check_term(axis, value)
    if not is_by_asset(value) or isinstance(value, Mapping):
        return value
    if axis in COSTS:
        return check_term(axis, value)
    for record, _ in _PARTS:
        if axis in dict(_axes_of(record)) and axis != "confidence":  # which names the views
            return getattr(replace(record, **{axis: value}), axis)
    return value


def check_term(axis: str, value: Any) -> Any:
    """The value as a setting keeps it."""
    if axis in COSTS:
        return getattr(Costs.read(**{axis: value}), COSTS[axis])
    if axis in IMPACT_AXES:
        return getattr(Impact(1, **{axis: value}), axis)
    schedule = (Holdout if axis == "split" else WalkForward)(**{axis: value})
    return dates if isinstance(dates := getattr(schedule, axis), tuple) else value


def _strategies(
    bases: Mapping[Any, Strategy], axes: Mapping[str, list[Any]]
) -> dict[tuple[int, ...], Strategy | InputError]:
    """By the place on each of `axes`, the strategy or the reason that there is none."""
    found: dict[tuple[int, ...], Strategy | InputError] = {}
    used = {BASE}
    for places in product(*(range(len(own)) for own in axes.values())):
        changes = {axis: axes[axis][place] for axis, place in zip(axes, places, strict=True)}
        try:
            found[places] = _varied(bases[changes.pop(BASE, "")], changes, used)
        except InputError as error:
            found[places] = error.with_traceback(None)
    built = [places for places, each in found.items() if isinstance(each, Strategy)]
    for at, (axis, values) in enumerate(axes.items()):
        for place in sorted(set(range(len(values))) - {places[at] for places in built}):
            _refuse_malformed(axis, values[place])
    if not built:
        raise next(each for each in found.values() if isinstance(each, InputError))
    for axis in axes.keys() - used:
        raise _unused(axis)
    return found


def _varied(base: Strategy, changes: dict[str, Any], used: set[str]) -> Strategy:
    """`base` with each change made wherever it has that field, which is then `used`."""

    def changed(record: Any, **parts: Any) -> Any:
        axes = {name: axis for name, axis in _axes_of(record) if axis in changes}
        used.update(axes.values())
        own = {name: changes[axis] for name, axis in axes.items()}
        return replace(record, **own | parts) if own or parts else record

    # Whole parts are chosen first, and their own fields are then changed.
    chosen = {
        field.name: changes.get(field.name, getattr(base, field.name)) for field in fields(base)
    }
    if chosen["clustering"] is not None:
        chosen["clustering"] = as_clustering(chosen["clustering"])
    if chosen["constraints"] is None and any(axis in changes for _, axis in _LIMITS):
        chosen["constraints"] = Constraints()
    if "threshold" in changes and chosen["objective"] in ("sortino", "omega"):
        chosen["objective"] = NAMED[chosen["objective"]]
    parts = {name: changed(part) for name, part in chosen.items()}
    for name in ("objective", "solver"):
        if "level" in changes and (field := _measure_field(parts[name])):
            measure = getattr(parts[name], field)
            if not isinstance(measure, Measure) and measure in MEASURES_AT_LEVEL:
                measure = MEASURES_AT_LEVEL[measure]()
            parts[name] = replace(parts[name], **{field: changed(measure)})
    solver = parts["solver"]
    if (stretching := getattr(solver, "stretching", None)) is not None:
        parts["solver"] = changed(solver, stretching=changed(stretching))
    return changed(base, **parts)


def _measure_field(part: Any) -> str | None:
    """The field in which it has a measure of risk, if any."""
    if isinstance(part, Ratio):
        return "measure"
    is_on_scenarios = isinstance(part, RiskParity | TreeRule) and part.risk_measure is not None
    return "risk" if is_on_scenarios or (isinstance(part, Utility) and part.risk) else None


def _axes_of(record: Any) -> Iterator[tuple[str, str]]:
    """Each field of a record, with the name of its axis."""
    prefix = "stretch_" if isinstance(record, Stretching) else ""
    if is_dataclass(record) and not isinstance(record, type):
        for field in fields(record):
            yield field.name, prefix + field.name


def _refuse_malformed(axis: str, value: Any) -> None:
    """A value that no setting took is only an impossible corner if it is sound by itself."""
    errors = []
    for record, _ in _PARTS:
        for name, own in _axes_of(record):
            if own == axis:
                try:
                    replace(record, **{name: value})
                except InputError as error:
                    errors.append(error)
                else:
                    return
    if errors:
        raise errors[0]


def _unused(axis: str) -> InputError:
    known = {own: need for record, need in reversed(_PARTS) for _, own in _axes_of(record)}
    if axis in known:
        return InputError(parameter(axis) + f" would change no setting; it needs {known[axis]}")
    names = [*known, *BACKTEST_AXES]
    close = difflib.get_close_matches(axis, names, 1) or [f"stretch_{axis}"]
    remedy = f"did you mean {close[0]}?" if close[0] in names else f"choose from {some(names, 80)}"
    return InputError(f"a grid has no axis {axis!r}; {remedy}", parameter=axis)


_LIMITS = list(_axes_of(Constraints()))
