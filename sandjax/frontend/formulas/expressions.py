"""Running a factor's Python code on whole columns, one operation at a time."""

import ast
import builtins
import inspect
import operator
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
import pandas as pd
from formulaic.transforms import TRANSFORMS

from .. import limits
from ..errors import InputError
from ..frames.text import is_numeric_text, refuse_text
from .clusterwise import CLUSTERWISE, by_cluster
from .operations import Operation, absent, is_column, spread, widen

# What each transform, such as bs(x, df=4), has learnt from the fit's data, by its place among
# `calls_in` the factor.
Memory = dict[int, dict[str, Any]]

_OPERATORS: dict[type[ast.AST], Callable[..., Any]] = {
    **{ast.Add: operator.add, ast.Sub: operator.sub, ast.Mult: operator.mul},
    **{ast.Div: operator.truediv, ast.FloorDiv: operator.floordiv, ast.Mod: operator.mod},
    **{ast.Pow: operator.pow, ast.MatMult: operator.matmul, ast.USub: operator.neg},
    **{ast.BitAnd: operator.and_, ast.BitOr: operator.or_, ast.Invert: operator.invert},
    **{ast.Eq: operator.eq, ast.NotEq: operator.ne, ast.Lt: operator.lt},
    **{ast.LtE: operator.le, ast.Gt: operator.gt, ast.GtE: operator.ge},
}
_ROWWISE = [TRANSFORMS[name] for name in ("I", "C", "Treatment")]
_SIZED = [TRANSFORMS[name] for name in ("bs", "cr", "cc", "poly", "hashed")]


class Interpreter:
    """Evaluates the parts of some code on columns of `rows` rows.

    Attributes:
        undefined: the rows in which arithmetic, such as log(-1) or 0 / 0, had no answer.
        opaque: whether some step might have read one row's value from other rows.
    """

    def __init__(self, code: ast.expr, names: Mapping[str, Any], rows: int, memory: Memory) -> None:
        self._calls = calls_in(code)
        self._names, self._rows, self._memory = dict(names), rows, memory
        self.undefined, self.opaque = np.zeros(rows, bool), False

    def value(self, node: ast.expr) -> Any:
        """What a piece of code gives."""
        match node:
            case ast.Constant(value=value):
                return value
            case ast.Name(id=name) | ast.Call(func=ast.Name("Q"), args=[ast.Constant(str(name))]):
                return self._names[name] if name in self._names else getattr(builtins, name)
            case ast.Call() if all(keyword.arg for keyword in node.keywords):
                return self._call(node)
            case ast.BinOp(left, op, right) if type(op) in _OPERATORS:
                return self._arithmetic(op, left, right)
            case ast.UnaryOp(op, operand) if type(op) in _OPERATORS:
                return self._arithmetic(op, operand)
            case ast.Compare(left, [op], [right]) if type(op) in _OPERATORS:
                operands = [self.value(left), self.value(right)]
                return Operation(_OPERATORS[type(op)], operands, self._rows, ()).run_strictly()
            case ast.Attribute():
                owner, path = self._owner(node)
                self.opaque |= owner is not np
                return Operation(operator.attrgetter(path), [owner], self._rows, ()).run_strictly()
            case ast.List(elts=parts) | ast.Tuple(elts=parts):
                values = self._values(parts)
                return values if isinstance(node, ast.List) else tuple(values)
            case ast.Subscript(owner, index):
                self.opaque = True
                return widen(self.value(owner)[self.value(index)], self._rows)
            case ast.Slice(lower, upper, step):
                return slice(*(part and self.value(part) for part in (lower, upper, step)))
        self.opaque = True
        code = compile(ast.fix_missing_locations(ast.Expression(node)), "<formula>", "eval")
        return widen(eval(code, self._names | {"Q": self._names.get}), self._rows)

    def declared_width(self, node: ast.expr) -> int:
        """The columns that a call such as bs(x, df=500) will make, at least, before it runs."""
        if not isinstance(node, ast.Call) or not isinstance(node.func, ast.Name):
            return 1
        if not any((function := self.value(node.func)) is sized for sized in _SIZED):
            return 1
        keywords = {keyword.arg: keyword.value for keyword in node.keywords if keyword.arg}
        given = inspect.signature(function).bind_partial(*node.args, **keywords).arguments
        sizes = [self.value(given[key]) for key in given.keys() & {"df", "degree", "levels"}]
        sizes += [np.size(self.value(given["knots"]))] if "knots" in given else []
        return max([1, *(int(size) - 1 for size in sizes if size is not None)])

    def _values(self, nodes: list[ast.expr]) -> list[Any]:
        parts = (
            self.value(node.value) if isinstance(node, ast.Starred) else [self.value(node)]
            for node in nodes
        )
        return [value for part in parts for value in part]

    def _owner(self, node: ast.expr) -> tuple[Any, str]:
        """For g.str.upper, the value of g and "str.upper"."""
        path = []
        while isinstance(node, ast.Attribute):
            node, path = node.value, [node.attr, *path]
        return self.value(node), ".".join(path)

    def _arithmetic(self, op: ast.AST, *nodes: ast.expr) -> Any:
        operands = [self.value(node) for node in nodes]
        for j, (node, value) in enumerate(zip(nodes, operands, strict=True)):
            if not is_column(value, self._rows):
                continue
            if isinstance(node, ast.Name) and is_numeric_text(value):
                raise refuse_text(value)
            if isinstance(op, ast.Invert) and value.dtype.kind != "b":
                raise InputError(f"~ is for Booleans. Write ({ast.unparse(node)} == 0).")
            if isinstance(op, ast.Add | ast.Sub | ast.USub) and value.dtype.kind == "b":
                operands[j] = value.astype(np.int64 if value.dtype == bool else "Int64")
        operation = Operation(_OPERATORS[type(op)], operands, self._rows, ())
        return self._noting_undefined(operation.run(), operation)

    def _call(self, node: ast.Call) -> Any:
        owner, path = self._owner(node.func)
        function = operator.attrgetter(path)(owner) if path else owner
        if any(function is own for own in CLUSTERWISE.values()):
            return self._by_cluster(node, function.__name__)
        arguments = self._values(node.args)
        keywords = {str(keyword.arg): self.value(keyword.value) for keyword in node.keywords}
        count, words = len(arguments), [*path.split("."), *keywords]
        _check_call(node, function, arguments, keywords, self._rows)
        limits.check_design(self._rows, self.declared_width(node))
        if getattr(function, "__is_stateful_transform__", False):
            keywords["_state"] = self._memory.setdefault(self._calls.index(node), {})
        if "_state" in keywords or function is TRANSFORMS["hashed"]:
            return self._transform(function, arguments, keywords)

        def call(owner: Any, *values: Any) -> Any:
            own = operator.attrgetter(path)(owner) if path else owner
            return own(*values[:count], **dict(zip(keywords, values[count:], strict=True)))

        owner, path = (function, "") if inspect.ismodule(owner) else (owner, path)
        operation = Operation(call, [owner, *arguments, *keywords.values()], self._rows, words)
        if isinstance(function, np.ufunc):
            return self._noting_undefined(operation.run_strictly(), operation)
        self.opaque |= not any(function is known for known in _ROWWISE)
        return operation.run_strictly()

    def _by_cluster(self, node: ast.Call, name: str) -> Any:
        match node:
            case ast.Call(args=[ast.Call(ast.Name("C"), args, keywords)]) if args[1:] or keywords:
                raise InputError(
                    f"{name}() codes a factor against its first level, so C() takes no options "
                    "inside it. Make the column a categorical, with its levels in your order."
                )
            case ast.Call(args=[data], keywords=[]):
                state = self._memory.setdefault(self._calls.index(node), {})
                return by_cluster(name, self.value(data), self._names, state)
        raise InputError(f"Write {name}(x), of one term. The clusters are those of cluster=.")

    def _transform(
        self, function: Callable[..., Any], arguments: list[Any], keywords: dict[str, Any]
    ) -> Any:
        """A transform learns from the rows that have a value, and leaves the others missing."""
        data, *rest = arguments
        if not is_column(data, self._rows):
            return function(*arguments, **keywords)
        if data.dtype.kind in "biuf" and "_state" in keywords:
            data = data.astype(np.float64)
            self.undefined |= np.isinf(data)
            data = pd.Series(data).mask(np.isinf(data))
        if (present := ~absent(data)).all():
            return function(data, *rest, **keywords)
        if not present.any():
            return np.full(self._rows, np.nan)
        own = [value[present] if is_column(value, self._rows) else value for value in [data, *rest]]
        return spread(function(*own, **keywords), present)

    def _noting_undefined(self, result: Any, operation: Operation) -> Any:
        if is_column(result, self._rows) and (missing := absent(result)).any():
            self.undefined |= missing & ~operation.missing()
        return result


def calls_in(code: ast.expr) -> list[ast.Call]:
    """The calls, outermost first."""
    return [node for node in ast.walk(code) if isinstance(node, ast.Call)]


def _check_call(
    node: ast.Call, function: Any, arguments: list[Any], keywords: dict[str, Any], rows: int
) -> None:
    if isinstance(function, np.ufunc) and (len(arguments) > function.nin or "base" in keywords):
        name = ast.unparse(node.func)
        remedy = f"It takes {function.nin}; nest the calls for more."
        if function is np.log:
            remedy = "For another base write log2(x), log10(x) or I(log(x) / log(base))."
        raise InputError(f"{ast.unparse(node)!r} gives {name} too many arguments. {remedy}")
    if function is pd.get_dummies and arguments and is_column(arguments[0], rows):
        limits.check_levels(ast.unparse(node), pd.Series(arguments[0]).nunique(), rows)
