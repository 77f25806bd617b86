"""Parsing a formula into factors, and terms that multiply them.

formulaic sees each factor only as a number, so no punctuation in a name can confuse two of them.
"""

import ast
import copy
import functools
import keyword
import re
import unicodedata
from dataclasses import dataclass, field

from formulaic.errors import FormulaicError
from formulaic.parser import DefaultFormulaParser
from formulaic.parser.algos.tokenize import tokenize
from formulaic.parser.types import ASTNode, Token

from .. import limits
from ..errors import InputError
from .expansion import Term, expand, is_product, spell
from .hints import syntax_hint

_QUOTED = re.compile(r"""`([^`]*)`|"(?:\\.|[^"\\])*"|'(?:\\.|[^'\\])*'""")

_TERMS = r"((?:[^][~]|\[[^][]*\])+)"
_INSTRUMENTED = re.compile(rf"(?<=[~+:*(])\s*\[{_TERMS}~{_TERMS}\]")


@dataclass(frozen=True)
class Factor:
    """A column, or Python code whose names are those of columns, however they are spelt."""

    label: str
    code: ast.expr = field(compare=False)
    key: str
    source: str = field(compare=False)

    @property
    def is_column(self) -> bool:
        return self.key == self.label


@dataclass(frozen=True)
class Parsed:
    """One side of a formula. A term holds positions in `factors`, and numbers as text."""

    text: str
    factors: tuple[Factor, ...]
    terms: tuple[Term, ...]

    @property
    def used(self) -> dict[int, Factor]:
        """The factors that are in some term, by position."""
        places = (j for term in self.terms for j in term if isinstance(j, int))
        return {j: self.factors[j] for j in places}

    @property
    def products(self) -> list[frozenset[Factor]]:
        """Each term's factors."""
        return [frozenset(self.factors[j] for j in t if isinstance(j, int)) for t in self.terms]


@functools.lru_cache(maxsize=256)
def parse_model(text: str) -> tuple[Parsed, Parsed]:
    """The response and the terms of "response ~ terms"."""
    tree, factors = _parse(text)
    if _symbol(tree) != "~" or len(sides := _arguments(tree)) != 2 or "|" in map(_symbol, sides):
        raise InputError(
            f'The formula must read "response ~ terms", not {text!r}.{syntax_hint(text)}'
        )
    labels = [factor.label for factor in factors]
    if not is_product(sides[0]):
        left = text.partition("~")[0].strip()
        raise InputError(
            f"{text!r} must have one response, and arithmetic on the left of ~ is not computed. "
            f"Write I({left.replace('^', '**')}), or `{left}` if that is a column's name."
        )
    response, terms = (expand(side, labels) for side in sides)
    return Parsed(spell(response[0], labels), factors, response), Parsed(text, factors, terms)


def split_instruments(text: str) -> tuple[str, str | None]:
    """From "y ~ w + [x ~ z]", the model "y ~ w + (x)" and the instruments "w + (z)", if any."""
    plain = _blanked(text)
    model, instruments, end = "", "", 0
    for match in _INSTRUMENTED.finditer(plain):
        before, end = text[end : match.start(1) - 1], match.end()
        model += f"{before}({text[slice(*match.span(1))]})"
        instruments += f"{before}({text[slice(*match.span(2))]})"
    if not end:
        return text, None
    return model + text[end:], (instruments + text[end:])[plain.index("~") + 1 :].strip()


def endogenous_terms(text: str) -> list[frozenset[Factor]]:
    """The terms on the left in the brackets of "y ~ w + [x ~ z]", unless also on the right."""
    found = []
    for match in _INSTRUMENTED.finditer(_blanked(text)):
        left, right = (parse_terms(text[slice(*match.span(j))]).products for j in (1, 2))
        found += [term for term in left if term and term not in right]
    return found


def split_factors(text: str) -> tuple[str, str | None]:
    """From "y ~ x | a + b", the model and the factors to absorb, if any."""
    model, *rest = split_outside_quotes(text, "|")
    return (model, rest[0]) if len(rest) == 1 and "~" not in rest[0] else (text, None)


def split_outside_quotes(text: str, separators: str) -> list[str]:
    """The parts between separators that are in neither quotes nor brackets."""
    plain, depth, cuts = _blanked(text), 0, [-1]
    for place, character in enumerate(plain):
        depth += (character in "([{") - (character in ")]}")
        cuts += [place] * (character in separators and not depth)
    return [text[start + 1 : end] for start, end in zip(cuts, [*cuts[1:], None], strict=True)]


@functools.lru_cache(maxsize=256)
def parse_terms(text: str) -> Parsed:
    """A formula without a response."""
    tree, factors = _parse(text)
    if _symbol(tree) == "~" and len(_arguments(tree)) == 1:
        tree = _arguments(tree)[0]
    if _symbol(tree) in ("~", "|"):
        raise InputError(f"{text!r} must be terms alone, without a response.{syntax_hint(text)}")
    return Parsed(text, factors, expand(tree, [factor.label for factor in factors]))


def parse_column(name: str) -> Parsed:
    """The formula whose one term is a column."""
    return Parsed(name, (read_factor(name, is_column=True),), ((0,),))


def parse_expression(text: str) -> Parsed:
    """The formula whose one term is Python code."""
    try:
        return Parsed(text, (read_factor(text),), ((0,),))
    except SyntaxError as error:
        raise InputError(f"Cannot read {text!r}: {error.msg}.{syntax_hint(text)}") from None


def _blanked(text: str) -> str:
    """The text with underscores for all that is quoted, which leaves the formula's punctuation."""
    return _QUOTED.sub(lambda match: "_" * len(match[0]), text)


def _parse(text: str) -> tuple[ASTNode | Token, tuple[Factor, ...]]:
    places: dict[Factor, int] = {}

    def word(token: Token) -> str:
        if token.kind is Token.Kind.NAME:
            return f"_{places.setdefault(read_factor(token.token, is_column=True), len(places))}"
        if token.kind is Token.Kind.PYTHON:
            return f"_{places.setdefault(read_factor(token.token), len(places))}"
        return f"%{token.token}%" if token.token.isalpha() else token.token

    try:
        words = " ".join(map(word, tokenize(text)))
        limits.check_terms(len(places) // 2)
        tree = DefaultFormulaParser().get_ast(words)
    except (FormulaicError, SyntaxError) as error:
        reason = error.msg if isinstance(error, SyntaxError) else str(error).splitlines()[0]
        labels = [factor.label for factor in places]
        reason = re.sub(r"\b_(\d+)\b", lambda m: labels[int(m[1])], reason.split(". ")[0])
        raise InputError(
            f"Cannot read the formula {text!r}: {reason.rstrip('.')}.{syntax_hint(text)}"
        ) from None
    assert tree is not None  # an empty formula has the intercept
    return tree, tuple(places)


def _symbol(node: ASTNode | Token) -> str:
    return node.operator.symbol if isinstance(node, ASTNode) else ""


def _arguments(node: ASTNode | Token) -> list[ASTNode | Token]:
    return list(node.args) if isinstance(node, ASTNode) else []


def read_factor(text: str, is_column: bool = False) -> Factor:
    """A column, or code in which backticks quote names. Python would merge µg and μg."""
    if is_column:
        return Factor(text, ast.Name(text, ast.Load()), text, text)
    quoted: dict[str, str] = {}

    def alias(match: re.Match[str]) -> str:
        if match[1] is None:
            return match[0]
        quoted[name := f"_sandjax_{len(quoted)}_"] = match[1]
        return f" {name} "

    source = _QUOTED.sub(alias, text).strip()
    code = ast.parse(source, mode="eval").body
    shown = copy.deepcopy(code)
    for node, twin in zip(ast.walk(code), ast.walk(shown), strict=True):
        if isinstance(node, ast.Name) and isinstance(twin, ast.Name):
            typed = node.id if source.isascii() else ast.get_source_segment(source, node)
            twin.id = as_code(quoted[node.id]) if node.id in quoted else node.id
            node.id = quoted.get(node.id, typed or node.id)
    return Factor(ast.unparse(shown).replace("\n", " "), code, ast.dump(code), text)


def as_code(name: str) -> str:
    """A column's name as code spells it."""
    plain = name.isidentifier() and unicodedata.is_normalized("NFKC", name)
    return name if plain and not keyword.iskeyword(name) else f"`{name}`"
