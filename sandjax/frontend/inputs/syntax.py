"""Parsing formulas, and finding the names that they use and how they use them."""

import ast
import functools
import re
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any, Literal, NamedTuple

from formulaic import Formula, SimpleFormula
from formulaic.errors import FormulaicError
from formulaic.utils.code import sanitize_variable_names

from ..errors import InputError

Role = Literal["term", "value", "factor", "function", "namespace"]


class Use(NamedTuple):
    """A name as a bare term, a value in code, the data of `C()`, a function, or before a dot."""

    name: str
    role: Role


@dataclass(frozen=True)
class Parsed:
    """One side of a formula."""

    text: str
    formula: SimpleFormula
    uses: tuple[Use, ...]


@functools.lru_cache(maxsize=256)
def parse_model(text: str) -> tuple[Parsed, Parsed]:
    """The response and the terms of "response ~ terms"."""
    formula = _parse(text)
    lhs, rhs = getattr(formula, "lhs", None), getattr(formula, "rhs", None)
    if not isinstance(lhs, SimpleFormula) or not isinstance(rhs, SimpleFormula):
        raise InputError(f'The formula must read "response ~ terms", not {text!r}.{_hint(text)}')
    if len(lhs) != 1:
        raise InputError(f"{text!r} must have one response. Put arithmetic inside I(...).")
    return _describe(":".join(factor.expr for factor in lhs[0].factors), lhs), _describe(text, rhs)


@functools.lru_cache(maxsize=256)
def parse_terms(text: str) -> Parsed:
    """A formula without a response."""
    formula = _parse(text)
    if not isinstance(formula, SimpleFormula):
        raise InputError(f"{text!r} must be terms alone, without a response.{_hint(text)}")
    return _describe(text, formula)


def _parse(text: str) -> Any:
    try:
        return Formula.from_spec(text)
    except (FormulaicError, SyntaxError) as error:
        reason = str(error).splitlines()[0].split(". ")[0].rstrip(".")
        raise InputError(f"Cannot read the formula {text!r}: {reason}.{_hint(text)}") from None


def _hint(text: str) -> str:
    if "|" in text:
        return ' For (1 + x | id), pass cluster="id" and covariance=sj.RandomEffects("1 + x").'
    if re.search(r"[~+]\s*\.\s*($|[-+])", text):
        return " Write the columns out in place of the dot."
    return " A column's name that has spaces or punctuation goes in backticks: `like this`."


def _describe(text: str, formula: SimpleFormula) -> Parsed:
    uses: list[Use] = []
    for factor in (factor for term in formula for factor in term.factors):
        if factor.eval_method.value == "lookup":
            uses.append(Use(factor.expr, "term"))
        elif factor.eval_method.value == "python":
            aliases: dict[str, str] = {}
            code = ast.parse(sanitize_variable_names(factor.expr, {}, aliases), mode="eval")
            uses += [Use(aliases.get(name, name), role) for name, role in _uses(code, "value")]
    return Parsed(text, formula, tuple(dict.fromkeys(uses)))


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
