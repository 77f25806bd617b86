"""CR2, and Satterthwaite's degrees of freedom for it and for CR3, as clubSandwich defines them.

With working covariance Θ = LLᵀ, whitened derivative D̃ = L⁻¹D and M = ΣD̃ᵀD̃, each cluster's
whitened residual is multiplied by Ã = (K(I − H)K)^-½ K, where K = LᵀL and H = D̃M⁻¹D̃ᵀ. The
sandwich is then unbiased if Θ is right. γ is held fixed, and a cluster of n rows costs O(n³).
"""

from collections.abc import Callable
from typing import NamedTuple, TypeVar

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from ..algorithms.equation import Equation
from ..algorithms.loss import WorkingFit
from ..algorithms.root import deleted_shares
from ..clusters import Cluster, Clusters
from ..clusters.blocks import join
from ..clusters.bucket import Bucket
from ..covariances import Covariance
from ..covariances.dense import padded_matrix
from ..equations.absorbed import ABSORBED, orthonormal
from ..numerics.arrays import Either, Scalar, Series, Square, Vector
from ..numerics.linalg import Inverter, epsilon, restrict, weighted_sum
from ..numerics.trees import namespace

T = TypeVar("T")

_BATCH_ENTRIES = 2_000_000


class Adjustment(NamedTuple):
    """A variance, and all that the degrees of freedom of any contrast need.

    With T = M⁻¹D̃ᵀÃ for each cluster, `spread` is TTᵀ and `overlap` is TD̃M^-½. The methods take
    NumPy or JAX arrays.
    """

    vcov: Either
    weights: Either
    spread: Either
    overlap: Either

    def df(self, contrasts: Either) -> Either:
        """Satterthwaite's degrees of freedom for each row of a (k, p) matrix."""
        return self._wishart_df(contrasts[:, None, :])

    def joint_df(self, constraints: Either) -> Either:
        """The degrees of freedom of Hotelling's T² for the rows of a (q, p) matrix together."""
        return self._wishart_df(constraints[None])[0]

    def _wishart_df(self, c: Either) -> Either:
        """Match the total variance of CV̂Cᵀ to a Wishart's, for a stack of (q, p) matrices C."""
        xp = namespace(self, c)
        (count, q, _), p = c.shape, self.overlap.shape[-1]
        own, _ = self._moments(c)
        mean = (self.weights[None, :, None, None] * own).sum(1)
        own, shared = self._moments(xp.linalg.solve(xp.linalg.cholesky(mean), c))

        def squares(a: Either) -> Either:
            return ((a**2).sum((2, 3)) + xp.trace(a, axis1=2, axis2=3) ** 2) @ self.weights

        flat = shared.reshape(count, -1, q * p)
        pairs = ((self.weights[None, :, None] * flat).mT @ flat).reshape(count, q, p, q, p)
        across = (pairs * (pairs + pairs.swapaxes(1, 3))).sum((1, 2, 3, 4))
        return q * (q + 1) / (squares(own) + across - squares(shared @ shared.mT))

    def _moments(self, c: Either) -> tuple[Either, Either]:
        """The variance of each cluster's adjusted term, and the factor of their covariances."""
        c = c[:, None]
        shared = c @ self.overlap[None]
        return c @ self.spread[None] @ c.mT - shared @ shared.mT, shared


def cr2(beta: Vector, covariance: Covariance, clusters: Clusters, equation: Equation) -> Adjustment:
    """Adjust every cluster. A direction that one cluster fits exactly contributes nothing.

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
    return Adjustment(vcov, copies, spread, overlap)


def cr3(fit: WorkingFit, vcov: Square) -> Adjustment:
    """CR3's Ã is (I − H)⁻¹, so T = (M − Mᵢ)⁻¹D̃ᵀ, and no n×n matrix is needed.

    Where M is not symmetric, H is that of the instruments.
    """
    shares = jnp.where(fit.weights > 0, fit.model.shares, 1)
    grams = fit.terms.map(lambda own: jnp.moveaxis(own.matrix[: own.p, : own.p], -1, 0))
    grams, total = shares[:, None, None] * grams, fit.total(grams)
    others = jax.vmap(lambda own: Inverter()(total - own, total, fill=0.0))(grams)
    steps = (fit.bread @ total)[None, : fit.model.n_coefficients] @ others
    root = _inverse_root(restrict(total, jnp.diagonal(total) > 0))
    return Adjustment(
        vcov, fit.weights / shares, steps @ grams @ steps.mT, steps @ grams @ root[None]
    )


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
        q = cluster.root_weights[:, None] * cluster.features.get(ABSORBED, b[:, :0])
        factor, count = jnp.linalg.cholesky(padded_matrix(covariance, fitted)), q.shape[1]
        white = jax.scipy.linalg.solve_triangular(factor, jnp.hstack([q, b]), lower=True)
        own = orthonormal(white[:, :count]) if count else white[:, :0]
        white = jnp.sqrt(share) * (white[:, count:] - own @ (own.T @ white[:, count:]))
        factor = jnp.sqrt(fitted.variance)[:, None] * factor
        return function(factor, white[:, :-1], white[:, -1], own, *shared)

    if bucket.y.size * bucket.y.shape[1] <= _BATCH_ENTRIES:
        return bucket.map(one, shares)
    return jax.lax.map(lambda own: one(*own), bucket.map(lambda *own: own, shares))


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
    risky = jax.__version_info__ < (0, 10) and jax.default_backend() == "cpu"
    algorithm = jax.lax.linalg.SvdAlgorithm.QR if risky else None
    return jax.lax.linalg.svd(a, full_matrices=False, compute_uv=True, algorithm=algorithm)
