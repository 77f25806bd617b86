"""An orthonormal basis for the design, in which every computation is well conditioned."""

import re
from collections.abc import Sequence

import numpy as np
from jaxtyping import Float

from ...runtime.threads import one_blas_thread
from ..errors import InputError, counted, listing
from ..formulas.design import Design, Draft
from ..formulas.missing import Mask

_BLOCK_ENTRIES = 4096
COLLINEAR = 1e-11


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
