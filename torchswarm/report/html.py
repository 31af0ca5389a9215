"""The pieces of a page, and how they become HTML. Jinja escapes every label."""

import base64
import io
import warnings
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass
from functools import cache
from typing import Any

from jinja2 import Environment, PackageLoader, StrictUndefined

from torchswarm.report.tables import Table
from torchswarm.results.description import is_boxed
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


@dataclass(frozen=True)
class Section:
    """`blocks` are paragraphs, tables, pictures and sections. A `folded` one opens on a click."""

    title: str
    blocks: list[Any]
    subtitle: str = ""
    folded: bool = False


def render(template: str, **content: Any) -> str:
    return _environment().get_template(template).render(content)


def picture(draw: Callable[[], Any], caption: str) -> Picture:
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


def settings_table(described: Mapping[Any, Mapping[str, Any]]) -> Table:
    """Settings down and strategies across. What none of them sets is left out."""
    flat = [dict(_flattened(settings)) for settings in described.values()]
    keys = dict.fromkeys(key for settings in flat for key in settings)
    order = list(dict.fromkeys(key for settings in described.values() for key in settings))
    rows = [
        [key, *(settings.get(key, "-") for settings in flat)]
        for key in sorted(keys, key=lambda key: order.index(key.partition(".")[0]))
    ]
    return Table(["", *map(plain, described)], rows)


def _flattened(settings: Mapping[str, Any], prefix: str = "") -> Iterator[tuple[str, str]]:
    for key, value in settings.items():
        if isinstance(value, dict) and "type" in value:
            yield prefix + key, plain(value["type"])
            yield from _flattened(
                {k: v for k, v in value.items() if k != "type"}, f"{prefix}{key}."
            )
        elif key == "constraints" and value is None and is_boxed(settings):
            yield key, "search box"
        elif key == "sha256":
            yield prefix + key, value[:12]
        elif value is not None and key not in ("is_rule", "maximises", "cached"):
            yield (
                prefix + key,
                plain(value.get("function", value) if isinstance(value, dict) else value),
            )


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
