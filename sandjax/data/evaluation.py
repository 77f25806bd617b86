"""A factor's values on every row of a frame.

Python runs the code once, as if to compute a column. Left to itself it would overflow whole
numbers, add Booleans as "or", and say that NaN > 0 is false. So the numbers are widened, and a row
has no value if a column that the code names has none, or if the code tests what has none.
"""

import ast
import copy
import inspect
import operator
from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from formulaic import FactorValues
from formulaic.materializers.types.factor_values import FactorValuesMetadata

from .. import limits
from ..errors import InputError
from .clusterwise import CLUSTERWISE, by_cluster
from .scope import FUNCTIONS, Inputs, Scope, inputs_of
from .syntax import Factor
from .table import Mask, absent, wide
from .text import is_numeric_text, refuse_text

# What each transform, such as bs(x, df=4), has learnt from the fit's data, by its place among
# `calls_in` the factor.
Memory = dict[int, dict[str, Any]]

# Calls that deal with missing values themselves: they look for them, fill them, or read other rows.
_LOOKING = {"isna", "notna", "isnull", "notnull", "isnan", "isfinite"}
_FILLING = _LOOKING | {"fillna", "nan_to_num", "combine_first", "ffill", "bfill", "interpolate"}
_FILLING |= {"shift", "lag", "transform"}
_TESTS = {"isin", "between", "eq", "ne", "lt", "le", "gt", "ge", "astype", "map", "apply"}
_COMPARISONS = {ast.Eq: operator.eq, ast.NotEq: operator.ne, ast.Lt: operator.lt}
_COMPARISONS |= {ast.LtE: operator.le, ast.Gt: operator.gt, ast.GtE: operator.ge}
_ARITHMETIC = {ast.Add: operator.add, ast.Sub: operator.sub, ast.Mult: operator.mul}
_ARITHMETIC |= {ast.Div: operator.truediv, ast.FloorDiv: operator.floordiv, ast.Mod: operator.mod}
_ARITHMETIC |= {ast.Pow: operator.pow, ast.USub: operator.neg}
_COUNTING = (operator.add, operator.sub, operator.neg, np.add, np.subtract, np.negative)
_GROWING = (operator.mul, operator.pow, np.multiply, np.power, np.square)
# A whole number above this could overflow in a fourth power.
_LARGE = 2**15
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
    inputs, filled = inputs_of(factor, columns), _parts_of(factor.code, _FILLING)
    _check_bytes(factor.code, inputs)
    lost = np.zeros(rows, bool)
    for name in inputs.keys() - filled - _branches_only(factor.code):
        lost |= absent(inputs[name])
    try:
        try:
            return _Run(factor.code, columns, borrowed, lost, memory).values()
        except (TypeError, ValueError, AttributeError, KeyError):
            if filled or _parts_of(factor.code, {"groupby"}) or lost.all() or not lost.any():
                raise
        # Code that fails on a missing value, as astype(int) does, is given the other rows only.
        known = {name: wide(rows_of(column, ~lost)) for name, column in columns.items()}
        data, coding, undefined = _Run(factor.code, known, borrowed, lost[~lost], memory).values()
        return Values(
            _spread(data, ~lost), coding, np.isin(range(rows), np.flatnonzero(~lost)[undefined])
        )
    except (InputError, MemoryError, Warning):
        raise
    except Exception as error:
        raise _explain(error, factor, columns) from error


def calls_in(code: ast.expr) -> list[ast.Call]:
    """The calls, outermost first."""
    return [node for node in ast.walk(code) if isinstance(node, ast.Call)]


def rows_of(data: Any, keep: Mask) -> Any:
    """Some rows of a column or a table, on a positional index."""
    return data if keep.all() else data.loc[keep].reset_index(drop=True)


class _Run(ast.NodeTransformer):
    """Some code, with its arithmetic, its tests and its transforms sent through the checks here.

    Attributes:
        lost, undefined: the rows that have no value, and those in which arithmetic had no answer.
    """

    def __init__(
        self, code: ast.expr, columns: Inputs, borrowed: Scope, lost: Mask, memory: Memory
    ) -> None:
        self.code, self.rows, self.borrowed = copy.deepcopy(code), len(lost), borrowed
        self.lost, self.undefined = lost.copy(), np.zeros_like(lost)
        # The copies protect the data from a function that writes to its argument.
        read = {node.id for node in ast.walk(code) if isinstance(node, ast.Name)}
        copies = {name: a.copy() if name in read else a for name, a in columns.items()}
        self.names: dict[str, Any] = {**CLUSTERWISE, **FUNCTIONS, **borrowed, **copies}
        self.names["Q"], self.looked_for = self.names.__getitem__, _parts_of(code, _LOOKING)
        calls = calls_in(self.code)
        self.states = {call: partial(memory.setdefault, j, {}) for j, call in enumerate(calls)}
        methods = [call.func for call in calls if isinstance(call.func, ast.Attribute)]
        self.receivers = {method.value for method in methods if method.attr not in _TESTS}
        self.beneath = {node for receiver in self.receivers for node in ast.walk(receiver)}

    def values(self) -> Values:
        tree = ast.fix_missing_locations(ast.Expression(self.visit(self.code)))
        with np.errstate(all="ignore"):
            value = eval(compile(tree, "<formula>", "eval"), self.names)
        coding = value.__formulaic_metadata__ if isinstance(value, FactorValues) else None
        data = _tabulate(value.__wrapped__ if coding else value, coding, self.rows)
        if (self.lost & ~absent(data)).any():
            data = _spread(data[~self.lost], ~self.lost)
        return Values(data, coding, self.undefined)

    def visit_BinOp(self, node: ast.BinOp) -> ast.AST:
        if (function := _ARITHMETIC.get(type(node.op))) is None:
            return self.generic_visit(node)
        operands = self.visit(node.left), self.visit(node.right)
        return self._call(partial(self._arithmetic, function), *operands)

    def visit_UnaryOp(self, node: ast.UnaryOp) -> ast.AST:
        if isinstance(node.op, ast.Invert):
            return self._call(
                partial(_negated, ast.unparse(node.operand)), self.visit(node.operand)
            )
        if isinstance(node.op, ast.USub):
            return self._call(partial(self._arithmetic, operator.neg), self.visit(node.operand))
        return self.generic_visit(node)

    def visit_Compare(self, node: ast.Compare) -> ast.AST:
        if len(node.ops) > 1 or (test := _COMPARISONS.get(type(node.ops[0]))) is None:
            return self.generic_visit(node)
        if node not in self.receivers:
            return self._call(test, *map(self._tested, (node.left, *node.comparators)))
        return self._call(
            partial(_compared, test), *map(self.visit, (node.left, *node.comparators))
        )

    def visit_Call(self, node: ast.Call) -> ast.AST:
        function, state, arguments = self._function(node.func), self.states[node], node.args
        _check_call(node, function)
        wrapped: Any = None
        if any(function is known for known in CLUSTERWISE.values()):
            wrapped = partial(by_cluster, function.__name__, self.names, state())
        elif getattr(function, "__is_stateful_transform__", False):
            wrapped = partial(self._transform, function, _state=state())
        elif function is FUNCTIONS["hashed"] or function is pd.get_dummies:
            wrapped = partial(self._transform, function)
        elif isinstance(function, np.ufunc):
            wrapped = partial(self._arithmetic, function)
        elif _name_of(node) in self.borrowed.keys() - _FILLING:
            node.args, wrapped = [], partial(_with_wide_arguments, function)
        elif function is np.where:
            node.args, arguments = [None, *arguments[1:]], arguments[:1]  # pyright: ignore[reportAttributeAccessIssue]
        method = node.func if isinstance(node.func, ast.Attribute) and function is None else None
        if method is not None and method.attr in _TESTS:
            method.value = self._tested(method.value)
        elif wrapped is None:
            node.func = self.visit(node.func)
        tested = [] if node.args is arguments else list(map(self._tested, arguments))
        node.args = tested + [self.visit(a) for a in node.args if a is not None]
        node.keywords = list(map(self.visit, node.keywords))
        node.func = node.func if wrapped is None else self._call(wrapped).func
        return node

    def _function(self, node: ast.expr) -> Any:
        """What a name, or a name in a module, stands for. A column's method is None."""
        if not isinstance(node, ast.Attribute):
            return self.names.get(getattr(node, "id", ""))
        owner = self._function(node.value)
        return getattr(owner, node.attr, None) if inspect.ismodule(owner) else None

    def _call(self, function: Callable, *arguments: Any) -> ast.Call:
        self.names[name := f"<step {len(self.names)}>"] = function
        return ast.Call(ast.Name(name, ast.Load()), list(arguments), [])

    def _tested(self, node: ast.expr) -> ast.expr:
        """A value that is about to be tested, so that the rows which lack it are lost."""
        text, spreads = ast.unparse(node), node in self.beneath

        def watch(value: Any) -> Any:
            if _is_column(value, self.rows) and (missing := absent(value)).any():
                if spreads:
                    raise InputError(
                        f"{text!r} is missing in some rows, and the formula would test it there "
                        "and pass the answer on. Compute that term as a column first."
                    )
                self.lost |= missing
            return value

        if isinstance(node, ast.Starred) or getattr(node, "id", text) in self.looked_for:
            return self.visit(node)
        return self._call(watch, self.visit(node))

    def _arithmetic(self, function: Callable, *operands: Any, **options: Any) -> Any:
        """Booleans are numbers, and a product that whole numbers cannot hold is of floats."""
        columns = [a for a in operands if _is_column(a, self.rows)]
        for text in (a for a in columns if getattr(a, "name", None) in self.names):
            if is_numeric_text(text) and text is self.names[text.name]:
                raise refuse_text(text)
        operands = tuple(wide(a) if isinstance(a, pd.Series) else a for a in operands)
        if function in _COUNTING or "?" not in "".join(getattr(function, "types", "?"))[:2]:
            operands = tuple(a * 1 if _kind(a) == "b" else a for a in operands)
        if function in _GROWING and any(_kind(a) in "iu" for a in columns):
            real = function(*(a * 1.0 if _kind(a) in "iu" else a for a in operands), **options)
            inexact = _kind(real) == "f" and ((abs(real) > 2**53) | (real % 1 > 0)).any()
            result = real if inexact else function(*operands, **options)
        else:
            result = function(*operands, **options)
        if _is_column(result, self.rows):
            known = ~np.logical_or.reduce([np.zeros_like(self.lost), *map(absent, columns)])
            self.undefined |= absent(result) & known
        return result

    def _transform(self, function: Any, data: Any, /, *rest: Any, **options: Any) -> Any:
        """A transform learns from the rows that have a value, and leaves the others missing."""
        if any(function is sized for sized in _SIZED):
            given = inspect.signature(function).bind_partial(data, *rest, **options).arguments
            sizes = [given.get(key) or 0 for key in ("df", "degree", "levels")]
            limits.check_design(self.rows, max(*sizes, np.size(given.get("knots", ()))) - 1)
        if function is pd.get_dummies:
            limits.check_design(self.rows, pd.Series(data).nunique(), what="get_dummies()")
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
        known = (
            value[present] if _is_column(value, self.rows) else value for value in (data, *rest)
        )
        return _spread(function(*known, **options), present)


def _name_of(call: ast.Call) -> str:
    return getattr(call.func, "attr", getattr(call.func, "id", ""))


def _parts_of(code: ast.expr, functions: set[str]) -> set[str]:
    """The text of everything that is given to one of some functions or methods."""
    calls = [call for call in calls_in(code) if _name_of(call) in functions]
    nodes = (node for call in calls for node in ast.walk(call) if isinstance(node, ast.expr))
    return {str(getattr(node, "id", None) or ast.unparse(node)) for node in nodes}


def _branches_only(code: ast.expr) -> set[str]:
    """Names whose gaps count only where they are chosen, as in np.where(smoker, packs, 0)."""
    while isinstance(code, ast.Call) and _name_of(code) == "I" and code.args:
        code = code.args[0]
    if not isinstance(code, ast.Call) or _name_of(code) != "where":
        return set()
    parts = [getattr(code.func, "value", code.func), *code.args[1:]]
    chosen = {node for part in parts if not calls_in(part) for node in ast.walk(part)}
    names = [node for node in ast.walk(code) if isinstance(node, ast.Name)]
    return {node.id for node in names} - {node.id for node in names if node not in chosen}


def _kind(value: Any) -> str:
    return getattr(getattr(value, "dtype", None), "kind", "O")


def _compared(test: Callable, *operands: Any) -> Any:
    """A test that is missing where an operand is, for a method of pandas to go on with."""
    if not isinstance(result := test(*operands), pd.Series):
        return result
    missing = np.logical_or.reduce([absent(a) for a in operands if np.ndim(a)])
    return result.astype("boolean").mask(missing) if missing.any() else result


def _negated(text: str, value: Any) -> Any:
    if np.ndim(value) and _kind(value) != "b":
        raise InputError(f"~ is for Booleans. Write ({text} == 0).")
    return ~value


def _with_wide_arguments(function: Callable, *arguments: Any, **options: Any) -> Any:
    """The user's function, with floats for large whole numbers and for Booleans that it may add."""
    booleans = sum(_kind(a) == "b" for a in arguments)

    def widened(a: Any) -> Any:
        large = _kind(a) in "iu" and _LARGE < abs(a * 1.0).max() < 2**53
        return a.astype(float) if large or (_kind(a) == "b" and booleans > 1) else a

    return function(*map(widened, arguments), **options)


def _is_column(value: object, rows: int) -> bool:
    """Whether a value has one entry for each row, and is not yet coded for the design."""
    shaped = isinstance(value, pd.Series | np.ndarray) and value.shape == (rows,)
    return shaped and not isinstance(value, FactorValues)


def _spread(values: Any, present: Mask) -> Any:
    """Values for the rows that are `present`, as values for all rows."""
    if isinstance(values, FactorValues):
        return FactorValues(_spread(values.__wrapped__, present), values.__formulaic_metadata__)
    if isinstance(values, dict):
        return {name: _spread(column, present) for name, column in values.items()}
    if isinstance(values, pd.DataFrame):
        return values.set_axis(np.flatnonzero(present)).astype(float).reindex(range(len(present)))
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
    match node.args, any(function is known for known in CLUSTERWISE.values()):
        case [ast.Call(ast.Name("C"), [_, *options], named)], True if options or named:
            raise InputError(
                f"{name}() codes a factor against its first level, so C() takes no options "
                "inside it. Make the column a categorical, with its levels in your order."
            )
        case _, True if len(node.args) != 1 or keywords:
            raise InputError(f"Write {name}(x), of one term. The clusters are those of cluster=.")


def _check_bytes(code: ast.expr, inputs: Inputs) -> None:
    methods = [call for call in calls_in(code) if isinstance(call.func, ast.Attribute)]
    tests = [*methods, *(node for node in ast.walk(code) if isinstance(node, ast.Compare))]
    constants = (getattr(node, "value", None) for test in tests for node in ast.walk(test))
    if "decode" in map(_name_of, methods) or not any(isinstance(a, str) for a in constants):
        return
    for name, column in inputs.items():
        if column.dtype == object and pd.api.types.infer_dtype(column) == "bytes":
            raise InputError(
                f"{name!r} holds bytes, which never equal text. Read the file with encoding=, or "
                'convert the column with .str.decode("utf-8").'
            )


def _explain(error: Exception, factor: Factor, columns: Inputs) -> InputError:
    inputs = inputs_of(factor, columns).values()
    hints = [str(refuse_text(column)) for column in inputs if is_numeric_text(column)]
    logical = ast.BitAnd | ast.BitOr | ast.BoolOp | ast.Not
    if any(isinstance(node, logical) for node in ast.walk(factor.code)):
        hints.append("Join conditions with & or |, each in parentheses: (a == 1) & (b > 0).")
    reason = str(error).splitlines()[0].rstrip(".") if str(error) else type(error).__name__
    return InputError(" ".join([f"Cannot evaluate {factor.label!r}: {reason}.", *hints]))
