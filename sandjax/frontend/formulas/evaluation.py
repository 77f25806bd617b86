"""A factor's values on every row of a frame.

Python evaluates the code from the inside out, one call or operator at a time. After each step, no
whole number has overflowed and no test of a missing value has an answer.
"""

import ast
import copy
import inspect
from collections.abc import Callable, Mapping
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from formulaic import FactorValues
from formulaic.materializers.types.factor_values import FactorValuesMetadata

from .. import limits
from ..errors import InputError
from ..frames.dtypes import wide
from ..frames.text import is_numeric_text, refuse_text
from .clusterwise import CLUSTERWISE, by_cluster
from .missing import Mask, absent, tested_rows
from .scope import FUNCTIONS, Inputs, Scope, inputs_of
from .syntax import Factor

# What each transform, such as bs(x, df=4), has learnt from the fit's data, by its place among
# `calls_in` the factor.
Memory = dict[int, dict[str, Any]]

_STEPS = ast.Call | ast.BinOp | ast.UnaryOp | ast.Compare | ast.Subscript | ast.Attribute
_DEFERRED = ast.Lambda | ast.IfExp | ast.BoolOp | ast.comprehension
_SIZED = [FUNCTIONS[name] for name in ("bs", "cr", "cc", "poly", "hashed")]


class Values(NamedTuple):
    """A column, or a table of them, on a positional index.

    Attributes:
        coding: how a transform such as C() or bs() wants them entered in the design.
        undefined: the rows in which arithmetic, such as log(-1) or 0 / 0, had no answer.
    """

    data: pd.Series | pd.DataFrame
    coding: FactorValuesMetadata | None
    undefined: Mask


def evaluate(factor: Factor, columns: Inputs, borrowed: Scope, rows: int, memory: Memory) -> Values:
    """Run a factor's code. Any failure of the user's code becomes an `InputError`."""
    if factor.is_column:
        return Values(columns[factor.label], None, np.zeros(rows, bool))
    code = copy.deepcopy(factor.code)
    states = {call: partial(memory.setdefault, j, {}) for j, call in enumerate(calls_in(code))}
    steps = _Steps({**CLUSTERWISE, **FUNCTIONS, **borrowed, **columns}, rows, states)
    try:
        with np.errstate(all="ignore"):
            value = steps.value(code)
            coding = value.__formulaic_metadata__ if isinstance(value, FactorValues) else None
            data = _tabulate(value.__wrapped__ if coding else value, coding, rows)
    except (InputError, MemoryError, Warning):
        raise
    except Exception as error:
        raise _explain(error, factor, columns) from error
    return Values(data, coding, steps.undefined)


def calls_in(code: ast.expr) -> list[ast.Call]:
    """The calls, outermost first."""
    return [node for node in ast.walk(code) if isinstance(node, ast.Call)]


class _Steps(ast.NodeTransformer):
    """Computes each step of some code, and puts a name for its result in its place."""

    def __init__(self, names: dict[str, Any], rows: int, states: Mapping[Any, Callable]) -> None:
        self.names: dict[str, Any] = names | {"Q": names.__getitem__}
        self.rows, self.states = rows, states
        self.undefined = np.zeros(rows, bool)

    def visit(self, node: Any) -> Any:
        if isinstance(node, _STEPS):
            return self._name(ast.unparse(node), self.value(node))
        lazy = isinstance(node, _DEFERRED) or hasattr(node, "generators")
        return node if lazy else self.generic_visit(node)

    def value(self, node: ast.expr) -> Any:
        """What a piece of code gives."""
        function = None
        if isinstance(node, ast.Call):
            node.func = self._visit_owner(node.func)
            function = eval(_compile(node.func), self.names)
            _check_call(node, function)
            node.args, node.keywords = ([*map(self.visit, a)] for a in (node.args, node.keywords))
        elif isinstance(node, ast.Attribute):
            self._visit_owner(node)
        else:
            (self.generic_visit if isinstance(node, _STEPS) else self.visit)(node)
        if isinstance(node, ast.Call) and (own := self._stateful(function, self.states[node])):
            node.func = self._name(ast.unparse(node.func), own)
            return eval(_compile(node), self.names)

        used = {name.id for name in ast.walk(node) if isinstance(name, ast.Name)}
        columns = {n: v for n, v in self.names.items() if n in used and _is_column(v, self.rows)}
        _check_operands(node, function, columns)
        if isinstance(getattr(node, "op", None), ast.Add | ast.Sub | ast.USub):
            columns = {n: c * 1 if c.dtype.kind == "b" else c for n, c in columns.items()}
        run = partial(_run, _compile(node), self.names)
        missing = np.logical_or.reduce([np.zeros(self.rows, bool), *map(absent, columns.values())])
        result = _despite_missing(run, columns, missing)
        if not _is_column(result, self.rows):
            return result
        if isinstance(node, ast.BinOp) or isinstance(function, np.ufunc):
            self.undefined |= absent(result) & ~missing
        lost = missing & ~absent(result)
        if lost.any() and not isinstance(node, ast.Attribute):  # which cannot fill a value
            lost = tested_rows(partial(_run_as, run, columns, self.rows), lost)
        return _spread(result[~lost], ~lost) if lost.any() else result

    def _name(self, text: str, value: Any) -> ast.Name:
        """A name that reads as `text` in a message, and that no column has."""
        while text in self.names:
            text += " "
        self.names[text] = value
        return ast.Name(text, ast.Load())

    def _visit_owner(self, node: ast.expr) -> ast.expr:
        """In g.str.upper(), only g is computed first, so that it is a column of the step."""
        if not isinstance(node, ast.Attribute):
            return self.visit(node)
        node.value = self._visit_owner(node.value)
        return node

    def _stateful(self, function: Any, state: Callable[[], dict]) -> Callable[..., Any] | None:
        """A function that learns from the fit's data, bound to its memory. It runs only once."""
        if any(function is own for own in CLUSTERWISE.values()):
            return partial(by_cluster, function.__name__, self.names, state())
        if getattr(function, "__is_stateful_transform__", False):
            return partial(self._transform, function, _state=state())
        return partial(self._transform, function) if function is FUNCTIONS["hashed"] else None

    def _transform(self, function: Any, data: Any, /, *rest: Any, **options: Any) -> Any:
        """A transform learns from the rows that have a value, and leaves the others missing."""
        if any(function is sized for sized in _SIZED):
            given = inspect.signature(function).bind_partial(data, *rest, **options).arguments
            sizes = [given.get(key) or 0 for key in ("df", "degree", "levels")]
            limits.check_design(self.rows, max(*sizes, np.size(given.get("knots", ()))) - 1)
        if not _is_column(data, self.rows):
            return function(data, *rest, **options)
        if data.dtype.kind in "biuf" and "_state" in options:
            data = pd.Series(data.astype(np.float64))
            self.undefined |= np.isinf(data.to_numpy())
            data = data.mask(np.isinf(data))
        if (present := ~absent(data)).all():
            return function(data, *rest, **options)
        if not present.any():
            return np.full(self.rows, np.nan)
        own = (value[present] if _is_column(value, self.rows) else value for value in (data, *rest))
        return _spread(function(*own, **options), present)


def _compile(node: ast.expr) -> Any:
    return compile(ast.fix_missing_locations(ast.Expression(node)), "<formula>", "eval")


def _despite_missing(run: Callable[..., Any], columns: dict[str, Any], missing: Mask) -> Any:
    """A step that fails on missing values is given the other rows only."""
    try:
        return run(columns, len(missing))
    except Exception:
        if missing.all() or not missing.any():
            raise
        rows = int((~missing).sum())
        known = {n: pd.Series(c).loc[~missing].reset_index(drop=True) for n, c in columns.items()}
        if not _is_column(part := run({name: wide(c) for name, c in known.items()}, rows), rows):
            raise
        return _spread(part, ~missing)


def _run(code: Any, names: Scope, columns: dict[str, Any], rows: int) -> Any:
    """Whole numbers and Booleans keep their types, unless that overflows or fails to count."""
    whole = [name for name, column in columns.items() if column.dtype.kind in "biu"]

    def run(dtype: Any = None) -> Any:
        # The copies protect the data from a function that writes to its argument.
        own = {n: c.astype(dtype) if dtype and n in whole else c.copy() for n, c in columns.items()}
        return _widen(eval(code, {**names, **own}), rows)

    try:
        own = run()
    except Exception:
        if not whole or (real := _attempt(run, np.float64)) is None:
            raise
        return real
    if not (whole and _is_numeric(own) and _is_numeric(real := _attempt(run, np.float64))):
        return own
    # Python's own integers settle it: floats too can be wrong, for large ids or as text.
    return own if _agree(own, real) or _agree(own, _attempt(run, object)) else real


def _run_as(run: Callable[..., Any], columns: dict[str, Any], rows: int, cls: type) -> Any:
    result = _attempt(run, {name: cls(column) for name, column in columns.items()}, rows)
    return result if _is_column(result, rows) else None


def _attempt(function: Callable[..., Any], *arguments: Any) -> Any:
    """The result of something that the user did not ask for, or None if it fails."""
    try:
        return function(*arguments)
    except Exception:
        return None


def _is_numeric(value: Any) -> bool:
    plain = isinstance(value, pd.Series | np.ndarray | np.generic)
    return plain and not isinstance(value, FactorValues) and value.dtype.kind in "biuf"


def _agree(a: Any, b: Any) -> bool:
    if not _is_numeric(b) or a.shape != b.shape:
        return False
    return bool(np.allclose(a.astype(float), b.astype(float), 1e-12, 0, equal_nan=True))


def _is_column(value: object, rows: int) -> bool:
    """Whether a value has one entry for each row, and is not yet coded for the design."""
    shaped = isinstance(value, pd.Series | np.ndarray) and value.shape == (rows,)
    return shaped and not isinstance(value, FactorValues)


def _widen(value: Any, rows: int) -> Any:
    """A column in its widest type. Anything else passes through."""
    foreign = isinstance(value, pd.Index | pd.api.extensions.ExtensionArray) and len(value) == rows
    if not (foreign or _is_column(value, rows)):
        return value
    column = wide(pd.Series(value, copy=False))
    bare = isinstance(value, np.ndarray) and column.dtype in (np.float64, np.int64, np.bool_)
    return column.to_numpy() if bare else column


def _spread(values: Any, present: Mask) -> Any:
    """Values for the rows that are `present`, as values for all rows."""
    if isinstance(values, FactorValues):
        return FactorValues(_spread(values.__wrapped__, present), values.__formulaic_metadata__)
    if isinstance(values, dict):
        return {name: _spread(column, present) for name, column in values.items()}
    if np.ndim(values) > 1:
        full = np.full((len(present), *np.shape(values)[1:]), np.nan)
        full[present] = values
        return full
    column = wide(pd.Series(values)).set_axis(np.flatnonzero(present))
    nullable = {"b": "boolean", "i": "Int64"}.get(column.dtype.kind, column.dtype)
    return wide(column.astype(nullable).reindex(pd.RangeIndex(len(present))))


def _tabulate(value: Any, coding: Any, rows: int) -> pd.Series | pd.DataFrame:
    if isinstance(value, dict):
        value = pd.DataFrame({k: v for k, v in value.items() if not str(k).startswith("__")})
    elif not isinstance(value, pd.Series | pd.DataFrame):
        if np.ndim(value) == 0:
            raise ValueError("it is one value, not a column")
        names = coding and coding.column_names
        value = pd.DataFrame(value, columns=names) if np.ndim(value) > 1 else pd.Series(value)
    if len(value) != rows:
        raise ValueError(
            f"it has {len(value):,} values for {rows:,} rows. For a value by group, write "
            'x.groupby(id).transform("mean")'
        )
    # Rows that were sorted or grouped go back to their places, as when a column is assigned.
    whole, places = pd.RangeIndex(rows), value.index.get_level_values(-1)
    if places.name is None and places.dtype.kind == "i" and places.sort_values().equals(whole):
        value = value.set_axis(places).reindex(whole)
    value = value.set_axis(whole)
    return wide(value) if isinstance(value, pd.Series) else value.astype(np.float64)


def _check_call(node: ast.Call, function: Any) -> None:
    """Refuse arguments that would be misread: NumPy takes a further one for the output."""
    name, keywords = ast.unparse(node.func), [keyword.arg for keyword in node.keywords]
    if isinstance(function, np.ufunc) and (len(node.args) > function.nin or "base" in keywords):
        remedy = f"It takes {function.nin}; nest the calls for more."
        if function is np.log:
            remedy = "For another base write log2(x), log10(x) or I(log(x) / log(base))."
        raise InputError(f"{ast.unparse(node)!r} gives {name} too many arguments. {remedy}")
    match node.args, any(function is own for own in CLUSTERWISE.values()):
        case [ast.Call(ast.Name("C"), [_, *options], named)], True if options or named:
            raise InputError(
                f"{name}() codes a factor against its first level, so C() takes no options "
                "inside it. Make the column a categorical, with its levels in your order."
            )
        case _, True if len(node.args) != 1 or keywords:
            raise InputError(f"Write {name}(x), of one term. The clusters are those of cluster=.")


def _check_operands(node: ast.expr, function: Any, columns: dict[str, Any]) -> None:
    constants = {type(part.value) for part in ast.walk(node) if isinstance(part, ast.Constant)}
    for name, column in columns.items():
        holds_bytes = column.dtype == object and pd.api.types.infer_dtype(column) == "bytes"
        if holds_bytes and str in constants and getattr(function, "__name__", "") != "decode":
            raise InputError(
                f"{name.strip()!r} holds bytes, which never equal text. Read the file with "
                'encoding=, or convert the column with .str.decode("utf-8").'
            )
        # Text that an earlier step made, as in t.astype(str) + g, is meant.
        if isinstance(node, ast.BinOp) and getattr(column, "name", None) == name:
            if is_numeric_text(column):
                raise refuse_text(column)
        elif isinstance(getattr(node, "op", None), ast.Invert) and column.dtype.kind != "b":
            raise InputError(f"~ is for Booleans. Write ({name.strip()} == 0).")
        elif function is pd.get_dummies:
            limits.check_levels(ast.unparse(node), pd.Series(column).nunique(), len(column))


def _explain(error: Exception, factor: Factor, columns: Inputs) -> InputError:
    inputs = inputs_of(factor, columns).values()
    hints = [str(refuse_text(column)) for column in inputs if is_numeric_text(column)]
    logical = ast.BitAnd | ast.BitOr | ast.BoolOp | ast.Not
    if any(isinstance(node, logical) for node in ast.walk(factor.code)):
        hints.append("Join conditions with & or |, each in parentheses: (a == 1) & (b > 0).")
    reason = str(error).splitlines()[0].rstrip(".") if str(error) else type(error).__name__
    return InputError(" ".join([f"Cannot evaluate {factor.label!r}: {reason}.", *hints]))
