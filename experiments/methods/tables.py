"""Print the tables of results.md, from the studies that `sandjax run` has stored.

    python experiments/methods/tables.py [RESULTS]

A figure that misses its target is in bold.
"""

import sys
from pathlib import Path

import pandas as pd

RESULTS = Path(sys.argv[1] if sys.argv[1:] else "results")
CELL = ["design", "n_clusters"]
CRITERIA = ["variance", "AIC", "QIC", "CIC"]


def read(name):
    return pd.read_csv(RESULTS / name / "summary.csv")


def show(title, headings, rows):
    print(f"\n## {title}\n")
    for row in [headings, ["---"] * len(headings), *rows]:
        print("| " + " | ".join(map(str, row)) + " |")


def marked(text, met):
    return text if met else f"**{text}**"


def efficiency():
    """Each cell: the stabilized MSE over the unweighted, and over the best rival's."""
    frame = read("stabilized")
    mse = frame.pivot_table("relative_mse", CELL, "estimator", sort=False)
    rows = []
    for (design, count), row in mse.iterrows():
        best = 1 if count == 5 else row.drop("stabilized").min()
        excess = row.stabilized / best
        others = [f"{row[name]:.2f}" for name in ("gee", "eqml", "sandwich", "stabilized")]
        rows.append([design, count, *others, marked(f"{excess:.3f}", excess <= 1.05)])
    show("efficiency", ["Design", "I", "GEE", "EQML", "Sandwich", "Stabilized", "Over best"], rows)
    print("Failures:", frame.groupby("estimator").failures.sum().to_dict(), file=sys.stderr)


def interval(row):
    """Coverage and the variance ratio, each against its target."""
    few, percent = row.n_clusters < 20, round(100 * row.coverage, 1)
    covers = percent >= 92 if few else 93 <= percent <= 97
    ratio = marked(f"{row.variance_ratio:.2f}", few or row.variance_ratio <= 1.4)
    return f"{marked(f'{percent:.1f}', covers)} ({ratio})"


def coverage():
    stabilized = {(r.design, r.n_clusters): r for r in read("coverage_stabilized").itertuples()}
    rows = []
    for cell, group in read("coverage").groupby(CELL, sort=False):
        default, *rest = group.itertuples()
        others = [f"{100 * row.coverage:.1f} ({row.variance_ratio:.2f})" for row in rest]
        failed = marked(default.failures, default.failures < default.replicates / 1000)
        own = interval(stabilized[cell]) if cell in stabilized else ""
        rows.append([*cell, interval(default), failed, *others, own])
    headings = ["Design", "I", "Jackknife", "Failed", "`steps=1`", "CR3", "CR0", "Stabilized"]
    show("coverage", headings, rows)


def intervals(name):
    rows = [
        [r.design, r.n_clusters, r.estimator, f"{r.relative_mse:.2f}", interval(r), r.failures]
        for r in read(name).itertuples()
    ]
    show(name, ["Design", "I", "Estimator", "Relative MSE", "Coverage", "Failed"], rows)


def criteria():
    rows = []
    for method, group in read("criteria").groupby("estimator"):
        cells = [f"{r.mse:.2f} ± {r.mse_mcse:.2f}" for r in group.itertuples()]
        rows.append([method, *cells, group.failures.iloc[0]])
    show("criteria", ["γ tuned by", *CRITERIA, "Failed"], rows)


if __name__ == "__main__":
    efficiency()
    coverage()
    intervals("post_selection")
    intervals("crossfit")
    criteria()
