"""Draw the picture of docs/reference/performance.md from the first table in results.md."""

import re
from pathlib import Path

from matplotlib.figure import Figure

HERE = Path(__file__).parent


def seconds(cell):
    """The least time in a cell."""
    found = re.findall(r"([\d.e+-]+) (m?s)\b", cell)
    return min(float(value) / (1000 if unit == "ms" else 1) for value, unit in found)


def read():
    """For each piece of work, the cold, warm and peer's times on the first JAX."""
    lines = (HERE / "results.md").read_text("utf-8").strip().split("\n\n")[0].splitlines()
    rows = [line.strip("| ").split(" | ") for line in lines[2:]]
    return {row[0]: [seconds(row[j]) for j in (2, 3, 5)] for row in rows if row[1] == rows[0][1]}


if __name__ == "__main__":
    times = read()
    figure = Figure(figsize=(8, 5), dpi=120, layout="constrained")
    panel, places = figure.subplots(), range(len(times))
    cold, warm, peer = zip(*times.values(), strict=True)
    panel.hlines(places, warm, peer, color="0.8", zorder=0)
    panel.plot(warm, places, "o", color="#D55E00", label="sandjax, warm")
    panel.plot(cold, places, "o", color="#D55E00", mfc="none", label="sandjax, first call")
    panel.plot(peer, places, "s", color="#0072B2", label="fastest peer")
    panel.set(xscale="log", xlabel="seconds", yticks=places, yticklabels=list(times))
    panel.invert_yaxis()
    panel.spines[["top", "right"]].set_visible(False)
    panel.legend(frameon=False, ncols=3, loc=(0, 1.01))
    figure.savefig(HERE.parents[1] / "docs" / "figures" / "speed.png")
