"""Deciding what each name in a formula stands for."""

import ast
import builtins
import inspect
from collections import ChainMap
from collections.abc import Hashable, Iterator, Mapping
from typing import Any, Literal, NamedTuple

import numpy as np
import pandas as pd
from formulaic import FactorValues
from formulaic.transforms import TRANSFORMS

from ..errors import InputError, listing, unknown
from .clusterwise import CLUSTERWISE, CODES
from .syntax import Factor, Parsed, function_hint
from .table import Table

Scope = Mapping[str, object]
Inputs = Mapping[str, pd.Series]
Role = Literal["term", "value", "factor", "function", "namespace"]


def _categorical(data: Any, *contrasts: Any, levels: Any = None, **options: Any) -> FactorValues:
    """formulaic's C(), which would only warn of a value outside `levels`, and code it as zeros."""
    coded = TRANSFORMS["C"](data, *contrasts, levels=levels, **options)
    encoder = coded.__formulaic_metadata__.encoder

    def checked(values: Any, *rest: Any, **named: Any) -> FactorValues:
        if extra := [value for value in values.unique() if value not in list(levels)]:
            raise ValueError(f"it has values outside of the nominated levels: {listing(extra)}.")
        return encoder(values, *rest, **named)

    return coded if levels is None else FactorValues(coded, encoder=checked)


# formulaic's own exp10 is x¹⁰.
FUNCTIONS: Scope = TRANSFORMS | {"C": _categorical, "exp10": lambda x: np.power(10.0, x)}
# The built-ins that may be an argument. Others, such as id and type, are likelier a missing column.
_PASSED = (int, float, str, bool, len, abs, round)


class Use(NamedTuple):
    """A name as a bare term, a value in code, the data of `C()`, a function, or before a dot."""

    name: str
    role: Role


def caller_scope() -> Scope:
    """The variables of whoever called the function that calls this one."""
    frame = inspect.currentframe()
    for _ in range(2):
        frame = frame and frame.f_back
    return {} if frame is None else ChainMap(frame.f_locals, frame.f_globals)


def uses_of(factor: Factor) -> list[Use]:
    """The names in a factor, and how it uses them."""
    return list(dict.fromkeys(_uses(factor.code, "term" if factor.is_column else "value")))


def inputs_of(factor: Factor, columns: Inputs) -> dict[str, pd.Series]:
    """The columns that a factor reads."""
    names = [name for name, _ in uses_of(factor)] + [CODES] * bool(cluster_functions(factor))
    return {name: columns[name] for name in names if name in columns}


def cluster_functions(factor: Factor) -> set[str]:
    """Which of the names `within` and `between` a factor calls."""
    return {name for name, role in uses_of(factor) if role == "function"} & CLUSTERWISE.keys()


def resolve(
    parsed: Parsed, table: Table, scope: Scope
) -> tuple[dict[str, Hashable], dict[str, object]]:
    """The columns that a formula reads, and what it borrows from the caller's scope.

    A function is the formula's own before it is the caller's, and a value is a column before it
    is the caller's. So variables or columns that happen to be named `I` or `C` shadow nothing.
    """
    columns, borrowed = {}, {}
    uses = [use for factor in parsed.used.values() for use in uses_of(factor)]
    for use in uses:
        name, role = use
        column = None if role == "function" else table.find(name)
        if column is not None:
            columns[name] = column
        elif role != "term" and _is_borrowed(use, scope):
            borrowed[name] = _constant(name, scope, table)
        elif not _is_provided(use):
            raise _unresolved(use, table, parsed.text)
    for name, role in uses:
        if role == "function" and name in columns:
            raise InputError(
                f"{parsed.text!r} uses {name!r} as a column and as a function. Rename the column."
            )
    return columns, borrowed


def _uses(node: ast.AST, role: Role) -> Iterator[Use]:
    match node:
        case ast.Name(id=name):
            yield Use(name, role)
        case ast.Call(func=ast.Name(id="Q"), args=[ast.Constant(value=str(name))]):
            yield Use(name, "factor" if role == "factor" else "term")
        case ast.Call(func=ast.Name(id="C"), args=[data, *options]):
            yield Use("C", "function")
            yield from _uses(data, "factor")
            for option in (*options, *node.keywords):
                yield from _uses(option, "value")
        case ast.Call(func=function):
            yield from _uses(function, "function")
            for argument in (*node.args, *node.keywords):
                yield from _uses(argument, "value")
        case ast.Lambda() | ast.ListComp() | ast.GeneratorExp() | ast.DictComp() | ast.SetComp():
            inner = (use for child in ast.iter_child_nodes(node) for use in _uses(child, "value"))
            yield from (use for use in inner if use.name not in _bound_names(node))
        case ast.Attribute(value=owner):
            yield from _uses(owner, "namespace")
        case ast.BinOp(op=ast.BitXor()):
            raise InputError(f"In {ast.unparse(node)!r}, ^ is exclusive or. For a power write **.")
        case _:
            for child in ast.iter_child_nodes(node):
                yield from _uses(child, "factor" if role == "factor" else "value")


def _bound_names(code: ast.AST) -> set[str]:
    """The arguments of lambdas and the variables of comprehensions."""
    nodes = list(ast.walk(code))
    stored = {n.id for n in nodes if isinstance(n, ast.Name) and isinstance(n.ctx, ast.Store)}
    return stored | {node.arg for node in nodes if isinstance(node, ast.arg)}


def _is_borrowed(use: Use, scope: Scope) -> bool:
    if use.name not in scope:
        return False
    if use.role == "function":
        return use.name not in FUNCTIONS and callable(scope[use.name])
    return use.role != "namespace" or use.name not in FUNCTIONS


def _is_provided(use: Use) -> bool:
    if use.role in ("term", "factor"):
        return False
    if use.role == "function" and use.name in CLUSTERWISE:
        return True
    builtin = getattr(builtins, use.name, None)
    return use.name in FUNCTIONS or (
        builtin is not None and (use.role == "function" or builtin in _PASSED)
    )


def _constant(name: str, scope: Scope, table: Table) -> object:
    value = scope[name]
    if isinstance(value, np.ndarray | pd.Series | pd.DataFrame) and value.shape[:1] == (
        len(table),
    ):
        raise InputError(
            f"{name!r} in the formula is a variable with a value for each row, not a column. Make "
            "it a column and use that column's name, so that its rows stay aligned."
        )
    return value


def _unresolved(use: Use, table: Table, text: str) -> InputError:
    if use.role == "function":
        if hint := function_hint(use.name, text):
            return InputError(f"Formulas have no function {use.name!r}. {hint}")
        return unknown("function", use.name, [*FUNCTIONS, *CLUSTERWISE])
    hint = ""
    if use.name in table.index.names:
        hint = " It is in the index: call reset_index()."
    elif use == ("pd", "namespace"):
        return InputError("The formula uses pd. Import pandas as pd where you call the fit.")
    elif any(use.name in str(name) and not str(name).isidentifier() for name in table.names):
        hint = " A name that has spaces or punctuation goes in backticks: `like this`."
    return unknown("column", use.name, table.names, hint)
