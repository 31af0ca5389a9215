"""The look of every figure. Figures are made without pyplot, and leave no setting changed."""

import io
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from threading import RLock
from typing import Any

import matplotlib
import numpy as np
import pandas as pd
from matplotlib import dates, figure
from matplotlib.axes import Axes
from matplotlib.ticker import FuncFormatter, MaxNLocator

from torchswarm.errors import InputError, parameter
from torchswarm.text import plain

INK = "#1f2933"
GREY = "#667280"
FAINT = "#e4e7eb"
# The first six stay apart under the common kinds of colour blindness.
COLOURS = [
    *("#0072b2", "#d55e00", "#009e73", "#cc79a7", "#e69f00"),
    *("#56b4e9", "#6b4c9a", "#8c6d31", "#a11d33", "#7f9a1f"),
]
_WIDTH = 9.6  # inches, as are the two margins
_LEFT = 0.75
_BOTTOM = 0.5
_LONGEST_LABEL = 28
_STYLE: Any = {
    "font.size": 9.5,
    "text.color": INK,
    "text.usetex": False,
    "text.parse_math": True,
    "figure.autolayout": False,
    "figure.constrained_layout.use": False,
    "figure.facecolor": "white",
    "axes.facecolor": "white",
    "axes.edgecolor": GREY,
    "axes.linewidth": 0.6,
    "axes.labelcolor": GREY,
    "axes.spines.top": False,
    "axes.spines.right": False,
    "axes.axisbelow": True,
    "axes.formatter.useoffset": False,
    "grid.color": FAINT,
    "xtick.color": GREY,
    "ytick.color": GREY,
    "legend.frameon": False,
    "legend.handlelength": 1.5,
}
_settings_in_use = RLock()


class Figure(figure.Figure):
    """Shows in a notebook even where pyplot was never imported."""

    def _repr_png_(self) -> bytes:
        image = io.BytesIO()
        self.savefig(image, format="png", dpi=100)
        return image.getvalue()


@contextmanager
def styled(beneath: dict[str, Any] | None = None) -> Iterator[None]:
    # Matplotlib's settings are global, so two threads could restore each other's.
    with _settings_in_use, matplotlib.rc_context((beneath or {}) | _STYLE):
        yield


def canvas(title: str, notes: Sequence[str], height: float = 3.6) -> Figure:
    """A figure that carries its own labels, so that they survive being pasted elsewhere."""
    # Margins are set in inches: an automatic layout would double the time that a report takes.
    sheet = Figure((_WIDTH, height))
    sheet.subplots_adjust(_LEFT / _WIDTH, _BOTTOM / height, 0.985, 1 - 0.36 / height, wspace=0.05)
    heading = f"{title} ({', '.join(notes)})" if notes else title
    size = min(11, 60 * _WIDTH / _ems(heading))
    sheet.suptitle(heading, x=0.006, y=1 - 0.06 / height, ha="left", size=size, weight="bold")
    return sheet


def literal(label: Any) -> str:
    """A user's label, shortened, and with no dollar sign that would start a formula."""
    text = plain(label)
    if len(text) > _LONGEST_LABEL:
        text = f"{text[: _LONGEST_LABEL - 10]}\N{HORIZONTAL ELLIPSIS}{text[-9:]}"
    return text.replace("$", r"\$")


def colour(number: int) -> str:
    return COLOURS[number % len(COLOURS)]


def time_axis(axes: Axes, index: pd.Index) -> np.ndarray:
    """Set up the x axis, and give the positions of `index`: local dates, or numbers of rows."""
    if not isinstance(index, pd.DatetimeIndex):
        axes.set_xlabel("period")
        axes.xaxis.set_major_locator(MaxNLocator(integer=True))
        return np.arange(len(index))
    locator = dates.AutoDateLocator(minticks=3, maxticks=9)
    axes.xaxis.set_major_locator(locator)
    axes.xaxis.set_major_formatter(dates.ConciseDateFormatter(locator, show_offset=False))
    return dates.date2num(index.tz_localize(None).to_numpy())


def decision_axis(axes: Axes, decided: pd.Index) -> np.ndarray:
    """`time_axis` for the dates of decisions, of which there may be only one."""
    if len(decided) == 1:
        axes.set_xticks([])
        return np.zeros(1)
    x = time_axis(axes, decided)
    axes.set_xlabel("" if isinstance(decided, pd.DatetimeIndex) else "decision")
    return x


def in_percent(axis: Any) -> None:
    axis.set_major_locator(MaxNLocator(6, steps=[1, 2, 5, 10]))
    axis.set_major_formatter(FuncFormatter(lambda value, _: f"{round(100 * value, 9):zg}%"))


def name_rows(axes: Axes, labels: Sequence[Any], size: float = 9) -> None:
    """Label rows 0, 1, ... from the top."""
    texts = [literal(label) for label in labels]
    axes.set_yticks(range(len(texts)), texts, size=size, color=INK)
    axes.set_ylim(max(len(texts), 1) - 0.5, -0.5)
    axes.tick_params(axis="y", length=0)
    needed = 0.1 + max(map(_ems, texts), default=0) * size / 72
    axes.figure.subplots_adjust(left=max(needed, _LEFT) / _WIDTH)


def legend(sheet: Figure, handles: Sequence[Any], labels: Sequence[Any]) -> None:
    """Below the axes, in as many rows as it needs. The figure grows to make room."""
    if not handles:
        return
    texts = [literal(label) for label in labels]
    widths = [_ems(text) + 4.3 for text in texts]
    room = _WIDTH * 72 / _STYLE["font.size"]
    across = len(texts) if sum(widths) <= room else int(room // max(widths))
    key = sheet.legend(handles, texts, loc="lower center", ncols=across, borderaxespad=0)
    for line in key.get_lines():
        line.set_linewidth(1.8)
    below = 0.22 * -(-len(texts) // across) - 0.14 * (not sheet.axes[0].get_xlabel())
    before = sheet.get_figheight()
    edges = sheet.subplotpars
    height = before + below
    sheet.set_figheight(height)
    sheet.subplots_adjust(
        bottom=(_BOTTOM + below) / height, top=1 - (1 - edges.top) * before / height
    )


def choose(what: str, given: Any, known: Sequence[Any]) -> Any:
    """`given` if it is known. Where there is no choice, it may be left out."""
    if given is None and len(known) == 1:
        return known[0]
    if given not in known:
        raise InputError(
            parameter(what) + f" is {given!r}; choose from {', '.join(map(repr, known))}"
        )
    return given


def _ems(text: str) -> float:
    """A generous width for `text`, in units of the font's size."""
    wide = "MWmw@%\N{HORIZONTAL ELLIPSIS}"
    return sum(1 if c in wide or c >= "\u2e80" else 0.74 if c.isupper() else 0.61 for c in text)
