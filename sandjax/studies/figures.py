"""Draw a summary table: a panel for each design, and a line for each estimator."""

import itertools
import math
from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

_LABELS = {
    "bias": "bias",
    "mse": "mean squared error",
    "relative_mse": "MSE relative to the baseline",
    "coverage": "coverage",
    "width": "mean interval width",
    "variance_ratio": "mean estimated over true variance",
    "rejection": "rejection rate",
}
# Okabe and Ito's palette, which readers with colour blindness can tell apart.
_COLOURS = ("#555555", "#0072B2", "#56B4E9", "#009E73", "#D55E00", "#CC79A7", "#E69F00")
_MOST_PANELS = 12
_MARKERS = "osD^vP"
_VERBATIM: dict[str, Any] = {"parse_math": False, "usetex": False}


def measure_figure(
    summary: pd.DataFrame,
    measure: str,
    axes: Sequence[str],
    level: float | None,
    shown: bool = False,
) -> Any:
    """Plot `measure` against the first of `axes`, with bars of two Monte Carlo errors."""
    table = summary.dropna(subset=measure)
    by = ["design", *axes[1:], *(["target"] if any(table["target"]) else [])]
    groups = [rows for _, rows in table.groupby(by, sort=False)]
    figure, panels = _panels([_title(rows.iloc[0].to_dict(), by) for rows in groups], shown)
    looks = zip(itertools.cycle(_COLOURS), itertools.cycle(_MARKERS))
    styles = dict(zip(summary["estimator"].unique(), looks, strict=False))
    ideal = {"bias": 0, "relative_mse": 1, "coverage": level, "variance_ratio": 1}.get(measure)
    ideal = 1 - level if measure == "rejection" and level else ideal
    legend = {}
    for panel, rows in zip(panels, groups, strict=True):
        if ideal is not None:
            panel.axhline(ideal, color="0.8", linewidth=1)
        legend |= _draw(panel, rows, measure, axes[0] if axes else "design", styles)
    figure.supylabel(_LABELS[measure], fontsize=10)
    return _with_legend(figure, legend)


def parameters_figure(fits: pd.DataFrame, estimators: Sequence[str], shown: bool = False) -> Any:
    """A panel for each of the first columns, with a box for each cell and estimator."""
    names, cells = list(fits)[:_MOST_PANELS], list(fits.index.unique(0))
    colours = dict(zip(estimators, itertools.cycle(_COLOURS), strict=False))
    (figure, panels), legend = _panels(names, shown), {}
    for panel, name in zip(panels, names, strict=True):
        present = list((known := fits[name].dropna()).index.unique(1))
        look = {"widths": 0.6 / len(present), "whis": (5, 95), "showfliers": False}
        look |= {"patch_artist": True, "medianprops": {"c": "k"}}
        for (cell, estimator), values in known.groupby(level=[0, 1], sort=False):  # pyright: ignore
            place = cells.index(cell) + 0.8 * (
                (present.index(estimator) + 0.5) / len(present) - 0.5
            )
            legend[estimator] = panel.boxplot(values, positions=[place], **look)["boxes"][0]
            legend[estimator].set_facecolor(colours[estimator])
        labels = [str(cell).replace(",", "\n") for cell in cells]
        panel.set_xticks(range(len(cells)), labels, fontsize=8, **_VERBATIM)
    return _with_legend(figure, legend)


def _panels(titles: list[str], shown: bool) -> tuple[Any, list[Any]]:
    """A figure that is to be `shown` comes from pyplot, so that a notebook displays it."""
    try:
        if shown:
            from matplotlib.pyplot import figure as make
        else:
            from matplotlib.figure import Figure as make
    except ImportError as error:
        raise ImportError("Figures need matplotlib, which is in the extra 'plot'.") from error

    columns = min(len(titles), max(3, math.isqrt(len(titles))))
    rows = math.ceil(len(titles) / columns)
    figure = make(figsize=(3.7 * columns + 1.2, 2.9 * rows + 0.3), layout="constrained")
    for number, title in enumerate(titles, 1):
        panel = figure.add_subplot(rows, columns, number)
        panel.set_title(title, fontsize=10, **_VERBATIM)
        panel.spines[["top", "right"]].set_visible(False)
    return figure, figure.axes


def _with_legend(figure: Any, legend: dict[str, Any]) -> Any:
    # The names go in afterwards, since older versions hide one that starts with an underscore.
    blank = [" "] * len(legend)
    key = figure.legend(legend.values(), blank, loc="outside right upper", frameon=False)
    for text, name in zip(key.get_texts(), legend, strict=True):
        text.set(text=name, **_VERBATIM)
    return figure


def _title(row: dict[str, Any], by: list[str]) -> str:
    settings = (f"{key}={row[key]}" for key in by[1:] if row[key] != "")
    return ", ".join(filter(None, [str(row["design"]), *settings]))


def _draw(
    panel: Any, rows: pd.DataFrame, measure: str, axis: str, styles: dict[str, tuple[str, str]]
) -> dict[str, Any]:
    """Draw one panel, and return its lines by estimator."""
    ticks = list(dict.fromkeys(rows[axis]))
    numbers = np.asarray(pd.to_numeric(ticks, errors="coerce"), float)
    ordered = len(ticks) > 1 and np.isfinite(numbers).all()
    place = dict(zip(ticks, numbers if ordered else range(len(ticks)), strict=True))
    lines = {}
    for number, (name, (colour, marker)) in enumerate(styles.items()):
        line = rows.loc[rows["estimator"] == name]
        line = line.assign(_x=line[axis].map(place)).sort_values("_x")
        shift = 0 if ordered else 0.6 * ((number + 0.5) / len(styles) - 0.5)
        look = {"color": colour, "marker": marker, "markersize": 4, "linewidth": 1.2}
        if len(line):
            values = line["_x"] + shift, line[measure], 2 * line[f"{measure}_mcse"]
            lines[name] = panel.errorbar(*values, linestyle="-" if ordered else "", **look)
    if ordered and 0 < 8 * numbers.min() <= numbers.max():
        panel.set_xscale("log")
        panel.minorticks_off()
    if not ordered:
        panel.set_xlim(-0.5, len(ticks) - 0.5)
    panel.set_xticks(list(place.values()), ticks, **_VERBATIM)
    panel.set_xlabel(axis if any(ticks) else "", **_VERBATIM)
    return lines
