"""CR2 as clubSandwich defines it, and what its degrees of freedom and those of CR3 need.

With working covariance Θ = LLᵀ, whitened derivative D̃ = L⁻¹D and M = ΣD̃ᵀD̃, each cluster's
whitened residual is multiplied by Ã = (K(I − H)K)^-½ K, where K = LᵀL and H = D̃M⁻¹D̃ᵀ. The
sandwich is then unbiased if Θ is right. γ is held fixed, and a cluster of n rows costs O(n³).
"""

from collections.abc import Callable
from functools import partial
from typing import TypeVar

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from ..algorithms.equation import Equation
from ..algorithms.loss import WorkingFit
from ..algorithms.root import deleted_shares
from ..clusters import Cluster, Clusters
from ..clusters.bucket import Bucket, join
from ..covariances import Covariance
from ..covariances.dense import padded_matrix
from ..equations.absorbed import basis_of, orthonormal
from ..numerics.arrays import Scalar, Series, Square, Vector
from ..numerics.linalg import epsilon, restrict, weighted_sum
from .satterthwaite import Grams, Satterthwaite

T = TypeVar("T")

_BATCH_ENTRIES = 2_000_000


def cr2(
    beta: Vector, covariance: Covariance, clusters: Clusters, equation: Equation
) -> tuple[Square, Satterthwaite]:
    """The variance, to which a direction that one cluster fits exactly contributes nothing.

    A cluster of weight ω stands for ω/s copies of weight s, where s is what a deletion takes.
    """
    (equation, clusters), weights = equation.held(beta, covariance, clusters), clusters.slot_weights
    shares = jnp.where(weights > 0, deleted_shares(weights), 1)
    copies, parts = weights / shares, clusters.split(shares)

    def over(function: Callable[..., T], *shared: Array) -> T:
        pairs = zip(clusters.buckets, parts, strict=True)
        return join(_over(equation, covariance, beta, *pair, function, *shared) for pair in pairs)

    information = weighted_sum(copies, over(_information))
    root = _inverse_root(restrict(information, equation.inverter().columns))
    shift, spread, overlap = over(_adjusted, root)
    shift = shift / shares[:, None]
    vcov = (weights[:, None] * shift).T @ shift
    return vcov, Satterthwaite(copies, spread, overlap)


def cr3(fit: WorkingFit) -> Grams:
    """What the degrees of freedom of CR3 need. Where M is not symmetric, it is the instruments'."""
    shares, total = jnp.where(fit.weights > 0, fit.model.shares, 1), fit.terms.total
    grams = fit.terms.map(lambda gram: jnp.moveaxis(gram.matrix[: gram.p, : gram.p], -1, 0))
    total = total.matrix[: total.p, : total.p]
    root = _inverse_root(restrict(total, jnp.diagonal(total) > 0))
    steps = (fit.bread @ total @ root)[: fit.model.n_coefficients]
    return Grams(fit.weights / shares, shares[:, None, None] * grams, root, steps)


def _inverse_root(matrix: Square) -> Square:
    factor = jnp.linalg.cholesky(matrix)
    return jax.scipy.linalg.solve_triangular(factor.T, jnp.eye(len(matrix), dtype=matrix.dtype))


def _over(
    equation: Equation,
    covariance: Covariance,
    beta: Vector,
    bucket: Bucket,
    shares: Float[Array, " m"],
    function: Callable[..., T],
    *shared: Array,
) -> T:
    """Map `function(L, D̃, r̃, Q̃, *shared)` over a bucket, a few n×n matrices at a time.

    Q̃ is an orthonormal basis of the whitened absorbed effects, which are swept out of D̃.
    """

    def one(y: Series, cluster: Cluster, share: Scalar) -> T:
        fitted, b = equation.fitted(beta, cluster), equation.columns(beta, y, cluster)
        q = basis_of(equation, beta, cluster)
        factor, count = jnp.linalg.cholesky(padded_matrix(covariance, fitted)), q.shape[1]
        white = jax.scipy.linalg.solve_triangular(factor, jnp.hstack([q, b]), lower=True)
        basis = orthonormal(white[:, :count]) if count else white[:, :0]
        white = jnp.sqrt(share) * (white[:, count:] - basis @ (basis.T @ white[:, count:]))
        factor = jnp.sqrt(fitted.variance)[:, None] * factor
        return function(factor, white[:, :-1], white[:, -1], basis, *shared)

    if bucket.y.size * bucket.y.shape[1] <= _BATCH_ENTRIES:
        return bucket.map(one, shares)
    return jax.lax.map(lambda rows: one(*rows), bucket.map(lambda *rows: rows, shares))


def _information(_: Array, derivative: Float[Array, "n p"], *__: Array) -> Float[Array, "p p"]:
    return derivative.T @ derivative


def _adjusted(
    factor: Float[Array, "n n"],
    derivative: Float[Array, "n p"],
    residual: Float[Array, " n"],
    absorbed: Float[Array, "n a"],
    root: Float[Array, "p p"],
) -> tuple[Float[Array, " p"], Float[Array, "p p"], Float[Array, "p p"]]:
    """Tr̃, TTᵀ and TD̃M^-½, where root · rootᵀ = M⁻¹.

    With S = (I − H)^½, Ã is the polar factor of KS times S⁺, which avoids squaring K.
    """
    scaled = derivative @ root
    vectors, singular, _ = _svd(jnp.concatenate([scaled, absorbed], axis=1))
    kept = 1 - singular**2 > epsilon(singular, 0.6)
    values = jnp.sqrt(jnp.where(kept, 1 - singular**2, 1))

    def times_spectrum(a: Array, spectrum: Array) -> Array:
        return a + (a @ vectors * (jnp.where(kept, spectrum, 0) - 1)[None, :]) @ vectors.T

    left, _, right = _svd(times_spectrum(factor.T @ factor, values))
    influence = times_spectrum(root @ scaled.T @ left @ right, 1 / values)
    return influence @ residual, influence @ influence.T, influence @ scaled


def _svd(a: Float[Array, "n k"]) -> tuple[Array, Array, Array]:
    """The thin SVD. On a CPU with few cores, the default algorithm of jaxlib 0.9 can deadlock."""
    svd = partial(jax.lax.linalg.svd, full_matrices=False, compute_uv=True)
    if jax.__version_info__ >= (0, 10):
        return svd(a)
    by_qr = partial(svd, algorithm=jax.lax.linalg.SvdAlgorithm.QR)
    return jax.lax.platform_dependent(a, cpu=by_qr, default=svd)
