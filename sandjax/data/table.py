"""The columns of a frame of any library, by name and in a few wide types."""

import re
import unicodedata
from collections.abc import Callable, Hashable, Mapping, Sequence
from numbers import Real
from typing import TYPE_CHECKING, Any, TypeAlias

import narwhals as nw
import numpy as np
import pandas as pd
from jaxtyping import Array, ArrayLike, Bool, Float
from numpy.typing import ArrayLike as NumpyLike
from pandas.api import types
from pandas.io.stata import StataMissingValue

from ..errors import InputError, counted, listing, quote, unknown
from .text import decoded, refuse_text

if TYPE_CHECKING:
    import polars as pl

# What pandas reads for a zero in a SAS transport file.
_SAS_ZERO = 16.0**-65

Mask = Bool[np.ndarray, " rows"]

# One value for each row of the data.
PerRow: TypeAlias = "NumpyLike | pd.Series | pd.Index | pl.Series"
Frame: TypeAlias = "pd.DataFrame | pl.DataFrame | pl.LazyFrame | Mapping[str, PerRow]"
# A column's name or the values themselves; for weights and offsets, also an expression.
Column: TypeAlias = "str | int | PerRow"
ClusterIds: TypeAlias = "Column | Sequence[str]"
# Text such as "2 * age", weights by name, a vector or matrix, or a function of the coefficients.
Quantities: TypeAlias = (
    str
    | Sequence[str]
    | Mapping[str, float]
    | pd.Series
    | pd.DataFrame
    | NumpyLike
    | Callable[[Array], ArrayLike]
)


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
        if kind.startswith("mixed") and all(isinstance(v, Real | np.bool_) for v in known):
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


class Table:
    """A read-only view of the user's data. Its columns come out with a positional index."""

    def __init__(self, data: Frame) -> None:
        self._data = _as_frame(data)
        self._pandas = isinstance(self._data, pd.DataFrame)
        self.names: list[Hashable] = list(self._data.columns)
        self.index: pd.Index = self._data.index if self._pandas else pd.RangeIndex(len(self._data))

    def __len__(self) -> int:
        return len(self.index)

    def find(self, name: Hashable) -> Hashable | None:
        """The column of this name, allowing for accents that are encoded in another way."""
        if name in self.names:
            return name
        wanted = _normalise(name)
        return next((column for column in self.names if _normalise(column) == wanted), None)

    def column(self, name: Hashable) -> pd.Series:
        """One column, by name."""
        found = self.find(name)
        if found is None:
            hint = " It is in the index: call reset_index()." if name in self.index.names else ""
            raise unknown("column", name, self.names, hint)
        if self.names.count(found) > 1:
            raise InputError(f"The data have several columns named {quote(found)}. Rename them.")
        return as_meant(_as_series(self._data[found])).rename(found)

    def argument(self, value: Any, role: str) -> pd.Series:
        """The column that an argument names, or the array that it is."""
        if isinstance(value, (str, int)):
            return self.column(value)
        if np.shape(value) != (len(self),):
            raise InputError(
                f"{role}= takes a column's name or one value for each of the {len(self):,} rows, "
                f"not something of shape {np.shape(value)}."
            )
        if self._pandas and isinstance(value, pd.Series) and not value.index.equals(self.index):
            raise InputError(
                f"The Series given as {role}= has another index than the data. Make it a column, "
                "or pass its .to_numpy() to match rows by position."
            )
        return as_meant(_as_series(value)).rename(role)


def numbers(column: pd.Series, labels: pd.Index) -> Float[np.ndarray, " rows"]:
    """A column without missing values, as finite floats."""
    column = plain(column)
    if isinstance(column.dtype, pd.CategoricalDtype):
        if not types.is_numeric_dtype(column.cat.categories):
            raise refuse_text(column)
    elif column.dtype.kind not in "bfiu":
        raise refuse_dates(column)
    values = column.to_numpy(dtype=np.float64)
    refuse_rows(np.isinf(values), labels, f"{quote(column.name)} is infinite", FINITE_REMEDY)
    return values


FINITE_REMEDY = "Correct these values, or set them to missing so that their rows are dropped."


def refuse_dates(column: pd.Series, is_column: bool = True) -> InputError:
    """The error for dates or durations, in a column or a term, where numbers are needed."""
    name = f"data[{quote(column.name)}]" if is_column else re.sub(r"^I\(", "(", str(column.name))
    elapsed = name if column.dtype.kind == "m" else f"({name} - {name}.min())"
    weeks = f"{elapsed} / pd.Timedelta(days=7)"
    return InputError(
        f"{quote(column.name)} holds dates or durations, and numbers are needed. Convert it in "
        f"the unit you mean, such as {weeks if is_column else f'I({weeks})'} for weeks."
    )


def refuse_rows(bad: Bool[np.ndarray, " rows"], labels: pd.Index, fault: str, remedy: str) -> None:
    """Raise if any row is bad, naming the first by its label in the user's index."""
    if bad.any():
        where = f"{counted(int(bad.sum()), 'row')}, first at index {quote(labels[bad.argmax()])}"
        raise InputError(f"{fault} in {where}. {remedy}")


def _as_frame(data: Any) -> Any:
    """A frame of pandas, or of any other library as narwhals shows it."""
    if isinstance(data, Mapping):
        one_row = all(map(np.isscalar, data.values()))
        columns = {name: _from_other_library(column) for name, column in data.items()}
        try:
            return pd.DataFrame([columns] if one_row else columns)
        except ValueError as error:
            raise InputError(f"The data must map names to equally long columns: {error}") from None
    frame = data if isinstance(data, pd.DataFrame) else nw.from_native(data, pass_through=True)
    if not isinstance(frame, pd.DataFrame | nw.DataFrame):
        hint = " Call its .collect() first." if hasattr(data, "collect") else ""
        raise InputError(
            "The data must be a pandas or polars DataFrame, or a dict of columns, not "
            f"{type(data).__name__}.{hint}"
        )
    return frame


def _as_series(values: Any) -> pd.Series:
    if not isinstance(values := _from_other_library(values), pd.Series):
        keeps_type = isinstance(values, list | tuple | pd.Index | pd.api.extensions.ExtensionArray)
        values = pd.Series(values if keeps_type else np.asarray(values))
    if isinstance(values.dtype, pd.ArrowDtype) and hasattr(values.dtype.pyarrow_dtype, "ordered"):
        values = values.array.__arrow_array__().to_pandas()  # pyright: ignore[reportAttributeAccessIssue]
    if isinstance(values.dtype, (pd.ArrowDtype, pd.Float32Dtype, pd.Float64Dtype)):
        values = values.astype(np.float64) if values.dtype.kind == "f" else values
    return values.reset_index(drop=True)


def _from_other_library(values: Any) -> Any:
    """A column of polars, Arrow or the like in pandas. Anything else passes through."""
    if hasattr(values, "__arrow_c_device_array__"):  # one of Arrow, which narwhals takes in chunks
        return pd.Series(pd.arrays.ArrowExtensionArray(values))
    column: Any = nw.from_native(values, allow_series=True, pass_through=True)
    if isinstance(values, pd.Series) or not isinstance(column, nw.Series):
        return values
    if column.implementation.is_pyarrow():
        return pd.Series(pd.arrays.ArrowExtensionArray(column.to_native()))
    if isinstance(column.dtype, nw.Enum):
        return pd.Series(pd.Categorical(column.to_list(), column.dtype.categories, ordered=True))
    # Whole numbers must not pass through floats, which would merge large ids.
    exact = column.dtype.is_integer() and (column.null_count() or "128" in str(column.dtype))
    return (
        wide(pd.Series(column.to_list(), dtype=object)) if exact else pd.Series(column.to_numpy())
    )


def _normalise(name: object) -> str:
    return unicodedata.normalize("NFKC", str(name))
