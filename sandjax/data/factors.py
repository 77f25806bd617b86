"""The factors after "|" in a formula, whose effects are fitted but not reported.

One that crosses the clusters joins the design as dummies, so that a deletion fits it again. One
that is nested in them leaves with its cluster, and can be swept out once.
"""

import re
from collections.abc import Hashable
from dataclasses import dataclass

import numpy as np
import pandas as pd
from jaxtyping import Float
from scipy import sparse

from .. import limits
from ..errors import InputError
from .columns import Mask
from .design import Design
from .grouping import Codes, by_group, positions, read_clusters, renumber
from .syntax import IVREG, as_code, parse_model, read_factor, split_outside_quotes
from .table import Table

Columns = Float[np.ndarray, "rows _"]

_NAME = re.compile(r"(C\()?\s*(?:`([^`]+)`|([^\W\d][\w.]*))\s*(?(1)\))")


@dataclass(frozen=True)
class FactorCells:
    """The combinations of levels of the factors that divide the clusters, and each one's codes."""

    columns: tuple[Hashable, ...]
    labels: pd.Index
    codes: Codes
    factors: list[Codes]


@dataclass(frozen=True)
class Factors:
    """The factors as they were typed, the design's terms that stand for them, and any cells."""

    names: list[str]
    terms: list[str]
    cells: FactorCells | None

    def hidden(self, design: Design) -> list[int]:
        """The columns of those terms."""
        return [j for term in self.terms for j in design.members.get(term, [])]


class FactorColumns:
    """The factors in every row of the data, sorted into nested and crossed."""

    def __init__(self, model: str, text: str, table: Table, clusters: Codes) -> None:
        self._table, self._nowhere = table, np.zeros(len(table), bool)
        self._terms = dict(map(_read_term, split_outside_quotes(text, "+")))
        names = dict.fromkeys(name for term in self._terms.values() for name in term)
        self._codes = {name: read_clusters(table, name, self._nowhere)[0] for name in names}
        terms = parse_model(model)[1].products
        for name, codes in self._codes.items():
            column = table.column(name)
            measured = column.dtype.kind == "f" and (column % 1 > 0).any()
            if {read_factor(name, True)} in terms or (measured and codes.max() > len(codes) / 2):
                raise InputError(
                    f"| {text.strip()} absorbs {name!r} as a factor, with an effect for each of "
                    f"its values. Remove it from one side of |, or group its values.{IVREG}"
                )
        known = np.min([clusters, *self._codes.values()], axis=0) >= 0
        self.levels = levels = {term: self._combined(term)[0] for term in self._terms.values()}
        self.nested = [t for t, codes in levels.items() if _lies_in(codes[known], clusters[known])]
        self.finer = {
            t: levels[t] for t in self.nested if not _lies_in(clusters[known], levels[t][known])
        }
        crossed = (term for term in levels if term not in self.nested)
        dummies = [":".join(f"C({as_code(name)})" for name in term) for term in crossed]
        self.dummies = "".join(f" + {term}" for term in dummies)
        self._typed = parse_model(model)[1].terms

    def missing(self) -> dict[Hashable, Mask]:
        """The rows without a level, by column."""
        return {name: codes < 0 for name, codes in self._codes.items()}

    def undefined(self) -> dict[str, Mask]:
        return {}

    def finish(self, design: Design, keep: Mask) -> Factors:
        """For the rows that are used."""
        pairs = zip(design.members, design.parsed.terms, strict=True)
        added = [name for name, term in pairs if term not in self._typed or name == "1"]
        cells = None
        if self.finer:
            columns = tuple(dict.fromkeys(name for term in self.finer for name in term))
            codes, labels = self._combined(columns, labelled=True)
            codes, labels = renumber(codes[keep], labels)
            factors = [pd.factorize(codes[keep])[0] for codes in self.finer.values()]
            cells = FactorCells(columns, labels, codes, factors)
        return Factors(list(self._terms), added, cells)

    def _combined(self, names: tuple[str, ...], labelled: bool = False) -> tuple[Codes, pd.Index]:
        if len(names) == 1 and not labelled:
            return self._codes[names[0]], pd.Index([])
        return read_clusters(self._table, list(names), self._nowhere)


class NestedEffects:
    """The projection on the dummies of factors that divide the clusters.

    The factor with the most levels is taken by its means. What it leaves of the others has one
    small Gram matrix for each cluster.

    Attributes:
        ranks: how many effects each cluster has.
        logdet: log det of the dummies' Gram matrix, over the directions in which that is not zero.
    """

    def __init__(self, factors: list[Codes], clusters: Codes, weights: np.ndarray) -> None:
        first, *rest = sorted(factors, key=np.max, reverse=True)
        self._weights, count = weights, clusters.max() + 1
        totals = np.bincount(first, weights)
        self._place, self._height = _places(first, clusters), totals[first] ** -0.5
        self._first = _dummies([first], self._height, len(totals))
        self.ranks, self.logdet = np.zeros(count, int), float(np.log(totals).sum())
        np.maximum.at(self.ranks, clusters, self._place + 1)
        places = [_places(codes, clusters) for codes in rest if not _lies_in(first, codes)]
        starts = np.cumsum([0, *(place.max() + 1 for place in places)])
        width, what = int(starts[-1]), "Beside the largest of the factors after |, another"
        limits.check_memory(5 * count * width**2, what, "Absorb fewer.")
        self._roots = np.zeros((count, width, width))
        if not width:
            return
        columns = [clusters * width + at + place for at, place in zip(starts, places, strict=False)]
        self._rest = rest = _dummies(columns, np.ones(len(first)), count * width)
        overlap = self._first.T @ (weighted := rest.multiply(weights[:, None]))
        gram = (rest.T @ weighted - overlap.T @ overlap).tocoo()
        self._roots.reshape(-1, width)[gram.row, gram.col % width] = gram.data
        values, vectors = np.linalg.eigh(self._roots)
        found = values > 1e-11 * np.bincount(clusters, weights)[:, None]
        self._roots = vectors * (found / np.sqrt(np.where(found, values, 1)))[:, None, :]
        self.ranks += found.sum(1)
        self.logdet += float(np.log(values[found]).sum())

    @property
    def overlap(self) -> bool:
        """Whether the other factors add anything to the largest."""
        return bool(self._roots.any())

    @property
    def width(self) -> int:
        """The number of columns of `basis`."""
        return int(self._place.max()) + 1 + self._roots.shape[1]

    def sweep(self, x: Columns) -> Columns:
        """What the effects leave of some columns."""
        for _ in range(2):  # so that a large mean leaves no rounding error behind
            x = self._less_means(x)
            if (roots := self._roots).size:
                sums = (self._rest.T @ (self._weights[:, None] * x)).reshape(*roots.shape[:2], -1)
                effects = (roots @ (roots.mT @ sums)).reshape(-1, x.shape[1])
                x = x - self._less_means(self._rest @ effects)
        return x

    def basis(self) -> Columns:
        """Columns that span each cluster's effects in its rows, and are orthonormal or zero."""
        q = _dummies([self._place], self._height, self._place.max() + 1).toarray()
        if not (roots := self._roots).size:
            return q
        return np.hstack([q, self._less_means(self._rest @ roots.reshape(-1, roots.shape[2]))])

    def _less_means(self, x: Columns) -> Columns:
        return x - self._first @ (self._first.multiply(self._weights[:, None]).T @ x)


def _read_term(text: str) -> tuple[str, tuple[str, ...]]:
    matches = [_NAME.fullmatch(part.strip()) for part in split_outside_quotes(text, "^:")]
    if not all(matches):
        raise InputError(
            f"Cannot read {text.strip()!r} after |, which takes columns, as in "
            '"| county + state^year". For a trend in each cluster, pass absorb="1 + year".' + IVREG
        )
    return text.strip(), tuple(match[2] or match[3] for match in matches if match)


def _lies_in(inner: Codes, outer: Codes) -> bool:
    """Whether each level of one factor has just one level of another."""
    return not by_group(outer, inner)[1].any()


def _places(factor: Codes, clusters: Codes) -> Codes:
    """Each row's level, numbered afresh in each cluster."""
    return positions(by_group(clusters, factor)[0]).astype(int)[factor]


def _dummies(factors: list[Codes], height: np.ndarray, width: int) -> sparse.csr_array:
    count, columns = len(factors), np.column_stack(factors).ravel()
    starts = np.arange(len(height) + 1) * count
    return sparse.csr_array((np.repeat(height, count), columns, starts), (len(height), width))
