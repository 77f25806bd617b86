"""Finding the rows in which some code has tested a missing value, from its results alone.

NumPy says that NaN > 0 is False, but True would be as right. So the code is run again on columns
whose missing values answer tests the other way. A row whose result changes rests on such a test,
and has no value. A row that the code fills, or does not read, comes out the same.
"""

import itertools
from collections.abc import Callable, Sequence
from functools import partialmethod
from typing import Any

import numpy as np
import pandas as pd
from jaxtyping import Bool

Mask = Bool[np.ndarray, " rows"]

# Which tests are reversed, in rotation: none, all, and each of two that might otherwise cancel.
_REVERSALS = ((False,), (True,), (True, False), (False, True))
_COMPARISONS = ("eq", "ne", "lt", "le", "gt", "ge")
_LOGICAL = (np.logical_not, np.logical_and, np.logical_or, np.logical_xor, np.isinf, np.signbit)


def absent(values: Any) -> Mask:
    """Which rows of a column or a table have a missing value."""
    missing = np.asarray(pd.isna(values))
    return np.asarray(missing.any(axis=1)) if missing.ndim > 1 else missing


def tested_rows(run: Callable[[type[pd.Series]], Any], doubtful: Mask) -> Mask:
    """Those of the `doubtful` rows whose result rests on a test of a missing value.

    `run` calls the code with its columns in the given class, and returns None if that fails.
    """
    tested = np.zeros_like(doubtful)
    for reversing in (_reversing_columns, _reversing_elements):
        results = (run(reversing(reversals)) for reversals in _REVERSALS)
        usual = next(results)
        if reversing is _reversing_columns:
            tested |= doubtful if usual is None else doubtful & absent(usual)
        for other in results if usual is not None and (tested != doubtful).any() else ():
            if other is not None:
                both = pd.concat([pd.Series(own).loc[doubtful] for own in (usual, other)])
                tested[doubtful] |= np.not_equal(*pd.factorize(both)[0].reshape(2, -1))
            if (tested == doubtful).all():
                return tested
    return tested


def _series_with(members: dict[str, Any]) -> type[pd.Series]:
    """A subclass with these members, which the results of its methods have too."""
    return type("Reversing", (pd.Series,), members | {"_constructor": property(type)})


def _reversing_columns(reversals: Sequence[bool]) -> type[pd.Series]:
    """A Series for code that tests whole columns, as x > 0 and g.isin(["a"]) do."""
    turns = itertools.cycle(reversals)

    def compare(self: pd.Series, name: str, /, *others: Any, **options: Any) -> Any:
        result = getattr(pd.Series, name)(self, *others, **options)
        if "fill_value" in options or (name == "isin" and absent(list(*others)).any()):
            return result
        missing = absent(self) | (absent(others[0]) if others and name != "isin" else False)
        return result ^ (missing & next(turns)) if missing.any() else result

    def choose(self: pd.Series, name: str, /, cond: Any, *others: Any, **options: Any) -> Any:
        if isinstance(cond, pd.Series) and cond.hasnans:
            cond = cond.fillna(next(turns))
        return getattr(pd.Series, name)(self, cond, *others, **options)

    def apply(self: pd.Series, ufunc: np.ufunc, method: str, *inputs: Any, **options: Any) -> Any:
        result = pd.Series.__array_ufunc__(self, ufunc, method, *inputs, **options)
        return result ^ (absent(self) & next(turns)) if ufunc in _LOGICAL else result

    tests = ("isin", *_COMPARISONS, *(f"__{name}__" for name in _COMPARISONS))
    members: dict[str, Any] = {name: partialmethod(compare, name) for name in tests}
    members |= {name: partialmethod(choose, name) for name in ("where", "mask")}
    members["__array_ufunc__"] = apply
    # In this type, pandas itself leaves a test of missing text unanswered.
    return _series_with(members | {"str": property(lambda g: pd.Series(g).astype("string").str)})


def _reversing_elements(reversals: Sequence[bool]) -> type[pd.Series]:
    """A Series for code that takes the values out first, as np.asarray(x) and x.map(f) do."""

    def take_out(self: pd.Series, name: str, /, *arguments: Any, **options: Any) -> Any:
        if (missing := absent(column := pd.Series(self))).any():
            values = column.to_numpy(object, copy=True)
            values[missing] = [_ReversingNaN(reversals) for _ in range(missing.sum())]
            column = pd.Series(values, self.index, object)
        return getattr(column, name)(*arguments, **options)

    exits = ("__array__", "__iter__", "to_numpy", "tolist", "map", "apply", "astype")
    members: dict[str, Any] = {name: partialmethod(take_out, name) for name in exits}
    return _series_with(members | {"values": property(lambda x: x.to_numpy())})


class _ReversingNaN(float):
    """One missing element. It still differs from itself, which is how code knows a NaN."""

    def __new__(cls, _: Sequence[bool]) -> "_ReversingNaN":
        return super().__new__(cls, "nan")

    def __init__(self, reversals: Sequence[bool]) -> None:
        self.turns = itertools.cycle(reversals)

    def __eq__(self, other: object) -> bool:
        return other is not self and next(self.turns)

    def __ne__(self, other: object) -> bool:
        return not self == other

    def __bool__(self) -> bool:
        return not next(self.turns)

    def _same(self, *_: Any) -> Any:
        return self

    __lt__ = __le__ = __gt__ = __ge__ = __eq__
    __add__ = __radd__ = __sub__ = __rsub__ = __mul__ = __rmul__ = __neg__ = __abs__ = _same
    __truediv__ = __rtruediv__ = __floordiv__ = __mod__ = __pow__ = _same
    __hash__ = float.__hash__
