"""Effects that are fitted but not reported: each cluster's own, and the factors after "|".

A factor that crosses the clusters joins the design as dummies, so that a deletion fits it again.
Effects within the clusters leave with them, and are swept out of the design and the response once.
"""

import re
from collections.abc import Hashable
from dataclasses import dataclass

import numpy as np
import pandas as pd
from jaxtyping import Bool, Float
from scipy import sparse

from .. import limits
from ..equations.absorbed import ABSORBED, SWEPT
from ..errors import DataWarning, InputError, listing, quote, warn
from ..families import Family, Gaussian, Poisson
from .basis import COLLINEAR, partners_of, triangle_of
from .design import Design
from .grouping import Codes, by_group, positions, read_clusters, renumber
from .syntax import IVREG, as_code, parse_model, read_factor, split_outside_quotes
from .table import Mask, Table

Columns = Float[np.ndarray, "rows _"]

_NAME = re.compile(r"(C\()?\s*(?:`([^`]+)`|([^\W\d][\w.]*))\s*(?(1)\))")

Rows = Float[np.ndarray, " rows"]

_UNIDENTIFIED = 1e-10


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


@dataclass(frozen=True)
class Absorption:
    """The effects' design Z, and its basis Q = ZT, which is orthonormal within each cluster.

    Where factors divide the clusters, their cells take the clusters' place here.

    Attributes:
        present: the columns of Q that a cluster's rows identify. For any other, the column of T
            is a combination of Z that vanishes in those rows.
        coordinates: those of the design's columns in Q, and last those of y less its offset.
        level: the projection of y less its offset.
        logdet: Σ log det ZᵀZ, which the restricted likelihood holds.
    """

    design: Design
    transform: Float[np.ndarray, "clusters a a"]
    present: Bool[np.ndarray, "clusters a"]
    coordinates: Float[np.ndarray, "clusters a columns"]
    level: Rows
    logdet: float

    def coefficients(
        self, beta: Float[np.ndarray, " p"], extra: Float[np.ndarray, "clusters a"]
    ) -> Float[np.ndarray, "clusters a"]:
        """One solution for the effects, given how far they lie from least squares' along Q."""
        along = (self.coordinates @ np.append(-beta, 1) + extra) * self.present
        return np.einsum("ijk,ik->ij", self.transform, along)

    def identifies(self, z: Columns, codes: Codes) -> Bool[np.ndarray, " rows"]:
        """Whether each row's cluster determines that combination of its effects."""
        lost = np.where(self.present[codes, None, :], 0, self.transform[codes]) * z[:, :, None]
        return (np.abs(lost.sum(1)) <= 1e-8 * np.abs(lost).sum(1)).all(1)


def check_request(absorb: object, clustered: bool) -> None:
    """Refuse an `absorb` that is not terms of each cluster's own."""
    if absorb is not None and not isinstance(absorb, str):
        raise InputError(
            f'absorb= takes terms, not {absorb!r}: "1" for an intercept in each cluster, or '
            '"1 + year" for a trend too.'
        )
    if absorb is not None and not clustered:
        raise InputError("absorb= gives each cluster effects of its own, so it needs cluster=.")


def is_counting(family: Family) -> bool:
    """Whether this is the one family beside the linear model from which effects cancel."""
    return type(family) is Poisson and family.link.name == "log"


def check_family(family: Family, trends: bool) -> None:
    """Refuse effects within the clusters where they do not cancel."""
    linear = type(family) is Gaussian and family.link.name == "identity"
    if not (linear or is_counting(family)):
        cause = "estimating one from each level's few rows can bias every coefficient"
        if family.link.name == "log":
            cause = 'only family="poisson" absorbs them, for any response that is not negative'
        raise InputError(
            "Effects within the clusters are absorbed in the linear model and the Poisson, and "
            f"this is the {family.name} family with the {family.link.name} link. There they do not "
            f"cancel, and {cause}. Write within(x) + between(x) in the formula instead."
        )
    if trends and not linear:
        raise InputError(
            'The Poisson family absorbs intercepts, by absorb="1" or after |, and not trends. Put '
            "those in the formula, as C(state):year."
        )


def with_events(y: Rows, keep: Mask, factors: list[Codes]) -> tuple[Mask, int]:
    """The rows of the levels in which some count is positive, and how many levels have none."""
    found, empty = keep.copy(), 0
    for codes in factors:
        events = np.bincount(codes[keep], y[keep] != 0, codes.max() + 1) > 0
        found &= events[codes]
        empty += int((~events[np.unique(codes[keep])]).sum())
    return found, empty


def count_levels(
    y: Rows, weights: Rows | None, cells: Codes, codes: Codes, linked: bool
) -> Columns:
    """The feature `LEVELS`. If P may link a cluster's levels, s is the mean of their n."""
    owners, n = by_group(codes, cells)[0], np.bincount(cells, y if weights is None else weights * y)
    s = (np.bincount(owners, n) / np.bincount(owners))[owners] if linked else n
    return np.column_stack([positions(owners), n, s, 0 * n])[cells]


def warn_of_implicit_intercept(absorb: str) -> None:
    """Such as absorb="year", which looks like year effects."""
    if not re.search(r"(^|[-+])\s*[01]\s*($|[-+])", absorb):
        warn(
            f"absorb={absorb!r} gives each cluster its own intercept and its own coefficient on "
            f"{absorb}. It does not add effects that the clusters share: for those, write "
            f'"y ~ x | {absorb}". If each cluster\'s own are meant, write absorb="1 + {absorb}".',
            DataWarning,
        )


def absorb(
    effects: tuple[Design, Columns],
    terms: tuple[Design, Columns],
    y: Rows,
    codes: Codes,
    weights: Rows | None,
    factors: Factors | None,
    references: list[int],
    least_squares: bool,
    counting: bool,
) -> tuple[Absorption, dict[str, np.ndarray], Design, Columns, Columns]:
    """The absorption and the core's features, and the design that is left, as it was and swept."""
    (layout, z), (design, x), cells = effects, terms, factors and factors.cells
    weights = np.ones(len(y)) if weights is None else weights
    groups = cells.codes if cells else codes
    q, transform, lengths = _basis(z, groups, weights)
    if (idle := ~lengths.any(axis=0)).any():
        raise InputError(
            f"In absorb=, {listing(np.array(layout.names)[idle])} adds nothing within any cluster. "
            'Give terms that vary there, or absorb="1" for an intercept in each.'
        )
    whole, features = np.column_stack([x, y]), {ABSORBED: q}
    swept, coordinates = sweep(whole, q, groups, weights)
    logdet = 2 * float(np.log(lengths[lengths > 0]).sum())
    if cells:
        nested = NestedEffects(cells.factors, codes, weights)
        if counting and nested.overlap:
            raise InputError(
                f"In | {' + '.join(factors.names if factors else ())}, two factors divide the "
                "clusters, and neither lies within the other. The Poisson family absorbs one such "
                "factor. Write the one with fewer levels in the formula, as C(name)."
            )
        if len(cells.factors) > 1:
            swept, logdet = nested.sweep(whole), nested.logdet
            coordinates = sweep(whole - swept, q, groups, weights)[1]
        if not least_squares:
            limits.check_memory(
                5 * max(len(y), len(nested.ranks) * nested.width) * nested.width,
                f'A covariance or "CR2" with {nested.width:,} absorbed effects in a cluster',
                'Use covariance="independence" with the jackknife or "CR3".',
            )
        features = (
            {SWEPT: nested.ranks[codes] * 1.0} if least_squares else {ABSORBED: nested.basis()}
        )
    omitted = redundant(
        swept[:, :-1], x, design, f"absorb={layout.parsed.text!r}", factors, references
    )
    kept = [j for j in range(x.shape[1]) if j not in omitted]
    # A slice copies nothing, and serves when only the intercept goes.
    left = slice(len(omitted), x.shape[1]) if kept[0] == len(omitted) else kept
    absorption = Absorption(
        design=layout,
        transform=transform,
        present=lengths > 0,
        coordinates=coordinates[:, [*kept, -1]].reshape(*lengths.shape, -1),
        level=y - swept[:, -1],
        logdet=logdet,
    )
    return absorption, features, design.without(omitted), x[:, left], swept[:, left]


def sweep(x: Columns, q: Columns, codes: Codes, weights: Rows) -> tuple[Columns, np.ndarray]:
    """What Q leaves of some columns in each cluster, and their coordinates in it."""
    width = q.shape[1]
    places, starts = codes[:, None] * width + np.arange(width), np.arange(len(q) + 1) * width
    shape = len(q), (codes.max() + 1) * width
    spread = sparse.csr_array((q.ravel(), places.ravel(), starts), shape)
    gather = sparse.csr_array(((weights[:, None] * q).ravel(), places.ravel(), starts), shape).T
    swept = spread @ -(coordinates := gather @ x)
    swept += x
    swept -= spread @ (gather @ swept)  # so that a large mean leaves no rounding error behind
    return swept, coordinates


def _basis(z: Columns, codes: Codes, weights: Rows) -> tuple[Columns, np.ndarray, np.ndarray]:
    """Gram-Schmidt in all the clusters at once: Q, T, and each column's length before scaling."""
    q, count, size = np.array(z, order="F"), codes.max() + 1, z.shape[1]
    transform, lengths = np.tile(np.eye(size), (count, 1, 1)), np.zeros((count, size))

    def inner(j: int, k: int) -> Float[np.ndarray, " clusters"]:
        return np.bincount(codes, weights * q[:, j] * q[:, k], count)

    for j in range(size):
        before = np.sqrt(inner(j, j))
        for k in [*range(j)] * 2:
            share = inner(j, k)
            q[:, j] -= share[codes] * q[:, k]
            transform[:, :, j] -= share[:, None] * transform[:, :, k]
        length = np.sqrt(inner(j, j))
        found = length > _UNIDENTIFIED * before
        lengths[:, j], divisor = length * found, np.where(found, length, 1)
        q[:, j] *= (found / divisor)[codes]
        transform[:, :, j] /= divisor[:, None]
    return q, transform, lengths


def redundant(
    swept: Columns,
    x: Columns,
    design: Design,
    what: str,
    factors: Factors | None,
    references: list[int],
) -> list[int]:
    """The intercept, and levels that the effects make redundant. Any other is the user's error.

    The columns of chosen `references` come last, so that they are the ones to go.
    """
    norms = np.sqrt(np.einsum("ij,ij->j", x, x))
    triangle = triangle_of(swept) / np.where(norms > 0, norms, 1)
    gone, hidden = np.linalg.norm(triangle, axis=0) < COLLINEAR, design.members.get("1", [])
    remedy = (
        "Remove each from the formula, or keep them by writing within(x) + between(x) for the "
        "other terms in place of absorb=."
    )
    if factors is not None:
        what, remedy = f"| {' + '.join(factors.names)}", "Remove each from the formula."
        hidden = factors.hidden(design)
    omitted = [j for j in hidden if gone[j]]
    shown = sorted(set(range(len(gone))) - set(hidden), key=lambda j: (j in references, j))
    if names := [design.names[j] for j in shown if gone[j] and norms[j] > 0]:
        raise InputError(
            f"{what} absorbs {listing(names, 8)}: within a cluster, nothing is left from which to "
            f"estimate a coefficient. {remedy}"
        )
    if not shown and (factors or len(omitted) == len(gone)):
        raise InputError(f"{what} takes the intercept, and the formula has no other term.")
    while True:
        kept = [j for j in (*hidden, *shown) if j not in omitted and norms[j] > 0]
        rest = triangle_of(triangle[:, kept])
        if not (dependent := np.abs(np.diag(rest)) < COLLINEAR).any():
            return omitted
        if (column := kept[first := int(dependent.argmax())]) in hidden:
            omitted.append(column)
            continue
        partners = [kept[j] for j in partners_of(rest, first) if not factors or kept[j] in shown]
        term = next(term for term, where in design.members.items() if column in where)
        if not partners:
            raise InputError(
                f"{what} absorbs {design.names[column]!r}. Remove it from the formula."
            )
        if not set(partners) <= set(design.members[term]):
            raise InputError(
                f"The columns are collinear: {design.names[column]!r} is a linear combination of "
                f"the absorbed effects and {listing((design.names[j] for j in partners), 8)}. "
                "Remove one."
            )
        omitted.append(column)
        if column in references:
            continue
        warn(
            f"The absorbed effects span a combination of the columns of {quote(term)}, so "
            f"{design.names[column]!r} was left out, as a further reference level. The other "
            "terms' coefficients do not depend on that choice.",
            DataWarning,
        )
