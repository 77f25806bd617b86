"""Reading linear combinations of coefficients, such as "2 * age - urban[T.Y] = 1"."""

import ast
import itertools
import re
from collections.abc import Sequence

import numpy as np
from jaxtyping import Float

from ..errors import InputError, unknown

_NUMBER = r"(?<![\w.])(?:\d+\.?\d*|\.\d+)(?:[eE][-+]?\d+)?(?![\w.])"
_WORD = r"[^\W\d][\w.:]*(?:\([^()]*\))?(?:\[[^\]]*\]?)?"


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
