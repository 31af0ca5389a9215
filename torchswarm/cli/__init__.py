"""The command line. Only a command that runs imports PyTorch or pandas, so help is instant."""

import inspect
from collections.abc import Sequence
from importlib import import_module
from pathlib import Path
from typing import Annotated, Any

import typer

import torchswarm
from torchswarm.cli import options
from torchswarm.cli.messages import tidy_endings

_app = typer.Typer(
    add_completion=False,
    no_args_is_help=True,
    pretty_exceptions_enable=False,
    rich_markup_mode="rich",
    context_settings={"help_option_names": ["-h", "--help"]},
)


def main(arguments: Sequence[str] | None = None) -> None:
    """Run a command and exit: 0 if it worked, 2 for bad input, 130 for Ctrl-C and otherwise 1."""
    _app(arguments, prog_name="torchswarm")


def _show_version(asked: bool) -> None:
    if asked:
        typer.echo(f"torchswarm {torchswarm.__version__}")
        raise typer.Exit


@_app.callback()
def _root(
    version: Annotated[
        bool, typer.Option("--version", callback=_show_version, help="Show it.", metavar=" ")
    ] = False,
) -> None:
    """Optimise portfolios with particle swarms, and backtest them over markets, dates and seeds.

    Start with: torchswarm demo
    """


def _add(name: str, summary: str, *example: str, **arguments: Any) -> None:
    """Register `commands.<name>`, which gets only the options that were given."""

    def command(**values: Any) -> None:
        given = {key: value for key, value in values.items() if value not in (None, [], ())}
        with tidy_endings():
            getattr(import_module("torchswarm.cli.commands"), name)(given)

    keyword = inspect.Parameter.KEYWORD_ONLY
    parameters = [
        inspect.Parameter(key, keyword, annotation=annotation, default=default)
        for key, (annotation, default) in arguments.items()
    ] + [
        inspect.Parameter(
            key, keyword, annotation=_annotation(name, key, option, panel), default=None
        )
        for panel, group in options.COMMANDS[name].items()
        for key, option in group.items()
    ]
    command.__signature__ = inspect.Signature(parameters)  # type: ignore[attr-defined]
    command.__annotations__ = {parameter.name: parameter.annotation for parameter in parameters}
    _app.command(name, help="\n\n".join([summary, *example]), short_help=summary)(command)


def _annotation(command: str, key: str, option: options.Option, panel: str) -> Any:
    flag = options.flag(key)
    kind: Any = option.kind if option.kind in (int, float, bool) else str
    if command == "sweep" and key in options.AXES and kind is not bool:
        kind = str  # it may be a list
    described = typer.Option(
        f"{flag}/--no-{flag[2:]}" if option.negatable else flag,
        help=option.help,
        metavar=option.metavar or " ",
        hidden=not option.help,
        rich_help_panel=panel,
        show_default=False,
    )
    return Annotated[(list[kind] if option.many else kind) | None, described]


def _files(text: str) -> Any:
    return Annotated[list[Path] | None, typer.Argument(help=text, show_default=False)], None


_add("demo", "Run a small sweep on a built-in synthetic market.")
_add(
    "optimize",
    "Find one portfolio from all the prices given. Its figures are in-sample.",
    "Example: torchswarm optimize prices.csv --max-weight 0.1 --amount 50000",
    files=_files("Files or folders of prices, joined into one market."),
)
_add(
    "sweep",
    "Backtest strategies over markets, dates and seeds, beside equal weights.",
    "Example: torchswarm sweep cac40.csv bel20.csv --seeds 100 --report sweep.html",
    "A list makes a grid: --max-weight 5%,10% --covariance sample,james-stein --offset 0-20",
    files=_files("Files or folders of prices. Each is a market, named after it."),
)
_add(
    "report",
    "Show a stored sweep again, and write its HTML report.",
    "Example: torchswarm report runs/first --report first.html",
    folder=(
        Annotated[Path, typer.Argument(help="What sweep --out wrote.", show_default=False)],
        inspect.Parameter.empty,
    ),
)
_add("bench", "Check and time every engine and solver on this machine, and show the versions.")
_add("compile", "Compile every kernel now, so that no later run waits for one.")
