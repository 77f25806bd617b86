"""A factor's values on every row of a frame."""

import ast
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from formulaic import FactorValues
from formulaic.materializers.types.factor_values import FactorValuesMetadata

from ..errors import InputError
from ..frames.dtypes import wide
from ..frames.text import is_numeric_text, refuse_text
from .clusterwise import CLUSTERWISE, CODES
from .expressions import Interpreter, Memory
from .operations import Mask
from .scope import FUNCTIONS, uses_of
from .syntax import Factor

Inputs = Mapping[str, pd.Series]
_PROVIDED = {**CLUSTERWISE, **FUNCTIONS}


class Values(NamedTuple):
    """A column, or a table of them, on a positional index.

    Attributes:
        coding: how a transform such as C() or bs() wants them entered in the design.
        undefined, opaque: as for `Interpreter`.
    """

    data: pd.Series | pd.DataFrame
    coding: FactorValuesMetadata | None
    undefined: Mask
    opaque: bool


def evaluate(
    factor: Factor, columns: Inputs, borrowed: Mapping[str, object], rows: int, memory: Memory
) -> Values:
    """Run a factor's code. Any failure of the user's code becomes an `InputError`."""
    if factor.is_column:
        return Values(columns[factor.label], None, np.zeros(rows, bool), False)
    interpreter = Interpreter(factor.code, {**_PROVIDED, **borrowed, **columns}, rows, memory)
    try:
        with np.errstate(all="ignore"):
            value = interpreter.value(factor.code)
            coding = value.__formulaic_metadata__ if isinstance(value, FactorValues) else None
            data = _tabulate(value.__wrapped__ if coding else value, coding, rows)
    except (InputError, MemoryError, Warning):
        raise
    except Exception as error:
        raise _explain(error, factor, columns) from error
    return Values(data, coding, interpreter.undefined, interpreter.opaque)


def declared_width(
    factor: Factor, columns: Inputs, borrowed: Mapping[str, object], rows: int
) -> int:
    """The least number of columns that a factor asks for."""
    if factor.is_column:
        return 1
    interpreter = Interpreter(factor.code, {**_PROVIDED, **borrowed, **columns}, rows, {})
    try:
        return interpreter.declared_width(factor.code)
    except (TypeError, ValueError, AttributeError):  # which evaluating it will explain
        return 1


def inputs_of(factor: Factor, columns: Inputs) -> dict[str, pd.Series]:
    """The columns that a factor reads."""
    names = [name for name, _ in uses_of(factor)] + [CODES] * bool(cluster_functions(factor))
    return {name: columns[name] for name in names if name in columns}


def cluster_functions(factor: Factor) -> set[str]:
    """Which of the names `within` and `between` a factor calls."""
    return {name for name, role in uses_of(factor) if role == "function"} & CLUSTERWISE.keys()


def _tabulate(
    value: Any, coding: FactorValuesMetadata | None, rows: int
) -> pd.Series | pd.DataFrame:
    if isinstance(value, dict):
        value = pd.DataFrame({k: v for k, v in value.items() if not str(k).startswith("__")})
    elif not isinstance(value, pd.Series | pd.DataFrame):
        names = coding.column_names if coding else None
        if np.ndim(value) == 0:
            raise ValueError("it is one value, not a column")
        value = pd.DataFrame(value, columns=names) if np.ndim(value) > 1 else pd.Series(value)
    if len(value) != rows:
        raise ValueError(
            f"it has {len(value):,} values for {rows:,} rows. For a value by group, write "
            'x.groupby(id).transform("mean")'
        )
    value = _aligned(value)
    return wide(value) if isinstance(value, pd.Series) else value.astype(np.float64)


def _aligned(value: Any) -> Any:
    """Put rows that were sorted or grouped back in their places, as assigning a column does."""
    whole = pd.RangeIndex(len(value))
    places = value.index.get_level_values(-1)
    if places.name is None and places.dtype.kind == "i" and places.sort_values().equals(whole):
        return value if value.index.equals(whole) else value.set_axis(places).reindex(whole)
    return value.set_axis(whole)


def _explain(error: Exception, factor: Factor, columns: Inputs) -> InputError:
    inputs = inputs_of(factor, columns).values()
    hints = [str(refuse_text(column)) for column in inputs if is_numeric_text(column)]
    logical = ast.BitAnd | ast.BitOr | ast.BoolOp | ast.Not
    if any(isinstance(node, logical) for node in ast.walk(factor.code)):
        hints.append("Join conditions with & or |, each in parentheses: (a == 1) & (b > 0).")
    reason = str(error).splitlines()[0].rstrip(".") if str(error) else type(error).__name__
    return InputError(" ".join([f"Cannot evaluate {factor.label!r}: {reason}.", *hints]))
