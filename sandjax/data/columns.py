"""A few wide types that stand for the many in which a column can arrive."""

import numbers
from typing import Any

import numpy as np
import pandas as pd
from jaxtyping import Bool
from pandas.api import types
from pandas.io.stata import StataMissingValue

from ..errors import InputError, listing, quote
from .text import decoded, refuse_text

# What pandas reads for a zero in a SAS transport file.
_SAS_ZERO = 16.0**-65

Mask = Bool[np.ndarray, " rows"]


def as_meant(column: pd.Series) -> pd.Series:
    """A column with SAS's zeros as 0, Stata's .a to .z as missing, and each text spelt one way."""
    if column.dtype == np.float64:
        zeros = column.to_numpy() == _SAS_ZERO
        return column.mask(zeros, 0.0) if zeros.any() else column
    if column.dtype.kind not in "OU":
        return column
    if types.infer_dtype(column) in ("mixed", "mixed-integer", "unknown-array"):
        # Only these can hold Stata's marks, or lists, which whatever reads them will refuse.
        return column.mask(np.array([isinstance(v, StataMissingValue) for v in column], bool))
    categorical = isinstance(column.dtype, pd.CategoricalDtype)
    values = (column.cat.categories if categorical else column.unique()).tolist()
    accented = {value for value in values if isinstance(value, str) and not value.isascii()}
    twins = {
        v: composed for v in accented if (composed := decoded(v)) != v and composed in accented
    }
    if not twins:
        return column
    merged = column.astype(object).replace(twins).astype(column.dtype)
    return merged.cat.remove_categories(list(twins)) if categorical else merged


def is_rounded(column: pd.Series) -> bool:
    """Whether numbers were rounded to float32, even if they have been widened since.

    Whole numbers and halves fit in a float32 too, but exactly.
    """
    if column.dtype.kind != "f":
        return False
    values = column.dropna().to_numpy()
    with np.errstate(all="ignore"):
        inexact = (values * 16 % 1 > 0) | (np.abs(values) > 2**24)
        return bool((values.astype(np.float32) == values).all() and inexact.any())


def wide(column: pd.Series) -> pd.Series:
    """A column as 64-bit numbers, Booleans, dates, text or a categorical, missing values kept.

    Whole numbers and Booleans are nullable only if some value is missing.
    """
    dtype = column.dtype
    if isinstance(dtype, pd.SparseDtype):
        return wide(column.sparse.to_dense())
    if isinstance(dtype, pd.CategoricalDtype | pd.PeriodDtype | pd.IntervalDtype):
        return column
    arrow = isinstance(dtype, pd.ArrowDtype)
    kind = {"b": "boolean", "i": "integer", "u": "integer", "f": "floating", "c": "complex"}.get(
        dtype.kind
    )
    if kind is None:
        if not arrow and (dtype.kind in "mM" or getattr(dtype, "na_value", None) is np.nan):
            return column
        column = column.astype(object)
        column = column.where(column.notna(), np.nan) if column.hasnans else column
        kind = types.infer_dtype(known := column.dropna())
        if kind.startswith("mixed") and all(isinstance(v, numbers.Real | np.bool_) for v in known):
            kind = "floating"
    if kind == "complex":
        raise InputError(f"{quote(column.name)} holds complex numbers. Use their real part.")
    if kind == "boolean":
        return column.astype("boolean" if column.hasnans else bool)
    if kind == "integer" and not _exceeds_int64(column):
        return column.astype("Int64" if column.hasnans else np.int64)
    if kind == "integer" and column.dtype.kind == "u":
        return column.astype("UInt64" if column.hasnans else np.uint64)
    if kind in ("floating", "empty"):
        return column.astype(np.float64)
    if kind in ("integer", "decimal"):
        # Ids that floats would merge stay as they are, and count as labels.
        real = column.astype(np.float64)
        return column if real.abs().max() > 2**53 and real.nunique() < column.nunique() else real
    if kind in ("date", "datetime", "datetime64"):
        return pd.to_datetime(column)
    return pd.to_timedelta(column) if kind in ("timedelta", "timedelta64") else column


def is_text(column: pd.Series) -> bool:
    """Whether a wide column holds labels whose order is not stated."""
    return column.dtype.kind == "O" and not isinstance(column.dtype, pd.CategoricalDtype)


def plain(column: pd.Series) -> pd.Series:
    """A column without missing values, as NumPy numbers or as a factor of the levels it uses."""
    column = wide(column)
    if isinstance(column.dtype, pd.CategoricalDtype):
        unused = np.bincount(column.cat.codes, minlength=len(column.cat.categories)) == 0
        return column.cat.remove_unused_categories() if unused.any() else column
    if not is_text(column):
        return column
    kind = types.infer_dtype(column) if column.dtype == object else "string"
    if kind not in ("string", "interval", "integer", "decimal"):
        column = column.map(decoded).astype(str)
    codes, levels = pd.factorize(column, sort=True)
    return pd.Series(pd.Categorical.from_codes(codes, levels, validate=False), name=column.name)


def template_of(column: pd.Series) -> pd.Series:
    """A short column of the same type. That of text has each value that occurs."""
    return column.dropna().drop_duplicates() if is_text(column) else column.iloc[:0].copy()


def conform(column: pd.Series, template: pd.Series | None) -> pd.Series:
    """A wide column of new data in the type that it had in the fit, if that changes no value."""
    if template is None:
        return column
    if isinstance(template.dtype, pd.CategoricalDtype):
        matched = match_levels(column, template.cat.categories)
        return matched.cat.as_ordered() if template.cat.ordered else matched
    if is_text(template):
        return match_levels(column, pd.Index(template)).astype(template.dtype)
    if isinstance(column.dtype, pd.CategoricalDtype):
        column = wide(column.astype(object))
    if template.dtype.kind in "mM":
        if column.dtype.kind != template.dtype.kind:
            kind = "dates" if template.dtype.kind == "M" else "durations"
            raise InputError(f"{quote(column.name)} held {kind} in the fit. Convert it likewise.")
        return column
    if is_text(column):
        raise refuse_text(column)
    kinds = {column.dtype.kind, template.dtype.kind}
    if column.dtype.kind not in "biuf" or len(kinds) == 1 or kinds == {"i", "u"}:
        return column
    values = column.astype(np.float64)
    known = values.dropna()
    if template.dtype.kind == "b" and known.isin([0, 1]).all():
        return wide(values.astype("boolean"))
    if template.dtype.kind == "i" and ((known % 1 == 0) & (known.abs() <= 2**53)).all():
        return wide(values.astype("Int64"))
    return values


def match_levels(column: pd.Series, levels: pd.Index) -> pd.Series:
    """A factor with the fit's levels. Values match as Python's do, so that True is 1 and 1.0."""
    codes, values = pd.factorize(column)
    known = {decoded(level): code for code, level in enumerate(levels)}
    values = list(map(decoded, values))
    if unseen := [value for value in values if value not in known]:
        raise InputError(
            f"{quote(column.name)} has levels that the fit did not see: {listing(unseen)}. "
            f"Its levels are {listing(levels, 12)}."
        )
    places = np.array([*(known[value] for value in values), -1])
    return pd.Series(pd.Categorical.from_codes(places[codes], levels), name=column.name)


def _exceeds_int64(column: pd.Series) -> bool:
    known = column.dropna()
    return column.dtype.kind != "i" and len(known) > 0 and int(known.abs().max()) >= 2**63


def absent(values: Any) -> Mask:
    """Which rows of a column or a table have a missing value."""
    missing = np.asarray(pd.isna(values))
    return np.asarray(missing.any(axis=1)) if missing.ndim > 1 else missing
