"""The pieces of a page, and how they become HTML. Jinja escapes every label."""

import base64
import io
import warnings
from collections.abc import Callable
from dataclasses import dataclass
from functools import cache
from pathlib import Path
from typing import Any, NamedTuple

from jinja2 import Environment, PackageLoader, StrictUndefined

import torchswarm
from torchswarm.report.files import write_report
from torchswarm.report.text import METRICS, figure, tags
from torchswarm.text import plain


@dataclass(frozen=True)
class Picture:
    source: str
    title: str
    caption: str


@dataclass(frozen=True)
class Lead:
    """A paragraph that is a conclusion, and not a note."""

    text: str


class Tile(NamedTuple):
    """A headline `figure`, and what stands `beside` it."""

    label: str
    figure: str
    beside: str


@dataclass(frozen=True)
class Section:
    """`blocks` are paragraphs, tables, pictures and sections. A `folded` one opens on a click."""

    title: str
    blocks: list[Any]
    subtitle: str = ""
    folded: bool = False


def render(template: str, **content: Any) -> str:
    return _environment().get_template(template).render(content)


def picture(draw: Callable[[], Any], caption: str = "") -> Picture:
    """As an SVG image, which can run no script and shares no names with the page."""
    from matplotlib import rcParamsDefault

    from torchswarm.report.canvas import styled

    # A report looks the same whatever style the user has chosen for its own plots.
    settings = {str(key): rcParamsDefault[key] for key in rcParamsDefault if key != "backend"}
    settings |= {"svg.fonttype": "none", "svg.hashsalt": "torchswarm"}
    image = io.BytesIO()
    with styled(settings), warnings.catch_warnings():
        # The browser draws the text, and has fonts for scripts that Matplotlib's own lacks.
        warnings.filterwarnings("ignore", "Glyph .* missing|Matplotlib currently does not support")
        sheet = draw()
        unsigned = dict.fromkeys(("Creator", "Date", "Format", "Type"))
        sheet.savefig(image, format="svg", dpi=150, metadata=unsigned)
    source = f"data:image/svg+xml;base64,{base64.b64encode(image.getvalue()).decode()}"
    return Picture(source, sheet.get_suptitle().replace(r"\$", "$"), caption)


def headline_tiles(ours: dict[str, Any], theirs: dict[str, Any]) -> list[Tile]:
    """From the metrics of a portfolio, and those of a baseline with its "name"."""
    tiles = []
    for key in ("annual_return", "volatility", "sharpe", "max_drawdown"):
        label, style = METRICS[key]
        beside = f"{plain(theirs['name'])} {figure(theirs[key], style)}"
        tiles.append(Tile(label, figure(ours[key], style), beside))
    return tiles


def write_page(
    path: Path, result: Any, title: str, lead: list[str], sections: list[Section],
    tiles: list[Tile],
) -> Path:  # fmt: skip
    """For a portfolio or a sweep."""
    page = render(
        "page.html",
        title=plain(title),
        tags=tags(result),
        lead=lead,
        tiles=tiles,
        sections=sections,
        footer=f"torchswarm {torchswarm.__version__}, {result.engine} engine on {result.device}",
    )
    return write_report(path, page)


@cache
def _environment() -> Environment:
    environment = Environment(
        loader=PackageLoader("torchswarm.report", "."),
        autoescape=True,
        undefined=StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
    )
    environment.filters["kind"] = lambda block: type(block).__name__
    return environment
