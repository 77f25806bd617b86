"""Parsing a formula into factors, and terms that multiply them.

formulaic sees each factor only as a number, so no punctuation in a name can confuse two of them.
"""

import ast
import copy
import functools
import keyword
import re
import unicodedata
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from formulaic.errors import FormulaicError
from formulaic.parser import DefaultFormulaParser
from formulaic.parser.algos.tokenize import tokenize
from formulaic.parser.types import ASTNode, OrderedSet, Token

from .. import limits
from ..errors import InputError

_QUOTED = re.compile(r"""`([^`]*)`|"(?:\\.|[^"\\])*"|'(?:\\.|[^'\\])*'""")

_TERMS = r"((?:[^][~]|\[[^][]*\])+)"
_INSTRUMENTED = re.compile(rf"(?<=[~+:*(])\s*\[{_TERMS}~{_TERMS}\]")
# The positions of some factors, and perhaps a number that scales them. ("1",) is the intercept.
Term = tuple[int | str, ...]
_INTERCEPT: Term = ("1",)
_MOST_PRODUCTS = 20_000

IVREG = ' Instruments go in brackets: ivreg\'s "y ~ x + w | z + w" is "y ~ w + [x ~ z]".'
_FACTOR = "Write C(x) for a factor."
_FROM_R = {
    "offset": 'Pass the offset as an argument, such as offset="log(exposure)".',
    "factor": _FACTOR,
    "as.factor": _FACTOR,
    "as.character": _FACTOR,
    "as.numeric": "Write I(x.astype(float)).",
    "as.integer": "Write I(x.astype(int)).",
    "is.na": "Write I(x.isna()).",
    "ifelse": "Write np.where(condition, a, b).",
    "pmax": "Write np.maximum(a, b).",
    "pmin": "Write np.minimum(a, b).",
    "cut": "Write pd.cut(x, [0, 10, 20]), with pandas imported as pd.",
    "interaction": "Write a:b.",
    "relevel": 'Write C(x, Treatment("level")) to choose the reference level.',
    "cbind": "Use the proportion of successes as the response, and the trials as weights=.",
    "ns": "Write cr(x, df=4, constraints='center') for a natural spline.",
    "s": "Write cr(x, df=4, constraints='center') for a spline, which is not penalised.",
    "cluster": "Pass the ids as cluster=.",
}
_STRUCTURES = {
    "us": 'sj.Unstructured(variances=True), or sj.RandomEffects("1 + x") for random slopes',
    "cs": '"exchangeable"',
    "ar1": '"ar1"',
    "toep": '"toeplitz"',
    "diag": 'sj.RandomEffects("1 + x", correlated=False)',
}


@dataclass(frozen=True, eq=False)
class Factor:
    """A column, or Python code whose names are those of columns, however they are spelt."""

    label: str
    source: str
    is_column: bool

    @functools.cached_property
    def code(self) -> ast.expr:
        return ast.Name(self.source, ast.Load()) if self.is_column else _read_code(self.source)[0]

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Factor) and self._key == other._key

    def __hash__(self) -> int:
        return hash(self._key)

    @functools.cached_property
    def _key(self) -> tuple[bool, str]:
        return self.is_column, ast.dump(self.code)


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
        limits.check_design(1, len(places) // 2)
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
    """A column, or code in which backticks quote names."""
    return Factor(text if is_column else _read_code(text)[1], text, is_column)


def _read_code(text: str) -> tuple[ast.expr, str]:
    """The code and its label. Names stay as typed, where Python would merge µg and μg."""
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
    return code, ast.unparse(shown).replace("\n", " ")


def as_code(name: str) -> str:
    """A column's name as code spells it."""
    plain = name.isidentifier() and unicodedata.is_normalized("NFKC", name)
    return name if plain and not keyword.iskeyword(name) else f"`{name}`"


def expand(tree: ASTNode | Token, labels: Sequence[str]) -> tuple[Term, ...]:
    """The terms of one side of a formula, those with fewer factors first."""
    done: dict[int, Any] = {}
    stray_zero = False
    # A long sum is a tree too deep for recursion.
    for node in reversed(_nodes(tree)):
        if isinstance(node, Token):
            done[id(node)] = node.to_terms()
            continue
        operands = [done[id(part)] for part in node.args]
        left, right = [[], *map(_positions, operands)][-2:] if operands else ([], [])
        _check_operator(symbol := node.operator.symbol, left, right, labels)
        stray_zero |= symbol == "-" and _INTERCEPT in right and _INTERCEPT not in left
        is_power = symbol in ("**", "^")
        done[id(node)] = (
            _crossed(operands[0], int(right[0][0]))
            if is_power
            else node.operator.to_terms(*operands)
        )
    terms, seen = _positions(done[id(tree)]), set()
    limits.check_design(1, len(terms))
    for term in terms:
        factors = frozenset(part for part in term if isinstance(part, int))
        numbers = all(str(part).replace(".", "", 1).isdigit() for part in term)
        if not numbers or factors in seen or not (factors or term == _INTERCEPT):
            raise InputError(
                f"The formula has the term {spell(term, labels)}, which is a constant or repeats "
                "another. Put arithmetic inside I(...), and a column's name that has spaces or "
                "punctuation in backticks."
            )
        seen.add(factors)
    if stray_zero and _INTERCEPT in terms:
        raise InputError(
            "Inside parentheses, 0 or - 1 does not remove the intercept. Start the terms with "
            "0 + to remove it, or write arithmetic as I(x - 1)."
        )
    return tuple(sorted(terms, key=lambda term: sum(isinstance(part, int) for part in term)))


def _check_operator(
    symbol: str, left: list[Term], right: list[Term], labels: Sequence[str]
) -> None:
    """Refuse an operator that would be ignored, or that would make too many terms."""
    base, other = (" + ".join(spell(term, labels) for term in side[:9]) for side in (left, right))
    if symbol in (".", "~", "|"):
        hint = "Write the columns out in place of the dot in the formula."
        raise InputError(hint if symbol == "." else f"The formula cannot have {symbol} there.")
    if symbol == "-":
        present = [set(_INTERCEPT), *map(set, left)]
        for removed in (spell(term, labels) for term in right if set(term) not in present):
            last = spell(left[-1], labels) if left and left[-1] != _INTERCEPT else ""
            name = f", or `{last}-{removed}` if that is a column's name" if last else ""
            raise InputError(
                f"In a formula, - removes a term, and {removed} is not among those before it. To "
                f"subtract, write I({f'{last} - ' if last else '-'}{removed}){name}."
            )
    if symbol in ("+", "-"):
        return
    if not (left and right):
        raise InputError(
            f"In the formula, one side of {symbol} has no terms. Put arithmetic inside I(...), and "
            "remove the intercept by starting with 0 +."
        )
    if symbol in ("**", "^"):
        if not (other.isdigit() and int(other) > 0) or (len(left) == 1 and other != "1"):
            base = base if len(left) == 1 else f"({base})"
            raise InputError(
                f"In a formula, {symbol} crosses terms, so {base}{symbol}{other} is not a power. "
                f"Write I({base}**{other})."
            )
    elif len(left) == len(right) == 1 and (
        symbol == ":" or (symbol == "*" and set(left[0]) == set(right[0]))
    ):
        for name in (labels[j] for j in left[0] if isinstance(j, int) and j in right[0]):
            raise InputError(
                f"In a formula, {name}{symbol}{name} is only {name}. For its square write "
                f"I({name}**2)."
            )
    if len(left) * len(right) > _MOST_PRODUCTS:
        limits.check_design(1, len(left) * len(right))


def _crossed(terms: Any, order: int) -> Any:
    """A power, one order at a time. formulaic would form every product, however many repeat."""
    crossed = terms
    for _ in range(min(order, len(terms)) - 1):
        limits.check_design(1, len(crossed) // 2)  # since a later minus may remove some
        crossed = OrderedSet(first * second for first in crossed for second in terms)
    return crossed


def _positions(terms: Iterable[Any]) -> list[Term]:
    """formulaic's terms, whose factors are named "_0", "_1" and so on, as ours."""
    names = ([factor.expr for factor in term.factors] for term in terms)
    return [tuple(int(name[1:]) if name[0] == "_" else name for name in term) for term in names]


def is_product(tree: ASTNode | Token) -> bool:
    """Whether the only operator is the colon."""
    return all(isinstance(node, Token) or node.operator.symbol == ":" for node in _nodes(tree))


def spell(term: Term, labels: Sequence[str]) -> str:
    """A term as the user knows it."""
    return ":".join(labels[part] if isinstance(part, int) else part for part in term)


def _nodes(tree: ASTNode | Token) -> list[ASTNode | Token]:
    """Every node, each before its parts."""
    nodes = [tree]
    for node in nodes:
        nodes += node.args if isinstance(node, ASTNode) else []
    return nodes


def function_hint(name: str, text: str) -> str:
    """The remedy for a function that formulas lack, or nothing if none is known."""
    if found := re.search(rf"\b{re.escape(name)}\(([^()|]*)\|([^()|]*)\)", text):
        time, ids = (part.strip(" +01") or part.strip() for part in found.groups())
        covariance = _STRUCTURES.get(name, "the structure")
        arguments = f'cluster="{ids}", time="{time}" and covariance={covariance}'
        return f"Remove that term, and pass {arguments}."
    return _FROM_R.get(name) or (f"Write np.{name}(x)." if hasattr(np, name) else "")


def syntax_hint(text: str) -> str:
    """The likeliest remedy for text that does not parse, after a space."""
    for name in re.findall(r"\b((?:as|is)\.\w+)\(", text):
        return f" {_FROM_R.get(name, f'Terms are Python, which has no {name}.')}"
    if re.search(r"\([^()]*\|[^()]*\)", text):
        return ' For (1 + x | id), pass cluster="id" and covariance=sj.RandomEffects("1 + x").'
    if text.count("~") > 1:
        return ' Instruments go in brackets: "y ~ w + [x ~ z]".'
    if "|" in text:
        return ' Factors to absorb follow one |, at the end: "y ~ x | county + year".' + IVREG
    if "~" not in text and re.fullmatch(r"[\w\s+*:]*[+*:][\w\s]*", text):
        return ""
    return " A column's name that has spaces or punctuation goes in backticks: `like this`."
