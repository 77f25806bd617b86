"""The columns of a frame of any library, by name and in plain types."""

import re
import unicodedata
from collections.abc import Callable, Hashable, Mapping, Sequence
from typing import TYPE_CHECKING, Any, TypeAlias

import narwhals as nw
import numpy as np
import pandas as pd
from jaxtyping import Array, ArrayLike, Bool, Float
from numpy.typing import ArrayLike as NumpyLike
from pandas.api import types

from ..errors import InputError, counted, quote, unknown
from .columns import as_meant, plain, wide
from .text import refuse_text

if TYPE_CHECKING:
    import polars as pl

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
