"""One step of a term's code, such that no type overflows and no missing value becomes a number."""

import types
import warnings
from collections.abc import Callable, Iterable
from typing import Any

import numpy as np
import pandas as pd
from formulaic import FactorValues
from jaxtyping import Bool

from ..frames.dtypes import wide

Mask = Bool[np.ndarray, " rows"]

# Code that uses one of these names has decided for itself what a missing value means.
_AWARE = {
    *("isna", "isnull", "notna", "notnull", "isnan", "isfinite", "nan_to_num", "fillna"),
    *("fill_value", "na", "na_value", "na_option", "dummy_na", "combine_first", "fmax", "fmin"),
    *("nanmean", "nanmedian", "nansum", "nanmax", "nanmin", "nancumsum", "nancumprod"),
}
# These read only one of their choices, but always their first argument, the condition.
_CONDITIONALS = {"where", "mask", "select", "case_when"}


class Operation:
    """A function and its operands, some of which have a value for each of `rows` rows.

    `words` are the names in the call itself, such as a method's and its keywords.
    """

    def __init__(
        self, function: Callable[..., Any], operands: list[Any], rows: int, words: Iterable[str]
    ) -> None:
        self.function, self.operands, self.rows = function, operands, rows
        self.words = set(words)
        self.columns = [value for value in _leaves(operands) if is_column(value, rows)]

    def run(self) -> Any:
        """The result. Code that fails on missing values is given the other rows only."""
        try:
            return self.exact()
        except Exception:
            present = ~self.missing()
            if present.all() or not present.any():
                raise
            part = self.on(present).exact()
            if not is_column(part, int(present.sum())):
                raise
            return spread(part, present)

    def run_strictly(self) -> Any:
        """The result, missing where it was made of a missing operand: x > 0 is not False there."""
        result = self.run()
        if not is_column(result, self.rows) or self._is_aware():
            return result
        conditions = [part for part in _leaves(self.operands[1:2]) if is_column(part, self.rows)]
        doubtful = self.missing(conditions if self.words & _CONDITIONALS else None)
        if not (doubtful := doubtful & ~absent(result)).any():
            return result
        # A lag or a running mean has nothing to say of these rows alone.
        alone = _attempt(self.on(doubtful).exact)
        if alone is None or absent(alone).any():
            return result
        return spread(result[~doubtful], ~doubtful)

    def missing(self, columns: list[Any] | None = None) -> Mask:
        """The rows in which an operand is missing."""
        masks = map(absent, self.columns if columns is None else columns)
        return np.logical_or.reduce([np.zeros(self.rows, bool), *masks])

    def on(self, rows: Mask) -> "Operation":
        """The same operation on some of the rows."""
        operands = self._changed(lambda column: _take(column, rows))
        return Operation(self.function, operands, int(rows.sum()), self.words)

    def exact(self) -> Any:
        """Whole numbers and Booleans keep their types, unless that overflows or fails to count."""
        if not any(column.dtype.kind in "biu" for column in self.columns):
            return self._call(lambda column: column)
        try:
            own = self._call(lambda column: column)
        except Exception:
            if (real := _attempt(lambda: self._call(_as_floats))) is None:
                raise
            return real
        if _numbers(own) is None:
            return own
        real = _attempt(lambda: self._call(_as_floats))
        if _numbers(real) is None or _agree(own, real):
            return own
        # Python's own integers settle it: floats too can be wrong, for large ids or as text.
        return own if _agree(own, _attempt(lambda: self._call(_as_objects))) else real

    def _call(self, convert: Callable[[Any], Any]) -> Any:
        # The copies protect the data from a function that writes to its argument.
        result = self.function(*self._changed(lambda column: convert(column).copy()))
        return widen(result, self.rows)

    def _changed(self, change: Callable[[Any], Any]) -> list[Any]:
        def visit(value: Any) -> Any:
            if type(value) in (list, tuple):
                return type(value)(map(visit, value))
            return change(value) if is_column(value, self.rows) else value

        return visit(self.operands)

    def _is_aware(self) -> bool:
        words = set(self.words)
        for value in _leaves(self.operands):
            if isinstance(value, types.FunctionType) and not _is_pandas(value):
                words |= _names(value.__code__)
            keys = value if isinstance(value, dict) else [value]
            if any(key is None or key is pd.NA or key is np.nan for key in keys):
                return not self.words & _CONDITIONALS
        return bool(words & _AWARE)


def is_column(value: object, rows: int) -> bool:
    """Whether a value has one entry for each row, and is not yet coded for the design."""
    shaped = isinstance(value, pd.Series | np.ndarray) and value.shape == (rows,)
    return shaped and not isinstance(value, FactorValues)


def absent(values: Any) -> Mask:
    """Which rows of a column or a table have a missing value."""
    missing = np.asarray(pd.isna(values))
    return np.asarray(missing.any(axis=1)) if missing.ndim > 1 else missing


def widen(value: Any, rows: int) -> Any:
    """A column in its widest type. Anything else passes through."""
    if isinstance(value, pd.Index | pd.api.extensions.ExtensionArray) and len(value) == rows:
        value = pd.Series(value)
    if not is_column(value, rows):
        return value
    if isinstance(value, pd.Series):
        return wide(value)
    column = wide(pd.Series(value, copy=False))
    return column.to_numpy() if column.dtype in (np.float64, np.int64, np.bool_) else column


def spread(values: Any, present: Mask) -> Any:
    """Values for the rows that are `present`, as values for all rows."""
    if isinstance(values, FactorValues):
        return FactorValues(spread(values.__wrapped__, present), values.__formulaic_metadata__)
    if isinstance(values, dict):
        return {name: spread(column, present) for name, column in values.items()}
    if np.ndim(values) > 1:
        full = np.full((len(present), *np.shape(values)[1:]), np.nan)
        full[present] = values
        return full
    column = wide(pd.Series(values)).set_axis(np.flatnonzero(present))
    nullable = {"b": "boolean", "i": "Int64"}.get(column.dtype.kind, column.dtype)
    return wide(column.astype(nullable).reindex(pd.RangeIndex(len(present))))


def _leaves(value: Any) -> list[Any]:
    if type(value) in (list, tuple):
        return [leaf for part in value for leaf in _leaves(part)]
    return [value]


def _take(column: Any, rows: Mask) -> Any:
    return wide(column[rows].reset_index(drop=True)) if hasattr(column, "index") else column[rows]


def _as_floats(column: Any) -> Any:
    return column.astype(np.float64) if column.dtype.kind in "biu" else column


def _as_objects(column: Any) -> Any:
    return column.astype(object) if column.dtype.kind in "biu" else column


def _numbers(value: Any) -> np.ndarray | None:
    if type(value) not in (pd.Series, np.ndarray) and not isinstance(value, np.generic):
        return None
    return np.asarray(value.astype(np.float64)) if value.dtype.kind in "biuf" else None


def _agree(first: Any, second: Any) -> bool:
    a, b = _numbers(first), _numbers(second)
    if a is None or b is None or a.shape != b.shape:
        return False
    return bool(np.allclose(a, b, rtol=1e-12, atol=0, equal_nan=True))


def _attempt(function: Callable[[], Any]) -> Any:
    """The result of something that the user did not ask for, or None if it fails."""
    try:
        with warnings.catch_warnings(action="ignore"):
            return function()
    except Exception:
        return None


def _is_pandas(function: types.FunctionType) -> bool:
    return (function.__module__ or "").startswith(("pandas", "numpy", "formulaic"))


def _names(code: types.CodeType) -> set[str]:
    inner = (_names(part) for part in code.co_consts if isinstance(part, types.CodeType))
    return set(code.co_names).union(*inner)
