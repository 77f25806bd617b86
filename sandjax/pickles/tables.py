"""pandas objects as NumPy arrays and the names of their types."""

from collections.abc import Callable

import numpy as np
import pandas as pd
from pandas.api.extensions import ExtensionArray

Store = np.ndarray | ExtensionArray


def take_apart(value: object) -> tuple | None:
    """A tag of `BUILDERS` and its arguments, or None for any other object."""
    match value:
        case pd.RangeIndex():
            return "range", value.start, value.stop, value.step, value.name
        case pd.MultiIndex():
            return "levels", list(value.levels), list(value.codes), list(value.names)
        case pd.DatetimeIndex() | pd.TimedeltaIndex() if value.freq is not None:
            return "regular", _values(value), value.freq, value.name
        case pd.Index():
            return "index", _values(value), value.name
        case pd.Series():
            return "series", _values(value), value.index, value.name
        case pd.DataFrame():
            return "frame", [_values(column) for _, column in value.items()], *value.axes
        case pd.Categorical():
            return "categories", value.codes, value.categories, value.ordered
        case pd.arrays.ArrowExtensionArray() | pd.arrays.StringArray():
            return "column", value.to_numpy(object, na_value=None), str(value.dtype)  # pyright: ignore
    return None


def _values(column: pd.Index | pd.Series) -> Store:
    return column.to_numpy() if isinstance(column.dtype, np.dtype) else column.array


def _regular(values: Store, freq: pd.DateOffset, name: object) -> pd.Index:
    cls = pd.DatetimeIndex if values.dtype.kind == "M" else pd.TimedeltaIndex
    return cls(values, freq=freq, name=name)  # pyright: ignore[reportCallIssue]


def _frame(columns: list[Store], index: pd.Index, names: pd.Index) -> pd.DataFrame:
    return pd.DataFrame(dict(enumerate(columns)), index).set_axis(names, axis=1)


def _column(values: np.ndarray, dtype: str) -> Store:
    """In the type that it had, or else in the nearest that needs no pyarrow."""
    try:
        return _values(pd.Series(values, dtype=dtype))
    except (ImportError, NameError, NotImplementedError, TypeError):
        return _values(pd.Series(values.tolist()))


BUILDERS: dict[str, Callable[..., object]] = {
    "range": lambda *ends: pd.RangeIndex(*ends[:3], name=ends[3]),
    "levels": lambda levels, codes, names: pd.MultiIndex(levels, codes, names=names),
    "index": lambda values, name: pd.Index(values, values.dtype, name=name, tupleize_cols=False),
    "regular": _regular,
    "series": lambda values, index, name: pd.Series(values, index, values.dtype, name),
    "frame": _frame,
    "categories": pd.Categorical.from_codes,
    "column": _column,
}
