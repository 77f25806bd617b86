"""Sweeping each cluster's own intercept or trends out of the design and the response."""

from dataclasses import dataclass

import numpy as np
from jaxtyping import Bool, Float, Int
from scipy import sparse

from ...families import Family, Gaussian
from ..errors import DataWarning, InputError, listing, quote, warn
from ..formulas.design import Design
from .basis import COLLINEAR, partners_of, triangle_of

Codes = Int[np.ndarray, " rows"]
Rows = Float[np.ndarray, " rows"]
Columns = Float[np.ndarray, "rows _"]

_UNIDENTIFIED = 1e-10


@dataclass(frozen=True)
class Absorption:
    """The effects' design Z, and its basis Q = ZT, which is orthonormal within each cluster.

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


def check_request(absorb: object, family: Family, clustered: bool) -> None:
    """Refuse what cannot be absorbed."""
    if not isinstance(absorb, str):
        raise InputError(
            f'absorb= takes terms, not {absorb!r}: "1" for an intercept in each cluster, or '
            '"1 + year" for a trend too.'
        )
    if not clustered:
        raise InputError("absorb= gives each cluster effects of its own, so it needs cluster=.")
    if type(family) is not Gaussian or family.link.name != "identity":
        raise InputError(
            f"absorb= is for the linear model, and this is the {family.name} family with the "
            f"{family.link.name} link. There the effects do not cancel from the equation, and "
            "estimating one from each cluster's few rows can bias every coefficient. Write "
            "within(x) + between(x) in the formula instead."
        )


def absorb(
    effects: tuple[Design, Columns],
    terms: tuple[Design, Columns],
    y: Rows,
    codes: Codes,
    weights: Rows | None,
) -> tuple[Absorption, Columns, Design, Columns, Columns]:
    """The absorption and Q, and the design that is left, as it was and swept."""
    (own, z), (design, x) = effects, terms
    weights = np.ones(len(y)) if weights is None else weights
    q, transform, lengths = _basis(z, codes, weights)
    if (idle := ~lengths.any(axis=0)).any():
        raise InputError(
            f"In absorb=, {listing(np.array(own.names)[idle])} adds nothing within any cluster. "
            'Give terms that vary there, or absorb="1" for an intercept in each.'
        )
    places = codes[:, None] * z.shape[1] + np.arange(z.shape[1])
    starts = np.arange(len(y) + 1) * z.shape[1]
    spread = sparse.csr_array((q.ravel(), places.ravel(), starts), (len(y), lengths.size))
    gather = spread.multiply(weights[:, None]).T
    swept = np.column_stack([x, y])
    swept -= spread @ (coordinates := gather @ swept)
    swept -= spread @ (gather @ swept)  # so that a large mean leaves no rounding error behind

    omitted = _redundant(swept[:, :-1], np.sqrt(np.einsum("ij,ij->j", x, x)), design, own)
    kept = [j for j in range(x.shape[1]) if j not in omitted]
    absorption = Absorption(
        design=own,
        transform=transform,
        present=lengths > 0,
        coordinates=coordinates[:, [*kept, -1]].reshape(*lengths.shape, -1),
        level=y - swept[:, -1],
        logdet=2 * float(np.log(lengths[lengths > 0]).sum()),
    )
    return absorption, q, design.without(omitted), x.take(kept, 1), swept.take(kept, 1)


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


def _redundant(swept: Columns, norms: np.ndarray, design: Design, own: Design) -> list[int]:
    """The intercept, and a level that the effects make redundant. Any other is the user's error."""
    triangle = triangle_of(swept) / np.where(norms > 0, norms, 1)
    gone = (np.linalg.norm(triangle, axis=0) < COLLINEAR) & (norms > 0)
    omitted = [j for j in design.members.get("1", []) if gone[j]]
    if names := [name for j, name in enumerate(design.names) if gone[j] and j not in omitted]:
        raise InputError(
            f"absorb={own.parsed.text!r} absorbs {listing(names, 8)}: within a cluster, nothing is "
            "left from which to estimate a coefficient. Remove each from the formula, or keep them "
            "by writing within(x) + between(x) for the other terms in place of absorb=."
        )
    if len(omitted) == len(gone):
        raise InputError("absorb= takes the intercept, and the formula has no other term.")
    while True:
        kept = [j for j in range(len(gone)) if j not in omitted and norms[j] > 0]
        rest = triangle_of(triangle[:, kept])
        if not (dependent := np.abs(np.diag(rest)) < COLLINEAR).any():
            return omitted
        column = kept[first := int(dependent.argmax())]
        partners = [kept[j] for j in partners_of(rest, first)]
        term = next(term for term, where in design.members.items() if column in where)
        if not set(partners) <= set(design.members[term]):
            raise InputError(
                f"The columns are collinear: {design.names[column]!r} is a linear combination of "
                f"the absorbed effects and {listing((design.names[j] for j in partners), 8)}. "
                "Remove one."
            )
        warn(
            f"The absorbed effects span a combination of the columns of {quote(term)}, so "
            f"{design.names[column]!r} was left out, as a further reference level. The other "
            "terms' coefficients do not depend on that choice.",
            DataWarning,
        )
        omitted.append(column)
