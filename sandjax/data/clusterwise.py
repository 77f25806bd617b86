"""`between(x)`, the mean of x in a row's cluster, and `within(x)`, which is x less that mean.

A mean is over the rows that the fit uses, under their prior weights. It is remembered, so that a
new row of a known cluster is set against the fit's mean. A new cluster gets that of its new rows.
"""

from typing import Any

import numpy as np
import pandas as pd
from formulaic import FactorValues
from jaxtyping import Float

from .. import limits
from ..errors import InputError, quote
from .table import absent, is_text, match_levels, plain
from .text import check_factor

# Columns that no formula can name: each row's cluster as a code, −1 for none, and its weight.
CODES, SHARES = "\0cluster", "\0share"

Columns = Float[np.ndarray, "rows k"]


def between(values: Columns, means: Columns) -> Columns:
    """The cluster's mean."""
    return np.where(np.isnan(values), np.nan, means)


def within(values: Columns, means: Columns) -> Columns:
    """The difference from it, with no rounding error where a column is constant in the cluster."""
    return np.where(np.abs(values - means) <= 1e-14 * np.abs(means), 0, values - means)


CLUSTERWISE = {"between": between, "within": within}


def by_cluster(name: str, names: dict[str, Any], state: dict[str, Any], data: Any) -> Any:
    """One of the two functions, of a column, a factor or a transform's several columns."""
    if CODES not in names:
        raise InputError(
            f"{name}() needs the clusters. Pass cluster=, and use it in the model's formula only."
        )
    codes = np.asarray(names[CODES])
    shares = np.asarray(names.get(SHARES, np.ones(len(codes)))) * (codes >= 0)
    values, labels = _as_columns(data, shares > 0, state)
    shares = np.where(np.isfinite(values).all(axis=1), shares, 0)
    known = state.get("means", values[:0])
    if codes.max() >= len(known):
        state["means"] = np.concatenate([known, _means(values, codes, shares)[len(known) :]])
    means = np.concatenate([state.get("means", known), np.full_like(values[:1], np.nan)])
    result = CLUSTERWISE[name](values, means[codes])
    return pd.Series(result[:, 0]) if labels is None else dict(zip(labels, result.T, strict=True))


def _means(values: Columns, codes: np.ndarray, shares: np.ndarray) -> Columns:
    count, used = codes.max() + 1, shares > 0
    values, codes, shares = values[used], codes[used], shares[used]
    totals, means = np.bincount(codes, shares, count), np.zeros((count, values.shape[1]))
    for _ in range(2):  # the second pass removes the rounding error of the first
        sums = [np.bincount(codes, shares * column, count) for column in (values - means[codes]).T]
        means = means + np.column_stack(sums) / totals[:, None]
    return means


def _as_columns(
    data: Any, used: np.ndarray, state: dict[str, Any]
) -> tuple[Columns, list[str] | None]:
    """Numbers, with their names if there may be several. A factor gives its treatment dummies."""
    coding = data.__formulaic_metadata__ if isinstance(data, FactorValues) else None
    data = data.__wrapped__ if coding else data
    if isinstance(data, dict):
        data = pd.DataFrame({k: v for k, v in data.items() if not str(k).startswith("__")})
    if np.ndim(data) > 1:
        table = pd.DataFrame(data)
        names = coding and coding.column_names
        return table.to_numpy(np.float64), list(map(str, names or table.columns))
    column = pd.Series(data).reset_index(drop=True)
    coded = coding is not None and coding.kind.value == "categorical"
    if not (coded or column.dtype.kind == "O"):
        if column.dtype.kind not in "biuf":
            raise ValueError("it needs numbers or a factor")
        return column.astype(np.float64).to_numpy()[:, None], None
    if "levels" not in state:
        seen = plain(column.loc[used & ~absent(column)]).astype("category")
        if is_text(column) and not coded:
            check_factor(seen)
        state["levels"] = seen.cat.categories
        limits.check_design(len(column), len(state["levels"]), what=quote(column.name))
    places = match_levels(column.where(used), state["levels"]).cat.codes.to_numpy()[:, None]
    dummies = np.where(places < 0, np.nan, places == np.arange(1, len(state["levels"])))
    return dummies, [f"T.{level}" for level in state["levels"][1:]]
