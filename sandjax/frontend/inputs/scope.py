"""Deciding what each name in a formula stands for."""

import builtins
import inspect
from collections import ChainMap
from collections.abc import Hashable, Mapping
from typing import Any

import numpy as np
import pandas as pd
from formulaic.transforms import TRANSFORMS

from ..errors import InputError, unknown
from ..portable import Portable
from .syntax import Parsed, Use
from .table import Table

Scope = Mapping[str, Any]

_FROM_R = {
    "offset": 'Pass the offset as an argument, such as offset="log(exposure)".',
    "factor": "Write C(x) for a factor.",
    "as": "Write C(x) for a factor.",
    "relevel": 'Write C(x, Treatment("level")) to choose the reference level.',
    "cbind": "Use the proportion of successes as the response, and the trials as weights=.",
    "ns": "Write cr(x, df=4, constraints='center') for a natural spline.",
    "sqrt": "Write np.sqrt(x).",
}


def caller_scope() -> Scope:
    """The variables of whoever called the function that calls this one."""
    frame = inspect.currentframe()
    for _ in range(2):
        frame = frame and frame.f_back
    return {} if frame is None else ChainMap(frame.f_locals, frame.f_globals)


def resolve(
    parsed: Parsed, table: Table, scope: Scope
) -> tuple[dict[str, Hashable], dict[str, Portable[Any]]]:
    """The columns that a formula reads, and what it borrows from the caller's scope.

    A function is the formula's own before it is the caller's, and a value is a column before it
    is the caller's. So variables or columns that happen to be named `I` or `C` shadow nothing.
    """
    columns, borrowed = {}, {}
    for use in parsed.uses:
        name, role = use
        column = None if role == "function" else table.find(name)
        if column is not None:
            columns[name] = column
        elif role != "term" and _is_borrowed(use, scope):
            borrowed[name] = Portable(f"{name!r} in the formula", _constant(name, scope, table))
        elif not _is_provided(use):
            raise _unresolved(use, table)
    for name, role in parsed.uses:
        if role == "function" and name in columns:
            raise InputError(
                f"{parsed.text!r} uses {name!r} as a column and as a function. Rename the column."
            )
    return columns, borrowed


def _is_borrowed(use: Use, scope: Scope) -> bool:
    if use.name not in scope:
        return False
    if use.role == "function":
        return use.name not in TRANSFORMS and callable(scope[use.name])
    return use.role != "namespace" or use.name not in TRANSFORMS


def _is_provided(use: Use) -> bool:
    if use.role in ("term", "factor"):
        return False
    builtin = getattr(builtins, use.name, None)
    return use.name in TRANSFORMS or (
        builtin is not None and (use.role == "function" or builtin in (int, float, str, bool))
    )


def _constant(name: str, scope: Scope, table: Table) -> Any:
    value = scope[name]
    if isinstance(value, (np.ndarray, pd.Series, pd.DataFrame)) and value.shape[:1] == (
        len(table),
    ):
        raise InputError(
            f"{name!r} in the formula is a variable with a value for each row, not a column. Make "
            "it a column and use that column's name, so that its rows stay aligned."
        )
    return value


def _unresolved(use: Use, table: Table) -> InputError:
    if use.role == "function":
        if use.name in _FROM_R:
            return InputError(f"Formulas have no function {use.name!r}. {_FROM_R[use.name]}")
        return unknown("function", use.name, TRANSFORMS)
    hint = ""
    if use.name in table.index.names:
        hint = " It is in the index: call reset_index()."
    elif any(use.name in str(name) and not str(name).isidentifier() for name in table.names):
        hint = " A name that has spaces or punctuation goes in backticks: `like this`."
    return unknown("column", use.name, table.names, hint)
