"""Linear algebra for very many small matrices.

A LAPACK call per cluster costs more than the arithmetic it does, so these routines are written
with elementwise operations, which XLA fuses and vectorises across the batch. In `inverse` and
`solve` the batch is the last axis, which is the one that vectorises.
"""

from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Float

from .arrays import Either
from .elementwise import materialised

_UNROLLED_PIVOTS = 2
# In a fused product XLA computes each factor's entries again for every column of the other.
_FUSED_ROWS = 6


def epsilon(like: Either, power: float = 1.0) -> float:
    """A power of the machine epsilon of an array's dtype. Every tolerance derives from it."""
    return float(jnp.finfo(like.dtype).eps) ** power


def cross(a: Float[Array, "n j"], b: Float[Array, "n k"]) -> Float[Array, "j k"]:
    """aᵀb."""
    if len(a) > 2 and a.shape[1] * b.shape[1] > (16 if len(a) > _FUSED_ROWS else 64):
        return _square(a) if a is b else a.T @ b
    left = materialised(a)
    product = (left[:, :, None] * (left if a is b else materialised(b))[:, None, :]).sum(0)
    # Flat, so that XLA stores it in the order in which it is read.
    return product if len(a) == 1 else materialised(product.ravel()).reshape(product.shape)


@jax.custom_jvp
def _square(a: Float[Array, "n k"]) -> Float[Array, "k k"]:
    """aᵀa, whose derivatives take half the products because it is symmetric."""
    return a.T @ a


@_square.defjvp
def _square_jvp(primals: tuple[Array], tangents: tuple[Array]) -> tuple[Array, Array]:
    half = primals[0].T @ tangents[0]
    return _square(*primals), half + half.T


def outer(a: Float[Array, " j"], b: Float[Array, " k"]) -> Float[Array, "j k"]:
    """abᵀ."""
    return a[:, None] * b[None, :]


def matvec(a: Float[Array, "*batch j k"], v: Float[Array, "..."]) -> Float[Array, "*batch j"]:
    """av, for one vector or one per matrix."""
    return (a * jnp.broadcast_to(v[..., None, :], a.shape)).sum(-1)


def weighted_sum(weights: Float[Array, " m"], a: Float[Array, "m *rest"]) -> Float[Array, "*rest"]:
    """Σ wᵢaᵢ over the leading axis."""
    if a.size > 4 * len(weights):
        return jnp.tensordot(weights, a, 1)
    return (weights.reshape(-1, *[1] * (a.ndim - 1)) * a).sum(0)


def inverse(
    a: Float[Array, "p p *batch"], floor: Float[Array, "p ..."], fill: ArrayLike = jnp.nan
) -> Float[Array, "p p *batch"]:
    """Invert nearly positive definite matrices by Gauss-Jordan sweeps, outside autodiff.

    The reciprocal of a pivot at or below its `floor` is replaced by `fill`: NaN reports a
    singular matrix, and zero gives the generalized inverse that leaves that column out.
    """
    a, floor = jax.lax.stop_gradient((a, floor))
    index = jnp.arange(len(a)).reshape(-1, *[1] * (a.ndim - 2))

    def sweep(k: Any, a: Array) -> Array:
        row, column, here = a[k], a[:, k], index == k
        row = jnp.where(here, 1, row) * jnp.where(row[k] > floor[k], 1 / row[k], fill)[None]
        rest = jnp.where(here[None], 0, a) - column[:, None] * row[None]
        return jnp.where(here[:, None], row[None], rest)

    if len(a) > _UNROLLED_PIVOTS:
        return jax.lax.fori_loop(0, len(a), sweep, a)
    for k in range(len(a)):
        a = sweep(k, a)
    return a


def pivot_floor(a: Float[Array, "p p"]) -> Float[Array, " p"]:
    """The pivots below which `a`, or what is left of it after a deletion, counts as singular."""
    return epsilon(a, 0.7) * jnp.abs(jnp.diagonal(a))


def combine(a: Float[Array, "j k *batch"], v: Float[Array, "j ..."]) -> Float[Array, "k *batch"]:
    """aᵀv, with the batch last."""
    return (a * materialised(v)[:, None]).sum(0)


def solve(
    a: Float[Array, "p p *batch"],
    b: Float[Array, "p *batch"],
    floor: Float[Array, "p ..."],
    fill: float = jnp.nan,
) -> Float[Array, "p *batch"]:
    """Solve positive definite systems. Those that are singular are treated as by `inverse`.

    Derivatives of every order reuse the one inverse, at O(p²) each.
    """
    if len(b) == 1:
        regular = a[0] > floor
        return b / jnp.where(regular, a[0], 1) * jnp.where(regular, 1, fill)
    inverted = inverse(a, floor, fill)
    return jax.lax.custom_linear_solve(
        lambda v: combine(a, v), b, lambda _, v: combine(inverted, v), symmetric=True
    )


def whiten(
    a: Float[Array, "k k"], b: Float[Array, "k j"]
) -> tuple[Float[Array, "k j"], Float[Array, ""]]:
    """L⁻¹b and log det a, where a = LLᵀ. Both are NaN unless a is positive definite."""
    if a.shape[0] > 4:
        factor = jnp.linalg.cholesky(a)
        white = jax.scipy.linalg.solve_triangular(factor, b, lower=True)
        return white, 2 * jnp.log(jnp.diagonal(factor)).sum()
    rows, logdet = [], jnp.zeros((), a.dtype)
    while a.size:
        pivot, ratios = a[0, 0], a[1:, 0] / a[0, 0]
        rows.append(b[0] * jax.lax.rsqrt(pivot))
        logdet += jnp.log(pivot)
        a, b = a[1:, 1:] - outer(ratios, a[0, 1:]), b[1:] - outer(ratios, b[0])
    return jnp.stack(rows), logdet
