"""Targets and contrasts: linear combinations of the coefficients, or a JAX function of them."""

import ast
import itertools
import re
from collections.abc import Callable, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from jaxtyping import Array, ArrayLike, Float

from ..algorithms.targets import Function, Target, of_vector
from ..equations.averages import Average
from ..errors import InputError, unknown
from ..runtime.programs import compiled
from .table import Quantities

_NUMBER = r"(?<![\w.])(?:\d+\.?\d*|\.\d+)(?:[eE][-+]?\d+)?(?![\w.])"
_WORD = r"[^\W\d][\w.:]*(?:\([^()]*\))?(?:\[[^\]]*\]?)?"


@dataclass(frozen=True)
class Affine:
    """The named quantities `matrix @ beta + constant`."""

    names: list[str]
    matrix: Float[np.ndarray, "k p"]
    constant: Float[np.ndarray, " k"]

    def linearise(self, beta: Float[np.ndarray, " p"]) -> "Affine":
        """Itself."""
        return self

    def in_basis(self, transform: Float[np.ndarray, "p p"]) -> Float[np.ndarray, "k p"]:
        """The target for the core, which works in another basis."""
        return self.matrix @ transform

    def of(self, shown: "Affine") -> "Affine":
        """Of all the coefficients, if it is now of those `shown`."""
        return Affine(self.names, self.matrix @ shown.matrix, self.constant)


@dataclass(frozen=True)
class Differentiable:
    """The named values of a JAX function of the coefficients, or of `shown` times them."""

    names: list[str]
    function: Callable[[Array], ArrayLike]
    shown: Float[np.ndarray, "shown p"]

    def linearise(self, beta: Float[np.ndarray, " p"]) -> Affine:
        """The tangent at `beta`, by automatic differentiation."""
        with jax.enable_x64():
            target = self.in_basis(np.eye(len(beta)))
            value, jacobian = map(np.asarray, compiled(_tangent)(target, beta))
        if not (np.isfinite(value).all() and np.isfinite(jacobian).all()):
            raise InputError(
                f"The function {self.names[0]!r}, or its gradient, is not finite at the estimate."
            )
        return Affine(self.names, jacobian, value - jacobian @ beta)

    def in_basis(self, transform: Float[np.ndarray, "p p"]) -> Target:
        """The target for the core, which works in another basis."""
        return Function(self.function, [], self.shown @ transform)

    def of(self, shown: Affine) -> "Differentiable":
        """Of all the coefficients, if it is now of those `shown`."""
        return Differentiable(self.names, self.function, shown.matrix)


@dataclass(frozen=True)
class Averaged:
    """An effect for the core, which finds the rows' designs among the data's features."""

    names: list[str]
    average: Average

    @property
    def is_ratio(self) -> bool:
        """Whether the core works with its logarithm."""
        return self.average.kind.endswith("ratio")

    def in_basis(self, transform: Float[np.ndarray, "p p"]) -> Average:
        """The target for the core. Its designs are in the orthonormal basis already."""
        return self.average


AnyTarget = Affine | Differentiable | Averaged


def _tangent(target: Target, beta: Float[Array, " p"]) -> tuple[Array, Array]:
    return target.value(beta), target.contrasts(beta)


def coefficients(
    names: Sequence[str], which: slice | list[int] | np.ndarray = slice(None)
) -> Affine:
    """Every coefficient, or those at some positions."""
    chosen = np.arange(len(names))[which]
    return Affine(
        [names[int(j)] for j in chosen], np.eye(len(names))[chosen], np.zeros(len(chosen))
    )


def read_quantities(
    spec: Quantities, names: list[str], by_name: Callable | None = None
) -> Affine | Differentiable:
    """Quantities given as text, a list of texts, weights by name, a matrix or a function."""
    if callable(spec):
        return _from_function(
            spec, len(names), by_name or (lambda b: dict(zip(names, b, strict=True)))
        )
    if isinstance(spec, (pd.Index, np.ndarray, tuple)) and np.ndim(spec) == 1:
        spec = list(spec)
    if isinstance(spec, str):
        spec = [spec]
    if isinstance(spec, list) and spec and all(isinstance(text, str) for text in spec):
        rows = np.array([row for text in spec for row in read_linear(str(text), names)])
        return _checked(rows[:, :-1], rows[:, -1], names)
    if isinstance(spec, (Mapping, pd.Series)):
        spec = pd.DataFrame([dict(spec)])
    if isinstance(spec, pd.DataFrame):
        return _from_frame(spec, names)
    matrix = _as_matrix(spec, len(names))
    return _checked(matrix, np.zeros(len(matrix)), names)


def _from_frame(frame: pd.DataFrame, names: list[str]) -> Affine:
    for name in frame.columns.difference(names):
        raise unknown("coefficient", name, names)
    matrix = _as_matrix(frame.reindex(columns=names, fill_value=0), len(names))
    result = _checked(matrix, np.zeros(len(matrix)), names)
    if isinstance(frame.index, pd.RangeIndex):
        return result
    return Affine([str(label) for label in frame.index], result.matrix, result.constant)


def _as_matrix(spec: Any, width: int) -> Float[np.ndarray, "k p"]:
    try:
        matrix = np.atleast_2d(np.asarray(spec, dtype=np.float64))
    except (TypeError, ValueError):
        raise InputError(
            f"Cannot read {spec!r} as coefficients' names, contrasts or a function."
        ) from None
    if matrix.ndim != 2 or matrix.shape[1] != width or not len(matrix):
        raise InputError(
            f"A contrast needs one weight for each of the {width} coefficients, but its shape is "
            f"{np.shape(spec)}."
        )
    return matrix


def _checked(matrix: np.ndarray, constant: np.ndarray, names: list[str]) -> Affine:
    if not (np.isfinite(matrix).all() and matrix.any(axis=1).all()):
        raise InputError("Each contrast must have finite weights, and not all of them zero.")
    labels = [_label(row, shift, names) for row, shift in zip(matrix, constant, strict=True)]
    return Affine(labels, matrix, constant)


def _label(weights: Float[np.ndarray, " p"], constant: float, names: list[str]) -> str:
    parts = [
        (weight, name if abs(weight) == 1 else f"{abs(weight):g} * {name}")
        for weight, name in zip(weights, names, strict=True)
        if weight
    ]
    parts += [(constant, f"{abs(constant):g}")] if constant else []
    text = " ".join(f"{'-' if sign < 0 else '+'} {part}" for sign, part in parts)
    return text[2:] if text[0] == "+" else f"-{text[2:]}"


def _from_function(function: Callable, width: int, by_name: Callable) -> Differentiable:
    beta = jax.ShapeDtypeStruct((width,), np.float64)
    try:
        with jax.enable_x64():
            _check_indices(function := of_vector(function, width, by_name), width)
            size = jax.eval_shape(lambda b: jnp.asarray(function(b)), beta).size
    except (TypeError, ValueError, IndexError, AttributeError) as error:
        raise InputError(
            f"The function must map the {width} coefficients, indexed by position or by name, to "
            f"numbers, using jax.numpy. It failed with: {str(error).splitlines()[0]}"
        ) from None
    name = getattr(function, "__name__", "f").replace("<lambda>", "f")
    names = [name] if size == 1 else [f"{name}[{j}]" for j in range(size)]
    return Differentiable(names, function, np.eye(width))


def _check_indices(function: Callable, width: int) -> None:
    """JAX clamps an index that is out of range, so try the function on NumPy, which raises."""
    with np.errstate(all="ignore"), suppress(TypeError, ValueError, AttributeError):
        jax.eval_shape(lambda: function(np.ones(width)))


def read_linear(text: str, names: Sequence[str]) -> list[Float[np.ndarray, " p+1"]]:
    """Each combination as its weights followed by its constant.

    Commas separate combinations; "a = b" is a - b, and "a = b = c" is a - b and b - c.
    """
    if text in names:
        return [np.eye(len(names) + 1)[names.index(text)]]
    code = _substitute(text, names).replace("==", "=").replace("=", "==")
    try:
        tree = ast.parse(code.strip(), mode="eval").body
        parts = tree.elts if isinstance(tree, ast.Tuple) else [tree]
        return [row for part in parts for row in _rows(part, len(names))]
    except (SyntaxError, ArithmeticError):
        raise InputError(
            f'Cannot read {text!r} as a linear combination of coefficients, such as "2 * a - b". '
            "For anything else, pass a function of the coefficients."
        ) from None


def _substitute(text: str, names: Sequence[str]) -> str:
    """Replace each coefficient's name, however it is spaced, by an identifier."""
    order = sorted(range(len(names)), key=lambda j: -len(names[j]))
    known = "|".join(f"(?P<b{j}>{_spaced(names[j])})" for j in order)
    pattern = rf"(?<![\w.])`?(?:{known})`?(?![\w.\[:])|(?P<number>{_NUMBER})|(?P<word>{_WORD})"

    def replace(match: re.Match[str]) -> str:
        if match.lastgroup == "word":
            raise unknown("coefficient", match.group(), names)
        return match.group() if match.lastgroup == "number" else f" {match.lastgroup} "

    return re.sub(pattern, replace, text)


def _spaced(name: str) -> str:
    """A pattern for a name in which spaces are free, except between words and inside levels."""
    tokens = re.findall(r"\[[^\]]*\]|\w+(?: +\w+)*|\S", name)
    return r"\s*".join(map(re.escape, tokens))


def _rows(node: ast.expr, width: int) -> list[Float[np.ndarray, " p+1"]]:
    if isinstance(node, ast.Compare) and all(isinstance(op, ast.Eq) for op in node.ops):
        sides = [_affine(side, width) for side in (node.left, *node.comparators)]
        return [left - right for left, right in itertools.pairwise(sides)]
    return [_affine(node, width)]


def _affine(node: ast.expr, width: int) -> Float[np.ndarray, " p+1"]:
    row = np.zeros(width + 1)
    match node:
        case ast.Name(id=name):
            row[int(name[1:])] = 1
            return row
        case ast.Constant(value=int(value) | float(value)):
            row[-1] = value
            return row
        case ast.UnaryOp(op=ast.USub() | ast.UAdd() as op, operand=operand):
            return _affine(operand, width) * (-1 if isinstance(op, ast.USub) else 1)
        case ast.BinOp(left=left, op=op, right=right):
            return _combine(_affine(left, width), op, _affine(right, width))
    raise SyntaxError


def _combine(left: np.ndarray, op: ast.operator, right: np.ndarray) -> np.ndarray:
    match op:
        case ast.Add():
            return left + right
        case ast.Sub():
            return left - right
        case ast.Mult() if not left[:-1].any():
            return left[-1] * right
        case ast.Mult() if not right[:-1].any():
            return right[-1] * left
        case ast.Div() if not right[:-1].any() and right[-1] != 0:
            return left / right[-1]
    raise SyntaxError
