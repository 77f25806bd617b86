"""An orthonormal basis for the design, and the coefficients that one or two clusters identify.

In that basis every computation is well conditioned, and the clusters' Gram matrices sum to the
identity. Deleting some clusters loses exactly the directions in which their Gram matrices sum to 1.
"""

import re
from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np
from jaxtyping import Bool, Float, Int

from ..errors import InputError, counted, listing
from ..runtime.threads import one_blas_thread
from .design import Design, Draft
from .table import Mask

_BLOCK_ENTRIES = 4096
COLLINEAR = 1e-11
_FULL = 1 - 1e-9


def orthonormalise(
    x: Float[np.ndarray, "rows p"], names: Sequence[str]
) -> tuple[Float[np.ndarray, "rows p"], Float[np.ndarray, "p p"]]:
    """Z = XT with ZᵀZ = rows × identity, and T, which maps Z's coefficients to X's."""
    rows, width = x.shape
    if width == 0:
        raise InputError("The formula has no terms, not even an intercept.")
    if rows <= width:
        raise InputError(
            f"The model has {counted(width, 'coefficient')} and only {counted(rows, 'row')}. "
            "Use fewer terms."
        )
    triangle = triangle_of(x)
    norms = np.linalg.norm(triangle, axis=0)
    triangle = triangle / np.where(norms > 0, norms, 1)
    _check_rank(triangle, names)
    triangle *= np.sign(np.diag(triangle))[:, None]
    transform = np.linalg.inv(triangle) * (np.sqrt(rows) / norms[:, None])
    with one_blas_thread():
        return x @ transform, transform


def check_rounding(
    terms: Draft, design: Design, keep: Mask, x: Float[np.ndarray, "rows p"], transform: np.ndarray
) -> None:
    """Refuse a column that differs from a combination of the others only by float32's rounding."""
    amplification = np.abs(np.diag(transform)) * np.sqrt(np.einsum("ij,ij->j", x, x) / len(x))
    if not (suspect := amplification > 1e3).any() or not (rounded := terms.rounded()):
        return
    try:
        errors = (terms.rounded_otherwise(design, keep) - x) @ transform
    except InputError:  # a term, such as a look-up, takes only the exact values
        return
    # Each column of Z has a mean square of 1, of which this much is rounding error.
    if (noise := suspect & (np.mean(errors**2, axis=0) > 0.01)).any():
        raise InputError(
            f"The columns are collinear: {design.names[noise.argmax()]!r} is a linear combination "
            "of those before it and any absorbed effects, but for the rounding error of "
            f"{listing(rounded)}, stored as float32. Remove one of the columns."
        )


def triangle_of(x: Float[np.ndarray, "rows p"]) -> Float[np.ndarray, "p p"]:
    """R of the QR decomposition, from blocks of rows too small for BLAS to start its threads."""
    width = x.shape[1]
    step = max(_BLOCK_ENTRIES // width, 8 * width)
    if len(x) <= step:
        return np.asarray(np.linalg.qr(x, mode="r"))
    whole = len(x) - len(x) % step
    blocks = np.asarray(np.linalg.qr(x[:whole].reshape(-1, step, width), mode="r"))
    return triangle_of(np.concatenate([blocks.reshape(-1, width), x[whole:]]))


def independent(x: Float[np.ndarray, "rows p"]) -> list[int]:
    """The columns that are no combination of earlier ones."""
    triangle, kept = triangle_of(x), []
    for j, length in enumerate(np.linalg.norm(triangle, axis=0)):
        rest = np.diag(triangle_of(triangle[:, [*kept, j]]))[len(kept) :]
        kept += [j] * bool((np.abs(rest) > COLLINEAR * length).any())
    return kept


def partners_of(triangle: Float[np.ndarray, "p p"], column: int) -> list[int]:
    """The earlier columns of which this one is a combination."""
    weights = np.abs(np.linalg.solve(triangle[:column, :column], triangle[:column, column]))
    weights *= np.linalg.norm(triangle[:, :column], axis=0)
    return np.flatnonzero(weights > 1e-7 * weights.max()).tolist()


def _check_rank(triangle: Float[np.ndarray, "p p"], names: Sequence[str]) -> None:
    """Name the first column that the earlier ones span, and those among them that it needs."""
    dependent = np.abs(np.diag(triangle)) < COLLINEAR
    if not dependent.any():
        return
    first = int(dependent.argmax())
    if not triangle[:, first].any():
        raise InputError(
            f"The column {names[first]!r} is zero in every row used. Remove it, or if it is an "
            "empty cell of an interaction, merge levels."
        )
    partners = [names[j] for j in partners_of(triangle, first)]
    remedy = "Remove one; if they are powers of one variable, centre it."
    if re.search(r"\bc[rcs]\(", names[first]) and "constraints" not in names[first]:
        remedy = "That spline's columns sum to one: add constraints='center' to its arguments."
    raise InputError(
        f"The columns are collinear: {names[first]!r} is a linear combination of "
        f"{listing(partners, 8)}. {remedy}"
    )


@dataclass(frozen=True)
class Identification:
    """What deleting clusters does to the rank of the design.

    Attributes:
        directions: orthonormal rows, each lost when one cluster is deleted.
        owners: that cluster, for each direction.
        fragile: whether deleting some one or two clusters loses a direction.
    """

    directions: Float[np.ndarray, "lost p"]
    owners: Int[np.ndarray, " lost"]
    fragile: bool

    def needs(self, contrasts: Float[np.ndarray, "k p"]) -> Bool[np.ndarray, "k lost"]:
        """Which lost directions each contrast depends on."""
        lengths = np.linalg.norm(contrasts, axis=1, keepdims=True)
        return np.abs(contrasts @ self.directions.T) > 1e-7 * lengths

    def lost(self, contrasts: Float[np.ndarray, "k p"]) -> Bool[np.ndarray, " k"]:
        """Which contrasts cannot be estimated without some one cluster."""
        return self.needs(contrasts).sum(axis=1) > 0


def identify(z: Float[np.ndarray, "rows p"], codes: Int[np.ndarray, " rows"]) -> Identification:
    """Examine a design with ZᵀZ = rows × identity. At most 2p clusters need a closer look."""
    heavy = list(_heavy(z, codes, len(z), 0.5 * _FULL))
    lost = [
        (cluster, vector)
        for cluster, shares, vectors in heavy
        for vector in vectors.T[shares > _FULL]
    ]
    fragile = bool(lost) or any(_has_partner(z, codes, *cluster) for cluster in heavy)
    directions = np.array([vector for _, vector in lost]).reshape(-1, z.shape[1])
    return Identification(directions, np.array([owner for owner, _ in lost], dtype=int), fragile)


def _heavy(
    z: Float[np.ndarray, "rows p"], codes: Int[np.ndarray, " rows"], total: float, share: float
) -> Iterator[tuple[int, Float[np.ndarray, " k"], Float[np.ndarray, "p k"]]]:
    """The clusters that hold more than a share of some direction, with their Gram spectra."""
    traces = np.bincount(codes, np.einsum("ij,ij->i", z, z)) / total
    for cluster in np.flatnonzero(traces > share):
        rows = z[codes == cluster]
        if len(rows) < z.shape[1]:
            _, singular, vectors = np.linalg.svd(rows, full_matrices=False)
            shares, vectors = singular**2 / total, vectors.T
        else:
            shares, vectors = np.linalg.eigh(rows.T @ rows / total)
        if shares.max() > share:
            yield int(cluster), shares, vectors


def _has_partner(
    z: Float[np.ndarray, "rows p"],
    codes: Int[np.ndarray, " rows"],
    cluster: int,
    shares: Float[np.ndarray, " k"],
    vectors: Float[np.ndarray, "p k"],
) -> bool:
    """Whether, once this cluster is deleted, another one alone identifies a direction."""
    whitening = np.eye(z.shape[1]) + (vectors * ((1 - shares) ** -0.5 - 1)) @ vectors.T
    others = codes != cluster
    return any(True for _ in _heavy(z[others] @ whitening, codes[others], len(z), 1 - 1e-7))
