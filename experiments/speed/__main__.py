"""python -m experiments.speed [PART ...] [--plot FILE] [--avx2]"""

import argparse
import os
import sys

import pandas as pd
import torch
from matplotlib.figure import Figure

from experiments.speed import busy, processes, solves

PARTS = {
    part.__name__: part
    for part in (
        *(solves.equal_work, solves.share_of_matmul, solves.capped_sharpe, solves.threads),
        *(processes.whole_sweep, processes.agreeing_seeds, processes.scaling),
        *(processes.first_call, busy.busy_core),
    )
}

# Each library reads its variable once, as it loads.
ONLY_AVX2 = {
    "NUMBA_CPU_NAME": "haswell",
    "NUMBA_CPU_FEATURES": "+avx2,+fma",
    "XLA_FLAGS": "--xla_cpu_max_isa=AVX2",
    "ATEN_CPU_CAPABILITY": "avx2",
    "MKL_ENABLE_INSTRUCTIONS": "AVX2",
    "ONEDNN_MAX_CPU_ISA": "AVX2",
}


def plot(equal_work: pd.DataFrame, capped: pd.DataFrame, file: str) -> None:
    figure = Figure(figsize=(11, 2.9), layout="constrained")
    panels = [
        (
            rows["library"],
            rows["M steps/s"],
            f"Swarms, {assets} assets",
            "million particle-steps a second",
        )
        for assets, rows in equal_work.groupby("assets")
    ]
    panels.append(
        (capped["solver"], capped["solves/s"], "Capped Sharpe, 50 assets", "solves a second")
    )
    for axes, (names, rates, title, unit) in zip(figure.subplots(1, 3), panels, strict=True):
        colours = [
            "#1f6feb" if name.startswith(("torchswarm", "Exact")) else "#9aa4af" for name in names
        ]
        labels = [f"{rate:,.0f}" if rate > 20 else f"{rate:.2g}" for rate in rates]
        axes.bar_label(axes.barh(names, rates, color=colours), labels, padding=3)
        axes.set(title=title, xlabel=unit, xlim=(0, 1.25 * rates.max()))
        axes.invert_yaxis()
        axes.spines[["top", "right"]].set_visible(False)
    figure.savefig(file, dpi=100)


def main() -> None:
    parser = argparse.ArgumentParser(description="Speed beside peers, on two threads.")
    parser.add_argument("parts", nargs="*", help=f"any of {', '.join(PARTS)}; default: all")
    parser.add_argument("--plot", help="draw equal_work and capped_sharpe to this file")
    parser.add_argument("--avx2", action="store_true", help="hold every library to AVX2")
    options = parser.parse_args()
    if options.avx2 and not ONLY_AVX2.items() <= os.environ.items():
        os.execve(sys.executable, sys.orig_argv, os.environ | ONLY_AVX2)
    torch.set_num_threads(2)
    tables = {name: PARTS[name]() for name in options.parts or PARTS}
    if options.plot:
        plot(tables["equal_work"], tables["capped_sharpe"], options.plot)


if __name__ == "__main__":
    main()
