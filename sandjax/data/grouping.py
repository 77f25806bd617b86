"""Cluster ids and times."""

import itertools
from collections.abc import Collection, Hashable, Sequence
from typing import Any

import numpy as np
import pandas as pd
from jaxtyping import Bool, Float, Int
from pandas.api import types

from ..errors import DataWarning, InputError, listing, quote, warn
from .table import Table, numbers, plain, refuse_dates, refuse_rows
from .text import check_ids, check_spacing, decoded

Codes = Int[np.ndarray, " _"]

_ID_REMEDY = "Fill in the ids or drop those rows: no cluster can be assumed for them."


def read_clusters(
    table: Table, cluster: Any, keep: Bool[np.ndarray, " rows"]
) -> tuple[Int[np.ndarray, " rows"], pd.Index]:
    """A code for every row, -1 where its id is missing, and the label of each code."""
    if cluster is None:
        return np.arange(len(table)), table.index
    if names := id_columns(table, cluster):
        parts = [_factorize(table.column(name), keep, table.index) for name in names]
        _warn_of_crossing(parts, keep)
    else:
        parts = [_factorize(table.argument(cluster, "cluster"), keep, table.index)]
    return parts[0] if len(parts) == 1 else _combine(parts)


def id_columns(table: Table, cluster: Any) -> tuple[Hashable, ...]:
    """The columns that `cluster` names; none if it is an array."""
    several = isinstance(cluster, (list, tuple)) and all(isinstance(c, str) for c in cluster)
    if several and (len(cluster) != len(table) or set(cluster) <= set(table.names)):
        return tuple(cluster)
    return (cluster,) if isinstance(cluster, str | int) else ()


def match_clusters(
    table: Table, names: Sequence[Hashable], labels: pd.Index, need: str
) -> Int[np.ndarray, " rows"]:
    """Each new row's cluster: the fit's code, a higher one if it is new, or -1 if it has none."""
    if not names or any(table.find(name) is None for name in names):
        remedy = f"Add the column {listing(names)}." if names else "Fit with cluster= as a column."
        raise InputError(f"{need} each new row's cluster. {remedy}")
    ids = [pd.Index([*map(decoded, table.column(name))], object) for name in names]
    old = [[*map(decoded, labels.get_level_values(level))] for level in range(len(names))]
    for name, new_ids, fitted in zip(names, ids, old, strict=True):
        if len({isinstance(label, str) for label in (fitted[0], *new_ids.dropna()[:1])}) > 1:
            raise InputError(
                f"The cluster ids in {quote(name)} are text in only one of the fit's data and the "
                "new data. Convert them to the fit's type."
            )
    known = {label: code for code, label in enumerate(zip(*old, strict=True))}
    missing = np.logical_or.reduce([column.isna() for column in ids])
    pairs = zip(zip(*ids, strict=True), missing, strict=True)
    return np.array([-1 if gone else known.setdefault(key, len(known)) for key, gone in pairs])


def renumber(
    codes: Int[np.ndarray, " rows"], labels: pd.Index
) -> tuple[Int[np.ndarray, " rows"], pd.Index]:
    """Codes and labels without the clusters that have no row."""
    used = np.bincount(codes, minlength=len(labels)) > 0
    return (codes, labels) if used.all() else ((np.cumsum(used) - 1)[codes], labels[used])


def by_group(values: Codes, groups: Codes) -> tuple[Codes, Bool[np.ndarray, " rows"]]:
    """Each group's last value, and the rows that differ from that of their group."""
    last = np.zeros(groups.max(initial=0) + 1, int)
    last[groups] = values
    return last, last[groups] != values


def positions(codes: Int[np.ndarray, " rows"]) -> Float[np.ndarray, " rows"]:
    """0, 1, 2, … down the rows of each cluster."""
    order = np.argsort(codes, kind="stable")
    ordered = codes[order]
    result = np.empty(len(codes))
    result[order] = np.arange(len(codes)) - np.searchsorted(ordered, ordered)
    return result


def read_time(
    column: pd.Series, labels: pd.Index, rules: Collection[str]
) -> tuple[Float[np.ndarray, " rows"], str]:
    """Times as numbers, and a description of them. `rules` are the covariances' rules for them."""
    name = str(column.name)
    if isinstance(column.dtype, pd.PeriodDtype):
        steps = column.astype(np.int64).to_numpy(dtype=np.float64)
        return steps - steps.min(), f"{name}, in periods"
    categorical = isinstance(column.dtype, pd.CategoricalDtype)
    if categorical and column.cat.ordered and not types.is_numeric_dtype(column.cat.categories):
        if rules:
            check_spacing(name, list(column.cat.categories))
        return column.cat.codes.to_numpy(dtype=np.float64), f"{name}, one step for each level"
    column = plain(column)
    if column.dtype.kind in "mM":
        if "integer" in rules:
            raise refuse_dates(column)
        days = (column - column.min()) / pd.Timedelta(days=1)
        return days.to_numpy(dtype=np.float64), f"{name}, in days"
    if isinstance(column.dtype, pd.CategoricalDtype) and column.cat.categories.dtype.kind == "O":
        raise InputError(
            f"The time {name!r} holds text, such as {quote(column.iloc[0])}, whose order is not "
            "known. Convert it with pd.to_numeric or pd.to_datetime, or to an ordered categorical."
        )
    return numbers(column, labels), name


def _factorize(
    ids: pd.Series, keep: Bool[np.ndarray, " rows"], index: pd.Index
) -> tuple[Int[np.ndarray, " rows"], pd.Index]:
    if ids.dtype == object and types.infer_dtype(ids) in ("mixed", "mixed-integer"):
        kinds = sorted({type(value).__name__ for value in ids.dropna()})
        if len(kinds) > 1:
            raise InputError(
                f"The cluster ids in {quote(ids.name)} mix {' and '.join(kinds)}, so that 1 and "
                "'1' would be two clusters. Convert them to one type, as with .astype(str)."
            )
    try:
        codes, labels = pd.factorize(ids, sort=True)
    except TypeError as error:
        raise InputError(f"The values of {quote(ids.name)} cannot be ids: {error}.") from None
    labels = pd.Index(np.asarray(labels), name=ids.name, tupleize_cols=False)
    if labels.inferred_type in ("string", "bytes", "mixed", "mixed-integer"):
        text = [str(decoded(label)) for label in labels]
        blank = np.array([not label.strip() for label in text] + [True])
        codes = np.where(blank[codes], -1, codes)
        used = np.unique(codes[keep & (codes >= 0)])
        check_ids([text[code] for code in used], f"The cluster ids in {quote(ids.name)}")
    elif labels.dtype.kind == "f":
        infinite = np.append(np.isinf(labels.to_numpy()), False)[codes]
        refuse_rows(
            infinite & keep, index, f"The cluster id {quote(ids.name)} is infinite", _ID_REMEDY
        )
        if keep.any():
            _warn_of_rounding(labels.to_numpy(), ids)
    refuse_rows(
        (codes < 0) & keep, index, f"The cluster id {quote(ids.name)} is missing", _ID_REMEDY
    )
    return codes, labels


def _warn_of_rounding(labels: np.ndarray, ids: pd.Series) -> None:
    """Warn of ids so large that their type cannot tell neighbouring whole numbers apart."""
    if (np.spacing(np.abs(labels[np.isfinite(labels)])) > 1).any():
        warn(
            f"The cluster ids in {quote(ids.name)} are too large for {ids.dtype} to hold exactly, "
            "so different ids may have been rounded into one cluster. Read them from the source "
            "as integers or as text.",
            DataWarning,
        )


def _warn_of_crossing(
    parts: list[tuple[np.ndarray, pd.Index]], keep: Bool[np.ndarray, " rows"]
) -> None:
    """Warn of two id columns of which neither is nested in the other."""
    for (first, one), (second, other) in itertools.combinations(parts, 2):
        counts = [len(pd.unique(codes[keep])) for codes in (first, second)]
        cells = len(pd.unique((first * len(other) + second)[keep]))
        # Nobody clusters on two groups, such as the arms within which people are numbered.
        if cells > max(counts) and (min(counts) > 2 or cells == keep.sum()):
            warn(
                f"The cluster columns {quote(one.name)} and {quote(other.name)} cross each other, "
                "and each combination was taken for an independent cluster. This is not two-way "
                "clustering, which sandjax does not do: name the one column within which rows are "
                "correlated. If the combinations are meant, as for ids that start again in each "
                "site, pass data.groupby([...]).ngroup().",
                DataWarning,
            )
            return


def _combine(parts: list[tuple[np.ndarray, pd.Index]]) -> tuple[Int[np.ndarray, " rows"], pd.Index]:
    combined = np.zeros(len(parts[0][0]), dtype=np.int64)
    for codes, labels in parts:
        combined = pd.factorize(combined * (len(labels) + 1) + codes + 1, sort=True)[0]
    first = np.unique(combined, return_index=True)[1]
    index = pd.MultiIndex(
        levels=[labels for _, labels in parts],
        codes=[codes[first] for codes, _ in parts],
        names=[labels.name for _, labels in parts],
    )
    return combined, index
