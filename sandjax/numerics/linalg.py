"""Linear algebra for very many small matrices.

A LAPACK call per cluster costs more than the arithmetic it does, so these routines are written
with elementwise operations, which XLA fuses and vectorises across the batch. In `Inverter`
and `solve` the batch is the last axis, which is the one that vectorises.
"""

import contextlib
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from .arrays import Either
from .loops import batch_bytes, fori_loop, varying_like

_UNROLLED_PIVOTS = 2
# In a fused product XLA computes each factor's entries again for every column of the other.
_FUSED_ROWS = 6
Entries = Float[Array, "*shape"]


def epsilon(like: Either, power: float = 1.0) -> float:
    """A power of the machine epsilon of an array's dtype. Every tolerance derives from it."""
    return float(jnp.finfo(like.dtype).eps) ** power


def full_precision(*trees: object) -> contextlib.AbstractContextManager:
    """Unless the user has chosen, keep an accelerator from rounding a float32 product's terms.

    A custom derivative rule is traced later than its function, and so must ask for this again.
    """
    single = any(getattr(leaf, "dtype", None) == np.float32 for leaf in jax.tree.leaves(trees))
    if single and jax.default_matmul_precision.value is None:
        return jax.default_matmul_precision("highest")
    return contextlib.nullcontext()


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
    with full_precision(primals):
        half = primals[0].T @ tangents[0]
        return _square(*primals), half + half.T


def beside(*parts: Float[Array, "n ..."]) -> Float[Array, "n k"]:
    """Vectors and matrices as columns. Within a kernel, a concatenation branches at every entry."""
    return materialised(jnp.concatenate([with_rank(a, 2) for a in parts], axis=1))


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


class Inverter(eqx.Module):
    """Inverts matrices outside autodiff. A singular one gives NaN.

    Attributes:
        definite: whether they are nearly positive definite, and so need no pivoting.
        columns: if given, only these rows and columns are inverted, and the rest come back as zero.
    """

    definite: bool = eqx.field(static=True, default=True)
    columns: Bool[Array, "*batch p"] | None = None

    def __call__(
        self, a: Float[Array, "p p *_"], like: Float[Array, "p p"], fill: float = jnp.nan
    ) -> Float[Array, "p p *_"]:
        """`like` has the scale of `a`. A `fill` of zero leaves out what is singular."""
        a, like = jax.lax.stop_gradient((a, like))
        kept = jnp.ones(len(a), bool) if self.columns is None else self.columns.T
        kept, like = with_rank(kept, a.ndim - 1), with_rank(like, a.ndim)
        if not self.definite:
            return _by_pivoting(a, like, kept, fill)
        floor = epsilon(a, 0.7) * jnp.abs(jnp.moveaxis(jnp.diagonal(like), -1, 0))
        fills = jnp.where(kept, fill, 0).astype(a.dtype)
        return _by_sweeps(a, jnp.where(kept, floor, jnp.inf), fills)


def with_rank(a: Array, rank: int) -> Array:
    """With trailing axes of length one."""
    return a.reshape(a.shape + (1,) * (rank - a.ndim))


@jax.jit  # so that the programs of a fit share its trace
def _by_sweeps(
    a: Float[Array, "p p *batch"], floor: Float[Array, "p ..."], fill: Float[Array, "p ..."]
) -> Float[Array, "p p *batch"]:
    """Gauss-Jordan inversion. A pivot at or below its `floor` has `fill` for its reciprocal."""
    index = np.arange(len(a), dtype=np.uint32).reshape(-1, *[1] * (a.ndim - 2))

    def eliminate(k: Any, a: Array) -> Array:
        def kth(b: Array, axis: int = 0) -> Array:
            return jax.lax.dynamic_slice_in_dim(b, k, 1, axis, allow_negative_indices=False)

        here, pivot = index == k, kth(row := kth(a), 1)[0]
        row = jnp.where(here, 1, row[0]) * jnp.where(pivot > kth(floor), 1 / pivot, kth(fill))
        rest = jnp.where(here[None], 0, a) - kth(a, 1) * row[None]
        return jnp.where(here[:, None], row[None], rest)

    if len(a) > _UNROLLED_PIVOTS:
        return fori_loop(len(a), eliminate, a)
    for k in range(len(a)):
        a = eliminate(k, a)
    return a


def _by_pivoting(a: Array, like: Array, kept: Array, fill: float) -> Array:
    """By LU, with rows and columns scaled so that units cannot make a matrix look singular."""
    both = kept[:, None] & kept[None, :]
    eye = jnp.eye(len(a), dtype=a.dtype).reshape(like.shape)
    size = jnp.where(both, jnp.abs(like), eye)
    rows = size.max(1, keepdims=True)
    scale = rows * (size / rows).max(0, keepdims=True)
    scaled = jnp.moveaxis(jnp.where(both, a, eye) / scale, (0, 1), (-2, -1))
    inverse = jnp.moveaxis(jnp.linalg.inv(scaled), (-2, -1), (0, 1))
    regular = (jnp.abs(inverse) < 1 / epsilon(a, 0.7)).all((0, 1), keepdims=True)
    return jnp.where(regular, jnp.where(both, inverse / scale.swapaxes(0, 1), 0), fill)


def combine(a: Float[Array, "j k *batch"], v: Float[Array, "j ..."]) -> Float[Array, "k *batch"]:
    """aᵀv, with the batch last."""
    return (a * materialised(v)[:, None]).sum(0)


def solve(
    a: Float[Array, "p p *batch"], b: Float[Array, "p *batch"], inverse: Float[Array, "p p *batch"]
) -> Float[Array, "p *batch"]:
    """a⁻¹b, whose derivatives of every order reuse the one `inverse`, at O(p²) each."""

    def times(matrix: Array, v: Array) -> Array:
        return (matrix * materialised(v)[None]).sum(1)

    b = varying_like(b, a)
    return jax.lax.custom_linear_solve(
        lambda v: times(a, v), b, lambda _, v: times(inverse, v), lambda _, v: combine(inverse, v)
    )


def restrict(matrix: Float[Array, "p p"], columns: Bool[Array, " p"] | None) -> Float[Array, "p p"]:
    """The matrix with an identity block in place of the columns left out."""
    if columns is None:
        return matrix
    both = columns[:, None] & columns[None, :]
    return jnp.where(both, matrix, jnp.eye(len(matrix), dtype=matrix.dtype))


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


def materialised(a: Entries) -> Entries:
    """The array, whose entries and their derivatives are computed once and not at each use.

    In the wide batches of an accelerator, computing them again is quicker than storing them.
    """
    return a if batch_bytes() else jax.lax.optimization_barrier(a)


@jax.custom_jvp
def reciprocal(a: Entries) -> Entries:
    """1/a, whose derivatives of every order divide no more.

    XLA gives each division a kernel, which takes some 15 ms to compile, and JAX's rules for
    derivatives divide freely.
    """
    return 1 / a


@reciprocal.defjvp
def _reciprocal_jvp(primals: tuple[Array], tangents: tuple[Array]) -> tuple[Array, Array]:
    value = reciprocal(*primals)
    return value, -value * (value * tangents[0])


@jax.custom_jvp
def inverse_root(a: Entries) -> Entries:
    """1/√a, likewise."""
    return jax.lax.rsqrt(a)


@inverse_root.defjvp
def _inverse_root_jvp(primals: tuple[Array], tangents: tuple[Array]) -> tuple[Array, Array]:
    value = inverse_root(*primals)
    return value, -0.5 * value * (value * (value * tangents[0]))
