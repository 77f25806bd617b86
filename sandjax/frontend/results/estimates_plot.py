"""`plot_estimates`: a table of estimates along visits or event time."""

from collections.abc import Hashable
from numbers import Real
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from ..errors import InputError, unknown
from ..estimands.means import VERSUS
from .plots import add_legend, new_axes

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_MOST_TICKS = 16
# What stands for no difference, on the scales that have such a value.
_NULLS = {"identity": 0.0, "log": 1.0}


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
        own = table.iloc[at].set_axis([places[value] for value in keys[along][at]])
        if relative:
            own = own.reindex([*own.index, places[reference]])
            own.loc[places[reference], "estimate"] = null
        own, colour = own.sort_index(), f"C{number}"
        where = own.index + 0.12 * gap * (number - (len(lines) - 1) / 2)
        parts = list(map(str, label if isinstance(label, tuple) else [label]))
        parts[-2:] = [" - ".join(parts[-2:])] if VERSUS in others else parts[-2:]
        ax.vlines(where, own["lower"], own["upper"], color=colour)
        drawn += ax.plot(where, own["estimate"], "o-", color=colour, lw=1, label=", ".join(parts))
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
