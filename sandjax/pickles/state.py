"""A `Fit` as plain state, which names none of the library's modules and needs no pyarrow.

Each value becomes a tuple of a tag and its parts. One of the library's records is only its fields
by name, so its class may move or be renamed. Covariances, families, links, equations, objectives
and variances go by their classes' names. Numbers, text, arrays and users' objects stay as they are,
for pickle.
"""

import dataclasses
import importlib
import numbers
import pickle
from collections.abc import Callable, Iterator, Mapping
from types import ModuleType
from typing import Any

import equinox as eqx
import numpy as np
import pandas as pd
from pandas.api.extensions import ExtensionArray

from ..algorithms.equation import Equation
from ..algorithms.loss import Objective
from ..covariances import Covariance
from ..data.absorbed import Absorption, FactorCells, Factors
from ..data.basis import Identification
from ..data.data import Data
from ..data.design import Design
from ..data.instruments import FirstStage
from ..data.quantities import Affine, Averaged, Differentiable
from ..data.syntax import Factor, Parsed
from ..data.visits import DropoutModel
from ..equations.averages import Average
from ..errors import LeftBehind
from ..estimates.cr2 import Blend, Satterthwaite
from ..estimates.estimate import Estimate
from ..estimates.variances import Variance
from ..families import Family, Link
from ..results.result import LeaveOneOut, Result

Plain = Any
Store = np.ndarray | ExtensionArray


def _family_of(cls: type) -> Iterator[type]:
    yield cls
    for subclass in cls.__subclasses__():
        yield from _family_of(subclass)


def _fields(cls: Any) -> tuple[str, ...]:
    return getattr(cls, "_fields", None) or tuple(f.name for f in dataclasses.fields(cls))


# No user has a subclass yet.
_BASES = (Covariance, Equation, Family, Link, Objective, Variance)
NAMED: dict[str, type] = {cls.__name__: cls for base in _BASES for cls in _family_of(base)}
RECORDS: dict[frozenset[str], type] = {
    frozenset(_fields(cls)): cls
    for cls in (
        *(Result, Estimate, Satterthwaite, Blend, LeaveOneOut),
        *(Data, Design, Parsed, Factor, Identification, Absorption, Factors, FactorCells),
        *(FirstStage, DropoutModel, Affine, Differentiable, Averaged, Average),
    )
}


def to_plain(value: Any) -> Plain:
    """The state of a value."""
    match _parts(value):
        case (tag, *parts):
            return (tag, *map(to_plain, parts))
    return value


def from_plain(state: Plain, builders: Mapping[str, Callable] | None = None) -> Any:
    """The value that has this state."""
    if type(state) is not tuple:
        return state
    tag, *parts = state
    return (builders or BUILDERS)[tag](*(from_plain(part, builders) for part in parts))


def record(fields: dict[str, object]) -> Any:
    """The record that has these fields."""
    return assemble(RECORDS[frozenset(fields)], fields)


def assemble(cls: Any, fields: dict[str, object]) -> object:
    """An instance with these fields, which its constructor may not take."""
    cls = NAMED[cls] if isinstance(cls, str) else cls
    if issubclass(cls, tuple):
        return cls(**fields)
    instance = object.__new__(cls)
    vars(instance).update(fields)
    return instance


def _parts(value: Any) -> tuple | None:
    """A tag of `BUILDERS` and its arguments, or None for what stays as it is."""
    cls = type(value)
    if isinstance(value, str | numbers.Number | None) or (
        cls is np.ndarray and value.dtype != object
    ):
        return None
    if cls in (tuple, list):
        return cls.__name__, *value
    if cls is dict:
        return "dict", *(part for item in value.items() for part in item)
    if cls in RECORDS.values() or NAMED.get(cls.__name__) is cls:
        fields = {name: getattr(value, name) for name in _fields(cls)}
        return ("record", fields) if cls in RECORDS.values() else ("object", cls.__name__, fields)
    if isinstance(value, eqx.Module) and _pickles_by_default(cls) and _can_pickle(cls):
        return "object", cls, dict(vars(value))
    if isinstance(value, LeftBehind):
        return "left behind", value.what
    if isinstance(value, ModuleType):
        return "module", value.__name__
    if (parts := _table_parts(value)) or _can_pickle(value):
        return parts
    return "left behind", repr(getattr(value, "__name__", cls.__name__))


def _pickles_by_default(cls: type) -> bool:
    hooks = ("__reduce__", "__reduce_ex__", "__getstate__", "__setstate__")
    return all(getattr(cls, name, None) is getattr(object, name, None) for name in hooks)


def _can_pickle(value: object) -> bool:
    try:
        pickle.dumps(value)
    except (pickle.PicklingError, AttributeError, TypeError):
        return False
    return True


def _table_parts(value: object) -> tuple | None:
    """Those of a pandas object, as NumPy arrays and the names of their types."""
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
    "tuple": lambda *parts: parts,
    "list": lambda *parts: list(parts),
    "dict": lambda *parts: dict(zip(parts[::2], parts[1::2], strict=True)),
    "record": record,
    "object": assemble,
    "left behind": LeftBehind,
    "module": importlib.import_module,
    "range": lambda *ends: pd.RangeIndex(*ends[:3], name=ends[3]),
    "levels": lambda levels, codes, names: pd.MultiIndex(levels, codes, names=names),
    "index": lambda values, name: pd.Index(values, values.dtype, name=name, tupleize_cols=False),
    "regular": _regular,
    "series": lambda values, index, name: pd.Series(values, index, values.dtype, name),
    "frame": _frame,
    "categories": pd.Categorical.from_codes,
    "column": _column,
}
