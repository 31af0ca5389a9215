"""Labels come from anywhere, and nothing in them may act on a terminal or a spreadsheet."""

import csv
import io
import itertools
import json
import warnings

import numpy as np
import pandas as pd
import pytest

import torchswarm as ts
from tests.sweeps.support import SCHEDULE, returns
from torchswarm.cli.output import print_csv
from torchswarm.data.escapes import from_cell
from torchswarm.errors import keyword

EVIL = "\x1b[2J\r=\x07\x9b\u2028"


def is_printable(text):
    return text.replace("\n", "").isprintable()


def test_any_label_stays_in_its_cell_and_comes_back(capsys):
    pieces = ["\r", "\n", "\x1b", "\u2028", "\\", "x1b", "x41", "u2028", "u001b", "'", "=", " "]
    labels = [
        "".join(each) for size in (1, 2, 3) for each in itertools.product(pieces, repeat=size)
    ]
    usual = [r"C:\new\table.csv", r"\\host\x41", "BRK.B", "Nestlé"]
    print_csv(pd.DataFrame({EVIL: usual + labels, "weight": -0.5}))
    text = capsys.readouterr().out
    cells, weights = zip(*csv.reader(io.StringIO(text, newline="")), strict=True)
    assert is_printable(text) and set(weights[1:]) == {"-0.5"}
    assert not any(cell.lstrip().startswith("=") for cell in cells)
    assert list(cells[1:5]) == usual
    assert list(map(from_cell, cells)) == [EVIL, *usual, *labels]


def test_a_message_is_escaped_and_keeps_its_marks():
    for kind in (ts.InputError, ts.InputWarning):
        problem = kind("a\x1b: use " + keyword("column", "b\r", written="column=b\r"))
        assert (str(problem), problem.parameter) == (r"a\x1b: use column=b\r", "column")
        assert problem.message.spelled(lambda mention: mention.value) == r"a\x1b: use b\r"


def test_no_result_or_warning_prints_a_control_character():
    table = returns(4).rename(columns=lambda asset: EVIL + asset)
    table.iloc[150:, 0] = np.nan
    market = ts.Market(table, benchmarks={EVIL: table.iloc[:, 1]})
    limits = ts.Constraints(
        max_weight={table.columns[1]: 0.9},
        groups={EVIL: (table.columns[:2], 0, 0.9)},
        exposures={EVIL: (pd.Series(1.0, table.columns), 0, 2)},
    )
    rule = ts.Strategy(solver=ts.InverseVolatility(), constraints=limits)
    named = {EVIL: rule, "other": ts.Strategy(solver=ts.HRP())}
    settings = ts.grid(named, lag=[0, 1])
    with warnings.catch_warnings(record=True) as said:
        warnings.simplefilter("always")
        sweeps = [ts.sweep({EVIL: market}, each, schedule=SCHEDULE) for each in (named, settings)]
        shown = [market, limits, rule, settings, ts.optimize(market, rule), *sweeps]
    shown += [*(each.compare(draws=100) for each in sweeps), *(str(each.message) for each in said)]
    assert any(r"\x1b[2J" in str(each.message) for each in said)
    assert [each for each in shown if not is_printable(f"{each}{each!r}")] == []


@pytest.mark.parametrize("command", ["optimize", "sweep --train 6 --every 3 --no-progress"])
def test_no_command_prints_a_control_character(cli, files, command):
    files.iloc[200:, 0] = np.nan
    files.rename(columns=lambda asset: EVIL + asset).to_parquet("a\x1b\rb.parquet")
    line = f"{command} 'a\x1b\rb.parquet' --solver hrp --format"
    for style in ("table", "csv", "json"):
        ran = cli(f"{line} {style}")
        assert is_printable(ran.out + ran.err)
    assert json.dumps(EVIL)[1:-1] in ran.out  # JSON has escapes of its own, and keeps the label
