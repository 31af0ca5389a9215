"""python -m experiments.fuzz_reader [SECONDS] [SEED]: damaged files must raise only `InputError`.

Small tables of every kind are mutated cell by cell and byte by byte, saved as text, gzip, Parquet,
a workbook or a folder of parts, and given to every reader.
"""

import gzip
import io
import random
import sys
import tempfile
import time
import traceback
import warnings
from collections import Counter
from contextlib import suppress
from pathlib import Path

import pandas as pd

import torchswarm as ts

TABLES = [
    "Date,A,B\n2021-01-15,100,50.5\n2021-02-15,101,\n2021-03-15,99,52\n",
    "date,asset,value\n2021-01-15,A,0.1\n2021-01-15,B,5%\n2021-02-15,A,0.2\n",
    "Title\n\nTicker;Name;Datum;Prognose\nA;Acme;15.01.2021;0,1\nB;Beta;15.01.2021;1.234,5\n",
    ",A,B\n202101,1.5,-99.99\n202102,0.3,2\n202103,1,1\n",
    "asset,weight\nA,0.5\nB,50%\n",
    ",A,B\nA,0.04,0.01\nB,0.01,0.09\n",
    'Symbol,Security,Sector,Date added\nA,"A, Inc.",Banks,1957-03-04\nB,Bb,Oil,\n',
    "ticker,start,end\nA,2020-01-02,2021-06-30\nA,2021-07-01,\nB,2020-01-02,9999-12-31\n",
    'date,tickers\n2020-01-02,"A,B"\n2021-01-04,A\n',
    "Date,A,B\n2021Q1,TRUE,0\n2021Q2,,1\n",
    "PERMNO,date,TICKER,PRC,RET,CFACPR,DLRET\n1,20200131,A,20,C,2,\n1,20200228,B,-21,0.05,1,-0.3\n",
    "SYMBOL,SERIES,DATE1,CLOSE\nA,EQ,13-Feb-2023,100\nA,N1,13-Feb-2023,1000\n",
    "Date,PX_LAST,,Date,PX_LAST\n2021-01-15,1,,2021-01-16,2\n2021-01-18,1,,2021-01-19,2\n",
    "Date,Open,High,Low,Close\n2021-01-15 16:00-05:00,1,2,1,2\n2021-01-18 16:00-04:00,1,2,1,2\n",
]
CELLS = [
    *("", " ", "NA", "0", "1", "-1", "1e999", "inf", "1,234", "1.234", "(5%)", "%", "²", "'=A"),
    *("A", "B", "date", "ticker", "start", "end", "sector", "weight", "index", "true", '"', "\n"),
    *("2021", "202103", "2021-03", "2021-W53", "2021Q4", "01/02/03", "44000", "1610668800"),
    *("2021-01-15", "2021-01-15 23:00", "2021-01-15T01:00Z", "1800-01-01", "2199-12-31 23:59:99"),
    *("2021-01-04/2021-01-10", "9" * 30, "\x1b", "A,B"),
]
OPTIONS = {
    "dayfirst": [True, False],
    "column": ["A", "value", "date", "Sector", ["A", "B"]],
    "sheet": [0, "x"],
    "encoding": ["cp1252", "utf-16"],
}
BY_ASSET = (ts.read_values, ts.read_sectors, ts.read_universe)
READERS = (ts.read_prices, ts.read_returns, ts.read_rate, *BY_ASSET, ts.read_volumes)


def mutated(text: str, draw: random.Random) -> str:
    separator = ";" if ";" in text else ","
    rows = [line.split(separator) for line in text.splitlines()]
    for _ in range(draw.randrange(4)):
        row = draw.choice(rows)
        at = draw.randrange(len(row))
        match draw.randrange(7):
            case 0 | 1:
                row[at] = draw.choice(CELLS)
            case 2:
                rows.insert(draw.randrange(len(rows) + 1), list(row))
            case 3 if len(rows) > 1:
                rows.remove(row)
            case 4:
                rows = [[*each[:at], *each[at + 1 :]] or [""] for each in rows]
            case 5:
                rows = [[*each[at:], *each[:at]] for each in rows]
            case _:
                cell = draw.choice(CELLS)
                rows = [[*each[:at], cell, *each[at + draw.randrange(2) :]] for each in rows]
    return "\n".join(map(draw.choice([separator] * 4 + ["\t", "|"]).join, rows)) + "\n"


def saved(text: str, draw: random.Random) -> bytes:
    data = text.encode()
    form = draw.choice(["text"] * 8 + ["gzip", "parquet", "parquet", "workbook"])
    if form in ("parquet", "workbook"):
        with (
            suppress(Exception),
            warnings.catch_warnings(action="ignore"),
        ):  # pandas can't hold every mutant
            dates = draw.choice([False, [0]])
            frame = pd.read_csv(
                io.StringIO(text), index_col=draw.choice([None, 0]), parse_dates=dates
            )
            (frame.to_parquet if form == "parquet" else frame.to_excel)(file := io.BytesIO())
            data = file.getvalue()
    if form == "gzip":
        data = gzip.compress(data)
    if draw.random() < 0.15:
        at = draw.randrange(len(data))
        data = data[:at] + draw.randbytes(draw.randrange(3)) + data[at + draw.randrange(3) :]
    return data


def outcomes(seed: int, folder: Path) -> Counter[str]:
    """How often one mutant was read and refused. Any other exception is raised."""
    draw = random.Random(seed)
    text = draw.choice(TABLES)
    files = [folder / f"{at}.csv" for at in range(draw.choice([1, 1, 1, 3]))]
    for file in files:
        file.write_bytes(saved(mutated(text, draw), draw))
    counts = Counter[str]()
    for read in READERS:
        options = {key: draw.choice(each) for key, each in OPTIONS.items() if draw.random() < 0.08}
        if read in BY_ASSET and draw.random() < 0.5:
            options["assets"] = ["A", "B", 1]
        with warnings.catch_warnings(action="error"):
            warnings.simplefilter("ignore", ts.InputWarning)
            try:
                read(files, **options)
                counts["read"] += 1
            except ts.InputError:
                counts["refused"] += 1
    return counts


def main(seconds: int = 600, seed: int = 0) -> None:
    counts = Counter[str]()
    faults: dict[str, int] = {}
    end = time.monotonic() + seconds
    with tempfile.TemporaryDirectory() as folder:
        while time.monotonic() < end:
            try:
                counts += outcomes(seed, Path(folder))
            except Exception as error:
                frames = traceback.extract_tb(error.__traceback__)
                ours = [frame for frame in frames if "torchswarm" in frame.filename][-1:]
                place = "".join(f"{Path(each.filename).name}:{each.lineno}" for each in ours)
                if faults.setdefault(f"{place} {type(error).__name__}", seed) == seed:
                    print(f"seed {seed}, {place}: {error!r}"[:200])
            seed += 1
    print(f"{counts['read']:,} read, {counts['refused']:,} refused, {len(faults)} kinds of fault")
    sys.exit(bool(faults))


if __name__ == "__main__":
    main(*map(int, sys.argv[1:]))
