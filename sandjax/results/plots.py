"""Drawing on matplotlib axes. Users' names are shown as text, never as mathtext."""

import itertools
from collections.abc import Hashable, Sequence
from numbers import Real
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from ..errors import InputError, unknown
from .means import VERSUS
from .working import Profile

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_MARKERS = "osD^vP"

_MOST_TICKS = 16
# What stands for no difference, on the scales that have such a value.
_NULLS = {"identity": 0.0, "log": 1.0}


def loss(curve: Profile, ax: "Axes | None") -> "Axes":
    """The loss along γ."""
    ax = new_axes(ax)
    marks = np.array(list(curve.choices.values()))
    low = min(np.nanmin(curve.losses), marks[:, 1].min())
    high = max(min(np.nanmax(curve.losses), 1.5 * low), marks[:, 1].max(), 1.01 * low)
    margin = 0.08 * (high - low)
    visible = np.flatnonzero(curve.losses <= high + margin)
    shown = slice(max(visible[0] - 1, 0), visible[-1] + 2) if len(visible) else slice(None)
    ax.plot(curve.positions[shown], curve.losses[shown], color="0.25")
    for number, (name, point) in enumerate(curve.choices.items()):
        marker = _MARKERS[number % len(_MARKERS)]
        ax.plot(*point, marker, color=f"C{number}", label=name, markersize=8, mfc="none", mew=2)
    ax.set_ylim(low - margin, high + margin)
    ax.set_xlabel(curve.name, parse_math=False)
    ax.set_ylabel("sandwich loss")
    add_legend(ax, ax.lines[-len(marks) :])
    return ax


def shift(
    curve: Profile, band: np.ndarray, row: pd.Series, ax: "Axes | None", level: float
) -> "Axes":
    """The estimate along γ. Where the interval is over thrice its narrowest, it may be cut off."""
    ax = new_axes(ax)
    estimate, lower, upper = band
    position = next(iter(curve.choices.values()))[0]
    tuned, plain = row[["tuned", "unweighted"]]
    label = f"{100 * level:g}% interval at that gamma"
    ax.fill_between(curve.positions, lower, upper, color="C0", alpha=0.2, linewidth=0, label=label)
    ax.plot(curve.positions, estimate, color="C0")
    ax.axhline(plain, color="0.4", linestyle="--", linewidth=1, label="unweighted")
    ax.plot(position, tuned, "o", color="C1", markersize=8, label="this fit")
    narrow = upper - lower <= 3 * np.nanmin(upper - lower)
    ends = np.concatenate([lower[narrow], upper[narrow], [tuned, plain]])
    ax.set_ylim(ends.min() - 0.05 * np.ptp(ends), ends.max() + 0.05 * np.ptp(ends))
    ax.set_xlabel(curve.name, parse_math=False)
    ax.set_ylabel(str(row.name), parse_math=False)
    ax.legend(frameon=False)
    return ax


def coefficients(table: pd.DataFrame, ax: "Axes | None", level: float, ratios: bool) -> "Axes":
    """A forest plot."""
    ax, height = new_axes(ax), np.arange(len(table))[::-1]
    ax.axvline(1 if ratios else 0, color="0.7", linewidth=1)
    ax.hlines(height, table["lower"], table["upper"], color="C0")
    ax.plot(table["estimate"], height, "o", color="C0")
    ax.set_yticks(height, [str(name) for name in table.index], parse_math=False)
    ax.set_ylim(-0.6, len(table) - 0.4)
    ax.set_xlabel(f"{'ratio' if ratios else 'estimate'} and {100 * level:g}% interval")
    if ratios:
        _ratio_axis(ax)
    return ax


def influence(table: pd.DataFrame, ax: "Axes | None", labelled: int) -> "Axes":
    """Share of the variance against leverage, with area in proportion to the cluster's size."""
    ax, rows = new_axes(ax), table["rows"].to_numpy()
    area = 12 + 100 * rows / rows.max() if rows.max() > rows.min() else 30
    ax.axhline(1 / len(table), color="0.7", linewidth=1)
    ax.scatter(table["leverage"], table["variance_share"], s=area, alpha=0.6, linewidths=0)
    largest = table.nlargest(labelled, "variance_share").itertuples()
    for side, (label, _, *point) in zip(itertools.cycle((1, -1)), largest, strict=False):
        _name_point(ax, label, point, side)
    ax.margins(0.1)
    ax.set_xlabel("leverage")
    ax.set_ylabel("share of the target's variance")
    return ax


def jackknife(values: pd.Series, fitted: float, ax: "Axes | None", labelled: int) -> "Axes":
    """A parameter without each cluster, in rising order, about its value with them all."""
    ax, values = new_axes(ax), values.sort_values()
    ax.axhline(fitted, color="0.4", linestyle="--", linewidth=1, label="with every cluster")
    ax.plot(np.arange(len(values)) + 1, values, "o", color="C0", alpha=0.6, mew=0)
    for j in np.argsort(-np.abs(values.to_numpy() - fitted))[:labelled]:
        _name_point(ax, values.index[j], (j + 1, values.iloc[j]), 1 if 2 * j < len(values) else -1)
    ax.set_xlabel("cluster left out, by rank")
    ax.set_ylabel(str(values.name), parse_math=False)
    ax.legend(frameon=False)
    return ax


def _name_point(ax: "Axes", label: Hashable, point: Sequence[float], side: int) -> None:
    text = ", ".join(map(str, label)) if isinstance(label, tuple) else str(label)
    place = {"ha": "left" if side > 0 else "right", "va": "center", "parse_math": False}
    ax.annotate(text, (point[0], point[1]), (8 * side, 0), textcoords="offset points", **place)


def correlation(table: pd.DataFrame, time_name: str | None, ax: "Axes | None") -> "Axes":
    """Working and empirical correlation by lag, with area in proportion to the pairs."""
    ax = new_axes(ax)
    area = 8 + 60 * table["pairs"] / table["pairs"].max()
    ax.axhline(0, color="0.7", linewidth=1)
    ax.scatter(table["lag"], table["empirical"], s=area, color="C0", label="residuals")
    ax.plot(table["lag"], table["working"], ".-", color="C1", label="working")
    ax.set_xlabel(f"distance in {time_name or 'row order'}", parse_math=False)
    ax.set_ylabel("correlation")
    ax.legend(frameon=False)
    return ax


def _ratio_axis(ax: "Axes") -> None:
    from matplotlib import ticker

    ax.set_xscale("log")
    low, high = ax.get_xlim()
    steps = (1,) if high > 300 * low else (1, 2, 5)
    wide = high > 5 * low
    ax.xaxis.set_major_locator(ticker.LogLocator(subs=steps) if wide else ticker.MaxNLocator(6))
    ax.xaxis.set_major_formatter(ticker.FormatStrFormatter("%g"))
    ax.xaxis.set_minor_locator(ticker.NullLocator())


def new_axes(ax: "Axes | None") -> "Axes":
    """The axes that were given, or else new ones."""
    if ax is not None:
        return ax
    try:
        from matplotlib import pyplot
    except ImportError as error:
        raise ImportError('Plots need matplotlib: pip install "sandjax[plot]".') from error
    return pyplot.subplots(layout="constrained")[1]


def add_legend(ax: "Axes", lines: Sequence[Any]) -> None:
    """Name the lines by their labels as they are, even those that begin with an underscore."""
    legend = ax.legend(lines, [" "] * len(lines), frameon=False)
    for text, line in zip(legend.get_texts(), lines, strict=True):
        text.set(text=line.get_label(), parse_math=False)


def plot_estimates(
    table: pd.DataFrame,
    ax: "Axes | None" = None,
    *,
    x: str | None = None,
    reference: Hashable | None = None,
) -> "Axes":
    """Draw marginal means, their differences or average effects by visit or event time.

    Args:
        table: from `Fit.marginal_means`, `Fit.average_effect` or `pool`. Its `attrs["scale"]` says
            whether no difference is 0 or 1. Without that, no such line is drawn.
        ax: matplotlib axes; by default new ones.
        x: the level of the index to put along the axis, by default the first. The other levels
            make a line for each of their values.
        reference: a period to mark. Differences from one value of `x` find that by themselves, and
            put it at no difference.

    >>> options = {"cluster": "Subject", "method": "fixed", "variance": "CR3"}
    >>> fit = sj.fit("Reaction ~ Days", sj.datasets.sleepstudy(), **options)
    >>> sj.plot_estimates(fit.marginal_means("Days", at={"Days": [0, 4, 8]})).get_xlabel()
    'Days'
    """
    if not {"estimate", "lower", "upper"} <= set(getattr(table, "columns", ())):
        raise InputError("plot_estimates takes a table with the columns estimate, lower and upper.")
    keys, names = table.index.to_frame(index=False), list(table.index.names)
    if (along := names[0] if x is None else x) not in names:
        raise unknown("level of the index", x, names)
    others = [name for name in names if name != along]
    null = _NULLS.get(table.attrs.get("scale", ""), np.nan)
    relative = names[-2:] == [along, VERSUS] and len(set(keys[VERSUS])) == 1
    if relative:
        reference, others = table.index.get_level_values(VERSUS).tolist()[0], others[:-1]
    ax = new_axes(ax)
    places = _mark_axis(ax, str(along), list(dict.fromkeys(keys[along])), reference)
    lines: Any = keys.groupby(others, sort=False).indices if others else {"": keys.index}
    drawn, gap = [], min(np.diff(sorted(places.values())), default=1)
    for number, (label, at) in enumerate(lines.items()):
        line = table.iloc[at].set_axis([places[value] for value in keys[along][at]])
        if relative:
            line = line.reindex([*line.index, places[reference]])
            line.loc[places[reference], "estimate"] = null
        line, colour = line.sort_index(), f"C{number}"
        where = line.index + 0.12 * gap * (number - (len(lines) - 1) / 2)
        parts = list(map(str, label if isinstance(label, tuple) else [label]))
        parts[-2:] = [" - ".join(parts[-2:])] if VERSUS in others else parts[-2:]
        ax.vlines(where, line["lower"], line["upper"], color=colour)
        drawn += ax.plot(where, line["estimate"], "o-", color=colour, lw=1, label=", ".join(parts))
    crosses = np.nanmin(table["lower"]) < null < np.nanmax(table["upper"])
    if crosses or (VERSUS in names and np.isfinite(null)):
        ax.axhline(null, color="0.7", linewidth=1, zorder=0)
    if reference is not None:
        ax.axvline(places[reference], color="0.7", linewidth=1, linestyle="--", zorder=0)
    ax.set_ylabel("estimate and interval")
    if others:
        add_legend(ax, drawn)
    return ax


def _mark_axis(ax: "Axes", name: str, values: list, reference: Hashable | None) -> dict[Any, float]:
    """Each value's place: a number's is itself, and a reference that is missing comes first."""
    values = values if reference is None or reference in values else [reference, *values]
    numeric = all(isinstance(value, Real) and not isinstance(value, bool) for value in values)
    places = np.array(values if numeric else range(len(values)), float)
    if not numeric or len(values) <= _MOST_TICKS:
        labels = [f"{value:g}" if numeric else str(value) for value in values]
        ax.set_xticks(places, labels, parse_math=False)
    ax.margins(x=0.05 if numeric else 0.5 / max(len(values) - 1, 1))
    ax.set_xlabel(name, parse_math=False)
    return dict(zip(values, places, strict=True))
