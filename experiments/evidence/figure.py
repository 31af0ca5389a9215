"""Each method's lead over equal weights, beside the three kinds of luck that it could be."""

import numpy as np
import pandas as pd
from matplotlib.figure import Figure

# Its column, label and colour, and how far below the method's line it is drawn.
LUCK = (
    ("timing_luck", "timing luck of one market, ±2 deviations", "#e08a00", 0.22),
    ("seed_luck", "seed luck of one market, ±2 deviations", "#2e9e5b", 0.44),
)


def draw(studies: dict[str, pd.DataFrame]) -> Figure:
    figure = Figure(figsize=(2 + 3.2 * len(studies), 6.4), layout="constrained")
    panels = figure.subplots(1, len(studies), sharey=True, squeeze=False)[0]
    for axes, (title, methods) in zip(panels, studies.items(), strict=True):
        table = methods.dropna(subset="difference")
        rows, lead = np.arange(len(table)), table["difference"]
        label = "lead, with its 95% interval"
        axes.errorbar(lead, rows, xerr=table["high"] - lead, fmt="o", color="#1f6feb", label=label)
        for column, label, colour, below in LUCK:
            spread = 2 * table[column]
            axes.errorbar(lead, rows + below, xerr=spread, fmt="none", color=colour, label=label)
        axes.axvline(0, color="black", linewidth=0.8)
        axes.set_yticks(rows, table.index)
        axes.set(title=title, xlabel="Sharpe ratio less that of equal weights")
        axes.spines[["top", "right"]].set_visible(False)
    panels[0].invert_yaxis()
    handles, labels = panels[0].get_legend_handles_labels()
    figure.legend(handles, labels, loc="outside lower center", ncols=3, frameon=False)
    return figure
