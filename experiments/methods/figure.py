"""Draw the picture of README.md from the tables in results.md."""

import re
from pathlib import Path

import numpy as np
import pandas as pd
from matplotlib.figure import Figure

HERE = Path(__file__).parent
METHODS = {"GEE": "#0072B2", "EQML": "#56B4E9", "Sandwich": "#D55E00", "Stabilized": "#009E73"}
VARIANCES = {"Jackknife": "#D55E00", "CR3": "#555555", "CR0": "#AAAAAA"}


def read(title):
    """A table, with the first number of each cell."""
    section = (HERE / "results.md").read_text("utf-8").split(f"## {title}\n")[1].split("##")[0]
    headings, _, *rows = (line.strip("| ").split(" | ") for line in section.strip().splitlines())
    numbers = [[float(m[0]) for c in row[1:] if (m := re.search(r"[\d.]+", c))] for row in rows]
    return pd.DataFrame([dict(zip(headings[1:], row, strict=False)) for row in numbers])


def strips(panel, table, colours):
    """A dot for each design, by number of clusters, and a bar at their median."""
    counts = sorted(set(table["I"]) & {5, 10, 20, 50})
    for shift, (name, colour) in zip(
        np.linspace(-0.27, 0.27, len(colours)), colours.items(), strict=True
    ):
        for place, count in enumerate(counts):
            values = table[name][table["I"] == count]
            panel.plot([place + shift] * len(values), values, ".", color=colour, alpha=0.55)
            label = name if place == 0 else None
            panel.plot(place + shift, values.median(), "_", ms=13, mew=3, c=colour, label=label)
    panel.set_xticks(range(len(counts)), [f"{count:g}" for count in counts])
    panel.set_xlabel("clusters")
    panel.spines[["top", "right"]].set_visible(False)
    panel.legend(frameon=False, ncols=len(colours), loc=(0, 1.01), columnspacing=0.6)


if __name__ == "__main__":
    figure = Figure(figsize=(9.6, 3.6), dpi=120, layout="constrained")
    left, right = figure.subplots(1, 2)
    strips(left, read("efficiency"), METHODS)
    strips(right, read("coverage"), VARIANCES)
    for panel, level, label in ((left, 1, "MSE over unweighted"), (right, 95, "coverage, %")):
        panel.axhline(level, color="0.7", linewidth=1, zorder=0)
        panel.set_ylabel(label)
    figure.savefig(HERE / "designs.png")
