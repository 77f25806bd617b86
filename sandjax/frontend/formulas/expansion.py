"""Expanding a formula's operators into terms, refusing whatever would have no effect."""

import itertools
from collections.abc import Iterable, Sequence

from formulaic.parser.types import ASTNode, Token

from .. import limits
from ..errors import InputError

# The positions of some factors, and perhaps a number that scales them. ("1",) is the intercept.
Term = tuple[int | str, ...]
# Terms in order, each under the set of its factors.
_Terms = dict[frozenset[int | str], Term]

_INTERCEPT = frozenset({"1"})


def expand(tree: ASTNode | Token, labels: Sequence[str]) -> tuple[Term, ...]:
    """The terms of one side of a formula, those with fewer factors first."""
    expansion, done = _Expansion(labels), {}
    # A long sum is a tree too deep for recursion.
    for node in reversed(_nodes(tree)):
        if isinstance(node, Token):
            number = node.kind is Token.Kind.VALUE
            done[id(node)] = _gather([(node.token if number else int(node.token[1:]),)])
        else:
            parts = [dict(done[id(part)]) for part in node.args]
            done[id(node)] = expansion.apply(node.operator.symbol, *parts)
    terms = done[id(tree)]
    expansion.check(terms)
    return tuple(sorted(terms.values(), key=lambda term: len(_factors(term))))


def is_product(tree: ASTNode | Token) -> bool:
    """Whether the only operator is the colon."""
    return all(isinstance(node, Token) or node.operator.symbol == ":" for node in _nodes(tree))


def spell(term: Term, labels: Sequence[str]) -> str:
    """A term as the user knows it."""
    return ":".join(labels[part] if isinstance(part, int) else part for part in term)


class _Expansion:
    def __init__(self, labels: Sequence[str]) -> None:
        self.labels, self.stray_zero = labels, False

    def apply(self, symbol: str, *parts: _Terms) -> _Terms:
        match symbol, parts:
            case "+", _:
                return parts[0] | parts[-1]
            case "-", (*left, right):
                return self._remove(left[0] if left else {}, right)
            case ".", _:
                raise InputError("Write the columns out in place of the dot in the formula.")
            case _, (left, right) if not (left and right):
                raise InputError(
                    f"In the formula, one side of {symbol} has no terms. Put arithmetic inside "
                    "I(...), and remove the intercept by starting with 0 +."
                )
            case "**" | "^", (left, right):
                return self._power(left, self._spell(right), symbol)
            case ":" | "*", (left, right):
                self._refuse_square(left, right, symbol)
                return (left | right if symbol == "*" else {}) | _product(left, right)
            case "/" | "in", _:
                outer, inner = parts if symbol == "/" else parts[::-1]
                whole = _gather([tuple(itertools.chain(*outer.values()))])
                return outer | _product(whole, inner)
        raise InputError(f"The formula cannot have {symbol} there.")

    def check(self, terms: _Terms) -> None:
        """Refuse numbers that are not a term's scale, and a 0 that left the intercept in."""
        limits.check_terms(len(terms))
        seen = set()
        for key, term in terms.items():
            factors = frozenset(_factors(term))
            numbers = all(part.replace(".", "", 1).isdigit() for part in map(str, key - factors))
            if not numbers or factors in seen or not (factors or key == _INTERCEPT):
                raise InputError(
                    f"The formula has the term {spell(term, self.labels)}, which is a constant or "
                    "repeats another. Put arithmetic inside I(...), and a column's name that has "
                    "spaces or punctuation in backticks."
                )
            seen.add(factors)
        if self.stray_zero and _INTERCEPT in terms:
            raise InputError(
                "Inside parentheses, 0 or - 1 does not remove the intercept. Start the terms with "
                "0 + to remove it, or write arithmetic as I(x - 1)."
            )

    def _remove(self, left: _Terms, right: _Terms) -> _Terms:
        self.stray_zero |= _INTERCEPT in right and _INTERCEPT not in left
        if absent := {k: term for k, term in right.items() if k not in left and k != _INTERCEPT}:
            removed = self._spell(absent)
            last = spell(next(reversed(left.values()), ("1",)), self.labels)
            last = "" if last == "1" else last
            name = f", or `{last}-{removed}` if that is a column's name" if last else ""
            raise InputError(
                f"In a formula, - removes a term, and {removed} is not among those before it. To "
                f"subtract, write I({f'{last} - ' if last else '-'}{removed}){name}."
            )
        return {key: term for key, term in left.items() if key not in right}

    def _power(self, terms: _Terms, power: str, symbol: str) -> _Terms:
        base = self._spell(terms)
        if not (power.isdigit() and int(power) > 0) or (len(terms) == 1 and power != "1"):
            base = base if len(terms) == 1 else f"({base})"
            raise InputError(
                f"In a formula, {symbol} crosses terms, so {base}{symbol}{power} is not a power. "
                f"Write I({base}**{power})."
            )
        crossed = terms
        for _ in range(min(int(power), len(terms)) - 1):
            crossed = _product(crossed, terms)
        return crossed

    def _refuse_square(self, left: _Terms, right: _Terms, symbol: str) -> None:
        if len(left) == len(right) == 1:
            (first,), (second,) = left, right
            shared = _factors(first & second)
            if shared and (symbol == ":" or first == second):
                name = self.labels[shared[0]]
                raise InputError(
                    f"In a formula, {name}{symbol}{name} is only {name}. For its square write "
                    f"I({name}**2)."
                )

    def _spell(self, terms: _Terms) -> str:
        return " + ".join(spell(term, self.labels) for term in terms.values())


def _nodes(tree: ASTNode | Token) -> list[ASTNode | Token]:
    """Every node, each before its parts."""
    nodes = [tree]
    for node in nodes:
        nodes += node.args if isinstance(node, ASTNode) else []
    return nodes


def _factors(parts: Iterable[int | str]) -> list[int]:
    return [part for part in parts if isinstance(part, int)]


def _product(left: _Terms, right: _Terms) -> _Terms:
    return _gather(a + b for a, b in itertools.product(left.values(), right.values()))


def _gather(terms: Iterable[Term]) -> _Terms:
    """Distinct terms. A later minus may remove some, so twice the limit is allowed here."""
    gathered: _Terms = {}
    for term in terms:
        if (key := frozenset(term)) not in gathered:
            gathered[key] = tuple(dict.fromkeys(term))
            limits.check_terms(len(gathered) // 2)
    return gathered
